"""The bounded part of a file that its checks look at."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from padtorch.channel.array import PanelArray
from padtorch.io.clocks import Clock
from padtorch.io.parts import Part, Parts

MOST_ENTRIES = 1 << 21  # In the stretches, and in the neighbours.
_STRETCHES = 8
_LONGEST = 256  # Samples in a stretch.
_GLANCE = 16  # Samples that are enough to show what kind of values a file holds.
_NEIGHBOURS = 32


def _spread(count: int, last: int) -> list[int]:
    return [at * last // max(1, count - 1) for at in range(count)]


@dataclass
class Sample:
    """How a file was opened, and some of its values. Those are read when a check asks for them.

    Attributes:
        read: Gives ``[user, time, rx, tx, freq]`` for two slices, with any NaN.
        shape: The file's.
        parts: Its history, and its target if it has one.
        array: The base station's, if it is known.
        clock: How its times were read, if it has any.
        masked: Whether it has a mask.
        fft_order: Whether it is read with ``fftshift``.
    """

    read: Callable[[slice, slice], Tensor]
    shape: tuple[int, ...]
    parts: Sequence[Part | Parts]
    array: PanelArray | None
    clock: Clock | None
    masked: bool
    fft_order: bool

    @cached_property
    def stretches(self) -> Tensor:
        """``[user, stretch, time, rx, tx, freq]``, spread over the users, or else over time."""
        users, samples = self.shape[:2]
        room = MOST_ENTRIES // math.prod(self.shape[2:])
        length = min(samples, _LONGEST, max(room // _STRETCHES, min(room, _GLANCE)))
        most = min(_STRETCHES, room // length)
        if self.parts[0].scattered:  # Each read is a pass over the file.
            return self.read(slice(most), slice(length))[:, None]
        chosen = _spread(min(users, most), users - 1)
        starts = _spread(min(most // len(chosen), samples // length), samples - length)
        places = [(slice(x, x + 1), slice(at, at + length)) for x in chosen for at in starts]
        return torch.cat([self.read(*place) for place in places]).unflatten(0, (len(chosen), -1))

    @cached_property
    def runs(self) -> Tensor:
        """The stretches as ``[run, time, rx, tx, freq]`` without NaN, and none that is all zero."""
        runs = self.stretches.flatten(0, 1).nan_to_num(0, 0, 0)
        live = runs.flatten(1).any(1)
        return runs[live] if live.any() else runs

    @property
    def glance(self) -> Tensor:
        """The first samples of the runs."""
        return self.runs[:, :_GLANCE]

    @cached_property
    def neighbours(self) -> Tensor:
        """``[user, rx, tx, freq]``: the first sample of the first users."""
        users = min(_NEIGHBOURS, MOST_ENTRIES // math.prod(self.shape[2:]))
        return self.read(slice(users), slice(1))[:, 0].nan_to_num(0, 0, 0)

    @cached_property
    def polar(self) -> tuple[Tensor, Tensor] | None:
        """The first amplitudes and phases ``[time, rx, tx, freq]``, if the file stores such."""
        part = self.parts[0].files[0]
        return part.polar(range(min(part.layout.shape[1], self.glance.shape[1])))
