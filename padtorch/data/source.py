"""What every source of channels offers: a prepared drop for a split and an index."""

import copy
from abc import ABC, abstractmethod
from dataclasses import asdict
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from padtorch.channel.array import PanelArray
from padtorch.channel.drawn import Draw
from padtorch.channel.windows import Cutter, Window
from padtorch.core.history import History
from padtorch.functional.calibration.applying import at_tones, divided
from padtorch.io import fingerprints
from padtorch.io.channel_file import ChannelFile
from padtorch.io.options import Repairs
from padtorch.task import Case, Task
from padtorch.task.calibrating import response_for
from padtorch.task.prepared import Prepared

Split = Literal["train", "validation", "test"]
SPLITS: tuple[Split, ...] = ("train", "validation", "test")
Origin = ChannelFile | Draw | None
"""Where channels come from: a file, a function, or with None the case's generator."""


def function_name(draw: Draw) -> str:
    """Name a function that draws channels."""
    return getattr(draw, "__name__", type(draw).__name__)


class Source(ABC):
    """Makes any drop from its split and its index alone, so it does not matter who makes which.

    Attributes:
        case: Its task, as a user has it.
        seed: That of its random numbers.
        origin: Where the channels come from.
        own_split: The only split that it has, if it holds prepared users.
        array: The base station's, if it is known.
        cutter: What cuts its longest windows.
        dtype: The precision in which training's random stream measures users.
        per_drop: How many users are served together.
    """

    case: Case
    seed: int
    origin: Origin = None
    own_split: Split | None = None
    array: PanelArray | None
    cutter: Cutter
    dtype = torch.complex64
    per_drop: int

    @property
    @abstractmethod
    def task(self) -> Task:
        """What methods are given, and what is scored."""

    def terms(self, split: Split, index: int) -> tuple[Task, PanelArray | None]:
        """Return the task and the array of one drop, without making it."""
        return self.task, self.array

    @abstractmethod
    def _window(self, split: Split, index: int, device: torch.device) -> Window:
        """Return the users of one drop as they were measured, with the whole horizon."""

    @abstractmethod
    def heard(self) -> History:
        """Return the histories to calibrate on. They hold no target of any drop."""

    def response(self, repairs: Repairs | None = None) -> Tensor | None:
        """Return the response that some repairs, by default the case's, want. It is found once."""
        repairs = self.case.applied_repairs if repairs is None else repairs
        known = vars(self).setdefault("_responses", {})
        if (key := (repairs.calibrate, repairs.response)) not in known:
            known[key] = response_for(repairs, self.array, self.heard)
        return known[key]

    def window(self, split: Split, index: int, device: torch.device) -> Window:
        """Return one drop with the whole horizon. Any response is divided out of it."""
        window, response = self._window(split, index, device), self.response()
        if response is None:
            return window
        band = self.cutter.target_band
        target = divided(window.target, response if band is None else at_tones(response, band))
        return window._replace(history=divided(window.history, response), target=target)

    def drop(self, split: Split, index: int, device: torch.device | str = "cpu") -> Prepared:
        """Return the users of one drop, repaired and ready for any model."""
        window = self.window(split, index, torch.device(device))
        return Prepared.of(window, *self.terms(split, index))

    def provide(self, split: Split, size: int | None) -> int | None:
        """Get ready to give ``size`` distinct items, and return how many there will be.

        That is fewer if it holds fewer. Without a size it is all that it holds, or None if there
        is no end.
        """
        return size

    def for_validation(self, seed: int, drops: int) -> "Source":
        """Return the source of so many ``drops``, to validate a model that trains on this one."""
        other = copy.copy(self)
        other.seed = seed
        return other

    def trained_on(self) -> dict[str, Any]:
        """Return what a weights file records about these channels."""
        case, origin = self.case, self.origin
        found: dict[str, Any] = {"sample_snr_db": case.snr_range_db}
        found |= {"high_snr_share": case.high_snr_share, "impairments": asdict(case.impairments)}
        found |= {"sounding": asdict(case.sounding)}
        if isinstance(origin, ChannelFile):
            return {"file": origin.path.name, "shape": origin.shape, **found}
        if origin is not None:
            return {"function": function_name(origin), **found}
        simulated = {"scenario": asdict(case.scenario), "mix": asdict(case.mix)}
        return {**simulated, "channel": case.channel, **found}

    def fingerprints_of(self, split: Split) -> np.ndarray:
        """Return those by which the users of a split are recognised later."""
        return fingerprints.NONE

    def _training_channels(self, size: int | None) -> str:
        generated = f"generated {self.case.channel.upper()} channels"
        channels = function_name(self.origin) if callable(self.origin) else generated
        return channels if size is None else f"{channels}, {size} users in all"

    def training_summary(self, size: int | None) -> str:
        """Say in a line what is trained on, and what is added to it."""
        case, channels = self.case, self._training_channels(size)
        levels = " to ".join(f"{level:g}" for level in dict.fromkeys(case.snr_range_db or ()))
        noise = f"noise at an SNR of {levels} dB" if levels else "no noise"
        is_faulty = case.impairments.active or case.mix.faulty
        faults = " Measurement faults are added to the history." if is_faulty else ""
        return f"Training on {channels}; {noise} is added (see sample_snr_db).{faults}"
