"""Prony's method on antennas and subcarriers: scalar, and the paper's Algorithm 1."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Literal

from torch import Tensor

from padtorch.core.checks import Horizon, check_choice, check_int
from padtorch.core.frame import as_series
from padtorch.core.precision import widen
from padtorch.functional.bins.noise import noise_power
from padtorch.functional.doppler.interpolation import map_whole_steps
from padtorch.functional.linalg.gram import LONGEST_MODEL, segment_gram
from padtorch.functional.linear_prediction import Solver, SolverName, as_solver, extrapolate

Fit = Literal["band", "antenna", "subcarrier"]
FITS = ("band", "antenna", "subcarrier")
MAX_DEFAULT_ORDER = 16


def half_the_history(samples: int) -> int:
    """Return the paper's order for scalar series, ``N = (L + 1) / 2``, up to a cap."""
    return min(samples // 2, MAX_DEFAULT_ORDER)


def default_window(history: Tensor, order: int | None) -> Tensor:
    """Return the samples of ``[user, time, ...]`` that a recurrence for each series is fit to."""
    return history if order else history[:, -6 * MAX_DEFAULT_ORDER :]


def gram_length(order: int) -> int:
    """Return the segments into which a long history is cut for a shared Gram matrix."""
    return max(LONGEST_MODEL, 2 * order)


def vector_prony(
    history: Tensor,
    horizon: Horizon,
    order: int | None = None,
    *,
    fit: Fit = "band",
    solver: Solver | SolverName = "ridge",
) -> Tensor:
    """Predict with one recurrence for many entries: the paper's Algorithm 1.

    All entries obey ``h[t] = sum_i c[i] h[t - N + i]`` with the same ``c``, by least squares.
    With ``order + 1`` samples this is the paper's system. Further samples add equations.

    Args:
        history: ``[..., time, rx, tx, freq]``.
        horizon: The steps to predict.
        order: The paper's ``N``; by default 8, or what a shorter history allows.
        fit: One recurrence for the whole band, for each receive antenna, or for each subcarrier.
        solver: See :class:`Solver`.

    >>> import torch
    >>> h = (1j ** torch.arange(12)).view(12, 1, 1, 1).expand(12, 1, 4, 8)  # Quarter turns.
    >>> torch.allclose(vector_prony(h[:8], horizon=4), h[8:], atol=0.01)
    True
    """
    method = as_solver(solver)
    check_choice(fit, "fit", FITS)
    if order is not None:
        check_int(order, "order")

    def predict(steps: Sequence[int], chunk: Tensor) -> Tensor:
        users, samples, rx, tx, freq = chunk.shape
        series = as_series(chunk)
        if fit == "subcarrier":
            groups = series.unflatten(1, (rx * tx, freq)).transpose(1, 2)
        else:
            groups = series.unflatten(1, (rx if fit == "antenna" else 1, -1))
        count = groups.shape[-2]  # Few series need more windows than the paper's one.
        length = order or max(1, min(8, samples * count // (count + 1)))
        gram = segment_gram(groups, gram_length(length))
        noise = noise_power(gram.mean(1), rx * tx * freq, min_window=length + 1)
        future = extrapolate(groups, steps, length, method, noise[:, None], gram)
        if fit == "subcarrier":
            future = future.transpose(1, 2)
        return future.movedim(-1, 1).reshape(users, len(steps), rx, tx, freq)

    name = f"VectorProny of order {order or 1}"
    return map_whole_steps(predict, history, horizon, method=name, needed=(order or 1) + 1)


def scalar_prony(
    history: Tensor,
    horizon: Horizon,
    order: int | None = None,
    *,
    solver: Solver | SolverName = "ridge",
) -> Tensor:
    """Predict each entry of ``[..., time, rx, tx, freq]`` with a recurrence of its own.

    This is :func:`prony` on each entry.
    The noise that sets the ridge is estimated from all of a user's entries. For unrelated
    series, use :func:`prony`. With the default order, the newest 96 samples are used.

    >>> import torch
    >>> h = (1j ** torch.arange(12)).view(12, 1, 1, 1).expand(12, 1, 4, 8)  # Quarter turns.
    >>> torch.allclose(scalar_prony(h[:8], horizon=4), h[8:], atol=0.01)
    True
    """
    method = as_solver(solver)
    if order is not None:
        check_int(order, "order")

    def predict(steps: Sequence[int], chunk: Tensor) -> Tensor:
        series = as_series(widen(default_window(chunk, order)))
        length = order or half_the_history(chunk.shape[1])
        gram = segment_gram(series, gram_length(length))
        noise = noise_power(gram, math.prod(chunk.shape[2:]), min_window=length + 1)
        future = extrapolate(series[:, :, None].contiguous(), steps, length, method, noise[:, None])
        return future[:, :, 0].mT.unflatten(2, chunk.shape[2:])

    name = f"ScalarProny of order {order or 1}"
    return map_whole_steps(predict, history, horizon, method=name, needed=2 * (order or 1), cost=8)
