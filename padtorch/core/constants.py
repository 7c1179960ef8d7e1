"""Small tensors that depend on shapes alone, built once. A call for one user is mostly overhead."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import lru_cache, wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.utils._python_dispatch import _disable_current_modes, _get_current_dispatch_mode_stack

from padtorch.core.precision import is_single

_REMEMBERED = 64  # Results of each function. One call needs a few.
_P = ParamSpec("_P")
_Tuple = TypeVar("_Tuple", bound=type)


def capturing() -> bool:
    """Tell whether a CUDA graph is being captured: that allows no wait, and no host copy."""
    return torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing()


def _is_symbolic() -> bool:
    """Tell whether new tensors are stand-ins, or belong to a trace. Those must not be kept."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return True
    if torch._C._are_functorch_transforms_active():
        return True
    modes = _get_current_dispatch_mode_stack() if torch._C._len_torch_dispatch_stack() else ()
    return any(mode.is_infra_mode() for mode in modes)


def built_once(build: Callable[_P, Tensor]) -> Callable[_P, Tensor]:
    """Remember a function's result by its arguments and the precision. Nobody may write to it."""
    captured: dict[int, Tensor] = {}  # A CUDA graph reads these at each replay, so they must stay.

    def plain(_: bool, *args: Any, **kwargs: Any) -> Tensor:
        unwatched = _disable_current_modes() if is_traced() else nullcontext()
        with torch.inference_mode(False), unwatched:  # A later call may want gradients.
            return build(*args, **kwargs)

    remembered: Callable[..., Tensor] = lru_cache(maxsize=_REMEMBERED)(plain)

    @wraps(build)
    def call(*args: _P.args, **kwargs: _P.kwargs) -> Tensor:
        if _is_symbolic():
            return build(*args, **kwargs)
        found = remembered(is_single(), *args, **kwargs)
        if found.is_cuda and capturing():
            captured[id(found)] = found
        return found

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
    """Tell whether the values of ``x`` can be looked at: not in a trace, a capture or on meta."""
    if x.is_meta or torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active():
        return False
    return x.is_cpu or not capturing()


def free_to_read(x: Tensor) -> bool:
    """Tell whether a look at the values of ``x`` makes no device wait, as a shortcut must not."""
    return x.is_cpu and readable(x)


def may_take_shortcut(x: Tensor) -> bool:
    """Tell whether work may be skipped for the values of ``x``: no trace would keep that choice."""
    return not is_traced() and free_to_read(x)


def traceable(cls: _Tuple) -> _Tuple:
    """Give a named tuple a ``_replace`` that torch 2.6 can compile, as it cannot Python's own."""
    kind: Any = cls
    fields = kind._fields

    def _replace(self: Any, **changes: Any) -> Any:
        return type(self)(*[changes.get(name, self[at]) for at, name in enumerate(fields)])

    kind._replace = _replace
    return cls
