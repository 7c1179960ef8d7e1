"""Cutting a file's histories into blocks, and reading and checking one of them."""

import math
import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from padtorch.core.checks import BadUserError
from padtorch.core.history import History, is_lost, sample_sizes
from padtorch.core.notes import PadtorchWarning
from padtorch.core.transfers import pinned_for
from padtorch.io import ChannelFile, sliding_windows
from padtorch.jobs.checksums import channels_checksum
from padtorch.task.calibrating import MOST_USERS

IF_LOST = "cut such samples out, or have them count as lost with fill_gaps"


class Block(NamedTuple):
    """Some histories of a file.

    Attributes:
        number: The block's.
        past: ``[window, time, rx, tx, freq]``, on the host.
        users: The batch index of each window.
        sizes: ``[window, time]``, as :func:`sample_sizes` gives them.
        checksum: That of what was read.
    """

    number: int
    past: History
    users: list[int]
    sizes: Tensor
    checksum: int

    @property
    def live(self) -> Tensor:
        """Mark ``[window]`` those that are not all zero."""
        return (self.sizes != 0).any(1)

    @property
    def lost(self) -> Tensor:
        """Mark ``[window, time]`` the samples that are all zero or not finite."""
        return is_lost(self.sizes)


class Histories:
    """All windows of ``length`` samples at some ``starts``, in blocks of about ``size``."""

    def __init__(self, file: ChannelFile, starts: range, length: int, size: int) -> None:
        self.file, self.starts, self.length = file, starts, length
        samples = max(len(starts) * length, starts[-1] - starts[0] + length)  # Of one user.
        self._users = max(1, size * length // samples)
        self._windows = max(1, size * length // max(length, starts.step))
        self._runs = math.ceil(len(starts) / self._windows)

    def __len__(self) -> int:
        return math.ceil(self.file.shape[0] / self._users) * self._runs

    def _span(self, number: int) -> tuple[range, slice]:
        """Return a block's users, and which of the starts it has."""
        group, run = divmod(number, self._runs)
        users = range(self.file.shape[0])[group * self._users :][: self._users]
        return users, slice(run * self._windows, (run + 1) * self._windows)

    def first_window(self, number: int) -> int:
        """Return the place of a block among all windows."""
        users, run = self._span(number)
        return users.start * len(self.starts) + run.start

    def _read(self, number: int) -> tuple[History, list[int], list[int], int]:
        """Return a block's windows, their users, their starts and their checksum."""
        users, run = self._span(number)
        starts = self.starts[run]
        times = slice(starts[0], starts[-1] + self.length)
        samples = self.file.read(slice(users.start, users.stop), times)
        windows = sliding_windows(samples, self.length, starts.step).flatten(0, 1)
        owners, firsts = [user for user in users for _ in starts], [*starts] * len(users)
        sounding = self.file.sounding(owners, firsts, self.length)
        checksum = channels_checksum(samples.contiguous(), *sounding)
        return History(windows, *sounding), owners, firsts, checksum

    def checksum(self, number: int) -> int:
        """Return that of a block."""
        return self._read(number)[-1]

    def read(self, number: int, device: torch.device, whole: bool) -> Block:
        """Read a block for a device. If it should be ``whole``, lost samples are pointed out."""
        past, users, starts, checksum = self._read(number)
        past = past._replace(data=pinned_for(past.data, device))
        block = Block(number, past, users, sample_sizes(past.data), checksum)
        if whole:
            self._check_whole(block, starts)
        return block

    def _check_whole(self, block: Block, starts: list[int]) -> None:
        """Refuse a history that ends in a lost sample, and warn of one that holds one."""
        lost, path = block.lost & block.live[:, None], self.file.path
        if block.past.observed is not None:
            lost &= block.past.observed.flatten(2).any(2)
        for at in lost[:, -1].nonzero()[:1, 0].tolist():
            raise BadUserError(
                f"{path}: batch {block.users[at]} is all zero at time "
                f"{starts[at] + self.length - 1}, the newest sample of a history; {IF_LOST}"
            )
        if lost.any():
            message = f"{path}: a history holds an all-zero sample; {IF_LOST}"
            warnings.warn(message, PadtorchWarning, stacklevel=2)


def first_windows(file: ChannelFile, start: int, length: int, device: torch.device) -> History:
    """Return the first history of some users. A later one would hold what is to be predicted."""
    users = list(range(min(file.shape[0], MOST_USERS)))
    data = file.read(slice(len(users)), slice(start, start + length))
    sounding = file.sounding(users, [start] * len(users), length)
    return History(data, *sounding).mapped(lambda x: x.to(device))
