"""The best linear prediction when the rays are known."""

import math

import torch
from torch import Tensor

from padtorch.channel.rays import Rays
from padtorch.channel.scenario import Scenario
from padtorch.channel.synthesis import RayFactors, ray_factors, superpose
from padtorch.core.checks import Horizon, check_channel, check_range, horizon_steps
from padtorch.core.precision import always_mixed, widen
from padtorch.functional.linalg.solvers import factorize, solve_factored


def _correlate(factors: RayFactors, history: Tensor) -> Tensor:
    """The adjoint of :func:`superpose`: from a channel to ``[user, ray, rx_pol * tx_pol]``."""
    clusters = factors.freq.shape[1]
    taps = (factors.freq.conj() @ history.flatten(1, 3).mT).unflatten(2, (history.shape[1], -1))
    rays = (factors.time.unflatten(1, (clusters, -1)).conj() @ taps).flatten(1, 2)
    rx_panels, rx_sites = factors.rx.shape[2:]
    tx_panels, tx_sites = factors.tx.shape[2:]
    rays = rays.unflatten(2, (rx_panels, factors.gain.shape[2], rx_sites, tx_panels, -1, tx_sites))
    weights = (
        factors.rx[..., None, :, None, None, None] * factors.tx[:, :, None, None, None, :, None]
    )
    return (rays * weights.conj()).sum((2, 4, 5, 7)).flatten(2)


def _overlap(factors: RayFactors) -> Tensor:
    """Return the inner products of the rays' responses, ``[user, ray, ray]``."""
    time, rx, tx, freq = (x.flatten(2).conj() @ x.flatten(2).mT for x in factors[:4])
    clusters = freq.shape[-1]
    overlap = time.mul_(rx).mul_(tx).unflatten(2, (clusters, -1)).unflatten(1, (clusters, -1))
    return overlap.mul_(freq[:, :, None, :, None]).flatten(3).flatten(1, 2)


def _factorize(matrix: Tensor, load: Tensor) -> Tensor:
    """Return the Cholesky factor of ``[user, n, n]`` with ``load`` added to its diagonal."""
    loaded = matrix.clone()
    loaded.diagonal(dim1=-2, dim2=-1).add_(load)
    return factorize(loaded)


def _amplitudes(overlap: Tensor, gain: Tensor, matched: Tensor, noise: float) -> Tensor:
    """Return the posterior mean ``[user, ray, pol]`` of ``gain @ phasors``."""
    covariance = gain @ gain.mT
    basis = torch.linalg.eigh(covariance.sum(1))[1]
    rotated = basis.mT[:, None] @ covariance @ basis[:, None]
    variance = rotated.diagonal(dim1=-2, dim2=-1)
    if (rotated - variance.diag_embed()).abs().max() < 1e-9 * variance.max():
        # With upright arrays one basis decouples the polarisations, and they come in equal pairs.
        loads, found = (noise / variance.clamp(min=1e-30)).unbind(-1), []
        basis = basis.to(matched.dtype)
        for at, rhs in enumerate((matched @ basis).unbind(-1)):
            if at == 0 or not torch.allclose(loads[at], loads[at - 1], rtol=1e-9, atol=0):
                factor = _factorize(overlap, loads[at])
            found.append(solve_factored(factor, rhs[..., None])[..., 0])
        return torch.stack(found, -1) @ basis.mT
    coupling = torch.einsum("urpi,uspj->urisj", gain, gain)
    matrix = (overlap[:, :, None, :, None] * coupling).flatten(3).flatten(1, 2)
    factor = _factorize(matrix, gain.new_tensor(noise))
    phasors = solve_factored(factor, (gain * matched[..., None]).sum(2).flatten(1)[..., None])[
        ..., 0
    ]
    return (gain * phasors.unflatten(1, (-1, 1, 4))).sum(-1)


@always_mixed
def ray_bound(
    history: Tensor, rays: Rays, scenario: Scenario, horizon: Horizon, snr_db: float
) -> Tensor:
    """Predict by LMMSE, told every ray's angles, delay, Doppler and power, but not its phases.

    No real predictor knows these, so this shows how much is left to gain. It costs a few Cholesky
    factorisations of about 460 x 460 for each user.

    Args:
        history: ``[user, time, rx, tx, freq]``: the rays' channel from sample 0, plus noise.
        rays: The users' rays.
        scenario: The one that the history was made with.
        horizon: The steps to predict.
        snr_db: The history's sample SNR.

    >>> from padtorch import CDL, add_noise, nmse
    >>> model, generator = CDL(), torch.Generator().manual_seed(0)
    >>> rays = model.rays(1, generator=generator)
    >>> h = model.synthesize(rays, 17)
    >>> history = add_noise(h[:, :16], 20.0, generator=generator)
    >>> bool(nmse(ray_bound(history, rays, model.scenario, 1, 20.0), h[:, 16:]) < -30)
    True
    """
    check_channel(history, "history")
    check_range(snr_db, "snr_db", -100, 300)
    if scenario.dynamics.drift:
        raise ValueError("ray_bound needs rays that keep their angles; switch drift off")
    samples, shape = history.shape[-4], (len(rays), history.shape[-4], *scenario.sample_shape)
    if history.shape != shape:
        raise ValueError(
            f"history must have shape {list(shape)} for these rays, found {list(history.shape)}"
        )
    wanted = [*range(samples), *(samples - 1 + step for step in horizon_steps(horizon))]
    times = torch.tensor(wanted, dtype=torch.float64, device=history.device)
    # Below this the factorisation of the nearly singular overlaps would fail.
    noise = max(10 ** (-snr_db / 10), 1e-13 * math.prod(shape[1:]))
    size, futures = 1 if history.is_cpu else 8, []
    for first in range(0, len(rays), size):
        users = slice(first, first + size)
        factors = ray_factors(rays[users], scenario, times, torch.complex128)
        past = factors._replace(time=factors.time[..., :samples])
        matched = _correlate(past, widen(history[users]))
        amplitude = _amplitudes(_overlap(past), factors.gain.flatten(2, 3), matched, noise)
        ahead = factors._replace(time=factors.time[..., samples:])
        future = superpose(ahead, amplitude.unflatten(2, factors.gain.shape[2:4]))
        futures.append(future.to(history.dtype))
    return torch.cat(futures)
