"""Tying the delay taps of a prediction together again."""

import math

import torch
from torch import Tensor

from padtorch.core.elementary import rescale
from padtorch.core.precision import by_precision, is_single, widen
from padtorch.functional.linalg.gram import add_diagonal, hermitian_part, mean_diagonal
from padtorch.functional.linalg.solvers import cholesky_inverse, solve

_MAX_BLOCK = 32
_SNAPSHOTS = 256  # Enough to estimate a block; further samples are skipped.


def _thinned(past: Tensor, stride: int, seen: Tensor | None) -> Tensor:
    """Keep one in ``stride`` samples, with the newest, and only such as were ``seen``."""
    samples = past.shape[1]
    if seen is None or stride == 1:
        return past[:, (samples - 1) % stride :: stride]
    seen_last = seen.argsort(dim=1, stable=True)
    ages = torch.arange(0, samples, stride, device=past.device).flip(0)
    ranks = samples - 1 - ages * seen.sum(1, keepdim=True).long() // samples
    users = torch.arange(past.shape[0], device=past.device)[:, None]
    return past[users, seen_last.gather(1, ranks)]


def _rejection(ratio: Tensor) -> Tensor:
    """Return ``(I + X^2)^-1`` for ``X = R / a``, which is ``I - R^2 / (R^2 + a^2)``.

    Single precision has too few digits for that square. With ``P = (I + X)^-1``, the same is
    ``P^2 / (P^2 + (I - P)^2)``.
    """
    one = ratio.real.new_ones(())
    if not is_single():
        return cholesky_inverse(add_diagonal(ratio @ ratio, one))
    damped = cholesky_inverse(add_diagonal(ratio, one))
    squared = damped @ damped
    return solve(add_diagonal(2 * (squared - damped), one), squared)


def keep_delay_subspace(
    future: Tensor, past: Tensor, noise: Tensor, seen: Tensor | None = None
) -> Tensor:
    """Remove from a prediction the delay directions in which the history held only noise.

    A path between two taps leaks into many, and each tap is predicted with its own error. The
    filter ``R^2 / (R^2 + (2 noise)^2)`` of the taps' covariance ``R`` ties them together again.
    Taps are taken in blocks, which keeps the cost linear and ``R`` well estimated.

    Args:
        future: ``[user, steps, rx, tx, tap]``.
        past: ``[user, time, rx, tx, tap]``.
        noise: ``[user]``.
        seen: ``[user, time]``, 0 for the samples that are lost.
    """
    stride = max(1, math.prod(past.shape[1:-1]) // _SNAPSHOTS)
    past = _thinned(past, stride, seen)
    taps, snapshots = past.shape[-1], math.prod(past.shape[1:-1])
    blocks = -(-taps // max(1, min(_MAX_BLOCK, snapshots // 4)))
    size = -(-taps // blocks)
    if size < 4:
        return future

    def split(x: Tensor) -> Tensor:
        if blocks * size > taps:
            x = torch.nn.functional.pad(x, (0, blocks * size - taps))
        return x.flatten(1, -2).unflatten(-1, (blocks, size)).transpose(1, 2)

    rows = split(past)
    gram = rows.mH @ rows
    rounding = by_precision(1e-6, 2e-5) * mean_diagonal(gram)
    level = (2 * snapshots * noise).to(past.real.dtype)[:, None] + rounding
    ratio = rescale(widen(gram), (1 / widen(level))[..., None, None])
    rejected = _rejection(hermitian_part(ratio))  # A square would amplify uneven rounding.
    removed = split(future) @ rejected.to(future.dtype)
    return future - removed.transpose(1, 2).flatten(2)[..., :taps].reshape(future.shape)
