"""Which precision the maths has, and staying exact when the caller has switched TF32 on.

By default, Gram matrices and solves are wide: they have double precision, whatever the data's.
Within ``precision("single")``, wide means single, and each ridge is large enough for that.

TF32 rounds the inputs of single-precision matrix products, complex ones too, to 10 bits, and
extrapolation amplifies that far above the noise. The setting is the caller's and is shared by all
threads, so it is only read. While it is on, the data gets double precision instead.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, Literal, ParamSpec, TypeVar

import torch
from torch import Tensor

from padtorch.core.checks import check_choice

Precision = Literal["mixed", "single"]
_SINGLE: ContextVar[bool] = ContextVar("single_precision", default=False)
_P = ParamSpec("_P")
_Result = TypeVar("_Result")


def _fixed_when_compiled(function: Callable[_P, _Result]) -> Callable[_P, _Result]:
    """Do as ``torch.compiler.assume_constant_result``, without seconds spent on importing that."""
    vars(function)["_dynamo_marked_constant"] = True
    return function


@contextmanager
def precision(kind: Precision) -> Iterator[None]:
    """Within this block, and on this thread, predict, align and calibrate at this precision.

    ``"mixed"``, the default, solves in double precision. ``"single"`` uses none, apart from small
    tensors of times, and takes each history to hold further noise at -43 dB. OffGridPAD, the
    tracker, the generator and the metrics stay as they are.

    >>> with precision("single"):
    ...     widen(torch.ones(1, dtype=torch.complex128)).dtype
    torch.complex64
    """
    check_choice(kind, "precision", ("mixed", "single"))
    token = _SINGLE.set(kind == "single")
    try:
        yield
    finally:
        _SINGLE.reset(token)


@_fixed_when_compiled
def is_single() -> bool:
    """Tell whether this is within ``precision("single")``."""
    return _SINGLE.get()


def always_mixed(function: Callable[_P, _Result]) -> Callable[_P, _Result]:
    """Let a function keep its double precision."""

    @wraps(function)
    def call(*args: _P.args, **kwargs: _P.kwargs) -> _Result:
        if not is_single():  # A compiler cannot follow the change.
            return function(*args, **kwargs)
        with precision("mixed"):
            return function(*args, **kwargs)

    return call


def by_precision(mixed: float, single: float) -> float:
    """Return the size of a ridge or a floor that stands against rounding."""
    return single if is_single() else mixed


def wide_real() -> torch.dtype:
    """Return the widest real type that may be used."""
    return torch.float32 if is_single() else torch.float64


def wide_complex() -> torch.dtype:
    """Return the widest complex type that may be used."""
    return torch.complex64 if is_single() else torch.complex128


def widen(x: Tensor) -> Tensor:
    """Return ``x`` at the widest precision that may be used. It stays real if it is."""
    return x.to(wide_complex() if x.is_complex() else wide_real())


@_fixed_when_compiled
def reduced_products(on_cpu: bool) -> bool:
    """Tell whether torch may round the inputs of single-precision products, on a CPU or a GPU."""
    if hasattr(torch.backends, "fp32_precision"):  # From torch 2.9 on, both spellings end up here.
        backend = (
            getattr(torch.backends.mkldnn, "matmul", None) if on_cpu else torch.backends.cuda.matmul
        )
        return getattr(backend, "fp32_precision", "") in ("tf32", "bf16")
    return torch.get_float32_matmul_precision() in (("medium",) if on_cpu else ("high", "medium"))


def guarded(x: Tensor) -> Tensor:
    """Return complex data at the precision to work in: no product of it may be rounded."""
    is_reduced = reduced_products(x.is_cpu)
    if is_reduced and is_single():
        raise ValueError(
            "single precision needs exact products, but TF32 or bfloat16 is allowed for them; call "
            'torch.set_float32_matmul_precision("highest"), or use the precision "mixed"'
        )
    return widen(x) if is_reduced or is_single() else x


def without_autocast(x: Tensor) -> AbstractContextManager[Any]:
    """Switch autocast off on the device of ``x``. Half precision does more harm than TF32."""
    return torch.autocast("cpu" if x.is_meta else x.device.type, enabled=False)
