"""What stands for each of ATen's operations on complex tensors, and for those that ONNX lacks."""

from collections.abc import Callable, Sequence
from types import MappingProxyType
from typing import Any

import torch
from torch import Tensor

from padtorch.onnx import fourier, pairs, solves
from padtorch.onnx.pairs import Pair, Planes, add, both_parts, product, scaled

# These are linear in the arguments at these places together, so they act on each part alone.
LINEAR = MappingProxyType(
    dict.fromkeys(
        (
            *(
                "view",
                "permute",
                "expand",
                "unsqueeze",
                "squeeze",
                "repeat",
                "flip",
            ),
            *("slice", "select", "unbind", "split_with_sizes", "unfold", "diagonal"),
            *("gather", "index", "index_select", "sum", "mean", "cumsum", "neg"),
            *("clone", "alias", "cat", "scalar_tensor"),
        ),
        (0,),
    )
    | dict.fromkeys(("copy", "slice_scatter", "diagonal_scatter"), (0, 1))
    | dict.fromkeys(("scatter", "scatter_add"), (0, 3))
    | dict.fromkeys(("constant_pad_nd", "index_put"), (0, 2))
    | {"where": (1, 2), "full": (1,), "full_like": (0, 1), "empty": ()}
)


def _converted(x: Any, dtype: torch.dtype | None = None, **_: Any) -> Any:
    if dtype is None or dtype.is_complex:
        return Pair(*both_parts(x))
    return _differs(x, 0) if dtype == torch.bool else x.re.to(pairs.narrowed(dtype))


def _differs(a: Any, b: Any) -> Tensor:
    (p, q), (r, s) = both_parts(a), both_parts(b)
    return (p != r) | (q != s)


def _added_product(c: Any, a: Any, b: Any, beta: complex = 1, alpha: complex = 1) -> Any:
    return add(scaled(c, beta), product(a, b, torch.matmul), alpha)


def _norm(x: Pair, *options: Any, **named: Any) -> Tensor:
    return torch.linalg.vector_norm(pairs.magnitude(x), *options, **named)


def _variance(x: Pair, *options: Any, **named: Any) -> Tensor:
    return x.re.var(*options, **named) + x.im.var(*options, **named)


COMPLEX: MappingProxyType[str, Callable[..., Any]] = MappingProxyType(
    {
        "view_as_real": lambda x: Planes(x.re, x.im),
        "view_as_complex": Pair.unstacked,
        "complex": lambda re, im: Pair(*torch.broadcast_tensors(re, im)),
        "polar": pairs.polar,
        "_to_copy": _converted,
        "_conj": pairs.conjugate,
        "_conj_physical": pairs.conjugate,
        "add": add,
        "sub": lambda a, b, alpha=1: add(a, b, -alpha),
        "mul": product,
        "div": pairs.divide,
        "reciprocal": pairs.reciprocal,
        **dict.fromkeys(("matmul", "bmm", "mm"), lambda a, b: product(a, b, torch.matmul)),
        "addmm": _added_product,
        "abs": pairs.magnitude,
        "angle": pairs.angle,
        "exp": pairs.exponential,
        "log": pairs.logarithm,
        "pow": pairs.power,
        "sqrt": lambda x: pairs.power(x, 0.5),
        "linalg_vector_norm": _norm,
        "var": _variance,
        "ne": _differs,
        "eq": lambda a, b: ~_differs(a, b),
        "logical_not": lambda x: ~_differs(x, 0),
        "isnan": lambda x: x.re.isnan() | x.im.isnan(),
        "sym_size": lambda x, dim: x.re.shape[dim],
        "_fft_c2c": fourier.complex_to_complex,
        "_fft_r2c": fourier.real_to_complex,
        "_fft_c2r": fourier.complex_to_real,
    }
)

SOLVES: MappingProxyType[str, Callable[..., Any]] = MappingProxyType(
    {
        "linalg_cholesky_ex": solves.cholesky,
        "linalg_solve_triangular": solves.triangular,
        "_linalg_solve_ex": solves.solve,
        "linalg_inv_ex": solves.inverse,
    }
)


def _with_diagonal(x: Tensor, new: Tensor, offset: int = 0, dim1: int = 0, dim2: int = 1) -> Tensor:
    x = x.movedim((dim1, dim2), (-2, -1))
    rows, columns = x.shape[-2:]
    before = max(0, -offset)
    if new.shape[-1] < rows:
        new = torch.nn.functional.pad(new, (before, rows - before - new.shape[-1]))
    is_on = torch.arange(columns) - torch.arange(rows)[:, None] == offset
    return torch.where(is_on, new[..., None], x).movedim((-2, -1), (dim1, dim2))


