"""Counting real floating-point operations: torch's counter, with what it misses or counts short.

A complex multiply-add is 8 operations, an FFT of ``n`` points ``5 n log2 n``, and the solves have
their textbook counts. Of elementwise operations only complex products count.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.flop_counter import FlopCounterMode

_ATEN = torch.ops.aten


def _per_multiply_add(x: Tensor) -> int:
    return 8 if x.is_complex() else 2


def _product(first: int) -> Callable[..., float]:
    return lambda *args, out_val, **_: (
        out_val.numel() * args[first].shape[-1] * _per_multiply_add(out_val)
    )


def _fft(factor: float) -> Callable[..., float]:
    def count(x: Tensor, dims: Sequence[int], *_: Any, out_val: Tensor, **__: Any) -> float:
        full = max(x, out_val, key=Tensor.numel)
        return factor * full.numel() * math.log2(math.prod(full.shape[dim] for dim in dims))

    return count


def _solve(cubes: float, squares: float = 0.0) -> Callable[..., float]:
    """Count so many multiply-adds times ``n^3``, and times ``n^2`` for each right-hand side."""

    def count(matrix: Tensor, *rest: Any, **_: Any) -> float:
        sides = squares * rest[0].numel() * matrix.shape[-1] if squares else 0
        return (cubes * matrix.numel() * min(matrix.shape[-2:]) + sides) * _per_multiply_add(matrix)

    return count


def _elementwise(*args: Any, out_val: Tensor, **_: Any) -> float:
    factors = sum(
        isinstance(x, complex) or (isinstance(x, Tensor) and x.is_complex()) for x in args
    )
    return (0, 2, 6)[factors] * out_val.numel()


FORMULAS: Mapping[Any, Callable[..., float]] = {
    **dict.fromkeys((_ATEN.mm, _ATEN.bmm, _ATEN.mv), _product(0)),
    **dict.fromkeys((_ATEN.addmm, _ATEN.baddbmm), _product(1)),
    _ATEN._fft_c2c: _fft(5.0),
    **dict.fromkeys((_ATEN._fft_r2c, _ATEN._fft_c2r), _fft(2.5)),
    _ATEN.linalg_cholesky_ex: _solve(1 / 6),
    _ATEN.linalg_solve_triangular: _solve(0, 1 / 2),
    _ATEN._linalg_solve_ex: _solve(1 / 3, 1),
    _ATEN.linalg_inv_ex: _solve(1),
    _ATEN._linalg_eigh: _solve(4.5),
    _ATEN._linalg_svd: _solve(10),
    **dict.fromkeys((_ATEN.mul, _ATEN.mul_), _elementwise),
}


def count_flops(run: Callable[[], object]) -> int:
    """Return the operations of one call of any torch code."""
    for formula in FORMULAS.values():
        vars(formula)["_get_raw"] = True  # They need the dtypes, and not the shapes alone.
    with FlopCounterMode(display=False, custom_mapping=dict(FORMULAS)) as counter:
        run()
    return round(counter.get_total_flops())
