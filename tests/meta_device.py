"""Running on the ``meta`` device quickly."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode

_RESULTS = {}


def _describe(x):
    if isinstance(x, torch.Tensor):
        return x.shape, x.stride(), x.dtype, x.device
    return tuple(map(_describe, x)) if isinstance(x, list | tuple) else (type(x), x)


class RememberedShapes(TorchDispatchMode):
    """Torch works out a meta result in Python, which is slow. This asks once for each signature.

    The signature includes the devices, so an operation that mixes them fails as it would without.
    """

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if func.is_view or func._schema.is_mutable:
            return func(*args, **kwargs)
        key = func, _describe(args), _describe(list(kwargs.items()))
        if key in _RESULTS:
            shape, stride, dtype, device = _RESULTS[key]
            return torch.empty_strided(shape, stride, dtype=dtype, device=device)
        result = func(*args, **kwargs)
        if isinstance(result, torch.Tensor) and result.is_meta:
            _RESULTS[key] = _describe(result)
        return result
