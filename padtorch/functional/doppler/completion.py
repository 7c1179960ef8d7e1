"""Using soundings that each cover a part of the antennas or the band, all at once."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from padtorch.core.constants import readable
from padtorch.core.elementary import as_real, rescale

_MOST_ITERATIONS = 24
_TOLERANCE = 1e-4  # Of the noise energy: a user whose equations miss by less is solved.


def complete(
    data: Tensor,
    sampling: Callable[[Tensor], Tensor],
    smoother: Callable[[Tensor], Tensor],
    noise: Tensor,
    start: Tensor | None = None,
) -> Tensor:
    """Return whole samples from which the Wiener filter gets what it would from the parts.

    The posterior mean ``g`` solves ``(noise R^-1 + A) g = data``. Conjugate gradients find it,
    with the smoother ``S`` of whole samples as preconditioner, and return ``s`` with ``g = S s``.

    Args:
        data: ``[user, ...]``, the bins of the history with zeros in its gaps.
        sampling: The sampling operator ``A``: the mask, scaled to a mean of 1.
        smoother: ``S = R (R + noise)^-1``.
        noise: ``[user]``, its variance.
        start: A guess of ``s``.
    """

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (as_real(a) * as_real(b)).flatten(1).sum(1).view(-1, *[1] * (a.ndim - 1))

    residual, solution = data, torch.zeros_like(data)
    if start is not None:
        smoothed = smoother(start)
        residual, solution = data - (start - smoothed + sampling(smoothed)), start
    direction, smoothed = residual, smoother(residual)
    size = dot(residual, smoothed)
    enough = (_TOLERANCE * math.prod(data.shape[1:]) * noise.detach()).view_as(size).to(size.dtype)
    going = size > 0
    for _ in range(_MOST_ITERATIONS):
        image = direction - smoothed + sampling(smoothed)
        step = size * going / torch.where(going, dot(smoothed, image), 1)
        solution, residual = solution + rescale(direction, step), residual - rescale(image, step)
        fresh = smoother(residual)
        previous, size = size, dot(residual, fresh)
        going = going & (size > enough)
        if readable(going) and not going.any():
            break
        turn = size * going / torch.where(going, previous, 1)
        direction, smoothed = residual + rescale(direction, turn), fresh + rescale(smoothed, turn)
    return solution
