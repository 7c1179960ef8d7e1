"""Screening a stream's newest soundings: for missed ones, and for an id that changed hands."""

import math

import torch
from torch import Tensor

from padtorch.core.elementary import abs2, item_scale, nonzero, rescale
from padtorch.core.records import Soundings
from padtorch.functional.repair.missed import missed_soundings

_STEADY_GAP = 1.5  # A gap up to this many times its neighbours is no pause.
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
    profile_breaks = _breaks(_correlations(profiles))
    sample_breaks = _breaks(_correlations(samples.flatten(2)))
    return profile_breaks | (steady_gap & sample_breaks)


def _changes(soundings: Soundings) -> Tensor:
    """Do :func:`has_changed` for the users who have enough whole soundings."""
    comparable = (soundings.counts >= SOUNDINGS) & ~soundings.masked[:, -SOUNDINGS:].any(1)
    device = soundings.data.device
    if not comparable.any():
        return torch.zeros_like(comparable, device=device)
    before, across, after = soundings.times[:, -SOUNDINGS:].diff().unbind(1)
    steady = (across <= _STEADY_GAP * before.minimum(after)).to(device, non_blocking=True)
    changed = has_changed(soundings.data[:, -SOUNDINGS:], steady)
    return changed & comparable.to(device, non_blocking=True)


def screened(soundings: Soundings) -> Soundings:
    """Mask the missed soundings, and drop those of another channel. It waits for a device once."""
    if not (soundings.counts > 1).any():
        return soundings
    missed = missed_soundings(soundings.recent(soundings.counts.clamp(max=SOUNDINGS)))
    found = torch.cat([missed, _changes(soundings)[:, None]], 1).cpu()
    missed, changed = found[:, :-1], found[:, -1]
    counts = torch.where(changed & ~missed.any(1), SOUNDINGS // 2, soundings.counts)
    if not missed.any():
        return soundings._replace(counts=counts)
    data, observed, times, masked, _ = soundings
    missed = torch.nn.functional.pad(missed, (times.shape[1] - missed.shape[1], 0))
    kept = ~missed.to(data.device)[..., None, None, None]
    return Soundings(data * kept, observed & kept, times, masked | missed, counts)
