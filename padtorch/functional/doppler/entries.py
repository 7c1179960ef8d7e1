"""Histories in which each entry has gaps of its own."""

from typing import NamedTuple

import torch
from torch import Tensor

from padtorch.core.constants import readable
from padtorch.core.elementary import nonzero, rescale
from padtorch.core.history import History
from padtorch.core.precision import by_precision, widen
from padtorch.functional.bins.noise import ASSUMED_NOISE, with_assumed_noise
from padtorch.functional.doppler.user_fit import Band, UserFit, fit_user
from padtorch.functional.linalg.gram import mean_diagonal, time_gram

_MOST_PATTERNS = 16
_NOISE = 1e-9  # Of the power: what is taken as known, beneath the noise that is fitted.


class Entries(NamedTuple):
    """A history's entries, grouped by the pattern of their gaps.

    Attributes:
        series: ``[user, pattern, entry, time]``.
        seen: ``[user, pattern, time]``, 1 or 0.
        order: The order of the axes ``rx, tx, freq`` in these.
        shape: Their sizes, in that order.
    """

    series: Tensor
    seen: Tensor
    order: list[int]
    shape: torch.Size

    @classmethod
    def of(cls, history: History) -> "Entries":
        """Entries along an axis on which the mask does not vary share a pattern."""
        mask = history.mask
        order = sorted((2, 3, 4), key=lambda axis: mask.shape[axis] == 1)
        seen = widen(mask.permute(0, *order, 1).flatten(1, 3))
        data = history.data.permute(0, *order, 1)
        series = widen(data.reshape(*seen.shape[:2], -1, seen.shape[2]))
        return cls(series, seen, order, data.shape[1:4])

    def filter(self, taps: Tensor) -> Tensor:
        """Apply ``[user, pattern, time, at]``, giving ``[user, at, rx, tx, freq]``."""
        found = (self.series @ taps).reshape(taps.shape[0], *self.shape, -1)
        return found.permute(0, 4, *(self.order.index(axis) + 1 for axis in (2, 3, 4)))

    def grams(self) -> tuple[Tensor, Tensor]:
        """Return the Gram matrices of up to 16 distinct patterns, and those patterns."""
        count, present = self.seen.shape[1], self.seen.amax(-1)
        # Golden-ratio order spreads the choice over the array and the band.
        left = present * (1 + torch.arange(count, device=present.device) * 0.618034 % 1)
        grams, patterns, each = [], [], time_gram(self.series)
        for _ in range(min(count, _MOST_PATTERNS)):
            top, at = left.max(1, keepdim=True)
            index = at[..., None].expand(-1, 1, self.seen.shape[2])
            pattern = self.seen.gather(1, index) * (top > 0)[..., None]
            alike = (self.seen == pattern).all(-1) * present
            weight = alike / nonzero(alike.sum(1, True))
            grams.append(rescale(each, weight[..., None, None]).sum(1, True))
            patterns.append(pattern)
            left = left * (1 - alike)
            if readable(left) and not left.any():
                break
        return torch.cat(grams, 1), torch.cat(patterns, 1)


def fit_entries(
    history: History, entries: Entries, max_doppler: Band, jumps: bool
) -> tuple[UserFit, Tensor]:
    """Do :func:`fit_user` on each entry's own samples. Also return their power ``[user]``."""
    grams, seen = entries.grams()
    level = nonzero(mean_diagonal(grams).sum(1) / nonzero(seen.mean(-1).sum(1)))
    unit = with_assumed_noise(grams, level[:, None], seen) * (1 / level).view(-1, 1, 1, 1)
    noise = torch.full_like(level, by_precision(_NOISE, ASSUMED_NOISE))
    return fit_user(history, unit, noise, seen, max_doppler, jumps), level
