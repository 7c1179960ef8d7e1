"""Following paths from sounding to sounding: the test, the search, the refit and the solve."""

import torch
from torch import Tensor

from padtorch.core.elementary import abs2, item_scale, nonzero
from padtorch.core.history import History
from padtorch.core.records import Soundings, put, row_index, take
from padtorch.functional.doppler.bin_fit import BinModel, fit_bins
from padtorch.functional.paths.amplitudes import (
    amplitude_factor,
    factored_amplitudes,
    principal,
    spread_paths,
)
from padtorch.functional.paths.detection import Detector
from padtorch.functional.paths.fit import improve_paths, strongest_paths
from padtorch.functional.paths.observation import (
    Observation,
    mean_power,
    observe,
    observe_steady,
    search_band,
)
from padtorch.functional.paths.search import (
    NOISE_FLOOR,
    fitted_channel,
    residual_noise,
    search_paths,
    whole_data,
    within_band,
)
from padtorch.functional.paths.steering import Aperture, PathModel
from padtorch.functional.paths.tracks import WINDOW, Factors, Phase, Setup, Tracks

BINS_WINDOW = 16  # Soundings that the per-bin model and the first search see.
FIRST_SEARCH = 12  # Soundings before it.
HELD_OUT = (2, 8)  # The fewest and the most soundings that a backtest predicts.
_SHORTEST_WINDOW = 20
_WINDOW_CYCLES = 6.0  # Of the largest Doppler. Over more of them, the paths drift too far.
_REFITS_PER_WINDOW = 3
_SEARCH_PATHS, _SEARCH_ROUNDS = 96, 6
_NEW_PATHS = 32  # At most, in each refit.
_DAMPING = 0.006
_MISS_MEMORY = 0.8  # The weight of the earlier misses.
_JUMP_NOISE, _JUMP_ERROR = 1.4, 4.0  # A sounding that misses by more than so many times is a jump.


def expected_sounding(tracks: Tracks, soundings: Soundings, setup: Setup) -> tuple[History, Tensor]:
    """Return the newest sounding in units of the scale, and what the paths predicted for it."""
    pair = tracks.recent(soundings, torch.full_like(soundings.counts, 2))
    newest, gap = pair.newest(1), -pair.sample_times()[:, :1]
    return newest, tracks.channel(gap, soundings.data, setup.grid) * newest.mask


def tested(tracks: Tracks, newest: History, expected: Tensor) -> tuple[Tracks, Tensor]:
    """Compare a sounding with its prediction, and tell ``[user]`` whether the channel has jumped.

    The miss ``m`` is the mean squared difference over what was observed. Its usual size ``u`` is a
    running mean, of which the thermal noise ``n`` varies far less than the rest::

        jumped = m > 1.4 u + 4 (u - n)
    """
    coverage = newest.mask.flatten(1).double().mean(1)
    miss = abs2(newest.data - expected).mean((1, 2, 3, 4)) / nonzero(coverage)
    usual = torch.where(tracks.miss > 0, tracks.miss, miss)
    limit = _JUMP_NOISE * usual + _JUMP_ERROR * (usual - tracks.thermal).relu()
    updated = torch.where(coverage > 0, usual.lerp(miss, 1 - _MISS_MEMORY), usual)
    return tracks._replace(miss=updated), ~(miss <= limit)


def held_out(history: History, setup: Setup) -> Tensor:
    """Return how many soundings ``[user]`` span the horizon, on the CPU."""
    gap = history.sample_times().diff().mean(1).cpu()
    return (setup.furthest_step / gap - 1e-6).ceil().clamp(*HELD_OUT).long()


