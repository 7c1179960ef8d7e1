"""Finding samples that were not measured, but filled in from their neighbours in time.

Between its knots, a polynomial of degree ``k - 1`` has a ``k``-th difference of zero. A measured
sample's noise, or a moving user, leaves far more than the rounding of the file.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from padtorch.core.elementary import abs2, as_real, nonzero

_ENTRIES = 256  # Of a sample; no more are looked at.
_FEWEST_SAMPLES = 8
_FEWEST_COARSE_ENTRIES = 8  # Fewer integers stand still by chance.
_SINGLE = 4 * torch.finfo(torch.float32).eps  # After the few operations of an interpolation.
_ROUGH = 8.0  # Times the rounding: the difference at a knot.
_NEW_SHARE = 0.3  # At a knot, a step in the gain leaves more than this share of the difference.
_FILLED_SHARE = 0.02  # Fewer filled samples hardly change a figure.
_KNOT_SHARE = 1 / 32  # Pilots come at least this often; rarer changes are events of the channel.
_FEWEST_SPLINE_KNOTS = 4  # Fewer show no pattern.


class Filling(NamedTuple):
    """In what way samples were filled in, and the mask ``[time]`` of those that were measured."""

    how: str
    measured: Tensor


def _rms(x: Tensor) -> Tensor:
    return x.abs().square().mean(-1).sqrt()


def _rounding(series: Tensor) -> float:
    """Return a bound on the rms error with which an entry is stored."""
    parts, size = as_real(series), float(_rms(series).max())
    if (parts % 1 == 0).all():
        return max(0.6, _SINGLE * size)
    halves = (x for x in (torch.bfloat16, torch.float16) if (parts.to(x) == parts).all())
    return size * next((torch.finfo(x).eps for x in halves), _SINGLE)


def _is_new(difference: Tensor, samples: Tensor) -> Tensor:
    """Mark ``[time]`` the differences that are more than a step in their samples' gain."""
    gain = (samples.conj() * difference).real.mean(-1) / nonzero(abs2(samples).mean(-1))
    return _rms(difference - gain[:, None] * samples) > _NEW_SHARE * _rms(difference)


def _knots(series: Tensor, order: int, rounding: float) -> Tensor | None:
    """Mark ``[time]`` where the pieces of ``[time, entry]`` begin, if it consists of such."""
    present = (series != 0).any(-1)
    whole, difference = present.unfold(0, order + 1, 1).all(-1), series.diff(order, dim=0)
    size = _rms(difference) / (rounding * math.sqrt(math.comb(2 * order, order)))
    flat = whole & (size <= (1 if order > 1 else 0))
    rough = whole & (size > _ROUGH) & _is_new(difference, series[order // 2 :][: len(size)])
    in_between = whole & ~flat & (size <= _ROUGH) & (order > 1)  # As in a quiet log of integers.
    if flat.sum() < max(2, _FILLED_SHARE * len(flat), 4 * int(in_between.sum())):
        return None
    if rough.sum() < max(1, math.floor(_KNOT_SHARE * len(rough))):
        return None
    if (flat == flat.cummax(0).values).all():  # A user without noise has come to a stop.
        return None
    if order == 4:  # A knot shows in three differences, as 1, 4 and 1.
        beside = pad(size, (1, 1))
        flat = ~(rough & (size > beside[:-2]) & (size > beside[2:]))
    return pad(~flat, ((order + 1) // 2, order // 2), value=order < 4) & present


def _is_one_line(series: Tensor, rounding: float) -> bool:
    """Tell a straight line from a slow channel, whose curvature is about its slope squared."""
    slope, curvature = (_rms(series.diff(order, dim=0)) for order in (1, 2))
    is_steep = slope.min().square() > _ROUGH**2 * rounding * _rms(series).max()
    return bool(is_steep and curvature.max() <= math.sqrt(6) * rounding)


def filling(samples: Tensor) -> Filling | None:
    """Tell whether some of ``[time, rx, tx, freq]`` were repeated or interpolated."""
    series = samples.flatten(1).nan_to_num(0, 0, 0)
    zero = series == 0
    series = series[:, ~(zero & ~zero.all(1, keepdim=True)).any(0)]
    series = series[:, :: max(1, series.shape[1] // _ENTRIES)].to(torch.complex128)
    if len(series) < _FEWEST_SAMPLES or not series.any():
        return None
    rounding = _rounding(series)
    if rounding > 2 * _SINGLE * _rms(series).max() and series.shape[1] < _FEWEST_COARSE_ENTRIES:
        return None
    if (knots := _knots(series, 1, rounding)) is not None:
        return Filling("repeat their neighbours in time", knots)
    straight = "lie on straight lines between their neighbours in time"
    if _is_one_line(series, rounding):
        return Filling(straight, zero.new_zeros(len(series)))
    for values in (series, series.abs().to(series)):  # Amplitudes and phases may be filled apart.
        if (knots := _knots(values, 2, rounding)) is not None:
            return Filling(straight, knots)
    # A clean, slow channel is nearly a spline too, with a knot wherever a path appears. But pilots
    # come at regular times.
    if (knots := _knots(series, 4, rounding)) is not None:
        gaps = knots.nonzero()[:, 0].diff()
        if len(gaps) + 1 >= _FEWEST_SPLINE_KNOTS and len(gaps.unique()) <= min(2, len(gaps) - 2):
            return Filling("lie on a cubic spline in time", knots)
    return None
