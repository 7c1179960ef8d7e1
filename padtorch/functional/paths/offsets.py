"""Each sounding's gain, timing and phase, fitted together with the paths.

Offsets are ``[user, kind, time]``. The kinds are the log gain, the phase's slope along the ramp
over tones, the phase, and with several receive antennas each one's own further phase.
"""

import torch
from torch import Tensor

from padtorch.core.chunks import large_parts
from padtorch.core.elementary import nonzero
from padtorch.core.precision import wide_complex
from padtorch.functional.doppler.jitter import jitter_share, jitter_variance
from padtorch.functional.linalg.gram import add_diagonal, mean_diagonal
from padtorch.functional.linalg.solvers import solve
from padtorch.functional.paths.observation import Observation
from padtorch.functional.paths.steering import SampleVectors, Steering, beamform

_FEWEST_SAMPLES = 6  # Fewer give under three of the differences that tell jitter from fading.
_CHANCE = 16.0  # Times an offset's error. Paths that are not yet found look like so much jitter.
_CAUTION = 2.0  # On that error in the step, since what the paths leave over is not white.
_LONGEST_STEP = 0.5  # In radians and nepers: the quadratic model holds no further.


def no_offsets(observation: Observation) -> Tensor:
    """Return offsets of zero."""
    users, _, samples = observation.data.shape[:3]
    return observation.band.new_zeros(users, 3 + observation.rx * (observation.rx > 1), samples)


def _tone_ramp(observation: Observation) -> Tensor:
    """Return the ramp over tones ``[user, time or 1, freq]``, from the middle of each sounding."""
    ramp = observation.aperture.ramps[:, None, -observation.data.shape[-1] :]
    if observation.mask is None:
        return ramp
    seen = observation.mask.sum((1, 3, 4))
    return ramp - (ramp * seen).sum(-1, True) / nonzero(seen.sum(-1, True))


def correction(observation: Observation, offsets: Tensor) -> Tensor:
    """Return the factor ``[user, time, rx or 1, 1, freq]`` that removes offsets from a history."""
    log_gain, slope, phase = offsets[:, :3, :, None, None].unbind(1)
    if observation.rx > 1:
        phase = phase + offsets[:, 3:].mT[..., None]
    angle = phase + slope * _tone_ramp(observation)[:, :, None]
    factor = torch.polar(log_gain.neg().exp().expand_as(angle), -angle)
    return factor.to(observation.data.dtype)[:, :, :, None]


def corrected(observation: Observation, offsets: Tensor) -> Observation:
    """Remove offsets from an observation's data."""
    factor = correction(observation, offsets).transpose(1, 2)[:, :, None, :, None]
    data = observation.data.unflatten(1, (observation.rx, -1)) * factor
    return observation._replace(data=data.flatten(1, 2))


def _by_tone(a: Tensor, b: Tensor, rx: int) -> Tensor:
    """Return ``a^H b`` over the base station's antennas, ``[user, rx, time, freq]``."""
    pairs = zip(large_parts(a, 2), large_parts(b, 2), strict=True)
    products = torch.cat([(x.conj() * y).flatten(3, 4).sum(3) for x, y in pairs], 2)
    return products.unflatten(1, (rx, -1)).sum(2).to(wide_complex())


