"""Wiener prediction from each bin's fitted Doppler spectrum, at any times and with any gaps."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from padtorch.core.checks import Horizon, check_channel, check_int, check_range, horizon_steps
from padtorch.core.elementary import abs2, constant, nonzero, rescale
from padtorch.core.soundings import Forecast, map_soundings, readable
from padtorch.functional.kernels.aliasing import resolvable_band
from padtorch.functional.kernels.bins import bin_count
from padtorch.functional.kernels.completion import (
    complete,
    latest_observed,
    resolved_delays,
    unaliased_delays,
)
from padtorch.functional.kernels.delay_filter import keep_delay_subspace
from padtorch.functional.kernels.gram import mean_diagonal
from padtorch.functional.kernels.grid_shift import ShiftedGrid, best_grid_shift, grid_ramp
from padtorch.functional.kernels.lines import EvenLines, Lines, fit_lines
from padtorch.functional.kernels.pooling import BinGroups, BinStatistics, group_bins
from padtorch.functional.kernels.spectra import centred_band
from padtorch.functional.kernels.transform import Grid, check_grid

DEFAULT_MAX_HISTORY = 32  # The cost grows with the cube of this, and the gain beyond it is small.
_BUDGET = 0.08
_LINES_PER_SAMPLE = 18  # Six lines to a resolution cell even in the widest default band.
_USER_ROUNDS = 12  # More would starve the lines that only weak bins need.
_BIN_ROUNDS = 8
_START_MISFIT = 0.03
_POOLING = 0.2
_FAR_DOPPLER = 0.01  # The start of the lines beyond the mean sampling rate, over that of the rest.
_MOST_REFITS = 5
# Gaps are never filled exactly, and a model that expects less noise than this share of the missing
# power cannot be solved in a few iterations.
_GAP_NOISE = 0.002
_WEAK_ERROR = 0.4  # The delay filter leaves about this share of the noise in the weak bins.


class _Spectra(NamedTuple):
    """Each filter's lines and its white noise and misfit, as shares of its ``level``."""

    power: Tensor
    white: Tensor
    level: Tensor


def _fit_spectra(stats: BinStatistics, lines: Lines, inside: Tensor) -> _Spectra:
    """Fit the user's spectrum, and from that start each bin's. Keep the lines ``inside``."""
    grams, user = lines.grams(stats, stats.pooling(stats.noise.new_full((3,), _POOLING)))
    floor, seen = stats.noise[:, None], nonzero(lines.seen.mean(-1))
    user_level, level = (mean_diagonal(x) / seen + floor for x in (user, grams))
    # Uneven times can resolve Dopplers beyond the sampling rate, but those need firmer evidence.
    flat = 1 / (1 + (lines.frequencies * lines.spacing / 1.05) ** 32) + _FAR_DOPPLER
    flat = (flat / flat.sum(-1, keepdim=True))[:, None].expand(len(user), -1, -1)
    user = user * (1 / user_level)[..., None, None]
    start = torch.full_like(user_level, _START_MISFIT)
    power, misfit = fit_lines(lines, user, flat, start, floor / user_level, _USER_ROUNDS)

    power, noise = power / nonzero(power.sum(-1, keepdim=True)), floor / level
    grams = grams * (1 / level)[..., None, None]
    power = power.expand(-1, level.shape[1], -1)
    power, misfit = fit_lines(lines, grams, power, misfit, noise, _BIN_ROUNDS)
    return _Spectra(power * inside, noise + misfit, level)


def _doppler_lines(
    times: Tensor, observed: Tensor, max_doppler: float | None, even: bool
) -> tuple[Lines, Tensor, Tensor]:
    """Return the tones to fit, which of them the channel may hold, and each sample's weight.

    Where soundings cover parts, the gaps copy the channel to other Dopplers. Further tones take
    those copies up, and are left out of the prediction.
    """
    count = _LINES_PER_SAMPLE * times.shape[1]
    spread = centred_band(count, times.device)
    entries = observed.flatten(2).double()
    weight = entries.mean(-1).sqrt()
    if even:
        lines = EvenLines(spread[None] * (max_doppler or 0.5), times[:1], weight[:1])
        return lines, torch.ones_like(lines.frequencies[:, None]), weight
    band = resolvable_band(times, entries)
    band = band if max_doppler is None else torch.full_like(band, max_doppler)
    whole = resolvable_band(times, (weight > 0).double()[..., None]).maximum(band)
    frequencies = spread * torch.where((weight % 1 > 0).any(1), whole, band)[:, None]
    inside = frequencies.abs() <= band[:, None]
    return Lines(frequencies, times, weight), inside.double()[:, None], weight


class _Model(NamedTuple):
    """A history's bins on its own grid, their groups, and the groups' spectra."""

    shifted: ShiftedGrid
    bins: Tensor
    groups: BinGroups
    spectra: _Spectra


