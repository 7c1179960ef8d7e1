"""Following paths from one window of soundings to the next."""

import torch
from torch import Tensor

from padtorch.functional.paths.amplitudes import principal
from padtorch.functional.paths.detection import Detector
from padtorch.functional.paths.fit import improve_paths, strongest_paths
from padtorch.functional.paths.observation import Observation, mean_power
from padtorch.functional.paths.search import (
    NOISE_FLOOR,
    fitted_channel,
    residual_noise,
    whole_data,
    within_band,
)
from padtorch.functional.paths.steering import PathModel

_NEW_PATHS = 32  # At most, in each refit.
_DAMPING = 0.006


def refit_paths(seen: Observation, model: PathModel) -> PathModel:
    """Move the last fit's paths onto a later window.

    A Gauss-Newton step, then peaks of the residual in place of the weakest paths, then a second
    step. With one step alone the paths lose track.
    """
    most, floor = model.power.shape[1], NOISE_FLOOR * mean_power(seen, seen.data)
    model = improve_paths(whole_data(seen, model), seen.aperture, model, _DAMPING)
    model = within_band(model, seen)
    fitted, unknowns, model = fitted_channel(seen, model)
    model = model._replace(noise=residual_noise(seen, seen.data - fitted, unknowns) + floor)
    model = Detector(seen).add_paths(model, seen.data - fitted, _NEW_PATHS, torch.ones_like(floor))
    model = strongest_paths(model, most)
    model = improve_paths(whole_data(seen, model), seen.aperture, model, _DAMPING)
    return model._replace(parameters=principal(model.parameters))


def error_growth(first: Tensor, last: Tensor, power: Tensor, share: Tensor) -> Tensor:
    """Return the error at a ``share`` of the time at which it grows from ``first`` to ``last``.

    It grows geometrically up to there, then with the cube of the time, and ends at the ``power``.
    """
    error = first * (last / first) ** share.clamp(max=1) * share.clamp(min=1) ** 3
    return error.minimum(power)
