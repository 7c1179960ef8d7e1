"""The search for a user's paths: add peaks of the residual, move all paths, and again."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from padtorch.core.elementary import abs2, nonzero, rescale, widen
from padtorch.functional.kernels.atoms import correlate, overlap, posterior, superimpose
from padtorch.functional.kernels.observation import Observation, mean_power, thermal_noise
from padtorch.functional.kernels.path_fit import improve_paths, strongest_paths
from padtorch.functional.kernels.path_peaks import new_paths

_STEPS_PER_ROUND = 2
_LAST_STEPS = 3
_GROWTH = 3.0  # Each round proposes up to this many times its share of paths; many come to nothing.
_SPARSE_GAIN = 3.0  # While a round divides the residual by this, there is no need for haste.
_FIRST_PATHS = 8  # Round n proposes at most n times this many.
_FALSE_JITTER = 0.1  # Paths not yet found look like jitter of up to this share of their power.
_NOISE_FLOOR = 1e-8  # Relative to the channel's power; it keeps exact data solvable.
_DAMPING = 0.012  # Of the first step after new paths; each further step halves it.
_SMOOTH_GAIN = 0.006  # In nepers or radians: less jitter than this is left to the paths.


class PathModel(NamedTuple):
    """Paths' ``place`` ``[user, 4, path]`` and ``power``, and the ``noise`` ``[user]`` left."""

    place: Tensor
    power: Tensor
    noise: Tensor


def _whole_data(seen: Observation, model: PathModel) -> Tensor:
    if seen.mask is None:
        return seen.data
    waves = seen.aperture.waves(model.place)
    return seen.whole(
        waves, posterior(overlap(waves), model.power, model.noise)[0].matmul, model.noise
    )


def fit_amplitudes(seen: Observation, model: PathModel) -> tuple[Tensor, Tensor]:
    """Return the amplitudes ``[user, path, series]``, and how many unknowns they amount to."""
    waves = seen.aperture.waves(model.place)
    gain, certainty = posterior(overlap(waves), model.power, model.noise)
    return gain @ correlate(seen.whole(waves, gain.matmul, model.noise), waves), certainty.sum(1)


def _log_jitter(raw: Observation, fitted: Tensor, thermal: Tensor) -> Tensor:
    """Return each sample's complex log gain over the fitted paths, if those gains are rough."""
    noise = mean_power(raw, raw.data - fitted)
    unfound = (noise - thermal).relu() / nonzero(mean_power(raw, fitted))
    match, energy = (
        widen(torch.linalg.vecdot(fitted.flatten(3), x.flatten(3)).sum(1))
        for x in (raw.data, fitted)
    )
    spread = noise[:, None] / nonzero(energy.real)
    usable = (energy.real > 0) & (spread < 0.01)
    ratio = torch.where(usable & (match != 0), match / nonzero(energy.real), 1).log()
    ratio = (ratio - ratio.sum(1, keepdim=True) / usable.sum(1, keepdim=True).clamp(min=1)) * usable
    if ratio.shape[1] < 6:
        return torch.zeros_like(ratio)
    # Third divided differences at unit noise gain: they ignore what is smooth, at any spacing.
    times = raw.aperture.points[0].unfold(1, 4, 1)
    gaps = times[..., None] - times[..., None, :] + torch.eye(4, device=times.device)
    stencil = torch.nn.functional.normalize(1 / gaps.prod(-1), dim=-1, eps=1e-300)
    roughness = abs2((ratio.unfold(1, 4, 1) * stencil).sum(-1)).mean(1)
    chance = (
        _SMOOTH_GAIN**2
        + 4 * (spread * usable).mean(1)
        + _FALSE_JITTER * unfound
        + (3 * unfound).square()
    )
    return rescale(ratio, 1 / (1 + (chance[:, None] / nonzero(roughness[:, None])) ** 4))


@torch.no_grad()
def search_paths(raw: Observation, most: int, rounds: int) -> tuple[PathModel, Tensor]:
    """Find up to ``most`` paths. Those that are not needed have no power.

    Also return the factor ``[user, 1, time, 1, 1, 1]`` that removes each sample's gain jitter.
    """
    aperture, residual, seen = raw.aperture, raw.data, raw
    noise = nonzero(mean_power(seen, residual))
    floor, proposed = _NOISE_FLOOR * noise, math.ceil(_GROWTH * most / rounds)
    place, power = noise.new_zeros(len(noise), 4, 0), noise.new_zeros(len(noise), 0)
    haste, thermal = torch.zeros_like(noise), thermal_noise(raw)
    for at in range(1, rounds + 1):
        count = min(proposed, _FIRST_PATHS * at)
        found = new_paths(residual, aperture, noise, seen.band, seen.window, count, haste)
        place, power = (torch.cat(pair, -1) for pair in zip((place, power), found, strict=True))
        place, power = strongest_paths(aperture, place, power, most)
        for step in range(_STEPS_PER_ROUND + _LAST_STEPS * (at == rounds) + (at < 3)):
            data = _whole_data(seen, PathModel(place, power, noise))
            place, power = improve_paths(data, aperture, place, power, noise, _DAMPING / 2**step)

        amplitude, unknowns = fit_amplitudes(seen, PathModel(place, power, noise))
        fitted = seen.sense(superimpose(amplitude, aperture.waves(place), seen.data.dtype))
        correction = _log_jitter(raw, fitted, thermal).neg().exp().to(fitted.dtype)
        correction = correction[:, None, :, None, None, None]
        seen = raw._replace(data=raw.data * correction)
        residual = seen.data - fitted
        spare = (1 - unknowns / math.prod(residual.shape[2:])).clamp(min=0.1)
        before, noise = noise, mean_power(seen, residual) / spare + floor
        haste = (haste + torch.where(before > _SPARSE_GAIN * noise, -0.5, 0.5)).clamp(0, 1)
    return PathModel(*strongest_paths(aperture, place, power, most), noise), correction