def _join_parts(
    data: Tensor,
    mask: Tensor,
    model: _Model,
    lines: Lines,
    fit: Callable[..., _Model],
    floor: Tensor,
) -> tuple[_Model, Tensor]:
    """Return a model whose bins are whole samples, and the delay taps that it may use."""
    count = data.shape[-1]
    window = resolved_delays(mask > 0, count)
    usable = unaliased_delays(torch.arange(count, device=data.device), window, count)
    usable = usable.to(mask.dtype)[:, None, None, None]

    sounded = lines.seen.mT[..., None, None] > 0

    def posterior(model: _Model) -> tuple[Tensor, Tensor]:
        shifted, _, groups, spectra = model
        covariance = lines.covariance(spectra.power)
        taps = lines.solve(covariance, covariance, spectra.white).to(data.dtype)

        def smoother(bins: Tensor) -> Tensor:
            return rescale(groups.apply(taps, bins), usable)

        def sense(bins: Tensor) -> Tensor:
            return shifted.to_bins(rescale(shifted.from_bins(bins), mask))

        whole = complete(shifted.to_bins(data), sense, smoother, groups.stats.noise)
        return whole, shifted.from_bins(smoother(whole))

    # Fit again with the gaps filled, and with what the last fit missed added back. A user goes on
    # while that lowers the noise, most of which the gaps had caused.
    filled, noise = data, model.groups.stats.noise
    going = torch.ones_like(noise, dtype=torch.bool)
    for _ in range(_MOST_REFITS):
        smooth = posterior(model)[1]
        missed = data - rescale(smooth, mask)
        left = abs2(missed).mean((1, 2, 3, 4)) / nonzero(lines.seen.mean((1, 2)))
        left = left.double().clamp(max=noise).maximum(floor)
        filled = torch.where(going.view(-1, 1, 1, 1, 1), smooth + missed, filled)
        noise, going = torch.where(going, left, noise), going & (left < 0.5 * noise)
        model = fit(filled, latest_observed(filled, sounded), noise)
        if readable(going) and not going.any():
            break
    return model._replace(bins=posterior(model)[0]), usable


def _least_noise(data: Tensor, weight: Tensor) -> Tensor:
    gaps = ((1 - weight.square()) * (weight > 0)).mean(1)
    return _GAP_NOISE * gaps * abs2(data).mean((1, 2, 3, 4)) + 1e-16


def _stated_error(error: Tensor, series: Tensor, level: Tensor) -> Tensor:
    """Average the filters' relative errors ``[user, filter, steps]``, the weak bins' last."""
    strong, weak = error.split([error.shape[1] - 1, 1], 1)
    error = torch.cat([strong, weak * (_WEAK_ERROR + (1 - _WEAK_ERROR) * weak.square())], 1)
    return (error * (series * level / series.sum(1, keepdim=True))[..., None]).sum(1)


def spectral_forecast(
    history: Tensor,
    times: Tensor,
    observed: Tensor,
    grid: Grid,
    ahead: Tensor,
    max_doppler: float | None = None,
    budget: float | None = None,
    even: bool = False,
) -> Forecast:
    """The steps of the method, on a chunk of :func:`map_soundings`, for the times ``ahead``."""
    # 1. Lay tones over the Doppler band, at the real sample times.
    lines, inside, weight = _doppler_lines(times, observed, max_doppler, even)
    own = bin_count(grid[1] * grid[2] * history.shape[-1], budget, _BUDGET)
    boost = (1 / nonzero(weight)).to(history.real.dtype)[..., None, None, None]
    data = history if even else rescale(history, boost)
    parts = observed.shape[2:].numel() > 1
    floor = _least_noise(data, weight) if parts else torch.zeros_like(times[:, 0])

    # 2. Group the bins as PooledPAD does, and fit each group's spectrum.
    def fit(samples: Tensor, newest: Tensor, noise: "Tensor | None" = None) -> _Model:
        shifted = ShiftedGrid(grid, grid_ramp(samples, grid, best_grid_shift(newest, grid)))
        bins = shifted.to_bins(samples)
        groups = group_bins(bins, grid, own, seen=None if even else lines.seen[:, 0])
        if parts:
            noise = groups.stats.noise.maximum(floor) if noise is None else noise
            groups = groups._replace(stats=groups.stats._replace(noise=noise))
        return _Model(shifted, bins, groups, _fit_spectra(groups.stats, lines, inside))

    model = fit(data, history if even else latest_observed(history, observed))
    # 3. Where soundings cover parts, join them into whole samples.
    if parts:
        model, usable = _join_parts(data, observed * boost.square(), model, lines, fit, floor)
    # 4. A Wiener solve predicts, and gives its own error.
    shifted, bins, groups, spectra = model
    taps, error = lines.predict(spectra.power, spectra.white, ahead)
    future = (
        rescale(groups.apply(taps.to(bins.dtype), bins), usable) if parts else groups.filter(taps)
    )
    # 5. Remove the delay directions that held only noise.
    mean = shifted.from_bins(keep_delay_subspace(future, bins, groups.stats.noise))
    return Forecast(mean, _stated_error(error, groups.stats.series, spectra.level))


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

    Each strong angle-delay bin's time Gram matrix is modelled as ``A diag(p) A^H + q I``, where
    ``A`` holds tones at the real sample times, and ``q`` is the noise and the bin's own misfit.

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
    even = times is None and observed is None

    def predict(chunk: Tensor, when: Tensor, seen: Tensor) -> Forecast:
        steps = constant(ahead, chunk.device)
        return spectral_forecast(chunk, when, seen, grid, steps, max_doppler, budget, even)

    cost = spectral_memory(history.shape, grid, budget, max_history, len(ahead), even)
    frame = partial(map_soundings, method="SpectralPAD", newest=max_history, cost=cost)
    return Forecast(*frame(predict, history, times, observed))


def spectral_memory(
    shape: Sequence[int], grid: Grid, budget: float | None, newest: int, steps: int, even: bool
) -> float:
    """Return the ``cost`` for :func:`map_soundings` of :func:`spectral_forecast`."""
    samples, entries = min(shape[-4], newest), math.prod(shape[-3:])
    own = bin_count(grid[1] * grid[2] * shape[-1], budget, _BUDGET)
    per_line = own + (0 if even else samples * (samples + 2 * steps))
    return (samples * (entries + 2 * own * samples + _LINES_PER_SAMPLE * per_line)) / (
        shape[-4] * entries
    )
