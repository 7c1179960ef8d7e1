"""What a network sees of each fitted spectrum. No array, scale, phase or pattern shows in it."""

import math
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from padtorch.core.elementary import abs2, nonzero, phasor
from padtorch.core.precision import wide_complex
from padtorch.functional.doppler.band import usual_gap
from padtorch.functional.doppler.bin_fit import BinModel
from padtorch.functional.doppler.grid import centred_points, pack

ALONG_DOPPLER = (
    "spectrum",
    "the user's spectrum",
    "the mean spectrum of all bins",
    "the spectrum of its beam",
    "its neighbours along columns",
    "its neighbours along rows",
    "its neighbours along delay",
    "Capon spectrum",
    "periodogram",
    "the last round's factor",
    "distance from zero Doppler",
)
CONSTANT = (
    "noise",
    "least model error",
    "mean model error",
    "newest model error",
    "all jumps",
    "newest jumps",
    "power over the user's",
    "series",
    "is a group of weak bins",
    "degrees of freedom",
    "resolution cells in the band",
    "band over the sampling rate",
    "samples",
    "scatter of the user's Gram matrix",
    "unevenness of the times",
)
FEATURES = len(ALONG_DOPPLER) + len(CONSTANT)
TIMING_FEATURES = 3
POOLED_POINTS = 3  # Of the fit's grid in one of the network's: six remain for each sample.
_LOG_UNIT = 4.0  # Nepers, so that 17 dB make one unit.
_BELOW_NOISE, _LEAST = 0.03, 1e-7  # Lower values differ by rounding alone.


class LastRound(NamedTuple):
    """What a round on each bin's own ``gram``, without pooling, showed along Doppler.

    The ``factor`` on ``p`` is ``a^H M a / a^H R^-1 a``; the ``capon`` spectrum ``1 / a^H R^-1 a``.
    """

    gram: Tensor
    factor: Tensor
    capon: Tensor


def last_round(model: BinModel) -> tuple[BinModel, LastRound]:
    """Fit each bin for one more round, on its own samples alone."""
    gram = model.groups.stats.gram() * (1 / model.level)[..., None, None]
    doppler, factor, expected = model.doppler.fit_with_forms(gram, 1, model.seen, fast=False)
    return model._replace(doppler=doppler), LastRound(gram, factor, 1 / expected)


def _log(x: Tensor, floor: Tensor | float = _LEAST) -> Tensor:
    return (x + floor).log() / _LOG_UNIT


def _pooled(x: Tensor, dtype: torch.dtype) -> Tensor:
    """Average neighbouring points. A sum along so short an axis would be several times slower."""
    parts = x.unflatten(-1, (-1, POOLED_POINTS)).unbind(-1)
    return reduce(torch.add, parts).to(dtype) / POOLED_POINTS


def resolution_cells(model: BinModel) -> Tensor:
    """Return how many Dopplers ``[user, 1, 1]`` the history tells apart in the band; at least 1."""
    span = -model.doppler.grid.times[:, 0]
    return (1 + 2 * model.user.band * span).view(-1, 1, 1)


def _of_neighbours(model: BinModel, spectra: Tensor) -> list[Tensor]:
    """Sum ``[user, filter, doppler]`` over the two neighbours along each axis."""
    index = model.groups.stats.neighbours.flatten(0, 1)
    present = index >= 0
    index = index.where(present, index[:, :1])  # Another user's NaN would spread at no weight.
    beside = spectra.flatten(0, 1)[index[:, 1:]] * present[:, 1:, None]
    return [x.view_as(spectra) for x in beside.unflatten(1, (3, 2)).sum(2).unbind(1)]


def _of_beam(model: BinModel, spectra: Tensor) -> Tensor:
    """Sum ``[user, filter, doppler]`` over the strong bins of each filter's beam."""
    places, beams = model.groups.places, model.groups.weak.shape[1]
    strong = places // model.groups.shape[-1]
    weak = torch.arange(beams, device=places.device).expand(places.shape[0], -1)
    same = torch.cat([strong, weak], 1)[..., None] == strong[:, None]
    return same.to(spectra.dtype) @ spectra[:, : places.shape[1]]


