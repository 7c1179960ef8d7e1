"""Drawing users and their rays (TR 38.901 section 7.7.1, steps 1 to 3)."""

import math
from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from padtorch.channel.scenario import Scenario
from padtorch.channel.tables import RAY_OFFSETS, RAYS_PER_CLUSTER, TABLES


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

    def at_speed(self, speed_kmh: float | Tensor) -> "Rays":
        """Return the same rays at another speed: one for all users, or one each."""
        speed = torch.as_tensor(speed_kmh, dtype=torch.float64, device=self.power.device)
        if speed.ndim > 1 or speed.numel() not in (1, len(self)):
            raise ValueError(
                f"speed_kmh must be one speed or {len(self)}, found shape {list(speed.shape)}"
            )
        return replace(self, speed_kmh=speed.expand(len(self)))


def angle_spread(angles: Tensor, power: Tensor) -> tuple[Tensor, Tensor]:
    """Return the circular spread and mean (TR 38.901 Annex A) over ``[..., cluster, ray]``."""
    mean = (power * torch.exp(1j * angles)).sum((-2, -1)) / power.sum((-2, -1))
    return (-2 * mean.abs().log()).sqrt(), mean.angle()


def _profile(scenario: Scenario) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return the scaled table: the delays, powers, angles and XPR that all users start from."""
    table = TABLES[scenario.model]
    rows = torch.tensor(table.rows, dtype=torch.float64)
    offsets = rows.new_tensor([sign * size for size in RAY_OFFSETS for sign in (1, -1)])
    spreads = rows.new_tensor(table.cluster_spreads_deg)[:, None, None].repeat(1, len(rows), 1)
    delay = rows[:, 0]
    power = (10 ** (rows[:, 1:2] / 10) / RAYS_PER_CLUSTER).repeat(1, RAYS_PER_CLUSTER)
    xpr = torch.full_like(delay, 10 ** (table.xpr_db / 10))
    if table.los:
        direct = power[0].sum()
        if scenario.k_factor_db is not None:
            direct = 10 ** (scenario.k_factor_db / 10) * power[1:].sum()
        power[0], spreads[:, 0], xpr[0] = 0, 0, math.inf
        power[0, 0] = direct
    power = power / power.sum()
    if scenario.k_factor_db is not None:  # Section 7.7.6: back to unit delay spread.
        share = power.sum(-1)
        delay = delay / (share @ delay**2 - (share @ delay) ** 2).sqrt()

    angles = (rows[:, 2:].T[..., None] + spreads * offsets).deg2rad()
    if scenario.angle_spreads_deg is not None:  # Eq. 7.7-5, keeping the mean angles.
        spread, mean = (x[:, None, None] for x in angle_spread(angles, power))
        wanted = rows.new_tensor(scenario.angle_spreads_deg).deg2rad()[:, None, None]
        angles = mean + wanted / spread * ((angles - mean + math.pi) % math.tau - math.pi)
        angles[2:] = angles[2:].clamp(0, math.pi)
    return delay * scenario.delay_spread_ns * 1e-9, power, angles, xpr


def sample_rays(
    scenario: Scenario,
    users: int,
    generator: torch.Generator,
    device: torch.device | str | None = None,
) -> Rays:
    """Draw independent users, on the generator's device unless another is given."""
    device = generator.device if device is None else device
    delay, power, angles, xpr = (x.to(device) for x in _profile(scenario))
    # One row of draws for each user: on a CPU, a batch drawn in pieces equals one drawn whole.
    sizes = [4, 3 * power.numel(), 4 * power.numel()]
    draws = torch.rand(users, sum(sizes), generator=generator, device=generator.device)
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
