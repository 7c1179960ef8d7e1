"""The Gauss-Newton system of the paths, from products along each axis, whole or in diagonal blocks.

``S`` holds the steering vectors, ``j D`` their derivatives by the parameters, and ``K = W^H W`` is
the gain of the :class:`Posterior`. ``o`` is the elementwise product.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from padtorch.core.constants import built_once
from padtorch.functional.linalg.solvers import factorize, solve_factored
from padtorch.functional.paths.steering import EARLIEST_DELAY, Aperture, PathModel, take_paths

BLOCK = 30  # The fewest paths in any block. Smaller ones would cut through clusters.


@built_once
def _places(device: torch.device) -> Tensor:
    """Return where :func:`_curvatures` finds each pair of axes among the ten that it forms."""
    places = [[0, 1, 3, 4], [1, 2, 5, 6], [3, 5, 7, 8], [4, 6, 8, 9]]
    return torch.tensor(places, device="cpu").flatten().to(device, non_blocking=True)


def axis_moments(aperture: Aperture, vectors: Tensor, conjugates: Tensor) -> list[Tensor]:
    """Return each axis's ``S^H diag(ramp^k) S`` for ``k`` up to 2, ``[user, 3, path, path]``.

    ``S^H S``, ``D^H S`` and ``D^H D`` are elementwise products of one of these from each axis.
    """
    users, _, paths = vectors.shape
    ramps = aperture.ramps[:, None].to(vectors.dtype)
    sloped = conjugates.mT * ramps
    left = torch.cat([conjugates.mT, sloped, sloped * ramps], 1).split(aperture.lengths, 2)
    pairs = zip(left, vectors.split(aperture.lengths, 1), strict=True)
    return [a.bmm(b).view(users, 3, paths, paths) for a, b in pairs]


def _halves(moments: Sequence[Tensor]) -> list[Tensor]:
    """Multiply those of time and columns, and of rows and tones, with the first's order fastest."""
    return [(moments[at][:, None] * moments[at + 1][:, :, None]).flatten(1, 2) for at in (0, 2)]


def slope_gram(moments: Sequence[Tensor]) -> Tensor:
    """Return ``D^H S``, ``[user, 4 * path, path]``."""
    time, col, row, freq = moments
    first, second = time[:, 0] * col[:, 0], row[:, 0] * freq[:, 0]
    factors = (time, col, second), (col, time, second), (row, freq, first), (freq, row, first)
    return torch.cat([(own[:, 1] * other[:, 0]).mul_(rest) for own, other, rest in factors], 1)


def _curvatures(moments: Sequence[Tensor], pairs: Tensor) -> Tensor:
    """Return ``Re(D^H D o pairs)``, ``[user, 4, path, 4, path]``."""
    time, *others = moments
    # A half has the orders (i, j) at 3 j + i: the first derivatives at 1, 3, the second at 2, 4, 6.
    a, b = _halves([time * pairs[:, None], *others])
    mixed = (a[:, 1:4:2, None] * b[:, None, 1:4:2]).flatten(1, 2)
    parts = a[:, 2:7:2] * b[:, :1], mixed, a[:, :1] * b[:, 2:7:2]
    distinct = torch.cat([part.real for part in parts], 1)
    return distinct.index_select(1, _places(pairs.device)).unflatten(1, (4, 4)).transpose(2, 3)


def gauss_newton_matrix(
    moments: Sequence[Tensor], absorbing: Tensor, amplitude: Tensor, blocks: int
) -> Tensor:
    """Return ``Re((D^H D - A A^H) o conj(x) x^T)``, where ``A = D^H S W^H`` is ``absorbing``.

    Only its diagonal blocks over the paths are formed: ``[user * block, 4 * path, 4 * path]``.
    """
    users, paths, _ = amplitude.shape
    size = paths // blocks
    # The blocks count as further users.
    tiles = (m.view(users, 3, blocks, size, blocks, size).diagonal(dim1=2, dim2=4) for m in moments)
    rows = absorbing.view(users, 4, blocks, size, -1).transpose(1, 2).reshape(-1, 4 * size, paths)
    amplitude = amplitude.reshape(users * blocks, size, -1)
    pairs = amplitude.conj().bmm(amplitude.mT)
    curvatures = _curvatures([tile.movedim(-1, 1).flatten(0, 1) for tile in tiles], pairs)
    absorbed = rows.bmm(rows.mH).view(curvatures.shape).mul_(pairs[:, None, :, None]).real
    return (curvatures - absorbed).reshape(users * blocks, 4 * size, -1)


def solve_blocks(hessian: Tensor, load: Tensor, descent: Tensor) -> Tensor:
    """Solve ``(H + load) step = descent``. All but the blocks of ``H`` are ``[user, 4, path]``."""
    users, size = len(load), hessian.shape[1] // 4
    sides = torch.stack([load, descent]).to(hessian.dtype).unflatten(3, (-1, size)).transpose(2, 3)
    load, descent = sides.reshape(2, len(hessian), -1)
    hessian.diagonal(dim1=1, dim2=2).add_(load)
    step = solve_factored(factorize(hessian), descent[..., None]).nan_to_num(0, 0, 0)
    return step.view(users, -1, 4, size).transpose(1, 2).flatten(2)


def in_blocks(model: PathModel, fewest: int) -> tuple[PathModel, int]:
    """Order many paths by delay, and return into how many equal blocks of ``fewest`` they part."""
    paths = model.power.shape[1]
    blocks = next((n for n in range(paths // max(fewest, BLOCK), 1, -1) if paths % n == 0), 1)
    if blocks == 1:
        return model, 1
    order = ((EARLIEST_DELAY - model.parameters[:, 3]) % 1).argsort()
    parameters, power = take_paths(model.parameters, order), model.power.gather(1, order)
    return PathModel(parameters, power, model.noise), blocks
