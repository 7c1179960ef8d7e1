"""Random scenarios, for training that transfers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeVar

import torch

from padtorch.channel.array import PanelArray
from padtorch.channel.dynamics import Dynamics
from padtorch.channel.impairments import Impairments
from padtorch.channel.scenario import Scenario
from padtorch.channel.sounding import Sounding
from padtorch.channel.tables import TABLES
from padtorch.core.checks import check_range

_T = TypeVar("_T")
_TONES_PER_PART = 6  # The fewest in a hop or on a comb.
# Each fault with its range, from barely visible to a poor radio. The commonest are listed twice.
_FAULTS = (
    *[("gain_jitter_db", 0.05, 1.5), ("phase_jitter_deg", 0.3, 10.0)] * 2,
    ("gain_step_db", 0.2, 3.0),
    ("antenna_gain_jitter_db", 0.05, 1.5),
    ("antenna_phase_jitter_deg", 0.3, 10.0),
    ("antenna_gain_step_db", 0.2, 3.0),
    ("burst_db", -25.0, 5.0),
    ("antenna_noise_spread_db", 1.0, 8.0),
    ("tone_noise_spread_db", 1.0, 8.0),
)


def pick(choices: Sequence[_T], generator: torch.Generator) -> _T:
    """Draw one of ``choices`` with a CPU generator."""
    return choices[int(torch.randint(len(choices), (), generator=generator, device="cpu"))]


def _uniform(low: float, high: float, generator: torch.Generator) -> float:
    return low + (high - low) * float(torch.rand((), generator=generator, device="cpu"))


def _log_uniform(low: float, high: float, generator: torch.Generator) -> float:
    return low * (high / low) ** _uniform(0, 1, generator)


def _dynamics(period_ms: float, generator: torch.Generator) -> Dynamics:
    kind = pick(("blocked", "blocked", "blocked", "fading", "driving", "drifting"), generator)
    if kind == "drifting":
        return Dynamics(drift=True, distance_m=_log_uniform(10, 200, generator))
    if kind == "driving":
        turn, acceleration = _uniform(-45, 45, generator), _uniform(-8, 4, generator)
        return Dynamics(turn_deg_s=turn, acceleration_m_s2=acceleration)
    interval_ms = period_ms * _log_uniform(15, 500, generator)
    return Dynamics(
        blocked_share=_uniform(0.1, 0.6, generator),
        blockage_db=_log_uniform(2, 60, generator),
        blockage_interval_ms=interval_ms,
        transition_ms=interval_ms * _log_uniform(0.05, 1, generator) * (kind == "fading"),
    )


@dataclass(frozen=True)
class Link:
    """One kind of link in a :class:`Mix`. What is left out stays as the mix drew it.

    Args:
        weight: How likely it is, beside the others.
        sounding: When and where its users are heard. The horizon is what a sounding serves.
        speed_kmh: The range of their speeds.
        sample_period_ms: The length of a slot.
        history: How many soundings.
        impairments: The radio's faults.
        align: Remove each sounding's phase, timing offset and gain.
        fill_gaps: Take soundings that are all zero for lost.
    """

    weight: float = 1.0
    sounding: Sounding = Sounding()  # noqa: RUF009 (frozen)
    speed_kmh: tuple[float, float] | None = None
    sample_period_ms: float | None = None
    history: int | None = None
    impairments: Impairments = Impairments()  # noqa: RUF009
    align: bool = False
    fill_gaps: bool = False

    def __post_init__(self) -> None:
        check_range(self.weight, "weight", 1e-9)

    def applied(self, scenario: Scenario) -> Scenario:
        """Return a scenario with this link's settings, and with room for its sounding."""
        sounding = self.sounding
        changes: dict[str, Any] = {
            "speed_kmh": self.speed_kmh or scenario.speed_kmh,
            "sample_period_ms": self.sample_period_ms or scenario.sample_period_ms,
        }
        if (parts := sounding.hops * sounding.comb) > 1:
            changes["subcarriers"] = max(scenario.subcarriers, _TONES_PER_PART * parts)
        if sounding.antenna_switching > 1:
            changes["ue_array"] = Scenario.ue_array
        return replace(scenario, **changes)


