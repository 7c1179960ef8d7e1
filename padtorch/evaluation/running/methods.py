"""The rows of a comparison: predictors, and the references beside them."""

import copy
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor, nn

from padtorch.channel.bound import ray_bound
from padtorch.channel.dynamics import Dynamics
from padtorch.core.notes import Note, PadtorchWarning
from padtorch.data.sources import CaseSource, Piece, Trained
from padtorch.evaluation.running.predictions import is_predictions, open_predictions, slips
from padtorch.io.options import Repairs, chosen
from padtorch.predictors.base import Callee, abilities
from padtorch.predictors.baselines import FIRWiener, HoldLast
from padtorch.predictors.learned.base import NetworkPredictor
from padtorch.predictors.loading import Spec, is_weights, split_spec, training_fingerprints
from padtorch.predictors.streaming.cell import Cell
from padtorch.predictors.streaming.tracker import Tracker
from padtorch.task import Entrant
from padtorch.task.building import build_seeded

Method = Spec | Callee | Cell | tuple[str, Spec | Callee]
"""A spec for :func:`padtorch.build_predictor`, a module, a plain function, a stream or
``"tracker"``; predictions for an exported file, as a path or an array; or a name and one. A pattern
of files, or a name and a list of methods, makes one row of several runs.

A spec's mapping may also set ``align``, ``fill_gaps``, ``per_rx``, ``calibrate`` and any other
repair. Four more names are references: ``"perfect"``, ``"bound"``, ``"wiener-jakes"`` and
``"hold-last@SPEED"``.
"""
Kind = Literal["predictor", "reference", "bound"]


class MethodError(Exception):
    """The method of this name refused the channels; the cause says why."""


