"""Parting a file into training and validation, so that no window leaks from one to the other."""

from collections.abc import Sequence

import torch

from padtorch.channel.mix import pick
from padtorch.channel.seeds import stream_generator
from padtorch.channel.windows import Cutter
from padtorch.io.channel_file import ChannelFile
from padtorch.io.windows import whole_targets


def _shuffled(count: int, generator: torch.Generator) -> list[int]:
    return torch.randperm(count, generator=generator, device="cpu").tolist()


class FileSplit:
    """Splits by user; or one long recording in time, with a gap of one window before validation.

    Attributes:
        users: Those of ``"train"`` and of ``"validation"``.
        spans: The samples of each.
        summary: The split in a few words.
    """

    def __init__(self, file: ChannelFile, cutter: Cutter, share: float, seed: int) -> None:
        self._file, live, samples = file, file.live_users(), file.shape[1]
        self._starts: dict[tuple[str, int, int], Sequence[int]] = {}
        if len(live) > 1:
            order = _shuffled(len(live), stream_generator(seed, "dataset"))
            held = min(len(live) - 1, max(1, round(share * len(live))))
            users = [live[at] for at in order]
            self.users = {"validation": users[:held], "train": users[held:]}
            self.spans = dict.fromkeys(self.users, range(samples))
            self.summary = f"{len(live) - held} users, and {held} to validate"
            return
        length = cutter.length
        file.require_samples(
            3 * length, "one recording, split into training, a gap and validation,"
        )
        first = samples - min(samples - 2 * length, max(length, round(share * samples)))
        self.users = {"validation": live, "train": live}
        self.spans = {"validation": range(first, samples), "train": range(first - length)}
        self.summary = f"samples 0 to {first - length - 1}, and from {first} on to validate"

    def __getitem__(self, stream: str) -> list[int]:
        return self.users[stream]

    def _places(self, stream: str, cutter: Cutter, user: int) -> Sequence[int]:
        key, span = (stream, cutter.count, user), self.spans[stream]
        if key not in self._starts:
            starts = range(span.start, span.stop - cutter.length + 1)
            self._starts[key] = whole_targets(self._file, cutter, user, starts)
        return self._starts[key]

    def pick(
        self, stream: str, cutter: Cutter, count: int, generator: torch.Generator
    ) -> tuple[list[int], list[int]]:
        """Draw up to ``count`` users, and where each one's window starts."""
        pool = self.users[stream]
        users = [pool[at] for at in _shuffled(len(pool), generator)[:count]]
        if self.users["train"] == self.users["validation"]:  # Its windows stand in for users.
            users *= count
        return users, [pick(self._places(stream, cutter, user), generator) for user in users]
