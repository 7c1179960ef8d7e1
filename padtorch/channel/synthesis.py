"""From rays to channel coefficients (TR 38.901 eq. 7.5-22 and 7.5-29)."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from padtorch.channel.array import PanelArray
from padtorch.channel.drift import drift_rays
from padtorch.channel.rays import Rays
from padtorch.channel.scenario import SPEED_OF_LIGHT_M_S, Scenario, doppler_per_sample
from padtorch.channel.tables import TABLES
from padtorch.core.elementary import phasor, rescale
from padtorch.core.precision import reduced_products


class RayFactors(NamedTuple):
    """Each ray's response along each axis of the channel, without its random phases.

    Attributes:
        time: ``[user, ray, time]``.
        rx: ``[user, ray, panel, site]``.
        tx: ``[user, ray, panel, site]``.
        freq: ``[user, cluster, freq]``.
        gain: ``[user, ray, rx_pol, tx_pol, 4]``, real: the weights of the ray's four phasors.
    """

    time: Tensor
    rx: Tensor
    tx: Tensor
    freq: Tensor
    gain: Tensor


def _steering(array: PanelArray, direction: Tensor, dtype: torch.dtype) -> Tensor:
    if array.size == array.polarizations:  # One site, at the centre.
        return direction.new_ones(*direction.shape[:2], 1, 1, dtype=dtype)
    positions = array.positions(direction.device)
    cycles = direction @ positions.flatten(0, 1).T
    return phasor(cycles, dtype).unflatten(-1, positions.shape[:2])


def _gains(rays: Rays, scenario: Scenario, dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor]:
    """Return ``RayFactors.gain`` before scaling, and the local directions at rx and tx."""
    aod, aoa, zod, zoa = rays.angles.flatten(2).unbind(1)
    bs_orientation = aod.new_tensor([scenario.bs_orientation_deg]).deg2rad()
    tx_field, tx_direction = scenario.bs_array.response(aod, zod, bs_orientation)
    rx_field, rx_direction = scenario.ue_array.response(aoa, zoa, rays.ue_orientation)

    rx_field, tx_field, power = (x.to(dtype.to_real()) for x in (rx_field, tx_field, rays.power))
    cross = rays.xpr.rsqrt().to(power.dtype)[..., None].expand_as(power).flatten(1)
    ones = torch.ones_like(cross)
    weight = torch.stack([ones, cross, cross, ones], -1) * power.flatten(1).sqrt()[..., None]
    rx_field = rx_field.repeat_interleave(2, -1) * weight[:, :, None]
    gain = rx_field[:, :, :, None] * tx_field.repeat(1, 1, 1, 2)[:, :, None]
    # A line-of-sight ray, the first, has one random phase, so its two fields add coherently.
    second = gain[:, 0, ..., 3] * (cross[:, :1, None] == 0)
    gain[:, 0, ..., 0] -= second
    gain[:, 0, ..., 3] -= second
    return gain, rx_direction, tx_direction


def _unit_scale(gain: Tensor) -> Tensor:
    """Return the factor that gives each user unit expected power per entry."""
    return (gain.square().sum((1, 2, 3, 4), keepdim=True) / math.prod(gain.shape[2:4])).rsqrt()


def _moved_m(rays: Rays, scenario: Scenario, times: Tensor) -> Tensor:
    seconds = times * (scenario.sample_period_ms * 1e-3)
    return scenario.dynamics.displacement_m(rays.speed_kmh / 3.6, rays.heading, seconds)


def _time_factor(
    rays: Rays, scenario: Scenario, times: Tensor, cycles: Tensor, dtype: torch.dtype
) -> Tensor:
    """Turn phases ``[user, ray, time]`` into phasors, weakened where a cluster is blocked."""
    factor = phasor(cycles, dtype)
    if not scenario.dynamics.blocked_share:
        return factor
    seconds = times * (scenario.sample_period_ms * 1e-3)
    gains = scenario.dynamics.cluster_gains(rays.keys[..., :2], seconds).to(dtype.to_real())
    return rescale(factor, gains.repeat_interleave(rays.power.shape[-1], 1))


def _factors(
    rays: Rays, scenario: Scenario, time: Tensor, tones: Tensor | None, scale: Tensor | None = None
) -> RayFactors:
    gain, rx_direction, tx_direction = _gains(rays, scenario, time.dtype)
    if scenario.normalize:
        gain = gain * (_unit_scale(gain) if scale is None else scale)
    count, dtype = scenario.subcarriers, time.dtype
    tones = torch.arange(count, dtype=torch.float64, device=time.device) if tones is None else tones
    index = tones - count // 2
    return RayFactors(
        time=time,
        rx=_steering(scenario.ue_array, rx_direction, dtype),
        tx=_steering(scenario.bs_array, tx_direction, dtype),
        freq=phasor(rays.delay_s[..., None] * (index * -scenario.subcarrier_spacing_hz), dtype),
        gain=gain,
    )


def ray_factors(
    rays: Rays, scenario: Scenario, times: Tensor, dtype: torch.dtype, tones: Tensor | None = None
) -> RayFactors:
    """Evaluate the factors of eq. 7.5-22 at ``times``, which count samples, without drift."""
    _, aoa, _, zoa = rays.angles.flatten(2).unbind(1)
    if scenario.dynamics.steady:
        per_kmh = doppler_per_sample(1.0, scenario.carrier_hz, scenario.sample_period_ms)
        speed = per_kmh * rays.speed_kmh[:, None]
        doppler = zoa.sin() * (aoa - rays.heading[:, None]).cos() * speed
        cycles = doppler[..., None] * times.unsqueeze(-2)
    else:
        moved = _moved_m(rays, scenario, times) * (scenario.carrier_hz / SPEED_OF_LIGHT_M_S)
        cycles = zoa.sin()[..., None] * (torch.exp(-1j * aoa)[..., None] * moved[:, None]).real
    return _factors(rays, scenario, _time_factor(rays, scenario, times, cycles, dtype), tones)


def _drifting_factors(
    rays: Rays, scenario: Scenario, times: Tensor, dtype: torch.dtype, tones: Tensor | None
) -> RayFactors:
    """Return the factors of ``user * time`` users with one sample each."""
    moved, los = _moved_m(rays, scenario, times), TABLES[scenario.model].los
    drifted, shortened = drift_rays(rays, moved, scenario.dynamics.distance_m, los)
    cycles = shortened.flatten(2).mT * (scenario.carrier_hz / SPEED_OF_LIGHT_M_S)
    time = _time_factor(rays, scenario, times, cycles, dtype).mT.flatten(0, 1)[..., None]
    scale = _unit_scale(_gains(rays, scenario, dtype)[0]).repeat_interleave(moved.shape[1], 0)
    return _factors(drifted, scenario, time, tones, scale)


def superpose(factors: RayFactors, amplitude: Tensor, out: Tensor | None = None) -> Tensor:
    """Sum rays of ``[user, ray, rx_pol, tx_pol]`` amplitudes to ``[user, time, rx, tx, freq]``.

    A cluster's rays share a delay, so they are summed before the frequency axis is unfolded.
    A contiguous ``out`` saves a copy.
    """
    users, clusters, subcarriers = factors.freq.shape
    rx = (factors.rx[:, :, :, None, :, None] * amplitude[:, :, None, :, None, :]).flatten(2, 4)
    spatial = rx[:, :, :, None, :, None] * factors.tx[:, :, None, :, None, :]
    time = factors.time.unflatten(1, (clusters, -1))
    taps = time.mT @ spatial.flatten(2).unflatten(1, (clusters, -1))
    target = None if out is None else out.view(users, -1, subcarriers)
    channel = torch.bmm(taps.flatten(2).mT, factors.freq, out=target)
    return channel.view(users, time.shape[-1], rx.shape[2], -1, subcarriers)


def synthesize(
    rays: Rays,
    scenario: Scenario,
    times: Tensor,
    dtype: torch.dtype,
    tones: Tensor | None = None,
    out: Tensor | None = None,
) -> Tensor:
    """Return the channel ``[user, time, rx, tx, freq]`` of the rays, in one piece.

    ``times`` is ``[time]`` or ``[user, time]``, and ``tones`` count from the scenario's first.
    The channel is written to ``out``, if that is given.
    """
    if reduced_products(rays.power.is_cpu) and dtype == torch.complex64:
        exact = synthesize(rays, scenario, times, torch.complex128, tones)
        return exact.to(dtype) if out is None else out.copy_(exact)
    phasors = torch.view_as_real(phasor(rays.phases.flatten(1, 2).flatten(2) / math.tau, dtype))
    if scenario.dynamics.drift:
        factors = _drifting_factors(rays, scenario, times, dtype, tones)
        phasors = phasors.repeat_interleave(times.shape[-1], 0)
    else:
        factors = ray_factors(rays, scenario, times, dtype, tones)
    amplitude = torch.view_as_complex(factors.gain.flatten(2, 3) @ phasors)
    direct = (
        out is not None
        and out.is_contiguous()
        and not any(x.requires_grad for x in (amplitude, *factors))
    )
    channel = superpose(
        factors, amplitude.unflatten(2, factors.gain.shape[2:4]), out if direct else None
    )
    channel = channel.view(len(rays), times.shape[-1], *channel.shape[2:])
    return channel if out is None or direct else out.copy_(channel)