@dataclass
class Contender:
    """One row: how it predicts, the channels it is scored on, and how it takes part."""

    name: str
    kind: Kind
    predict: Callable[[Piece], Tensor]
    source: CaseSource
    parameters: int | None = None
    adapter: Note | None = None
    repairs: Repairs = Repairs()  # noqa: RUF009 (frozen)
    warm: bool = False
    calls: int = 1  # How many soundings the last call worked through.
    forecast: Callable[[Piece], Sequence[Tensor]] | None = None
    caveats: Callable[[str], list[Note]] = field(default=lambda name: [])  # For the table's notes.
    spec: str | None = None  # The name, path or file that it was asked for by.
    prepare: Callable[[Piece], Piece] | None = None  # Repairs and resamples, if that is needed.
    trained: Trained = Trained("")  # noqa: RUF009 (a tuple)
    untrained: bool = False
    stored: bool = False  # Its predictions were made elsewhere, so its cost is unknown.
    run_of: str | None = None  # The row of which it is one run.
    module: nn.Module | None = None  # That which holds its weights.

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Tell an error of this method from one of the channels."""
        try:
            yield
        except (ValueError, RuntimeError) as error:
            raise MethodError(self.name) from error


@contextmanager
def evaluating(model: object) -> Iterator[None]:
    """Keep a model, if it is a module, in its evaluation mode for this block."""
    module = model if isinstance(model, nn.Module) else nn.Module()
    modes = [(part, part.training) for part in module.modules()]
    try:
        module.eval()
        yield
    finally:
        for part, mode in modes:
            part.training = mode


def is_reference(method: object) -> bool:
    """Tell the rows that know more than the history from those that do not."""
    names = ("perfect", "bound", "wiener-jakes")
    return isinstance(method, str) and (method in names or method.startswith("hold-last@"))


def _from_module(
    name: str,
    callee: Callee,
    source: CaseSource,
    device: torch.device,
    kind: Kind = "predictor",
    repairs: Repairs | None = None,
) -> Contender:
    task = replace(source.task, repairs=repairs or source.repairs)
    entrant = Entrant(callee, task, source.array)
    module = entrant.module.to(device)
    source.response(task.repairs)  # This is outside any method's time.

    def prepare(piece: Piece) -> Piece:
        given = piece.given
        if given is None or not (given.usable or task.repairs == source.repairs):
            given, piece = source.repaired(piece.window.past, task), piece._replace(seconds=0)
        return piece._replace(given=entrant.prepared(given))

    def run(piece: Piece, forecast: bool) -> list[Tensor]:
        given = prepare(piece).given
        assert given is not None
        with evaluating(module):
            return entrant.predict(given, piece.window.steps, forecast)

    row = Contender(name, kind, lambda piece: run(piece, False)[0], source, adapter=entrant.note)
    row.parameters = sum(parameter.numel() for parameter in module.parameters())
    row.repairs, row.caveats, row.module = task.repairs, entrant.caveats, module
    row.prepare = prepare if entrant.prepares else None
    about, seen = getattr(entrant.trained_for, "trained_on", {}), training_fingerprints(module)
    file = (about["file"], tuple(about["shape"])) if "file" in about else None
    unchecked = bool(row.parameters) and not seen and "scenario" not in about
    row.trained = Trained(name, seen, file, unchecked)
    row.untrained = any(isinstance(x, NetworkPredictor) and x.is_new() for x in module.modules())
    if entrant.abilities.states_error:
        row.forecast = partial(run, forecast=True)
    return row


def _from_stream(
    name: str,
    stream: Cell,
    source: CaseSource,
    device: torch.device,
    repairs: Repairs | None = None,
) -> Contender:
    """Push each piece's soundings as far as they have not been, so that a run is followed once."""
    if source.cutter.target_band:
        raise ValueError(
            f"{name} predicts only the sounded tones; leave out target_band, or use off-grid-pad"
        )
    stream, last = copy.deepcopy(stream), None
    if stream.response is None:
        stream.response = source.response(repairs)
    stream.to(device)

    def run(piece: Piece, forecast: bool) -> Sequence[Tensor]:
        nonlocal last
        window = piece.raw or piece.window
        given, count = window.past.checked(), window.history.shape[1]
        times = (
            torch.arange(count, device="cpu").double().expand(len(given.data), -1)
            if window.times is None
            else window.times.cpu()
        )
        same_run = (
            last is not None and last.data_ptr() == given.data.data_ptr() and last.shape[1] < count
        )
        first = last.shape[1] if last is not None and same_run else 0
        if not first:
            stream.reset()
        last, row.calls = given.data, count - first
        for at in range(first, count):
            stream.push(given.data[:, at], times[:, at] * stream.period, given.mask[:, at])
        steps = (
            torch.tensor(source.task.steps, dtype=torch.float64, device="cpu")
            if window.steps is None
            else window.steps
        )
        wanted = (times[:, -1:] + steps) * stream.period
        return stream.forecast(at=wanted) if forecast else [stream.predict(at=wanted)]

    row = Contender(name, "predictor", lambda piece: run(piece, False)[0], source, 0, warm=True)
    if abilities(stream.predictor).states_error:
        row.forecast = partial(run, forecast=True)
    row.repairs = Repairs(getattr(stream, "align", False), per_rx=getattr(stream, "per_rx", False))
    return row


def _from_predictions(
    name: str, stored: Any, options: Mapping[str, Any], source: CaseSource
) -> Contender:
    file = open_predictions(stored, options, source)
    found = slips(file, source)

    def caveats(name: str) -> list[Note]:
        notes = [Note(code, f"{name} {text}") for code, text in found.items()]
        for note in notes:
            warnings.warn(note, PadtorchWarning, stacklevel=2)
        return notes

    def predict(piece: Piece) -> Tensor:
        return file.read(piece.users or slice(None)).to(piece.window.target)

    return Contender(name, "predictor", predict, source, warm=True, caveats=caveats, stored=True)


