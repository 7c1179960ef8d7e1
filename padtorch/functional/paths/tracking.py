"""Following paths from sounding to sounding: the test, the search, the refit and the solve."""

import math

import torch
from torch import Tensor

from padtorch.core.constants import identity
from padtorch.core.elementary import abs2, item_scale, nonzero
from padtorch.core.history import History
from padtorch.core.records import Soundings, put, row_index, take
from padtorch.functional.doppler.band import occupied_range
from padtorch.functional.doppler.bin_fit import BinModel, fit_bins
from padtorch.functional.paths.amplitudes import (
    principal,
    solved_amplitudes,
    spread_paths,
)
from padtorch.functional.paths.detection import Detector
from padtorch.functional.paths.fit import strongest_paths
from padtorch.functional.paths.observation import (
    Observation,
    observe,
    observe_steady,
    search_band,
)
from padtorch.functional.paths.offsets import corrected, correction, no_offsets
from padtorch.functional.paths.response import calibrated
from padtorch.functional.paths.rounds import Unknown, bin_power, fit_round, moved
from padtorch.functional.paths.search import (
    DENSE_BLOCK,
    DENSE_PROPOSALS,
    WIDENING,
    alike,
    is_crowded,
    padded,
    paths_of,
    search_paths,
)
from padtorch.functional.paths.steering import Aperture, PathModel, Posterior, steering_gram
from padtorch.functional.paths.tracks import WINDOW, Factors, Phase, Setup, Tracks

BINS_WINDOW = 16  # Soundings that the per-bin model and the first search see.
FIRST_SEARCH = 12  # Soundings before it.
HELD_OUT = (2, 8)  # The fewest and the most soundings that a backtest predicts.
_WINDOW_CYCLES = 6.0  # Of the largest Doppler. Over more of them, the paths drift too far.
_REFITS_PER_WINDOW = 3
_SEARCH_ROUNDS = 10  # At most. The refits go on from there.
USUAL_ROOM = 192  # For paths. A user gets more while its residual holds further ones.
# A refit's rounds, the blocks of their steps, and the most new paths in each.
_USUAL_REFIT, _DENSE_REFIT = (1, [0], 32), (2, [DENSE_BLOCK], DENSE_PROPOSALS)
_DAMPING = 0.006
_DENSE_POINTS = 128  # Beyond one for each path. Spreading weaker paths too is not worth its time.
MOST_ROOM = 320  # More would double the time of a dense channel again.
_MISS_MEMORY = 0.8  # The weight of the earlier misses.
_JUMP_NOISE, _JUMP_ERROR = 1.4, 4.0  # A sounding that misses by more than so many times is a jump.
_LONGEST_GAP = 1.5  # In mean gaps. Up to it the error grows with the cube; more is a pause.


def expected_sounding(tracks: Tracks, soundings: Soundings, setup: Setup) -> tuple[History, Tensor]:
    """Return the newest sounding in units of the scale, and what the paths predicted for it."""
    pair = tracks.recent(soundings, torch.full_like(soundings.counts, 2))
    newest, gap = pair.newest(1), -pair.sample_times()[:, :1]
    return newest, tracks.channel(gap, soundings.data, setup.grid) * newest.mask


def gap_stretch(soundings: Soundings) -> Tensor:
    """Return how much more than usual ``[user]`` the newest gap lets a prediction miss."""
    gaps = soundings.padded(soundings.counts.clamp(max=FIRST_SEARCH))[0].diff()
    stretch = (gaps[:, -1] / gaps.mean(1)).clamp(1, _LONGEST_GAP) ** 3
    return stretch.to(soundings.data.device, non_blocking=True)


def tested(
    tracks: Tracks, newest: History, expected: Tensor, stretch: Tensor | float = 1.0
) -> tuple[Tracks, Tensor]:
    """Compare a sounding with its prediction, and tell ``[user]`` whether the channel has jumped.

    The miss ``m`` is the mean squared difference over what was observed. Its usual size ``u`` is a
    running mean, of which the thermal noise ``n`` varies far less than the rest::

        jumped = m > 1.4 u + 4 stretch (u - n)
    """
    coverage = newest.mask.flatten(1).double().mean(1)
    miss = abs2(newest.data - expected).mean((1, 2, 3, 4)) / nonzero(coverage)
    usual = torch.where(tracks.miss > 0, tracks.miss, miss)
    limit = _JUMP_NOISE * usual + _JUMP_ERROR * stretch * (usual - tracks.thermal).relu()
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
    window = longest.clamp(FIRST_SEARCH, WINDOW).long().cpu()
    parameters, power = (padded(x, tracks.power.shape[1]) for x in model[:2])
    paths = PathModel(principal(parameters), power, model.noise)
    tracks = tracks._replace(**paths._asdict(), window=window).filled(sampling=-1)
    return tracks._replace(
        span=tracks.next_span,
        thermal=bins.groups.stats.noise,
        level=bins.power().sum(1),
        band=search_band(history, bins, setup.max_doppler),
    )


def _with_offsets_removed(
    soundings: Soundings, observation: Observation, offsets: Tensor, setup: Setup
) -> Soundings:
    """Correct the newest soundings, which the ``observation`` holds."""
    if not setup.align:
        return soundings
    data, factor = soundings.data.clone(), correction(observation, offsets)
    data[:, -factor.shape[1] :] *= factor.to(data.dtype)
    return soundings._replace(data=data)


