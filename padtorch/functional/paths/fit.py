"""Moving paths and their powers together, towards the peak of the marginal likelihood."""

import math
from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from padtorch.core.constants import built_once
from padtorch.core.elementary import abs2
from padtorch.functional.linalg.solvers import factorize, solve_factored
from padtorch.functional.paths.steering import (
    Aperture,
    PathModel,
    correlate_slopes,
    posterior,
    take_paths,
)

_TRUST = 0.2  # How far, in resolution cells, a path is expected to move in one step.
_LONGEST_STEP = 0.4  # In resolution cells; the slopes say nothing about further moves.
_WEAKEST = 1.0  # A path whose whole energy is below this many times the noise is dropped.


@built_once
def _powers(device: torch.device) -> Tensor:
    """Return each axis's exponent, ``[axis, 21]``, in ``S^H S``, ``S^H D`` and ``D^H D``."""
    eye = torch.eye(4, dtype=torch.long, device=device)
    return torch.cat([0 * eye[:, :1], eye, (eye[:, :, None] + eye[:, None]).flatten(1)], 1)


def _slope_grams(
    steering: Sequence[Tensor], ramps: Sequence[Tensor], dtype: torch.dtype
) -> tuple[Tensor, Tensor, Tensor]:
    """Return ``S^H S``, ``S^H D`` and ``D^H D``, each an elementwise product over the axes.

    The shapes are ``[user, path, path]``, ``[user, path, 4 * path]`` and
    ``[user, 4, 4, path, path]``. The last only steers the steps, so it is formed at the data's
    precision.
    """
    orders = torch.arange(3, device=ramps[0].device).view(3, 1, 1)
    moments = [
        s.mH[:, None] @ (s[:, None] * ramp[:, None, :, None] ** orders)
        for s, ramp in zip(steering, ramps, strict=True)
    ]
    powers = _powers(orders.device)
    exact = reduce(torch.mul, (m[:, p] for m, p in zip(moments, powers[:, :5], strict=True)))
    # Two axes at a time have only nine kinds of product.
    low = [m.to(dtype) for m in moments]
    halves = (
        (low[a][:, :, None] * low[a + 1][:, None]).flatten(1, 2)[
            :, 3 * powers[a, 5:] + powers[a + 1, 5:]
        ]
        for a in (0, 2)
    )
    return (
        exact[:, 0],
        exact[:, 1:].transpose(1, 2).flatten(2),
        torch.mul(*halves).unflatten(1, (4, 4)),
    )


def _weighted(d_d: Tensor, s_d: Tensor, k_s_d: Tensor, amplitude: Tensor) -> Tensor:
    """Return ``Re((D^H D - D^H S K S^H D) o conj(x) x^T)``, summed over the series."""
    pairs = (amplitude.conj() @ amplitude.mT).to(d_d.dtype)[:, None, :, None]
    absorbed = (
        (s_d.to(d_d.dtype).mH @ k_s_d.to(d_d.dtype)).unflatten(2, (4, -1)).unflatten(1, (4, -1))
    )
    return (
        absorbed.sub_(d_d.transpose(2, 3)).mul_(-pairs).real.flatten(3).flatten(1, 2).contiguous()
    )


def improve_paths(data: Tensor, aperture: Aperture, model: PathModel, damping: float) -> PathModel:
    """Take one step of all parameters and powers towards the maximum of the marginal likelihood.

    With the amplitudes of all ``N`` series integrated out, the cost is ``y^H R^-1 y + N log det R``
    for ``R = S diag(p) S^H + n I``. ``j D`` holds the derivatives of ``S`` by the parameters, in
    resolution cells, and ``o`` is the elementwise product::

        x = K S^H y                                                  (1) see `posterior`
        g = Im(conj(x) o D^H (y - S x)) + N n Im diag(K S^H D)       (2) the descent direction
        H = Re((D^H D - D^H S K S^H D) o conj(x) x^T)                (3) the Gauss-Newton matrix
        parameters += (H + load)^-1 g                                (4) Levenberg-Marquardt
        p_k = |x_k|^2 / (N (1 - n K_kk / p_k))                       (5) MacKay's update

    (2) to (4) are variable projection (Golub and Pereyra, 1973) with a Gaussian prior. The load is
    ``damping`` times a path's own curvature, plus the precision of a prior on its move.
    """
    parameters, power, noise = model
    widths = aperture.widths()
    size = aperture.size()[:, None]
    series = data.shape[1]
    low = data.dtype
    ramps = [x * (math.tau / widths[:, at, None]) for at, x in enumerate(aperture.points)]
    steering = aperture.steering(parameters)
    s_s, s_d, d_d = _slope_grams(steering, ramps, low)
    matched = correlate_slopes(data, steering, ramps)
    s_y, d_y = matched[:, 0], matched[:, 1:].flatten(1, 2)

    gain, determined = posterior(s_s, power, noise)
    amplitude, k_s_d = gain @ s_y, gain @ s_d  # (1)
    of_fit = (amplitude.conj().repeat(1, 4, 1) * (d_y - s_d.mH @ amplitude)).imag.sum(-1)
    of_determinant = k_s_d.unflatten(2, (4, -1)).diagonal(dim1=1, dim2=3).imag.flatten(1)
    descent = of_fit + series * noise[:, None] * of_determinant  # (2)
    hessian = _weighted(d_d, s_d, k_s_d, amplitude)  # (3)

    energy = abs2(amplitude).sum(-1)
    load = damping * size * energy + noise[:, None] / (2 * _TRUST**2)
    hessian.diagonal(dim1=1, dim2=2).add_(load.repeat(1, 4))
    step = solve_factored(factorize(hessian), descent.to(hessian.dtype)[..., None])  # (4)
    step = step.reshape(parameters.shape).nan_to_num(0, 0, 0)
    step = step / (step.abs().amax(1, keepdim=True) / _LONGEST_STEP).clamp(min=1)
    power = energy / (series * determined.clamp(min=1e-6))  # (5)
    power = power * (power * size > _WEAKEST * noise[:, None])
    return PathModel(parameters + step / widths[..., None], power, noise)


def strongest_paths(model: PathModel, count: int) -> PathModel:
    """Keep at most ``count`` paths, strongest first."""
    power, order = model.power.topk(min(count, model.power.shape[1]))
    return PathModel(take_paths(model.parameters, order), power, model.noise)
