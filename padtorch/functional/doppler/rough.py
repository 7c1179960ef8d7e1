"""The first rounds of a Doppler model's fit, which single precision can do.

A trace of the fit cancels entries as large as one over the noise. So model and Gram matrix both get
white noise at -45 dB, and what lies below that is left to the last rounds, in double precision. The
noise is added at any precision of the data, so that the result hardly depends on that.
"""

import torch
from torch import Tensor

from padtorch.functional.doppler.grid import DopplerGrid
from padtorch.functional.doppler.model import DopplerModel

_NOISE = 3e-5
_LOADING = 1e-5  # A fit may overshoot, and its rounding then exceeds that noise.
_KEPT = 0.03  # Of a variance far below that noise.


def roughened(
    model: DopplerModel, gram: Tensor, seen: Tensor | None, dtype: torch.dtype
) -> tuple[DopplerModel, Tensor, Tensor | None]:
    """Return the model and the arguments of its fit, with that noise and at a complex ``dtype``."""
    gram = gram.to(dtype)
    real = gram.real.dtype
    parts = model.power, model.noise + _NOISE, model.model_error
    power, noise, white = (x.to(real) for x in parts)
    optional = model.jumps, model.overlap, seen
    jumps, overlap, seen = (None if x is None else x.to(real) for x in optional)
    loaded = gram.diagonal(dim1=-2, dim2=-1) + _NOISE * (1 if seen is None else seen)
    model = DopplerModel(model.grid.to(dtype), power, noise, white, jumps, 0.0, overlap, _LOADING)
    return model, gram.diagonal_scatter(loaded, dim1=-2, dim2=-1), seen


def _shrunk(variance: Tensor, noise: float = _NOISE) -> Tensor:
    variance = variance.double()
    return variance * (variance + _KEPT * noise) / (variance + noise)


def resumed(rough: DopplerModel, grid: DopplerGrid, noise: Tensor) -> DopplerModel:
    """Return the variances of a rough fit on a ``grid`` in double precision, with the true noise.

    Those below the added noise could not fall any further, so they are shrunk. A round raises a
    variance that is too small much faster than it lowers one that is too large.
    """
    power = _shrunk(rough.power, _NOISE / rough.power.shape[-1])
    jumps = None if rough.jumps is None else _shrunk(rough.jumps)
    return DopplerModel(grid, power, noise, _shrunk(rough.model_error), jumps)
