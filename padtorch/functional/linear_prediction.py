"""Prony's method on plain series, and its solvers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from padtorch.core.checks import (
    Horizon,
    check_channel,
    check_choice,
    check_int,
    check_range,
    check_samples,
    check_share,
)
from padtorch.core.elementary import abs2, columns, nonzero, rescale
from padtorch.core.precision import guarded, widen
from padtorch.functional.bins.noise import with_assumed_noise
from padtorch.functional.doppler.interpolation import at_steps
from padtorch.functional.doppler.shrinkage import (
    backtest_shrinkage,
    recurrence_error,
    scatter_shrinkage,
)
from padtorch.functional.linalg.gram import mean_diagonal, smooth, time_gram
from padtorch.functional.linalg.recurrence import (
    apply_guarded,
    fit_recurrence,
    prediction_taps,
    unroll,
)
from padtorch.functional.linalg.solvers import pseudo_inverse_solve

SolverName = Literal["ridge", "pinv", "tufts-kumaresan"]


@dataclass(frozen=True)
class Solver:
    """How Prony's equations are solved. Wherever one is taken, its name alone will do.

    ``"ridge"`` loads the normal equations in step with the noise and shrinks runaway
    predictions. ``"pinv"`` and ``"tufts-kumaresan"`` are the paper's solvers to the letter.
    They diverge on noise, so they miss the white-noise guarantee; their SVD has no finite
    gradient on zero, static or rank-deficient input; and it waits for the host on CUDA.

    Args:
        name: The method.
        keep: Tufts-Kumaresan's ``gamma_tk``.
        rtol: The SVD solvers drop singular values below this share of the largest.
    """

    name: SolverName = "ridge"
    keep: float = 0.99
    rtol: float | None = None

    def __post_init__(self) -> None:
        check_choice(self.name, "solver", ("ridge", "pinv", "tufts-kumaresan"))
        check_share(self.keep, "keep")
        if self.rtol is not None:
            check_range(self.rtol, "rtol", 0, 1)


def as_solver(solver: Solver | SolverName) -> Solver:
    """Turn a solver's name into the solver."""
    return solver if isinstance(solver, Solver) else Solver(solver)


def extrapolate(
    series: Tensor,
    steps: Sequence[int],
    order: int,
    solver: Solver,
    noise: Tensor | float,
    gram: Tensor | None = None,
    shrink: bool = True,
) -> Tensor:
    """Fit one recurrence to each ``[..., series, time]`` and return ``[..., series, steps]``.

    Every window of ``order + 1`` samples gives one equation for each series. The ridge is
    ``3 * noise * unknowns / equations``, with the noise variance ``[...]``, so it vanishes as
    equations abound. ``gram`` is the series' time Gram matrix, if the caller has it. With
    ``shrink``, the first axis counts users, and what cannot be predicted is shrunk.
    """
    count, samples = series.shape[-2:]

    def windows() -> Tensor:
        return series.unfold(-1, order + 1, 1).flatten(-3, -2)

    if solver.name != "ridge":
        keep = solver.keep if solver.name == "tufts-kumaresan" else 1.0
        hankel = windows()
        fitted = pseudo_inverse_solve(
            hankel[..., :-1], hankel[..., -1], keep=keep, rtol=solver.rtol
        )
        return widen(series[..., -order:]) @ prediction_taps(fitted, steps)

    if count == 1:
        series = widen(series)
        window_gram, power = time_gram(windows().contiguous()), abs2(series[..., 0, :])
    else:
        gram = time_gram(series) if gram is None else gram
        gram = with_assumed_noise(gram, mean_diagonal(gram))
        window_gram, power = smooth(gram, order + 1), gram.diagonal(dim1=-2, dim2=-1).real
    fitted = fit_recurrence(window_gram, noise * (3 * order / (count * (samples - order))))
    filters = torch.stack(unroll(fitted, max(steps)), -1)
    if shrink and count == 1:
        gain = backtest_shrinkage(series[..., 0, :], filters, torch.as_tensor(noise))
    elif shrink:
        assert gram is not None
        left = (window_gram[..., -1, -1] - (window_gram[..., -1, :-1] * fitted).sum(-1)).real
        gain = scatter_shrinkage(gram, recurrence_error(filters, left / nonzero(power.mean(-1))))
    future = apply_guarded(series, columns(filters, steps), power.amax(-1))
    if not shrink:
        return future
    return rescale(future, columns(gain, steps)[..., None, :].to(future.real.dtype))


def prony(
    signal: Tensor,
    horizon: Horizon,
    order: int | None = None,
    *,
    solver: Solver | SolverName = "ridge",
    noise: float = 0.0,
) -> Tensor:
    """Continue each sum of damped exponentials in ``[..., time]`` to ``[..., steps]``.

    Prony's method: ``N`` exponentials obey ``y[t] = sum_i c[i] y[t - N + i]``. Least squares give
    ``c``, and the recurrence runs ahead.

    Args:
        signal: Uniform samples, at least ``2 * order``.
        horizon: The steps to predict.
        order: The number of exponentials, the paper's ``N``; by default half the samples.
        solver: See :class:`Solver`.
        noise: The noise variance of a sample, which sets the ridge.

    >>> tone = torch.exp(0.3j * torch.arange(10, dtype=torch.float64))
    >>> torch.allclose(prony(tone[:2], horizon=8), tone[2:])
    True
    """
    check_channel(signal, "signal", "time")
    order = max(1, signal.shape[-1] // 2) if order is None else order
    check_int(order, "order")
    check_range(noise, "noise", 0)
    check_samples(signal.shape[-1], 2 * order, f"Prony of order {order}")

    def predict(steps: Sequence[int]) -> Tensor:
        one_series = guarded(signal)[..., None, :]
        future = extrapolate(one_series, steps, order, as_solver(solver), noise, shrink=False)
        return future[..., 0, :, None, None, None].to(signal.dtype)

    return at_steps(predict, signal[..., None, None, None], horizon)[..., 0, 0, 0]
