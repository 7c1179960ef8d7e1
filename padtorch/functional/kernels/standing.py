"""Bins that stand still. No filter fitted to jitter beats their mean."""

import torch
from torch import Tensor

from padtorch.core.constants import built_once
from padtorch.core.elementary import as_real, nonzero, rescale
from padtorch.functional.kernels.pooling import BinStatistics, Pool

# A bin counts as half standing where any of these ratios is reached.
_TREND = 3.0  # The power of its slope over that of an average deviation; jitter gives 1.
_STRUCTURE = 4.0  # Its deviation from the mean over what a short filter leaves.
_WOBBLE = 0.3  # Its deviation over the power of the mean.
_FEWEST_SAMPLES = 4


@built_once
def _modes(samples: int, device: torch.device) -> Tensor:
    """Return the unit vectors of a level and of a slope, ``[2, time]``."""
    time = torch.linspace(-1, 1, samples, dtype=torch.float64, device=device)
    return torch.nn.functional.normalize(torch.stack([torch.ones_like(time), time]))


@built_once
def _tests(samples: int, device: torch.device) -> Tensor:
    """Map level, slope, total and residual power to the three ratios' tops, then their bottoms."""
    deviation = torch.tensor([-1, 0, 1, 0], dtype=torch.float64) / (samples - 1)
    rough = torch.tensor([-1, -1, 1, 0], dtype=torch.float64) / (samples - 2)
    level, slope, total, residual = torch.eye(4, dtype=torch.float64)
    bottoms = torch.stack([_TREND * rough, _STRUCTURE * residual, _WOBBLE * level / samples])
    return torch.cat([torch.stack([slope, deviation, deviation]), bottoms + 1e-12 * total]).T.to(
        device, non_blocking=True
    )


def prefer_mean(taps: Tensor, stats: BinStatistics, residual: Tensor, pool: Pool) -> Tensor:
    """Move taps ``[user, filter, order, steps]`` towards the history's mean where a bin stands.

    ``residual`` is that of :func:`measure_misfit`, with the same ``pool``.
    """
    samples = stats.strong.shape[-2]
    if samples < _FEWEST_SAMPLES:
        return taps
    modes, planes, weak = (
        _modes(samples, taps.device),
        as_real(stats.strong).flatten(-2),
        stats.weak_gram.real,
    )
    strong = torch.cat([modes @ planes, planes], -2).square().sum(-1) / stats.strong.shape[-1]
    shared = torch.cat([(modes @ weak * modes).sum(-1), weak.diagonal(dim1=-2, dim2=-1)], -1)
    energies = torch.cat([strong, shared], 1)
    energies = pool(torch.cat([energies[..., :2], energies[..., 2:].sum(-1, keepdim=True)], -1))
    level = energies[..., :1]
    tops, bottoms = (
        torch.cat([energies, residual[..., None]], -1) @ _tests(samples, taps.device)
    ).split(3, -1)
    own = tops / nonzero(bottoms)
    # A bin alone is noisy evidence, so it also stands if the user's power as a whole does.
    user = level.mT @ own / nonzero(level.sum(1, keepdim=True))
    alone, together = (
        (1 + torch.cat([own, user], 1).clamp(max=1e3).pow(6).sum(-1, keepdim=True))
        .reciprocal()
        .split(own.shape[1], 1)
    )
    standing = (torch.lerp(alone, torch.ones_like(alone), together) * 1.01 - 0.01).relu()
    mean = standing * level / nonzero(samples * (level + tops[..., 1:2]))
    kept = rescale(taps, 1 - standing[..., None])
    return torch.nn.functional.pad(kept, (0, 0, samples - taps.shape[-2], 0)) + mean[..., None]