def _with_paths(
    tracks: Tracks, model: PathModel, bins: BinModel, history: History, setup: Setup
) -> Tracks:
    """Take new paths, and what the per-bin model knows of their user."""
    cycles_per_sounding = bins.user.band * history.sample_times().diff().mean(1)
    longest = (_WINDOW_CYCLES / cycles_per_sounding).nan_to_num()
    window = longest.clamp(_SHORTEST_WINDOW, WINDOW).long().cpu()
    tracks = tracks._replace(**model._asdict(), window=window).filled(sampling=-1)
    return tracks._replace(
        span=tracks.next_span,
        thermal=bins.groups.stats.noise,
        level=bins.power().sum(1),
        band=search_band(history, bins, setup.max_doppler),
    )


def searched(tracks: Tracks, soundings: Soundings, setup: Setup) -> Tracks:
    """Find the paths from nothing, as OffGridPAD does, on the soundings since the last jump."""
    scale = item_scale(soundings.data[:, -FIRST_SEARCH:]).flatten().double()
    tracks, room = tracks._replace(scale=scale), tracks.power.shape[1]
    history = tracks.recent(soundings, tracks.since.clamp(max=BINS_WINDOW))
    bins = fit_bins(history, setup.grid, setup.max_doppler)
    observation = observe_steady(history, bins, setup.max_doppler)[0]
    found = search_paths(observation, min(_SEARCH_PATHS, room), _SEARCH_ROUNDS)[0]
    spare = (0, room - found.power.shape[1])
    parameters = torch.nn.functional.pad(principal(found.parameters), spare)
    model = PathModel(parameters, torch.nn.functional.pad(found.power, spare), found.noise)
    tracks = tracks.filled(phase=Phase.SEARCHED, miss=0, backtest=0)
    return _with_paths(tracks._replace(due=held_out(history, setup)), model, bins, history, setup)


def refit_paths(observation: Observation, model: PathModel) -> PathModel:
    """Move the last fit's paths onto a later window.

    A Gauss-Newton step, then peaks of the residual in place of the weakest paths, then a second
    step. With one step alone the paths lose track.
    """
    most, aperture = model.power.shape[1], observation.aperture
    floor = NOISE_FLOOR * mean_power(observation, observation.data)
    model = improve_paths(whole_data(observation, model), aperture, model, _DAMPING)
    fitted, unknowns, model = fitted_channel(observation, within_band(model, observation))
    residual = observation.data - fitted
    model = model._replace(noise=residual_noise(observation, residual, unknowns) + floor)
    model = Detector(observation).add_paths(model, residual, _NEW_PATHS, torch.ones_like(floor))
    model = strongest_paths(model, most)
    model = improve_paths(whole_data(observation, model), aperture, model, _DAMPING)
    return model._replace(parameters=principal(model.parameters))


def _factorised(tracks: Tracks, aperture: Aperture) -> tuple[Tracks, Tensor]:
    """Spread the paths, and factorise their solve for this sampling."""
    wide = spread_paths(tracks.paths, aperture)
    tracks = tracks._replace(points=wide.parameters, point_power=wide.power, point_noise=wide.noise)
    return tracks, amplitude_factor(aperture, wide)


def _with_amplitudes(tracks: Tracks, observation: Observation, factor: Tensor) -> Tracks:
    amplitude = factored_amplitudes(observation, tracks.spread, factor)
    return tracks._replace(amplitude=amplitude, origin=observation.origin)


