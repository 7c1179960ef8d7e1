"""The options that several commands share."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path

import torch
from jsonargparse import ArgumentParser, Namespace
from rich.console import Console
from rich.progress import Progress

from padtorch.commands.options import built
from padtorch.core.precision import Precision
from padtorch.io.channel_file import ChannelFile
from padtorch.io.options import FileOptions, Repairs, chosen


def _add_options(parser: ArgumentParser, title: str, kind: type, skip: Sequence[str] = ()) -> None:
    group = parser.add_argument_group(title)
    for option in (option for option in fields(kind) if option.name not in skip):
        how = {"action": "store_true"} if option.type is bool else {"type": option.type}
        group.add_argument(f"--{option.name}", help=option.metadata["help"], **how)


def add_file_arguments(parser: ArgumentParser, target: bool = False) -> None:
    """Add the :class:`FileOptions`; those of a second file only with ``target``."""
    _add_options(
        parser, "Reading a file", FileOptions, () if target else ("target", "target_variable")
    )


def add_repair_arguments(parser: ArgumentParser) -> None:
    """Add the :class:`Repairs`."""
    _add_options(parser, "Repairing a measured history", Repairs)


def chosen_repairs(options: Namespace) -> Repairs:
    """Return the repairs of :func:`add_repair_arguments`; ``aligned`` is ``align`` too."""
    return Repairs(**chosen(Repairs, options) | {"align": options.align or options.aligned})


def open_file(path: str, options: Namespace, allow_nan: bool = False) -> ChannelFile:
    """Open a file with the options of :func:`add_file_arguments`."""
    allow_nan = allow_nan or bool(options.get("fill_gaps"))
    return ChannelFile(path, allow_nan=allow_nan, **chosen(FileOptions, built(options)))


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
        help="MiB of channels to work on at once; by default 8 on a CPU, and on a GPU a 64th "
        "of its memory.",
    )


def add_precision_argument(parser: ArgumentParser) -> None:
    """Add ``--precision``."""
    parser.add_argument(
        "--precision",
        type=Precision,
        default="mixed",
        help="With single, predicting, aligning and calibrating use no double precision.",
    )


def checked_device(name: str) -> torch.device:
    """Return the device if this machine has it. Apple's MPS lacks double precision."""
    try:
        device = torch.device("cuda" if name == "gpu" else name)
        count = torch.get_device_module(device).device_count()
    except RuntimeError:
        device = None
    if device is None or device.type == "mps":
        raise ValueError(f"device must be cpu, cuda or cuda:N, found {name!r}")
    if device.type != "cpu" and (device.index or 0) >= count:
        kind = device.type.upper()
        raise ValueError(
            f"device {name} needs a GPU, but torch {torch.__version__} finds {count} {kind} "
            f"devices; use cpu, or install a {kind} build of torch"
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
