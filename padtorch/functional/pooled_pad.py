"""PAD with pooled statistics, for noisy histories."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from padtorch.core.checks import Horizon, check_channel, check_int
from padtorch.core.elementary import columns, nonzero, rescale
from padtorch.core.precision import wide_real
from padtorch.functional.bins.delay_filter import keep_delay_subspace
from padtorch.functional.bins.grid_shift import MAX_GRIDS, ShiftedGrid, over_grids
from padtorch.functional.bins.model_error import estimate_model_error
from padtorch.functional.bins.pooling import BinStatistics, group_bins, working_memory
from padtorch.functional.bins.selection import levelled_bins
from padtorch.functional.bins.static import blend_with_mean
from padtorch.functional.bins.transform import Grid, check_grid
from padtorch.functional.doppler.interpolation import map_whole_steps
from padtorch.functional.doppler.shrinkage import recurrence_error
from padtorch.functional.linalg.gram import mean_diagonal
from padtorch.functional.linalg.recurrence import unroll
from padtorch.functional.linalg.unitary import unitary_recurrence

DEFAULT_BUDGET = 0.08
DEFAULT_RIDGE = 0.1
DEFAULT_POOLING = 0.3
MAX_DEFAULT_ORDER = 32
MAX_DEFAULT_SAMPLES = 96  # Three times that order; more equations gain next to nothing.
_SHRINKAGE = 3.0  # Estimation errors are about three times what independent equations would give.
_LONE_SERIES_RIDGE = 5.0


def pooled_order(samples: int, series: int) -> int:
    """Return the default order: longer filters resolve more, but leave fewer equations."""
    share = 0.75 if series >= 4 else 0.69 if series >= 2 else 0.6
    return max(1, min(int(share * samples), MAX_DEFAULT_ORDER))


def _estimation_error(stats: BinStatistics, form: Tensor, residual: Tensor) -> Tensor:
    """Return the share of a bin's power that estimation errors add to one step.

    It grows with the residual that noise does not explain, and with unknowns per equation.
    """
    order, noise = form.shape[-1] - 1, stats.noise[:, None]
    unexplained = torch.sub(residual[..., 0], noise, alpha=min(2, stats.strong.shape[-1])).relu()
    scarcity = _SHRINKAGE * order / (stats.strong.shape[-2] - order)
    return scarcity * unexplained / nonzero(mean_diagonal(form) * stats.series)


def _shrunk_taps(coefficients: Tensor, steps: Sequence[int], error: Tensor) -> Tensor:
    """Unroll a recurrence, and divide each step by one plus the ``error`` that has built up.

    Forward-backward fits never decay by themselves, even on a channel that cannot be predicted.
    """
    taps = torch.stack(unroll(coefficients, max(steps)), -1)
    gain = 1 / (1 + recurrence_error(taps, error))
    return rescale(columns(taps, steps), columns(gain, steps)[..., None, :])


def _loading(stats: BinStatistics, ridge: float | Tensor, model_error: Tensor) -> Tensor:
    """Return each filter's diagonal load: a share of the noise, and the bin's model error."""
    lone = _LONE_SERIES_RIDGE if stats.strong.shape[-1] == 1 else 1
    return ridge * torch.add(model_error / DEFAULT_RIDGE, stats.noise[:, None], alpha=lone)


def _predict(
    history: Tensor,
    own: int,
    by_beam: bool,
    order: int,
    steps: Sequence[int],
    ridge: float | Tensor,
    weights: Tensor,
    shifted: ShiftedGrid,
) -> Tensor:
    """The five steps of the method, on one grid."""
    # 1. Transform on a grid that is shifted onto the user's paths.
    bins = shifted.to_bins(history)
    # 2. Give the strongest bins a filter each, and let the others share one.
    groups = group_bins(bins, shifted.grid, own, by_beam)
    stats, pool = groups.stats, groups.stats.pooling(weights)
    # 3. Pool the statistics of antennas and neighbouring bins, and load them.
    pooled = pool(stats.covariance(order + 1))
    model_error = estimate_model_error(stats, pool)
    load = _loading(stats, ridge, model_error.variance)
    # 4. Fit a recurrence, run it ahead and shrink it. Predict a static bin by its mean.
    fitted, residual = unitary_recurrence(pooled, load)
    taps = _shrunk_taps(fitted, steps, _estimation_error(stats, pooled, residual))
    future = groups.filter(blend_with_mean(taps, stats, model_error.residual, pool))
    # 5. Remove the delay directions that held only noise.
    return shifted.from_bins(keep_delay_subspace(future, bins, stats.noise))


def pooled_pad(
    history: Tensor,
    grid: Grid,
    horizon: Horizon,
    order: int | None = None,
    *,
    ridge: float | Tensor = DEFAULT_RIDGE,
    pooling: float | Tensor = DEFAULT_POOLING,
    budget: float | None = None,
    grids: int = 1,
) -> Tensor:
    """Predict ``[..., time, rx, tx, freq]`` with one forward-backward recurrence for each bin.

    A bin obeys ``g[t] = sum_i c[i] g[t - N + i]``, and ``c = (G + load I)^-1 r`` comes from the
    forward-backward Gram matrix of all its antennas and neighbouring bins. This is the modified
    covariance method of linear prediction with diagonal loading.

    Args:
        history: At least ``order + 1`` samples. With the default order, the newest 96 are used.
        grid: ``PanelArray.grid``.
        horizon: The steps to predict.
        order: By default about three quarters of the history, at most 32.
        ridge: Diagonal loading, as a share of the estimated noise variance. It is five times
            that with one receive antenna and one polarisation, where a bin has nothing to pool.
            Where a bin departs from steady rays, that model error is added, in full at the default.
        pooling: The weight of a neighbouring bin's statistics: one number, or a tensor of three
            for the column, row and delay axes.
        budget: The share of bins, strongest first, that get a recurrence of their own; by
            default 8%, which levels off at about 512. The others share one, or then one a beam.
        grids: Average over this many (1 to 4) shifted DFT grids, at that many times the cost.

    >>> h = (1j ** torch.arange(12)).view(12, 1, 1, 1).expand(12, 1, 4, 8)  # Quarter turns.
    >>> torch.allclose(pooled_pad(h[:8], (1, 4, 1), horizon=4), h[8:], atol=0.01)
    True
    """
    check_channel(history, "history")
    check_grid(history, grid)
    check_int(grids, "grids", high=MAX_GRIDS)
    if order is not None:
        check_int(order, "order")
    samples, rx, _, taps = history.shape[-4:]
    samples = samples if order else min(samples, MAX_DEFAULT_SAMPLES)
    length = order or pooled_order(samples, rx * grid[0])
    own, by_beam = levelled_bins(grid[1] * grid[2] * taps, budget, DEFAULT_BUDGET)
    weights = torch.ones(3, dtype=wide_real(), device=history.device) * pooling

    def predict(steps: Sequence[int], chunk: Tensor) -> Tensor:
        chunk = chunk[:, -samples:]
        on_grid = partial(_predict, chunk, own, by_beam, length, steps, ridge, weights)
        return over_grids(on_grid, chunk, grid, grids)

    cost = working_memory(history.shape, grid, own, length + 1, grid[1] * grid[2] if by_beam else 1)
    learnable = isinstance(ridge, Tensor) or isinstance(pooling, Tensor)
    name = f"PooledPAD of order {length}"
    return map_whole_steps(
        predict, history, horizon, method=name, needed=length + 1, cost=cost, learnable=learnable
    )
