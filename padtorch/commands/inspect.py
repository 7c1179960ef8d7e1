"""``padtorch inspect``."""

import math
from dataclasses import replace
from pathlib import Path

import torch
from jsonargparse import ArgumentParser, Namespace

from padtorch.channel.array import PanelArray
from padtorch.commands.options import require
from padtorch.commands.shared import (
    add_device_argument,
    add_file_arguments,
    checked_device,
    next_free,
    open_file,
)
from padtorch.core.checks import check_choice, check_int
from padtorch.core.history import History
from padtorch.evaluation.diagnosing.diagnosis import Diagnosis, diagnose
from padtorch.evaluation.diagnosing.path_plot import plot_paths
from padtorch.io.atomic import check_free, check_not_input
from padtorch.io.axes import STANDARD_AXES
from padtorch.io.channel_file import BLOCK_BYTES, ChannelFile
from padtorch.io.checks.filling import filling
from padtorch.io.figures import FORMATS, save_figure

EXAMPLE = 'padtorch inspect trace.npy --axes "time rx col freq" --horizon 4'
COMMON = "axes variable times history horizon user output"
_SPAN = 14  # Samples that are read for each measured one, as with one pilot in a slot.


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("file", type=str | None, nargs="?", help="The channels to look at.")
    parser.add_argument(
        "--output",
        type=str | None,
        help="The picture: .png, .pdf or .svg. By default the next free inspect-N.png.",
    )
    parser.add_argument("--user", type=int, default=0, help="The user in the picture.")
    parser.add_argument("--history", type=int, default=16, help="Samples of history.")
    parser.add_argument(
        "--horizon",
        type=int | None,
        help="Rank the methods this many samples ahead; by default 8, or what the file leaves.",
    )
    parser.add_argument("--windows", type=int, default=8, help="How many windows to look at.")
    add_device_argument(parser)
    add_file_arguments(parser)


def _places(file: ChannelFile, options: Namespace, length: int) -> list[tuple[int, int]]:
    """Return each window's user and start. The chosen user comes first; few give several each."""
    live = file.live_users(max(options.windows, options.user + 1))
    chosen = sorted(live, key=lambda user: user != options.user)[: options.windows]
    count = min(options.windows, len(chosen) * (file.shape[1] // length))
    last_start = file.shape[1] - length
    return [(chosen[at % len(chosen)], at * last_start // max(1, count - 1)) for at in range(count)]


def _windows(file: ChannelFile, places: list[tuple[int, int]], length: int) -> History:
    data = [file.read(slice(user, user + 1), slice(at, at + length)) for user, at in places]
    users, starts = zip(*places, strict=True)
    return History(torch.cat(data), *file.sounding(users, starts, length))


def _measured_windows(file: ChannelFile, options: Namespace, length: int) -> History:
    """Return windows of at most ``length`` samples, none of which was filled in."""
    room = BLOCK_BYTES // (8 * options.windows * math.prod(file.shape[2:]))
    span = min(file.shape[1], max(length, min(room, _SPAN * length)))
    spans = _windows(file, _places(file, options, span), span)
    found = [filling(samples) for samples in spans.data]
    every = torch.arange(spans.data.shape[1], device="cpu")
    kept = [every if x is None else every[x.measured] for x in found]
    index = torch.stack([x[: min(length, *map(len, kept))] for x in kept])
    rows = torch.arange(len(index), device="cpu")[:, None]
    return spans._replace(times=spans.sample_times()).mapped(lambda x: x[rows, index])


def _with_the_files_faults(found: Diagnosis, file: ChannelFile) -> Diagnosis:
    """Fit the suggested flags to the way in which the file was read."""
    if file.order is not None or "tx" not in file.layout.names:
        if found.antenna_order and not file.has("antenna_order"):
            print("The antennas fit the array better in another order; check the axes")
        found = replace(found, antenna_order=None)
    if file.has_holes:
        print("Parts of the samples are stored as zeros, and count as not observed")
        found = replace(found, repairs=replace(found.repairs, fill_gaps=True))
    return found


@torch.no_grad()
def run(options: Namespace) -> None:
    require(options, "file")
    file, device = open_file(options.file, options, allow_nan=True), checked_device(options.device)
    if file.seems_fft_ordered:
        print("The tones are in FFT order, and are read with fftshift; give --fft_order")
        file = file.in_fft_order()
    check_int(options.user, "user", low=0, high=file.shape[0] - 1)
    check_int(options.history, "history", low=4)
    check_int(options.windows, "windows", high=1024)
    file.require_samples(5, "a diagnosis")
    output = Path(options.output) if options.output else next_free("inspect", ".png")
    check_choice(output.suffix[1:].lower(), f"the suffix of {output}", FORMATS)
    check_not_input(output, [*file.paths, *options.configs])
    check_free(output, options.overwrite)

    horizon = file.default_horizon(options.history) if options.horizon is None else options.horizon
    check_int(horizon, "horizon")
    file.require_samples(4 + horizon, f"a diagnosis {horizon} ahead")
    length = min(options.history + horizon, file.shape[1])
    places = _places(file, options, length)
    windows, is_filled = _windows(file, places, length), file.has("filled_samples")
    if is_filled and (measured := _measured_windows(file, options, length)).data.shape[1] > 4:
        windows, is_filled, length = measured, False, measured.data.shape[1]
        horizon = min(horizon, max(1, length // 3))
        print("Samples that were filled in are left out, so all below counts the measured ones")
    data, times, observed = windows
    print(
        f"{file.path.name}: {list(file.shape)} ({STANDARD_AXES}); "
        f"looked at {len(data)} window{'s' * (len(data) > 1)} of {length} samples"
    )
    if (array := file.panel_array()) is None:
        array = PanelArray(1, file.shape[3], 1)
        print("The array is unknown, and is taken as one row; give it with --array")
    found = diagnose(data.to(device), array, times=times, observed=observed, horizon=horizon)
    found = _with_the_files_faults(replace(found, snr_db=math.nan) if is_filled else found, file)
    print(*found.lines(), sep="\n")
    first = [None if x is None else x[0, :-horizon] for x in (times, observed)]
    save_figure(
        plot_paths(found.repaired, array, found.paths, times=first[0], observed=first[1]),
        output,
        options.overwrite,
    )
    print(f"Wrote the paths of user {places[0][0]} to {output}")