def _absorbed(observation: Observation, steering: Steering, root: Tensor) -> list[Tensor]:
    """Return ``Re(b^H K b)`` ``[user, rx, time, time]`` for the plain and the sloped ``z``."""
    (sites, tones), ramp = steering.sample, _tone_ramp(observation).mT
    slope = ramp.to(tones.dtype).repeat(1, tones.shape[1] // ramp.shape[1], 1)
    time, found = steering.axes[0].to(root.dtype).conj()[:, None], []
    for vectors in (steering.sample, SampleVectors(sites, tones * slope)):
        b = beamform(observation.data, vectors) * time
        whitened = b.flatten(1, 2).bmm(root.mT).view(b.shape)
        found.append((whitened.conj() @ whitened.mT).real.unflatten(1, (observation.rx, -1)).sum(2))
    return found


def _of_kinds(of_gain: Tensor, of_slope: Tensor, of_phase: Tensor) -> Tensor:
    """Turn three ``[user, rx, ...]`` into ``[user, kind, ...]``."""
    common = torch.stack([x.sum(1) for x in (of_gain, of_slope, of_phase)], 1)
    return common if of_phase.shape[1] == 1 else torch.cat([common, of_phase], 1)


def _normal_equations(
    observation: Observation, fitted: Tensor, residual: Tensor, steering: Steering, root: Tensor
) -> tuple[Tensor, Tensor]:
    """Return ``H`` and ``g`` of :func:`stepped_offsets`."""
    rx, ramp = observation.rx, _tone_ramp(observation)[:, None]
    energy = _by_tone(observation.data, observation.data, rx).real
    plain, sloped = (x.sum(-1).diag_embed() for x in (energy, energy * ramp.square()))
    if observation.mask is None:  # Otherwise K is not known exactly, and H might not be positive.
        of_plain, of_sloped = _absorbed(observation, steering, root)
        plain, sloped = plain - of_plain, sloped - of_sloped
    match, energy = _by_tone(fitted, residual, rx), energy.sum(-1)
    # The amplitudes' prior shrinks all soundings alike, which is no gain of theirs.
    shrunk = match.real.sum((2, 3))[..., None] * energy / nonzero(energy.sum(-1, True))
    by_phase = match.imag.sum(-1)
    descent = _of_kinds(match.real.sum(-1) - shrunk, (match.imag * ramp).sum(-1), by_phase)
    if rx > 1:
        descent[:, 3:] -= by_phase.sum(1, True) * energy / nonzero(energy.sum(1, True))
    return _of_kinds(plain, sloped, plain), descent


def stepped_offsets(
    offsets: Tensor,
    observation: Observation,
    fit: tuple[Tensor, Tensor, Steering, Tensor],
    noise: Tensor,
    least_prior: float = 0.0,
) -> Tensor:
    """Take a Gauss-Newton step in each kind of offset ``o`` on ``y^H R^-1 y``, plus their prior.

    ``z`` holds each sounding on its own, or for the slopes each one times the ramp over tones, and
    ``z'`` is the same of the fitted channel. With ``b = S^H z`` and the residual ``r``::

        H = Re(z^H z - b^H K b)           (1) what the paths cannot take up
        g = Im(z'^H r)                    (2) and for the gains the real part
        o = (H + n / v)^-1 (H o + g)      (3) for a white Gaussian prior of the variance v

    ``v`` is the jitter of ``H o + g``, as far as that exceeds its error. So a coherent radio's
    offsets stay at zero. Partial soundings leave out ``b``, and take shorter steps for that.

    Args:
        offsets: Those that have been removed from ``observation``.
        observation: ``y``.
        fit: The fitted channel, ``r``, ``S``, and the root of ``K``.
        noise: ``n`` ``[user]``, the residual's power where the channel's power lies.
        least_prior: The least ``v`` of the slopes and phases, over their error. Many paths take up
            so much of these that their jitter hardly shows.
    """
    kinds, samples = offsets.shape[1:]
    if samples < _FEWEST_SAMPLES:
        return offsets
    hessian, descent = _normal_equations(observation, *fit)  # (1), (2)
    size = nonzero(mean_diagonal(hessian))
    hessian, error = hessian / size[..., None, None], noise[:, None] / (2 * size)
    total = (hessian @ offsets[..., None])[..., 0] + descent / size[..., None]
    times, weights = observation.aperture.points[0], observation.aperture.weights[0]
    of_each = (x.repeat_interleave(kinds, 0) for x in (times, weights > 0))
    jitter = jitter_variance(total.flatten(0, 1), *of_each).view_as(error)
    prior = jitter * jitter_share(jitter, _CHANCE * error) / (_CAUTION * error)
    prior[:, 1:3] = prior[:, 1:3].clamp(min=least_prior)
    loaded = add_diagonal(hessian * prior[..., None, None], torch.ones_like(prior))
    found = solve(loaded, (total * prior[..., None])[..., None])[..., 0]  # (3)
    return offsets + (found - offsets).nan_to_num(0, 0, 0).clamp(-_LONGEST_STEP, _LONGEST_STEP)
