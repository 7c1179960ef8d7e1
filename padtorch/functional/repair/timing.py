"""The timing offset between two samples of a channel."""

import torch
from torch import Tensor

from padtorch.core.elementary import abs2

_OVERSAMPLING = 8


def band_position(count: int, device: torch.device) -> Tensor:
    """Return each subcarrier's distance from the centre, as a share of the band."""
    return (torch.arange(count, dtype=torch.float64, device=device) - count // 2) / count


def peak_timing(products: Tensor) -> Tensor:
    """Return the delay ``[...]`` in taps at which ``[..., group, freq]`` correlate best.

    Each group may have a phase of its own. The result lies on a grid of an eighth of a tap.
    """
    size = _OVERSAMPLING * products.shape[-1]
    peak = abs2(torch.fft.fft(products.detach(), size)).sum(-2).argmax(-1)
    return ((peak + size // 2) % size - size // 2).double() / _OVERSAMPLING
