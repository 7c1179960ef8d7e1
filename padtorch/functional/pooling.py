"""Filtering angle-delay bins from pooled statistics: the frame of PooledPAD and the hybrid.

The receive antennas and polarisations of a bin see the same rays, so they share one filter.
The strongest bins get a filter each. The other bins of a beam, mostly its leakage and noise,
share one. How a filter follows from the statistics is left to a ``design`` function.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from padtorch.functional.bins import bin_power, clear_bins, put_bins, strongest, take_bins
from padtorch.functional.denoise import keep_delay_subspace
from padtorch.functional.elementary import as_real
from padtorch.functional.linear_prediction import guard
from padtorch.functional.noise import noise_power
from padtorch.functional.solvers import time_gram
from padtorch.functional.transform import (
    Grid,
    best_grid_shift,
    from_angle_delay,
    grid_ramp,
    to_angle_delay,
)

# For 1 to 4 grids: their offsets in bins from the best one, along columns, rows and delay.
GRID_OFFSETS = (
    ((0.0, 0.0, 0.0),),
    ((0.2, 0.05, 0.2), (-0.2, -0.05, -0.2)),
    ((0.0, 0.0, 0.0), (0.22, 0.08, 0.22), (-0.22, -0.08, -0.22)),
    ((0.2, 0.1, 0.2), (-0.2, 0.1, -0.2), (0.1, -0.1, -0.1), (-0.1, -0.1, 0.1)),
)


class BinStatistics(NamedTuple):
    """What is known about each filter's series: the strong bins first, then one group a beam.

    Attributes:
        gram: ``[user, filter, time, time]``, the mean over the filter's series.
        series: ``[user, filter]``, how many series that is.
        user_gram: ``[user, time, time]``, the mean over all series.
        noise: ``[user]``, the noise variance.
        neighbours: ``[user, filter, 6]``, the filters one bin up and down the column, row and
            delay axes.
        present: ``[user, filter, 6]``, how much each of them counts: 0 if it is no strong bin,
            and a half where up and down are the same bin.
    """

    gram: Tensor
    series: Tensor
    user_gram: Tensor
    noise: Tensor
    neighbours: Tensor
    present: Tensor


Design = Callable[[BinStatistics], Tensor]
"""Returns taps ``[user, filter, order, steps]`` for the newest ``order`` samples."""


def pool_neighbours(gram: Tensor, stats: BinStatistics, weights: Tensor) -> Tensor:
    """Average ``[user, filter, n, n]`` with its neighbours, given a weight for each axis."""
    users, filters = gram.shape[:2]
    rows = torch.arange(users * filters, device=gram.device).view(users, filters, 1)
    index = torch.cat([rows, stats.neighbours + rows[:, :1]], -1)
    share = torch.nn.functional.pad(stats.present * weights.repeat_interleave(2), (1, 0), value=1)
    pooled = torch.nn.functional.embedding_bag(
        index.flatten(0, 1),
        as_real(gram).reshape(users * filters, -1),
        per_sample_weights=(share / share.sum(-1, keepdim=True)).flatten(0, 1),
        mode="sum",
    )
    return torch.view_as_complex(pooled.view(*gram.shape, 2))


def _neighbours(index: Tensor, shape: tuple[int, int, int], groups: int) -> tuple[Tensor, Tensor]:
    """Look up the neighbours of the chosen bins among the chosen bins. All axes wrap around."""
    users, count = index.shape
    slots = index.new_full((users, math.prod(shape)), -1)
    slots = slots.scatter(1, index, torch.arange(count, device=index.device).expand(users, -1))
    lattice = torch.arange(math.prod(shape), device=index.device).view(shape)
    beside = torch.stack([lattice.roll(by, axis) for axis in range(3) for by in (1, -1)], -1)
    found = slots.gather(1, beside.view(-1, 6)[index].flatten(1)).view(users, count, 6)
    found = torch.nn.functional.pad(found, (0, 0, 0, groups), value=-1)
    present = (found >= 0).double()
    for axis, size in enumerate(shape):
        if size < 3:
            present[..., 2 * axis : 2 * axis + 2] *= (size - 1) / 2
    return found.clamp(min=0), present


def _filter_grid(bins: Tensor, grid: Grid, own: int, design: Design) -> tuple[Tensor, Tensor]:
    """Predict ``[user, time, rx, tx, tap]`` on one DFT grid. Also return the noise variance."""
    users, samples, rx, tx, taps = bins.shape
    beams, series = grid[1] * grid[2], rx * grid[0]
    bins = bins.reshape(users, samples, series, beams * taps)
    power = bin_power(bins)
    index = strongest(power, own)
    layout = {"dtype": torch.complex128, "memory_format": torch.contiguous_format, "copy": True}
    strong = take_bins(bins, index).to(**layout)  # type: ignore[call-overload]
    weak = clear_bins(bins, index).unflatten(3, (beams, taps)).permute(0, 3, 1, 2, 4)
    weak = weak.to(**layout).flatten(3).mT

    ones = torch.ones_like(index, dtype=torch.float64)
    left = ones.new_full((users, beams), taps).scatter_add(1, index // taps, -ones)
    weak_gram = time_gram(weak) * (taps / left.clamp(min=1))[..., None, None]
    gram, members = torch.cat([time_gram(strong), weak_gram], 1), torch.cat([ones, left], 1)
    share = (members / (beams * taps)).to(gram.dtype)[:, None]
    user_gram = (share @ gram.flatten(2)).view(users, samples, samples)
    noise = noise_power(user_gram, rx * tx * taps, bin_power=power)
    neighbours = _neighbours(index, (grid[1], grid[2], taps), beams)

    filters = design(BinStatistics(gram, members * series, user_gram, noise, *neighbours))
    order, steps = filters.shape[-2:]
    peak = gram.diagonal(dim1=-2, dim2=-1).real.amax(-1)
    separate = guard(strong[..., -order:] @ filters[:, :own], peak[:, :own])
    shared = guard(weak[..., -order:] @ filters[:, own:], peak[:, own:]).to(bins.dtype)
    shared = shared.unflatten(2, (series, taps)).permute(0, 4, 2, 1, 3).flatten(3)
    return put_bins(shared, index, separate).reshape(users, steps, rx, tx, taps), noise


def filter_bins(history: Tensor, grid: Grid, own: int, design: Design, grids: int = 1) -> Tensor:
    """Predict ``[user, time, rx, tx, freq]`` with the filters that ``design`` returns.

    Args:
        history: Near unit scale, as :func:`map_users` provides.
        grid: ``PanelArray.grid``.
        own: How many bins get a filter of their own.
        design: See :data:`Design`.
        grids: Average over this many DFT grids around the one that fits the user's paths best.
    """
    best, futures = best_grid_shift(history, grid), []
    for offset in GRID_OFFSETS[grids - 1]:
        ramp = grid_ramp(history, grid, [b + o for b, o in zip(best, offset, strict=True)])
        bins = to_angle_delay(history * ramp, grid)
        future, noise = _filter_grid(bins, grid, own, design)
        futures.append(
            from_angle_delay(keep_delay_subspace(future, bins, noise), grid) * ramp.conj()
        )
    return futures[0] if grids == 1 else torch.stack(futures).mean(0)
