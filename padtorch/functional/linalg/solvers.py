"""Linear solves.

Channels are sampled well above their Doppler band, so Gram matrices are nearly singular.
Unless they are loaded, they are solved in double precision, whatever the data's. Only the ``_ex``
solvers are used: they do not raise for one bad item of a batch, so torch need not read a status
back from a GPU. There, an LU factorisation of many matrices above 16 x 16 goes to MAGMA, which
always waits. On a CPU, one above 150 x 150 can crash once the user has called
``torch.set_num_threads`` (pytorch#141358). All matrices here are positive definite, so both cases
take Cholesky's factorisation instead.
"""

import torch
from torch import Tensor

from padtorch.core.checks import check_share
from padtorch.core.constants import identity
from padtorch.core.elementary import nonzero
from padtorch.core.precision import by_precision, is_single, wide_complex, wide_real
from padtorch.functional.linalg.gram import add_diagonal, mean_diagonal

RELATIVE_RIDGE = 1e-13
_SINGLE_RIDGE, _SINGLE_ROWS = 1.3e-6, 13  # The rounding grows with the matrix from so many rows on.
_LARGEST_LU = 16  # On a GPU.
_LARGEST_CPU_LU = 96  # Well below the size at which MKL starts threads of its own.


def relative_ridge(size: int) -> float:
    """Return the share of its diagonal that lifts a Gram matrix above its own rounding."""
    growth = max(1.0, size / _SINGLE_ROWS) ** 1.5
    return by_precision(RELATIVE_RIDGE, _SINGLE_RIDGE * growth)


def regularize(gram: Tensor, load: Tensor | float = 0.0) -> Tensor:
    """Add ``load`` to the diagonal, and the relative ridge that makes any Gram invertible."""
    ridge = relative_ridge(gram.shape[-1])
    return add_diagonal(gram, nonzero(ridge * mean_diagonal(gram) + load))


def _is_exported() -> bool:
    """In ONNX each row of a sweep is several operations, and a whitening takes just one sweep."""
    return is_single() and torch.compiler.is_compiling()


def _avoids_lu(matrix: Tensor) -> bool:
    return _is_exported() or not matrix.is_cpu or matrix.shape[-1] > _LARGEST_CPU_LU


def solve(matrix: Tensor, rhs: Tensor) -> Tensor:
    """Solve a positive definite ``[..., n, n]`` for ``[..., n, k]``."""
    if _is_exported():
        whiten = whitening(matrix)
        return whiten.mH @ (whiten @ rhs)
    if _avoids_lu(matrix) and matrix.shape[-1] > _LARGEST_LU:
        return solve_factored(factorize(matrix), rhs)
    return torch.linalg.solve_ex(matrix, rhs)[0]


def whitening(matrix: Tensor) -> Tensor:
    """Return the inverse of the Cholesky factor, which is faster to get than the whole inverse."""
    eye = identity(matrix.shape[-1], matrix.dtype, matrix.device)
    return torch.linalg.solve_triangular(factorize(matrix), eye, upper=False)


def cholesky_inverse(matrix: Tensor) -> Tensor:
    """Invert a positive definite ``[..., n, n]`` by :func:`whitening`."""
    whiten = whitening(matrix)
    return whiten.mH @ whiten


def inverse(matrix: Tensor) -> Tensor:
    """Invert a positive definite ``[..., n, n]``."""
    return cholesky_inverse(matrix) if _avoids_lu(matrix) else torch.linalg.inv_ex(matrix)[0]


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

    >>> pseudo_inverse_solve(torch.tensor([[1 + 0j, 1]]), torch.tensor([2 + 0j])).real.float()
    tensor([1., 1.])
    """
    check_share(keep, "keep")
    matrix = matrix.to(wide_complex())
    finite = matrix.isfinite()
    u, values, vh = torch.linalg.svd(torch.where(finite, matrix, 0), full_matrices=False)
    if rtol is None:
        rtol = max(matrix.shape[-2:]) * torch.finfo(wide_real()).eps
    kept = values > rtol * values[..., :1]
    if keep < 1:
        kept = kept & (values.cumsum(-1) - values < keep * values.sum(-1, keepdim=True))
    weights = (kept / nonzero(values))[..., None]
    solution = (vh.mH @ (weights * (u.mH @ rhs.to(u.dtype)[..., None])))[..., 0]
    return torch.where(finite.flatten(-2).all(-1, keepdim=True), solution, torch.nan)


def factorize(matrix: Tensor) -> Tensor:
    """Return the lower Cholesky factor of a positive definite ``[..., n, n]``."""
    return torch.linalg.cholesky_ex(matrix)[0]


def solve_factored(factor: Tensor, rhs: Tensor) -> Tensor:
    """Solve for ``[..., n, k]``, given what :func:`factorize` returned."""
    half = torch.linalg.solve_triangular(factor, rhs, upper=False)
    return torch.linalg.solve_triangular(factor.mH, half, upper=True)
