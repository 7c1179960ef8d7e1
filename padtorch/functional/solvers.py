"""Gram matrices and linear solves.

Channels are sampled well above their Doppler band, so these matrices are nearly singular.
They are formed and solved in double precision, whatever the data's precision. Only the ``_ex``
solvers are used: they neither wait for the host nor raise for one bad item of a batch.
"""

from functools import reduce

import torch
from torch import Tensor

from padtorch.functional.checks import check_share
from padtorch.functional.elementary import nonzero

RELATIVE_RIDGE = 1e-13
_MANY_SERIES = 1024  # Widening more at once costs more in page faults than in arithmetic.


def widen(x: Tensor) -> Tensor:
    """Return ``x`` as complex128."""
    return x.to(torch.complex128)


def _gram_sum(series: Tensor) -> Tensor:
    series = widen(series)
    # The same product either way, but one order needs a transposing copy for the conjugate.
    time_major = series.stride(-2) < series.stride(-1)
    return (series.mT @ series.conj()).mT if time_major else series.mH @ series


def time_gram(series: Tensor) -> Tensor:
    """Return ``G[t, s]``, the mean of ``conj(y[t]) y[s]`` over ``[..., series, time]``."""
    count = series.shape[-2]
    pieces = series.chunk(4, -2) if count > _MANY_SERIES else [series]
    return reduce(torch.add, map(_gram_sum, pieces)) * (1 / count)


def mean_diagonal(gram: Tensor) -> Tensor:
    """Return the mean power ``[...]`` of Gram matrices ``[..., n, n]``."""
    return gram.diagonal(dim1=-2, dim2=-1).real.mean(-1)


def add_diagonal(matrix: Tensor, load: Tensor) -> Tensor:
    """Add ``load`` of shape ``[...]`` to the diagonal of ``[..., n, n]``."""
    # Inductor would lose an in-place update of a complex diagonal.
    eye = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    return torch.addcmul(matrix, load[..., None, None], eye)


def regularize(gram: Tensor, load: Tensor | float = 0.0) -> Tensor:
    """Add ``load`` to the diagonal, and the relative ridge that makes any Gram invertible."""
    return add_diagonal(gram, nonzero(RELATIVE_RIDGE * mean_diagonal(gram) + load))


def solve(matrix: Tensor, rhs: Tensor) -> Tensor:
    """Solve ``[..., n, n]`` for ``[..., n, k]``."""
    return torch.linalg.solve_ex(matrix, rhs)[0]


def inverse(matrix: Tensor) -> Tensor:
    """Invert ``[..., n, n]``."""
    return torch.linalg.inv_ex(matrix)[0]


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


def pseudo_inverse_solve(
    matrix: Tensor, rhs: Tensor, *, keep: float = 1.0, rtol: float | None = None
) -> Tensor:
    """Return the least-squares solution of minimum norm, by SVD in double precision.

    The SVD waits for the host on CUDA, and its gradient is NaN at repeated singular values.

    Args:
        matrix: ``[..., m, n]``.
        rhs: ``[..., m]``.
        keep: Tufts-Kumaresan's ``gamma_tk``: keep the fewest singular values whose sum reaches
            this share of the total. With 1, this is the pseudo-inverse.
        rtol: Drop singular values below this share of the largest; by default
            ``max(m, n)`` times the precision, as ``torch.linalg.pinv`` does.
    """
    check_share(keep, "keep")
    matrix = widen(matrix)
    finite = matrix.isfinite()
    u, values, vh = torch.linalg.svd(torch.where(finite, matrix, 0), full_matrices=False)
    if rtol is None:
        rtol = max(matrix.shape[-2:]) * torch.finfo(torch.float64).eps
    kept = values > rtol * values[..., :1]
    if keep < 1:
        kept = kept & (values.cumsum(-1) - values < keep * values.sum(-1, keepdim=True))
    weights = (kept / nonzero(values))[..., None]
    solution = (vh.mH @ (weights * (u.mH @ widen(rhs)[..., None])))[..., 0]
    return torch.where(finite.flatten(-2).all(-1, keepdim=True), solution, torch.nan)
