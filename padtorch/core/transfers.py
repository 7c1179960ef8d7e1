"""Moving blocks between the host and a device. A GPU copies fastest from and to pinned memory."""

import torch
from torch import Tensor


def pinned_for(x: Tensor, device: torch.device) -> Tensor:
    """Return a host's tensor in the memory from which a device can copy without a wait."""
    if device.type != "cuda":
        return x
    with torch.cuda.device(device):  # A new thread would otherwise take memory on the first GPU.
        return x.contiguous().pin_memory()


def on_device(x: Tensor, device: torch.device) -> Tensor:
    """Copy a host's tensor to a device, without a wait if it is pinned."""
    return x.to(device, non_blocking=device.type == "cuda")


def on_host(x: Tensor) -> Tensor:
    """Return a tensor on the host. The copy is complete on return."""
    if not x.is_cuda:
        return x.cpu()
    return torch.empty(x.shape, dtype=x.dtype, device="cpu", pin_memory=True).copy_(x)
