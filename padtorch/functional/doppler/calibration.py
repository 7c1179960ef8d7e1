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

# fmt: off
SHRINKAGE = (
    -4.17, 1.02, 2.33, 3.46, -0.78, 6.31, -4.32, 2.76,
    3.17, 0.53, 0.35, -0.14, 0.42, -0.06, 5.58, -1.16,
)
ERROR = (
    -0.27, 0.08, -0.61, -0.19, -0.92, -1.21, -0.88, 2.03,
    0.55, -0.38, -0.98, 0.02, -0.4, -0.05, 1.7, -0.18,
    0.44, 0.21, -0.06, 1.17, -3.76, -0.2, -0.31, 0.43,
    1.11, 0.01, 0.31, 0.11, 1.28, -1.09, 3.26, -0.71,
)
# fmt: on


def evidence(
    model: DopplerModel,
    user: UserFit,
    taps: Tensor,
    error: Tensor,
    share: Tensor,
    series: Tensor,
    own: int,
) -> Tensor:
    """Return the regressors ``[user, filter, steps, 16]``.

    Args:
        model: Each filter's, with the weak bins' last.
        user: The fit to the whole user.
        taps: ``[user, filter, time, steps]``, its Wiener filter.
        error: ``[user, filter, steps]``, what the model states.
        share: ``[user, filter]``, of the user's power.
        series: ``[user, filter]``, how many series a filter was fitted to.
        own: How many filters belong to a single bin.
    """
    power = model.power.sum(-1, keepdim=True)
    white = (model.noise + model.model_error).mean(-1, keepdim=True)
    relative = error / (power + 1e-9) + 1e-9
    weak = torch.arange(share.shape[1], device=share.device)[:, None] >= own
    times, passed = model.grid.times, white * abs2(taps).sum(-2) + 1e-30
    rank = ((0 * power + model.rank) / times.shape[1]).clamp(max=1)
    jumps = 0 * power if model.jumps is None else model.jumps.sum(-1, keepdim=True)
    signs = [
        torch.ones_like(power),
        relative.log(),
        relative,
        (relative * share[..., None]).sum(1, keepdim=True),  # The same, over the user.
        white / (white + power),
        model.model_error.mean(-1, keepdim=True) / (white + error),  # How much of it is no noise.
        (1 + jumps).log().tanh(),
        (1 + series[..., None]).reciprocal().sqrt(),
        rank,
        (rank * share[..., None]).sum(1, keepdim=True),
        passed / (error + passed),  # How much of the error is noise that the filter lets through.
        abs2(taps).sum(-2).log1p(),
        (user.band == 0).view(-1, 1, 1).to(power.dtype),
        weak.to(power.dtype),
        (user.scatter.view(-1, 1, 1) + 1e-4).sqrt().tanh(),
        (2 * user.band[:, None] * usual_gap(times))[..., None].tanh(),  # How full the band is.
    ]
    return torch.stack(torch.broadcast_tensors(*signs), -1)


def gains(signs: Tensor, weights: Tensor, offset: Tensor | None = None) -> Tensor:
    """Return each filter's factor ``1 / (1 + exp(w . x + offset) e)``, for its relative error."""
    exponent = signs @ weights + signs[..., 1]
    return (exponent if offset is None else exponent + offset).neg().sigmoid()


def stated_error(signs: Tensor, weights: Tensor, parts: Tensor) -> Tensor:
    """Return the sum of ``part exp(w . x)`` over a last axis; each part has weights of its own."""
    return (parts * (signs @ weights.view(2, -1).T).exp()).sum(-1)
