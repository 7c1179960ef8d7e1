"""Wiener filters for even samples, from a correlation or from a spectrum."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from padtorch.functional.kernels.real_form import solve_real_form, toeplitz_real_form
from padtorch.functional.kernels.spectra import line_correlation, tones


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


def line_wiener_taps(
    power: Tensor,
    frequencies: Tensor,
    order: int,
    steps: Sequence[float],
    noise: Tensor | float = 0.0,
    centre: Tensor | None = None,
) -> Tensor:
    """Return :func:`wiener_taps` for the lines ``[..., line]``, at whole or fractional steps.

    ``centre`` ``[...]`` shifts all ``frequencies``.
    """
    count = order + math.floor(max(steps))
    runs = {}  # The correlation at all whole lags, moved on by each fraction that occurs.
    for fraction in {0, *(step % 1 for step in steps)}:
        run = line_correlation(power, frequencies, count, fraction)
        runs[fraction] = run if centre is None else run * tones(centre, count, fraction)
    targets = [runs[step % 1][..., int(step) : int(step) + order] for step in steps]
    form = toeplitz_real_form(runs[0][..., :order])
    return solve_real_form(form, torch.stack(targets, -1).flip(-2), noise)
