"""Static bins: no filter that is fitted to jitter beats their mean."""

import torch
from torch import Tensor

from padtorch.core.constants import built_once
from padtorch.core.elementary import as_real, nonzero, rescale
from padtorch.core.precision import by_precision, wide_real
from padtorch.functional.bins.pooling import BinStatistics, Pool

# A bin counts as half static where any of these ratios is reached.
_TREND = 3.0  # Its slope's energy over the variance around its regression line; jitter gives 1.
_VARIATION = 0.3  # Its variance over the power of its mean.
_STRUCTURE = 4.0  # Its variance over the residual of a short recurrence.
_FEWEST_SAMPLES = 4


@built_once
def _regressors(samples: int, device: torch.device) -> Tensor:
    """Return the unit vectors of a level and of a slope, ``[2, time]``."""
    time = torch.linspace(-1, 1, samples, dtype=wide_real(), device=device)
    return torch.nn.functional.normalize(torch.stack([torch.ones_like(time), time]))


def _regression_energies(stats: BinStatistics) -> Tensor:
    """Return the energies of each filter's level, slope and whole series, ``[user, filter, 3]``."""
    planes, weak = as_real(stats.strong).flatten(-2), stats.weak_gram.real
    basis = _regressors(planes.shape[-2], planes.device)
    strong = torch.cat([basis @ planes, planes], -2).square().sum(-1) / stats.strong.shape[-1]
    shared = torch.cat([(basis @ weak * basis).sum(-1), weak.diagonal(dim1=-2, dim2=-1)], -1)
    energies = torch.cat([strong, shared], 1)
    return torch.cat([energies[..., :2], energies[..., 2:].sum(-1, keepdim=True)], -1)


def _below_one(ratios: Tensor) -> Tensor:
    """Return a soft 1 where all of ``[..., test]`` are below 1, and a soft 0 elsewhere."""
    return (1 + ratios.clamp(max=1e3).pow(6).sum(-1, keepdim=True)).reciprocal()


def blend_with_mean(taps: Tensor, stats: BinStatistics, residual: Tensor, pool: Pool) -> Tensor:
    """Move taps ``[user, filter, order, steps]`` towards the history's mean where a bin is static.

    This is a soft pretest estimator. A straight line through a bin's ``T`` samples splits their
    energy ``E`` into a level ``L``, a slope ``S`` and a rest. With ``v = (E - L) / (T - 1)``::

        F = S / ((E - L - S) / (T - 2))       (1) the F statistic of the slope
        V = v / (L / T)                       (2) the variance over the power of the mean
        G = v / residual                      (3) the prediction gain of a short recurrence
        s = 1 where F, V and G are all small  (4) in the bin, or on average over the user
        w = (1 - s) taps + s L / (L + v) / T  (5) the second term is the Wiener estimate of a mean
    """
    samples = stats.strong.shape[-2]
    if samples < _FEWEST_SAMPLES:
        return taps
    level, slope, total = pool(_regression_energies(stats)).split(1, -1)
    variance, rounding = (total - level) / (samples - 1), by_precision(1e-12, 1e-6) * total
    rest = (total - level - slope) / (samples - 2)
    trend = slope / nonzero(_TREND * rest + rounding)  # (1)
    variation = variance / nonzero(level * (_VARIATION / samples) + rounding)  # (2)
    structure = variance / nonzero(_STRUCTURE * residual[..., None] + rounding)  # (3)
    of_bin = torch.cat([trend, variation, structure], -1)
    of_user = level.mT @ of_bin / nonzero(level.sum(1, keepdim=True))
    moving = (1 - _below_one(of_bin)) * (1 - _below_one(of_user))
    static = (1 - 1.01 * moving).relu()  # (4), and exactly 0 where the bin clearly moves
    mean = static * level / nonzero(samples * (level + variance))
    kept = rescale(taps, 1 - static[..., None])
    kept = torch.nn.functional.pad(kept, (0, 0, samples - taps.shape[-2], 0))
    return kept + mean[..., None]  # (5)
