"""Factorisations and solves of real or complex matrices, which ONNX lacks."""

from typing import Any

import torch
from torch import Tensor

from padtorch.onnx.kernels import cholesky_rows, substitution
from padtorch.onnx.pairs import Pair, conjugate, each, parts, product, reciprocal


def _status(matrix: Any) -> Tensor:
    """A graph cannot raise, so it reports success. A matrix that has no factor gives garbage."""
    return parts(matrix)[0].new_zeros(parts(matrix)[0].shape[:-2], dtype=torch.int32)


def diagonal(x: Tensor, offset: int = 0, dim1: int = 0, dim2: int = 1) -> Tensor:
    """Take it by a stride. The exporter's own multiplies by a mask, which spreads any NaN."""
    x = x.movedim((dim1, dim2), (-2, -1))
    rows, columns = x.shape[-2:]
    count = max(0, min(rows + min(offset, 0), columns - max(offset, 0)))
    start = offset if offset >= 0 else -offset * columns
    return x.flatten(-2)[..., start : start + count * (columns + 1) : columns + 1]


def _diagonal_column(x: Tensor) -> Tensor:
    return diagonal(x, 0, -2, -1)[..., None]


def _batched(x: Tensor, lead: torch.Size) -> Tensor:
    return x.expand(*lead, -1, -1).reshape(-1, *x.shape[-2:])


def _reduced(matrix: Any, beside: Any = None) -> Any:
    """Do :func:`cholesky_rows` on a Hermitian matrix's upper half, and on columns ``beside`` it."""
    blocks = [parts(x) for x in (matrix, beside) if x is not None]
    lead = torch.broadcast_shapes(*(re.shape[:-2] for re, _ in blocks))
    planes = [
        _batched(x, lead) for plane in zip(*blocks, strict=True) for x in plane if x is not None
    ]
    rows = cholesky_rows(
        torch.cat(planes, -1), _diagonal_column(planes[0]), len(planes) // len(blocks)
    )
    rows = rows.reshape(*lead, *rows.shape[1:])
    return Pair(*rows.chunk(2, -1)) if isinstance(matrix, Pair) else rows


def _from_lower(matrix: Any) -> Any:
    """Return a matrix whose upper triangle is that of the Hermitian one with this lower one."""
    return conjugate(each(lambda x: x.mT, matrix))


def cholesky(matrix: Any, upper: bool = False, check_errors: bool = False) -> tuple[Any, Tensor]:
    """Do as ``torch.linalg.cholesky_ex``."""
    rows = _reduced(matrix if upper else _from_lower(matrix))
    factor = Pair(rows.re.triu(), rows.im.triu(1)) if isinstance(rows, Pair) else rows.triu()
    return factor if upper else _from_lower(factor), _status(matrix)


def whitened(matrix: Any, rhs: Any) -> Any:
    """Return ``L^-1 rhs`` for the lower Cholesky factor, in one sweep instead of two."""
    size = parts(matrix)[0].shape[-1]
    return each(lambda x: x[..., size:], _reduced(_from_lower(matrix), rhs))


def _interleaved(x: Pair) -> Tensor:
    """Return ``[..., 2 n, k]``, with each row's real part above its imaginary part."""
    return torch.cat([x.re, x.im], -1).unflatten(-1, (2, -1)).flatten(-3, -2)


def _separated(x: Tensor) -> Pair:
    return Pair(*x.unflatten(-2, (-1, 2)).unbind(-2))


def _embedded(matrix: Pair) -> Tensor:
    """Return the real matrix that acts on :func:`_interleaved` columns as this one does."""
    to_real, to_imaginary = Pair(matrix.re, -matrix.im), Pair(matrix.im, matrix.re)
    return _interleaved(Pair(to_real.stacked.flatten(-2), to_imaginary.stacked.flatten(-2)))


def triangular(
    matrix: Any, rhs: Any, *, upper: bool, left: bool = True, unitriangular: bool = False
) -> Any:
    """Do as ``torch.linalg.solve_triangular``."""
    if not left:
        transposed = (each(lambda x: x.mT, x) for x in (matrix, rhs))
        found = triangular(*transposed, upper=not upper, unitriangular=unitriangular)
        return each(lambda x: x.mT, found)
    if upper:
        matrix, rhs = each(lambda x: x.flip(-2, -1), matrix), each(lambda x: x.flip(-2), rhs)
        found = triangular(matrix, rhs, upper=False, unitriangular=unitriangular)
        return each(lambda x: x.flip(-2), found)
    if not unitriangular:
        factor = reciprocal(each(_diagonal_column, matrix))
        matrix, rhs = product(matrix, factor), product(rhs, factor)
    is_complex = isinstance(matrix, Pair)
    lower, known = (_embedded(matrix), _interleaved(rhs)) if is_complex else (matrix, rhs)
    lead = torch.broadcast_shapes(lower.shape[:-2], known.shape[:-2])
    found = substitution(_batched(lower, lead), _batched(known, lead), 1 + is_complex)
    found = found.reshape(*lead, *known.shape[-2:])
    return _separated(found) if is_complex else found


def _eliminated(matrix: Tensor, rhs: Tensor) -> Tensor:
    """Solve by Gaussian elimination with partial pivoting."""
    size, lead = matrix.shape[-1], torch.broadcast_shapes(matrix.shape[:-2], rhs.shape[:-2])
    rest, rows = torch.cat([_batched(matrix, lead), _batched(rhs, lead)], -1), []
    for at in range(size):
        pivot = rest[..., at : at + 1].abs().argmax(1, keepdim=True)
        row = rest.gather(1, pivot.expand(-1, 1, rest.shape[2]))
        rows.append(row / row[..., at : at + 1])
        if at < size - 1:
            rest = torch.where(
                torch.arange(1, size - at)[:, None] == pivot, rest[:, :1], rest[:, 1:]
            )
            rest = rest - rest[..., at : at + 1] * rows[-1]
    upper, known = torch.cat(rows, 1).split([size, rhs.shape[-1]], -1)
    return triangular(upper, known, upper=True, unitriangular=True).reshape(*lead, *rhs.shape[-2:])


def _solved(matrix: Any, rhs: Any) -> Any:
    if isinstance(matrix, Pair):
        return _separated(_eliminated(_embedded(matrix), _interleaved(rhs)))
    return _eliminated(matrix, rhs)


def solve(matrix: Any, rhs: Any, left: bool = True, check_errors: bool = False) -> tuple[Any, ...]:
    """Do as ATen's ``_linalg_solve_ex``, without its factors, which only gradients use."""
    shape, known = parts(matrix)[0].shape, parts(rhs)[0].shape
    if len(known) == 1 or (len(known) == len(shape) - 1 and known == shape[:-1]):
        found = each(lambda x: x[..., 0], _solved(matrix, each(lambda x: x[..., None], rhs)))
    elif left:
        found = _solved(matrix, rhs)
    else:
        found = each(lambda x: x.mT, _solved(*(each(lambda x: x.mT, x) for x in (matrix, rhs))))
    return found, None, None, _status(matrix)


def inverse(matrix: Any, check_errors: bool = False) -> tuple[Any, Tensor]:
    """Do as ``torch.linalg.inv_ex``."""
    eye = torch.eye(parts(matrix)[0].shape[-1])
    rhs = Pair(eye, torch.zeros_like(eye)) if isinstance(matrix, Pair) else eye
    return _solved(matrix, rhs), _status(matrix)
