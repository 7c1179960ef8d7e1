"""Giving eigenvectors, whose phase is arbitrary on each tone, phases that follow each other."""

import math

from torch import Tensor

from padtorch.core.elementary import phasor, unit_phase
from padtorch.core.neighbours import newest_seen, previous_seen
from padtorch.core.precision import widen


def _chain(vectors: Tensor) -> Tensor:
    """Return the turns ``[user, n, 1, other]`` that bring each vector onto the last one not zero.

    ``vectors`` is ``[user, n, antenna, other]``.
    """
    previous = previous_seen((vectors != 0).any(2, keepdim=True))
    before = vectors.gather(1, previous.clamp(min=0).expand_as(vectors)) * (previous >= 0)
    match = (before.conj() * vectors).sum(2, keepdim=True)
    cycles = widen(unit_phase(match).angle()).cumsum(1) / math.tau
    return phasor(-cycles, vectors.dtype)


def chained(history: Tensor, per_rx: bool) -> Tensor:
    """Turn each tone of each sample of ``[user, time, rx, tx, freq]`` onto its neighbour.

    Each tone's samples get the phases for which ``x[t - 1]^H x[t]`` is real and positive: the
    parallel transport of its direction. Then the newest sample's tones get the same along
    frequency. With ``per_rx``, each row is a layer with phases of its own.
    """
    users, samples, rx, tx, tones = history.shape
    layers = rx if per_rx else 1
    x = history.reshape(users, samples, layers, -1, tones).transpose(1, 2).flatten(0, 1)
    x = x * _chain(x)
    last = newest_seen((x != 0).any(2, keepdim=True))
    newest = x.gather(1, last.expand(-1, -1, x.shape[2], -1))
    x = x * _chain(newest.transpose(1, 3)).transpose(1, 3)
    return x.unflatten(0, (users, layers)).transpose(1, 2).reshape(users, samples, rx, tx, tones)
