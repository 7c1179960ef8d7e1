"""Telling that soundings come from another channel than before, as when a user's id is reused."""

import math

import torch
from torch import Tensor

from padtorch.core.elementary import abs2, item_scale, nonzero, rescale

SOUNDINGS = 4  # Two before the change and two after it: one alone may be a burst, or missed.
_ALIKE = 0.6  # On each side of a change, neighbours must correlate this well to tell anything.
_ACROSS = 0.5  # Across it, the best correlation is below this share of theirs.
_FEWEST_ENTRIES = 64  # With fewer, correlations scatter by chance.


def _correlations(vectors: Tensor) -> Tensor:
    """Return the magnitudes ``[user, time, time]`` of those of ``[user, time, entry]``."""
    products = (vectors.conj() @ vectors.mT).abs()
    size = nonzero(products.diagonal(dim1=1, dim2=2)).sqrt()
    return products / (size[..., None] * size[:, None])


def _breaks(correlation: Tensor) -> Tensor:
    within = torch.minimum(correlation[:, 0, 1], correlation[:, 2, 3])
    across = correlation[:, :2, 2:].amax((1, 2))
    return (within > _ALIKE) & (across < _ACROSS * within)


def has_changed(samples: Tensor, steady_gap: Tensor) -> Tensor:
    """Tell, ``[user]``, whether the newer two of ``[user, 4, rx, tx, freq]`` are another channel.

    Two correlations can show it. That of the samples themselves needs dense soundings, and no
    pause in the middle, as ``steady_gap`` says. That of the magnitudes over beam and delay, less
    their mean, holds at any Doppler and phase, but not between users in one direction.
    """
    if math.prod(samples.shape[2:]) < _FEWEST_ENTRIES:
        return torch.zeros_like(steady_gap)
    samples = rescale(samples, 1 / item_scale(samples))
    magnitudes = abs2(torch.fft.ifft2(samples)).sum(2).sqrt().flatten(2)
    profiles = magnitudes - magnitudes.mean(-1, keepdim=True)
    return _breaks(_correlations(profiles)) | (
        steady_gap & _breaks(_correlations(samples.flatten(2)))
    )
