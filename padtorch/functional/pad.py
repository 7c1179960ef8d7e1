"""Prony-based angular-delay prediction: the paper's Algorithm 2."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from padtorch.core.checks import Horizon, check_channel, check_int
from padtorch.core.frame import as_series
from padtorch.core.precision import widen
from padtorch.functional.bins.noise import noise_power
from padtorch.functional.bins.selection import (
    bin_count,
    bin_power,
    clear_bins,
    energy_mask,
    put_bins,
    strongest,
    take_bins,
)
from padtorch.functional.bins.transform import Grid, check_grid, from_angle_delay, to_angle_delay
from padtorch.functional.doppler.interpolation import map_whole_steps
from padtorch.functional.linalg.gram import segment_gram
from padtorch.functional.linear_prediction import Solver, SolverName, as_solver, extrapolate
from padtorch.functional.vector_prony import default_window, gram_length, half_the_history


def pad(
    history: Tensor,
    grid: Grid,
    horizon: Horizon,
    order: int | None = None,
    *,
    energy: float | None = None,
    budget: float | None = None,
    solver: Solver | SolverName = "ridge",
) -> Tensor:
    """Predict each angle-delay bin of ``[..., time, rx, tx, freq]`` with Prony's method.

    The bins are ``g = S^H h``, and each obeys ``g[t] = sum_i c[i] g[t - N + i]`` with its own
    ``c``.

    Args:
        history: At least ``2 * order`` samples. Further samples add equations; with the
            default order, up to 96.
        grid: ``PanelArray.grid``.
        horizon: The steps to predict.
        order: The paper's ``N``; by default half the history, at most 16.
        energy: The paper's ``gamma``: predict the fewest bins that hold this share of the
            energy, and zero the rest. That alone puts a floor of ``1 - energy`` on the NMSE, so
            by default no bin is dropped.
        budget: The share of bins, strongest first, that get a recurrence of their own; the others
            share one, as in Algorithm 1. By default a tenth. With ``energy`` or a literal
            solver it is all of them, as in the paper.
        solver: See :class:`Solver`.

    >>> h = (1j ** torch.arange(12)).view(12, 1, 1, 1).expand(12, 1, 4, 8)  # Quarter turns.
    >>> torch.allclose(pad(h[:8], (1, 4, 1), horizon=4), h[8:], atol=0.01)
    True
    """
    method = as_solver(solver)
    check_channel(history, "history")
    check_grid(history, grid)
    if order is not None:
        check_int(order, "order")
    if budget is None and (energy is not None or method.name != "ridge"):
        budget = 1.0
    total = history.shape[-2] * history.shape[-1]
    own = bin_count(total, budget)
    length = order or max(1, half_the_history(history.shape[-4]))

    def prony_each(steps: Sequence[int], strong: Tensor, noise: Tensor) -> Tensor:
        each = extrapolate(strong[..., None, :], steps, length, method, noise[:, None, None])
        return each[..., 0, :]

    def predict(steps: Sequence[int], chunk: Tensor) -> Tensor:
        bins = to_angle_delay(default_window(chunk, order), grid).flatten(3)  # step 1
        power = bin_power(bins)  # step 2
        each = partial(prony_each, steps)
        future = extend_bins(bins, power, own, length, steps, each, method)  # steps 3 to 7
        if energy is not None:
            future = torch.where(energy_mask(power, energy)[:, None, None], future, 0)
        return from_angle_delay(future.unflatten(3, chunk.shape[3:]), grid)  # step 8

    name, cost = f"PAD of order {length}", max(1, 8 * own / total)
    return map_whole_steps(predict, history, horizon, method=name, needed=2 * length, cost=cost)


def extend_bins(
    bins: Tensor,
    power: Tensor,
    own: int,
    order: int,
    steps: Sequence[int],
    extend_strong: Callable[[Tensor, Tensor], Tensor],
    solver: Solver,
) -> Tensor:
    """Extend ``[user, time, series, bin]`` to ``[user, steps, series, bin]``.

    ``extend_strong`` maps the ``own`` strongest bins, ``[user, own, series, time]``, and the noise
    variance ``[user]`` to ``[user, own, series, steps]``. The others share one recurrence.
    """
    users, _, series, total = bins.shape
    index = strongest(power, own)
    strong = widen(take_bins(bins, index).contiguous())
    gram = segment_gram(strong.flatten(1, 2), gram_length(order)) * (own / total)
    if own < total:
        weak = as_series(clear_bins(bins, index))
        weak_gram = segment_gram(weak, gram_length(order))
        gram = gram + weak_gram
    noise = noise_power(gram, series * total, bin_power=power, min_window=order + 1)

    if own < total:
        shared = extrapolate(weak, steps, order, solver, noise, weak_gram)
        future = shared.mT.to(bins.dtype).unflatten(2, (series, total))
    else:
        future = bins.new_zeros(users, len(steps), series, total)
    return put_bins(future, index, extend_strong(strong, noise))
