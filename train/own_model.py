"""Modules of your own, to copy. They need nothing from padtorch.

padtorch train --config configs/nr_link.yaml --config configs/own_model.yaml
padtorch evaluate --config configs/nr_link.yaml --methods+ runs/own_model/weights.safetensors
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn


class DopplerFilter(nn.Module):
    """A Wiener filter for each user, whose Doppler spectrum a network reads off the periodogram.

    Its ``forward`` names ``times`` and ``steps``, so it gets the soundings as they were taken, and
    is asked for the slots that are scored. Both count periods from the newest sounding.
    """

    def __init__(self, lines: int = 64, hidden: int = 16) -> None:
        super().__init__()
        layers = nn.Conv1d(1, hidden, 7, padding=3), nn.SiLU(), nn.Conv1d(hidden, 1, 7, padding=3)
        self.network, self.lines = nn.Sequential(*layers), lines
        self.log_noise = nn.Parameter(torch.tensor(-3.0))  # Real, so that `.to()` is safe.

    def forward(self, history: Tensor, times: Tensor, steps: Sequence[float]) -> Tensor:
        series = history.flatten(2)  # [user, time, entry]
        band = 0.55 / times.diff().mean(-1, keepdim=True)  # A little above half the sampling rate.
        dopplers = band * torch.linspace(-1, 1, self.lines, device=history.device)
        past, future = (
            torch.exp(2j * torch.pi * at[..., None] * dopplers[:, None]).to(history.dtype)
            for at in (times, times.new_tensor(steps))
        )
        periodogram = (past.mH @ series).abs().square().mean(-1)
        logs = (periodogram / periodogram.mean(-1, keepdim=True) + 1e-4).log()[:, None]
        spectrum = (logs + self.network(logs)).softmax(-1)
        noise = self.log_noise.exp() * torch.eye(times.shape[-1], device=history.device)
        weights = torch.linalg.solve((past * spectrum) @ past.mH + noise, series)
        return ((future * spectrum) @ past.mH @ weights).unflatten(2, history.shape[2:])


class LinearFilter(nn.Module):
    """One learned filter for all entries. It takes no ``times``, so it gets even samples.

    padtorch passes ``horizon``, and ``array`` if wanted.
    """

    def __init__(self, horizon: int, taps: int = 8) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.zeros(horizon, taps, 2))

    def forward(self, history: Tensor) -> Tensor:
        weight = torch.view_as_complex(self.weight).to(history.dtype)
        recent = history[..., -weight.shape[1] :, :, :, :]
        return torch.einsum("st,...trxf->...srxf", weight, recent)
