"""Gram matrices over time. They are formed in double precision, whatever the data's."""

from functools import reduce

import torch
from torch import Tensor

from padtorch.core.constants import identity
from padtorch.core.precision import wide_complex

LONGEST_MODEL = 32  # Samples. A user-wide filter gains almost nothing from more.
_MANY_SERIES = 1024  # Widening more at once costs more in page faults than in arithmetic.


def _gram_sum(series: Tensor) -> Tensor:
    series = series.to(wide_complex())
    # The same product either way, but one order needs a transposing copy for the conjugate.
    time_major = series.stride(-2) < series.stride(-1)
    return (series.mT @ series.conj()).mT if time_major else series.mH @ series


def time_gram(series: Tensor) -> Tensor:
    """Return ``G[t, s]``, the mean of ``conj(y[t]) y[s]`` over ``[..., series, time]``.

    >>> time_gram(torch.tensor([[1, 2j]])).tolist()
    [[(1+0j), 2j], [-2j, (4+0j)]]
    """
    count = series.shape[-2]
    pieces = series.chunk(4, -2) if count > _MANY_SERIES else [series]
    return reduce(torch.add, map(_gram_sum, pieces)) * (1 / count)


def segment_gram(series: Tensor, longest: int) -> Tensor:
    """Return :func:`time_gram`, or for a longer history its mean over segments of ``longest``.

    The segments cover the history evenly, so the cost grows in step with its length.
    """
    samples = series.shape[-1]
    if samples <= longest:
        return time_gram(series)
    count = -(-samples // longest)
    starts = (at * (samples - longest) // (count - 1) for at in range(count))
    grams = (time_gram(series[..., start : start + longest]) for start in starts)
    return reduce(torch.add, grams) * (1 / count)


def mean_diagonal(gram: Tensor) -> Tensor:
    """Return the mean power ``[...]`` of Gram matrices ``[..., n, n]``."""
    diagonal = gram.diagonal(dim1=-2, dim2=-1)
    return (diagonal.real if gram.is_complex() else diagonal).mean(-1)


def add_diagonal(matrix: Tensor, load: Tensor) -> Tensor:
    """Add ``load`` of shape ``[...]`` to the diagonal of ``[..., n, n]``."""
    # Inductor would lose an in-place update of a complex diagonal.
    eye = identity(matrix.shape[-1], matrix.dtype, matrix.device)
    return torch.addcmul(matrix, load[..., None, None], eye)


def hermitian_part(matrix: Tensor) -> Tensor:
    """Return ``(M + M^H) / 2``."""
    return (matrix + matrix.mH) * 0.5


def smooth(gram: Tensor, window: int) -> Tensor:
    """Turn a time Gram matrix into that of all sliding windows, ``[..., window, window]``."""
    count = gram.shape[-1] - window + 1
    if count == 1:
        return gram
    total = gram[..., :window, :window]
    for start in range(1, count):
        total = total + gram[..., start : start + window, start : start + window]
    return total * (1 / count)


def forward_backward(gram: Tensor) -> Tensor:
    """Average with the Gram matrix of the reversed conjugate, which has the same Doppler."""
    return (gram + gram.flip(-2, -1).mT) * 0.5


def lag_sums(matrix: Tensor) -> Tensor:
    """Sum the main and each upper diagonal of ``[..., n, n]``, giving ``[..., n]``."""
    size = matrix.shape[-1]
    skewed = torch.nn.functional.pad(matrix.triu().flatten(-2), (0, size))
    return skewed.unflatten(-1, (size, size + 1))[..., :size].sum(-2)


def toeplitz(correlation: Tensor) -> Tensor:
    """Return the Gram matrix ``G[t, s] = r[s - t]`` of a correlation ``[..., n]``."""
    both_sides = torch.cat([correlation[..., 1:].flip(-1).conj(), correlation], -1)
    size = correlation.shape[-1]
    return torch.stack([both_sides[..., size - 1 - t : 2 * size - 1 - t] for t in range(size)], -2)
