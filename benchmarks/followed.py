"""Users who are followed from sounding to sounding, for the benchmarks of the tracker."""

from typing import NamedTuple

import torch
from torch import Tensor

import padtorch as pt
from padtorch.core.elementary import abs2

_FURTHEST = 20
_FIRST, _EVERY = 16, 3  # Soundings before the first forecast, and between two.


class Followed(NamedTuple):
    """``noisy`` soundings, and the ``clean`` channel that goes on, and the ``step`` to predict."""

    name: str
    array: pt.PanelArray
    noisy: Tensor
    clean: Tensor
    step: int = 8


def _drawn(name: str, scenario: pt.Scenario, users: int, count: int, seed: int = 0) -> Followed:
    generator = torch.Generator().manual_seed(seed)
    clean = pt.CDL(scenario).sample(users, count + _FURTHEST, generator=generator)
    noisy = pt.add_noise(clean[:, :count], 20.0, generator=generator)
    return Followed(name, scenario.bs_array, noisy, clean)


def followed_kinds(users: int) -> list[Followed]:
    """Return one run for each way in which following is hard."""
    drift, small = pt.Dynamics(drift=True), pt.PanelArray(1, 2, 1)
    turning = pt.Dynamics(drift=True, distance_m=20, turn_deg_s=30, acceleration_m_s2=-6)
    plain = pt.Scenario(speed_kmh=45.0, dynamics=drift)
    fast = pt.Scenario("C", speed_kmh=120.0, dynamics=turning)
    tiny = pt.Scenario(speed_kmh=30.0, bs_array=small, subcarriers=12)
    old, new = (_drawn("A jump", plain, users, 56, seed) for seed in (0, 1))
    appears = 0.5 * new.clean * (torch.arange(56 + _FURTHEST) >= 28).view(-1, 1, 1, 1)
    return [
        _drawn("The first soundings", plain, users, 28),
        _drawn("Drift at 45 km/h", plain, users, 72),
        _drawn("Turning at 120 km/h", fast, users, 72),
        _drawn("10 ms ahead", plain, users, 56)._replace(step=_FURTHEST),
        _drawn("A small array", tiny, users, 72),
        old._replace(noisy=old.noisy + appears[:, :56], clean=old.clean + appears),
    ]


def tracked_figures(run: Followed) -> Tensor:
    """Return the mean and the worst NMSE, and the stated error's rms offset, all in dB.

    Each is over all forecasts, those across a jump aside: nobody can make them.
    """
    tracker, errors, offsets = pt.Tracker(run.array, [run.step]), [], []
    half = run.noisy.shape[1] // 2
    for at, sounding in enumerate(run.noisy.unbind(1)):
        tracker.push(sounding)
        if at < _FIRST or at % _EVERY or (run.name == "A jump" and abs(at - half) <= run.step):
            continue
        (found, stated), target = tracker.forecast(), run.clean[:, at + run.step, None]
        errors.append(pt.nmse(found, target, per_user=True, db=False))
        offsets.append(stated[:, 0] / abs2(found - target).mean((1, 2, 3, 4)))
    by_user, offset = torch.stack(errors).mean(0), 10 * torch.stack(offsets).log10()
    mean, worst = 10 * by_user.mean().log10(), 10 * by_user.max().log10()
    return torch.stack([mean, worst, offset.square().mean().sqrt()])
