"""Centring a Doppler spectrum, whose mean cannot be told from a drift of the radio's phase."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from padtorch.core.elementary import nonzero, rescale
from padtorch.core.history import History
from padtorch.core.precision import widen
from padtorch.functional.bins.noise import weak_bin_power
from padtorch.functional.bins.selection import bin_power, strongest, take_bins
from padtorch.functional.doppler.band import occupied_range, usual_gap
from padtorch.functional.doppler.grid import centred_points, doppler_grid, packed_square
from padtorch.functional.doppler.model import DopplerModel
from padtorch.functional.linalg.gram import mean_diagonal, time_gram

_POINTS_PER_SAMPLE = 8  # Of a Doppler grid: enough for spectra that are kept smooth.
# The power of the distance from the centre that the spectrum is weighed by: a low one centres a
# compact spectrum, and a high one finds the gap in one that nearly fills the band.
COMPACT, _FILLING = 4, 24
_TIE_BREAK = 0.002  # On the squared distance: it picks the middle where a high power is flat.
_SPECTRUM_ROUNDS = 20  # The gap shows only once the empty Dopplers have died out.
_START_MODEL_ERROR = 0.01  # Of the power, for what aligning has left.
_WEAK_BIN = 10.0  # In the search for the gap, bins count alike down to this many times the noise.
_MOVING = 0.1  # With less of the spectrum beyond one resolution cell from zero, it is not moved.
_EMPTY = 1e-4  # Of the mean spectrum: below this, a Doppler is empty.
_PEAKED_BINS = 192  # The strongest, whose peaks give the middle of a spectrum at uneven times.
_REACH = 1.3  # Times half the range of those peaks: any further out are taken for aliases,
_LEAST_REACH = 0.6  # but none within this many sampling rates, where aliases cannot lie.


def band_dopplers(band: Tensor, samples: int) -> Tensor:
    """Return a grid ``[user, doppler]`` over the band for so many samples; its middle one is 0."""
    return band[:, None] * centred_points(_POINTS_PER_SAMPLE * samples + 1, band.device)


def spectrum_centre(power: Tensor, dopplers: Tensor, exponent: int) -> Tensor:
    """Return the Doppler ``[user, 1]`` whose removal keeps a spectrum off the edges of its band."""
    count = power.shape[-1]
    index = torch.arange(count, device=power.device)
    wrapped = (index - index[:, None] + count // 2) % count - count // 2
    distance = widen(wrapped) / (count / 2)
    cost = power.detach() @ (distance**exponent + _TIE_BREAK * distance.square())
    return dopplers.gather(1, cost.argmin(1, keepdim=True))


def levelled_gram(bins: Tensor) -> list[Tensor]:
    """Return what :func:`lost_doppler` needs of aligned ``[user, time, series, bin]``.

    That is a Gram matrix over time in which weak bins count as strong ones, its noise, and the
    plain products of neighbouring samples.
    """
    power = bin_power(bins)
    noise = weak_bin_power(power)[:, None].to(power.dtype)
    weight = 1 / nonzero(power + _WEAK_BIN * noise)
    levelled = rescale(bins, weight.sqrt()[:, None, None])
    pairs = torch.linalg.vecdot(bins[:, :-1].flatten(2), bins[:, 1:].flatten(2))
    return [time_gram(levelled.flatten(2).mT), (noise * weight).mean(1), pairs]


def _levelled_spectrum(
    gram: Tensor, noise: Tensor, history: History, overlap: Tensor, dopplers: Tensor
) -> Tensor:
    """Return the spectrum ``[user, doppler]`` of a :func:`levelled_gram`."""
    gram = gram[:, None]
    level = nonzero(mean_diagonal(gram))[..., None]
    grid = doppler_grid(dopplers, history.sample_times(), history.times is None)
    flat = torch.full_like(dopplers, 1 / dopplers.shape[1])[:, None]
    floor = noise.view(-1, 1, 1) / level
    model_error = torch.full_like(floor, _START_MODEL_ERROR)
    start = DopplerModel(grid, flat, floor, model_error, overlap=overlap[:, None])
    return start.fit(gram / level[..., None], _SPECTRUM_ROUNDS, fast=True).power[:, 0]


def _mean_doppler(pairs: Tensor, times: Tensor, overlap: Tensor) -> Tensor:
    """Return the pulse-pair estimate ``[user, 1]``: the phase of the correlation at lag 1."""
    pairs = pairs * overlap.diagonal(1, 1, 2)
    return pairs.sum(1, keepdim=True).angle() / (math.tau * usual_gap(times))


def lost_doppler(
    summary: Sequence[Tensor], history: History, overlap: Tensor, band: Tensor
) -> Tensor:
    """Return the Doppler ``[user, 1]`` to remove from bins with this :func:`levelled_gram`.

    At even times the spectrum is known only around a circle, and a slot between two samples needs
    to know where that is cut. The emptiest part goes to the edge. A channel that hardly moves
    loses its mean Doppler instead, so that it stands still; but if it lies in a single bin, the
    others' noise counts as motion, and a common Doppler remains.
    """
    (gram, noise, pairs), times = summary, history.sample_times()
    dopplers = band_dopplers(band, times.shape[1])
    spectrum = _levelled_spectrum(gram, noise, history, overlap, dopplers)
    resolved = (dopplers * times[:, :1]).abs() > 1
    moving = (spectrum * resolved).sum(1, True) > _MOVING * spectrum.sum(1, True)
    occupied = (spectrum * dopplers.shape[1] / _EMPTY).log1p()
    centre = spectrum_centre(occupied, dopplers, _FILLING)
    return torch.where(moving, centre, _mean_doppler(pairs, times, overlap))


def peaked_bins(bins: Tensor) -> Tensor:
    """Return the strongest of ``[user, time, series, bin]``, for :func:`middle_doppler`."""
    power = bin_power(bins)
    return take_bins(bins, strongest(power, min(_PEAKED_BINS, power.shape[1])))


def middle_doppler(strong: Tensor, times: Tensor, band: Tensor) -> Tensor:
    """Do as :func:`lost_doppler` for uneven times: return the middle of the bins' own Dopplers.

    One spectrum of all bins would be full of near aliases, but a single bin mostly peaks at its
    true Doppler ``f_b``, the more surely the more its periodogram is concentrated there. The result
    minimises ``sum_b w_b u / (1 + u)`` for ``u = ((f_b - f) / reach)^24``. That is nearly the
    midpoint of the outermost peaks, but those that lie beyond the reach do not move it.
    """
    dopplers = band_dopplers(band, times.shape[1])
    grams = packed_square(strong.flatten(0, 1).mH).unflatten(0, strong.shape[:2])
    periodogram = doppler_grid(dopplers, times, False, strong.dtype).quadratic_form(grams).mT
    height, place = periodogram.max(1)
    peaks, weight = dopplers.gather(1, place), (height / nonzero(periodogram.mean(1))).square()
    low, high = occupied_range(peaks, weight)
    reach = (_REACH * (high - low) / 2).maximum(_LEAST_REACH / times.diff().mean(1, True))
    far = ((peaks[:, None] - dopplers[..., None]) / reach[..., None]) ** _FILLING
    cost = (weight[:, None] * far / (1 + far)).sum(-1)
    return dopplers.gather(1, cost.argmin(1, keepdim=True))
