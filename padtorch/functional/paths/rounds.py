"""One round of a search for paths: move them all, fit the radio, and look at the residual."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from padtorch.core.chunks import large_parts
from padtorch.core.elementary import abs2, nonzero
from padtorch.core.precision import by_precision, widen
from padtorch.functional.bins.noise import ASSUMED_NOISE
from padtorch.functional.paths.amplitudes import solved_amplitudes
from padtorch.functional.paths.fit import improve_paths, updated_power
from padtorch.functional.paths.observation import Observation, mean_power
from padtorch.functional.paths.offsets import corrected, stepped_offsets
from padtorch.functional.paths.response import Evidence, calibrated, evidence, stepped_response
from padtorch.functional.paths.steering import PathModel, Posterior, steering_gram, synthesize_paths

USUAL_PATHS = 96  # They are enough unless a channel is dense.
_NOISE_FLOOR = 1e-8  # Relative to the channel's power; it keeps exact data solvable.
_DAMPING = 0.001  # Of the first step after new paths; each further step halves it.
_DENSE_PRIOR = 8.0  # With more than the usual paths, offsets may vary by so many times their error.
_LEAST_FREEDOM = 0.1  # Of the entries. With as many unknowns as entries, the noise would be 0 / 0.
_BAND_MARGIN = 0.25  # In resolution cells, since a path at the band's edge is estimated around it.
_EVEN = 1e-6  # Gaps that differ by less than this share differ by rounding.


class Unknown(NamedTuple):
    """Whether a round also fits the soundings' ``offsets``, and the response of the ``tones``."""

    offsets: bool = True
    tones: bool = True


class Fit(NamedTuple):
    """Where a round has led.

    Attributes:
        model: The paths, with the residual's power per degree of freedom as their noise.
        offsets: Those of each sounding.
        response: That of the hardware, and the ``evidence`` from which it follows.
        residual: Of the data less those two.
        excess: ``[user, 2]``, the residual's power over its median in the angle-delay bins, which
            is the thermal noise: the mean over all bins, and where the channel's power lies.
    """

    model: PathModel
    offsets: Tensor
    response: Tensor
    evidence: Evidence
    residual: Tensor
    excess: Tensor


def bin_power(data: Tensor) -> Tensor:
    """Return the mean power ``[user, bin]`` in each angle-delay bin."""
    parts = large_parts(data, 1)
    powers = [abs2(torch.fft.fftn(x, dim=(3, 4, 5), norm="ortho")).mean((1, 2)) for x in parts]
    return widen(torch.stack(powers).mean(0).flatten(1))


def moved(
    observation: Observation, model: PathModel, blocks: Sequence[int], damping: float
) -> PathModel:
    """Take a step of :func:`improve_paths` with each of these sizes of its ``blocks``."""
    aperture, whole = observation.aperture, observation.data
    for step, block in enumerate(blocks):
        if observation.mask is not None:
            steering = aperture.steering(model.parameters, whole.dtype)
            posterior = Posterior.of(steering_gram(steering.axes), model)
            whole = observation.whole(steering, posterior.mean, model.noise)
        model = improve_paths(whole, aperture, model, damping / 2**step, block)
    return model


def _within_band(model: PathModel, observation: Observation) -> PathModel:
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


def fit_round(
    raw: Observation,
    profile: Tensor,
    model: PathModel,
    offsets: Tensor,
    response: Tensor,
    blocks: Sequence[int],
    unknown: Unknown,
    damping: float = _DAMPING,
) -> Fit:
    """Move the paths, update their powers, step the offsets and the response, and find the noise.

    ``profile`` is the :func:`bin_power` of the ``raw`` data, and ``blocks`` is for :func:`moved`.
    """
    observation = corrected(calibrated(raw, response), offsets)
    model = _within_band(moved(observation, model, blocks, damping), observation)
    amplitude, posterior, steering = solved_amplitudes(observation, model)
    root, determined = posterior.root(raw.data.dtype)
    power = updated_power(abs2(amplitude).mean(-1), determined, model.noise, raw.aperture)
    fitted = observation.sample(synthesize_paths(amplitude, steering))
    residual = observation.data - fitted

    floor = by_precision(_NOISE_FLOOR, ASSUMED_NOISE) * nonzero(profile.mean(1))
    freedom = (1 - determined.sum(1) / math.prod(residual.shape[2:])).clamp(min=_LEAST_FREEDOM)
    left = bin_power(residual) + floor[:, None]
    beside_paths = (left * profile).sum(1) / nonzero(profile.sum(1))
    misfit = beside_paths / freedom
    found = evidence(response, fitted, residual, misfit, raw.rx)
    if unknown.offsets:
        least = _DENSE_PRIOR * (power.shape[1] > USUAL_PATHS)
        offsets = stepped_offsets(
            offsets, observation, (fitted, residual, steering, root), misfit, least
        )
    response = stepped_response(response, found, raw.grid, power, unknown.tones)
    del observation, residual  # Each copy of a wide carrier takes hundreds of megabytes.
    residual = corrected(calibrated(raw, response), offsets).data.sub_(fitted)
    noise = mean_power(raw, residual) / freedom + floor
    thermal = freedom * left.kthvalue((left.shape[1] + 1) // 2).values
    excess = torch.stack([left.mean(1), beside_paths], 1) / thermal[:, None]
    return Fit(
        PathModel(model.parameters, power, noise), offsets, response, found, residual, excess
    )
