"""The fixed response of a radio's chains and filters, fitted together with one user's paths.

It is kept as its logarithm ``[user, tx, freq]``, which is zero for ideal hardware.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from padtorch.core.chunks import large_parts
from padtorch.core.elementary import abs2, nonzero, rescale
from padtorch.functional.bins.transform import Grid
from padtorch.functional.paths.observation import Observation

# Paths that are not yet found look like a response. These many times its error are put down to
# that: for a variance that all factors share, and for one cycle of ripple.
_CHANCE_OF_ALL, _CHANCE_OF_ONE = 16.0, 64.0
_LEAST_VARIANCE = 1e-4  # Of the factors, which is 0.4 degrees. No radio is calibrated better.
_CAUTION = 2.0  # On the error in the step, since what the paths leave over is not white.
_MANY_PATHS = 10.0  # Of equal power. Fewer cannot tell ripple from an echo, and need not.
_COMB = 4  # The widest of the usual combs, which holds the narrower one.
_WEAK_ENTRY = 0.01  # Of the mean weight. A dead antenna or tone keeps a factor near 1.
_OVERRELAXATION = 1.25  # A step is too short by the part of the response that the paths took up.
_LONGEST_STEP = 0.5  # In radians and nepers: the linear model holds no further.


class Evidence(NamedTuple):
    """What a fit says of each entry of the response: it is ``total / weight``.

    The variance of that estimate is ``1 / weight``. Both are ``[user, tx, freq]``.
    """

    total: Tensor
    weight: Tensor


def no_response(observation: Observation) -> Tensor:
    """Return the response of ideal hardware."""
    (groups, cols, rows), data = observation.grid, observation.data
    return data.new_zeros(len(data), groups * cols * rows, data.shape[-1])


def calibrated(observation: Observation, response: Tensor) -> Observation:
    """Divide an observation's data by a response."""
    data = observation.data.unflatten(1, (observation.rx, -1))
    factor = response.neg().exp().to(data.dtype).unflatten(1, observation.grid)
    return observation._replace(data=(data * factor[:, None, :, None]).flatten(1, 2))


def evidence(
    response: Tensor, fitted: Tensor, residual: Tensor, noise: Tensor, rx: int
) -> Evidence:
    """Take the ``fitted`` channel of data that was divided by ``response``, and what it left over.

    The ``residual`` has the power ``noise`` ``[user]`` where the channel's power lies.
    """

    def by_entry(parts: list[Tensor]) -> Tensor:
        return torch.stack(parts).unflatten(2, (rx, -1)).sum((0, 2)).view(response.shape)

    pairs = list(zip(large_parts(fitted, 2), large_parts(residual, 2), strict=True))
    match = by_entry([(x.conj() * left).sum(2) for x, left in pairs])
    energy = by_entry([abs2(x).sum(2) for x, _ in pairs])
    precision = (1 / noise).to(energy.dtype).view(-1, 1, 1)
    return Evidence(rescale(match + rescale(response, energy), precision), energy * precision)


def beyond_chance(variance: Tensor, threshold: Tensor) -> Tensor:
    """Return zero up to a threshold, and from there on ever more of the variance."""
    return variance * (1 - threshold / variance).nan_to_num(0, 0, 0).relu().square()


def _estimates(total: Tensor, weight: Tensor, dims: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """Return some factors less their mean over ``dims``, and their usual error ``[user, 1]``."""
    mean = total.sum(dims, True) / nonzero(weight.sum(dims, True))
    steady = nonzero(weight + _WEAK_ENTRY * weight.mean(dims, True))
    return (total - mean * weight) / steady, 1 / nonzero(weight.flatten(1).mean(1, True))


def _white_prior(lines: Tensor, error: Tensor) -> Tensor:
    """Return the variance ``[user, 1]`` of the rough part of ``[user, line, n]``, if it is real.

    It is the mean square of third differences, as in :func:`jitter_variance`. Those cancel what is
    smooth, which is what a neighbouring path looks like.
    """
    if lines.shape[2] < 4:
        return torch.zeros_like(error)
    variance = abs2(lines.diff(3)).flatten(1).mean(1, True) / 20  # 20 is their noise gain.
    return beyond_chance(variance, _CHANCE_OF_ALL * error + _LEAST_VARIANCE)


def _of_antennas(found: Evidence, grid: Grid) -> Tensor:
    total, weight = (x.sum(2).unflatten(1, grid) for x in found)
    factors, error = _estimates(total, weight, (2, 3))
    prior = _white_prior((factors.mT if grid[1] >= grid[2] else factors).flatten(1, 2), error)
    return rescale(factors.flatten(1), prior / (prior + _CAUTION * error))[..., None]


def _of_tones(found: Evidence, of_antennas: Tensor, power: Tensor) -> Tensor:
    left = found.total - rescale(of_antennas, found.weight)
    factors, error = _estimates(left.sum(1), found.weight.sum(1), (1,))
    cycles = torch.fft.fft(factors, norm="ortho")
    many_paths = power.sum(1, True).square() > _MANY_PATHS * power.square().sum(1, True)
    ripple = beyond_chance(abs2(cycles), _CHANCE_OF_ONE * error) * many_paths
    # Antennas on combs of their own would look rough together, but are not on each comb.
    teeth = factors.shape[1] // _COMB
    combs = factors[:, : teeth * _COMB].unflatten(1, (teeth, _COMB)).mT
    prior = _white_prior(factors[:, None], error).minimum(_white_prior(combs, error)) + ripple
    shrunk = rescale(cycles, prior / (prior + _CAUTION * error))
    return torch.fft.ifft(shrunk, norm="ortho")[:, None]


def stepped_response(
    response: Tensor, found: Evidence, grid: Grid, power: Tensor, with_tones: bool
) -> Tensor:
    """Take a step towards the likeliest factors ``a`` of the antennas and ``b`` of the tones.

    The model is ``y = exp(a + b) z + n`` for the fitted channel ``z``, as in the self-calibration
    of Friedlander and Weiss (1991). With the residual ``r``, and sums over all else::

        e = a + sum conj(z) r / sum |z|^2     (1) least squares, of the variance s = n / sum |z|^2
        a = e v / (v + s)                     (2) for a Gaussian prior of the variance v

    and likewise ``b``. ``v`` is the roughness of ``e``, as far as that exceeds its error, so ideal
    hardware keeps a response of zero. For the tones, each cycle of ripple has a ``v`` of its own
    too. ``power`` ``[user, path]`` is that of the paths.
    """
    best = _of_antennas(found, grid)
    if with_tones:
        best = best + _of_tones(found, best, power)
    step = _OVERRELAXATION * (best - response).nan_to_num(0, 0, 0)
    return response + rescale(step, (abs2(step) / _LONGEST_STEP**2).clamp(min=1).rsqrt())
