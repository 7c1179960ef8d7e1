"""Prediction from paths that are fitted jointly in delay, angle and Doppler, off any grid."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from padtorch.core.checks import Horizon, check_channel, check_int, check_range, horizon_steps
from padtorch.core.elementary import abs2, constant, item_scale, nonzero, phasor, rescale
from padtorch.core.frame import map_histories
from padtorch.core.gradients import warn_of_gradient
from padtorch.core.history import Forecast, History, warn_of_units
from padtorch.core.precision import always_mixed
from padtorch.core.records import row_index
from padtorch.functional.bins.selection import levelled_bins
from padtorch.functional.bins.transform import Grid, check_grid
from padtorch.functional.doppler.band import without_stale
from padtorch.functional.doppler.bin_fit import BinPlan, fit_bins
from padtorch.functional.doppler.unknown import with_unknown
from padtorch.functional.paths.amplitudes import (
    EXACT,
    channel_at,
    point_count,
    polarised_amplitudes,
    predictive_variance,
    principal,
    solved_amplitudes,
    spread_paths,
)
from padtorch.functional.paths.observation import Observation, mean_power, observe_steady
from padtorch.functional.paths.offsets import corrected, correction
from padtorch.functional.paths.response import calibrated
from padtorch.functional.paths.rounds import USUAL_PATHS
from padtorch.functional.paths.search import Found, alike, padded, search_paths
from padtorch.functional.paths.steering import EARLIEST_DELAY, PathModel
from padtorch.functional.spectral_pad import DEFAULT_MAX_HISTORY, check_sounded

DEFAULT_PATHS = USUAL_PATHS  # That :func:`find_paths` returns.
MOST_PATHS = 384  # More gain little on the densest channels that we know.
DEFAULT_ROUNDS = 12  # At most: they reach that many paths, and leave them two rounds to settle.
# The log odds of the paths against the per-bin model, and the three terms of `error_ratio`.
# Each is a bias, then weights of the logarithms in `Candidates.evidence`.
# `python -m train.calibrate off-grid` fits them.
_TRUST = (-6.13, -1.26, -0.59, -0.3, 0.41, -0.49, -0.48, 0.48, 0.13, -0.3)
_ERROR = (
    *(-0.28, 0.15, -0.05, -0.17, 0.07, -0.13, -0.08, 0.03, -0.08, 0.05),
    *(-0.02, 0.11, 0.16, -0.13, -0.04, 0.46, -0.1, -0.27, 0.03, 0.44),
    *(-0.04, 0.19, -0.16, 0.25, -0.01, 0.34, 0.13, 0.06, 0.24, 0.37),
)
_ROUNDING = 1e-6  # Less than this is left over from exact paths, and holds nothing.
_REST_BUDGET = 0.02  # Paths leave few strong bins over.
_FAR_ERROR = 2.0  # Outside the band, the error over the disagreement of point and spread paths.


def _power(x: Tensor) -> Tensor:
    return abs2(x).mean((2, 3, 4))


class Candidates(NamedTuple):
    """Two predictions of the sounded tones, and what decides between them.

    Attributes:
        bins: That of the per-bin model alone.
        paths: That of the paths, plus the per-bin model's of what they leave over.
        evidence: ``[user, steps, 10]``: 1, then the logarithms, over the per-bin model's error, of
            how far the two differ, the error on what the paths leave over, how much the paths
            depend on being points, the predicted power, and the power that ended within the
            history; that of how few antennas and tones there are; that of the paths' residual, over
            the same error; that of their number, over the usual 96; and last that of their
            predictive variance, over the same error.
    """

    bins: Forecast
    paths: Tensor
    evidence: Tensor


def _between_tones(x: Tensor, tones: Tensor) -> Tensor:
    """Interpolate ``[..., freq]`` to any tones inside the band; it is zero outside."""
    count = x.shape[-1]
    early_taps = math.floor(EARLIEST_DELAY * count)
    delay = (torch.arange(count, device=x.device).double() - early_taps) / count
    taps = torch.fft.ifft(x).roll(early_taps, -1)
    inside = (tones >= 0) & (tones <= count - 1)
    return taps @ (phasor(-delay[:, None] * tones, x.dtype) * inside)


def _at_tones(
    inside: Forecast, paths: Tensor, wide: Tensor, points: Tensor, tones: Tensor, level: Tensor
) -> Forecast:
    """Carry a forecast for the sounded tones over to others, on which the paths give ``wide``."""
    mean = wide + _between_tones(inside.mean - paths, tones)
    outside = (tones < 0) | (tones > paths.shape[-1] - 1)
    extra = abs2((wide - points).detach()).mean((2, 3))
    extra = _FAR_ERROR * (extra + _power((inside.mean - paths).detach())[..., None]) * outside
    gain = level / nonzero(level + extra.square() / nonzero(level))
    # The error grows further with the square of the distance in bands, up to the channel's power.
    distance = (tones - tones.clamp(0, paths.shape[-1] - 1)) / paths.shape[-1]
    extra = extra * (1 + distance.square()).to(extra.dtype)
    error = inside.error[..., None] + extra * level / nonzero(level + extra)
    return Forecast(rescale(mean, gain[:, :, None, None]), error.mean(-1))


class _PerBin(NamedTuple):
    """The per-bin model's forecast and band, and the power that ended ``[user, 1]``."""

    forecast: Forecast
    band: Tensor
    ended: Tensor


