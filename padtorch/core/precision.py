"""Staying exact when the caller has switched TF32 on.

TF32 rounds the inputs of single-precision matrix products, complex ones too, to 10 bits, and
extrapolation amplifies that far above the noise. The setting is the caller's and is shared by all
threads, so it is only read. While it is on, the data is widened to double precision instead.
"""

import torch
from torch import Tensor

from padtorch.core.elementary import widen


@torch.compiler.assume_constant_result
def reduced_products() -> bool:
    """Tell whether torch may round the inputs of single-precision products, on any device."""
    backends = (torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None))
    if hasattr(torch.backends, "fp32_precision"):  # From torch 2.9 on, both spellings end up here.
        return any(getattr(b, "fp32_precision", "") in ("tf32", "bf16") for b in backends)
    return torch.get_float32_matmul_precision() != "highest"


def guarded(x: Tensor) -> Tensor:
    """Return a complex tensor at a precision whose products are not rounded."""
    return widen(x) if reduced_products() else x
