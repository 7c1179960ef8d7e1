"""Parting a file into training and validation, so that no window leaks from one to the other."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from padtorch.channel.mix import pick
from padtorch.channel.seeds import stream_generator
from padtorch.channel.windows import Cutter
from padtorch.io.channel_file import ChannelFile
from padtorch.io.fingerprints import along_track, fingerprints, overlap_note, shared, tracks
from padtorch.io.windows import whole_targets


def _shuffled(count: int, generator: torch.Generator) -> list[int]:
    return torch.randperm(count, generator=generator, device="cpu").tolist()


def _held_count(count: int, share: float) -> int:
    return min(count - 1, max(1, round(share * count)))


class Parting(NamedTuple):
    """How a file is parted.

    Attributes:
        share: That of the users, or of one recording, for validation. With None, the file is not
            parted, and serves whole for training or for testing.
        seed: It chooses those users.
        by_tracks: The share counts tracks and not users, as in runs of release 0.5.
    """

    share: float | None = 0.2
    seed: int = 0
    by_tracks: bool = False


def _held_tracks(sizes: np.ndarray, share: float) -> np.ndarray:
    """Tell which tracks to hold out: in turn, each that brings the share of users nearer."""
    wanted, held = _held_count(sizes.sum(), share), np.zeros(len(sizes), bool)
    count, total = 0, sizes.sum()
    for at, size in enumerate(sizes):
        held[at] = size < 2 * (wanted - count) and count + size < total
        count += size * held[at]
    held[sizes.argmin()] |= not count
    return held


def _parted(keys: np.ndarray, track: np.ndarray, parting: Parting) -> tuple[list[int], list[int]]:
    """Return the places of the users to validate on and to train on, which share no sample.

    Whole tracks are held out. Of a single one its end is, and its neighbours are left out, unless
    that would leave nothing.
    """
    share = parting.share or 0.0
    if count := int(track.max()):
        rank = np.argsort(_shuffled(count + 1, stream_generator(parting.seed, "dataset")))[track]
        sizes = np.ones(count + 1, int) if parting.by_tracks else np.bincount(rank)
        order = rank.argsort(kind="stable")
        held = _held_tracks(sizes, share)[rank[order]]
        return order[held].tolist(), order[~held].tolist()
    keys = shared(keys)
    end, rest = np.split(along_track(keys), [_held_count(len(keys), share)])
    apart = ~(np.isin(keys[rest], keys[end]) & (keys[rest] != 0)).any(1)
    return end.tolist(), (rest[apart] if apart.any() else rest).tolist()


class FileSplit:
    """Splits by user; or one long recording in time, with a gap of one window before validation.

    Users that share samples, as overlapping windows of one track do, stay on one side.

    Attributes:
        users: Those of ``"train"`` and of ``"validation"``.
        spans: The samples of each.
        summary: The split in a few words.
        overlap: What is to be said of users that overlap, if any do.
        fingerprints: Those of each one's samples.
    """

    def __init__(self, file: ChannelFile, cutter: Cutter, parting: Parting) -> None:
        self._file, live, samples = file, file.live_users(), file.shape[1]
        self._starts: dict[tuple[str, int, int], Sequence[int]] = {}
        keys = fingerprints(file, live)
        self.overlap = overlap_note(track := tracks(keys))
        if (share := parting.share) is None:
            self.users, self.summary = {"train": live, "test": live}, f"all {len(live)} users"
            self.spans = dict.fromkeys(self.users, range(samples))
            self.fingerprints = dict.fromkeys(self.users, keys)
            return
        if len(live) > 1:
            held, rest = _parted(keys, track, parting)
            self.users = {
                "validation": [live[at] for at in held],
                "train": [live[at] for at in rest],
            }
            self.spans = dict.fromkeys(self.users, range(samples))
            self.fingerprints = {"validation": keys[held], "train": keys[rest]}
            self.summary = f"{len(rest)} users, with {len(held)} more held out for validation"
            return
        length = cutter.length
        file.require_samples(
            3 * length, "one recording, split into training, a gap and validation,"
        )
        first = samples - min(samples - 2 * length, max(length, round(share * samples)))
        self.users = {"validation": live, "train": live}
        self.spans = {"validation": range(first, samples), "train": range(first - length)}
        self.fingerprints = {"validation": keys[:, first:], "train": keys[:, : first - length - 1]}
        self.summary = (
            f"samples 0 to {first - length - 1}; those from {first} on are for validation"
        )

    def __getitem__(self, stream: str) -> list[int]:
        return self.users[stream]

    def _places(self, stream: str, cutter: Cutter, user: int) -> Sequence[int]:
        key, span = (stream, cutter.count, user), self.spans[stream]
        if key not in self._starts:
            starts = range(span.start, span.stop - cutter.length + 1)
            self._starts[key] = whole_targets(self._file, cutter, user, starts)
        return self._starts[key]

    def listed(
        self, stream: str, cutter: Cutter, generator: torch.Generator, most: int | None
    ) -> np.ndarray:
        """Return the user and the start of the first ``most`` distinct windows: ``[window, 2]``.

        Every user comes once before any comes again, and a longer list begins with a shorter one.
        """
        pool, found = self.users[stream], []
        for at in _shuffled(len(pool), generator)[:most]:
            starts = np.asarray(self._places(stream, cutter, pool[at]))
            starts = starts[_shuffled(len(starts), generator)]
            found.append(
                np.stack([np.arange(len(starts)), np.full_like(starts, pool[at]), starts], 1)
            )
        windows = np.concatenate(found)
        return windows[windows[:, 0].argsort(kind="stable")][:most, 1:]

    def pick(
        self, stream: str, cutter: Cutter, count: int, generator: torch.Generator
    ) -> tuple[list[int], list[int]]:
        """Draw up to ``count`` users, and where each one's window starts."""
        pool = self.users[stream]
        users = [pool[at] for at in _shuffled(len(pool), generator)[:count]]
        if self.users["train"] == self.users["validation"]:  # Its windows stand in for users.
            users *= count
        return users, [pick(self._places(stream, cutter, user), generator) for user in users]