class _Fitted(NamedTuple):
    """The amplitudes of the paths as ``points`` and as ``spread``, each with their parameters.

    ``paths`` is their number ``[user, 1]``, and ``variance`` their :func:`predictive_variance`.
    """

    points: tuple[Tensor, Tensor]
    spread: tuple[Tensor, Tensor]
    origin: Tensor
    noise: Tensor
    level: Tensor
    paths: Tensor
    variance: Tensor


def _fit_per_bin(
    history: History, grid: Grid, ahead: Tensor, max_doppler: float | None
) -> tuple[_PerBin, Observation, History]:
    """Fit the per-bin model, which knows the band, the bursts and the jumps."""
    model = fit_bins(history, grid, max_doppler)
    assert model.doppler.jumps is not None
    ended = (model.doppler.jumps.sum(-1) * model.power()).sum(1, True)
    per_bin = _PerBin(model.forecast(ahead), model.user.band, ended)
    return per_bin, *observe_steady(history, model, max_doppler)


def _amplitudes(observation: Observation, model: PathModel, ahead: Tensor) -> list[Tensor]:
    """Solve for the amplitudes as points, and spread where a path stands for a cluster."""
    as_points = solved_amplitudes(observation, model)[0]
    wide = spread_paths(model, observation.aperture)
    as_spread = polarised_amplitudes(observation, wide, as_points)
    return [as_points, as_spread, wide.parameters.mT, predictive_variance(observation, wide, ahead)]


def _fit_paths(observation: Observation, found: Found, ahead: Tensor) -> _Fitted:
    """Do :func:`_amplitudes` for the users of each room, and join them again."""
    model = found.model._replace(parameters=principal(found.model.parameters))
    groups, widest = list(alike(found.room, model.power.device)), model.power.shape[1]
    parts = []
    for _, users, room in groups:
        own = PathModel(
            model.parameters[users, :, :room], model.power[users, :room], model.noise[users]
        )
        parts.append(_amplitudes(observation.of_users(users), own, ahead))
    order = row_index(torch.cat([rows for rows, *_ in groups]).argsort(), model.power.device)
    counts = widest, point_count(widest), point_count(widest), len(ahead)
    as_points, amplitude, places, variance = (
        torch.cat([padded(x, count, 1) for x in column])[order]
        for column, count in zip(zip(*parts, strict=True), counts, strict=True)
    )
    level = nonzero(mean_power(observation, observation.data.detach()))[:, None]
    points, spread = (as_points, model.parameters), (amplitude, places.mT)
    count = (model.power > 0).sum(1, True)
    return _Fitted(points, spread, observation.origin, model.noise[:, None], level, count, variance)


