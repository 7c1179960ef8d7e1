"""PAD with pooled statistics, for noisy histories."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from padtorch.core.checks import (
    Horizon,
    check_channel,
    check_int,
    is_whole,
    whole_steps,
)
from padtorch.core.elementary import abs2, nonzero
from padtorch.core.users import map_users
from padtorch.functional.kernels.bins import bin_count
from padtorch.functional.kernels.delay_filter import keep_delay_subspace
from padtorch.functional.kernels.gram import mean_diagonal
from padtorch.functional.kernels.grid_shift import MAX_GRIDS, ShiftedGrid, over_grids
from padtorch.functional.kernels.interpolation import at_steps
from padtorch.functional.kernels.misfit import measure_misfit
from padtorch.functional.kernels.pooling import (
    BinStatistics,
    group_bins,
    working_memory,
)
from padtorch.functional.kernels.real_form import fit_real_form
from padtorch.functional.kernels.recurrence import unroll
from padtorch.functional.kernels.standing import prefer_mean
from padtorch.functional.kernels.transform import Grid, check_grid

DEFAULT_BUDGET = 0.08
DEFAULT_RIDGE = 0.1
DEFAULT_POOLING = 0.3
MAX_DEFAULT_ORDER = 32
MAX_DEFAULT_SAMPLES = 96  # Three times that order; more equations gain next to nothing.
_CAUTION = 3.0  # Estimation errors are about three times what independent equations would give.
_LONE_SERIES_RIDGE = 5.0


def pooled_order(samples: int, series: int) -> int:
    """Return the default order: longer filters resolve more, but leave fewer equations."""
    share = 0.75 if series >= 4 else 0.69 if series >= 2 else 0.6
    return max(1, min(int(share * samples), MAX_DEFAULT_ORDER))


def _doubt(stats: BinStatistics, form: Tensor, residual: Tensor) -> Tensor:
    """Return the share of a bin's power that estimation errors add to one step, ``[..., 1]``.

    It grows with the residual that noise does not explain, and with unknowns per equation.
    """
    order, noise = form.shape[-1] - 1, stats.noise[:, None]
    unexplained = torch.sub(residual[..., 0], noise, alpha=min(2, stats.strong.shape[-1])).relu()
    scarcity = _CAUTION * order / (stats.strong.shape[-2] - order)
    return (scarcity * unexplained / nonzero(mean_diagonal(form) * stats.series))[..., None]


def _cautious_taps(coefficients: Tensor, steps: Sequence[int], doubt: Tensor) -> Tensor:
    """Unroll a recurrence, and shrink each step as errors build up along its impulse response.

    Forward-backward fits never fade by themselves, even on a channel that cannot be predicted.
    """
    taps = torch.stack(unroll(coefficients, max(steps)), -2)
    response = torch.nn.functional.pad(abs2(taps[..., -1]), (1, -1), value=1)
    gain = (doubt * response.cumsum(-1)).add_(1).reciprocal()
    return torch.stack([taps[..., step - 1, :] * gain[..., step - 1, None] for step in steps], -1)


def _loading(stats: BinStatistics, ridge: float | Tensor, misfit: Tensor) -> Tensor:
    """Return each filter's diagonal load: a share of the noise, and the bin's own misfit."""
    lone = _LONE_SERIES_RIDGE if stats.strong.shape[-1] == 1 else 1
    return ridge * torch.add(misfit / DEFAULT_RIDGE, stats.noise[:, None], alpha=lone)


def _predict(
    history: Tensor,
    own: int,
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
    groups = group_bins(bins, shifted.grid, own)
    stats, pool = groups.stats, groups.stats.pooling(weights)
    # 3. Pool the statistics of antennas and neighbouring bins, and load them.
    pooled = pool(stats.covariance(order + 1))
    misfit = measure_misfit(stats, pool)
    load = _loading(stats, ridge, misfit.level)
    # 4. Fit a recurrence, and run it ahead with caution. A bin that stands gets its mean.
    fitted, residual = fit_real_form(pooled, load)
    taps = _cautious_taps(fitted, steps, _doubt(stats, pooled, residual))
    future = groups.filter(prefer_mean(taps, stats, misfit.residual, pool))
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

    Args:
        history: At least ``order + 1`` samples. With the default order, the newest 96 are used.
        grid: ``PanelArray.grid``.
        horizon: The steps to predict.
        order: By default about three quarters of the history, at most 32.
        ridge: Diagonal loading, as a share of the estimated noise variance. It is five times
            that with one receive antenna and one polarisation, where a bin has nothing to pool.
            Where a bin departs from steady rays, that misfit is added, in full at the default.
        pooling: The weight of a neighbouring bin's statistics: one number, or a tensor of three
            for the column, row and delay axes.
        budget: The share of bins, strongest first, that get a recurrence of their own; by
            default 8%. The others share one.
        grids: Average over this many (1 to 4) shifted DFT grids, at that many times the cost.
    """
    if not is_whole(horizon):
        return at_steps(
            partial(
                pooled_pad,
                history,
                grid,
                order=order,
                ridge=ridge,
                pooling=pooling,
                budget=budget,
                grids=grids,
            ),
            history,
            horizon,
        )
    steps = whole_steps(horizon)
    check_channel(history, "history")
    check_grid(history, grid)
    check_int(grids, "grids", high=MAX_GRIDS)
    if order is not None:
        check_int(order, "order")
    samples, rx, _, taps = history.shape[-4:]
    samples = samples if order else min(samples, MAX_DEFAULT_SAMPLES)
    length = order or pooled_order(samples, rx * grid[0])
    own = bin_count(grid[1] * grid[2] * taps, budget, DEFAULT_BUDGET)
    weights = torch.ones(3, dtype=torch.float64, device=history.device) * pooling

    def predict(chunk: Tensor) -> Tensor:
        chunk = chunk[:, -samples:]
        on_grid = partial(_predict, chunk, own, length, steps, ridge, weights)
        return over_grids(on_grid, chunk, grid, grids)

    cost = working_memory(history.shape, grid, own, length + 1, 1)
    learnable = isinstance(ridge, Tensor) or isinstance(pooling, Tensor)
    name = f"PooledPAD of order {length}"
    return map_users(
        predict, history, method=name, needed=length + 1, cost=cost, learnable=learnable
    )
