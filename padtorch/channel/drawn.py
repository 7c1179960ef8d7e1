"""Channels from other simulators: any function that draws them, and Sionna's UMa."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from padtorch.channel.array import PanelArray
from padtorch.channel.dynamics import Dynamics
from padtorch.channel.scenario import Scenario
from padtorch.channel.sionna import isolated_sionna, require_sionna
from padtorch.channel.unused import warn_unused
from padtorch.core.checks import check_channel
from padtorch.core.elementary import phasor, unit_power
from padtorch.core.gradients import warn_of_gradient

UMA_RELEASE = "19.2"  # Of TR 38.901. Its tables differ from release to release.
_DRAWN_BY_SIONNA = (
    *("model", "delay_spread_ns", "angle_spreads_deg", "k_factor_db", "azimuth_offset_deg"),
    *("bs_orientation_deg", "ue_orientation_deg", "heading_deg", "normalize"),
)
_POLARIZATIONS: Mapping[Any, str] = MappingProxyType(
    {(0,): "V", (90,): "H", (0, 90): "VH", (45, -45): "cross", (-45, 45): "cross"}
)

Draw = Callable[..., Any]
"""``draw(users, steps, generator=...)`` returns ``[users, steps, rx, tx, freq]``, as ``CDL.sample``
does. It gets the generator if it has such an argument. An attribute ``array`` names its array."""


def call_draw(draw: Draw, users: int, steps: int, generator: torch.Generator) -> Tensor:
    """Call a user's function, and check what it returns."""
    parameters = inspect.signature(draw).parameters.values()
    wanted = any(p.name == "generator" or p.kind is p.VAR_KEYWORD for p in parameters)
    found = draw(users, steps, **({"generator": generator} if wanted else {}))
    channel = torch.as_tensor(found, device="cpu") if isinstance(found, np.ndarray) else found
    check_channel(channel, "what the function that draws channels returns")
    if channel.ndim != 5 or channel.shape[:2] != (users, steps):
        raise ValueError(
            f"the function that draws channels must return [{users}, {steps}, rx, tx, freq] for "
            f"{users} users and {steps} steps, found {list(channel.shape)}"
        )
    warn_of_gradient("the channels of a function are data, and pass no gradient back", channel)
    return channel.detach()


def array_of(draw: Draw) -> PanelArray | None:
    """Return the base station's array, if the function or its owner knows it."""
    scenario = getattr(getattr(draw, "__self__", None), "scenario", None)
    return getattr(draw, "array", getattr(scenario, "bs_array", None))


class SionnaUMa:
    """Draws outdoor users of the urban macro model of TR 38.901 V19.2, with Sionna.

    Each user is dropped into one sector, with line of sight or without as the model decides, and
    is scaled to unit power. The scenario gives the carrier, the grid, the arrays and the speed.
    Sionna draws the orientations and the heading, and knows the slants 0, 90, both, and +-45
    degrees; any other setting gives a warning. It draws on the CPU, from a seed that the generator
    gives.
    """

    def __init__(self, scenario: Scenario | None = None) -> None:
        self.scenario = Scenario() if scenario is None else scenario
        self.array = self.scenario.bs_array
        if self.scenario.dynamics != Dynamics():
            raise ValueError("dynamics apply to CDL channels only; leave them out with UMa")
        require_sionna("UMa channels need")
        usual = {key: getattr(Scenario(), key) for key in _DRAWN_BY_SIONNA}
        for key in ("bs_array", "ue_array"):
            array = getattr(self.scenario, key)
            usual[key] = array if array.slants in _POLARIZATIONS else replace(array, slants=None)
        warn_unused("UMa channels", scenario=(self.scenario, replace(self.scenario, **usual)))

    def _panel(self, array: PanelArray) -> Any:
        from sionna.phy.channel import tr38901

        kind = _POLARIZATIONS.get(array.slants, "V" if array.polarizations == 1 else "cross")
        pitch = array.panel_spacing or (
            array.cols * array.spacing[0],
            array.rows * array.spacing[1],
        )
        return tr38901.PanelArray(
            array.rows,
            array.cols,
            "single" if array.polarizations == 1 else "dual",
            kind,
            array.pattern,
            self.scenario.carrier_hz,
            num_rows=array.panels[0],
            num_cols=array.panels[1],
            panel_horizontal_spacing=pitch[0],
            panel_vertical_spacing=pitch[1],
            element_horizontal_spacing=array.spacing[0],
            element_vertical_spacing=array.spacing[1],
            device="cpu",
        )

    def _draw(self, users: int, steps: int) -> Tensor:
        from sionna.phy import channel

        scenario = self.scenario
        panels = self._panel(scenario.ue_array), self._panel(scenario.bs_array)
        settings = scenario.carrier_hz, "low", *panels, "downlink", False, False
        model = channel.tr38901.UMa(*settings, device="cpu", spec_version=UMA_RELEASE)
        slowest, fastest = (speed / 3.6 for speed in scenario.speed_range_kmh)
        speeds = {"min_ut_velocity": slowest, "max_ut_velocity": fastest}
        outdoors = {"indoor_probability": 0.0, "device": "cpu", **speeds}
        topology = channel.gen_single_sector_topology(users, 1, "uma", **outdoors)
        model.set_topology(*topology)
        gains, delays = model(steps, 1e3 / scenario.sample_period_ms)
        index = (
            torch.arange(scenario.subcarriers, device="cpu").double() - scenario.subcarriers // 2
        )
        ramps = phasor(
            delays[:, 0, 0, :, None] * index * -scenario.subcarrier_spacing_hz, torch.complex128
        )
        return torch.einsum("urxpt,upf->utrxf", gains[:, 0, :, 0].cdouble(), ramps)

    def __call__(self, users: int, steps: int, *, generator: torch.Generator) -> Tensor:
        seed = int(torch.randint(2**31, (), generator=generator, device=generator.device))
        with isolated_sionna(seed):
            return unit_power(self._draw(users, steps)).to(torch.complex64).contiguous()
