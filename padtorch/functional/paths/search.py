"""The search for a user's paths: add peaks of the residual, move all paths, and again."""

import math
from functools import reduce

import torch
from torch import Tensor

from padtorch.core.chunks import large_parts
from padtorch.core.elementary import abs2, as_real, nonzero, rescale, widen
from padtorch.functional.bins.noise import weak_bin_power
from padtorch.functional.doppler.jitter import jitter_share, jitter_variance
from padtorch.functional.paths.detection import Detector
from padtorch.functional.paths.fit import improve_paths, strongest_paths, updated_power
from padtorch.functional.paths.observation import Observation, mean_power
from padtorch.functional.paths.steering import (
    PathModel,
    Steering,
    correlate,
    posterior,
    steering_gram,
    synthesize_paths,
)

# Gauss-Newton steps. A round takes one, but the early ones take two, so that clear paths settle
# before their misfit is taken for further paths.
_EARLY_ROUNDS = 2
_LAST_STEPS = 5  # In the last round, which has to converge.
_EXACTING_STEPS = 9  # Likewise for another band: a delay's error grows with the distance.
_DAMPING = 0.001  # Of the first step after new paths; each further step halves it.
_GROWTH = 3.0  # Each round proposes up to this many times its share of paths; many come to nothing.
_FIRST_PATHS = 8  # Round n proposes at most n times this many.
_SPARSE_GAIN = 3.0  # While a round divides the residual by this, detection stays strict.
_RELAXATION = 0.5  # Otherwise it moves so far from strict to relaxed: all the way in two rounds.
NOISE_FLOOR = 1e-8  # Relative to the channel's power; it keeps exact data solvable.
_LEAST_FREEDOM = 0.1  # Of the entries. With as many unknowns as entries, the noise would be 0 / 0.
_BAND_MARGIN = 0.25  # In resolution cells, since a path at the band's edge is estimated around it.
_EVEN = 1e-6  # Gaps that differ by less than this share differ by rounding.

_USABLE_VARIANCE = 0.01  # Of a sample's gain. Below it, the gain's logarithm is near Gaussian.
_FEWEST_SAMPLES = 6  # Fewer give under three of the differences that tell jitter from fading.
# The gains count as jitter if their variance exceeds the sum of what other causes give:
_SMOOTH_GAIN = 0.006  # In nepers or radians: less jitter than this is left to the paths.
_NOISE_MARGIN = 4  # Times what the noise gives, for two standard deviations.
_FALSE_JITTER = 0.1  # Paths not yet found look like jitter of up to this share of their power.
_UNFINISHED = 3  # While such paths hold one part in this many, no gain is trusted.


def whole_data(observation: Observation, model: PathModel) -> Tensor:
    """Return :meth:`Observation.whole` for these paths."""
    if observation.mask is None:
        return observation.data
    steering = observation.aperture.steering(model.parameters, observation.data.dtype)
    gain = posterior(steering_gram(steering.axes), model.power, model.noise)[0]
    return observation.whole(steering, gain.bmm, model.noise)


def fit_amplitudes(observation: Observation, model: PathModel) -> tuple[Tensor, Tensor, Steering]:
    """Return the amplitudes ``[user, path, series]``, how well each is determined, and ``S``."""
    steering = observation.aperture.steering(model.parameters, observation.data.dtype)
    gain, determined = posterior(steering_gram(steering.axes), model.power, model.noise)
    matched = correlate(observation.whole(steering, gain.bmm, model.noise), steering)
    return gain.bmm(matched), determined, steering


def within_band(model: PathModel, observation: Observation) -> PathModel:
    """Keep the paths in the Doppler band.

    A path outside it is replaced by its alias where the times are even, and dropped otherwise.
    """
    doppler, times = model.parameters[:, :1], observation.aperture.points[0]
    gap = (times[:, -1] - times[:, -2]).view(-1, 1, 1)
    even = ((times.diff()[:, None] - gap).abs() < _EVEN * gap).all(-1, keepdim=True)
    doppler = doppler - (doppler * gap).round() / nonzero(gap) * even
    limit = observation.band + _BAND_MARGIN / observation.aperture.widths[:, 0]
    inside = doppler[:, 0].abs() <= limit[:, None]
    parameters = torch.cat([doppler, model.parameters[:, 1:]], 1)
    return model._replace(parameters=parameters, power=model.power * inside)


def fitted_channel(observation: Observation, model: PathModel) -> tuple[Tensor, Tensor, PathModel]:
    """Return what the paths explain of the data, with how many unknowns, and their new powers."""
    amplitude, determined, steering = fit_amplitudes(observation, model)
    power = updated_power(abs2(amplitude).mean(-1), determined, model.noise, observation.aperture)
    fitted = observation.sample(synthesize_paths(amplitude, steering))
    return fitted, determined.sum(1), model._replace(power=power)


