"""Moving paths and their powers together, towards the peak of the marginal likelihood."""

import torch
from torch import Tensor

from padtorch.core.elementary import abs2, nonzero
from padtorch.core.precision import widen
from padtorch.functional.paths.gauss_newton import (
    axis_moments,
    gauss_newton_matrix,
    in_blocks,
    slope_gram,
    solve_blocks,
)
from padtorch.functional.paths.steering import (
    Aperture,
    PathModel,
    Posterior,
    correlate_slopes,
    steering_gram,
    take_paths,
)

_TRUST = 0.25  # How far, in resolution cells, a path is expected to move in one step.
_LONGEST_STEP = 0.4  # In resolution cells; the slopes say nothing about further moves.
_WEAKEST = 1.0  # A path whose whole energy is below this many times the noise is dropped.


def _doppler_prior(model: PathModel, aperture: Aperture) -> tuple[Tensor, Tensor]:
    """Return each path's Doppler less the mean, in resolution cells, and the variance of those.

    The variance weighs paths by amplitude, not power, so that one strong path leaves room for
    others. A few paths say little about it, so ``(1 / paths)^2`` is added.
    """
    doppler, power = model.parameters[:, 0] * aperture.widths[:, :1], model.power
    offset = doppler - (doppler * power).sum(1, True) / nonzero(power.sum(1, True))
    weight = power.sqrt()
    variance = (weight * offset.square()).sum(1, True) / nonzero(weight.sum(1, True))
    return offset, variance + power.sign().sum(1, True).clamp(min=1) ** -2


def doppler_spread(model: PathModel, aperture: Aperture) -> Tensor:
    """Return the paths' rms Doppler spread ``[user]`` in resolution cells, weighed by amplitude."""
    return _doppler_prior(model, aperture)[1][:, 0].sqrt()


def updated_power(energy: Tensor, determined: Tensor, noise: Tensor, aperture: Aperture) -> Tensor:
    """Return MacKay's update for amplitudes of the mean square ``energy``, or 0 for a weak path."""
    power = energy / determined.clamp(min=1e-6)
    return power * (power > (_WEAKEST * noise / aperture.size)[:, None])


def improve_paths(
    data: Tensor, aperture: Aperture, model: PathModel, damping: float, block: int = 0
) -> PathModel:
    """Take one step of all parameters and powers towards the maximum of the marginal likelihood.

    With the amplitudes of all ``N`` series integrated out, the cost is ``y^H R^-1 y + N log det R``
    for ``R = S diag(p) S^H + n I``. ``j D`` holds the derivatives of ``S`` by the parameters, in
    resolution cells, and ``o`` is the elementwise product::

        x = K S^H y                                                  (1) see `Posterior`
        g = Im(conj(x) o D^H (y - S x)) + N n Im diag(K S^H D)       (2) the descent direction
        H = Re((D^H D - D^H S K S^H D) o conj(x) x^T)                (3) the Gauss-Newton matrix
        parameters += (H + load)^-1 g                                (4) Levenberg-Marquardt
        p_k = |x_k|^2 / (N (1 - n K_kk / p_k))                       (5) MacKay's update

    (2) to (4) are variable projection (Golub and Pereyra, 1973) with a Gaussian prior. The load is
    ``damping`` times a path's own curvature, plus the precision of a prior on its move. A Gaussian
    prior on the Dopplers, with their own mean and variance, holds a slow user's weak paths
    together. Paths far apart in delay hardly interact, so ``H`` may be taken as block
    diagonal, with at least ``block`` paths in each. That is faster, and converges more slowly.
    """
    model, blocks = in_blocks(model, block) if block else (model, 1)
    parameters, power, _ = model
    size, series, noise = aperture.size[:, None], data.shape[1], model.noise[:, None]
    exact = aperture.vectors(parameters)
    posterior = Posterior.of(steering_gram(exact.split(aperture.lengths, 1)), model)
    # At a high SNR, the posterior needs double precision. The rest only steers the step.
    root, determined = posterior.root(exact.dtype)
    root, vectors = root.to(data.dtype), exact.to(data.dtype)
    conjugates = vectors.conj_physical()
    moments = axis_moments(aperture, vectors, conjugates)
    s_y, d_y = correlate_slopes(data, aperture, conjugates).split([1, 4], 1)

    amplitude, d_s = posterior.mean(s_y[:, 0]).to(data.dtype), slope_gram(moments)  # (1)
    absorbing = d_s.bmm(root.mH)
    of_fit = torch.linalg.vecdot(amplitude[:, None], d_y - d_s.bmm(amplitude).view(d_y.shape))
    of_determinant = (absorbing.unflatten(1, (4, -1)) * root.mT[:, None]).sum(-1)
    descent = of_fit.imag - series * noise[..., None] * of_determinant.imag  # (2)
    hessian = gauss_newton_matrix(moments, absorbing, amplitude, blocks)  # (3)

    energy = widen(abs2(amplitude).sum(-1))
    load = damping * size * energy + noise / (2 * _TRUST**2)
    offset, variance = _doppler_prior(model, aperture)
    precision = noise / (2 * variance)
    load = load[:, None].repeat(1, 4, 1)
    load[:, 0] += precision
    descent[:, 0] -= precision * offset
    step = solve_blocks(hessian, load, descent)  # (4)
    step = step / (step.abs().amax(1, keepdim=True) / _LONGEST_STEP).clamp(min=1)
    power = updated_power(energy / series, determined, model.noise, aperture)  # (5)
    return PathModel(parameters + step / aperture.widths[..., None], power, model.noise)


def strongest_paths(model: PathModel, count: int) -> PathModel:
    """Keep at most ``count`` paths, strongest first."""
    power, order = model.power.topk(min(count, model.power.shape[1]))
    return PathModel(take_paths(model.parameters, order), power, model.noise)
