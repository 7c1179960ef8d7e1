"""Using soundings that each cover a part of the antennas or the band, all at once."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from padtorch.core.elementary import abs2, as_real, nonzero, rescale
from padtorch.core.soundings import readable

_MOST_ITERATIONS = 24
_TOLERANCE = 1e-4  # Of the noise energy: a user whose equations miss by less is solved.
_WIDEST_COMB = 8
_EARLY_SHARE = 0.15  # Of the delays that a comb resolves, this share lies before delay zero.


def latest_observed(history: Tensor, observed: Tensor) -> Tensor:
    """Return each entry's newest observed value, ``[user, 1, rx, tx, freq]``."""
    order = torch.arange(1, history.shape[1] + 1, device=history.device).view(-1, 1, 1, 1)
    newest = (observed * order).argmax(1, keepdim=True)
    return history.gather(1, newest.expand(-1, 1, *history.shape[2:]))


def resolved_delays(observed: Tensor, count: int) -> Tensor:
    """Return how many of ``count`` delay taps ``[user, 1]`` a mask tells apart.

    A comb that never moves copies each tap to later ones.
    """
    coverage = observed.double().mean((1, 2, 3)).expand(-1, count)
    copies = abs2(torch.fft.ifft(coverage / nonzero(coverage.mean(-1, keepdim=True))))
    tap = torch.arange(count, device=observed.device)
    far = (tap >= max(2, count // _WIDEST_COMB)) & (tap <= count // 2)
    return torch.where(far & (copies + copies.roll(-1, -1) > 0.6), tap, count).amin(
        -1, keepdim=True
    )


def unaliased_delays(delays: Tensor, window: Tensor, count: int) -> Tensor:
    """Mark the ``delays``, in taps, that are the shortest of their copies a ``window`` apart."""
    return (delays + _EARLY_SHARE * window) % count <= window


def complete(
    data: Tensor,
    sense: Callable[[Tensor], Tensor],
    smoother: Callable[[Tensor], Tensor],
    noise: Tensor,
) -> Tensor:
    """Return whole samples from which the Wiener filter gets what it would from the parts.

    The posterior mean ``g`` solves ``(noise R^-1 + A) g = data``. Conjugate gradients find it,
    with the smoother ``S`` of whole samples as preconditioner, and return ``s`` with ``g = S s``.

    Args:
        data: ``[user, ...]``, the bins of the history with zeros in its gaps.
        sense: ``A``, which masks what was not observed, scaled to a mean of 1.
        smoother: ``S = R (R + noise)^-1``.
        noise: ``[user]``, its variance.
    """

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (as_real(a) * as_real(b)).flatten(1).sum(1).view(-1, *[1] * (a.ndim - 1))

    residual, solution = data, torch.zeros_like(data)
    direction, smoothed = residual, smoother(residual)
    size = dot(residual, smoothed)
    enough = (_TOLERANCE * math.prod(data.shape[1:]) * noise.detach()).view_as(size).to(size.dtype)
    going = size > 0
    for _ in range(_MOST_ITERATIONS):
        image = direction - smoothed + sense(smoothed)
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
