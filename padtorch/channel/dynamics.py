"""How a channel changes beyond its Doppler: motion, drift and blockage."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from padtorch.core.checks import check_choice, check_range

_MASK = 2**31 - 1
_SMALL_TURN = 1e-4  # Below this many radians the closed form of a turn loses its digits.


@dataclass(frozen=True)
class Dynamics:
    """What changes while a user is observed. By default nothing does, and rays are frozen.

    Args:
        drift: Let each ray's angles and Doppler, and each cluster's delay, follow the user's
            movement (TR 38.901 section 7.6.3.2, procedure A).
        distance_m: The length of the shortest path at time 0. Nearer users drift faster.
        turn_deg_s: How fast the heading turns to the left. The device keeps its orientation.
        acceleration_m_s2: Along the heading. A negative value brakes until the user stands.
        blocked_share: The share of the time for which each cluster is blocked.
        blockage_db: How much a blocked cluster loses.
        blockage_interval_ms: Each cluster draws its state anew this often, at moments of its own.
        transition_ms: How long a cluster takes to fade or appear; 0 is at once.
    """

    drift: bool = False
    distance_m: float = 50.0
    turn_deg_s: float = 0.0
    acceleration_m_s2: float = 0.0
    blocked_share: float = 0.0
    blockage_db: float = 30.0
    blockage_interval_ms: float = 100.0
    transition_ms: float = 0.0

    def __post_init__(self) -> None:
        check_choice(self.drift, "drift", (False, True))
        check_range(self.distance_m, "distance_m", 1, 1e7)
        check_range(self.turn_deg_s, "turn_deg_s", -3600, 3600)
        check_range(self.acceleration_m_s2, "acceleration_m_s2", -1000, 1000)
        check_range(self.blocked_share, "blocked_share", 0, 0.95, "it is a share of the time")
        check_range(self.blockage_db, "blockage_db", 0, 120)
        check_range(self.blockage_interval_ms, "blockage_interval_ms", 0.01, 1e7)
        hint = "a transition must end within blockage_interval_ms"
        check_range(self.transition_ms, "transition_ms", 0, self.blockage_interval_ms, hint)

    @property
    def steady(self) -> bool:
        """Whether users keep their speed and heading."""
        return not (self.turn_deg_s or self.acceleration_m_s2)

    def displacement_m(self, speed_m_s: Tensor, heading: Tensor, seconds: Tensor) -> Tensor:
        """Return where ``[user]`` have got to at ``[time]``, as ``x + jy``, ``[user, time]``."""
        speed, rate = speed_m_s[:, None], self.acceleration_m_s2
        time = seconds.expand(len(speed), -1)
        if rate < 0:
            time = torch.minimum(time, speed / -rate)
        angle = math.radians(self.turn_deg_s) * time
        straight = angle.abs() < _SMALL_TURN
        turn = 1j * torch.where(straight, 1, angle)
        # The integrals of exp(j angle s) and s exp(j angle s) for s from 0 to 1.
        first = torch.where(straight, 1 + 0.5j * angle, (turn.exp() - 1) / turn)
        second = torch.where(straight, 0.5 + 1j / 3 * angle, (turn.exp() - first) / turn)
        return (speed * first + rate * time * second) * time * torch.exp(1j * heading[:, None])

    def cluster_gains(self, keys: Tensor, seconds: Tensor) -> Tensor:
        """Return amplitudes ``[user, cluster, time]`` of unit mean power.

        They follow from uniform ``keys`` ``[user, cluster, 2]`` and the time alone, so any stretch
        of a recording can be made without those before it.
        """
        floor, share = 10 ** (-self.blockage_db / 20), self.blocked_share
        place = seconds.unsqueeze(-2) * (1e3 / self.blockage_interval_ms) + keys[..., :1]
        seed, cell = (keys[..., 1:] * _MASK).long(), place.floor()
        before, now = (
            1 - (1 - floor) * (_hash(seed, cell.long() - back) < share).double() for back in (1, 0)
        )
        if self.transition_ms:
            progress = (place - cell) * (self.blockage_interval_ms / self.transition_ms)
            now = torch.lerp(before, now, (progress.clamp(max=1) * (math.pi / 2)).sin().square())
        return now / math.sqrt(1 - share + share * floor**2)


def _hash(seed: Tensor, index: Tensor) -> Tensor:
    """Return a uniform number for each pair of integers, the same on every device."""
    state = (seed + (index & _MASK) * 1_103_515_245) & _MASK
    for factor in (1_540_483_477, 668_265_263, 374_761_393):
        state = ((state ^ (state >> 15)) * factor) & _MASK
    return state.double() / _MASK
