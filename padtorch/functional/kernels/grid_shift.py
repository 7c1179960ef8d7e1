"""Shifting the DFT grid onto a user's paths.

A path between two bins leaks into many, each at a lower SNR.
"""

import math

import torch
from torch import Tensor

from padtorch.core.elementary import abs2, nonzero, phasor
from padtorch.functional.kernels.spectra import lag_sums
from padtorch.functional.kernels.transform import Grid

_LONGEST_GRAM = 64


def _autocorrelation(rows: Tensor) -> Tensor:
    """Return the sums of ``conj(x[n]) x[n + lag]`` over ``[user, row, n]``, as ``[user, lag]``."""
    size = rows.shape[-1]
    if size <= _LONGEST_GRAM:  # Many short FFTs are slow.
        return lag_sums(rows.mH.bmm(rows))
    return torch.fft.ifft(abs2(torch.fft.fft(rows, 2 * size)).sum(1))[:, :size]


def best_grid_shift(history: Tensor, grid: Grid) -> Tensor:
    """Return the shifts in bins along columns, rows and delay, ``[user, 3]``.

    Along an axis of ``N`` points with autocorrelation ``r``, the sum of the squared bin powers is
    a sinusoid of the shift, with the phase of ``sum r[l] r[N - l]``. The shift is its peak. The
    newest sample of ``[user, time, rx, tx, freq]`` is enough.
    """
    newest = history[:, -1].reshape(len(history), -1, *grid[1:], history.shape[-1])
    peaks = []
    for axis in (2, 3, 4):
        correlation = _autocorrelation(newest.movedim(axis, -1).flatten(1, -2))
        lags = correlation[:, 1:]
        peaks.append((lags * lags.flip(-1)).sum(-1))
    # The small constant keeps the plain grid where no shift is better than another.
    steady = torch.stack(peaks, -1) + 3e-4 * nonzero(correlation.real[:, :1].square())
    return (steady / steady.detach().abs()).angle() / -math.tau


def grid_ramp(history: Tensor, grid: Grid, shift: Tensor, between: float = 0.0) -> Tensor:
    """Return the phases ``[user, 1, 1, tx, freq]`` that shift a history's grid by ``[user, 3]``.

    The beams move on by ``between`` bins along the columns, or along the rows of a single column.
    """
    if between:
        shift = shift.clone()
        shift[:, int(grid[1] == 1)] += between
    sizes = (*grid[1:], history.shape[-1])
    axes = (torch.linspace(0, 1 - 1 / n, n, dtype=shift.dtype, device=shift.device) for n in sizes)
    places = torch.stack(torch.meshgrid(*axes, indexing="ij"), -1).flatten(0, 1)
    ramp = phasor((shift[:, None, None] * places).sum(-1), history.dtype)
    return ramp.repeat(1, grid[0], 1)[:, None, None]
