"""A log's clock readings as times: counters that wrap, and dates."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from padtorch.core.checks import check_range
from padtorch.core.history import checked_times

_MOST_BITS = 32  # A wider counter does not wrap within any log.
_POWERS = range(3, _MOST_BITS + 1)  # From a counter of 8 ticks on.
# Frames, slots and their products are 5 times a power of two; timers count in bits or digits.
_MODULI = sorted({m for n in _POWERS for m in (2**n, 5 * 2**n // 4, 10 ** (n // 3))})
_SLACK = 4  # A step across a wrap may be this many times the longest other one,
_PAUSE = 100  # or this many, if the counter fills its type and goes on after it.
_FAR = 1000  # Times the longest other step: no log begins or ends with such a pause.


class Clock(NamedTuple):
    """The times of a file, and what was assumed about them.

    Attributes:
        name: Their variable.
        times: ``[user or 1, time]`` in periods, or None if they are one period apart.
        period: In the unit of the readings.
        stray_end: Names a first or last sample that lies very far from all others.
    """

    name: str
    times: Tensor | None
    period: float
    period_is_assumed: bool
    assumed_modulus: int | None
    stray_end: str | None


def _longest_step(steps: np.ndarray) -> float:
    """Return the longest step forward, but for those that may undo a bad stamp's step back."""
    return steps[steps <= max(-steps.min() / 2, np.median(steps))].max(initial=0)


def _refuse_bad_stamps(clock: np.ndarray, steps: np.ndarray) -> None:
    """Name a stamp that lies far from its neighbours, while those follow each other closely."""
    reach = 2 * _SLACK * _longest_step(steps)
    across, into = clock[:, 2:] - clock[:, :-2], steps[:, :-1]
    is_back = (into < 0) | (steps[:, 1:] < 0)
    bad = is_back & (across > 0) & (across <= reach) & (abs(into) > reach)
    for user, at in np.argwhere(bad)[:1]:
        before, stamp, after = clock[user, at : at + 3]
        of_user = f" of batch {user}" * (len(clock) > 1)
        raise ValueError(
            f"the time stamp at sample {at + 1}{of_user} is {stamp}, between {before} and {after}. "
            "That is no wrap of the counter; cut that sample out, or give it its time"
        )


def _plain_modulus(clock: np.ndarray, steps: np.ndarray, bits: int) -> int | None:
    """Return the usual modulus that makes each step back most like the others, if any does."""
    if (clock % 1 != 0).any():
        return None
    back, longest = steps[steps < 0], _longest_step(steps)
    usual = np.median(steps[steps >= 0]) if longest else 0
    possible = [m for m in _MODULI if m > clock.max() - min(0, clock.min())]
    modulus = min(possible, key=lambda m: abs(np.median(back) + m - usual), default=None)
    if modulus is not None and back.max() + modulus <= min(_SLACK * longest, modulus / 2):
        return modulus
    turn = 2**bits
    fits = -turn // 2 <= clock.min() and clock.max() < turn
    pause = (_PAUSE if (steps[:, -1] >= 0).all() else _SLACK) * longest or turn
    return turn if fits and back.max() + turn < min(pause, turn // 2) else None


def _unwrapped(readings: np.ndarray, modulus: float | None) -> tuple[np.ndarray, int | None]:
    """Return the ticks since each user's first reading, and the modulus if one was assumed."""
    if readings.dtype.kind in "mM":
        return (readings - readings[:, :1]) / np.timedelta64(1, "s"), None
    whole = readings.dtype.kind in "iu"
    clock = readings.astype(np.int64 if whole else np.float64)
    if modulus is not None and np.ptp(clock) >= modulus:
        raise ValueError(
            f"the times span {np.ptp(clock):g}, so they cannot wrap at {modulus:g}; check modulus"
        )
    steps, assumed = np.diff(clock, axis=1), None
    if (steps < 0).any():
        _refuse_bad_stamps(clock, steps)
        bits = min(_MOST_BITS, 8 * readings.itemsize) if whole else _MOST_BITS
        assumed = None if modulus else _plain_modulus(clock, steps, bits)
    wraps = np.pad((steps < 0).cumsum(1), ((0, 0), (1, 0)))
    # Clocks count from long ago, so whole ticks are subtracted before they are rounded.
    return (clock - clock[:, :1]).astype(np.float64) + (modulus or assumed or 0) * wraps, assumed


def _stray_end(steps: Tensor) -> str | None:
    if steps.shape[1] < 4:
        return None
    is_far = steps[:, [0, -1]].amax(0) > _FAR * steps[:, 1:-1].max()
    ends = zip(("the first sample", "the last sample"), is_far.tolist(), strict=True)
    return " and ".join(end for end, far in ends if far) or None


def read_clock(
    name: str, readings: np.ndarray, period: float | None, modulus: float | None
) -> Clock:
    """Count ``[user or 1, time]`` from each user's first reading; dates give seconds.

    A step back is a wrap at the ``modulus``, which is found if it leaves a plausible step.
    """
    elapsed, assumed_modulus = _unwrapped(readings, modulus)
    stamps = torch.from_numpy(elapsed)
    steps = stamps.diff()
    try:
        checked_times(stamps, stamps[..., None, None, None])
    except ValueError as error:
        if not (steps < 0).any():
            raise
        advice = "but if they are a counter that wraps, do not sort: give its modulus"
        raise ValueError(f"{error}; {advice}") from error
    usual = steps.median().item() if steps.numel() else 1.0
    is_assumed = period is None and not 0.1 <= usual <= 10
    if period is None:
        period = usual if is_assumed else 1.0
    check_range(period, "period", 1e-30)
    times = stamps / period if ((steps / period - 1).abs() > 1e-6).any() else None
    return Clock(name, times, period, is_assumed, assumed_modulus, _stray_end(steps))
