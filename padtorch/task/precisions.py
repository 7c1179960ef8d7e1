"""Naming the cause when a user's model mixes two precisions."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from padtorch.core.history import History


@contextmanager
def mixed_precisions_explained(given: History) -> Iterator[None]:
    """Add a cause and a fix to those of torch's errors that name only the types."""
    try:
        yield
    except RuntimeError as error:
        text, device = str(error).strip().rstrip("."), given.data.device.type
        types = set(re.findall(r"bfloat16|half|double|float", text.lower()))
        if types & {"bfloat16", "half"} and torch.is_autocast_enabled(device):
            raise ValueError(
                f"{text}. Under a mixed precision, layers return half precision, of which torch "
                "makes no complex numbers; call .float() on both parts before torch.complex, or "
                "use the precision 32-true"
            ) from error
        if types == {"double", "float"} and given.data.dtype == torch.complex64:
            raise ValueError(
                f"{text}. The history is in single precision, but times are float64, so that "
                "phases stay exact; convert what goes into a layer, as in "
                "times.to(history.real.dtype)"
            ) from error
        raise
