"""The users in a file from ``padtorch generate --split``: prepared already, for a recorded task."""

import copy
import json
import os
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from padtorch.channel.windows import Window
from padtorch.core.checks import typed_steps
from padtorch.core.history import History, Screened
from padtorch.core.notes import Note
from padtorch.data.source import Source, Split
from padtorch.data.sources import (
    UNUSED_SPLIT,
    CaseSource,
    Piece,
    Trained,
    simulated_source,
)
from padtorch.io.channel_file import ChannelFile
from padtorch.io.options import Repairs
from padtorch.io.parts import TASK_KEY, blame, files_of
from padtorch.io.variables import open_contents
from padtorch.task import Case, Repaired, Task
from padtorch.task.calibrating import MOST_USERS
from padtorch.task.config import FREE_KEYS, exported_settings, item_settings
from padtorch.task.prepared import Prepared

SOUNDED = "sounded_"  # Beside an even grid, the soundings' arrays have this before their names.
_SINCE_VERSION_5 = ("mix", "high_snr_share", "hardware")  # A file has these only if they are used.


def is_exported(file: object) -> bool:
    """Tell whether this is an open file that holds the items of a task."""
    return isinstance(file, ChannelFile) and TASK_KEY in file.description


def _exported_among(named: Any) -> list[Path]:
    """List those of a folder or pattern. Their predictions may lie beside them."""
    files = files_of(Path(named)) if isinstance(named, str | os.PathLike) else None
    return [file for file in files or () if exported_settings(file)]


def exported_files(named: Any) -> list[Any]:
    """List the exported files in a list, a folder or a pattern. Anything else has none."""
    if not isinstance(named, list | tuple):
        return _exported_among(named)
    if not named:
        raise ValueError("the list of files is empty; name at least one")
    found = [file for entry in named for file in _exported_among(entry) or [entry]]
    for file in (file for file in found if not exported_settings(file)):
        if isinstance(file, str | os.PathLike) and not os.path.exists(file):
            raise FileNotFoundError(f"{file}: no such exported file")
        shown = file if isinstance(file, str | os.PathLike) else type(file).__name__
        raise ValueError(
            f"a list of files must hold exported ones, from padtorch generate --split, found "
            f"{shown}; to read other files as one, name their folder or a quoted pattern"
        )
    return [*{getattr(x, "path", None) or Path(x): x for x in found}.values()]


def task_record(source: CaseSource, split: Split, even: bool) -> dict[str, Any]:
    """Return what such a file says of its task."""
    case = replace(source.case, users=None, users_per_drop=source.per_drop)
    used = [key for key in _SINCE_VERSION_5 if getattr(case, key) != getattr(Case, key)]
    record = {
        k: x
        for k, x in case.record().items()
        if k in used or k not in (*_SINCE_VERSION_5, "repairs")
    }
    repairs = source.repairs
    is_newer = (
        used or case.one_snr_db != case.sample_snr_db or repairs.calibrate or repairs.response
    )
    about = {"channels": source.describe(), "split": split, "seed": source.seed, "even": even}
    return {"case": record, "repairs": repairs.record(), **about} | (
        {"version": 5} if is_newer else {}
    )


def task_checksum(file: ChannelFile) -> int:
    """Return what tells an exported file from one of another task, split or seed."""
    about = file.description[TASK_KEY]
    terms = [exported_settings(file), about["split"], about["seed"]]
    return zlib.crc32(json.dumps(terms, sort_keys=True).encode())


def _changes(asked: Case, own: Case, whole: bool) -> list[str]:
    """Name the settings that are not the file's. Unless ``whole``, a default is not given."""

    def compared(case: Case) -> dict[str, Any]:
        return item_settings(case.record()) | {"per_tone": case.applied_repairs.per_tone}

    given, recorded, usual = map(compared, (asked, own, Case()))
    if replace(own, horizon=asked.horizon).cutter() == own.cutter():
        del given["horizon"]
    return [k for k, x in given.items() if x != recorded[k] and (whole or x != usual[k])]