def _along_doppler(model: BinModel, last: LastRound, dtype: torch.dtype) -> list[Tensor]:
    doppler, level = model.doppler, model.level[..., None].to(dtype)
    points, samples = doppler.power.shape[-1], last.gram.shape[-1]
    own, of_user = (_pooled(x.power, dtype) * points for x in (doppler, model.user.model))
    share = (model.power() / model.power().sum(1, keepdim=True)).to(dtype)
    absolute = own * level
    beside = [x / level for x in (_of_beam(model, absolute), *_of_neighbours(model, absolute))]
    periodogram = _pooled(doppler.grid.quadratic_form(pack(last.gram)), dtype).relu() / samples
    capon = _pooled(last.capon, dtype) * resolution_cells(model).to(dtype)
    white = (doppler.noise + doppler.model_error).mean(-1, keepdim=True)
    floor = (_BELOW_NOISE * white + _LEAST).to(dtype)
    spectra = own, of_user, share[:, None] @ own, *beside, capon, periodogram
    factor = (_pooled(last.factor, dtype) + 1e-2).log()
    place = centred_points(own.shape[-1], own.device).abs().to(dtype)
    return [*(_log(x, floor) for x in spectra), factor, place.expand_as(own)]


def _constant(model: BinModel) -> list[Tensor]:
    doppler, stats, level = model.doppler, model.groups.stats, model.level
    times, error, jumps = doppler.grid.times, doppler.model_error, doppler.jumps
    assert jumps is not None
    gaps, samples = times.diff(), times.shape[-1]
    errors = error.amin(-1), error.mean(-1), error[..., -1]
    variances = doppler.noise[..., 0], *errors, jumps.sum(-1), jumps[..., -3:].sum(-1)
    weak = torch.arange(level.shape[1], device=level.device) >= model.groups.places.shape[1]
    unevenness = (gaps - usual_gap(times)).abs().mean(-1, True) / gaps.mean(-1, True)
    return [
        *(_log(x) + 1 for x in variances),
        _log(level / model.power().sum(1, keepdim=True), 1e-4),
        _log(stats.series, 1.0),
        weak.to(level.dtype).expand_as(level),
        (2 * doppler.rank / samples)[..., 0],  # type: ignore[index]
        resolution_cells(model)[..., 0].log() - 2,
        2 * model.user.band[:, None] * usual_gap(times),
        torch.full_like(level, math.log(samples / 16)),
        _log(model.user.scatter[:, None], 1e-4) + 1,
        2 * unevenness,
    ]


def spectrum_features(model: BinModel, last: LastRound, dtype: torch.dtype) -> Tensor:
    """Return ``[user, filter, FEATURES, doppler]``, with the features last in memory."""
    curves = torch.stack(torch.broadcast_tensors(*_along_doppler(model, last, dtype)), 2).mT
    constants = torch.stack(torch.broadcast_tensors(*_constant(model)), -1).to(dtype)
    repeated = constants[:, :, None].expand(-1, -1, curves.shape[2], -1)
    return torch.cat([curves.contiguous(), repeated], -1).mT


def timing_features(model: BinModel, ahead: Tensor) -> Tensor:
    """Return ``[user, 1, steps, TIMING_FEATURES]``: how far ahead, and how exposed to aliases.

    Dopplers one sampling rate apart differ at a step by ``4 sin^2(pi step / gap)``. The samples
    confuse them as far as their spectral window comes back at that rate.
    """
    times, band = model.doppler.grid.times, model.user.band[:, None]
    gap = usual_gap(times)
    window = abs2(phasor(times / gap, wide_complex()).mean(-1, keepdim=True))
    exposure = window * (math.pi * ahead / nonzero(gap)).sin().square()
    found = exposure, (ahead / gap).log() / 2, (ahead * band + 0.05).log() / 2
    return torch.stack(torch.broadcast_tensors(*found), -1)[:, None]