def _forecast_rest(left: History, grid: Grid, band: Tensor, ahead: Tensor) -> Forecast:
    """Predict what the paths leave over by the per-bin model."""
    count = grid[1] * grid[2] * left.data.shape[-1]
    plan = BinPlan(*levelled_bins(count, None, _REST_BUDGET, fewest=1))
    return fit_bins(left, grid, band, plan).forecast(ahead)


def _evidence(
    per_bin: _PerBin, fitted: _Fitted, both: Tensor, rest_error: Tensor, spreading: Tensor
) -> Tensor:
    """Return :attr:`Candidates.evidence`. ``spreading`` is the power that spreading moves."""
    mean, error = per_bin.forecast
    powers = _power(both - mean), rest_error, spreading, _power(mean)
    ratios = [power / nonzero(error) for power in powers]
    ratios.append(1 + per_bin.ended / nonzero(error))
    ratios.append(torch.full_like(error, 10 / math.prod(both.shape[3:])))
    ratios.append(fitted.noise / nonzero(error))
    ratios.append((fitted.paths / USUAL_PATHS).expand_as(error))
    ratios.append(fitted.variance / nonzero(error))
    logs = torch.stack(ratios, -1).detach().clamp(1e-4, 1e2).log()
    return torch.nn.functional.pad(logs, (1, 0), value=1).double()


def error_ratio(evidence: Tensor, share: Tensor, weights: Tensor) -> Tensor:
    """Return the blend's expected error over the per-bin model's, for the paths' ``share``.

    It is ``(1 - share)^2 b + share p``. The logarithms of ``b`` and of the paths' own error ``p``
    are linear in the evidence, with the three rows of ``weights``: for ``b``, ``p``, and a dense
    ``p``.
    """
    of_bins, of_paths, of_dense = (evidence @ weights.view(3, -1).T).exp().unbind(-1)
    return (1 - share).square() * of_bins + share * torch.where(
        is_dense(evidence), of_dense, of_paths
    )


def is_dense(evidence: Tensor) -> Tensor:
    """Tell from the evidence whether a user has more than the usual paths."""
    return evidence[..., 8] > 0


def _blend(candidates: Candidates, fitted: _Fitted) -> Forecast:
    """Weigh the two predictions by the evidence. Paths that leave nothing over are trusted."""
    bins, paths, evidence = candidates
    trust = evidence @ constant(_TRUST, evidence.device)
    share = (trust + 4 * (EXACT * fitted.level / fitted.noise).log().relu()).sigmoid()
    error = bins.error * error_ratio(evidence, share, constant(_ERROR, evidence.device))
    share = share.to(paths.real.dtype)[..., None, None, None]
    return Forecast(bins.mean + rescale(paths - bins.mean, share), error)


def _forecast(
    history: History,
    grid: Grid,
    ahead: Tensor,
    tones: Tensor | None,
    search: Callable[[Observation], Found],
    max_doppler: float | None,
) -> tuple[Forecast, Candidates]:
    """The steps of the method, on a chunk of :func:`map_histories`."""
    # 1. Fit the per-bin model. Find the paths of what goes on, the offsets and the response.
    history = without_stale(history)
    per_bin, observation, steady = _fit_per_bin(history, grid, ahead, max_doppler)
    paths_found = search(observation)
    factor, response = correction(observation, paths_found.offsets), paths_found.response
    hardware = response.exp()[:, None, None]
    # 2. Solve for their amplitudes.
    fitted = _fit_paths(
        corrected(calibrated(observation, response), paths_found.offsets), paths_found, ahead
    )
    del observation  # Here and below: each copy of a wide carrier takes hundreds of megabytes.

    band = torch.arange(history.data.shape[-1], dtype=torch.float64, device=ahead.device)

    def channel(paths: tuple[Tensor, Tensor], times: Tensor, tones: Tensor) -> Tensor:
        ideal = channel_at(*paths, fitted.origin, times, tones, grid, history.data.dtype)
        # For other tones, only the antennas have factors.
        return ideal * (hardware if tones is band else hardware[..., :1])

    # 3. Leave what they do not explain to the per-bin model.
    left = steady.data * factor
    del steady
    left = left - channel(fitted.spread, history.sample_times(), band)
    left = left * history.mask
    left = left * (item_scale(left) > _ROUNDING)
    rest, rest_error = _forecast_rest(history._replace(data=left), grid, per_bin.band, ahead)
    del left
    # 4. Blend with the per-bin model alone, by the evidence for the paths.
    paths = channel(fitted.spread, ahead, band)
    both, spreading = paths + rest, _power(paths - channel(fitted.points, ahead, band))
    del rest
    evidence = _evidence(per_bin, fitted, both, rest_error, spreading)
    candidates = Candidates(per_bin.forecast, both, evidence)
    found = with_unknown(_blend(candidates, fitted), history)
    if tones is not None:  # 5. Paths alone reach beyond the band.
        wide, points = channel(fitted.spread, ahead, tones), channel(fitted.points, ahead, tones)
        level = fitted.level.to(both.real.dtype)[..., None]
        found = _at_tones(found, paths, wide, points, tones, level)
    return found, candidates


