"""Removing the random phase, timing offset and gain of each measured sample."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from padtorch.core.chunks import map_chunks_to_many
from padtorch.core.constants import free_to_read
from padtorch.core.elementary import abs2, nonzero, phasor, rescale
from padtorch.core.frame import map_histories
from padtorch.core.history import History
from padtorch.core.neighbours import newest_seen
from padtorch.core.precision import wide_complex, widen
from padtorch.functional.bins.noise import weak_bin_power
from padtorch.functional.bins.selection import bin_power, strongest, take_bins
from padtorch.functional.bins.transform import Grid, check_grid, to_beams
from padtorch.functional.doppler.band import WIDEST, resolved_band, usual_gap
from padtorch.functional.doppler.jitter import jitter_variance
from padtorch.functional.repair.autofocus import Offsets, refine
from padtorch.functional.repair.centring import (
    band_dopplers,
    levelled_gram,
    lost_doppler,
    middle_doppler,
    peaked_bins,
)
from padtorch.functional.repair.chaining import chained
from padtorch.functional.repair.first_phases import initial_turns
from padtorch.functional.repair.live_tones import Tones, live_tones, tone_mask
from padtorch.functional.repair.missed import without_missed
from padtorch.functional.repair.resampling import check_repairable
from padtorch.functional.repair.timing import band_position, match_timing

# A CPU's pieces are this many times as large as usual, since the autofocus has many small steps.
# Passes over whole histories are cut up again, as if they made so many copies.
_LARGER_PIECES, _PASS_COST = 4, 6
_BINS = 48  # The strongest, which hold nearly all that tells the offsets.
_SATURATION = 10.0  # From this SNR on, bins have the same say in the first estimate.
# The first search counts Dopplers from one bin's, which may lie at an edge of the band.
_WIDER = 1.5
_MOST_REFINED = 48  # Samples. The cost grows with the cube; older ones keep their first estimate.
_GAIN_JITTER = 0.02  # In squared nepers, about 1 dB: that of a radio whose gains are refocused.
_EVIDENCE = 6.0  # Offsets count as the radio's if they are this much rougher than their errors.


def _overlap(history: History) -> Tensor:
    """Return how much of their entries two samples share, ``[user, time, time]``."""
    unit = torch.nn.functional.normalize(widen(history.mask.flatten(2)), dim=-1)
    return unit @ unit.mT


def _beams(data: Tensor, grid: Grid | None) -> Tensor:
    """Return ``[user, time, rx and polarisation, beam, freq]``; without a grid, one beam."""
    if grid is None:
        return data.flatten(2, 3)[:, :, :, None]
    return to_beams(data, grid).unflatten(3, (grid[0], -1)).flatten(2, 3)


def _strong_bins(
    beams: Tensor, timing: Tensor, groups: int, present: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the strongest bins at unit power, with two derivatives by timing, and their noise."""
    slope = 1j * math.tau * band_position(beams.shape[-1], beams.device)
    turned = beams * (timing[..., None] * slope).exp().to(beams.dtype)[:, :, None, None]
    bins = torch.fft.ifft(turned, norm="ortho").flatten(3)
    power = widen(bin_power(bins)) / nonzero(present.mean(1, keepdim=True))
    index = strongest(power, min(_BINS, power.shape[1]))
    level = nonzero(power.gather(1, index))
    sloped = (torch.fft.ifft(turned * (slope**n).to(beams.dtype), norm="ortho") for n in (1, 2))
    strong = [take_bins(bins, index), *(take_bins(x.flatten(3), index) for x in sloped)]
    taylor = torch.stack(strong).unflatten(3, (groups, -1))
    noise = weak_bin_power(power)[:, None] * (power.shape[1] >= 8)
    return rescale(taylor, level.rsqrt().to(beams.real.dtype)[..., None, None, None]), noise / level


def _within_parts(values: Tensor, overlap: Tensor) -> Tensor:
    """Take from ``[user, group, time]`` the mean over the samples that cover the same part."""
    return values - values @ overlap / nonzero(overlap.sum(1, keepdim=True))


