"""What the first samples of a log show of how it was saved."""

import torch
from torch import Tensor

from padtorch.core.elementary import as_real

_HOLES = 0.1  # Fewer zeros than this share may come from rounding to integers.


def misread_integers(samples: Tensor) -> str | None:
    """Say what ``[time, rx, tx, freq]`` looks like, if that is signed I/Q saved as unsigned."""
    values = as_real(samples).flatten()
    if len(values) < 64 or not ((values >= 0) & (values % 1 == 0)).all():
        return None
    for bits in (8, 16, 32):
        turn = 2**bits
        low, high = (values < turn / 4).double().mean(), (values > 3 * turn / 4).double().mean()
        if values.max() <= turn and low > 0.2 and high > 0.2 and low + high > 0.7:
            return (
                f"its I/Q values are never negative, and lie near 0 and {turn}: it looks like "
                f"int{bits} saved as uint{bits}. Save array.view(numpy.int{bits}) instead"
            )
    return None


def filled_tones(samples: Tensor) -> Tensor:
    """Mark ``[time, rx, 1, freq]`` where ``[time, rx, tx, freq]`` is not all zero."""
    return (samples != 0).any(2, keepdim=True)


def without_holes(filled: Tensor) -> Tensor:
    """Turn :func:`filled_tones` into a mask. What is always zero is empty, and no hole."""
    return filled | ~filled.any(0, keepdim=True)


def has_holes(samples: Tensor) -> bool:
    """Tell whether samples cover parts, as hops and antenna switching do, with zeros elsewhere."""
    filled = filled_tones(samples)
    holes = ~without_holes(filled)[filled.flatten(1).any(1)]
    return bool(holes.numel() and holes.to(torch.float64).mean() > _HOLES)
