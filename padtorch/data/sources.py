"""Evaluation's random stream: the drops of one case, from the generator or from a function."""

import copy
import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from padtorch.channel.array import PanelArray
from padtorch.channel.cdl import CDL
from padtorch.channel.drawn import Draw, array_of, call_draw
from padtorch.channel.impairments import add_noise
from padtorch.channel.rays import Rays, sample_rays
from padtorch.channel.seeds import stream_generator
from padtorch.channel.windows import Cutter, Window
from padtorch.core.checks import horizon_argument
from padtorch.core.chunks import ACCELERATOR_CHUNK_BYTES
from padtorch.core.clock import clock
from padtorch.core.elementary import unit_power
from padtorch.core.history import History
from padtorch.core.limits import check_memory
from padtorch.core.notes import Note
from padtorch.data import measuring
from padtorch.data.source import Source, Split, function_name
from padtorch.io.channel_file import ChannelFile
from padtorch.io.fingerprints import drawn_key, recognised
from padtorch.io.options import Repairs
from padtorch.metrics.rate import check_users
from padtorch.task import Repaired, Task
from padtorch.task.calibrating import MOST_USERS
from padtorch.task.case import Case

_CALIBRATING_USERS = 16
UNUSED_SPLIT = "evaluate on a test split that no training has used."


class Piece(NamedTuple):
    """Some users' measured windows, and their rays if they are known."""

    window: Window
    rays: Rays | None
    raw: Window | None = None  # With every sounding so far.
    given: Repaired | None = None  # The window's history as all methods get it.
    seconds: float = 0.0  # What repairing it took.
    users: slice | None = None  # Their places in an exported file.


class Trained(NamedTuple):
    """A method's ``name``, and what is known of the data that it was trained on."""

    name: str
    fingerprints: Sequence[str] = ()
    file: tuple[str, tuple[int, ...]] | None = None  # Its name and shape.
    unchecked: bool = False  # It has weights, and nothing tells that they have not seen a file.


