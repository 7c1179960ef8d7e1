"""Random scenarios, for training that transfers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeVar

import torch

from padtorch.channel.array import PanelArray
from padtorch.channel.scenario import Scenario
from padtorch.channel.tables import TABLES
from padtorch.core.checks import check_range

_T = TypeVar("_T")


def pick(choices: Sequence[_T], generator: torch.Generator) -> _T:
    """Draw one of ``choices`` with a CPU generator."""
    return choices[int(torch.randint(len(choices), (), generator=generator))]


def _uniform(low: float, high: float, generator: torch.Generator) -> float:
    return low + (high - low) * float(torch.rand((), generator=generator))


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
    """

    models: tuple[Literal["A", "B", "C", "D", "E"], ...] = ()
    bs_arrays: tuple[tuple[int, int, int], ...] = ()
    ue_polarizations: tuple[int, ...] = ()
    subcarriers: tuple[int, ...] = ()
    sample_periods_ms: tuple[float, ...] = ()
    delay_spread_ns: tuple[float, float] | None = None
    scaled_angles: float = 0.0

    def __post_init__(self) -> None:
        check_range(self.scaled_angles, "scaled_angles", 0, 1)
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
            low, high = self.delay_spread_ns
            changes["delay_spread_ns"] = low * (high / low) ** _uniform(0, 1, generator)
        if _uniform(0, 1, generator) < self.scaled_angles:
            los = TABLES[changes.get("model", base.model)].los
            widest = (25.0, 35.0, 6.0, 8.0) if los else (90.0, 110.0, 30.0, 35.0)
            changes["angle_spreads_deg"] = tuple(_uniform(w / 6, w, generator) for w in widest)
        return replace(base, **changes)
