"""The plain channels of ``padtorch generate``, block by block."""

import math
import warnings
from functools import partial

import torch
from jsonargparse import Namespace
from torch import Tensor

from padtorch.channel import CDL
from padtorch.channel.seeds import stream_generator
from padtorch.core.checks import band_tones
from padtorch.core.limits import check_file_size
from padtorch.core.notes import PadtorchWarning
from padtorch.io.channel_file import BLOCK_BYTES

_MAX_BLOCK_USERS = 1024  # Bounds the memory of the rays when channels are small.


def _further_tones(values: Namespace) -> list[int]:
    band, count = band_tones(values.target_band), values.scenario.subcarriers
    if band is None and values.redraw_phases:
        raise ValueError("redraw_phases needs a target_band")
    if band is not None and band.start < count:
        raise ValueError(
            f"target_band must lie after the {count} sounded tones, so from {count} on"
        )
    return list(range(count, band.stop if band else count))


class Channels:
    """The channels that the command's built options describe.

    Each stream of random numbers runs through all blocks. So blocks must be asked for in ascending
    order, and those that are left out still make their draws.

    Attributes:
        shape: ``[user, time, rx, tx, freq]``.
        further: The tones beyond the sounded ones.
        times: ``[user or 1, time]``, if they are uneven.
        observed: The mask, if there is one.
    """

    def __init__(self, values: Namespace, device: torch.device) -> None:
        self.values, self.device, self.dtype = values, device, getattr(torch, values.dtype)
        self.model, self.further = CDL(values.scenario), _further_tones(values)
        rx, tx, tones = values.scenario.sample_shape
        self.shape = values.users, values.steps, rx, tx, tones + len(self.further)
        check_file_size(math.prod(self.shape) * self.dtype.itemsize, values.output)
        self._channels = torch.Generator().manual_seed(values.seed)
        streams = (stream_generator(values.seed, "dataset", at) for at in range(3))
        self._faults, staggers, self._phases = streams
        self._schedule(staggers)
        self._span = max(1, BLOCK_BYTES // (2 * math.prod(self.shape[2:]) * self.dtype.itemsize))
        self._size = min(max(1, self._span // values.steps), _MAX_BLOCK_USERS)
        self._runs, self._next = math.ceil(values.steps / self._span), 0

    def _schedule(self, generator: torch.Generator) -> None:
        sounding, shape = self.values.sounding, self.values.scenario.sample_shape
        users, steps = self.shape[:2]
        if note := sounding.comb_note(self.values.scenario):
            warnings.warn(note, PadtorchWarning, stacklevel=2)
        self._slots, times, observed = sounding.schedule(
            steps, shape, users=users, generator=generator
        )
        if observed is not None and observed.ndim < 5:
            observed = observed[None]
        if observed is not None and self.further:
            sounded = observed.expand(-1, -1, -1, -1, shape[2])
            observed = torch.nn.functional.pad(sounded, (0, len(self.further)), value=True)
        self.times, self.observed = None if sounding.even else times.view(-1, steps), observed

    def __len__(self) -> int:
        return math.ceil(self.shape[0] / self._size) * self._runs

    def place(self, number: int) -> tuple[slice, slice]:
        """Return a block's users and samples."""
        group, run = divmod(number, self._runs)
        user, time = group * self._size, run * self._span
        return (
            slice(user, min(user + self._size, self.shape[0])),
            slice(time, min(time + self._span, self.shape[1])),
        )

    def _draw_rays(self, users: slice, times: slice) -> None:
        """Draw them at a group's first block."""
        if times.start == 0:
            count = users.stop - users.start
            self._rays = self.model.rays(count, generator=self._channels, device=self.device)
            self._far = (
                self._rays.redrawn(self._phases) if self.values.redraw_phases else self._rays
            )

    def _measured(self, clean: Tensor) -> Tensor:
        values = self.values
        return values.impairments.measure(clean, values.sample_snr_db, generator=self._faults)

    def _skip(self, number: int) -> None:
        users, times = self.place(number)
        self._draw_rays(users, times)
        shape = (
            users.stop - users.start,
            times.stop - times.start,
            *self.values.scenario.sample_shape,
        )
        self._measured(torch.empty(shape, dtype=self.dtype, device="meta"))

    def block(self, number: int) -> Tensor:
        """Return a block that comes after all that have been asked for."""
        for skipped in range(self._next, number):
            self._skip(skipped)
        self._next, scenario = number + 1, self.values.scenario
        users, times = self.place(number)
        self._draw_rays(users, times)
        received = partial(
            self.values.hardware.apply,
            array=scenario.bs_array,
            subcarrier_spacing_hz=scenario.subcarrier_spacing_hz,
            subcarriers=scenario.subcarriers,
        )
        when = (self._slots[users] if self._slots.ndim > 1 else self._slots)[..., times]
        block = self._measured(received(self.model.at(self._rays, when, dtype=self.dtype)))
        if self.further:
            beyond = self.model.at(self._far, when, self.further, dtype=self.dtype)
            block = torch.cat([block, received(beyond, tones=self.further)], -1)
        if self.observed is not None:
            mask = self.observed.expand(self.shape[0], -1, -1, -1, -1)[users, times]
            block = block * mask.to(self.device)
        return block
