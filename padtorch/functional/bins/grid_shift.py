"""Shifting the DFT grid onto a user's paths.

A path between two bins leaks into many, each at a lower SNR.
"""

import math
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from padtorch.core.chunks import is_large, map_chunks
from padtorch.core.constants import built_once
from padtorch.core.elementary import abs2, nonzero, phasor
from padtorch.functional.bins.transform import Grid, from_angle_delay, to_angle_delay
from padtorch.functional.linalg.gram import lag_sums

MAX_GRIDS = 4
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
    newest = history[:, -1].reshape(history.shape[0], -1, *grid[1:], history.shape[-1])
    peaks = []
    for axis in (2, 3, 4):
        correlation = _autocorrelation(newest.movedim(axis, -1).flatten(1, -2))
        lags = correlation[:, 1:]
        peaks.append((lags * lags.flip(-1)).sum(-1))
    # The small constant keeps the plain grid where no shift is better than another.
    steady = torch.stack(peaks, -1) + 3e-4 * nonzero(correlation.real[:, :1].square())
    return (steady / steady.detach().abs()).angle() / -math.tau


@built_once
def _places(sizes: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Return each entry's place along columns, rows and band, as shares: ``[3, site, freq]``."""
    axes = (torch.linspace(0, 1 - 1 / n, n, dtype=dtype, device=device) for n in sizes)
    return torch.stack(torch.meshgrid(*axes, indexing="ij")).flatten(1, 2)


def grid_ramp(history: Tensor, grid: Grid, shift: Tensor, between: float = 0.0) -> Tensor:
    """Return the phases ``[user, 1, 1, tx, freq]`` that shift a history's grid by ``[user, 3]``.

    The beams move on by ``between`` bins along the columns, or along the rows of a single column.
    """
    if between:
        shift = shift.clone()
        shift[:, int(grid[1] == 1)] += between
    places = _places((*grid[1:], history.shape[-1]), shift.dtype, shift.device)
    cycles = reduce(torch.add, (shift[:, :, None, None] * places).unbind(1))
    return phasor(cycles, history.dtype).repeat(1, grid[0], 1)[:, None, None]


class ShiftedGrid(NamedTuple):
    """The angle-delay transform on a grid of each user's own."""

    grid: Grid
    ramp: Tensor

    def _by_samples(self, transform: Callable[[Tensor, Tensor], Tensor], x: Tensor) -> Tensor:
        """Transform a wide carrier in pieces, so that the steps in between stay in the cache."""
        if not is_large(x):
            return transform(x, self.ramp)
        ramps = self.ramp.expand(-1, x.shape[1], -1, -1, -1)
        return map_chunks(transform, x, ramps, item_dims=3, cost=4)

    def to_bins(self, channel: Tensor) -> Tensor:
        """Transform ``[user, time, rx, tx, freq]``."""
        return self._by_samples(lambda x, ramp: to_angle_delay(x * ramp, self.grid), channel)

    def from_bins(self, bins: Tensor) -> Tensor:
        """Invert :meth:`to_bins`."""
        return self._by_samples(lambda x, ramp: from_angle_delay(x, self.grid) * ramp.conj(), bins)


def over_grids(
    predict: Callable[[ShiftedGrid], Tensor], history: Tensor, grid: Grid, count: int
) -> Tensor:
    """Average ``predict`` over the grid that fits best, and others with beams in between."""
    best = best_grid_shift(history, grid)
    ramps = (grid_ramp(history, grid, best, at / count) for at in range(count))
    futures = [predict(ShiftedGrid(grid, ramp)) for ramp in ramps]
    return futures[0] if count == 1 else torch.stack(futures).mean(0)
