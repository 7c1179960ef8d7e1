"""Telling whether a gradient is wanted, and saying so where it cannot be given."""

import warnings

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from padtorch.core.notes import GradientWarning


def wants_gradient(*inputs: Tensor) -> bool:
    """Tell whether either mode of autograd follows one of these tensors."""
    backward = torch.is_grad_enabled() and any(x.requires_grad for x in inputs)
    return backward or any(unpack_dual(x).tangent is not None for x in inputs)


def warn_of_gradient(reason: str, *values: object) -> None:
    """Give the ``reason`` why some values do not get their true gradient, if one wants it."""
    tensors = [x for x in values if isinstance(x, Tensor)]
    if tensors and wants_gradient(*tensors):
        message = f"{reason}; detach the tensor if you need no gradient"
        warnings.warn(message, GradientWarning, stacklevel=3)
