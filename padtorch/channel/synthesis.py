"""From rays to channel coefficients (TR 38.901 eq. 7.5-22 and 7.5-29)."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from padtorch.channel.array import PanelArray
from padtorch.channel.rays import Rays
from padtorch.channel.scenario import Scenario, doppler_per_sample
from padtorch.core.elementary import phasor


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
    positions = array.positions(direction.device)
    cycles = direction @ positions.flatten(0, 1).T
    return phasor(cycles, dtype).unflatten(-1, positions.shape[:2])


def ray_factors(rays: Rays, scenario: Scenario, times: Tensor, dtype: torch.dtype) -> RayFactors:
    """Evaluate the factors of eq. 7.5-22 at ``times``, which count samples."""
    aod, aoa, zod, zoa = rays.angles.flatten(2).unbind(1)
    bs_orientation = aod.new_tensor([scenario.bs_orientation_deg]).deg2rad()
    tx_field, tx_direction = scenario.bs_array.response(aod, zod, bs_orientation)
    rx_field, rx_direction = scenario.ue_array.response(aoa, zoa, rays.ue_orientation)

    cross = rays.xpr.rsqrt()[..., None].expand_as(rays.power).flatten(1)
    ones = torch.ones_like(cross)
    weight = torch.stack([ones, cross, cross, ones], -1) * rays.power.flatten(1).sqrt()[..., None]
    rx_field = rx_field.repeat_interleave(2, -1) * weight[:, :, None]
    gain = rx_field[:, :, :, None] * tx_field.repeat(1, 1, 1, 2)[:, :, None]
    # A line-of-sight ray has one random phase, so its two fields add coherently.
    direct = (cross == 0)[..., None, None]
    second = gain[..., 3] * direct
    gain[..., 0] -= second
    gain[..., 3] -= second
    if scenario.normalize:
        power = gain.square().sum((1, 2, 3, 4), keepdim=True) / (gain.shape[2] * gain.shape[3])
        gain = gain * power.rsqrt()

    per_kmh = doppler_per_sample(1.0, scenario.carrier_hz, scenario.sample_period_ms)
    doppler = zoa.sin() * (aoa - rays.heading[:, None]).cos() * (per_kmh * rays.speed_kmh[:, None])
    count = scenario.subcarriers
    index = torch.arange(count, dtype=torch.float64, device=aod.device) - count // 2
    return RayFactors(
        time=phasor(doppler[..., None] * times, dtype),
        rx=_steering(scenario.ue_array, rx_direction, dtype),
        tx=_steering(scenario.bs_array, tx_direction, dtype),
        freq=phasor(rays.delay_s[..., None] * (index * -scenario.subcarrier_spacing_hz), dtype),
        gain=gain.to(dtype.to_real()),
    )


def superpose(factors: RayFactors, amplitude: Tensor) -> Tensor:
    """Sum rays of ``[user, ray, rx_pol, tx_pol]`` amplitudes to ``[user, time, rx, tx, freq]``.

    A cluster's rays share a delay, so they are summed before the frequency axis is unfolded.
    """
    users, clusters, subcarriers = factors.freq.shape
    rx = (factors.rx[:, :, :, None, :, None] * amplitude[:, :, None, :, None, :]).flatten(2, 4)
    spatial = rx[:, :, :, None, :, None] * factors.tx[:, :, None, :, None, :]
    time = factors.time.unflatten(1, (clusters, -1))
    taps = time.mT @ spatial.flatten(2).unflatten(1, (clusters, -1))
    channel = taps.flatten(2).mT @ factors.freq
    return channel.view(users, time.shape[-1], rx.shape[2], -1, subcarriers)


def synthesize(rays: Rays, scenario: Scenario, times: Tensor, dtype: torch.dtype) -> Tensor:
    """Return the channel ``[user, time, rx, tx, freq]`` of the rays at ``times``, in one piece."""
    factors = ray_factors(rays, scenario, times, dtype)
    phasors = torch.view_as_real(phasor(rays.phases.flatten(1, 2).flatten(2) / math.tau, dtype))
    amplitude = torch.view_as_complex(factors.gain.flatten(2, 3) @ phasors)
    return superpose(factors, amplitude.unflatten(2, factors.gain.shape[2:4]))
