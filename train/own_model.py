"""A module of your own, to copy. It needs nothing from padtorch.

padtorch train --config configs/own_model.yaml
padtorch evaluate --methods+ runs/own_model/weights.safetensors
"""

import torch
from torch import Tensor, nn


class LinearFilter(nn.Module):
    """One learned filter for all entries. padtorch passes ``horizon``, and ``array`` if wanted."""

    def __init__(self, horizon: int, taps: int = 8) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.zeros(horizon, taps, 2))  # Real, so that `.to()` is safe.

    def forward(self, history: Tensor) -> Tensor:
        weight = torch.view_as_complex(self.weight).to(history.dtype)
        recent = history[..., -weight.shape[1] :, :, :, :]
        return torch.einsum("st,...trxf->...srxf", weight, recent)