def residual_noise(observation: Observation, residual: Tensor, unknowns: Tensor) -> Tensor:
    """Return the noise variance ``[user]``: the residual's power per degree of freedom."""
    freedom = 1 - unknowns / math.prod(residual.shape[2:])
    return mean_power(observation, residual) / freedom.clamp(min=_LEAST_FREEDOM)


def _log_jitter(raw: Observation, fitted: Tensor, thermal: Tensor) -> Tensor:
    """Return each sample's complex log gain over the fitted paths, if those gains are rough."""
    pairs = list(zip(large_parts(fitted, 2), large_parts(raw.data, 2), strict=True))
    noise = reduce(torch.add, (mean_power(raw, data - part) for part, data in pairs))
    unfound = (noise - thermal).relu() / nonzero(mean_power(raw, fitted))
    matches = [torch.linalg.vecdot(a.flatten(3), b.flatten(3)).sum(1) for a, b in pairs]
    match = widen(torch.cat(matches, 1))
    energy = torch.linalg.vector_norm(as_real(fitted).flatten(3), dim=3).square().sum(1).double()
    spread = noise[:, None] / nonzero(energy)
    usable = (energy > 0) & (spread < _USABLE_VARIANCE)
    ratio = torch.where(usable & (match != 0), match / nonzero(energy), 1).log()
    mean = ratio.sum(1, keepdim=True) / usable.sum(1, keepdim=True).clamp(min=1)
    ratio = (ratio - mean) * usable
    if ratio.shape[1] < _FEWEST_SAMPLES:
        return torch.zeros_like(ratio)
    by_noise = _NOISE_MARGIN * (spread * usable).mean(1)
    chance = _SMOOTH_GAIN**2 + by_noise + _FALSE_JITTER * unfound + (_UNFINISHED * unfound).square()
    variance = jitter_variance(ratio, raw.aperture.points[0], usable)
    return rescale(ratio, jitter_share(variance, chance)[:, None])


def _thermal_noise(observation: Observation) -> Tensor:
    """Return the power ``[user]`` of the weak angle-delay bins."""
    parts = large_parts(observation.data, 1)
    powers = [abs2(torch.fft.fftn(x, dim=(3, 4, 5), norm="ortho")).mean((1, 2)) for x in parts]
    return weak_bin_power(torch.stack(powers).mean(0).flatten(1))


@torch.no_grad()
def search_paths(
    raw: Observation, most: int, rounds: int, exacting: bool = False
) -> tuple[PathModel, Tensor]:
    """Find up to ``most`` paths. Those that are not needed have no power.

    Each round detects paths in the residual and refines all of them together, as Newtonized
    orthogonal matching pursuit does (Mamandipoor, Ramasamy and Madhow, 2016). ``exacting`` takes
    more steps at the end, for delays that must hold beyond the band.

    Also return the factor ``[user, 1, time, 1, 1, 1]`` that removes each sample's gain jitter.
    """
    residual, observation, detector = raw.data, raw, Detector(raw)
    noise = nonzero(mean_power(observation, residual))
    floor, proposed = NOISE_FLOOR * noise, math.ceil(_GROWTH * most / rounds)
    model = PathModel(noise.new_zeros(len(noise), 4, 0), noise.new_zeros(len(noise), 0), noise)
    relaxed, thermal = torch.zeros_like(noise), _thermal_noise(raw)
    last_steps = _EXACTING_STEPS if exacting else _LAST_STEPS
    for at in range(1, rounds + 1):
        model = detector.add_paths(model, residual, min(proposed, _FIRST_PATHS * at), relaxed)
        model = strongest_paths(model, most)
        del residual  # Here and below: each copy of a wide carrier takes hundreds of megabytes.
        for step in range(last_steps if at == rounds else 1 + (at <= _EARLY_ROUNDS)):
            # Every other step of the last round is exact, which a high SNR needs.
            blocked, damping = at < rounds or step % 2 == 0, _DAMPING / 2**step
            whole = whole_data(observation, model)
            model = improve_paths(whole, observation.aperture, model, damping, blocked)
            del whole
        fitted, unknowns, model = fitted_channel(observation, within_band(model, observation))
        del observation
        correction = _log_jitter(raw, fitted, thermal).neg().exp().to(fitted.dtype)
        correction = correction[:, None, :, None, None, None]
        observation = raw._replace(data=raw.data * correction)
        residual = fitted.neg_().add_(observation.data)
        del fitted
        noise = residual_noise(observation, residual, unknowns) + floor
        sparse = model.noise > _SPARSE_GAIN * noise
        relaxed = (relaxed + torch.where(sparse, -_RELAXATION, _RELAXATION)).clamp(0, 1)
        model = model._replace(noise=noise)
    return strongest_paths(model, most), correction
