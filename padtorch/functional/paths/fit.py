"""Moving paths and their powers together, towards the peak of the marginal likelihood."""

from collections.abc import Sequence

import torch
from torch import Tensor

from padtorch.core.constants import built_once
from padtorch.core.elementary import abs2, nonzero
from padtorch.functional.linalg.solvers import factorize, solve_factored
from padtorch.functional.paths.steering import (
    EARLIEST_DELAY,
    Aperture,
    PathModel,
    correlate_slopes,
    posterior,
    take_paths,
)

_TRUST = 0.25  # How far, in resolution cells, a path is expected to move in one step.
_LONGEST_STEP = 0.4  # In resolution cells; the slopes say nothing about further moves.
_FEWEST_IN_BLOCK = 30  # Paths. Smaller blocks would cut through clusters.
_WEAKEST = 1.0  # A path whose whole energy is below this many times the noise is dropped.


@built_once
def _places(device: torch.device) -> Tensor:
    """Return where :func:`_curvatures` finds each pair of axes among the ten that it forms."""
    return torch.tensor([0, 1, 3, 4, 1, 2, 5, 6, 3, 5, 7, 8, 4, 6, 8, 9], device="cpu").to(
        device, non_blocking=True
    )


def _moments(aperture: Aperture, vectors: Tensor, conjugates: Tensor) -> list[Tensor]:
    """Return each axis's ``S^H diag(ramp^k) S`` for ``k`` up to 2, ``[user, 3, path, path]``.

    ``S^H S``, ``D^H S`` and ``D^H D`` are elementwise products of one of these from each axis.
    """
    users, _, paths = vectors.shape
    ramps = aperture.ramps[:, None]
    sloped = conjugates.mT * ramps
    left = torch.cat([conjugates.mT, sloped, sloped * ramps], 1).split(aperture.lengths, 2)
    pairs = zip(left, vectors.split(aperture.lengths, 1), strict=True)
    return [a.bmm(b).view(users, 3, paths, paths) for a, b in pairs]


def _halves(moments: Sequence[Tensor]) -> list[Tensor]:
    """Multiply those of time and columns, and of rows and tones, with the first's order fastest."""
    return [(moments[at][:, None] * moments[at + 1][:, :, None]).flatten(1, 2) for at in (0, 2)]


