"""Cholesky's factorisation and forward substitution in ONNX's own operators, row by row.

The rows are unrolled, since TensorRT wants the shapes in a loop to stay the same. Each kernel is
one operation while torch traces, and becomes its rows only in the last step, so that no row is
traced. All tensors are real, with one batch axis. An entry takes ``block`` numbers: 2 if complex.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

_LEAST_PIVOT = 1e-7  # Of its entry in the matrix. A smaller one is rounding, and may be negative.

_LIBRARY = torch.library.Library("padtorch", "FRAGMENT")
_LIBRARY.define("cholesky_rows(Tensor matrix, Tensor diagonal, int block) -> Tensor")
_LIBRARY.define("substitution(Tensor lower, Tensor rhs, int block) -> Tensor")
torch.library.register_fake("padtorch::cholesky_rows")(lambda x, *_: x.new_empty(x.shape))
torch.library.register_fake("padtorch::substitution")(lambda _, x, block: x.new_empty(x.shape))


def cholesky_rows(matrix: Tensor, diagonal: Tensor, block: int) -> Tensor:
    """Return ``U`` with ``U^H U = A``, for ``[batch, n, block * m]`` and its ``[batch, n, 1]``.

    A row has its real parts, and then its imaginary ones. Below the diagonal, ``A`` and ``U``
    may hold anything. Further columns ``B`` beside ``A`` become ``U^-H B``.
    """
    return torch.ops.padtorch.cholesky_rows(matrix, diagonal * _LEAST_PIVOT, block)


def substitution(lower: Tensor, rhs: Tensor, block: int) -> Tensor:
    """Solve ``[batch, n, n]``, whose diagonal blocks count as identities, for ``[batch, n, k]``."""
    return torch.ops.padtorch.substitution(lower, rhs, block)


def translations() -> dict[Callable[..., Any], Callable[..., Any]]:
    """Return the ONNX form of both kernels."""
    import onnx_ir
    from onnxscript import opset18

    op: Any = opset18

    def integers(*values: int) -> Any:
        return op.Constant(value_ints=values)

    def rows(x: Any, count: int) -> list[Any]:
        return op.Split(x, axis=1, num_outputs=count) if count > 1 else [x]

    def in_onnx_cholesky(matrix: Any, least: Any, block: int) -> Any:
        """``U[k] = (A[k] - sum_j conj(U[j, k]) U[j]) / sqrt(pivot)``.

        Each complex row is kept beside ``j`` times itself. Column ``k`` then holds just the weights
        of that sum, so one product forms it.
        """
        size = matrix.shape[1]
        turns = np.kron([[1, 0, 0, 1], [0, 1, -1, 0]], np.eye(matrix.shape[2] // 2)).astype(
            np.float32
        )
        turned = op.Constant(value=onnx_ir.tensor(turns)) if block == 2 else None
        as_block, found, kept = integers(0, block, -1), [], None
        for at, (row, floor) in enumerate(zip(rows(matrix, size), rows(least, size), strict=True)):
            place = integers(at)
            if kept is not None:
                weights = op.Transpose(op.Gather(kept, place, axis=2), perm=[0, 2, 1])
                row = op.Sub(row, op.MatMul(weights, kept))
            found.append(row := op.Div(row, op.Sqrt(op.Max(op.Gather(row, place, axis=2), floor))))
            new = row if turned is None else op.Reshape(op.MatMul(row, turned), as_block)
            kept = new if kept is None else op.Concat(kept, new, axis=1)
        return op.Concat(*found, axis=1)

    def in_onnx_substitution(lower: Any, rhs: Any, block: int) -> Any:
        """``x[k] = b[k] - L[k, :k] x[:k]``."""
        found, *later = rows(rhs, lower.shape[1] // block)
        axes = integers(1, 2)
        for start, row in zip(range(block, lower.shape[1], block), later, strict=True):
            weights = op.Slice(lower, integers(start, 0), integers(start + block, start), axes)
            found = op.Concat(found, op.Sub(row, op.MatMul(weights, found)), axis=1)
        return found if later else op.Identity(found)

    kernels = torch.ops.padtorch
    return {
        kernels.cholesky_rows.default: in_onnx_cholesky,
        kernels.substitution.default: in_onnx_substitution,
    }
