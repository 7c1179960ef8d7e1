"""The rows of a comparison: predictors, and the references beside them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import torch
from torch import Tensor, nn

from padtorch.channel import ray_bound
from padtorch.evaluation.sources import GeneratedSource, Piece, Source
from padtorch.predictors import FIRWiener, HoldLast
from padtorch.predictors.loading import Spec, build_predictor, run_predictor, split_spec
from padtorch.predictors.repair import with_repairs

Method = Spec | nn.Module | tuple[str, nn.Module]
"""A spec for :func:`padtorch.build_predictor`, a module, or a name and a module.

A spec's mapping may also set ``align`` and ``fill_gaps``. Four more names are references:
``"perfect"``, ``"bound"``, ``"wiener-jakes"`` and ``"hold-last@SPEED"``.
"""
Kind = Literal["predictor", "reference", "bound"]


@dataclass
class Contender:
    """One row: how it predicts, and the channels it is scored on."""

    name: str
    kind: Kind
    predict: Callable[[Piece], Tensor]
    source: Source
    parameters: int | None = None


def is_reference(method: object) -> bool:
    """Tell the rows that know more than the history from those that do not."""
    names = ("perfect", "bound", "wiener-jakes")
    return isinstance(method, str) and (method in names or method.startswith("hold-last@"))


def _from_module(
    name: str, module: nn.Module, source: Source, device: torch.device, kind: Kind = "predictor"
) -> Contender:
    module = module.to(device)

    def predict(piece: Piece) -> Tensor:
        modes = [(part, part.training) for part in module.modules()]
        try:
            return run_predictor(module.eval(), piece.history, source.horizon)
        finally:
            for part, mode in modes:
                part.training = mode

    return Contender(name, kind, predict, source, sum(p.numel() for p in module.parameters()))


def _simulated(name: str, source: Source, device: torch.device) -> Contender | None:
    """Return a row that needs the truth behind the channels, or None where it has no meaning."""
    case, scenario = source.case, source.case.scenario
    if not isinstance(source, GeneratedSource):
        return None
    if name == "wiener-jakes":
        jakes = FIRWiener(
            source.horizon,
            model="jakes",
            speed_kmh=case.top_speed_kmh,
            carrier_hz=scenario.carrier_hz,
            sample_period_ms=scenario.sample_period_ms,
        )
        return _from_module("FIR Wiener, Jakes (told the speed)", jakes, source, device)
    if name == "bound":
        if (
            (snr_db := case.sample_snr_db) is None
            or case.impairments.active
            or scenario.dynamics.drift
        ):
            return None  # Without noise it is exact; with impairments or drift it is no bound.

        def predict(piece: Piece) -> Tensor:
            assert piece.rays is not None
            return ray_bound(piece.history, piece.rays, scenario, source.horizon, snr_db)

        return Contender("Bound (told the rays)", "bound", predict, source)
    try:
        speed = float(name.removeprefix("hold-last@"))
    except ValueError:
        raise ValueError(f"{name!r} must end in a speed in km/h, as 'hold-last@3' does") from None
    slow = replace(case, scenario=replace(scenario, speed_kmh=speed), user_speeds_kmh=())
    label, replay = f"Hold last at {speed:g} km/h", GeneratedSource(slow, source.seed)
    return _from_module(label, HoldLast(source.horizon), replay, device, "reference")


def contender(method: Method, source: Source, device: torch.device) -> Contender | None:
    """Build a method for one case. None means that it does not apply there."""
    if isinstance(method, nn.Module):
        return _from_module(type(method).__name__, method, source, device)
    if isinstance(method, tuple):
        return _from_module(*method, source, device)
    if method == "perfect":
        return Contender("Perfect CSI", "reference", lambda piece: piece.target, source)
    repairs: dict[str, Any] = {"align": False, "fill_gaps": False}
    if isinstance(method, Mapping):
        repairs = {key: method.get(key, False) for key in repairs}
        method = {key: value for key, value in method.items() if key not in repairs}
    elif is_reference(method):
        return _simulated(method, source, device)
    with torch.random.fork_rng(devices=[]):  # An untrained module is the same on every rank.
        torch.default_generator.manual_seed(source.seed)
        module = with_repairs(build_predictor(method, source.array, source.horizon), **repairs)
    return _from_module(split_spec(method)[2], module, source, device)
