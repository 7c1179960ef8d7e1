"""Bins that stand still. No filter fitted to jitter beats their mean."""

import torch
from torch import Tensor

from padtorch.core.elementary import as_real, nonzero, rescale
from padtorch.functional.kernels.gram import mean_diagonal
from padtorch.functional.kernels.pooling import BinStatistics

# A bin counts as half standing where any of these ratios is reached.
_TREND = 2.5  # The power of its slope over that of an average deviation; jitter gives 1.
_STRUCTURE = 4.0  # Its deviation from the mean over what a short filter leaves.
_WOBBLE = 0.3  # Its deviation over the power of the mean.
_FEWEST_SAMPLES = 4


def prefer_mean(taps: Tensor, stats: BinStatistics, residual: Tensor, weights: Tensor) -> Tensor:
    """Move taps ``[user, filter, order, steps]`` towards the history's mean where a bin stands.

    ``residual`` is that of :func:`measure_misfit`, pooled with the same ``weights``.
    """
    samples = stats.strong.shape[-2]
    if samples < _FEWEST_SAMPLES:
        return taps
    time = torch.linspace(-1, 1, samples, dtype=torch.float64, device=taps.device)
    modes = torch.stack([torch.ones_like(time), time])
    modes = modes * modes.square().sum(-1, keepdim=True).rsqrt()
    planes, weak = as_real(stats.strong).flatten(-2), stats.weak_gram.real
    strong = torch.cat(
        [(modes @ planes).square().sum(-1), planes.square().sum((-2, -1))[..., None]], -1
    )
    shared = torch.cat(
        [(modes @ weak * modes).sum(-1), samples * mean_diagonal(weak)[..., None]], -1
    )
    energies = torch.cat([strong / stats.strong.shape[-1], shared], 1)
    level, slope, total = stats.pool(energies, weights).unbind(-1)
    deviation = (total - level).relu() / (samples - 1)
    rough = (total - level - slope).relu() / (samples - 2)
    floor = nonzero(1e-12 * total)
    ratios = (
        slope / (_TREND * rough + floor),
        deviation / (_STRUCTURE * residual + floor),
        samples * deviation / (_WOBBLE * level + floor),
    )
    # A bin alone is noisy evidence, so it also stands if the user's power as a whole does.
    own, share = torch.stack(ratios), level / nonzero(level.sum(-1, keepdim=True))
    both = torch.stack([own, (own * share).sum(-1, keepdim=True).expand_as(own)])
    alone, together = 1 / (1 + both.clamp(max=1e3).pow(6).sum(1))
    standing = alone + together - alone * together
    mean = standing * level / nonzero(level + deviation) / samples
    kept = torch.nn.functional.pad(
        rescale(taps, 1 - standing[..., None, None]), (0, 0, samples - taps.shape[-2], 0)
    )
    return kept + mean[..., None, None]
