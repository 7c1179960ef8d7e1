"""Wiener prediction from a time correlation."""

import math
from typing import Literal

import torch
from torch import Tensor

from padtorch.core.checks import Horizon, check_choice, check_int, check_range, horizon_steps
from padtorch.core.elementary import nonzero
from padtorch.core.users import apply_taps, as_series, map_users
from padtorch.functional.kernels.caution import scatter_fade, wiener_error
from padtorch.functional.kernels.gram import mean_diagonal, time_gram
from padtorch.functional.kernels.noise import known_noise_power, noise_power
from padtorch.functional.kernels.spectra import estimate_correlation, lag_sums, line_correlation
from padtorch.functional.kernels.wiener_hopf import wiener_taps

CorrelationModel = Literal["estimated", "ar1", "jakes"]


def jakes_correlation(doppler: float, lags: int, device: torch.device | None = None) -> Tensor:
    """Return ``J0(2 pi doppler k)`` for ``k < lags``, by a quadrature exact to rounding."""
    count = 32 + math.ceil(math.tau * doppler * lags)
    angles = (torch.arange(count, dtype=torch.float64, device=device) + 0.5) * (math.pi / count)
    return line_correlation(torch.full_like(angles, 1 / count), doppler * angles.cos(), lags)


def check_wiener(
    order: int | None, model: CorrelationModel, doppler: float | None, snr_db: float | None
) -> None:
    """Check the options of :func:`fir_wiener`."""
    check_choice(model, "model", ("estimated", "ar1", "jakes"))
    if order is not None:
        check_int(order, "order")
    if doppler is not None:
        check_range(doppler, "doppler", 0, 100, "the unit is cycles per sample")
    if snr_db is not None:
        check_range(snr_db, "snr_db", -100, 300)
    if model == "jakes" and doppler is None:
        raise ValueError("model 'jakes' needs the speed (speed_kmh, or doppler), found none")
    if model == "estimated" and (doppler is not None or snr_db is not None):
        raise ValueError(
            "a speed or snr_db needs model 'jakes' or 'ar1', found model 'estimated', "
            "which takes both from the history"
        )


def fir_wiener(
    history: Tensor,
    horizon: Horizon,
    order: int | None = None,
    *,
    model: CorrelationModel = "estimated",
    doppler: float | None = None,
    snr_db: float | None = None,
) -> Tensor:
    """Predict all entries of a user in ``[..., time, rx, tx, freq]`` with one Wiener filter.

    Args:
        history: At least 2 samples, and at least ``order``.
        horizon: The steps to predict.
        order: How many samples the filter weighs; by default all.
        model: The time correlation. ``"estimated"`` fits it to the history. ``"jakes"`` is
            ``J0(2 pi doppler k)``. ``"ar1"`` is the paper's baseline ``rho^k``, with ``rho`` from
            the Jakes model if ``doppler`` is given and from the history otherwise.
        doppler: The largest Doppler shift, in cycles per sample.
        snr_db: The sample SNR for ``"jakes"`` and ``"ar1"``; by default it is estimated.
    """
    steps = horizon_steps(horizon)
    check_wiener(order, model, doppler, snr_db)

    def predict(chunk: Tensor) -> Tensor:
        samples = chunk.shape[1]
        length = order or samples
        lags = length + max(steps)
        series = as_series(chunk)
        gram = time_gram(series)
        if model == "estimated":
            correlation = estimate_correlation(gram, lags)
            taps = wiener_taps(correlation, length, steps)
            gain = scatter_fade(gram, wiener_error(correlation, taps, steps))
            return apply_taps(chunk, taps * gain[:, None])

        power = nonzero(mean_diagonal(gram))
        if snr_db is None:
            noise = noise_power(gram, series.shape[1])
        else:
            noise = known_noise_power(gram, snr_db)
        if doppler is None:
            correlation = _powers(lag_sums(gram)[:, 1] / (samples * power), lags, samples)
        else:
            correlation = jakes_correlation(doppler, lags, chunk.device)
            if model == "ar1":
                correlation = _powers(correlation[1], lags)
        signal = (power - noise).clamp(min=0)[:, None]
        return apply_taps(chunk, wiener_taps(correlation * signal, length, steps, noise))

    return map_users(predict, history, method="FIRWiener", needed=max(2, order or 0))


def _powers(rho: Tensor, lags: int, samples: int | None = None) -> Tensor:
    """Return ``rho^k``. An estimate from ``samples`` is first unbiased, but kept below 1."""
    if samples is not None:
        rho = rho / rho.abs().clamp(min=(samples - 1) / samples)
    terms = [torch.ones_like(rho)]
    for _ in range(lags - 1):
        terms.append(terms[-1] * rho)
    return torch.stack(terms, -1)
