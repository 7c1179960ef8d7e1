"""Wiener prediction from a time correlation."""

import math
from functools import partial
from typing import Literal

import torch
from torch import Tensor

from padtorch.core.checks import Horizon, check_choice, check_int, check_range, horizon_steps
from padtorch.core.elementary import nonzero
from padtorch.core.frame import apply_taps, as_series, map_users
from padtorch.core.precision import wide_real
from padtorch.functional.bins.noise import known_noise_power, noise_power
from padtorch.functional.doppler.grid import spectrum_correlation
from padtorch.functional.doppler.model import fit_even_spectrum
from padtorch.functional.doppler.shrinkage import scatter_shrinkage
from padtorch.functional.doppler.wiener import stationary_taps
from padtorch.functional.linalg.gram import LONGEST_MODEL, lag_sums, mean_diagonal, segment_gram

CorrelationModel = Literal["estimated", "ar1", "jakes"]


def jakes_correlation(doppler: float, lags: int, device: torch.device | None = None) -> Tensor:
    """Return ``J0(2 pi doppler k)`` for ``k < lags``, by a quadrature exact to rounding.

    >>> jakes_correlation(0.1, 3).real.round(decimals=3).tolist()
    [1.0, 0.904, 0.643]
    """
    return _jakes(doppler, device, lags, 0)


def _jakes(doppler: float, device: torch.device | None, lags: int, first: float) -> Tensor:
    count = 32 + math.ceil(math.tau * doppler * lags)
    angles = (torch.arange(count, dtype=wide_real(), device=device) + 0.5) * (math.pi / count)
    power = torch.full_like(angles, 1 / count)
    return spectrum_correlation(power, doppler * angles.cos(), lags, first)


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

    The taps solve the Wiener-Hopf equations ``(R + noise I) w = r`` for a time correlation.

    Args:
        history: At least 2 samples, and at least ``order``.
        horizon: The steps to predict.
        order: How many samples the filter weighs; by default all, up to 32.
        model: The time correlation. ``"estimated"`` fits it to the history. ``"jakes"`` is
            ``J0(2 pi doppler k)``. ``"ar1"`` is the paper's baseline ``rho^k``, with ``rho`` from
            the Jakes model if ``doppler`` is given and from the history otherwise.
        doppler: The largest Doppler shift, in cycles per sample.
        snr_db: The sample SNR for ``"jakes"`` and ``"ar1"``; by default it is estimated.

    >>> h = (1j ** torch.arange(12)).view(12, 1, 1, 1).expand(12, 1, 4, 8)  # Quarter turns.
    >>> torch.allclose(fir_wiener(h[:8], horizon=4), h[8:], atol=0.01)
    True
    """
    steps = horizon_steps(horizon)
    check_wiener(order, model, doppler, snr_db)

    def predict(chunk: Tensor) -> Tensor:
        series = as_series(chunk)
        gram = segment_gram(series, max(order or 0, LONGEST_MODEL))
        length, power = order or gram.shape[-1], nonzero(mean_diagonal(gram))
        if model == "estimated":
            spectrum = fit_even_spectrum(gram)
            taps, explained = stationary_taps(spectrum.correlation, length, steps)
            error = 1 - explained[:, 0] / nonzero(spectrum.power.sum(-1))
            return apply_taps(chunk, taps[:, 0] * scatter_shrinkage(gram, error)[:, None])

        if snr_db is None:
            noise = noise_power(gram, series.shape[1])
        else:
            noise = known_noise_power(gram, snr_db)
        if doppler is None:
            rho, pairs = lag_sums(gram)[:, 1] / (gram.shape[-1] * power), gram.shape[-1] - 1
            shape = partial(_powers, rho / rho.abs().clamp(min=pairs / (pairs + 1)))  # Unbiased.
        elif model == "ar1":
            shape = partial(_powers, jakes_correlation(doppler, 2, chunk.device)[1])
        else:
            shape = partial(_jakes, doppler, chunk.device)
        signal = (power - noise).clamp(min=0)[:, None]
        taps = stationary_taps(lambda *lags: shape(*lags) * signal, length, steps, noise)[0]
        return apply_taps(chunk, taps)

    return map_users(predict, history, method="FIRWiener", needed=max(2, order or 0))


def _powers(rho: Tensor, lags: int, first: float) -> Tensor:
    """Return ``rho^k`` for ``k`` from ``first`` on."""
    terms = [torch.where(rho == 0, 0, nonzero(rho) ** first) if first else torch.ones_like(rho)]
    for _ in range(lags - 1):
        terms.append(terms[-1] * rho)
    return torch.stack(terms, -1)
