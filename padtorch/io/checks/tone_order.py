"""Recognising tones in FFT order: DC first, and the edges of the band in the middle."""

import torch
from torch import Tensor

from padtorch.core.elementary import abs2, unit_power
from padtorch.functional.repair.live_tones import live_tones

_FEWEST_TONES = 16
_EMPTY = 0.003  # Of the strong tones' power.
_BREAK = 4.0  # Times the largest change between any other neighbours.


def looks_fft_ordered(samples: Tensor) -> bool:
    """Tell whether ``[time, rx, tx, freq]`` has its guard band, or else a break, in the middle."""
    count = samples.shape[-1]
    if count < _FEWEST_TONES:
        return False
    samples = unit_power(torch.where(samples.isfinite(), samples, 0))
    power = abs2(samples).mean((0, 1, 2))
    empty = power <= _EMPTY * power.quantile(0.75)
    empty = empty | ~live_tones(samples) if len(samples) > 1 else empty
    middle, reach = (count + 1) // 2, count // 16 + 1
    inner, outer = (int(empty.roll(reach - at)[: 2 * reach].sum()) for at in (middle, 0))
    if inner or outer:
        return inner >= 3 and inner > 2 * outer and (outer > 0 or 12 * inner >= count)
    change = abs2(samples - samples.roll(1, -1)).mean((0, 1, 2)).roll(-middle)
    return bool(change[0] > _BREAK * change[1:].max() + 1e-6)
