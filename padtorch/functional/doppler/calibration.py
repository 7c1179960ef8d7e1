"""How far a fitted spectrum can be trusted.

A spectrum that is fitted to a few series explains some of them by chance. Its Wiener filter is then
too bold, and the error that the model states is too small. Two regressions on the same evidence
correct both. ``python -m train.calibrate spectral`` fits their weights.
"""

import torch
from torch import Tensor

from padtorch.core.elementary import abs2
from padtorch.functional.doppler.band import usual_gap
from padtorch.functional.doppler.model import DopplerModel
from padtorch.functional.doppler.user_fit import UserFit

SHRINKAGE = (
    -5.25,
    0.92,
    2.01,
    3.36,
    -0.12,
    6.36,
    -1.04,
    5.14,
    4.62,
    -0.63,
    -0.23,
    1.41,
    4.65,
    -1.52,
)
ERROR = (-0.35, 0.01, 0.21, 0.04, -0.49, 4.43, -3.13, 1.99, 0.1, 0.11, -1.35, -0.13, 1.7, -0.92)


def evidence(
    model: DopplerModel, user: UserFit, taps: Tensor, error: Tensor, share: Tensor, series: Tensor
) -> Tensor:
    """Return the regressors ``[user, filter, steps, 14]``.

    Args:
        model: Each filter's, with the weak bins' last.
        user: The fit to the whole user.
        taps: ``[user, filter, time, steps]``, its Wiener filter.
        error: ``[user, filter, steps]``, what the model states.
        share: ``[user, filter]``, of the user's power.
        series: ``[user, filter]``, how many series a filter was fitted to.
    """
    power = model.power.sum(-1, keepdim=True)
    white = (model.noise + model.model_error).mean(-1, keepdim=True)
    relative = error / (power + 1e-9) + 1e-9
    weak = torch.arange(share.shape[1], device=share.device)[:, None] == share.shape[1] - 1
    times, passed = model.grid.times, white * abs2(taps).sum(-2) + 1e-30
    rank = ((0 * power + model.rank) / times.shape[1]).clamp(max=1)
    signs = [
        torch.ones_like(power),
        relative.log(),
        relative,
        (relative * share[..., None]).sum(1, keepdim=True),  # The same, over the user.
        white / (white + power),
        model.model_error.mean(-1, keepdim=True) / (white + error),  # How much of it is no noise.
        (1 + 0 * power if model.jumps is None else 1 + model.jumps.sum(-1, keepdim=True))
        .log()
        .tanh(),
        (1 + series[..., None]).reciprocal().sqrt(),
        rank,
        (rank * share[..., None]).sum(1, keepdim=True),
        passed / (error + passed),  # How much of the error is noise that the filter lets through.
        weak.to(power.dtype),
        (user.scatter.view(-1, 1, 1) + 1e-4).sqrt().tanh(),
        (2 * user.band[:, None] * usual_gap(times))[..., None].tanh(),  # How full the band is.
    ]
    return torch.stack(torch.broadcast_tensors(*signs), -1)


def gains(signs: Tensor, weights: Tensor) -> Tensor:
    """Return the factor ``1 / (1 + exp(w . x) e)`` on each filter, for its relative error ``e``."""
    return (signs @ weights + signs[..., 1]).neg().sigmoid()


def stated_error(signs: Tensor, weights: Tensor, error: Tensor, power: Tensor) -> Tensor:
    """Return ``sum_filter power error exp(w . x)``, ``[user, steps]``."""
    return (power[..., None] * error * (signs @ weights).exp()).sum(1)