def _grams(moments: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """Return ``S^H S`` and ``D^H S``, ``[user, 4 * path, path]``."""
    (a, a_slopes, _), (b, b_slopes, _) = (
        x.split([1, 2, 1], 1) for x in _halves([m[:, :2] for m in moments])
    )
    return (a * b)[:, 0], torch.cat([a_slopes * b, a * b_slopes], 1).flatten(1, 2)


def _curvatures(moments: Sequence[Tensor], pairs: Tensor) -> Tensor:
    """Return ``Re(D^H D o pairs)``, ``[user, 4, path, 4, path]``."""
    time, *others = moments
    a, b = _halves([time * pairs[:, None], *others])
    mixed = (a[:, 1:4:2, None] * b[:, None, 1:4:2]).flatten(1, 2)
    parts = a[:, 2:7:2] * b[:, :1], mixed, a[:, :1] * b[:, 2:7:2]
    distinct = torch.cat([part.real for part in parts], 1)
    return distinct.index_select(1, _places(pairs.device)).unflatten(1, (4, 4)).transpose(2, 3)


def _gauss_newton(
    moments: Sequence[Tensor], d_s: Tensor, d_s_k: Tensor, amplitude: Tensor, blocks: int
) -> Tensor:
    """Return ``Re((D^H D - D^H S K S^H D) o conj(x) x^T)`` at the precision of ``amplitude``.

    Only its diagonal blocks over the paths are formed: ``[user * block, 4 * path, 4 * path]``.
    """
    users, paths, _ = amplitude.shape
    size = paths // blocks

    def gathered(x: Tensor) -> Tensor:  # [user, block, ...] in any layout.
        return x.to(amplitude.dtype, memory_format=torch.contiguous_format).flatten(0, 1)

    tiles = (m.view(users, 3, blocks, size, blocks, size).diagonal(dim1=2, dim2=4) for m in moments)
    left, right = (
        gathered(x.view(users, 4, blocks, size, -1).transpose(1, 2)) for x in (d_s_k, d_s)
    )
    amplitude = amplitude.view(users * blocks, size, -1)
    pairs = amplitude.conj().bmm(amplitude.mT)
    curvatures = _curvatures([gathered(tile.movedim(-1, 1)) for tile in tiles], pairs)
    absorbed = left.flatten(1, 2).bmm(right.flatten(1, 2).mH).view(curvatures.shape)
    absorbed = absorbed.mul_(pairs[:, None, :, None]).real
    return (curvatures - absorbed).reshape(users * blocks, 4 * size, -1)


def _solve_blocks(hessian: Tensor, load: Tensor, descent: Tensor) -> Tensor:
    """Solve ``(H + load) step = descent``. All but the blocks of ``H`` are ``[user, 4, path]``."""
    users, size = len(load), hessian.shape[1] // 4
    sides = torch.stack([load, descent]).to(hessian.dtype).unflatten(3, (-1, size)).transpose(2, 3)
    load, descent = sides.reshape(2, len(hessian), -1)
    hessian.diagonal(dim1=1, dim2=2).add_(load)
    step = solve_factored(factorize(hessian), descent[..., None]).nan_to_num(0, 0, 0)
    return step.view(users, -1, 4, size).transpose(1, 2).flatten(2)


def _in_blocks(model: PathModel) -> tuple[PathModel, int]:
    """Order many paths by delay, and return into how many equal blocks they part."""
    paths = model.power.shape[1]
    blocks = next((n for n in range(paths // _FEWEST_IN_BLOCK, 1, -1) if paths % n == 0), 1)
    if blocks == 1:
        return model, 1
    order = ((EARLIEST_DELAY - model.parameters[:, 3]) % 1).argsort()
    return PathModel(
        take_paths(model.parameters, order), model.power.gather(1, order), model.noise
    ), blocks


def _doppler_prior(model: PathModel, aperture: Aperture) -> tuple[Tensor, Tensor]:
    """Return each path's Doppler less the mean, in resolution cells, and the variance of those.

    The variance weighs paths by amplitude, not power, so that one strong path leaves room for
    others. A few paths say little about it, so ``(1 / paths)^2`` is added.
    """
    doppler, power = model.parameters[:, 0] * aperture.widths[:, :1], model.power
    offset = doppler - (doppler * power).sum(1, True) / nonzero(power.sum(1, True))
    weight = power.sqrt()
    variance = (weight * offset.square()).sum(1, True) / nonzero(weight.sum(1, True))
    return offset, variance + power.sign().sum(1, True).clamp(min=1) ** -2


def updated_power(energy: Tensor, determined: Tensor, noise: Tensor, aperture: Aperture) -> Tensor:
    """Return MacKay's update for amplitudes of the mean square ``energy``, or 0 for a weak path."""
    power = energy / determined.clamp(min=1e-6)
    return power * (power > (_WEAKEST * noise / aperture.size)[:, None])


def improve_paths(
    data: Tensor, aperture: Aperture, model: PathModel, damping: float, blocked: bool = False
) -> PathModel:
    """Take one step of all parameters and powers towards the maximum of the marginal likelihood.

    With the amplitudes of all ``N`` series integrated out, the cost is ``y^H R^-1 y + N log det R``
    for ``R = S diag(p) S^H + n I``. ``j D`` holds the derivatives of ``S`` by the parameters, in
    resolution cells, and ``o`` is the elementwise product::

        x = K S^H y                                                  (1) see `posterior`
        g = Im(conj(x) o D^H (y - S x)) + N n Im diag(K S^H D)       (2) the descent direction
        H = Re((D^H D - D^H S K S^H D) o conj(x) x^T)                (3) the Gauss-Newton matrix
        parameters += (H + load)^-1 g                                (4) Levenberg-Marquardt
        p_k = |x_k|^2 / (N (1 - n K_kk / p_k))                       (5) MacKay's update

    (2) to (4) are variable projection (Golub and Pereyra, 1973) with a Gaussian prior. The load is
    ``damping`` times a path's own curvature, plus the precision of a prior on its move. A Gaussian
    prior on the Dopplers, with their own mean and variance, holds a slow user's weak paths
    together. Paths far apart in delay hardly interact, so ``blocked`` takes ``H`` as block
    diagonal, which is a third faster and converges a little more slowly.
    """
    model, blocks = _in_blocks(model) if blocked else (model, 1)
    parameters, power, _ = model
    size, series, noise = aperture.size[:, None], data.shape[1], model.noise[:, None]
    vectors = aperture.vectors(parameters)
    conjugates = vectors.conj_physical()
    moments = _moments(aperture, vectors, conjugates)
    s_s, d_s = _grams(moments)
    s_y, d_y = correlate_slopes(data, aperture, conjugates).split([1, 4], 1)

    gain, determined = posterior(s_s, power, model.noise)
    amplitude, d_s_k = gain.bmm(s_y[:, 0]), d_s.bmm(gain)  # (1)
    of_fit = torch.linalg.vecdot(amplitude[:, None], d_y - d_s.bmm(amplitude).view(d_y.shape))
    of_determinant = d_s_k.unflatten(1, (4, -1)).diagonal(dim1=2, dim2=3)
    descent = (of_fit - series * noise[..., None] * of_determinant).imag  # (2)
    # This only steers the steps, so the data's precision is enough.
    hessian = _gauss_newton(moments, d_s, d_s_k, amplitude.to(data.dtype), blocks)  # (3)

    energy = abs2(amplitude).sum(-1)
    load = damping * size * energy + noise / (2 * _TRUST**2)
    offset, variance = _doppler_prior(model, aperture)
    precision = noise / (2 * variance)
    load = load[:, None].repeat(1, 4, 1)
    load[:, 0] += precision
    descent[:, 0] -= precision * offset
    step = _solve_blocks(hessian, load, descent)  # (4)
    step = step / (step.abs().amax(1, keepdim=True) / _LONGEST_STEP).clamp(min=1)
    power = updated_power(energy / series, determined, model.noise, aperture)  # (5)
    return PathModel(parameters + step / aperture.widths[..., None], power, model.noise)


def strongest_paths(model: PathModel, count: int) -> PathModel:
    """Keep at most ``count`` paths, strongest first."""
    power, order = model.power.topk(min(count, model.power.shape[1]))
    return PathModel(take_paths(model.parameters, order), power, model.noise)