@dataclass(frozen=True)
class Mix:
    """Varies a scenario from draw to draw. Repeat an entry of a list to make it likelier.

    What is left empty stays as in the scenario.

    Args:
        models: CDL profiles.
        bs_arrays: Rows, columns and polarisations of the base station.
        ue_polarizations: Antennas at the user, 1 or 2.
        subcarriers: Numbers of frequency samples.
        sample_periods_ms: Times between samples.
        delay_spread_ns: A range, drawn log-uniformly.
        scaled_angles: The share of draws whose four angle spreads are random.
        changing: The share of draws with random blockage, turning and braking, or drift.
        faulty: The share of draws with one or two random faults of the radio.
        links: Soundings, speeds and radios, for a model that takes times, observed and steps.
    """

    models: tuple[Literal["A", "B", "C", "D", "E"], ...] = ()
    bs_arrays: tuple[tuple[int, int, int], ...] = ()
    ue_polarizations: tuple[int, ...] = ()
    subcarriers: tuple[int, ...] = ()
    sample_periods_ms: tuple[float, ...] = ()
    delay_spread_ns: tuple[float, float] | None = None
    scaled_angles: float = 0.0
    changing: float = 0.0
    faulty: float = 0.0
    links: tuple[Link, ...] = ()

    def __post_init__(self) -> None:
        for name in ("scaled_angles", "changing", "faulty"):
            check_range(getattr(self, name), name, 0, 1)
        for spread in self.delay_spread_ns or ():
            check_range(spread, "each end of delay_spread_ns", 0.01, 1e5, "the unit is nanoseconds")

    def draw(self, base: Scenario, generator: torch.Generator) -> Scenario:
        """Return a variant of ``base``, drawn with a CPU generator."""
        lists: dict[str, Sequence[Any]] = {
            "model": self.models,
            "subcarriers": self.subcarriers,
            "sample_period_ms": self.sample_periods_ms,
            "bs_array": [PanelArray(*size, base.bs_array.spacing) for size in self.bs_arrays],
            "ue_array": [
                replace(base.ue_array, polarizations=count, slants=(0.0, 90.0))
                for count in self.ue_polarizations
            ],
        }
        changes = {name: pick(values, generator) for name, values in lists.items() if values}
        if self.delay_spread_ns is not None:
            changes["delay_spread_ns"] = _log_uniform(*self.delay_spread_ns, generator)
        if _uniform(0, 1, generator) < self.scaled_angles:
            los = TABLES[changes.get("model", base.model)].los
            widest = (25.0, 35.0, 6.0, 8.0) if los else (90.0, 110.0, 30.0, 35.0)
            changes["angle_spreads_deg"] = tuple(_uniform(w / 6, w, generator) for w in widest)
        if self.changing and _uniform(0, 1, generator) < self.changing:
            period_ms = changes.get("sample_period_ms", base.sample_period_ms)
            changes["dynamics"] = _dynamics(period_ms, generator)
        return replace(base, **changes)

    def draw_link(self, generator: torch.Generator) -> Link | None:
        """Return one of the ``links``, if there are any."""
        if not self.links:
            return None
        weights = torch.tensor([link.weight for link in self.links], device="cpu")
        return self.links[int(weights.float().multinomial(1, generator=generator))]

    def draw_faults(self, base: Impairments, generator: torch.Generator) -> Impairments:
        """Return ``base``, with further faults in the share ``faulty`` of the draws."""
        if not self.faulty or _uniform(0, 1, generator) >= self.faulty:
            return base
        changes: dict[str, Any] = {}
        for _ in range(pick((1, 1, 2), generator)):
            name, low, high = pick(_FAULTS, generator)
            draw = _uniform if low < 0 else _log_uniform
            changes[name] = draw(low, high, generator)
        return replace(base, **changes)
