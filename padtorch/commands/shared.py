"""The options that several commands share."""

import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from jsonargparse import ArgumentParser, Namespace
from rich.console import Console
from rich.progress import Progress

from padtorch.channel.array import PanelArray
from padtorch.commands.options import built
from padtorch.io.axes import PRESETS
from padtorch.io.channel_file import ChannelFile
from padtorch.predictors.adapting import Repairs


def add_file_arguments(parser: ArgumentParser) -> None:
    """Add the options that say how to read a user's file."""
    group = parser.add_argument_group("Reading a file")
    group.add_argument(
        "--axes",
        type=str | None,
        help="The file's axes in order, from batch, time, rx, tx (or pol, col, row), freq and "
        f"complex; or a preset: {', '.join(PRESETS)}.",
    )
    group.add_argument("--variable", type=str | None, help="Which array, if there are several.")
    group.add_argument(
        "--array",
        type=PanelArray | None,
        help="The base station's array, if the file has only a tx axis: "
        "--array.rows 2 --array.cols 8 --array.polarizations 2.",
    )
    group.add_argument("--times", type=str | None, help="The variable with each sample's time.")
    group.add_argument(
        "--observed",
        type=str | None,
        help="The variable that is nonzero where the channel was measured.",
    )
    group.add_argument(
        "--period",
        type=float | None,
        help="One period, in which steps count, in the unit of --times. By default 1, or the "
        "median spacing if that is not between 0.1 and 10.",
    )


def add_repair_arguments(parser: ArgumentParser) -> None:
    """Add the options of :class:`Repairs`."""
    group = parser.add_argument_group("Repairing a measured history")
    group.add_argument(
        "--align",
        action="store_true",
        help="Remove each sample's phase, timing offset and gain first.",
    )
    group.add_argument(
        "--per_antenna", action="store_true", help="Align each antenna's phase on its own."
    )
    group.add_argument(
        "--tones",
        type=list[int] | None,
        help="The live subcarriers for aligning, as in --tones 6:31 33:58, ends included. "
        "By default they are found.",
    )
    group.add_argument(
        "--fill_gaps",
        action="store_true",
        help="Interpolate samples that are all zero or hold NaN.",
    )


def open_file(path: str, options: Namespace, **more: Any) -> ChannelFile:
    """Open a file with the options of :func:`add_file_arguments`."""
    given = {key: options[key] for key in ("variable", "times", "observed", "period")}
    given = {"allow_nan": options.get("fill_gaps"), "array": built(options).array} | given | more
    return ChannelFile(path, options.axes, **given)


def read_repairs(options: Namespace) -> Repairs:
    """Collect the options of :func:`add_repair_arguments`."""
    return Repairs(**{key: options[key] for key in vars(Repairs())})


def add_band_argument(parser: ArgumentParser, text: str) -> None:
    """Add ``--target_band``."""
    where = "The first and the last tone, counted from the first sounded one: --target_band 51 101."
    parser.add_argument("--target_band", type=tuple[int, int] | None, help=f"{text} {where}")


def add_device_argument(parser: ArgumentParser) -> None:
    """Add ``--device`` and ``--chunk_mb``."""
    parser.add_argument("--device", type=str, default="cpu", help="cpu, cuda or cuda:N.")
    parser.add_argument(
        "--chunk_mb",
        type=float | None,
        help="MiB of channels to work on at once; by default 8 on a CPU and 64 on a GPU.",
    )


def checked_device(name: str) -> torch.device:
    """Return the device if this machine has it."""
    try:
        device = torch.device("cuda" if name == "gpu" else name)
    except RuntimeError:
        device = None
    if device is None or device.type not in ("cpu", "cuda"):
        raise ValueError(f"device must be cpu, cuda or cuda:N, found {name!r}")
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise ValueError(
            f"device {name} needs a GPU, but torch {torch.__version__} finds "
            f"{torch.cuda.device_count()} CUDA devices; use cpu, or install a CUDA build of torch"
        )
    return device


@contextmanager
def progress_bar(text: str, show: bool = True) -> Iterator[Callable[[int, int], None]]:
    """Yield a function of the work done and the work in all. The bar starts at its first call."""
    progress = Progress(console=Console(stderr=True), disable=not show, refresh_per_second=2)
    task = progress.add_task(text)

    def update(done: int, total: int) -> None:
        progress.update(task, completed=done, total=total)
        progress.start()

    try:
        yield update
    finally:
        if progress.live.is_started:
            progress.stop()


def next_free(stem: str, suffix: str = "") -> Path:
    """Return the first of ``stem``, ``stem-2`` and so on that does not exist."""
    names = itertools.chain([stem], (f"{stem}-{number}" for number in itertools.count(2)))
    return next(path for name in names if not (path := Path(name + suffix)).exists())
