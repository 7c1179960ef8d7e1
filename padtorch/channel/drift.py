"""Rays that follow a moving user (TR 38.901 section 7.6.3.2, procedure A).

The standard's steps integrate to a closed form: a path acts as a straight line to an image of
the base station, as far away as the path is long.
"""

from dataclasses import fields, replace

import torch
from torch import Tensor

from padtorch.channel.rays import Rays
from padtorch.channel.scenario import SPEED_OF_LIGHT_M_S


def drift_rays(rays: Rays, moved_m: Tensor, distance_m: float, los: bool) -> tuple[Rays, Tensor]:
    """Return the rays after each of the moves ``[user, time]``, given as ``x + jy``.

    Returns:
        Rays of ``user * time`` users, and how much each path has shortened in metres,
        ``[user, time, cluster, ray]``.
    """
    aod, aoa, zod, zoa = rays.angles[:, None].unbind(2)
    length = (distance_m + SPEED_OF_LIGHT_M_S * rays.delay_s)[:, None, :, None]
    # The move in the frame of each arrival: along it, to its left, and towards its zenith angle.
    level = moved_m[..., None, None] * torch.exp(-1j * aoa)
    along, left, down = level.real * zoa.sin(), level.imag, level.real * zoa.cos()
    ahead = length - along
    now = (ahead.square() + left.square() + down.square()).sqrt()

    def turned(
        azimuth: Tensor, zenith: Tensor, sideways: Tensor, up: Tensor
    ) -> tuple[Tensor, Tensor]:
        flat = ahead * zenith.sin() - up * zenith.cos()
        height = ahead * zenith.cos() + up * zenith.sin()
        return azimuth + torch.atan2(sideways, flat), torch.atan2(flat.hypot(sideways), height)

    mirror = rays.keys[:, None, :, 2:].mul(2).floor() * 2 - 1  # The standard's X_n.
    if los:
        mirror[:, :, 0] = 1
    new_aoa, new_zoa = turned(aoa, zoa, -left, down)
    new_aod, new_zod = turned(aod, zod, -mirror * left, -down)
    shortened, share = length - now, rays.power / rays.power.sum(-1, keepdim=True)
    delay_s = rays.delay_s[:, None] - (shortened * share[:, None]).sum(-1) / SPEED_OF_LIGHT_M_S
    times = moved_m.shape[1]
    repeated = Rays(*(getattr(rays, f.name).repeat_interleave(times, 0) for f in fields(Rays)))
    angles = torch.stack([new_aod, new_aoa, new_zod, new_zoa], 2).flatten(0, 1)
    return replace(repeated, angles=angles, delay_s=delay_s.flatten(0, 1)), shortened
