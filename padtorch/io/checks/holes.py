"""Finding the zeros that stand for an antenna, a stream or a tone that was not measured."""

import math

import torch
from torch import Tensor

from padtorch.core.elementary import as_real, nonzero

_SURPRISE = 20.0  # In nepers: rounding gives so many zeros in one of 5e8 lines.
_LARGEST = 1e8  # In steps. A larger value has not been rounded to them.
_RECURRING, _RANGE = 4, 8.0  # So many values are one step large, and some are so many steps.
_FAINT = 1.5  # In steps: most values before and after a fade are no larger.


def _least(values: Tensor) -> Tensor:
    return torch.where(values > 0, values, math.inf).min()


def in_steps(samples: Tensor) -> Tensor:
    """Return the size of each entry in steps of its rounding, in two bytes; NaN if not finite.

    The step is the smallest part that is not zero. If rounded values were turned afterwards, it is
    the smallest size, which many of them then have.
    """
    is_finite = samples.isfinite()
    sizes = torch.where(is_finite, samples.abs(), 0)
    least = _least(sizes)
    is_a_step = (sizes.isclose(least, atol=0).sum() >= _RECURRING) & (sizes.max() > _RANGE * least)
    step = least if is_a_step else _least(as_real(samples).abs())
    return torch.where(is_finite, (sizes / step).clamp(max=_LARGEST), torch.nan).bfloat16()


def _empty(sizes: Tensor) -> Tensor:
    """Mark ``[1, rx, tx, freq]`` what never has a value."""
    return ~(sizes > 0).any(0, keepdim=True)


def _chance_of_zero(sizes: Tensor) -> Tensor:
    """Return the probability ``[1, rx, tx, freq]`` that rounding makes an entry zero.

    For a Gaussian of power ``P``, that is about ``1 / (pi P)``. Four times as much allows for
    fading.
    """
    total = torch.linalg.vector_norm(sizes.nan_to_num(0), 2, 0, True, dtype=torch.float64).square()
    power = total / nonzero((sizes > 0).sum(0, keepdim=True).double())
    return (4 / (math.pi * power)).clamp(max=1)


def _without_fades(found: Tensor, sizes: Tensor) -> Tensor:
    """Unmark the zeros of an antenna, if they mostly come and go by way of the smallest values."""
    beside = (found.roll(1, 0) | found.roll(-1, 0)) & (sizes > 0)
    faint, count = (x.sum((0, 3), keepdim=True) for x in (beside & (sizes <= _FAINT), beside))
    return found & (2 * faint < count)


def holes(sizes: Tensor) -> Tensor:
    """Mark what was not measured, from one user's ``[time, rx, tx, freq]`` :func:`in_steps`.

    Those are the zeros of a sample, or of a line along time, antennas or tones, that has far more
    of them than rounding explains: with ``k`` in place of ``m``, Chernoff's bound for a Poisson
    count is ``exp(-k log(k / m) + k - m)``. What is always zero is empty, and no hole. A sample
    that is all zero is lost.
    """
    zero = sizes == 0
    suspect = zero & ~_empty(sizes) & ~zero.all((1, 2, 3), keepdim=True)
    if not suspect.any():
        return suspect
    chance, surprising = _chance_of_zero(sizes), torch.zeros_like(suspect)
    chance = torch.where(_empty(sizes), chance.min(), chance)
    for axes in ((0,), (2,), (3,), (1, 2, 3)):
        count = suspect.sum(axes, keepdim=True)
        expected = chance * len(sizes) if axes == (0,) else chance.sum(axes, keepdim=True)
        surprise = torch.xlogy(count, count / expected) - count + expected
        surprising |= (count > expected.clamp(min=1)) & (surprise > _SURPRISE)
    return _without_fades(suspect & surprising, sizes)


def has_holes(samples: Tensor) -> bool:
    """Tell whether one user's ``[time, rx, tx, freq]`` stores as zeros what was not measured."""
    return bool((samples == 0).any() and holes(in_steps(samples)).any())


def observed_entries(sizes: Tensor) -> Tensor:
    """Return the mask that leaves out the :func:`holes`, and any lost sample beside them."""
    missing, empty = holes(sizes) | (sizes == 0).all((1, 2, 3), keepdim=True), _empty(sizes)
    for axis in (1, 2, 3):  # What is empty follows its neighbours, so that the mask stays small.
        whole_line = missing.any(axis, keepdim=True)
        if ((whole_line == missing) | empty).all():
            missing, empty = whole_line, empty.all(axis, keepdim=True)
    return ~missing