def searched(tracks: Tracks, soundings: Soundings, setup: Setup) -> tuple[Tracks, Soundings]:
    """Find the paths from nothing, as OffGridPAD does, on the soundings since the last jump."""
    scale = item_scale(soundings.data[:, -FIRST_SEARCH:]).flatten().double()
    tracks, most = tracks._replace(scale=scale), tracks.power.shape[1]
    history = tracks.recent(soundings, tracks.since.clamp(max=BINS_WINDOW))
    bins = fit_bins(history, setup.grid, setup.max_doppler)
    observation = observe_steady(history, bins, setup.max_doppler)[0]
    model, offsets, room, response, _ = search_paths(observation, most, _SEARCH_ROUNDS)
    tracks = tracks._replace(room=room.clamp(min=min(USUAL_ROOM, most)), response=response)
    tracks = tracks.filled(phase=Phase.SEARCHED, miss=0, backtest=0)
    tracks = _with_paths(tracks._replace(due=held_out(history, setup)), model, bins, history, setup)
    return tracks, _with_offsets_removed(soundings, observation, offsets, setup)


def _centred(model: PathModel, offsets: Tensor, aperture: Aperture) -> tuple[PathModel, Tensor]:
    """Move the middle of the paths' Dopplers into the offsets, as a drift of the radio's phase."""
    parameters, offsets = model.parameters.clone(), offsets.clone()
    low, high = occupied_range(parameters[:, 0], model.power.sqrt())
    parameters[:, 0] -= (low + high) / 2
    offsets[:, 2] += math.pi * (low + high) * aperture.points[0]
    return model._replace(parameters=parameters), offsets


def refit_paths(
    observation: Observation, model: PathModel, response: Tensor, align: bool
) -> tuple[PathModel, Tensor, Tensor, Tensor]:
    """Move the last fit's paths and response onto a later window.

    Those two are returned, then the offsets, and who needs more room.

    A round of the search, then peaks of the residual in place of the weakest paths, then a last
    step. With one step alone the paths lose track, and a dense channel needs a second round.
    """
    room, offsets = model.power.shape[1], no_offsets(observation)
    profile, detector = bin_power(observation.data), Detector(observation)
    rounds, blocks, count = _DENSE_REFIT if room > USUAL_ROOM else _USUAL_REFIT
    for _ in range(rounds):
        fit = fit_round(
            observation, profile, model, offsets, response, blocks, Unknown(align), _DAMPING
        )
        model = detector.add_paths(fit.model, fit.residual, count, torch.ones_like(model.noise))
        model, offsets, response = strongest_paths(model, room), fit.offsets, fit.response
    model = moved(corrected(calibrated(observation, response), offsets), model, blocks, _DAMPING)
    if align:
        model, offsets = _centred(model, offsets, observation.aperture)
    return model, response, offsets, is_crowded(fit)


def _factorised(tracks: Tracks, aperture: Aperture) -> tuple[Tracks, Tensor]:
    """Spread the paths, and factorise their solve for this sampling."""
    places, shares, noise = map(Tensor.clone, tracks.spread)
    users, points = shares.shape
    factor = identity(points, torch.complex128, shares.device).repeat(users, 1, 1)
    for _, some, room in alike(tracks.room, shares.device):
        own, count = aperture.of_users(some), room + _DENSE_POINTS if room > USUAL_ROOM else points
        wide = spread_paths(paths_of(tracks.paths, some, room), own, count)
        places[some], shares[some] = (padded(x, points) for x in wide[:2])
        noise[some], used = wide.noise, wide.power.shape[1]
        factor[some, :used, :used] = Posterior.of(
            steering_gram(own.axes(wide.parameters)), wide
        ).factor
    return tracks._replace(points=places, point_power=shares, point_noise=noise), factor


def _with_amplitudes(tracks: Tracks, observation: Observation, factor: Tensor) -> Tracks:
    ideal = calibrated(observation, tracks.response)
    amplitude = solved_amplitudes(ideal, tracks.spread, factor)[0]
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


def refitted(tracks: Tracks, soundings: Soundings, setup: Setup) -> tuple[Tracks, Soundings]:
    """Test the paths on soundings that they have not seen, and then move them onto those."""
    tracks = tracks.at_unit_level() if setup.align else tracks
    history = tracks.recent(soundings, tracks.next_span)
    counts, most = held_out(history.newest(FIRST_SEARCH), setup), tracks.power.shape[1]
    result, kinds = Tracks(*map(Tensor.clone, tracks)), torch.stack([counts, tracks.room], 1)
    heard = Soundings(*map(Tensor.clone, soundings)) if setup.align else soundings
    for count, room in kinds.unique(dim=0).tolist():
        rows = ((counts == count) & (tracks.room == room)).nonzero()[:, 0]
        part, own = take(history, rows), take(heard, rows)
        some, bins = _backtested(take(tracks, rows), part, count, setup)
        observation, model = observe(part, setup.grid, some.band), strongest_paths(some.paths, room)
        model, response, offsets, crowded = refit_paths(
            observation, model, some.response, setup.align
        )
        some = some._replace(
            response=response, room=(room + WIDENING * crowded.cpu()).clamp(max=most)
        )
        put(result, rows, _with_paths(some, model, bins, part, setup))
        put(heard, rows, _with_offsets_removed(own, observation, offsets, setup), own)
    # While the window fills, the paths are still being found.
    due = (result.since.minimum(result.window) // _REFITS_PER_WINDOW).maximum(counts)
    return result._replace(due=due).filled(phase=Phase.TESTED), heard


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
        part = observation.aperture.of_users(row_index(stale, soundings.data.device))
        fresh, factor = _factorised(take(tracks, stale), part)
        tracks, factors = Tracks(*map(Tensor.clone, tracks)), Factors(factors.factor.clone())
        put(tracks, stale, fresh._replace(sampling=sampling[stale]))
        put(factors, stale, Factors(factor))
    return _with_amplitudes(tracks, observation, factors.factor), factors