def _bound(source: CaseSource) -> Contender | None:
    case, scenario = source.case, source.case.scenario
    task = source.task
    irregular = task.gap is not None or task.partial or case.eigenvectors
    plain = case.hardware.ideal and not (
        case.followed or irregular or case.target_band or scenario.dynamics.drift
    )
    if (snr_db := case.one_snr_db) is None or case.impairments.active or not plain:
        return None  # Without noise it is exact; with the rest it is no bound, or is not built.
    period_ms = scenario.sample_period_ms * case.sounding.period
    if case.sounding.span(1) > 1 and scenario.dynamics != Dynamics():
        return None  # It counts time from the first sample, and the changes from slot 0.
    sounded = replace(scenario, sample_period_ms=period_ms)

    def predict(piece: Piece) -> Tensor:
        assert piece.rays is not None
        return ray_bound(piece.window.history, piece.rays, sounded, task.steps, snr_db)

    return Contender("Bound (told the rays)", "bound", predict, source)


def _simulated(name: str, source: CaseSource, device: torch.device) -> Contender | None:
    """Return a row that needs the truth behind the channels, or None where it has no meaning."""
    case, scenario = source.case, source.case.scenario
    if not source.has_rays:
        return None
    if name == "wiener-jakes":
        jakes = FIRWiener(
            source.task.steps,
            model="jakes",
            speed_kmh=case.top_speed_kmh,
            carrier_hz=scenario.carrier_hz,
            sample_period_ms=scenario.sample_period_ms * case.sounding.period * source.task.spacing,
        )
        return _from_module("FIR Wiener, Jakes (told the speed)", jakes, source, device)
    if name == "bound":
        return _bound(source)
    try:
        speed = float(name.removeprefix("hold-last@"))
    except ValueError:
        raise ValueError(f"{name!r} must end in a speed in km/h, as 'hold-last@3' does") from None
    label, replay = f"Hold last at {speed:g} km/h", source.at_speed(speed)
    return _from_module(label, HoldLast(source.task.steps), replay, device, "reference")


def _loads(module: nn.Module) -> bool:
    """Tell whether a module has loaded weights of ours by itself."""
    return any(hasattr(part, "trained_for") for part in module.modules())


def contender(method: Method, source: CaseSource, device: torch.device) -> Contender | None:
    """Build a method for one case. None means that it does not apply there."""
    if isinstance(method, tuple):
        if (row := contender(method[1], source, device)) is not None:
            row.name = str(method[0])
        return row
    if isinstance(method, Cell):
        return _from_stream(type(method).__name__, method, source, device)
    if isinstance(method, nn.Module):
        return _from_module(type(method).__name__, method, source, device)
    if isinstance(method, type):
        name = f"{method.__module__}.{method.__name__}"
        raise TypeError(f"{name} is a class; pass an instance of it, or its path as text")
    if callable(method):
        return _from_module(getattr(method, "__name__", "function"), method, source, device)
    if is_predictions(method) and not isinstance(method, str | os.PathLike):
        return _from_predictions("Predictions", method, {}, source)
    if method == "perfect":
        return Contender("Perfect CSI", "reference", lambda piece: piece.window.target, source)
    repairs = source.repairs
    if isinstance(method, Mapping):
        repairs = replace(repairs, **chosen(Repairs, method))
        method = {key: value for key, value in method.items() if key not in vars(repairs)}
    elif is_reference(method):
        return _simulated(method, source, device)
    class_path, options, name = split_spec(method)
    if is_predictions(class_path):
        return _from_predictions(name, class_path, options, source)
    if class_path in ("tracker", "padtorch.Tracker"):
        options = {"align": repairs.align, "per_rx": repairs.per_rx} | options
        if source.array is None:
            raise ValueError(
                "Tracker needs the base station's array, and none is known; give array"
            )
        tracker = Tracker(source.array, source.task.steps, **options)
        return _from_stream(
            "Tracker" if name == class_path else name, tracker, source, device, repairs
        )
    module = build_seeded(method, source.task, source.array, source.seed)
    row = _from_module(name, module, source, device, repairs=repairs)
    row.untrained = bool(row.parameters) and not is_weights(class_path) and not _loads(module)
    return row
