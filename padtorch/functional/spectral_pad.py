"""Wiener prediction from each bin's fitted Doppler spectrum, at any times and with any gaps."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from padtorch.core.checks import Horizon, check_channel, check_int, check_range, horizon_steps
from padtorch.core.elementary import abs2, as_real, constant, nonzero, rescale
from padtorch.core.frame import map_histories
from padtorch.core.history import Forecast, History
from padtorch.functional.bins.delay_filter import keep_delay_subspace
from padtorch.functional.bins.grid_shift import ShiftedGrid, best_grid_shift, grid_ramp
from padtorch.functional.bins.pooling import BinGroups, BinStatistics, group_bins
from padtorch.functional.bins.selection import bin_count
from padtorch.functional.bins.transform import Grid, check_grid
from padtorch.functional.doppler.band import (
    doppler_band,
    resolvable_band,
    resolved_delays,
    unaliased_delays,
)
from padtorch.functional.doppler.completion import complete
from padtorch.functional.doppler.grid import DopplerGrid, UniformDopplerGrid, centred_points
from padtorch.functional.doppler.model import POINTS_PER_SAMPLE, START_MODEL_ERROR, DopplerModel
from padtorch.functional.doppler.wiener import wiener_solve
from padtorch.functional.linalg.gram import mean_diagonal

DEFAULT_MAX_HISTORY = 32  # The cost grows with the cube of this, and the gain beyond it is small.
_BUDGET = 0.08
_USER_ROUNDS = 12  # More would starve the frequencies that only weak bins need.
_BIN_ROUNDS = 8
_STEP_EXPONENT = 1.4
_POOLING = 0.2
_FAR_DOPPLER = 0.01  # The starting power beyond the mean sampling rate, over that within it.
# Gaps are never filled exactly, and a model that expects less noise than this share of the missing
# power cannot be solved in a few iterations.
_GAP_NOISE = 0.002
_WEAK_ERROR = 0.4  # The delay filter leaves about this share of the noise in the weak bins.


class _BinModel(NamedTuple):
    """A history's bins on its own grid, their groups, and each group's spectrum and power."""

    shifted: ShiftedGrid
    bins: Tensor
    groups: BinGroups
    doppler: DopplerModel
    level: Tensor


def _doppler_grid(
    history: History, weight: Tensor, max_doppler: float | None
) -> tuple[DopplerGrid, Tensor]:
    """Return the Doppler grid, and which of its frequencies the channel may hold.

    Where soundings cover parts, the gaps copy the channel to other Dopplers. Further frequencies
    take those copies up, and are left out of the prediction.
    """
    times = history.sample_times
    points = centred_points(POINTS_PER_SAMPLE * times.shape[1], times.device)
    if not history.sounding():
        return UniformDopplerGrid(points * (max_doppler or 0.5), times.shape[1]), torch.ones_like(
            points
        )
    band = doppler_band(history, max_doppler)
    whole = resolvable_band(times, history.present[..., None]).maximum(band)
    frequencies = points * torch.where((weight % 1 > 0).any(1), whole, band)[:, None]
    return DopplerGrid(frequencies, times, weight), (frequencies.abs() <= band[:, None])[:, None]


def _fit_spectra(stats: BinStatistics, grid: DopplerGrid) -> tuple[DopplerModel, Tensor]:
    """Fit the user's spectrum, and from that start each filter's. Also return their powers."""
    pool, noise = stats.pooling(stats.noise.new_full((3,), _POOLING)), stats.noise[:, None]
    if isinstance(grid, UniformDopplerGrid):
        grams = pool(stats.covariance(grid.times.shape[-1]))
    else:
        grams = torch.view_as_complex(pool(as_real(stats.gram())))
    user, present = grid.transformed(stats.user_gram[:, None]), nonzero(grid.present.mean(-1, True))
    user_level, level = (mean_diagonal(x) / present + noise for x in (user, grams))
    # Uneven times can resolve Dopplers beyond the sampling rate, but those need firmer evidence.
    per_sample = grid.frequencies * grid.times.diff().mean(-1, keepdim=True)
    flat = 1 / (1 + (per_sample / 1.05) ** 32) + _FAR_DOPPLER
    flat = (flat / flat.sum(-1, keepdim=True))[:, None].expand(len(user), -1, -1)
    start = DopplerModel(grid, flat, noise / user_level, torch.full_like(noise, START_MODEL_ERROR))
    shared = start.fit(user * (1 / user_level)[..., None, None], _USER_ROUNDS, None, _STEP_EXPONENT)

    power = (shared.power / nonzero(shared.power.sum(-1, keepdim=True))).expand(
        -1, level.shape[1], -1
    )
    start = shared._replace(power=power, noise=noise / level)
    return start.fit(grams * (1 / level)[..., None, None], _BIN_ROUNDS, None, _STEP_EXPONENT), level


def _complete(
    model: _BinModel, data: Tensor, mask: Tensor, usable: Tensor
) -> tuple[Tensor, Tensor]:
    """Return whole bins ``s`` that stand for partial soundings, and the channel ``h`` of them.

    ``h`` is the linear MMSE estimate from ``y = A h + n``, where ``A`` is the sampling operator
    and ``R`` is each bin's covariance, on the ``usable`` delay taps::

        S = R (R + n I)^-1        (1) the Wiener smoother of whole samples
        (n R^-1 + A) S s = y      (2) solved by conjugate gradients
        h = S s                   (3) so any Wiener filter may be applied to s as to whole samples
    """
    shifted, _, groups, doppler, _ = model
    covariance = doppler.grid.covariance(doppler.power)
    taps = wiener_solve(covariance, covariance, doppler.noise + doppler.model_error)[0].to(
        data.dtype
    )

    def smoother(bins: Tensor) -> Tensor:  # (1)
        return rescale(groups.apply(taps, bins), usable)

    def sampling(bins: Tensor) -> Tensor:
        return shifted.to_bins(rescale(shifted.from_bins(bins), mask))

    whole = complete(shifted.to_bins(data), sampling, smoother, groups.stats.noise)  # (2)
    return whole, shifted.from_bins(smoother(whole))  # (3)


def _stated_error(error: Tensor, series: Tensor, level: Tensor) -> Tensor:
    """Average the filters' relative errors ``[user, filter, steps]``, the weak bins' last."""
    strong, weak = error.split([error.shape[1] - 1, 1], 1)
    error = torch.cat([strong, weak * (_WEAK_ERROR + (1 - _WEAK_ERROR) * weak.square())], 1)
    return (error * (series * level / series.sum(1, keepdim=True))[..., None]).sum(1)


def spectral_forecast(
    history: History,
    grid: Grid,
    ahead: Tensor,
    max_doppler: float | None = None,
    budget: float | None = None,
) -> Forecast:
    """The steps of the method, on a chunk of :func:`map_histories`, for the times ``ahead``."""
    # 1. Lay a grid over the Doppler band. A partial sounding counts by the share that it covers.
    data, tones = history.data, history.data.shape[-1]
    coverage = history.mask.flatten(2).double().mean(-1)
    dopplers, inside = _doppler_grid(history, coverage.sqrt(), max_doppler)
    boost = nonzero(coverage).rsqrt().to(data.real.dtype)[..., None, None, None]
    present = None if history.observed is None else history.present
    data = data if present is None else rescale(data, boost)
    own = bin_count(grid[1] * grid[2] * tones, budget, _BUDGET)

    # 2. Group the bins as PooledPAD does, and fit each group's spectrum.
    def fit(samples: Tensor, newest: Tensor, noise: Callable[[Tensor], Tensor]) -> _BinModel:
        shifted = ShiftedGrid(grid, grid_ramp(samples, grid, best_grid_shift(newest, grid)))
        bins = shifted.to_bins(samples)
        groups = group_bins(bins, grid, own, present=present)
        stats = groups.stats._replace(noise=noise(groups.stats.noise))
        doppler, level = _fit_spectra(stats, dopplers)
        doppler = doppler._replace(power=doppler.power * inside)
        return _BinModel(shifted, bins, groups._replace(stats=stats), doppler, level)

    usable = None
    if not history.partial:
        model = fit(data, history.latest(), lambda noise: noise)
    else:
        # 3. Where soundings cover parts: fit, fill the gaps, and fit again, as a step of EM does.
        mask, present = history.mask * boost.square(), history.present
        floor = _GAP_NOISE * (present - coverage).mean(1) * abs2(data).mean((1, 2, 3, 4)) + 1e-16
        model = fit(data, history.latest(), floor.maximum)
        taps = torch.arange(tones, device=data.device)
        usable = unaliased_delays(taps, resolved_delays(history.mask, tones), tones)
        usable = usable.to(mask.dtype)[:, None, None, None]
        smooth = _complete(model, data, mask, usable)[1]
        missed = data - rescale(smooth, mask)
        left = abs2(missed).mean((1, 2, 3, 4)) / nonzero(present.mean(1))
        left = left.double().minimum(model.groups.stats.noise).maximum(floor)
        filled = History(smooth + missed, observed=present[..., None, None, None] > 0)
        model = fit(filled.data, filled.latest(), lambda _: left)
        model = model._replace(bins=_complete(model, data, mask, usable)[0])
    # 4. A Wiener solve predicts, and gives its own error.
    shifted, bins, groups, doppler, level = model
    taps, error = doppler.taps(ahead)
    future = groups.apply(taps.to(bins.dtype), bins)
    future = future if usable is None else rescale(future, usable)
    # 5. Remove the delay directions that held only noise.
    mean = shifted.from_bins(keep_delay_subspace(future, bins, groups.stats.noise))
    return Forecast(mean, _stated_error(error, groups.stats.series, level))


def check_sounded(max_doppler: float | None, max_history: int) -> None:
    """Check the options that the predictors for any sample times share."""
    if max_doppler is not None:
        check_range(max_doppler, "max_doppler", 1e-9, 1e6, "the unit is cycles per period")
    check_int(max_history, "max_history", low=2, high=128)


def spectral_pad(
    history: Tensor,
    grid: Grid,
    horizon: Horizon,
    *,
    times: Tensor | None = None,
    observed: Tensor | None = None,
    max_doppler: float | None = None,
    budget: float | None = None,
    max_history: int = DEFAULT_MAX_HISTORY,
) -> Forecast:
    """Predict ``[..., time, rx, tx, freq]`` at any times, and state the expected error.

    Each angle-delay bin is a Gaussian process with the time covariance
    ``R = A diag(p) A^H + (n + q) I``. ``A`` holds a grid of Dopplers at the real sample times,
    ``n`` is the noise and ``q`` the model-error variance. Sparse Bayesian learning (Wipf and Rao,
    2007) fits ``p`` and ``q``. The prediction is the Wiener estimate ``r^H R^-1 y``, and its error
    is ``sum(p) - r^H R^-1 r``.

    Args:
        history: At least 2 samples.
        grid: ``PanelArray.grid``.
        horizon: The steps to predict, in periods after the newest sample.
        times: ``[time]`` or ``[..., time]``, increasing, in periods; by default 0, 1, 2 ...
        observed: Boolean, broadcasting to the history. The rest is ignored, even NaN.
        max_doppler: In cycles per period; by default the widest band that the times resolve, up
            to three times that of even samples.
        budget: The share of bins that get a spectrum of their own; by default 8%.
        max_history: Of a longer history, only this many of the newest samples are used.
    """
    ahead = horizon_steps(horizon)
    check_channel(history, "history")
    check_grid(history, grid)
    check_sounded(max_doppler, max_history)
    given = History(history, times, observed)

    def predict(chunk: History) -> Forecast:
        return spectral_forecast(chunk, grid, constant(ahead, history.device), max_doppler, budget)

    samples, entries = min(history.shape[-4], max_history), math.prod(history.shape[-3:])
    own = bin_count(grid[1] * grid[2] * history.shape[-1], budget, _BUDGET)
    tables = own + (samples * (samples + 2 * len(ahead)) if given.sounding() else 0)
    memory = samples * (entries + 2 * own * samples + POINTS_PER_SAMPLE * tables)
    cost = memory / (history.shape[-4] * entries)
    return Forecast(
        *map_histories(predict, given, method="SpectralPAD", newest=max_history, cost=cost)
    )
