"""Aligning a new sounding to what was predicted for it."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from padtorch.core.elementary import abs2, nonzero, phasor, rescale, unit_phase
from padtorch.core.precision import widen
from padtorch.functional.bins.transform import Grid, to_angle_delay
from padtorch.functional.linalg.solvers import regularize, solve
from padtorch.functional.repair.timing import band_position, best_timing

# A squared change of gain is none below this share of the prediction's error, plus so many times
# its own variance.
_STEADY_SHARE, _BY_CHANCE = 0.3, 12.0
_WIDEST_GAIN = 100.0  # Beyond 40 dB either way, a sounding has nothing to do with its prediction.


def _to_bins(x: Tensor, grid: Grid) -> Tensor:
    """Return ``[user, time, rx and polarisation, bin]``."""
    return to_angle_delay(x, grid).unflatten(3, (grid[0], -1)).flatten(2, 3).flatten(3)


def _size(x: Tensor) -> Tensor:
    return abs2(x).sum((2, 3, 4), True).sqrt()


def _misses(expected: Tensor, miss: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Return each bin's variance, and the share of its power that the prediction misses.

    That variance is the ``noise`` ``[user]`` plus that error, which grows with the bin's power.
    """
    floor, power = noise.view(-1, 1, 1, 1), abs2(expected).mean(2, keepdim=True)
    excess = (abs2(miss).mean((2, 3), keepdim=True) - floor).relu()
    share = excess / nonzero(power.mean(3, keepdim=True))
    return nonzero(floor + share * power).to(power.dtype), share


def align_to(
    data: Tensor, expected: Tensor, noise: Tensor, grid: Grid, per_rx: bool = False
) -> Tensor:
    """Give each sample of ``[user, time, rx, tx, freq]`` the phase and timing of its prediction.

    A plain correlation comes first. Then a step of weighted least squares lets all bins count, each
    by one over its variance. With ``per_rx``, each of the user's antennas is aligned on its own.
    """
    if per_rx:
        each, predicted = data.flatten(1, 2)[:, :, None], expected.flatten(1, 2)[:, :, None]
        return align_to(each, predicted, noise, grid).reshape(data.shape)
    position = band_position(data.shape[-1], data.device)
    products = (expected.conj() * data).sum((2, 3))
    ramp = phasor(-best_timing(products)[..., None] * position, data.dtype)
    match = unit_phase((products * ramp).sum(-1, keepdim=True))
    data = data * (ramp * match.conj())[:, :, None, None]
    by_phase = _to_bins(data * 1j, grid)
    by_slope = _to_bins(data * (1j * position).to(data.dtype), grid)
    expected = rescale(expected, _size(data) / nonzero(_size(expected)))  # The gain may differ too.
    miss = _to_bins(expected - data, grid)
    weight = _misses(_to_bins(expected, grid), miss, noise)[0].rsqrt()[:, :, None]
    rows = rescale(torch.stack([by_phase, by_slope, miss], 2), weight)
    gram = widen((rows.flatten(3).conj() @ rows.flatten(3).mT).real)
    phase, slope = solve(regularize(gram[..., :2, :2]), gram[..., :2, 2:]).unbind(-2)
    return data * phasor((phase + slope * position) / math.tau, data.dtype)[:, :, None, None]


def gain_over(data: Tensor, expected: Tensor, noise: Tensor, grid: Grid) -> Tensor:
    """Return the gain ``[user, time, 1, 1, 1]`` of aligned samples over their prediction.

    It is the plain least-squares one, and then the weighted one as in :func:`align_to`. A gain that
    the prediction's own error would explain is 1, so a steady radio is left alone.
    """
    heard, predicted = _to_bins(data, grid), _to_bins(expected, grid)
    match, power = (predicted.conj() * heard).real, abs2(predicted)

    def fitted(weight: Tensor | float) -> Tensor:
        gain = (match * weight).sum((2, 3), True) / nonzero((power * weight).sum((2, 3), True))
        return torch.where((gain > 1 / _WIDEST_GAIN) & (gain < _WIDEST_GAIN), gain, 1)

    variance, share = _misses(predicted, heard / fitted(1.0) - predicted, noise)
    gain = fitted(1 / variance)
    own_error = 0.5 / nonzero((power / variance).sum((2, 3), True))
    has_changed = gain.log().square() > _STEADY_SHARE * share + _BY_CHANCE * own_error
    return torch.where(has_changed, gain, 1)[..., None]
