"""Small tensors that depend on shapes alone, built once. A call for one user is mostly overhead."""

from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

_P = ParamSpec("_P")
_Tuple = TypeVar("_Tuple", bound=type)


def built_once(build: Callable[_P, Tensor]) -> Callable[_P, Tensor]:
    """Remember a function's result for each set of arguments. Callers must not write to it."""

    def plain(*args: Any, **kwargs: Any) -> Tensor:
        with torch.inference_mode(False):  # A later call may want gradients.
            return build(*args, **kwargs)

    remembered: Callable[..., Tensor] = lru_cache(maxsize=32)(plain)

    @wraps(build)
    def call(*args: _P.args, **kwargs: _P.kwargs) -> Tensor:
        return build(*args, **kwargs) if is_traced() else remembered(*args, **kwargs)

    return call


def is_traced() -> bool:
    """Tell whether a compiler, a tracer or a transform stands between us and plain tensors."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return True
    return bool(torch._C._len_torch_dispatch_stack()) or torch._C._are_functorch_transforms_active()


@built_once
def identity(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Return the identity matrix."""
    return torch.eye(size, dtype=dtype, device=device)


def readable(x: Tensor) -> bool:
    """Tell whether the values of ``x`` can be looked at, which tracing and ``meta`` rule out."""
    return not (
        x.is_meta or torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active()
    )


def traceable(cls: _Tuple) -> _Tuple:
    """Give a named tuple a ``_replace`` that torch 2.6 can compile, as it cannot Python's own."""
    kind: Any = cls
    fields = kind._fields

    def _replace(self: Any, **changes: Any) -> Any:
        return kind(*[changes.get(name, self[at]) for at, name in enumerate(fields)])

    kind._replace = _replace
    return cls
