"""The windows of a user's file as evaluation takes them, and those that training has seen."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch

from padtorch.channel.seeds import stream_generator
from padtorch.core.checks import check_int, horizon_steps
from padtorch.core.notes import Note
from padtorch.data import measuring
from padtorch.data.sources import CaseSource, Piece, Trained
from padtorch.io.channel_file import ChannelFile
from padtorch.io.fingerprints import fingerprints, overlap_note, recognised, tracks
from padtorch.io.windows import (
    file_cutter,
    furthest_steps,
    read_window,
    whole_targets,
    window_steps,
)
from padtorch.task import Case
from padtorch.task.calibrating import MOST_USERS


def _count(starts: Sequence[Sequence[int]]) -> int:
    return sum(map(len, starts))


class FileSource(CaseSource):
    """A user's channels, cut into windows and scaled to unit power for each user and window.

    ``part`` has the users and the samples to use, if not all.
    """

    file: ChannelFile

    def __init__(
        self,
        case: Case,
        seed: int,
        file: ChannelFile,
        stride: int | None,
        noise_draws: int,
        part: tuple[list[int], range] | None = None,
    ) -> None:
        measuring.refuse_rays(case)
        measuring.check_supplied(case)
        cutter = file_cutter(
            file, case.cutter(file.description.get("sounded_tones")), case.horizon is None
        )
        self.file = self.origin = file
        most = None if file.random_drops else case.users
        live, span = part or (file.live_users(most), range(file.shape[1]))
        self._users, self._skipped = sorted(live), 0
        if part is None:
            self._skipped = (live[-1] + 1 if len(live) == most else file.shape[0]) - len(live)
        if file.random_drops:
            order = stream_generator(seed, "dataset", 0, 3)
            places = torch.randperm(len(live), generator=order, device="cpu")[: case.users]
            self._users = [self._users[at] for at in places.tolist()]
        super().__init__(case, seed, file.panel_array(), cutter, file.shape[2:], len(self._users))
        if self.per_drop > self.users:
            raise ValueError(
                f"{file.path}: users_per_drop is {self.per_drop}, found {self.users} users"
            )
        step = int(max(cutter.steps)) if stride is None else stride
        check_int(step, "stride")
        starts = span[: len(span) - cutter.length + 1 : step]
        if file.target_start is not None:  # The present is where the two files meet.
            past = case.sounding.span(cutter.count)
            starts = range(file.target_start - past, file.target_start - past + 1)
            if starts[0] < 0 or starts[0] + cutter.length > file.shape[1]:
                raise ValueError(
                    f"{file.path}: it has {file.target_start} samples and its target "
                    f"{file.shape[1] - file.target_start}, but history is {past} and "
                    f"horizon {max(cutter.steps)}"
                )
        self._stride, self._noise_draws = step, noise_draws
        self._use([whole_targets(file, cutter, user, starts) for user in self._users])
        if case.horizon is None and len(cutter.steps) < case.sounding.usual_horizon:
            why = "the file holds no further sample after the history"
            if cutter.length < file.shape[1]:
                why = "with the gaps in its times, further ones lie over 8 periods ahead"
            self.notes.append(
                Note("short_horizon", f"The horizon is {len(cutter.steps)} samples: {why}.")
            )
        for finding in file.unmended:
            self.notes.append(Note(finding.code, f"{self.describe()}: {finding}."))
        self.horizon = furthest_steps(file, cutter)
        self.tracks = tracks(self.fingerprints) if self.users > 1 else None

    @cached_property
    def fingerprints(self) -> np.ndarray:
        """Those of its users. Reading them takes a pass over the file."""
        return fingerprints(self.file, self._users)

    def keep(self, starts: list[Sequence[int]]) -> None:
        """Use only the windows with these ``starts`` of each user, and the users that have any."""
        kept = [at for at, own in enumerate(starts) if own]
        self.fingerprints, self._users = self.fingerprints[kept], [self._users[at] for at in kept]
        self.per_drop, self.tracks = min(self.per_drop, len(kept)), tracks(self.fingerprints)
        self.set_users(len(kept))
        self._use([starts[at] for at in kept])

    def _use(self, starts: list[Sequence[int]]) -> None:
        self.starts, self.windows = starts, min(map(len, starts))
        self.repeats = self.windows * self._noise_draws
        apart = self.windows * self._stride // (2 * self.cutter.length)
        self.stretches = max(1, min(10, self.windows, apart))

    def keep_within(self, reach: float) -> bool:
        if self.file.times is None or self.cutter.instants or max(self.horizon) <= reach:
            return False
        steps = window_steps(self.file, self.cutter)[self._users]
        near = (steps[..., -1] <= reach).tolist()
        kept = [[at for at in own if row[at]] for own, row in zip(self.starts, near, strict=True)]
        if 2 * (count := min(map(len, kept))) < self.windows:
            return False
        if count < self.windows:
            text = (
                f"Skipped {self.windows - count} of {self.windows} windows for all methods: a gap "
                f"puts their target beyond {reach:g} periods, which one method cannot reach."
            )
            self.notes.append(Note("far_windows", text))
        self._use([*kept])
        furthest = torch.cat([own[starts] for own, starts in zip(steps, kept, strict=True)]).amax(0)
        self.horizon = horizon_steps(furthest.tolist())
        return True

    def _for_calibration(self) -> CaseSource:
        """A later window's history holds an earlier one's target, so take each track's first."""
        tracks = np.zeros(1) if self.tracks is None else self.tracks
        firsts = np.sort(np.unique(tracks, return_index=True)[1])[:MOST_USERS]
        other = copy.copy(self)
        other._users, other.starts = (
            [self._users[at] for at in firsts],
            [self.starts[at][:1] for at in firsts],
        )
        other.per_drop, other.windows, other.repeats = len(firsts), 1, 1
        other.set_users(len(firsts))
        return other

    def describe(self) -> str:
        return self.file.path.name

    def settings(self) -> dict[str, Any]:
        about = {"scenario": None, "file": self.describe(), "skipped_users": self._skipped}
        about |= {"random_drops": True} if self.file.random_drops else {}
        return super().settings() | about

    def _clean(self, drops: Sequence[int], part: slice, device: torch.device) -> Piece:
        users, starts = [], []
        for group, repeat in (divmod(drop, self.repeats) for drop in drops):
            for at in range(group * self.per_drop + part.start, group * self.per_drop + part.stop):
                users.append(self._users[at])
                starts.append(self.starts[at][repeat % self.windows])
        staggers = self._generators(drops, 2, part.start)
        return Piece(read_window(self.file, self.cutter, users, starts, staggers, device), None)

    def _unseen_starts(self, trained_on: Sequence[str], gap: int) -> list[Sequence[int]]:
        """Return each user's windows that lie ``gap`` samples from all that was trained on."""
        if not trained_on:
            return self.starts
        seen, found = recognised(self.fingerprints, trained_on), list[Sequence[int]]()
        for starts, hits in zip(self.starts, map(np.flatnonzero, seen), strict=True):
            if len(hits):  # A fingerprint covers two samples.
                first, last = hits[0] - gap - self.cutter.length, hits[-1] + 2 + gap
                starts = [at for at in starts if not first < at < last]
            found.append(starts)
        return found

    def _hold_out(self, trained: Sequence[Trained]) -> None:
        """Leave out all that any method was trained on, with the gap that training leaves too."""
        trained_on, before = [x for row in trained for x in row.fingerprints], _count(self.starts)
        starts = self._unseen_starts(trained_on, self.cutter.length)
        if not _count(starts):
            raise ValueError(
                f"{self.file.path}: no window lies outside the training data; evaluate on other "
                "channels, or with more users or a smaller stride"
            )
        text = "No fingerprint of a training sample was found, so all windows are scored."
        if _count(starts) < before:
            self.keep(starts)
            text = (
                f"All methods are scored on the held-out part alone: {self.users * self.windows} "
                f"of {before} windows, in which no fingerprint of a training sample was found."
            )
        text += " A copy with added noise, or with other tones or antennas, would not be found."
        if unchecked := ", ".join(row.name for row in trained if row.unchecked):
            text += f" These have no fingerprints, and were not checked: {unchecked}."
        self.notes.append(Note("held_out", text))

    def find_leaks(self, trained: Sequence[Trained], held_out: bool) -> list[Note]:
        if held_out:
            self._hold_out(trained)
        found, windows = super().find_leaks(trained, held_out), _count(self.starts)
        for row in trained:
            if seen := windows - _count(self._unseen_starts(row.fingerprints, 0)):
                text = (
                    f"{row.name} was trained on {seen} of these {windows} windows, so its figures "
                    "are too good. Add held_out to score all methods only on the other windows."
                )
                if not recognised(self.fingerprints, row.fingerprints, by_content=True).any():
                    text += (
                        " Both files were generated with the same seed and model, so they share "
                        "their users' rays; generate one with another seed."
                    )
                found.append(Note("trained_on_windows", text))
            elif not row.fingerprints and row.file == (self.describe(), self.file.shape):
                text = (
                    f"{row.name} was trained on a file of this name and shape, so its figures may "
                    "be too good; evaluate on other channels."
                )
                found.append(Note("trained_on_file", text))
        if self.tracks is not None and (overlap := overlap_note(self.tracks)):
            text = (
                f"In {self.describe()}, {overlap}. The intervals count each track once. A drop "
                "that serves several windows of one track at once has too low a rate."
            )
            found.append(Note("users_overlap", text))
        return found
