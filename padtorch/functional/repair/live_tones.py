"""Finding the live tones: those that follow each other from one measured sample to the next."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from padtorch.core.chunks import map_chunks
from padtorch.core.constants import free_to_read, readable
from padtorch.core.elementary import (
    abs2,
    constant,
    item_scale,
    nonzero,
    phasor,
    rescale,
    unit_phase,
)
from padtorch.core.history import History
from padtorch.core.neighbours import previous_seen
from padtorch.core.precision import widen
from padtorch.functional.repair.timing import band_position, peak_timing

Tones = Tensor | Sequence[int]
"""The live subcarriers: a boolean mask ``[freq]``, or their indices."""

_JUNK_POWER = 16.0  # A Rayleigh fade lifts a tone this far above the median once in 60,000.
_JUNK_CHANGE = 6.0  # A junk tone changes this many times more than the typical one.


def _previous(x: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
    """Return the last sample seen before each of ``[user, time, ...]``, and whether it counts."""
    index = previous_seen(seen > 0)
    return x.gather(1, index.clamp(min=0)[..., None, None].expand_as(x)), (index >= 0) * seen


def _match_samples(x: Tensor, seen: Tensor, weight: Tensor, per_antenna: bool) -> Tensor:
    """Turn each sample of ``[user, time, antenna, freq]`` onto the last one seen.

    Args:
        x: Lost samples are zero.
        seen: ``[user, time]``, 1 or 0.
        weight: ``[user, freq]``, each tone's say.
        per_antenna: Whether each antenna has a phase of its own. The timing is common.
    """
    before, counts = _previous(x, seen)
    pairs = before.conj() * x
    pairs = widen(pairs if per_antenna else pairs.sum(2, keepdim=True)) * weight[:, None, None]
    position = band_position(x.shape[-1], x.device)
    slope = peak_timing(pairs)[..., None, None] * position
    match = (pairs * phasor(-slope, pairs.dtype)).sum(-1, keepdim=True)
    change = (unit_phase(match).angle() / math.tau + slope) * counts[..., None, None]
    return x * phasor(-change.cumsum(1), x.dtype)


def _weighted_median(values: Tensor, weight: Tensor) -> Tensor:
    ranked, order = values.sort(-1)
    total = weight.gather(-1, order).cumsum(-1)
    return ranked.gather(-1, (total < total[..., -1:] / 2).sum(-1, keepdim=True))


def _find_live(x: Tensor, seen: Tensor, per_antenna: bool) -> Tensor:
    """Mark the tones ``[user, freq]`` that are neither all zero nor junk.

    Junk stands far above the tones that follow each other from sample to sample, or changes far
    more than they do. A tone of weak noise does no harm, and counts as live.
    """
    x = x.detach()
    power = widen(abs2(x).mean((1, 2)))
    ceiling = torch.where(power > 0, power, torch.nan).nanquantile(0.75, -1, keepdim=True)
    matched = _match_samples(x, seen, 1 / nonzero(power.maximum(ceiling.nan_to_num())), per_antenna)
    before, counts = _previous(matched, seen)
    counts = counts[..., None, None]
    agreement = ((before.conj() * matched).real * counts).mean((1, 2))
    paired = ((abs2(before) * abs2(matched)).sqrt() * counts).mean((1, 2))
    coherence, change = agreement / nonzero(paired), paired - agreement
    say = coherence.clamp(min=0).square() + 1e-6 * (power > 0)
    loud = power > _JUNK_POWER * _weighted_median(power, say)
    restless = change > _JUNK_CHANGE * _weighted_median(change, say)
    apart = coherence < 0.6 * _weighted_median(coherence, say)
    return (power > 0) & ~loud & ~(restless & apart)


def tone_mask(tones: Tones, count: int, device: torch.device) -> Tensor:
    """Turn named tones into a boolean ``[freq]``. Those on the host go to a device only once."""
    given = tones if isinstance(tones, Tensor) else torch.as_tensor(tones, device="cpu")
    is_mask = given.dtype == torch.bool and given.shape == (count,)
    whole = given.ndim == 1 and given.dtype in (torch.int32, torch.int64) and len(given)
    if not is_mask and (not whole or (readable(given) and ((given < 0) | (given >= count)).any())):
        raise ValueError(
            f"tones must be a boolean mask of {count} subcarriers, or indices from 0 to "
            f"{count - 1}; found {given.tolist()!r:.80}"
        )
    given = constant(given.tolist(), device) if free_to_read(given) else given.to(device)
    if is_mask:
        return given.bool()
    return given.new_zeros(count, dtype=torch.bool).index_fill(0, given.long(), True)


def live_tones(
    history: Tensor, missing: Tensor | None = None, *, per_antenna: bool = False
) -> Tensor:
    """Mark the subcarriers ``[..., freq]`` of a history that are neither all zero nor junk.

    Junk is far stronger than the other tones, or ignores the phase jumps that they share. The
    arguments are those of :func:`align`.

    >>> h = torch.tensor([0, 1, 1j, 1]).expand(6, 1, 2, 4)
    >>> live_tones(h)
    tensor([False,  True,  True,  True])
    """

    def find(chunk: Tensor, present: Tensor) -> Tensor:
        return _find_live(rescale(chunk, 1 / item_scale(chunk)).flatten(2, 3), present, per_antenna)

    given = History(history).checked().without_lost(missing)
    return map_chunks(find, given.data, given.present, item_dims=4, cost=8 if history.is_cpu else 2)
