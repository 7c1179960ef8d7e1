"""``padtorch predict``."""

import math
from collections.abc import Mapping
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from jsonargparse import ArgumentParser, Namespace

from padtorch.channel.sounding import Sounding
from padtorch.channel.windows import Cutter
from padtorch.commands.jobs import add_job_arguments, block_items, processes, said_once, terms_of
from padtorch.commands.options import require
from padtorch.commands.predicting.blocks import Block, Histories, first_windows
from padtorch.commands.predicting.exported import followed_task
from padtorch.commands.predicting.futures import Futures
from padtorch.commands.shared import (
    add_band_argument,
    add_file_arguments,
    add_precision_argument,
    add_repair_arguments,
    chosen_repairs,
    open_file,
    progress_bar,
)
from padtorch.core.checks import band_tones, check_int, typed_steps
from padtorch.data.exported import is_exported, task_checksum
from padtorch.io import ChannelFile, channel_writer
from padtorch.io.atomic import check_not_input
from padtorch.io.options import Repairs
from padtorch.io.writer import check_output, is_scattered
from padtorch.jobs.checksums import files_checksum, weights_checksum
from padtorch.jobs.folder import Done, Terms
from padtorch.jobs.job import Job, job_of
from padtorch.jobs.plain import from_plain, to_plain
from padtorch.jobs.team import Team
from padtorch.predictors.loading import NAMED, SHIPPED, split_spec, weights_files
from padtorch.task import Entrant, Task
from padtorch.task.building import build_seeded
from padtorch.task.calibrating import response_for

EXAMPLE = (
    'padtorch predict run.mat --axes "batch time freq col row pol" --horizon 4 --output next.mat'
)
COMMON = """output method horizon history stride axes variable times align fill_gaps calibrate
device devices resume"""
MAX_DEFAULT_HISTORY = 64
_USUAL_HORIZON = Sounding().usual_horizon


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("file", type=str | None, nargs="?", help="The channels to continue.")
    parser.add_argument(
        "--output", type=str | None, help="A .npy, .mat or .h5 file; it gets the input's axes."
    )
    parser.add_argument(
        "--method",
        type=str | dict,
        default="pooled-pad",
        help=f"One of {', '.join([*NAMED, *SHIPPED])}; a weights file; a class path; or "
        "{class_path, init_args}.",
    )
    parser.add_argument(
        "--horizon",
        type=int | float | list[int | float] | None,
        help=f"Steps to predict: a count, a fractional step such as 2.5, or a list. By default "
        f"{_USUAL_HORIZON}, or those of an exported file's task.",
    )
    parser.add_argument(
        "--history",
        type=int | None,
        help=f"Samples to predict from; by default the newest {MAX_DEFAULT_HISTORY} at most, or 16 "
        "with a stride.",
    )
    parser.add_argument(
        "--stride",
        type=int | None,
        help="Predict after every sliding window, this many samples apart. The windows become a "
        "further batch axis. By default only the end of each recording is continued.",
    )
    add_band_argument(parser, "Predict these tones.")
    add_job_arguments(parser)
    add_precision_argument(parser)
    add_file_arguments(parser)
    add_repair_arguments(parser)
    parser.add_argument("--aligned", action="store_true", help="An earlier name of --align.")


def _windows(options: Namespace, file: ChannelFile) -> tuple[int, range]:
    """Return the length of the histories, and where they start."""
    samples, history = file.shape[1], options.history
    if history is None:
        history = 16 if options.stride is not None else max(2, min(samples, MAX_DEFAULT_HISTORY))
    check_int(history, "history")
    file.require_samples(history, "the history")
    if options.stride is None:
        return history, range(samples - history, samples - history + 1)
    count = file.window_count(history, options.stride)
    return history, range(0, count * options.stride, options.stride)