@always_mixed
def off_grid_candidates(history: History, grid: Grid, horizon: Horizon) -> Candidates:
    """Return what :func:`off_grid_pad` blends by default, for users of about unit power."""
    search = partial(search_paths, most=MOST_PATHS, rounds=DEFAULT_ROUNDS)
    ahead = constant(horizon_steps(horizon), history.data.device)
    return _forecast(history.checked().masked(), grid, ahead, None, search, None)[1]


def check_search(max_paths: int | None, rounds: int) -> None:
    """Check the options of the search for paths."""
    if max_paths is not None:
        check_int(max_paths, "max_paths", high=512)
    check_int(rounds, "rounds", high=64)


def checked_frequencies(frequencies: Any) -> tuple[float, ...] | None:
    """Return the wanted tones as a tuple of finite numbers, or None."""
    if frequencies is None:
        return None
    warn_of_gradient("frequencies get no gradient", frequencies)
    values = frequencies.tolist() if hasattr(frequencies, "tolist") else frequencies
    if not isinstance(values, Sequence) or isinstance(values, str) or not values:
        raise ValueError(
            "frequencies must list at least one tone, in subcarrier spacings from the history's "
            f"first, such as range(51, 102); found {frequencies!r:.60}"
        )
    for tone in values:
        check_range(tone, "each entry of frequencies", -1e6, 1e6, "the unit is subcarrier spacings")
    return tuple(values)


def _map_searches(
    function: Callable[[History], Sequence[Tensor]],
    given: History,
    grid: Grid,
    max_doppler: float | None,
    max_paths: int,
    rounds: int,
    max_history: int,
    degrees: Sequence[int] = (1, 2),
) -> list[Tensor]:
    """Check the options, and do :func:`map_histories` in pieces that suit a search for paths."""
    history = given.data
    check_channel(history, "history")
    check_grid(history, grid)
    check_sounded(max_doppler, max_history)
    check_search(max_paths, rounds)
    reason = "OffGridPAD holds its paths fixed, so its gradient is only approximate"
    warn_of_gradient(reason, history, given.times)
    samples, entries = history.shape[-4], math.prod(history.shape[-3:])
    used, paths = min(samples, max_history), min(max_paths, USUAL_PATHS)
    cost = (2 * used * entries + 12 * paths**2 + 18 * used**3) / (samples * entries)
    cost = cost / 3 if history.is_cpu else cost  # Its solves gain more from a batch than a cache.
    return map_histories(
        function, given, method="OffGridPAD", newest=max_history, cost=cost, degrees=degrees
    )


