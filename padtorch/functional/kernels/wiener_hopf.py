"""Wiener filters for even samples, from a correlation or from a spectrum."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from padtorch.functional.kernels.real_form import solve_real_form, toeplitz_real_form


def wiener_taps(
    correlation: Tensor, order: int, steps: Sequence[int], noise: Tensor | float = 0.0
) -> Tensor:
    """Solve the Wiener-Hopf equations for taps ``[..., order, steps]``, oldest sample first.

    Args:
        correlation: ``E[y[t + k] conj(y[t])]`` for at least ``order + max(steps)`` lags.
        order: How many samples the filter weighs.
        steps: The steps to predict.
        noise: The variance ``[...]`` of white noise on top of that correlation.
    """
    targets = torch.stack([correlation[..., step : step + order] for step in steps], -1).flip(-2)
    return solve_real_form(toeplitz_real_form(correlation[..., :order]), targets, noise)


def model_wiener_taps(
    correlation: Callable[[int, float], Tensor],
    order: int,
    steps: Sequence[float],
    noise: Tensor | float = 0.0,
) -> tuple[Tensor, Tensor]:
    """Return :func:`wiener_taps` at whole or fractional steps, and the power that they explain.

    ``correlation(count, first)`` gives that many lags, one apart, from the lag ``first`` on.
    """
    count = order + math.floor(max(steps))
    runs = {part: correlation(count, part) for part in {0, *(step % 1 for step in steps)}}
    lags = [runs[step % 1][..., int(step) : int(step) + order] for step in steps]
    targets = torch.stack(lags, -1).flip(-2)
    taps = solve_real_form(toeplitz_real_form(runs[0][..., :order]), targets, noise)
    return taps, (targets.conj() * taps).real.sum(-2)
