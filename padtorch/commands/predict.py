"""``padtorch predict``."""

import math
from collections.abc import Iterator

import torch
from jsonargparse import ArgumentParser, Namespace
from torch import Tensor

from padtorch.commands.options import (
    add_device_argument,
    add_file_arguments,
    built,
    checked_device,
    open_file,
    progress_bar,
    require,
)
from padtorch.core.checks import check_int, horizon_steps
from padtorch.io import ChannelFile, channel_writer, sliding_windows
from padtorch.io.channel_file import BLOCK_BYTES
from padtorch.predictors.loading import NAMED, SHIPPED, build_predictor, run_predictor
from padtorch.predictors.repair import with_repairs

MAX_DEFAULT_HISTORY = 64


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
        "--horizon", type=int | list[int], default=8, help="Steps to predict: a count, or a list."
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
    add_device_argument(parser)
    add_file_arguments(parser)


def _histories(file: ChannelFile, starts: range, history: int, size: int) -> Iterator[Tensor]:
    """Yield the windows of all users in order, about ``size`` at a time."""
    users = max(1, size * history // max(len(starts) * history, starts[-1] - starts[0] + history))
    windows = max(1, size * history // max(history, starts.step))
    for user in range(0, file.shape[0], users):
        for at in range(0, len(starts), windows):
            run = starts[at : at + windows]
            block = file.read(slice(user, user + users), slice(run[0], run[-1] + history))
            yield sliding_windows(block, history, starts.step).flatten(0, 1)


@torch.no_grad()
def run(options: Namespace) -> None:
    require(options, "file", "output")
    device, steps = checked_device(options.device), horizon_steps(options.horizon)
    file = open_file(options.file, options)
    samples, history = file.shape[1], options.history
    if history is None:
        history = 16 if options.stride is not None else max(2, min(samples, MAX_DEFAULT_HISTORY))
    check_int(history, "history")
    file.require_samples(history, "the history")
    starts = range(samples - history, samples - history + 1)
    if options.stride is not None:
        count = file.window_count(history, options.stride)
        starts = range(0, count * options.stride, options.stride)
    predictor = build_predictor(options.method, file.panel_array(built(options).array), steps)
    predictor = with_repairs(predictor, align=options.align, fill_gaps=options.fill_gaps)
    predictor = predictor.to(device).eval()

    dtype = file.read(slice(1), slice(starts[0], starts[0] + 1)).dtype
    layout = file.layout.resized(len(steps), len(starts))
    sample_bytes = math.prod(file.shape[2:]) * dtype.itemsize
    size = max(1, BLOCK_BYTES // (sample_bytes * (history + len(steps))))
    description = {"method": options.method, "steps": steps, "history": history}
    with (
        channel_writer(
            options.output, layout, dtype, description, overwrite=options.overwrite
        ) as put,
        progress_bar("Predicting") as progress,
    ):
        done = 0
        for windows in _histories(file, starts, history, size):
            try:
                future = run_predictor(predictor, windows.to(device), len(steps))
            except ValueError as error:
                raise ValueError(f"{file.path}: {error}") from error
            put(future, done)
            done += len(windows)
            progress(done, layout.shape[0])
    print(
        f"Wrote {list(layout.sizes)} ({' '.join(layout.names)}) to {options.output}, "
        f"from {history} of {samples} samples at a time"
    )
