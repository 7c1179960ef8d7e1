"""A history and its future, cut from rays or from a recording as a sounding says."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from padtorch.channel.cdl import CDL
from padtorch.channel.rays import Rays
from padtorch.channel.sounding import Sounding
from padtorch.core.checks import horizon_steps, is_whole
from padtorch.core.elementary import constant
from padtorch.core.history import History
from padtorch.core.precision import always_mixed


class Window(NamedTuple):
    """What a predictor is given, and what it aims at.

    Attributes:
        history: ``[user, time, rx, tx, freq]``.
        target: ``[user, steps, rx, tx, freq]``.
        times: ``[user, time]`` in periods, or None for even samples.
        observed: The history's mask, or None for whole samples.
        steps: ``[user, steps]`` in periods, if they differ from window to window.
        scored: The target's mask, or None if all of it is known.
    """

    history: Tensor
    target: Tensor
    times: Tensor | None = None
    observed: Tensor | None = None
    steps: Tensor | None = None
    scored: Tensor | None = None

    def masked(self, history: Tensor) -> "Window":
        """Return the window with this history, less what was not observed."""
        return self._replace(history=History(history, observed=self.observed).masked().data)

    def newest(self, count: int) -> "Window":
        """Keep at most ``count`` of the newest samples of the history."""
        history, times, observed = self.past.newest(count)
        return self._replace(history=history, times=times, observed=observed)

    @property
    def past(self) -> History:
        """The history with its sounding."""
        return History(self.history, self.times, self.observed)


@dataclass(frozen=True)
class Cutter:
    """Makes windows of ``count`` soundings and of the ``steps``, in slots, after the newest.

    ``target_band`` lists the target's tones, and of a recording the first ``sounded`` are history.
    With ``instants``, the target holds the steps after each of those counts of soundings in turn.
    """

    sounding: Sounding
    count: int
    steps: tuple[float, ...]
    target_band: range | None = None
    sounded: int | None = None
    instants: tuple[int, ...] = ()

    @property
    def periods(self) -> tuple[float, ...]:
        """The steps as a predictor counts them."""
        return horizon_steps([step / self.sounding.period for step in self.steps])

    @property
    def counts(self) -> tuple[int, ...]:
        """After how many soundings there is a target."""
        return self.instants or (self.count,)

    def split(self, window: Window) -> list[Window]:
        """Return the window of each instant, with all soundings up to it."""

        def part(x: Tensor | None, at: int) -> Tensor | None:
            return None if x is None else x.chunk(len(self.counts), 1)[at]

        history, target, times, observed, steps, scored = window
        return [
            Window(
                history[:, :count],
                target.chunk(len(self.counts), 1)[at],
                None if times is None else times[:, :count],
                None if observed is None else observed[..., :count, :, :, :],
                part(steps, at),
                part(scored, at),
            )
            for at, count in enumerate(self.counts)
        ]

    @property
    def length(self) -> int:
        """How many slots of a recording one window takes."""
        if not is_whole(self.steps):
            raise ValueError(
                f"a recording holds nothing to compare with between its samples, found the steps "
                f"{list(self.steps)}; use whole steps, or sound it less often with "
                "sounding.period_slots and score the slots in between"
            )
        return self.sounding.span(self.count) + int(max(self.steps))

    def _plan(
        self,
        shape: Sequence[int],
        users: int,
        generators: Sequence[torch.Generator],
        device: torch.device,
    ) -> tuple[Tensor, Tensor, Tensor | None, Tensor | None]:
        """Return the slots of history and target, each ``[user, time]``, the times and the mask."""
        plan = partial(self.sounding.schedule, self.count, shape, users=users // len(generators))
        plans = [
            plan(generator=g) for g in generators[: None if self.sounding.stagger_slots else 1]
        ]
        slots = (
            torch.cat([p.slots.view(-1, self.count) for p in plans]).to(device).expand(users, -1)
        )
        times = None if self.sounding.even else slots.double() / self.sounding.period
        masks = [p.observed.to(device) for p in plans if p.observed is not None]
        observed = next(iter(masks), None)
        if observed is not None and observed.ndim == 5:  # Each user has its own.
            observed = torch.cat(masks)
        newest = slots[:, [count - 1 for count in self.counts], None]
        steps = always_mixed(constant)(self.steps, device)
        return slots, (newest + steps).flatten(1), times, observed

    def from_rays(
        self, model: CDL, rays: Rays, generators: Sequence[torch.Generator], far: Rays | None = None
    ) -> Window:
        """Synthesise windows. Each generator staggers an equal share; ``far`` gives the target."""
        shape, device = model.scenario.sample_shape, rays.power.device
        slots, ahead, times, observed = self._plan(shape, len(rays), generators, device)
        if self.target_band is None:
            both = model.at(rays, torch.cat([slots, ahead], 1))
            return Window(both[:, : self.count], both[:, self.count :], times, observed)
        target = model.at(far or rays, ahead, list(self.target_band))
        return Window(model.at(rays, slots), target, times, observed)

    def tones(self, count: int) -> tuple[slice, slice]:
        """Return the history's and the target's tones in a recording of ``count`` tones."""
        if (band := self.target_band) is None:
            return slice(count), slice(count)
        sounded = self.sounded or band.start
        if band.start < 0 or band.stop > count or not 0 < sounded <= count:
            raise ValueError(
                f"the channels have the tones 0 to {count - 1}, which must hold the first "
                f"{sounded} as history and the target_band {band.start} to {band[-1]}"
            )
        return slice(sounded), slice(band.start, band.stop)

    def from_recording(self, recording: Tensor, generators: Sequence[torch.Generator]) -> Window:
        """Cut one window from each of ``[user, length, rx, tx, freq]``."""
        sounded, wanted = self.tones(recording.shape[-1])
        shape = recording[..., sounded].shape[2:]
        slots, ahead, times, observed = self._plan(
            shape, len(recording), generators, recording.device
        )
        users = torch.arange(len(recording), device=recording.device)[:, None]
        history = recording[..., sounded][users, slots]
        target = recording[..., wanted][users, ahead.long()]
        return Window(history, target, times, observed)

    def with_own_sounding(
        self, window: Window, times: Tensor | None, observed: Tensor | None
    ) -> Window:
        """Add the times and the mask, for the whole recording, that a file came with."""
        if (times is not None or observed is not None) and self.sounding != Sounding():
            raise ValueError("the file has sample times or a mask of its own; leave out sounding")
        newest = [count - 1 for count in self.counts for _ in self.steps]
        device = window.history.device
        ahead = [count - 1 + int(step) for count in self.counts for step in self.steps]
        if times is not None:
            steps = times[:, ahead] - times[:, newest]
            window = window._replace(times=times[:, : self.count].to(device), steps=steps)
        if observed is not None:
            sounded, wanted = (
                self.tones(observed.shape[-1]) if observed.shape[-1] > 1 else (slice(1),) * 2
            )
            past, future = observed[:, : self.count, ..., sounded], observed[:, ahead][..., wanted]
            window = window._replace(observed=past.to(device), scored=future.to(device))
        return window


def keep_lost(measured: Tensor, history: Tensor) -> Tensor:
    """Undo what noise added to a recording's lost samples and empty tones, which are all zero."""
    alive = history != 0
    return measured * (
        alive.flatten(2).any(2)[..., None, None, None]
        & alive.flatten(1, 3).any(1)[:, None, None, None]
    )
