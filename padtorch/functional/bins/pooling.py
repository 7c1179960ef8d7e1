"""Grouping angle-delay bins, and pooling their statistics.

The receive antennas and polarisations of a bin see the same rays, so they share one filter.
The strongest bins get a filter each. The others, mostly leakage and noise, share one, or one
for each beam.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from padtorch.core.chunks import is_large
from padtorch.core.constants import built_once, is_traced, traceable
from padtorch.core.elementary import as_real
from padtorch.core.precision import wide_real, widen
from padtorch.functional.bins.noise import noise_power
from padtorch.functional.bins.selection import bin_power, clear_bins, put_bins, strongest, take_bins
from padtorch.functional.bins.transform import Grid
from padtorch.functional.linalg.gram import mean_diagonal, smooth, time_gram
from padtorch.functional.linalg.recurrence import apply_guarded, limited, narrowed_taps
from padtorch.functional.linalg.unitary import unitary_transform, unitary_window_gram

_MOST_FOLDS = 8
_FEWEST_FOLDED_BINS = 12


Pool = Callable[[Tensor], Tensor]


@traceable
class BinStatistics(NamedTuple):
    """What is known about each filter's series: the strong bins first, then the weak groups.

    Attributes:
        strong: ``[user, bin, time, series]``, the strong bins.
        weak_gram: ``[user, group, time, time]``, the mean over a group's series.
        series: ``[user, filter]``, how many series a filter has.
        user_gram: ``[user, time, time]``, the mean over all series.
        noise: ``[user]``, the noise variance.
        neighbours: ``[user, filter, 7]``: the filter itself, then those one bin up and down the
            column, row and delay axes. Filters count on through the users; -1 is none.
    """

    strong: Tensor
    weak_gram: Tensor
    series: Tensor
    user_gram: Tensor
    noise: Tensor
    neighbours: Tensor

    def covariance(self, window: int) -> Tensor:
        """Return the unitary transform of each filter's window Gram, ``[user, filter, n, n]``."""
        weak = unitary_transform(smooth(self.weak_gram, window))
        return torch.cat([unitary_window_gram(self.strong, window), weak], 1)

    def gram(self) -> Tensor:
        """Return each filter's time Gram matrix, ``[user, filter, time, time]``."""
        return torch.cat([time_gram(self.strong.mT), self.weak_gram], 1)

    def pooling(self, weights: Tensor) -> Pool:
        """Return what averages real ``[user, filter, ...]`` over neighbours, by axis weights."""
        index = self.neighbours.flatten(0, 1)
        present = index >= 0
        share = present * torch.cat([weights.new_ones(1), weights.repeat_interleave(2)])
        index = index.where(present, index[:, :1])  # Another user's NaN would spread at no weight.
        share = share / share.sum(-1, keepdim=True)

        def pool(values: Tensor) -> Tensor:
            flat = values.flatten(0, 1).flatten(1) if values.ndim > 2 else values.reshape(-1, 1)
            if is_traced() or unpack_dual(flat).tangent is not None:  # The fused form has no JVP.
                return (flat[index] * share[..., None]).sum(1).view_as(values)
            bag = torch.nn.functional.embedding_bag
            return bag(index, flat, per_sample_weights=share, mode="sum").view_as(values)

        return pool


@built_once
def _adjacent(shape: tuple[int, int, int], device: torch.device) -> Tensor:
    """Return each bin and its neighbours, ``[bin, 7]``. One past the last bin stands for none."""
    bins = torch.arange(math.prod(shape), device=device).view(shape)
    none = torch.full_like(bins, bins.numel())  # An axis of two points has one neighbour, not two.
    beside = [
        bins.roll(by, axis) if size > fewest else none
        for axis, size in enumerate(shape)
        for by, fewest in ((1, 1), (-1, 2))
    ]
    return torch.stack([bins, *beside], -1).view(-1, 7)


def _neighbours(index: Tensor, shape: tuple[int, int, int], groups: int) -> Tensor:
    """Look up the neighbours of the chosen bins among the chosen bins. All axes wrap around."""
    users, count = index.shape
    filters = torch.arange(users * (count + groups), device=index.device).view(users, -1)
    slots = index.new_full((users, math.prod(shape) + 1), -1).scatter(1, index, filters[:, :count])
    found = slots.gather(1, _adjacent(shape, index.device)[index].flatten(1)).view(users, -1, 7)
    without_neighbours = torch.nn.functional.pad(filters[:, count:, None], (0, 6), value=-1)
    return torch.cat([found, without_neighbours], 1)