def _phase_errors(turn: Tensor, times: Tensor, overlap: Tensor, band: Tensor) -> Tensor:
    """Return the angles of ``[user, group, time]``, less one Doppler and each part's mean phase."""
    dopplers = band_dopplers(band, times.shape[1])
    steady = turn[:, None] * phasor(-dopplers[..., None] * times[:, None], turn.dtype)[:, :, None]
    errors = steady * (steady @ overlap.to(steady.dtype)[:, None]).conj()
    best = errors.real.sum((2, 3)).argmax(1)
    return errors[torch.arange(best.shape[0], device=best.device), best].angle()


def _is_rough(values: Tensor, history: History, error: Tensor) -> Tensor:
    """Tell, ``[user, 1]``, whether offsets ``[user, group, time]`` jitter beyond their errors."""
    groups = values.shape[1]
    times = history.sample_times().repeat_interleave(groups, 0)
    present = history.present.repeat_interleave(groups, 0)
    variance = jitter_variance(values.flatten(0, 1), times, present).view(-1, groups).mean(1)
    too_few_samples = variance == 0
    return ((variance > _EVIDENCE * error) | too_few_samples)[:, None]


def _which_rough(
    found: Offsets, errors: Tensor, history: History, overlap: Tensor, band: Tensor
) -> list[Tensor]:
    """Return :func:`_is_rough` of the phase, the timing and the gain."""
    phase = _phase_errors(found.turn.detach(), history.sample_times(), overlap, band)
    timing = _within_parts(found.timing.detach()[:, None], overlap)
    log_gain = _within_parts(found.log_gain.detach()[:, None], overlap)
    return [_is_rough(x, history, errors[:, at]) for at, x in enumerate((phase, timing, log_gain))]


def _joined(first: Offsets, newest: Offsets, times: Tensor) -> Offsets:
    """Continue the ``newest`` samples' offsets backwards by the ``first`` estimates of all."""
    older = times.shape[1] - newest.timing.shape[1]
    if not older:
        return newest
    change = newest.turn * first.turn[..., older:].conj()
    drift = (change[..., 1:] * change[..., :-1].conj()).sum(-1, keepdim=True).angle() / math.tau
    ages = (times[:, :older] - times[:, older, None]) / usual_gap(times)
    turn = first.turn[..., :older] * change[..., :1] * phasor(drift * ages[:, None], change.dtype)

    def continued(early: Tensor, late: Tensor) -> Tensor:
        return torch.cat([early[:, :older] - early[:, older, None] + late[:, :1], late], 1)

    timing = continued(first.timing, newest.timing)
    log_gain = continued(first.log_gain, newest.log_gain)
    return Offsets(torch.cat([turn, newest.turn], -1), timing, log_gain)


def _in_cache(
    function: Callable[..., Sequence[Tensor]], data: Tensor, *rest: Tensor
) -> Sequence[Tensor]:
    """Make some passes over whole histories: on a CPU, a few users of a large piece at a time."""
    if not data.is_cpu:
        return function(data, *rest)
    return map_chunks_to_many(function, data, *rest, item_dims=4, cost=_PASS_COST)


def _common_doppler(
    history: History,
    grid: Grid | None,
    offsets: Offsets,
    overlap: Tensor,
    band: Tensor,
    periodic: Tensor,
) -> Tensor:
    """Return the Doppler ``[user, 1]`` to remove after the offsets have been."""
    is_even = history.times is None
    is_cut = is_even or not free_to_read(periodic) or bool(periodic.any())

    def summaries(data: Tensor, present: Tensor, *found: Tensor) -> list[Tensor]:
        beams = _beams(_removed(data, present, Offsets(*found)), grid)
        bins = torch.fft.ifft(beams, norm="ortho").flatten(3)
        return [*(levelled_gram(bins) if is_cut else ()), *(() if is_even else [peaked_bins(bins)])]

    found = _in_cache(summaries, history.data, history.present, *offsets)
    if is_even:
        return lost_doppler(found, history, overlap, band)
    middle = middle_doppler(found[-1], history.sample_times(), band)
    return (
        torch.where(periodic[:, None], lost_doppler(found[:3], history, overlap, band), middle)
        if is_cut
        else middle
    )


