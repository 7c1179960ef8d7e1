"""Drawing users and their rays (TR 38.901 section 7.7.1, steps 1 to 3)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from padtorch.channel.profile import Profile, scaled_profile
from padtorch.channel.scenario import Scenario
from padtorch.channel.tables import TABLES


@dataclass(frozen=True)
class Rays:
    """The random part of a batch of channels, free of any array, band or sample period.

    All tensors are float64 and all angles are radians. A line-of-sight ray is the first ray of
    a cluster of its own, the first, whose other rays have no power.

    Attributes:
        delay_s: ``[user, cluster]``.
        power: ``[user, cluster, ray]``, summing to one for each user.
        angles: ``[user, 4, cluster, ray]``: AoD, AoA, ZoD and ZoA.
        phases: ``[user, cluster, ray, 2, 2]``, by receive then transmit field (theta, phi).
        xpr: ``[user, cluster]``, linear; infinite for line of sight.
        speed_kmh: ``[user]``.
        heading: ``[user]``, the azimuth of horizontal travel.
        ue_orientation: ``[user, 3]``: bearing, downtilt and slant.
    """

    delay_s: Tensor
    power: Tensor
    angles: Tensor
    phases: Tensor
    xpr: Tensor
    speed_kmh: Tensor
    heading: Tensor
    ue_orientation: Tensor

    def __len__(self) -> int:
        return len(self.power)

    def __getitem__(self, users: slice) -> "Rays":
        return Rays(*(getattr(self, field.name)[users] for field in fields(self)))

    @property
    def keys(self) -> Tensor:
        """Uniform numbers ``[user, cluster, 3]`` that decide a cluster's blockage and drift.

        They are the fine digits of three phases, so switching changes on leaves the rays alone.
        """
        return (self.phases[:, :, -3:, 0, 1] * 1e3) % 1

    def redrawn(self, generator: torch.Generator) -> "Rays":
        """Return the same rays with a new phase each, as a wide duplex gap may give them."""
        turns = torch.randint(6283, self.power.shape, generator=generator, device=generator.device)
        # Whole milliradians leave the keys, and so the blockage, as they are.
        return replace(self, phases=self.phases + turns.to(self.phases)[..., None, None] * 1e-3)

    def at_speed(self, speed_kmh: float | Tensor) -> "Rays":
        """Return the same rays at another speed: one for all users, or one each."""
        speed = torch.as_tensor(speed_kmh, dtype=torch.float64, device=self.power.device)
        if speed.ndim > 1 or speed.numel() not in (1, len(self)):
            raise ValueError(
                f"speed_kmh must be one speed or {len(self)}, found shape {list(speed.shape)}"
            )
        return replace(self, speed_kmh=speed.expand(len(self)))


def sample_rays(
    scenario: Scenario,
    users: int,
    generator: torch.Generator | Sequence[torch.Generator],
    device: torch.device | str | None = None,
    profile: Profile | None = None,
) -> Rays:
    """Draw independent users, on the generator's device unless another is given.

    Of several generators, each draws that many users.
    """
    generators = [generator] if isinstance(generator, torch.Generator) else generator
    device = generators[0].device if device is None else device
    delay, power, angles, xpr = (x.to(device) for x in profile or scaled_profile(scenario))
    # One row of draws for each user: on a CPU, a batch drawn in pieces equals one drawn whole.
    sizes = [4, 3 * power.numel(), 4 * power.numel()]
    parts = [torch.rand(users, sum(sizes), generator=g, device=g.device) for g in generators]
    draws, users = parts[0] if len(parts) == 1 else torch.cat(parts), users * len(parts)
    per_user, coupling, phases = draws.to(device).split(sizes, 1)
    offset, speed, heading, bearing = per_user.double().unbind(1)

    order = coupling.unflatten(1, (3, *power.shape)).argsort(-1)
    aod = angles[0] + (2 * offset - 1)[:, None, None] * math.radians(scenario.azimuth_offset_deg)
    coupled = angles[1:].expand(users, -1, -1, -1).gather(-1, order)
    phases = (phases.double() * math.tau - math.pi).unflatten(1, (*power.shape, 2, 2))
    if TABLES[scenario.model].los:  # Eq. 7.5-29: one phase, with the matrix diag(1, -1).
        phases[:, 0, :, 1, 1] = phases[:, 0, :, 0, 0] + math.pi

    heading = heading * math.tau
    if scenario.heading_deg is not None:
        heading = torch.full_like(heading, math.radians(scenario.heading_deg))
    orientation = torch.nn.functional.pad(bearing[:, None] * math.tau, (0, 2))
    if scenario.ue_orientation_deg is not None:
        orientation = power.new_tensor(scenario.ue_orientation_deg).deg2rad().expand(users, 3)
    slowest, fastest = scenario.speed_range_kmh
    return Rays(
        delay_s=delay.expand(users, -1),
        power=power.expand(users, -1, -1),
        angles=torch.cat([aod[:, None], coupled], 1),
        phases=phases,
        xpr=xpr.expand(users, -1),
        speed_kmh=slowest + speed * (fastest - slowest),
        heading=heading,
        ue_orientation=orientation,
    )
