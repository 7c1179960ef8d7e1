"""The Kalman filter on an autoregressive model: the non-AI baseline of 3GPP studies."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from padtorch.core.checks import Horizon, check_int
from padtorch.core.elementary import nonzero
from padtorch.core.frame import apply_taps, as_series
from padtorch.functional.bins.noise import noise_below_spectrum
from padtorch.functional.doppler.interpolation import map_whole_steps
from padtorch.functional.doppler.model import estimate_correlation
from padtorch.functional.doppler.shrinkage import scatter_shrinkage, wiener_error
from padtorch.functional.linalg.gram import (
    LONGEST_MODEL,
    add_diagonal,
    hermitian_part,
    mean_diagonal,
    segment_gram,
    toeplitz,
)
from padtorch.functional.linalg.recurrence import fit_recurrence, prediction_taps
from padtorch.functional.linalg.solvers import regularize

_MIN_NOISE = 1e-12


def kalman_taps(window_gram: Tensor, noise: Tensor, samples: int, steps: Sequence[int]) -> Tensor:
    """Return the taps ``[..., samples, steps]`` that a Kalman filter and predictor amount to.

    The gains do not depend on the data, so the filter runs once, on unit impulses.

    Args:
        window_gram: The signal's Toeplitz Gram matrix, ``[..., order + 1, order + 1]``.
        noise: The measurement noise variance, ``[...]``.
        samples: The length of the history.
        steps: The steps to predict.
    """
    fitted = fit_recurrence(window_gram)
    order = fitted.shape[-1]
    innovation = (window_gram[..., -1, -1] - (window_gram[..., -1, :-1] * fitted).sum(-1)).real
    eye = torch.eye(max(order, samples), dtype=fitted.dtype, device=fitted.device)
    process = innovation.clamp(min=0)[..., None, None] * eye[:order, order - 1, None]
    process = process * eye[order - 1, :order]
    # The state is a row of the newest samples, so the transition multiplies from the right.
    shift = eye[:order, 1:order].expand(*fitted.shape, order - 1)
    transition = torch.cat([shift, fitted[..., None]], -1)
    error = window_gram[..., :-1, :-1]
    state = fitted.new_zeros(*fitted.shape[:-1], samples, order)
    for time in range(samples):
        if time:
            state, error = state @ transition, transition.mH @ error @ transition + process
        gain = error[..., -1:, :] / (error[..., -1:, -1:].real + noise[..., None, None])
        state = state + (eye[:samples, time, None] - state[..., -1:]) * gain
        error = error - error[..., -1:] * gain
        error = hermitian_part(error)  # Rounding that breaks the symmetry would grow.
    return state @ prediction_taps(fitted, steps)


def kalman_ar(history: Tensor, horizon: Horizon, order: int | None = None) -> Tensor:
    """Track each entry of ``[..., time, rx, tx, freq]`` with a Kalman filter, and run it ahead.

    The model is ``h[t] = sum_i c[i] h[t - i] + u[t]``, observed as ``y[t] = h[t] + n[t]``.
    All entries of a user share ``c``, from the Yule-Walker equations on the user's
    estimated correlation, and one estimated noise variance.

    Args:
        history: At least ``order + 1`` samples.
        horizon: The steps to predict.
        order: Of the AR model; by default one less than the history, at most 16.

    >>> h = (1j ** torch.arange(12)).view(12, 1, 1, 1).expand(12, 1, 4, 8)  # Quarter turns.
    >>> torch.allclose(kalman_ar(h[:8], horizon=4), h[8:], atol=0.01)
    True
    """
    if order is not None:
        check_int(order, "order")

    def predict(steps: Sequence[int], chunk: Tensor) -> Tensor:
        gram = segment_gram(as_series(chunk), max(2 * (order or 0), LONGEST_MODEL))
        samples = min(chunk.shape[1], 2 * gram.shape[-1])  # The filter has forgotten older ones.
        length = order or min(16, samples - 1)
        gram = gram / nonzero(mean_diagonal(gram))[:, None, None]
        correlation = estimate_correlation(gram, samples + max(steps))
        model = toeplitz(correlation[:, : length + 1])
        noise = noise_below_spectrum(regularize(model, _MIN_NOISE))
        signal = add_diagonal(model, _MIN_NOISE - noise)
        taps = kalman_taps(signal, noise, samples, steps)
        gain = scatter_shrinkage(gram, wiener_error(correlation, taps, steps))
        return apply_taps(chunk, taps * gain[:, None])

    name = f"KalmanAR of order {order or 1}"
    return map_whole_steps(predict, history, horizon, method=name, needed=(order or 1) + 1)
