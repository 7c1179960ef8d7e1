"""Cutting a file's recordings into histories and futures."""

from collections.abc import Sequence
from dataclasses import replace

import torch

from padtorch.channel.windows import Cutter, Window
from padtorch.core.checks import horizon_steps
from padtorch.core.elementary import rescale, unit_power
from padtorch.io.channel_file import ChannelFile
from padtorch.io.parts import blame

_USUAL_HORIZON = 8  # In periods: as far as the shipped weights reach.


def window_steps(file: ChannelFile, cutter: Cutter) -> torch.Tensor:
    """Return ``[user, start, step]`` in periods, for all windows of a file with sample times."""
    assert file.times is not None
    windows = file.times.unfold(1, cutter.length, 1)
    ahead = [cutter.count - 1 + int(step) for step in cutter.steps]
    return (windows[..., ahead] - windows[..., cutter.count - 1, None]).round(decimals=9)


def furthest_steps(file: ChannelFile, cutter: Cutter) -> tuple[float, ...]:
    """Return each step in periods; with sample times, the furthest that it is in any window."""
    if (times := file.times) is None:
        return cutter.periods
    spans = ((times[:, int(step) :] - times[:, : -int(step)]).max().item() for step in cutter.steps)
    return horizon_steps([round(span, 9) for span in spans])


def file_cutter(file: ChannelFile, cutter: Cutter, shorten: bool) -> Cutter:
    """Check that the file has room for a window. With ``shorten``, drop steps until it has."""
    past = cutter.sounding.span(cutter.count)
    if shorten:
        room = max(1, file.shape[1] - max(past, file.target_start or 0))
        cutter = replace(cutter, steps=cutter.steps[:room])
    file.require_samples(cutter.length, f"a history of {past} plus {max(cutter.steps)} ahead")
    while shorten and len(cutter.steps) > 1 and furthest_steps(file, cutter)[-1] > _USUAL_HORIZON:
        cutter = replace(cutter, steps=cutter.steps[:-1])
    with blame(file.path):
        cutter.tones(file.shape[-1])
    return cutter


def whole_targets(file: ChannelFile, cutter: Cutter, user: int, starts: range) -> Sequence[int]:
    """Keep those of a user's windows that lost no sample of their target, nor all their history."""
    if not file.allow_nan and file.observed is None:
        return starts
    lost, past = file.lost_samples(user).tolist(), cutter.sounding.span(cutter.count)
    first = past - cutter.sounding.stagger_slots
    kept = [
        at
        for at in starts
        if not (any(lost[at + first : at + cutter.length]) or all(lost[at : at + past]))
    ]
    if not kept:
        raise ValueError(
            f"{file.path}: batch {user} has no window with {cutter.length - past} whole samples "
            "to predict; shorten the horizon or the stride"
        )
    return kept


def read_window(
    file: ChannelFile,
    cutter: Cutter,
    users: list[int],
    starts: list[int],
    generators: Sequence[torch.Generator],
    device: torch.device | str,
) -> Window:
    """Read one window for each user, at unit power over what was observed."""
    past = cutter.sounding.span(cutter.count)
    recording = unit_power(file.read_windows(users, starts, past, cutter.length - past).to(device))
    times, observed = file.sounding(users, starts, cutter.length)
    if observed is not None:
        share = observed.double().mean((1, 2, 3, 4), keepdim=True)
        recording = rescale(recording, share.sqrt().to(recording.real))
    return cutter.with_own_sounding(cutter.from_recording(recording, generators), times, observed)