def _backtested(
    tracks: Tracks, history: History, count: int, setup: Setup
) -> tuple[Tracks, BinModel]:
    """Predict the newest ``count`` soundings from those before, by paths and by bins.

    With their errors ``p`` and ``b`` on the later half, the backtest is the mean of
    ``(|p|^2, Re(conj(p) b), |b|^2)``. Each holds the soundings' own noise too.
    """
    data, times, mask = history.data, history.sample_times(), history.mask
    earlier = torch.arange(data.shape[1], 0, -1, device=mask.device).view(-1, 1, 1, 1) > count
    before = history._replace(observed=mask & earlier).masked()
    observation = observe(before, setup.grid, tracks.band)
    blind, factor = _factorised(tracks, observation.aperture)
    blind = _with_amplitudes(blind, observation, factor.to(data.dtype))
    past = history.mapped(lambda x: x[:, :-count]).rebased().newest(BINS_WINDOW)
    bins = fit_bins(past, setup.grid, setup.max_doppler)

    scored = slice(-(count // 2), None)
    truth, counted = data[:, scored], mask[:, scored]
    ahead = times[:, scored] - times[:, -count - 1, None]
    of_paths = (blind.channel(times[:, scored], data, setup.grid) - truth) * counted
    of_bins = (bins.forecast(ahead).mean - truth) * counted
    pairs = (of_paths, of_paths), (of_paths, of_bins), (of_bins, of_bins)
    products = torch.stack([(a.conj() * b).real.mean((1, 2, 3, 4)) for a, b in pairs], 1)
    backtest = products / nonzero(counted.flatten(1).double().mean(1, keepdim=True))
    return tracks._replace(backtest=backtest, lead=ahead.mean(1)), bins


def refitted(tracks: Tracks, soundings: Soundings, setup: Setup) -> Tracks:
    """Test the paths on soundings that they have not seen, and then move them onto those."""
    history = tracks.recent(soundings, tracks.next_span)
    counts = held_out(history.newest(FIRST_SEARCH), setup)
    result = Tracks(*map(Tensor.clone, tracks))
    for count in counts.unique().tolist():
        rows = (counts == count).nonzero()[:, 0]
        part = take(history, rows)
        some, bins = _backtested(take(tracks, rows), part, count, setup)
        model = refit_paths(observe(part, setup.grid, some.band), some.paths)
        put(result, rows, _with_paths(some, model, bins, part, setup))
    # While the window fills, the paths are still being found.
    due = (result.next_span // _REFITS_PER_WINDOW).maximum(counts)
    return result._replace(due=due).filled(phase=Phase.TESTED)


def _sampling(soundings: Soundings, counts: Tensor, aperture: Aperture) -> Tensor:
    """Return on the CPU what a factor depends on: weights and times, and the tones' weights."""
    if soundings.is_masked(counts).any():  # Only then must a device be asked.
        weights, *_, tones = aperture.weights
        parts = torch.cat([weights, aperture.points[0] * weights, tones], 1).cpu()
        weights, times, tones = parts.split([weights.shape[1]] * 2 + [tones.shape[1]], 1)
    else:
        times, held = soundings.padded(counts)
        weights, times = held.double(), times * held
        tones = weights.new_ones(len(weights), soundings.data.shape[-1])
    unused = WINDOW - times.shape[1]
    over_time = torch.nn.functional.pad(torch.stack([weights, times], 1), (unused, 0))
    return torch.cat([over_time.flatten(1), tones], 1)


def solved(
    tracks: Tracks, factors: Factors, soundings: Soundings, setup: Setup
) -> tuple[Tracks, Factors]:
    """Solve ``x = (S^H S + n / p)^-1 S^H y``. The factor is kept while the sampling repeats."""
    counts = tracks.span.minimum(soundings.counts)
    observation = observe(tracks.recent(soundings, counts), setup.grid, tracks.band)
    sampling = _sampling(soundings, counts, observation.aperture)
    stale = ((sampling - tracks.sampling).abs() > 1e-6).any(1).nonzero()[:, 0]
    if len(stale):
        at, aperture = row_index(stale, soundings.data.device), observation.aperture
        part = Aperture([x[at] for x in aperture.points], [x[at] for x in aperture.weights])
        fresh, factor = _factorised(take(tracks, stale), part)
        tracks, factors = Tracks(*map(Tensor.clone, tracks)), Factors(factors.factor.clone())
        put(tracks, stale, fresh._replace(sampling=sampling[stale]))
        put(factors, stale, Factors(factor))
    return _with_amplitudes(tracks, observation, factors.factor), factors