class CaseSource(Source):
    """The drops of one unmixed case, which evaluation takes several at a time, or in pieces.

    Attributes:
        split: That of those pieces.
        simulated: Whether the case's scenario is the truth about the channels.
        has_rays: Whether the pieces come with their rays.
        file: A user's file, which holds the channels.
        groups: How many sets of users are served together.
        repeats: How many drops each group gives: a file's windows times its draws of noise.
        stretches: Into how many stretches of time, far enough apart to count as independent, a
            group's windows fall.
        tracks: A number for each user, which those share who overlap; None if none do.
    """

    windows = repeats = stretches = 1
    split: Split = "test"
    simulated = has_rays = False
    file: ChannelFile | None = None
    period_ms: float | None = None
    tracks: np.ndarray | None = None

    def __init__(
        self,
        case: Case,
        seed: int,
        array: PanelArray | None,
        cutter: Cutter,
        sample_shape: Sequence[int],
        users: int,
    ) -> None:
        self.case, self.seed, self.array, self.cutter = case, seed, array, cutter
        self.sample_shape = tuple(sample_shape)
        self.per_drop = case.users_per_drop or min(8, sample_shape[1], users)
        check_users(self.per_drop, sample_shape[1])
        self.set_users(users)
        self.horizon, self.history = cutter.periods, max(case.histories)
        self.notes: list[Note] = []  # What was chosen for the user, or skipped.
        self.leaks: list[Note] = []  # Why its figures may be too good.
        tones = max(sample_shape[2], len(cutter.target_band or ()))
        self.user_bytes = (
            8
            * (cutter.count + len(self.horizon) * len(cutter.counts))
            * math.prod(sample_shape[:2])
            * tones
        )
        check_memory(self.user_bytes, "one user's channel")

    def set_users(self, users: int) -> None:
        """Have this many users."""
        self.users, self.groups = users, -(-users // self.per_drop)

    def provide(self, split: Split, size: int | None) -> int | None:
        if size is not None:
            self.set_users(-(-size // self.per_drop) * self.per_drop)
        return size

    def for_validation(self, seed: int, drops: int) -> Source:
        other = super().for_validation(seed, drops)
        other.provide("validation", drops * self.per_drop)
        return other

    @property
    def repairs(self) -> Repairs:
        """What is mended for all methods."""
        return self.case.applied_repairs

    @abstractmethod
    def describe(self) -> str:
        """Name the channels in a few words."""

    @abstractmethod
    def _clean(self, drops: Sequence[int], part: slice, device: torch.device) -> Piece:
        """Return the unit-power windows of this part of each drop's users."""

    def keep_within(self, reach: float) -> bool:
        """Skip the few windows whose steps lie beyond ``reach``, and tell whether that was done."""
        return False

    def find_leaks(self, trained: Sequence[Trained], held_out: bool) -> list[Note]:
        """Say why the figures of these methods may be too good.

        With ``held_out``, a user's file first loses all that any of them was trained on.
        """
        own = self.fingerprints_of(self.split)
        names = [row.name for row in trained if recognised(own, row.fingerprints).any()]
        where = self.origin.path.name if isinstance(self.origin, ChannelFile) else "The dataset"
        if self.split != "test":
            seen = f"{', '.join(names)} was trained on" if names else "training may have seen"
            text = f"{where} holds the {self.split} split, which {seen}; {UNUSED_SPLIT}"
            return [Note("not_the_test_split", text)]
        text = f"was trained on these users, the test split of seed {self.seed}; {UNUSED_SPLIT}"
        return [Note("trained_on_file", f"{name} {text}") for name in names]

    def fingerprints_of(self, split: Split) -> np.ndarray:
        """Cases that agree in these settings begin with the same rays."""
        settings = self.own_split or split, self.seed, self.case.channel, self.case.scenario.model
        return drawn_key(*settings) if self.simulated else super().fingerprints_of(split)

    def stored(self, name: str, users: slice, times: slice = slice(None)) -> Tensor:
        """Return some users of one part of the items, from a file that holds them."""
        raise ValueError(
            "predictions need the file whose users they continue; write it with padtorch generate "
            "--split test, and name it with --data"
        )

    def at_speed(self, speed_kmh: float) -> "CaseSource":
        """Return the same users at another speed."""
        raise ValueError("only channels whose rays are known can be run at another speed")

    def run_link(self, soundings: int) -> None:
        """Predict after each of the last so many soundings."""
        count = self.cutter.count
        self.cutter = replace(self.cutter, instants=tuple(range(count - soundings + 1, count + 1)))
        self.user_bytes *= soundings

    @property
    def task(self) -> Task:
        """What methods are given, and what is scored."""
        given = {"history": self.history, "all_slots": self.case.all_slots}
        found = {"horizon": self.horizon, "repairs": self.repairs, "period_ms": self.period_ms}
        return Task.of(self.cutter, self.file, **given, **found)

    def settings(self) -> dict[str, Any]:
        """Return what the results record about the case."""
        steps = self.cutter.steps
        used: dict[str, Any] = {
            "horizon": horizon_argument(steps),
            "users": self.users,
            "repeats": self.repeats,
        }
        used |= {"sounded_tones": self.cutter.sounded, "instants": list(self.cutter.instants)}
        task = self.task
        used |= {"scored_steps": [steps[task.places[at]] for at in task.scored(self.cutter.count)]}
        used |= {key: x for key, x in (("notes", self.notes), ("leaks", self.leaks)) if x}
        return self.case.record() | used | {"users_per_drop": self.per_drop}

    def _generators(self, drops: Sequence[int], *purpose: int) -> list[torch.Generator]:
        return [stream_generator(self.seed, self.split, drop, *purpose) for drop in drops]

    def clean_pieces(
        self, drops: Sequence[int], device: torch.device
    ) -> Iterator[tuple[int, Piece]]:
        """Yield the :meth:`pieces` before any noise or fault, each with its first user's number."""
        users = min(self.per_drop, self.users - drops[0] // self.repeats * self.per_drop)
        size = users if len(drops) > 1 else max(1, ACCELERATOR_CHUNK_BYTES // self.user_bytes)
        for first in range(0, users, size):
            yield first, self._clean(drops, slice(first, min(first + size, users)), device)

    def pieces(self, drops: Sequence[int], device: torch.device) -> Iterator[Piece]:
        """Yield the users of drops of equal size: all at once, or of one large drop in parts."""
        for first, piece in self.clean_pieces(drops, device):
            yield piece._replace(
                window=self._measure(piece.window, self._generators(drops, 1, first))
            )

    def _for_calibration(self) -> "CaseSource":
        """Return a copy that has the users to calibrate on: others, and the same for every seed."""
        other = copy.copy(self)
        other.seed, other.split = 0, "calibration"  # type: ignore[assignment]
        other.provide(self.split, _CALIBRATING_USERS)
        return other

    def heard(self) -> History:
        source = self._for_calibration()
        source.cutter = replace(self.cutter, count=self.history, instants=())
        window = next(source.pieces(range(source.groups), torch.device("cpu"))).window
        return window.past.checked().mapped(lambda x: x[:MOST_USERS])

    def _window(self, split: Split, index: int, device: torch.device) -> Window:
        source = copy.copy(self)
        source.split = split
        columns = zip(*(piece.window for piece in source.pieces([index], device)), strict=True)
        # A mask without an axis for users is shared by all.
        return Window(*(x[0] if x[0] is None or x[0].ndim == 4 else torch.cat(x) for x in columns))

    def repaired(self, past: History, task: Task) -> Repaired:
        """Return a history as the methods of this task get it."""
        return task.repaired(past, self.array, self.response(task.repairs))

    def instants(self, piece: Piece) -> Iterator[tuple[int, Piece]]:
        """Yield the count of soundings at each instant, and what the methods get then."""
        task = self.task
        for count, raw in zip(self.cutter.counts, self.cutter.split(piece.window), strict=True):
            raw = task.narrowed(raw)
            window = raw.newest(task.history)
            start = clock(window.history.device)
            given = self.repaired(window.past, task)
            seconds = clock(window.history.device) - start
            yield count, Piece(window, piece.rays, raw, given, seconds, piece.users)

    def _measure(self, window: Window, generators: list[torch.Generator]) -> Window:
        window = measuring.received(self.case, window, self.array, self.cutter)
        case, (history, target), faults = self.case, window[:2], self.case.impairments
        users = len(history) // len(generators)
        levels: list[Any] = [case.one_snr_db] * len(generators)  # For each drop.
        snr_db = levels[0]
        if snr_db is None and case.sample_snr_db is not None:
            levels = [measuring.draw_snr_db(case, users, generator) for generator in generators]
            snr_db = torch.cat(levels)
        noise_first = faults.white and not faults.missed
        if snr_db is not None and noise_first:
            history = add_noise(history, snr_db, generator=generators)
        if snr_db is not None and case.noisy_target:
            target = add_noise(target, snr_db, generator=generators)
        if faults.active:
            levels = [None] * len(levels) if noise_first else levels
            parts = zip(history.split(users), levels, generators, strict=True)
            history = torch.cat([faults.measure(x, level, generator=g) for x, level, g in parts])
        return measuring.reported(
            case, window, (history, target), generators, self.file is not None
        )


def _speeds(case: Case) -> str:
    speeds = case.user_speeds_kmh or case.scenario.speed_range_kmh
    joined = ("/" if case.user_speeds_kmh else "-").join(f"{x:g}" for x in dict.fromkeys(speeds))
    return f"{joined} km/h"


class GeneratedSource(CaseSource):
    """CDL channels. Cases that differ only in speed, SNR, sounding or arrays get the same rays."""

    simulated = has_rays = True

    def __init__(self, case: Case, seed: int) -> None:
        scenario = case.scenario
        shape = scenario.sample_shape
        super().__init__(case, seed, scenario.bs_array, case.cutter(), shape, case.users or 256)
        self.users = self.groups * self.per_drop
        self.model = CDL(measuring.with_top_speed(scenario, case.user_speeds_kmh))
        self.period_ms = scenario.sample_period_ms * case.sounding.period

    def describe(self) -> str:
        return f"CDL-{self.case.scenario.model}, {_speeds(self.case)}"

    def at_speed(self, speed_kmh: float) -> CaseSource:
        scenario = replace(self.case.scenario, speed_kmh=speed_kmh)
        other = GeneratedSource(
            replace(self.case, scenario=scenario, user_speeds_kmh=()), self.seed
        )
        other.cutter, other.split = self.cutter, self.split
        vars(other)["_responses"] = vars(self).setdefault("_responses", {})
        return other

    def _clean(self, drops: Sequence[int], part: slice, device: torch.device) -> Piece:
        model, count, far = self.model, self.per_drop, None
        rays = sample_rays(model.scenario, count, self._generators(drops, 0), device, model.profile)
        rays = measuring.dealt(rays, self.case.user_speeds_kmh, count)
        if self.case.redraw_phases:
            draws = enumerate(self._generators(drops, 3))
            phases = [rays[at * count : (at + 1) * count].redrawn(g).phases for at, g in draws]
            far = replace(rays, phases=torch.cat(phases))
        if len(drops) == 1:
            rays, far = rays[part], far and far[part]
        staggers = self._generators(drops, 2, part.start)
        return Piece(self.cutter.from_rays(model, rays, staggers, far), rays)


class DrawnSource(CaseSource):
    """The channels of a function, or of Sionna's UMa, scaled to unit power for each user."""

    def __init__(self, case: Case, seed: int, draw: Draw | None, array: PanelArray | None) -> None:
        measuring.refuse_rays(case)
        self.origin, self.simulated, cutter = draw, draw is None, case.cutter()
        if draw is None:
            draw, cutter = measuring.uma(case.scenario, cutter)
            self.period_ms = case.scenario.sample_period_ms * case.sounding.period
        else:
            measuring.check_supplied(case)
        shape = call_draw(draw, 1, cutter.length, stream_generator(seed, "test")).shape[2:]
        cutter.tones(shape[2])
        super().__init__(case, seed, array or array_of(draw), cutter, shape, case.users or 256)
        self.draw, self.users = draw, self.groups * self.per_drop

    def describe(self) -> str:
        return f"UMa, {_speeds(self.case)}" if self.simulated else function_name(self.draw)

    def pieces(self, drops: Sequence[int], device: torch.device) -> Iterator[Piece]:
        window = self._clean(drops, slice(None), device).window  # A drop is drawn whole, and once.
        yield Piece(self._measure(window, self._generators(drops, 1, 0)), None)

    def _clean(self, drops: Sequence[int], part: slice, device: torch.device) -> Piece:
        draw = partial(call_draw, self.draw, self.per_drop, self.cutter.length)
        recording = unit_power(torch.cat([draw(g) for g in self._generators(drops, 0)]).to(device))
        return Piece(self.cutter.from_recording(recording, self._generators(drops, 2, 0)), None)


def simulated_source(
    case: Case, seed: int, draw: Draw | None = None, array: PanelArray | None = None
) -> CaseSource:
    """Return the source of a function, or without one that of the case's generator."""
    if draw is None and case.channel == "cdl":
        return GeneratedSource(case, seed)
    return DrawnSource(case, seed, draw, array)
