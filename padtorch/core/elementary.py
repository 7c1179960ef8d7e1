"""Small operations on complex tensors, with finite gradients at zero."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from padtorch.core.constants import built_once, may_take_shortcut
from padtorch.core.precision import is_single, wide_real

# A gradient divides by the square of a divisor. Beside data of unit size, a smaller one than this
# is rounding, and its square would leave single precision's range.
_LEAST_DIVISOR = 1e-17
_SAFE_OCTAVES = 64  # A mean power this near to 1 has lost no square to the range of a float.


def as_real(x: Tensor) -> Tensor:
    """View a complex tensor, even a lazily conjugated one, with a last axis of size 2."""
    return torch.view_as_real(x.resolve_conj())


def abs2(x: Tensor) -> Tensor:
    """Return the squared magnitude of a complex tensor.

    >>> abs2(torch.tensor(3 + 4j))
    tensor(25.)
    """
    real, imag = as_real(x).unbind(-1)
    return torch.addcmul(real.square(), imag, imag)


def _underflows_backwards(x: Tensor) -> bool:
    return is_single() and x.requires_grad


def nonzero(x: Tensor) -> Tensor:
    """Replace zeros by ones, to divide by: unlike an epsilon, this keeps scale invariance."""
    return x.masked_fill(
        x.abs() < _LEAST_DIVISOR if _underflows_backwards(x) else x.logical_not(), 1
    )


def unit_phase(x: Tensor) -> Tensor:
    """Return ``x / |x|``, and 1 where ``x`` is zero."""
    least = _LEAST_DIVISOR if _underflows_backwards(x) else torch.finfo(x.real.dtype).tiny
    x = torch.where(abs2(x) < least, 1, x)
    return x * abs2(x).rsqrt()


def phasor(cycles: Tensor, dtype: torch.dtype) -> Tensor:
    """Return ``exp(2 pi j cycles)``. Whole turns are dropped before precision is."""
    real = torch.float32 if dtype == torch.complex64 else torch.float64
    angle = cycles.frac().to(real) * math.tau
    return torch.complex(angle.cos(), angle.sin())


def peak(x: Tensor, item_dims: int) -> Tensor:
    """Return the largest real or imaginary part over some last axes; NaN if there is one."""
    values, dims = as_real(x.detach()), list(range(-1 - item_dims, 0))
    return torch.maximum(values.amax(dims), -values.amin(dims))


def all_finite(x: Tensor) -> bool:
    """Tell whether a complex tensor is finite. Its sum usually shows that, in one quick pass."""
    return bool(as_real(x).sum().isfinite() or peak(x, x.ndim).isfinite())


def item_scale(x: Tensor) -> Tensor:
    """Return, for each item of a batch, a power of two near its largest entry.

    Dividing by it is exact, and keeps squares within range at any physical scale. The scale is
    NaN for an item that is not finite, so multiplying by it marks that item's whole result.
    """
    largest = peak(x, x.ndim - 1)
    scale = nonzero(largest).clamp(min=torch.finfo(largest.dtype).tiny).log2().floor().exp2()
    return (scale + 0 * largest).reshape(-1, *[1] * (x.ndim - 1))


def rescale(x: Tensor, factor: Tensor) -> Tensor:
    """Multiply by a real factor without first making it complex."""
    return torch.view_as_complex(as_real(x) * factor[..., None])


def _mean_power(x: Tensor) -> Tensor:
    """Return each item's mean power in one pass, by rows: a single long sum would lose digits."""
    rows = torch.linalg.vector_norm(as_real(x).flatten(max(1, x.ndim - 2)), dim=-1)
    energy = rows.square().reshape(len(x), math.prod(rows.shape[1:])).sum(1)
    return (energy / math.prod(x.shape[1:])).view(-1, *[1] * (x.ndim - 1))


def item_rms(x: Tensor) -> Tensor:
    """Return the root mean square of each item of a batch, at any scale; 1 if it is all zero."""
    if may_take_shortcut(x):
        power = _mean_power(x)
        if (power.log2().abs() < _SAFE_OCTAVES).all():
            return power.sqrt()
    scale = item_scale(x)
    return scale * nonzero(_mean_power(rescale(x, 1 / scale))).sqrt()


def unit_power(x: Tensor) -> Tensor:
    """Scale each item of a batch to a mean power of 1. An all-zero item stays zero."""
    x = rescale(x, 1 / item_scale(x))
    return rescale(x, nonzero(abs2(x).mean(list(range(1, x.ndim)), keepdim=True)).rsqrt())


def columns(x: Tensor, steps: Sequence[int]) -> Tensor:
    """Pick the wanted steps from a last axis that holds all steps from 1 on."""
    return torch.stack([x[..., step - 1] for step in steps], -1)


@built_once
def _on_device(values: tuple[float, ...], device: torch.device) -> Tensor:
    return torch.tensor(values, dtype=wide_real(), device="cpu").to(device, non_blocking=True)


def constant(values: Sequence[float], device: torch.device) -> Tensor:
    """Return a few numbers at the wide precision. They go to a device once, without a wait."""
    return _on_device(tuple(values), device)