class _Prediction:
    """One process's file, model and output. Making it checks all three."""

    def __init__(self, options: Namespace, device: torch.device) -> None:
        self.options, self.device, self.output = options, device, Path(options.output)
        self.file = file = open_file(options.file, options)
        read = [*file.paths, *options.configs, *weights_files([options.method, options.response])]
        check_not_input(self.output, read)
        self.exported = followed_task(options, file)
        if self.exported is None:
            self.history, self.starts = _windows(options, file)
            self.steps = typed_steps(_USUAL_HORIZON if options.horizon is None else options.horizon)
            cutter = Cutter(Sounding(), self.history, self.steps, band_tones(options.target_band))
            task = Task.of(cutter, file, repairs=chosen_repairs(options))
        else:
            self.file = file = self.exported.soundings()
            task, self.history, self.starts = self.exported.task, file.shape[1], range(1)
            self.steps = self.exported.steps
        array, self.band = file.panel_array(), task.frequencies
        self.entrant = Entrant(build_seeded(options.method, task, array, seed=0), task, array)
        self.entrant.module.to(device).eval()
        self.dtype = file.read(slice(1), slice(self.starts[0], self.starts[0] + 1)).dtype
        tones = len(self.band or range(file.shape[4]))
        self.layout = file.layout.resized(len(self.steps), len(self.starts)).with_size(
            "freq", tones
        )

    def plan(self) -> dict[str, Any]:
        """Decide what all processes and all attempts must share: the blocks, and any response."""
        file, entrant, itemsize = self.file, self.entrant, self.dtype.itemsize
        window = max(self.history * math.prod(file.shape[2:]), math.prod(self.layout.shape[1:]))
        output_bytes = math.prod(self.layout.shape) * itemsize
        scattered = file.scattered or is_scattered(self.output, output_bytes)
        heard = partial(first_windows, file, self.starts[0], self.history, self.device)
        repairs = Repairs() if self.exported else entrant.task.repairs  # Those are applied.
        response = response_for(repairs, entrant.array, heard)
        return {
            "windows": block_items(self.options, window * itemsize, self.device, scattered),
            "response": None if response is None else to_plain(response.numpy(force=True)),
        }

    def model_terms(self) -> dict[str, Any]:
        """Return what tells the model from another of the same name."""
        stored = files_checksum(weights_files([self.options.method]))
        return {"the weights": [stored, weights_checksum(self.entrant.module)]}

    def _writer(self, **options: Any) -> Any:
        file, array = self.file, self.entrant.array
        band = self.band and (self.band[0], self.band[-1])
        about = {"method": self.options.method, "steps": self.steps, "history": self.history}
        about |= {"array": array and asdict(array), "target_band": band}
        if is_exported(file):
            about["task_checksum"] = task_checksum(file)
        if file.order is not None:
            about["antenna_order"] = file.antenna_order
        options |= {
            "overwrite": self.options.overwrite,
            "fft_order": file.fft_order and not self.band,
        }
        return channel_writer(self.output, self.layout, self.dtype, about, **options)

    def write(self, job: Job) -> int:
        """Do this process's part of the job. The leader gets the count of all-zero windows."""
        histories = Histories(self.file, self.starts, self.history, job.plan["windows"])
        response = from_plain(job.plan["response"])
        response = None if response is None else torch.from_numpy(response).to(self.device)
        task, array = self.entrant.task, self.entrant.array
        repaired = partial(task.repaired, array=array, response=response)
        if self.exported is not None:
            repaired = partial(self.exported.repaired, task=task)
        futures = Futures(self.entrant, self.file, self.device, repaired)

        def work(block: Block) -> Done:
            note = {"skipped": int((~block.live).sum()), "checksum": block.checksum}
            return Done(note, {"future": futures.of(block).numpy(force=True)})

        def store(block: int, arrays: Mapping[str, np.ndarray]) -> None:
            put(torch.from_numpy(arrays["future"]), histories.first_window(block))

        with job.output(self._writer) as put, progress_bar("Predicting") as progress:
            notes = job.run(
                len(histories),
                work,
                progress,
                read=partial(histories.read, device=self.device, whole=not task.repairs.fill_gaps),
                store=store,
                is_same=lambda block, note: histories.checksum(block) == note["checksum"],
            )
            skipped = sum(note["skipped"] for note in notes)
            with job.concluding():
                if skipped == self.layout.shape[0]:
                    advice = "check the variable and the export"
                    raise ValueError(f"{self.file.path}: every history is all zero; {advice}")
        return skipped

    def summary(self, skipped: int) -> str:
        """Say what was written."""
        file, layout = self.file, self.layout
        notes = [
            f"from {self.history} of {file.shape[1]} samples at a time",
            self.entrant.note,
            skipped and f"skipped {skipped} all-zero user(s), written as zeros",
            file.period and f"one period is {file.period:g} in the unit of the times",
        ]
        said = "; ".join(str(note) for note in notes if note)
        axes = " ".join(layout.names)
        return f"Wrote {list(layout.sizes)} ({axes}) to {self.options.output}, {said}"


def _predict(options: Namespace, team: Team) -> None:
    with said_once(team):
        prediction, name = _Prediction(options, team.device), split_spec(options.method)[2]
        entrant, output = prediction.entrant, prediction.output
        print(f"{name} gets {entrant.describe()}.", *entrant.caveats(name), sep="\n", flush=True)

    def terms() -> Terms:
        check_output(output, options.overwrite)
        plan, model = prediction.plan(), prediction.model_terms()
        return terms_of(options, plan, [prediction.file], model)

    with job_of(team, output, terms, options.resume) as job:
        skipped = prediction.write(job)
    if team.leads:
        print(prediction.summary(skipped))


@torch.no_grad()
def run(options: Namespace) -> None:
    require(options, "file", "output")
    with processes(options) as team:
        _predict(options, team)
