"""Moving paths and their powers together, towards the peak of the marginal likelihood."""

import math
from collections.abc import Iterable, Sequence
from functools import reduce

import torch
from torch import Tensor

from padtorch.core.elementary import abs2
from padtorch.functional.kernels.atoms import Aperture, correlate_slopes, overlap, posterior
from padtorch.functional.kernels.solvers import factorize, solve_factored

_TRUST = 0.2  # How far, in resolution cells, a path is expected to move in one step.
_LONGEST_STEP = 0.4  # In resolution cells; the slopes say nothing about further moves.
_WEAKEST = 1.0  # A path whose whole energy is below this many times the noise is dropped.
_SAME = 0.9995  # Two paths with this squared correlation are one.


def _product(terms: Iterable[Tensor]) -> Tensor:
    return reduce(torch.mul, terms)


def _slope_grams(
    waves: Sequence[Tensor], ramps: Sequence[Tensor], dtype: torch.dtype
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the inner products of paths with paths, with their slopes, and of slopes with slopes.

    The shapes are ``[user, path, path]``, ``[user, path, 4 * path]`` and ``[user, 4 * path] * 2``.
    The last only steers the steps, so it is formed at the data's precision.
    """
    sloped = [wave * ramp[..., None] for wave, ramp in zip(waves, ramps, strict=True)]
    plain = [wave.mH @ wave for wave in waves]
    first = [wave.mH @ slope for wave, slope in zip(waves, sloped, strict=True)]
    halves = plain[0] * plain[1], plain[2] * plain[3]
    cross = [first[a] * plain[a ^ 1] * halves[1 - a // 2] for a in range(4)]
    low = [[x.to(dtype) for x in kind] for kind in (plain, first)]
    second = [(slope.mH @ slope) for slope in (x.to(dtype) for x in sloped)]

    def block(a: int, b: int) -> Tensor:
        return _product(second[c] if a == b == c else low[c in (a, b)][c] for c in range(4))

    blocks = {(a, b): block(a, b) for a in range(4) for b in range(a, 4)}
    rows = [torch.cat([blocks[min(a, b), max(a, b)] for b in range(4)], -1) for a in range(4)]
    return halves[0] * halves[1], torch.cat(cross, -1), torch.cat(rows, -2)


def improve_paths(
    data: Tensor, aperture: Aperture, place: Tensor, power: Tensor, noise: Tensor, damping: float
) -> tuple[Tensor, Tensor]:
    """Take one Gauss-Newton step in all places, and one fixed-point step in all powers.

    The amplitudes are integrated out. ``damping`` is a share of each path's own curvature.
    """
    widths, series, low = aperture.widths(), data.shape[1], data.dtype
    ramps = [
        points * (math.tau / width[:, None])
        for points, width in zip(aperture.points, widths.unbind(1), strict=True)
    ]
    waves = aperture.waves(place)
    gram, cross, slopes = _slope_grams(waves, ramps, low)
    matched = correlate_slopes(data, waves, ramps)
    gain, certainty = posterior(gram, power, noise)
    amplitude = gain @ matched[:, 0]

    missed = matched[:, 1:].flatten(1, 2) - cross.mH @ amplitude
    gradient = (amplitude.conj().repeat(1, 4, 1) * missed).imag.sum(-1)
    absorbed = gain @ cross
    # The log-determinant draws paths together that the data cannot tell apart.
    occam = absorbed.unflatten(2, (4, -1)).diagonal(dim1=1, dim2=3).imag.flatten(1)
    gradient = gradient + series * noise[:, None] * occam
    projected = torch.baddbmm(slopes, cross.mH.to(low), absorbed.to(low), alpha=-1)
    pairs = (amplitude.conj() @ amplitude.mT).to(low)[:, None, :, None]
    hessian = (
        (projected.unflatten(2, (4, -1)).unflatten(1, (4, -1)) * pairs)
        .real.flatten(3)
        .flatten(1, 2)
    )
    energy = abs2(amplitude).sum(-1)
    load = damping * aperture.size()[:, None] * energy + noise[:, None] / (2 * _TRUST**2)
    hessian = hessian.contiguous()
    hessian.diagonal(dim1=1, dim2=2).add_(load.repeat(1, 4))
    step = solve_factored(factorize(hessian), gradient.to(hessian.dtype)[..., None])
    step = step.reshape(place.shape).nan_to_num(0, 0, 0)
    step = step * (_LONGEST_STEP / step.abs().amax(1, keepdim=True).clamp(min=_LONGEST_STEP))
    power = energy / (series * certainty.clamp(min=1e-6))
    power = power * (power * aperture.size()[:, None] > _WEAKEST * noise[:, None])
    return place + step / widths[..., None], power


def strongest_paths(
    aperture: Aperture, place: Tensor, power: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    """Merge paths that have met, and keep at most ``count``, strongest first."""
    power, order = power.sort(descending=True, stable=True)
    place = place.gather(2, order[:, None].expand_as(place))
    same = abs2(overlap(aperture.waves(place))) > _SAME * aperture.size()[:, None, None] ** 2
    same = same.triu() & (power > 0)[..., None]
    # Each path goes to the strongest of its kind, which may be itself.
    power = torch.zeros_like(power).scatter_add(1, same.double().argmax(1), power)
    power, order = power.topk(min(count, power.shape[1]))
    return place.gather(2, order[:, None].expand(-1, 4, -1)), power