def _offsets(history: History, grid: Grid | None, groups: int, gain: bool) -> Offsets:
    """Estimate the offsets, for ``groups`` of series that each have phases of their own."""
    times, present, overlap = history.sample_times(), history.present, _overlap(history)
    band = resolved_band(history)
    periodic = band * usual_gap(times)[:, 0] < 0.99 * WIDEST / 2  # The band ends at an alias.

    def timed_bins(data: Tensor, present: Tensor) -> list[Tensor]:
        beams = _beams(data, grid)
        timing = match_timing(beams, present)
        taylor, noise = _strong_bins(beams, timing, groups, present)
        return [timing, taylor.movedim(0, 1), noise]

    # 1. The timing, from magnitudes alone.
    timing, taylor, noise = _in_cache(timed_bins, history.data, present)
    taylor = taylor.movedim(1, 0)
    # 2. The gain, as the mean over many bins that each fade on their own.
    weight = 1 / (1 + _SATURATION * noise)
    power = (abs2(taylor[0]).mean((2, 3)) * weight[..., None]).sum(1) / weight.sum(1, keepdim=True)
    log_gain = nonzero(power).log() / 2 * gain
    # 3. The phase, from lag products.
    steady = rescale(taylor[0], log_gain.neg().exp().to(taylor.real.dtype)[:, None, None, None])
    turn = initial_turns(steady, weight, times, overlap, torch.where(periodic, band, _WIDER * band))
    first = Offsets(turn, timing, log_gain)
    # 4. All three together, by maximum likelihood.
    recent, newest = history.newest(_MOST_REFINED), slice(-_MOST_REFINED, None)
    overlap, start = overlap[:, newest, newest], Offsets(*(x[..., newest] for x in first))
    found, errors = refine(taylor[..., newest], noise, start, recent, overlap, band, gain)
    # 5. Move the spectrum to the middle of the band.
    doppler = _common_doppler(recent, grid, found, overlap, band, periodic)
    turn = found.turn * phasor(-doppler * recent.sample_times(), turn.dtype)[:, None]
    turn, timing, log_gain = _joined(first, found._replace(turn=turn), times)
    # 6. A radio that keeps its phase, its timing or its gain is left as it is.
    rough_phase, rough_timing, rough_gain = _which_rough(found, errors, recent, overlap, band)
    # Parts of the band do differ in power.
    log_gain = _within_parts(log_gain[:, None], _overlap(history))[:, 0]
    turn = torch.where(rough_phase[..., None], turn, 1)
    return Offsets(turn, timing * rough_timing, log_gain * rough_gain)


def _removed(data: Tensor, present: Tensor, offsets: Offsets) -> Tensor:
    """Remove the offsets, relative to those of the newest sample."""
    (turn, timing, log_gain), newest = offsets, newest_seen(present > 0)
    timing, log_gain = (x - x.gather(1, newest) for x in (timing, log_gain))
    turn = turn * turn.gather(2, newest[:, None].expand(-1, turn.shape[1], 1)).conj()
    ramp = phasor(timing[..., None] * band_position(data.shape[-1], data.device), data.dtype)
    of_groups = rescale(turn.mT, log_gain.neg().exp()[..., None]).to(data.dtype)
    factor = of_groups[..., None] * ramp[:, :, None]
    groups = data.flatten(2, 3).unflatten(2, (turn.shape[1], -1))
    return (groups * factor[:, :, :, None]).view_as(data)


def align_live(
    history: History,
    missing: Tensor | None,
    tones: Tones | None,
    grid: Grid | None,
    gain: bool,
    per_rx: bool,
    per_antenna: bool,
    per_tone: bool = False,
) -> tuple[History, Tensor]:
    """Return what :func:`align` does, with its mask, and the live tones ``[..., freq]``."""
    history = history.checked().masked()
    data, (rx, tx, count) = history.data, history.data.shape[-3:]
    grid = (1, tx, 1) if grid is None else grid
    check_repairable(data)
    if per_tone and (per_antenna or tx == 1):
        raise ValueError(
            "per_tone compares directions across the base station's antennas, so it needs several "
            f"that keep their phases; found tx={tx} and per_antenna={per_antenna}"
        )
    check_grid(data, grid)
    if tones is not None:
        live = tone_mask(tones, count, data.device).expand(*data.shape[:-4], -1)
        history = history._replace(data=torch.where(live[..., None, None, None, :], data, 0))
    history = without_missed(history, missing)

    def find_live(given: History) -> list[Tensor]:
        if per_tone or given.is_partial():  # Neighbouring samples cannot be compared tone by tone.
            return [(given.data != 0).flatten(-4, -2).any(-2)]
        return [live_tones(given.data, given.present == 0, per_antenna=per_antenna)]

    if tones is None:
        live = history.by_coverage(find_live)[0]

    def correct(chunk: History, kept: Tensor) -> list[Tensor]:
        chunk = chunk._replace(data=chunk.data * kept[:, None, None, None])
        if per_tone:
            chunk = chunk._replace(data=chained(chunk.data, per_rx))
        if per_antenna:  # Its beams are scrambled.
            offsets = _offsets(chunk, None, rx * tx, gain)
            chunk = chunk._replace(data=_removed(chunk.data, chunk.present, offsets))
        return [
            _removed(chunk.data, chunk.present, _offsets(chunk, grid, rx if per_rx else 1, gain))
        ]

    # In copies of the history: its transforms, and a matrix over time for each bin and group.
    groups = 4 + (rx * tx if per_antenna else 0)
    cost = 4 + _BINS * min(data.shape[-4], _MOST_REFINED) * groups / (rx * tx * count)
    cost = cost / _LARGER_PIECES if data.is_cpu else cost
    aligned = map_histories(correct, history, live, method="align", cost=cost)[0]
    return history._replace(data=aligned), live