def _kth_value(x: Tensor, k: int, dim: int = -1, keepdim: bool = False) -> list[Tensor]:
    smallest = x.topk(k, dim, largest=False)
    return [y.narrow(dim, k - 1, 1) if keepdim else y.select(dim, k - 1) for y in smallest]


def _running_maximum(x: Tensor, dim: int) -> list[Tensor]:
    """Take the maximum of each prefix. Of equal values, torch names the last."""
    values, places = x.movedim(dim, -1)[..., None, :], torch.arange(x.shape[dim])
    is_seen = places <= places[:, None]
    largest = torch.where(is_seen, values, values[..., :1]).amax(-1, keepdim=True)
    place = torch.where(is_seen & (values == largest), places, 0).amax(-1)
    return [largest[..., 0].movedim(-1, dim), place.movedim(-1, dim)]


def _running_minimum(x: Tensor, dim: int) -> list[Tensor]:
    negated, place = _running_maximum(-x, dim)
    return [-negated, place]


def _sorted(x: Tensor, dim: int = -1, descending: bool = False, stable: bool = False) -> Any:
    """ONNX's TopK is stable."""
    return (x.int() if x.dtype == torch.bool else x).topk(x.shape[dim], dim, descending)


def _frequencies(count: int, spacing: float = 1.0, **_: Any) -> Tensor:
    return ((torch.arange(count) + count // 2) % count - count // 2) / (count * spacing)


def _scattering(scatter: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Torch reads only a corner of the source, while ONNX wants it in the shape of the index."""

    def rule(x: Tensor, dim: int, index: Tensor, source: Any, **options: Any) -> Tensor:
        corner = source[tuple(map(slice, index.shape))] if isinstance(source, Tensor) else source
        return scatter(x, dim, index, corner, **options)

    return rule


def _where(condition: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """ONNX Runtime has no ``Where`` for booleans."""
    if a.dtype == b.dtype == torch.bool:
        return (condition & a) | (~condition & b)
    return torch.where(condition, a, b)


def _viewed(x: Tensor, shape: Sequence[int]) -> Tensor:
    """A part need not have the strides that the complex tensor had."""
    return x.reshape(shape)


REAL: MappingProxyType[str, Callable[..., Any]] = MappingProxyType(
    {
        "view": _viewed,
        "_neg_view": torch.neg,
        "where": _where,
        "copy": lambda x, source, non_blocking=False: source.to(x.dtype).expand_as(x),
        "scatter": _scattering(torch.scatter),
        "scatter_add": _scattering(torch.scatter_add),
        "diagonal": solves.diagonal,
        "diagonal_scatter": _with_diagonal,
        "kthvalue": _kth_value,
        "cummax": _running_maximum,
        "cummin": _running_minimum,
        "sort": _sorted,
        "fft_fftfreq": _frequencies,
        **dict.fromkeys(("clone", "alias"), lambda x, **_: x),
    }
)


def _times_factor(a: Any, b: Any) -> Any:
    planes, factor = (a, b) if isinstance(a, Planes) else (b, a)
    if isinstance(factor, Tensor) and factor.shape[-1:] == (1,):
        factor = factor.squeeze(-1)
        return planes.map(lambda part: part * factor)
    return NotImplemented


def _is_last(x: Planes, dim: int) -> bool:
    return dim in (-1, x.re.ndim)


def _extreme(reduce: Any, of_two: Any) -> Callable[..., Any]:
    def rule(x: Planes, dims: Sequence[int] = (), keepdim: bool = False) -> Any:
        others = [dim % (x.re.ndim + 1) for dim in dims if not _is_last(x, dim)]
        if keepdim or not 0 < len(others) < len(dims):
            return NotImplemented
        return of_two(reduce(x.re, others), reduce(x.im, others))

    return rule


# Shortcuts past a last axis of size 2. If one does not apply, the axis is put together.
PLANES: MappingProxyType[str, Callable[..., Any]] = MappingProxyType(
    {
        "view_as_complex": lambda x: Pair(x.re, x.im),
        "select": lambda x, dim, at: (x.re, x.im)[at] if _is_last(x, dim) else NotImplemented,
        "unbind": lambda x, dim=0: [x.re, x.im] if _is_last(x, dim) else NotImplemented,
        "mul": _times_factor,
        "amax": _extreme(torch.amax, torch.maximum),
        "amin": _extreme(torch.amin, torch.minimum),
        **dict.fromkeys(("clone", "alias"), lambda x, **_: x),
    }
)
