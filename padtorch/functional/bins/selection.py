"""Choosing angle-delay bins, and moving them in and out of a batch."""

import math
from functools import reduce

import torch
from torch import Tensor

from padtorch.core.checks import check_share
from padtorch.core.chunks import large_parts
from padtorch.core.elementary import as_real
from padtorch.core.precision import widen

DEFAULT_BUDGET = 0.1
MIN_DEFAULT_BINS = 64
MOST_DEFAULT_BINS = 512


def bin_count(
    bins: int, budget: float | None, share: float = DEFAULT_BUDGET, fewest: int = MIN_DEFAULT_BINS
) -> int:
    """Return how many of ``bins`` a budget covers. It depends on shapes alone, never on data.

    Without a budget it is ``share`` of the bins, but never so few that small arrays suffer.
    """
    if budget is None:
        return min(bins, max(fewest, math.ceil(share * bins)))
    check_share(budget, "budget")
    return math.ceil(budget * bins)


def levelled_bins(
    bins: int,
    budget: float | None,
    share: float,
    fewest: int = MIN_DEFAULT_BINS,
    most: int = MOST_DEFAULT_BINS,
) -> tuple[int, bool]:
    """Return :func:`bin_count` with a default that levels off, and whether it has.

    A wider carrier has more bins but no more paths, so further bins hold leakage and noise. A
    shared filter for each beam then serves them as well. Beyond ``most``, the count grows only as
    the square root of the bins: a path leaks along each of the two axes.
    """
    count = bin_count(bins, budget, share, fewest)
    limit = max(most, math.ceil(most * math.sqrt(bins) / 256))
    return (limit, True) if budget is None and count > limit else (count, False)


def bin_power(bins: Tensor) -> Tensor:
    """Return the mean power ``[user, bin]`` of ``[user, time, series, bin]``."""
    values = as_real(bins).flatten(1, 2)
    total = reduce(torch.add, ((part * part).sum(1) for part in large_parts(values, 1)))
    return (total[..., 0] + total[..., 1]) * (1 / values.shape[1])


def energy_mask(power: Tensor, energy: float) -> Tensor:
    """Mark the fewest bins of ``[..., bin]`` that hold the share ``energy`` (the paper's gamma).

    >>> energy_mask(torch.tensor([1.0, 6.0, 3.0]), 0.8)
    tensor([False,  True,  True])
    """
    check_share(energy, "energy")
    if energy == 1:
        return torch.ones_like(power, dtype=torch.bool)
    ranked, order = widen(power.detach()).sort(dim=-1, descending=True, stable=True)
    needed = ranked.cumsum(-1) - ranked < energy * ranked.sum(-1, keepdim=True)
    return torch.zeros_like(needed).scatter(-1, order, needed)


def strongest(power: Tensor, count: int) -> Tensor:
    """Return the indices ``[user, count]`` of the strongest bins of ``[user, bin]``."""
    return power.detach().topk(count, sorted=False).indices


def _spread(index: Tensor, like: Tensor) -> Tensor:
    return index[:, None, None].expand(-1, like.shape[1], like.shape[2], -1)


def take_bins(bins: Tensor, index: Tensor) -> Tensor:
    """Gather from ``[user, time, series, bin]`` to ``[user, chosen, series, time]``."""
    return bins.gather(-1, _spread(index, bins)).permute(0, 3, 2, 1)


def put_bins(bins: Tensor, index: Tensor, chosen: Tensor) -> Tensor:
    """Return ``[user, time, series, bin]`` with ``[user, chosen, series, time]`` put in."""
    return bins.scatter(-1, _spread(index, bins), chosen.permute(0, 3, 2, 1).to(bins.dtype))


def clear_bins(bins: Tensor, index: Tensor) -> Tensor:
    """Return ``[user, time, series, bin]`` with the chosen bins zero."""
    planes = as_real(bins)
    keep = torch.ones_like(planes[:, 0, 0]).scatter(1, index[..., None].expand(-1, -1, 2), 0)
    return torch.view_as_complex(planes * keep[:, None, None])