class ExportedSource(CaseSource):
    """The file's first users. ``case`` and ``seed`` may repeat its settings, but change none.

    A case that has a scenario of its own, or is called ``whole``, must repeat them all.
    """

    simulated = True
    origin: ChannelFile

    def __init__(
        self, case: Case, file: ChannelFile, seed: int | None = None, whole: bool = False
    ) -> None:
        self.origin, self.path, about = file, file.path, file.description[TASK_KEY]
        if len(file.paths) > 1:
            raise ValueError(
                f"{file.path}: exported files cannot be read as one; name just one, or give "
                "evaluate their folder or pattern"
            )
        with blame(file.path):
            own = Case.from_record(about["case"] | {"repairs": about["repairs"]})
            changed = _changes(case, own, whole or case.scenario is not Case.scenario)
            if changed := changed + ["seed"] * (seed not in (None, about["seed"])):
                raise ValueError(
                    f"its users were prepared with other settings for {', '.join(changed)}; leave "
                    "those out, or write a new file with padtorch generate --split"
                )
        own = replace(own, **{key: getattr(case, key) for key in FREE_KEYS if getattr(case, key)})
        per_drop, scenario = own.users_per_drop or 1, own.scenario
        users = min(-(-(own.users or file.shape[0]) // per_drop) * per_drop, file.shape[0])
        own = replace(own, users_per_drop=min(per_drop, users))
        super().__init__(own, about["seed"], scenario.bs_array, own.cutter(), file.shape[2:], users)
        self.split, self._channels, self._has_mask = (
            about["split"],
            about["channels"],
            about["masked"],
        )
        self.own_split = self.split
        self.period_ms = scenario.sample_period_ms * own.sounding.period
        self._variables: Mapping[str, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_variables": {}}  # Each process opens the file for itself.

    def describe(self) -> str:
        return self._channels

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"file": self.path.name, "split": self.split}

    def _require(self, split: Split) -> None:
        if split != self.split:
            raise ValueError(
                f"{self.path} holds the {self.split} split, and no {split} split; leave split "
                f"out, or write that one with padtorch generate --split {split}"
            )

    def provide(self, split: Split, size: int | None) -> int:
        self._require(split)
        self.set_users(self.users if size is None else min(size, self.origin.shape[0]))
        return self.users

    def drop(self, split: Split, index: int, device: torch.device | str = "cpu") -> Prepared:
        self._require(split)
        window, task = self.window(split, index, torch.device(device)), self.task
        return Prepared.of(window, task, self.array, self.repaired(window.past, task))

    def _for_calibration(self) -> CaseSource:
        other = copy.copy(self)
        other.set_users(
            min(self.users, MOST_USERS) // self.per_drop * self.per_drop or self.per_drop
        )
        return other

    def response(self, repairs: Repairs | None = None) -> Tensor | None:
        """The file's own response is out of its users already."""
        own = self.repairs
        if repairs is None or (repairs.calibrate, repairs.response) == (
            own.calibrate,
            own.response,
        ):
            return None
        return super().response(repairs)

    def for_validation(self, seed: int, drops: int) -> Source:
        return simulated_source(replace(self.case, users=drops * self.per_drop), seed)

    def training_summary(self, size: int | None) -> str:
        return f"Training on {size} prepared users of {self.path.name}."

    def find_leaks(self, trained: Sequence[Trained], held_out: bool) -> list[Note]:
        """Weights of earlier releases know only the name and the shape of such a file."""
        alike = self.path.name, self.origin.shape
        names = [row.name for row in trained if row.file == alike and not row.fingerprints]
        text = f"was trained on a file of this name and shape; {UNUSED_SPLIT}"
        own = [Note("trained_on_file", f"{name} {text}") for name in names]
        return super().find_leaks(trained, held_out) or own

    def _sounded(self, name: str) -> str:
        """Name one part of the items: that of the soundings, if the file also has an even grid."""
        self._variables = self._variables or open_contents(self.path).variables
        return SOUNDED + name if SOUNDED + name in self._variables else name

    @cached_property
    def steps(self) -> tuple[float, ...]:
        """The task's steps in periods, as the file has them."""
        return typed_steps(self.stored("steps", slice(1))[0].tolist())

    def stored(self, name: str, users: slice, times: slice = slice(None)) -> Tensor:
        with blame(self.path):
            name = self._sounded(name)
            variable = self._variables[name]
            rest = [slice(None)] * (len(variable.shape) - 2)
            return torch.from_numpy(variable.read((users, times, *rest)).copy())

    def soundings(self) -> ChannelFile:
        """Open the histories as they were sounded, also if the file has an even grid."""
        parts = {"variable": "history"} | ({} if self.task.gap is None else {"times": "times"})
        parts |= {"observed": "observed"} if self._has_mask else {}
        named: Any = {key: self._sounded(name) for key, name in parts.items()}
        return ChannelFile(self.path, period=1.0 if "times" in named else None, **named)

    def _clean(self, drops: Sequence[int], part: slice, device: torch.device) -> Piece:
        task = self.task
        users = slice(drops[0] * self.per_drop + part.start, drops[-1] * self.per_drop + part.stop)
        history, future = (self.stored(name, users).to(device) for name in ("history", "future"))
        times = None if task.gap is None else self.stored("times", users).to(device)
        observed = self.stored("observed", users).bool().to(device) if self._has_mask else None
        target = future.new_zeros(len(future), len(task.horizon), *future.shape[2:])
        target[:, task.places] = future
        window = Window(history, target, times, observed).masked(history)
        return Piece(window if task.partial else window._replace(observed=None), None, users=users)

    def _measure(self, window: Window, generators: list[torch.Generator]) -> Window:
        return window

    def repaired(self, past: History, task: Task) -> Repaired:
        if task.repairs != self.repairs or not task.repairs.align:
            return super().repaired(past, task)
        history = Screened(*past.checked().without_lost())
        whole = past.observed is None and history.mask.all()
        return Repaired(history._replace(observed=None) if whole else history)
