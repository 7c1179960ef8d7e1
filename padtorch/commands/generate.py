"""``padtorch generate``."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from jsonargparse import ArgumentParser, Namespace

from padtorch.channel import Hardware, Impairments, Scenario
from padtorch.channel.sounding import Sounding
from padtorch.commands import evaluate
from padtorch.commands.generating import Channels
from padtorch.commands.jobs import add_job_arguments, block_items, processes, said_once, terms_of
from padtorch.commands.options import built, parse, require
from padtorch.commands.sections import for_evaluation
from padtorch.commands.shared import (
    add_band_argument,
    progress_bar,
)
from padtorch.core.checks import check_int
from padtorch.core.transfers import on_host
from padtorch.data.dataset import SPLITS, ChannelDataset
from padtorch.data.export import Export
from padtorch.io import Layout, channel_writer
from padtorch.io.atomic import check_not_input
from padtorch.io.axes import STANDARD_AXES
from padtorch.io.writer import arrays_writer, check_output, is_scattered
from padtorch.jobs.folder import Done
from padtorch.jobs.job import job_of
from padtorch.jobs.team import Team
from padtorch.task.case import CASE_KEYS

EXAMPLE = "padtorch generate --config configs/nr_link.yaml --split test --output test.h5"
COMMON = (
    "output split users steps seed sample_snr_db scenario.speed_kmh scenario.model devices resume"
)
# The keys of a case that plain channels have too. A config with any other describes a task.
_OF_CHANNELS = {"users", "sample_snr_db", "scenario", "impairments", "sounding", "target_band"}
_TASK_KEYS = frozenset(
    {"split", "methods", *CASE_KEYS} - {*_OF_CHANNELS, "redraw_phases", "hardware"}
)


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--output", type=str | None, help=f"A .npy, .mat or .h5 file, with axes '{STANDARD_AXES}'."
    )
    parser.add_argument(
        "--split",
        type=Literal[SPLITS] | None,
        help="Write the histories and clean futures of a task's train, validation or test users. "
        "The task then takes the options of evaluate, and --even gives even samples.",
    )
    parser.add_argument("--users", type=int, default=256, help="How many users to write.")
    parser.add_argument(
        "--steps", type=int, default=24, help="How many samples, or soundings, each user has."
    )
    parser.add_argument("--seed", type=int, default=0, help="The seed of the channels and faults.")
    parser.add_argument(
        "--sample_snr_db", type=float | None, help="Add estimation noise at this SNR."
    )
    parser.add_argument(
        "--dtype", type=Literal["complex64", "complex128"], default="complex64", help="Precision."
    )
    add_job_arguments(parser)
    parser.add_class_arguments(Scenario, "scenario")
    parser.add_class_arguments(Impairments, "impairments")
    parser.add_class_arguments(Hardware, "hardware")
    parser.add_class_arguments(Sounding, "sounding")
    add_band_argument(
        parser, "Carry the tones on to the end of this band, which gets no noise or fault."
    )
    parser.add_argument(
        "--redraw_phases",
        type=bool,
        default=False,
        help="Give each ray a new phase beyond the sounded tones.",
    )


def _add_task_arguments(parser: ArgumentParser) -> None:
    evaluate.add_arguments(parser)
    parser.add_argument("--split", type=Literal[SPLITS], default="test", help="Which users.")
    parser.add_argument(
        "--size", type=int | None, help="How many; by default 4096 to train, or as the case says."
    )
    parser.add_argument("--even", action="store_true", help="Write histories on the even grid.")


def read_options(read: Callable[..., Namespace], flags: Sequence[str]) -> Namespace:
    """Parse the flags. With ``--split``, they describe a task as for ``evaluate``."""
    names = {flag.partition("=")[0] for flag in flags}
    if "--split" not in names or names & {"-h", "--help"}:
        return read(flags, arrange=_without_task)
    options = parse(
        "generate", "Write the users of a task.", _add_task_arguments, flags, for_evaluation
    )
    if options.size is None and "--users" in names and options.split == "train":
        options.size = options.users  # The other splits have the case's users, in whole drops.
    return options


def _without_task(content: dict[str, Any]) -> dict[str, Any]:
    if found := _TASK_KEYS & set(content):
        raise ValueError(
            f"this config describes a task ({', '.join(sorted(found))}); add --split train, "
            "validation or test to write its users"
        )
    return content


def _dataset(options: Namespace) -> ChannelDataset:
    case, *others = evaluate.read_cases(options, defaults=False)
    if others:
        raise ValueError(f"a file has one case, found {len(others) + 1}; leave out cases and sweep")
    if options.data is not None:
        raise ValueError("generate writes simulated users; leave out data")
    settings = {"even": options.even, "memory_mb": None}
    return ChannelDataset(case, options.size, options.split, options.seed, **settings)


def _write_split(options: Namespace, team: Team, output: Path) -> str:
    with said_once(team):
        export = Export(_dataset(options), team.device)
    drops, per_drop = range(export.source.groups), export.source.per_drop
    scattered = is_scattered(output, export.drop_bytes * len(drops))
    usual = block_items(options, export.drop_bytes, team.device, scattered)
    writer = partial(arrays_writer, output, export.kinds, export.description, options.overwrite)

    def work(block: int) -> Done:
        return Done(None, export.arrays(drops[block * job.plan :][: job.plan]))

    def store(block: int, arrays: Mapping[str, np.ndarray]) -> None:
        first = block * job.plan * per_drop
        for name, x in arrays.items():
            puts[name]((slice(first, first + len(x)), *[slice(None)] * (x.ndim - 1)), x)

    with (
        job_of(team, output, partial(terms_of, options, usual), options.resume) as job,
        job.output(writer) as puts,
        progress_bar("Generating") as progress,
    ):
        job.run(len(drops[:: job.plan]), work, progress, store=store)
    listed = ", ".join(f"{name} {list(shape)}" for name, (shape, _) in export.kinds.items())
    return f"Wrote the {options.split} split to {options.output}: {listed}"


def _description(values: Namespace, channels: Channels) -> dict[str, Any]:
    description = {key: values[key] for key in ("seed", "sample_snr_db")}
    description |= {key: asdict(values[key]) for key in ("scenario", "impairments", "sounding")}
    if not values.hardware.ideal:
        description["hardware"] = asdict(values.hardware)
    if channels.further:
        description["sounded_tones"] = values.scenario.subcarriers
        description["redraw_phases"] = values.redraw_phases
    return description


def _write_channels(options: Namespace, team: Team, output: Path) -> str:
    with said_once(team):
        values = built(options)
        check_int(values.users, "users")
        check_int(values.steps, "steps")
        check_int(values.seed, "seed", low=0, high=2**32 - 1)
        channels = Channels(values, team.device)
    layout = Layout.fit(STANDARD_AXES, channels.shape, matlab=False)
    writer = partial(channel_writer, output, layout, channels.dtype, _description(values, channels))
    writer = partial(
        writer, overwrite=values.overwrite, times=channels.times, observed=channels.observed
    )

    def work(block: int) -> Done:
        return Done(None, {"channels": on_host(channels.block(block)).numpy(force=True)})

    def store(block: int, arrays: Mapping[str, np.ndarray]) -> None:
        users, times = channels.place(block)
        put(torch.from_numpy(arrays["channels"]), users.start, times.start)

    with (
        job_of(team, output, partial(terms_of, options, None), options.resume) as job,
        job.output(writer) as put,
        progress_bar("Generating") as progress,
    ):
        job.run(len(channels), work, progress, store=store)
    return f"Wrote {list(layout.sizes)} ({STANDARD_AXES}) to {values.output}"


def run(options: Namespace) -> None:
    require(options, "output")
    output = Path(options.output)
    check_not_input(output, options.configs)
    with processes(options) as team:
        if team.leads:
            check_output(output, options.overwrite)
        write = _write_channels if options.split is None else _write_split
        summary = write(options, team, output)
        if team.leads:
            print(summary)
