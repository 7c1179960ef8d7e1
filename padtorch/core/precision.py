"""Staying exact when the caller has switched TF32 on.

TF32 rounds the inputs of single-precision matrix products, complex ones too, to 10 bits, and
extrapolation amplifies that far above the noise. The setting is the caller's and is shared by all
threads, so it is only read. While it is on, the data is widened to double precision instead.
"""

from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor

from padtorch.core.elementary import widen


def reduced_products(on_cpu: bool) -> bool:
    """Tell whether torch may round the inputs of single-precision products, on a CPU or a GPU."""
    if hasattr(torch.backends, "fp32_precision"):  # From torch 2.9 on, both spellings end up here.
        backend = (
            getattr(torch.backends.mkldnn, "matmul", None) if on_cpu else torch.backends.cuda.matmul
        )
        return getattr(backend, "fp32_precision", "") in ("tf32", "bf16")
    return torch.get_float32_matmul_precision() in (("medium",) if on_cpu else ("high", "medium"))


# This is all that torch.compiler.assume_constant_result does, after seconds spent on importing the
# compiler.
vars(reduced_products)["_dynamo_marked_constant"] = True


def guarded(x: Tensor) -> Tensor:
    """Return a complex tensor at a precision whose products are not rounded."""
    return widen(x) if reduced_products(x.is_cpu) else x


def without_autocast(x: Tensor) -> AbstractContextManager[Any]:
    """Switch autocast off on the device of ``x``. Half precision does more harm than TF32."""
    return torch.autocast("cpu" if x.is_meta else x.device.type, enabled=False)
