"""The Wiener-Hopf equations."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from padtorch.functional.linalg.solvers import regularize, solve
from padtorch.functional.linalg.unitary import unitary_solve, unitary_toeplitz


def wiener_solve(
    covariance: Tensor, cross: Tensor, noise: Tensor | float = 0.0
) -> tuple[Tensor, Tensor]:
    """Return the taps ``w = (R + noise I)^-1 r``, and the power ``r^H w`` that they explain.

    Args:
        covariance: ``R``, ``[..., time, time]``. A real one is the unitary transform of ``R``.
        cross: ``r``, ``[..., time, steps]``.
        noise: ``[...]``.
    """
    if covariance.is_complex():
        taps = solve(regularize(covariance, noise), cross)
    else:
        taps = unitary_solve(covariance, cross, noise)
    return taps, (cross.conj() * taps).real.sum(-2)


def stationary_taps(
    correlation: Callable[[int, float], Tensor],
    order: int,
    steps: Sequence[float],
    noise: Tensor | float = 0.0,
) -> tuple[Tensor, Tensor]:
    """Do :func:`wiener_solve` for even samples, at whole or fractional steps.

    ``correlation(count, first)`` gives that many lags, one apart, from the lag ``first`` on.
    """
    count = order + math.floor(max(steps))
    runs = {part: correlation(count, part) for part in {0, *(step % 1 for step in steps)}}
    lags = [runs[step % 1][..., int(step) : int(step) + order] for step in steps]
    cross = torch.stack(lags, -1).flip(-2)
    return wiener_solve(unitary_toeplitz(runs[0][..., :order]), cross, noise)


def wiener_taps(
    correlation: Tensor, order: int, steps: Sequence[int], noise: Tensor | float = 0.0
) -> Tensor:
    """Solve the Wiener-Hopf equations for taps ``[..., order, steps]``, oldest sample first.

    Args:
        correlation: ``E[y[t + k] conj(y[t])]`` for at least ``order + max(steps)`` lags.
        order: How many samples the filter weighs.
        steps: The whole steps to predict.
        noise: The variance ``[...]`` of white noise on top of that correlation.

    >>> correlation = 0.5 ** torch.arange(3).to(torch.complex128)  # That of an AR(1) process.
    >>> wiener_taps(correlation, 1, [1, 2]).real.round(decimals=3).tolist()
    [[0.5, 0.25]]
    """
    if any(step % 1 for step in steps):
        raise ValueError(f"a correlation at whole lags gives whole steps, found {list(steps)}")
    return stationary_taps(lambda *_: correlation, order, steps, noise)[0]
