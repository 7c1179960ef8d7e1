"""The first rounds of a Doppler model's fit, which single precision can do.

A trace of the fit cancels entries as large as one over the noise. So model and Gram matrix both get
a diagonal loading of -44 dB, and what lies below that is left to the last rounds, in double
precision. Data of any precision gets this loading, so that the result hardly depends on that.
"""

import torch
from torch import Tensor

from padtorch.core.precision import widen
from padtorch.functional.doppler.grid import DopplerGrid
from padtorch.functional.doppler.model import DopplerModel

_LOADING, _SAMPLES = 4e-5, 32  # Up to so many samples; the rounding grows with their number.
_KEPT = 0.03  # Of a variance far below the loading.


def single_loading(samples: int) -> float:
    """Return the loading that single precision needs for so many samples."""
    return _LOADING * max(1.0, samples / _SAMPLES)


def with_loading(
    model: DopplerModel, gram: Tensor, seen: Tensor | None, dtype: torch.dtype
) -> tuple[DopplerModel, Tensor, Tensor | None]:
    """Return the model and the arguments of its fit, loaded and at a complex ``dtype``."""
    gram, grid = gram.to(dtype), model.grid.to(dtype)
    loading = single_loading(gram.shape[-1])
    diagonal = gram.diagonal(dim1=-2, dim2=-1)
    load = loading * diagonal.real.clamp(min=1)
    power, noise, white = (x.to(load.dtype) for x in (model.power, model.noise, model.model_error))
    optional = model.jumps, model.overlap, seen
    jumps, overlap, seen = (None if x is None else x.to(load.dtype) for x in optional)
    loaded = diagonal + (load if seen is None else load * seen)
    model = DopplerModel(grid, power, noise, white, jumps, overlap=overlap, loading=loading)
    return model, gram.diagonal_scatter(loaded, dim1=-2, dim2=-1), seen


def _shrunk(variance: Tensor, loading: float) -> Tensor:
    variance = widen(variance)
    return variance * (variance + _KEPT * loading) / (variance + loading)


def without_loading(loaded: DopplerModel, grid: DopplerGrid, noise: Tensor) -> DopplerModel:
    """Return the variances of a loaded fit on a ``grid`` in double precision, with its ``noise``.

    Those below the loading could not fall any further, so they are shrunk. A round raises a
    variance that is too small much faster than it lowers one that is too large.
    """
    loading = loaded.least_loading()
    power = _shrunk(loaded.power, loading / loaded.power.shape[-1])
    model_error = _shrunk(loaded.model_error, loading)
    jumps = None if loaded.jumps is None else _shrunk(loaded.jumps, loading)
    return DopplerModel(grid, power, noise, model_error, jumps)