@always_mixed
def off_grid_pad(
    history: Tensor,
    grid: Grid,
    horizon: Horizon,
    *,
    times: Tensor | None = None,
    observed: Tensor | None = None,
    frequencies: Sequence[float] | None = None,
    max_doppler: float | None = None,
    max_paths: int | None = None,
    rounds: int = DEFAULT_ROUNDS,
    max_history: int = DEFAULT_MAX_HISTORY,
) -> Forecast:
    """Predict ``[..., time, rx, tx, freq]`` from its paths, at any times and tones.

    The model is ``h = sum_k x_k s(doppler_k, angles_k, delay_k) + e``. Each receive antenna and
    polarisation has its own amplitudes ``x_k ~ CN(0, p_k)``, and ``e`` follows the per-bin model of
    :func:`spectral_pad`. Parameters and powers maximise the marginal likelihood: this is sparse
    Bayesian learning off the grid, nearest to Hansen, Fleury and Rao's line spectral estimation
    (2018). Small errors of the array are fitted along. Gradients pass through the amplitudes and
    the per-bin model, but not through the search.

    Args:
        history: At least 2 samples.
        grid: ``PanelArray.grid``.
        horizon: The steps to predict, in periods after the newest sample.
        times: As for :func:`spectral_pad`; likewise ``observed``, ``max_doppler`` and
            ``max_history``.
        frequencies: The tones to predict, in subcarrier spacings from the history's first; they
            may be fractional, negative or beyond the band. By default the history's own.
        max_paths: The most paths that a user may have; by default 384. Only a user whose channel
            is dense gets more than 96, and the time grows faster than that number.
        rounds: How often paths are added and all are moved, at most. A user's search ends earlier
            once its residual is noise. The first 5 rounds reach 96 paths, and each further one
            about 64 more.

    >>> h = (1j ** torch.arange(12)).view(12, 1, 1, 1).expand(12, 1, 4, 8)  # Quarter turns.
    >>> forecast = off_grid_pad(h[:8], (1, 4, 1), horizon=4, rounds=2)
    >>> torch.allclose(forecast.mean, h[8:], atol=0.01)
    True
    """
    steps, wanted = horizon_steps(horizon), checked_frequencies(frequencies)
    max_paths = MOST_PATHS if max_paths is None else max_paths
    search = partial(search_paths, most=max_paths, rounds=rounds, exacting=wanted is not None)

    def predict(chunk: History) -> Forecast:
        tones = None if wanted is None else constant(wanted, history.device)
        ahead = constant(steps, history.device)
        return _forecast(chunk, grid, ahead, tones, search, max_doppler)[0]

    warn_of_units(times, steps)
    options = max_doppler, max_paths, rounds, max_history
    return Forecast(*_map_searches(predict, History(history, times, observed), grid, *options))


@always_mixed
def find_paths(
    history: Tensor,
    grid: Grid,
    *,
    times: Tensor | None = None,
    observed: Tensor | None = None,
    max_doppler: float | None = None,
    max_paths: int = DEFAULT_PATHS,
    rounds: int = DEFAULT_ROUNDS,
    max_history: int = DEFAULT_MAX_HISTORY,
) -> tuple[Tensor, Tensor]:
    """Search for paths as :func:`off_grid_pad` does, and return them, strongest first.

    Returns:
        Their cycles per period, column, row and subcarrier, ``[..., 4, max_paths]``, and their
        power per entry, ``[..., max_paths]``. Those that are not needed are zero in both.

    >>> h = (1j ** torch.arange(12)).view(12, 1, 1, 1).expand(12, 1, 4, 8)  # Quarter turns.
    >>> parameters, power = find_paths(h, (1, 4, 1), max_paths=2, rounds=2)
    >>> round(float(parameters[0, 0]), 3), round(float(power[0]), 3)
    (0.25, 1.0)
    """

    def find(chunk: History) -> list[Tensor]:
        chunk = without_stale(chunk)
        observation = observe_steady(chunk, fit_bins(chunk, grid, max_doppler), max_doppler)[0]
        found = search_paths(observation, max_paths, rounds).model
        both = principal(found.parameters) * (found.power > 0)[:, None], found.power
        return [padded(x, max_paths) for x in both]

    options = max_doppler, max_paths, rounds, max_history
    given = History(history, times, observed)
    parameters, power = _map_searches(find, given, grid, *options, (0, 2))
    return parameters, power