def _weak_groups(bins: Tensor, index: Tensor, groups: int) -> tuple[Tensor, Tensor]:
    """Return the bins not in ``index`` as ``[user, group, time, series, bin]``, and a sample.

    Adding distant bins keeps their Doppler and their noise, so a sample ``[user, group, series,
    time]`` of such sums stands in for them at a fraction of the cost.
    """
    size = bins.shape[-1] // groups
    folds = max(1, min(_MOST_FOLDS, size // _FEWEST_FOLDED_BINS))
    weak = clear_bins(bins, index).unflatten(3, (groups, size)).movedim(3, 1)
    if spare := -size % folds:
        weak = torch.cat([weak, weak.new_zeros(*weak.shape[:-1], spare)], -1)
    sums = widen(as_real(weak).flatten(-2).unflatten(-1, (folds, -1)).sum(-2))
    return weak, torch.view_as_complex(sums.reshape(*weak.shape[:3], -1, 2)).mT


def _filter_groups(taps: Tensor, groups: Tensor) -> Tensor:
    """Apply ``[user, group, time, at]`` to ``[user, group, time, series, bin]``.

    The result is ``[user, group, at, series * bin]``. Merging those two axes beforehand would copy
    all bins, which a wide carrier cannot afford.
    """
    if groups.shape[1] == 1 or not is_large(groups):
        return taps.mT @ groups.flatten(3)
    return (taps.mT[:, None] @ groups.permute(0, 3, 1, 2, 4)).permute(0, 2, 3, 1, 4).flatten(3)


@traceable
class BinGroups(NamedTuple):
    """A history's bins, parted into strong ones and groups of weak ones.

    Attributes:
        stats: What a filter is designed from.
        places: ``[user, bin]``, the indices of the strong bins.
        power: ``[user, bin]``, theirs.
        weak: ``[user, group, time, series, bin]``, with the strong bins zero.
        shape: The sizes of ``rx, tx, tap``.
    """

    stats: BinStatistics
    places: Tensor
    power: Tensor
    weak: Tensor
    shape: torch.Size

    def without_weak(self) -> "BinGroups":
        """Let go of the weak bins, of which :meth:`apply` needs only the shape."""
        return self._replace(weak=self.weak.new_zeros(()).expand(self.weak.shape))

    def apply(self, taps: Tensor, bins: Tensor) -> Tensor:
        """Do as :meth:`filter` to other ``bins`` of the same shape, linearly: without a guard."""
        own, (groups, _, series) = self.places.shape[1], self.weak.shape[1:4]
        flat = bins.reshape(*bins.shape[:2], series, -1)
        separate = take_bins(flat, self.places) @ taps[:, :own]
        shared = _filter_groups(taps[:, own:], flat.unflatten(3, (groups, -1)).movedim(3, 1))
        shared = shared.unflatten(3, (series, -1)).movedim(1, 3).flatten(3)
        return put_bins(shared, self.places, separate).reshape(taps.shape[0], -1, *self.shape)

    def filter(self, taps: Tensor) -> Tensor:
        """Apply ``[user, filter, order, steps]``, giving ``[user, steps, rx, tx, tap]``."""
        own, (groups, _, series) = self.places.shape[1], self.weak.shape[1:4]
        size = math.prod(self.shape) // (groups * series)
        separate = apply_guarded(self.stats.strong.mT, taps[:, :own], self.power)
        weak_power = mean_diagonal(self.stats.weak_gram)
        recent = self.weak[:, :, -taps.shape[-2] :]
        shared = _filter_groups(narrowed_taps(taps[:, own:], recent.dtype), recent).mT
        shared = limited(shared, weak_power)
        shared = shared.unflatten(2, (series, -1))[:, :, :, :size].permute(0, 4, 2, 1, 3).flatten(3)
        return put_bins(shared, self.places, separate).reshape(taps.shape[0], -1, *self.shape)


def group_bins(
    bins: Tensor, grid: Grid, own: int, by_beam: bool = False, present: Tensor | None = None
) -> BinGroups:
    """Part ``[user, time, rx, tx, tap]`` into its ``own`` strongest bins and the others.

    The others form one group, or with ``by_beam`` one for each beam. ``present`` is as for
    :func:`noise_power`.
    """
    shape, (users, samples, rx, _, taps) = bins.shape[2:], bins.shape
    series, total = rx * grid[0], grid[1] * grid[2] * taps
    groups = grid[1] * grid[2] if by_beam else 1
    bins, size = bins.reshape(users, samples, series, total), total // groups
    power = bin_power(bins)
    index = strongest(power, own)
    strong = widen(take_bins(bins, index).mT.contiguous())
    weak, sample = _weak_groups(bins, index, groups)

    weak_gram = time_gram(sample) * (sample.shape[2] / (series * size))
    strong_gram = time_gram(strong.mT.flatten(1, 2))
    user_gram = torch.add(weak_gram.mean(1), strong_gram, alpha=own / total)
    count = max(groups * sample.shape[2], own * series)
    noise = noise_power(user_gram, count, bin_power=power, present=present)

    ones = torch.ones_like(index, dtype=wide_real())
    left = ones.new_full((users, groups), size).scatter_add(1, index // size, -ones)
    weak_gram = weak_gram * (size / left.clamp(min=1))[..., None, None]
    members = torch.cat([ones, left], 1) * series
    neighbours = _neighbours(index, (grid[1], grid[2], taps), groups)
    stats = BinStatistics(strong, weak_gram, members, user_gram, noise, neighbours)
    return BinGroups(stats, index, power.gather(1, index), weak, shape)


def working_memory(shape: Sequence[int], grid: Grid, own: int, window: int, groups: int) -> float:
    """Return the ``cost`` for :func:`map_users` of filters with such windows and weak groups."""
    samples, rx, tx, taps = shape[-4:]
    windows = own * window * max(window, (samples - window + 1) * rx * grid[0])
    return max(1.0, (windows + 2 * groups * samples**2) / (samples * rx * tx * taps))
