"""Fitting a linear recurrence, and running it ahead."""

from collections.abc import Sequence

import torch
from torch import Tensor

from padtorch.core.elementary import abs2, as_real, nonzero, rescale
from padtorch.core.precision import by_precision
from padtorch.functional.linalg.solvers import regularize, solve

# Bins do rise out of fades: a limit of 1.5 times the peak costs several dB on clean data.
GUARD_RATIO = 4.0


def fit_recurrence(window_gram: Tensor, load: Tensor | float = 0.0) -> Tensor:
    """Solve the normal equations in ``[..., order + 1, order + 1]`` for ``[..., order]``.

    The result ``c`` is the paper's ``-p``: ``y[t] = sum_i c[i] y[t - order + i]``.

    >>> window = torch.tensor([[1, 2]], dtype=torch.complex128)  # A series that doubles.
    >>> round(float(fit_recurrence(window.mH @ window).real), 6)
    2.0
    """
    return solve(regularize(window_gram[..., :-1, :-1], load), window_gram[..., :-1, -1:])[..., 0]


def _clamp(taps: Tensor) -> Tensor:
    """Keep an unstable recurrence from overflowing before the guard sees it."""
    largest = by_precision(1e14, 1e6)
    return torch.view_as_complex(as_real(taps).clamp(-largest, largest))


def unroll(coefficients: Tensor, last_step: int) -> list[Tensor]:
    """Return a recurrence's direct filters ``[..., order]`` for the steps 1 to ``last_step``."""
    found = [coefficients]
    for step in range(2, last_step + 1):
        shifted = torch.nn.functional.pad(found[-1], (1, -1))
        taps = torch.addcmul(shifted, found[-1][..., -1:], coefficients)
        found.append(taps if step % by_precision(16, 2) else _clamp(taps))
    return found


def prediction_taps(coefficients: Tensor, steps: Sequence[int]) -> Tensor:
    """Unroll a recurrence ``[..., order]`` into direct filters, ``[..., order, steps]``.

    >>> prediction_taps(torch.tensor([1.0, 1.0]), [1, 2, 3])  # Fibonacci numbers.
    tensor([[1., 1., 2.],
            [1., 2., 3.]])
    """
    found = unroll(coefficients, max(steps))
    return torch.stack([found[step - 1] for step in steps], -1)


def narrowed_taps(taps: Tensor, dtype: torch.dtype) -> Tensor:
    """Return taps at the precision of the data, which they must not overflow."""
    return taps if taps.dtype == dtype else _clamp(taps).to(dtype)


def limited(future: Tensor, power: Tensor) -> Tensor:
    """Shrink ``[..., series, steps]`` where it runs far above the ``power`` ``[...]``."""
    limit = GUARD_RATIO**2 * nonzero(power.to(future.real.dtype))[..., None, None]
    return rescale(future, limit / torch.maximum(abs2(future).mean(-2, keepdim=True), limit))


def apply_guarded(series: Tensor, taps: Tensor, power: Tensor) -> Tensor:
    """Filter ``[..., series, time]`` with ``[..., order, steps]``, and keep it :func:`limited`."""
    recent = series[..., -taps.shape[-2] :]
    return limited((narrowed_taps(taps, series.dtype).mT @ recent.mT).mT, power)
