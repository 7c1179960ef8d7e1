"""Prediction from paths that are fitted jointly in delay, angle and Doppler, off any grid."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from padtorch.core.checks import Horizon, check_channel, check_int, check_range, horizon_steps
from padtorch.core.elementary import abs2, constant, item_scale, nonzero, phasor, rescale
from padtorch.core.soundings import Forecast, map_soundings
from padtorch.functional.kernels.observation import Observation, mean_power, observe
from padtorch.functional.kernels.path_search import PathModel, fit_amplitudes, search_paths
from padtorch.functional.kernels.path_solve import (
    EARLIEST_DELAY,
    channel_at,
    polarised_amplitudes,
    principal,
    widened,
)
from padtorch.functional.kernels.transform import Grid, check_grid
from padtorch.functional.spectral_pad import DEFAULT_MAX_HISTORY, check_sounded, spectral_forecast

DEFAULT_PATHS = 96
DEFAULT_ROUNDS = 8
# The log odds of the paths against the per-bin model, and the log of the error left over that
# model's. Each is a bias, then weights of the logarithms that `_evidence` returns. They were fitted
# on generated channels, sound and faulty.
_TRUST = (-2.38, -1.32, -0.19, -0.32, 0.64)
_ERROR = (0.29, 0.53, 0.03, 0.13, -0.21)
_EXACT = 1e-6  # Paths that leave less than this share of the power over are trusted in full.
_ROUNDING = 1e-6  # Less than this is left over from exact paths, and holds nothing.
_REST_BUDGET = 0.02  # Paths leave few strong bins over.
_FEW_ENTRIES = 200  # With fewer antennas times tones, paths are too poorly placed for full trust.
_FAR_ERROR = 2.0  # Outside the band, the error over the disagreement of point and widened paths.


def _power(x: Tensor) -> Tensor:
    return abs2(x).mean((2, 3, 4))


def _evidence(bins: Forecast, rest: Forecast, paths: Tensor, points: Tensor) -> Tensor:
    """Return the signs ``[user, steps, 5]`` of how far to trust the paths.

    Each is relative to the per-bin model's error: how far the two models differ, what the paths
    leave unexplained, how much they depend on being points, and how predictable the channel is.
    """
    signs = [
        _power(paths + rest.mean - bins.mean),
        rest.error,
        _power(paths - points),
        _power(bins.mean),
    ]
    ratios = torch.stack([sign / nonzero(bins.error) for sign in signs], -1).detach()
    return torch.nn.functional.pad(ratios.clamp(1e-4, 1e2).log(), (1, 0), value=1)


def _between_tones(x: Tensor, tones: Tensor) -> Tensor:
    """Interpolate ``[..., freq]`` to any tones inside the band; it is zero outside."""
    count = x.shape[-1]
    delay = (
        torch.arange(count, device=x.device).double() - math.floor(EARLIEST_DELAY * count)
    ) / count
    taps = torch.fft.ifft(x).roll(math.floor(EARLIEST_DELAY * count), -1)
    return taps @ (phasor(-delay[:, None] * tones, x.dtype) * ((tones >= 0) & (tones <= count - 1)))


def _at_tones(
    inside: Forecast, paths: Tensor, wide: Tensor, points: Tensor, tones: Tensor, level: Tensor
) -> Forecast:
    """Carry a forecast for the sounded tones over to others, on which the paths give ``wide``."""
    mean = wide + _between_tones(inside.mean - paths, tones)
    outside = (tones < 0) | (tones > paths.shape[-1] - 1)
    doubt = abs2((wide - points).detach()).mean((2, 3))
    doubt = _FAR_ERROR * (doubt + _power((inside.mean - paths).detach())[..., None]) * outside
    gain = level / nonzero(level + doubt.square() / nonzero(level))
    # No more than the channel's power can be missing.
    error = inside.error[..., None] + doubt * level / nonzero(level + doubt)
    return Forecast(rescale(mean, gain[:, :, None, None]), error.mean(-1))


def _forecast(
    history: Tensor,
    times: Tensor,
    observed: Tensor,
    grid: Grid,
    ahead: Tensor,
    tones: Tensor | None,
    search: Callable[[Observation], tuple[PathModel, Tensor]],
    max_doppler: float | None,
    even: bool,
) -> Forecast:
    """The steps of the method, on a chunk of :func:`map_soundings`."""
    # 1. Find the paths, and each sample's gain jitter with them.
    seen = observe(history, times, observed, grid, max_doppler)
    model, correction = search(seen)
    model = model._replace(place=principal(model.place))
    seen = seen._replace(data=seen.data * correction)
    # 2. Solve for their amplitudes: as points, and widened where they stand for a cluster.
    rough, wide = fit_amplitudes(seen, model)[0], widened(model, seen.aperture)
    as_points = partial(channel_at, rough, model.place, seen, grid=grid)
    as_wide = partial(
        channel_at, polarised_amplitudes(seen, wide, rough), wide.place, seen, grid=grid
    )
    # 3. Leave what they do not explain to the per-bin model.
    band = torch.arange(history.shape[-1], dtype=torch.float64, device=history.device)
    per_bin = partial(spectral_forecast, grid=grid, ahead=ahead, max_doppler=max_doppler, even=even)
    steady = history * correction.flatten(1)[..., None, None, None]
    left = (steady - as_wide(times, band)) * observed
    left = left * (item_scale(left) > _ROUNDING)
    rest = per_bin(left, times, observed, budget=_REST_BUDGET)
    # 4. Blend with the per-bin model alone, by the evidence for the paths.
    bins, paths = per_bin(history, times, observed), as_wide(ahead, band)
    evidence = _evidence(bins, rest, paths, as_points(ahead, band))
    trust, error = (
        evidence.double() @ constant(weights, band.device) for weights in (_TRUST, _ERROR)
    )
    trust = trust + min(0.0, math.log(math.prod(history.shape[3:]) / _FEW_ENTRIES))
    level = nonzero(mean_power(seen, seen.data.detach()))[:, None]
    trust = trust + 4 * (_EXACT * level / model.noise[:, None]).log().relu()
    share = trust.sigmoid().to(history.real.dtype)[..., None, None, None]
    inside = Forecast(
        bins.mean + rescale(paths + rest.mean - bins.mean, share), bins.error * error.exp()
    )
    if tones is None:
        return inside
    # 5. Paths alone reach beyond the band.
    level = level.to(share.dtype)[..., None]
    return _at_tones(inside, paths, as_wide(ahead, tones), as_points(ahead, tones), tones, level)


def check_search(max_paths: int, rounds: int) -> None:
    """Check the options of the search for paths."""
    check_int(max_paths, "max_paths", high=512)
    check_int(rounds, "rounds", high=64)


def checked_frequencies(frequencies: Any) -> tuple[float, ...] | None:
    """Return the wanted tones as a tuple of finite numbers, or None."""
    if frequencies is None:
        return None
    values = frequencies.tolist() if hasattr(frequencies, "tolist") else frequencies
    if not isinstance(values, Sequence) or isinstance(values, str) or not values:
        raise ValueError(
            "frequencies must list at least one tone, in subcarrier spacings from the history's "
            f"first, such as range(51, 102); found {frequencies!r:.60}"
        )
    for tone in values:
        check_range(tone, "each entry of frequencies", -1e6, 1e6, "the unit is subcarrier spacings")
    return tuple(values)


def _search_memory(history: Tensor, grid: Grid, max_paths: int, max_history: int) -> float:
    samples, entries = history.shape[-4], math.prod(history.shape[-3:])
    used = min(samples, max_history)
    cost = (2 * used * entries + 12 * max_paths**2 + 18 * used**3) / (samples * entries)
    return cost / 3 if history.is_cpu else cost  # Its solves gain more from a batch than a cache.


def off_grid_pad(
    history: Tensor,
    grid: Grid,
    horizon: Horizon,
    *,
    times: Tensor | None = None,
    observed: Tensor | None = None,
    frequencies: Sequence[float] | None = None,
    max_doppler: float | None = None,
    max_paths: int = DEFAULT_PATHS,
    rounds: int = DEFAULT_ROUNDS,
    max_history: int = DEFAULT_MAX_HISTORY,
) -> Forecast:
    """Predict ``[..., time, rx, tx, freq]`` from its paths, at any times and tones.

    A path is a delay, two spatial frequencies, a Doppler and a power. Its amplitude is a Gaussian
    draw for each receive antenna and polarisation. Gradients pass through the amplitudes and the
    per-bin model, but not through the search for the paths.

    Args:
        history: At least 2 samples.
        grid: ``PanelArray.grid``.
        horizon: The steps to predict, in periods after the newest sample.
        times: As for :func:`spectral_pad`; likewise ``observed``, ``max_doppler`` and
            ``max_history``.
        frequencies: The tones to predict, in subcarrier spacings from the history's first; they
            may be fractional, negative or beyond the band. By default the history's own.
        max_paths: The most paths that a user may have. The time grows faster than this.
        rounds: How often paths are added and all are moved. The time grows in step with this.
    """
    steps, wanted = horizon_steps(horizon), checked_frequencies(frequencies)
    check_channel(history, "history")
    check_grid(history, grid)
    check_sounded(max_doppler, max_history)
    check_search(max_paths, rounds)
    search = partial(search_paths, most=max_paths, rounds=rounds)
    even = times is None and observed is None

    def predict(chunk: Tensor, when: Tensor, seen: Tensor) -> Forecast:
        ahead = constant(steps, chunk.device)
        tones = None if wanted is None else constant(wanted, chunk.device)
        return _forecast(chunk, when, seen, grid, ahead, tones, search, max_doppler, even)

    cost = _search_memory(history, grid, max_paths, max_history)
    frame = partial(map_soundings, method="OffGridPAD", newest=max_history, cost=cost)
    return Forecast(*frame(predict, history, times, observed))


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
    """Return the paths that :func:`off_grid_pad` uses, strongest first.

    Returns:
        Their cycles per period, column, row and subcarrier, ``[..., 4, max_paths]``, and their
        power per entry, ``[..., max_paths]``. Those that are not needed are zero in both.
    """
    check_channel(history, "history")
    check_grid(history, grid)
    check_sounded(max_doppler, max_history)
    check_search(max_paths, rounds)

    def find(chunk: Tensor, when: Tensor, seen: Tensor) -> list[Tensor]:
        found = search_paths(observe(chunk, when, seen, grid, max_doppler), max_paths, rounds)[0]
        place = principal(found.place) * (found.power > 0)[:, None]
        return [
            torch.nn.functional.pad(x, (0, max_paths - x.shape[-1])) for x in (place, found.power)
        ]

    cost = _search_memory(history, grid, max_paths, max_history)
    frame = partial(map_soundings, method="OffGridPAD", newest=max_history, cost=cost)
    place, power = frame(find, history, times, observed, degrees=(0, 2))
    return place, power