def align(
    history: Tensor,
    missing: Tensor | None = None,
    *,
    tones: Tones | None = None,
    gain: bool = True,
    per_antenna: bool = False,
    per_rx: bool = False,
    grid: Grid | None = None,
    times: Tensor | None = None,
    observed: Tensor | None = None,
    per_tone: bool = False,
) -> Tensor:
    """Give all samples of ``[..., time, rx, tx, freq]`` the phase, timing and gain of the newest.

    The model is ``y[t, k] = g[t] exp(j (phase[t] + slope[t] k)) h[t, k]`` on the tone ``k``. The
    offsets minimise ``sum_b x_b^H R_b^-1 x_b`` over the strongest angle-delay bins ``x_b`` of
    ``h``, each with its own Doppler model ``R_b``: a maximum-likelihood autofocus, as radar imaging
    has it. Offsets that show no jitter beyond their own error are not removed. Otherwise the mean
    Doppler, which cannot be told from a phase drift, goes too; precoding does not depend on it.

    Args:
        history: At least 2 samples.
        missing: As for :func:`fill_gaps`. Lost samples are skipped, and come back zero.
        tones: The live subcarriers, as a mask or as indices; by default those that
            :func:`live_tones` finds. The others come back zero.
        gain: Also remove a gain common to all antennas.
        per_antenna: Let the phase jump for each pair of antennas on its own.
        per_rx: Let it jump for each of the user's antennas, as antenna switching does.
        grid: ``PanelArray.grid``. By default the antennas count as one row, which separates the
            paths less well.
        times: As for :func:`spectral_pad`; likewise ``observed``.
        per_tone: Each tone has a phase of its own, as eigenvectors do. They are :func:`chained`
            first.

    >>> static = torch.randn(4, 8, dtype=torch.cfloat, generator=torch.Generator().manual_seed(0))
    >>> turning = static * 1j ** torch.tensor([1, 3, 2, 2, 1, 0]).view(6, 1, 1, 1)
    >>> torch.allclose(align(turning), turning[-1], atol=0.01)
    True
    """
    given = History(history, times, observed)
    return align_live(given, missing, tones, grid, gain, per_rx, per_antenna, per_tone)[0].data


def refocused(history: History, grid: Grid, per_rx: bool, gain: bool = False) -> Tensor:
    """Return the factor ``[user, time, rx or 1, 1, 1]`` that mends nearly aligned phases and gains.

    Soundings that are each aligned to their prediction drift off: a chirp in the past is predicted
    to go on, and grows. Paths take it up, but the smooth spectra of the autofocus do not.
    """
    zero, groups = torch.zeros_like(history.sample_times()), history.data.shape[2] if per_rx else 1
    taylor, noise = _strong_bins(_beams(history.data, grid), zero, groups, history.present)
    start = Offsets((zero + 1).to(wide_complex())[:, None].expand(-1, groups, -1), zero, zero)
    overlap, band = _overlap(history), resolved_band(history)
    turn, _, log_gain = refine(taylor, noise, start, history, overlap, band, gain, _GAIN_JITTER)[0]
    return rescale(turn.mT, log_gain.neg().exp()[..., None])[..., None, None]
