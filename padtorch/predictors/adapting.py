"""Fitting any predictor to a task: repairs, uneven or partial soundings, and another band."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from padtorch.channel.windows import Window
from padtorch.core.soundings import checked_observed
from padtorch.functional.kernels.completion import latest_observed
from padtorch.functional.repair.alignment import live_tones, tone_mask
from padtorch.functional.repair.gaps import blank_missing
from padtorch.functional.repair.resampling import nearest_observed_tone
from padtorch.predictors.base import Wrapper, sounding_arguments, takes
from padtorch.predictors.hold_last import HoldLast
from padtorch.predictors.other_band import NearestTone
from padtorch.predictors.repair import Aligned, with_repairs
from padtorch.predictors.resampled import Resampled


@dataclass(frozen=True)
class Repairs:
    """What to mend in a measured history.

    Args:
        align: Remove each sample's phase, timing offset and gain, and hide junk tones.
        fill_gaps: Interpolate samples that are all zero or hold NaN.
        per_antenna: Align a phase that jumps for each antenna on its own.
        tones: The live subcarriers for aligning; by default they are found.
    """

    align: bool = False
    fill_gaps: bool = False
    per_antenna: bool = False
    tones: Sequence[int] | None = None

    def __post_init__(self) -> None:
        if (self.per_antenna or self.tones is not None) and not self.align:
            raise ValueError("per_antenna and tones are options of aligning; add align")


class _HoldObserved(Wrapper):
    """Holds each entry's newest observed value: no prediction, under any sounding."""

    def forward(
        self, history: Tensor, times: Tensor | None = None, observed: Tensor | None = None
    ) -> Tensor:
        seen = checked_observed(observed, history)
        held = latest_observed(torch.where(seen, history, 0), seen)
        return self.predictor(nearest_observed_tone(held, seen.any(1, keepdim=True)))

    def inner(self) -> Any:
        return None


class _SkipLost(Wrapper):
    """Tells a predictor that can use ``observed`` which samples are lost."""

    def forward(
        self, history: Tensor, times: Tensor | None = None, observed: Tensor | None = None
    ) -> Tensor:
        seen = checked_observed(observed, history)
        history, lost = blank_missing(torch.where(seen, history, 0), None)
        seen = seen & ~lost[..., None, None, None]
        return self.predictor(
            history, **sounding_arguments(self.predictor, times=times, observed=seen)
        )


def adapt(
    module: nn.Module,
    repairs: Repairs,
    *,
    uneven: bool = False,
    partial: bool = False,
    frequencies: Sequence[float] | None = None,
) -> tuple[nn.Module, str | None]:
    """Wrap a module in what it needs for a task, and say in a few words how it takes part.

    Args:
        module: Any predictor.
        repairs: They come first.
        uneven: Whether it will be called with ``times``.
        partial: Whether it will be called with ``observed``.
        frequencies: The tones to predict, if not the history's own.
    """
    notes, reaches = [], any(getattr(m, "frequencies", None) is not None for m in module.modules())
    if (uneven and not takes(module, "times")) or (partial and not takes(module, "observed")):
        if isinstance(module, HoldLast):
            module = _HoldObserved(module)
        else:
            module = Resampled(module)
            notes.append("each part alone, gaps filled" if partial else "gaps filled")
    if repairs.fill_gaps and takes(module, "observed"):
        module = _SkipLost(module)
    else:
        module = with_repairs(module, align=False, fill_gaps=repairs.fill_gaps)
    if repairs.align:
        module = Aligned(module, tones=repairs.tones, per_antenna=repairs.per_antenna)
    if frequencies is not None and not reaches:
        module = NearestTone(module, frequencies)
        notes.append("nearest sounded tone")
    return module, ", ".join(notes) or None


def scored_entries(window: Window, repairs: Repairs) -> Tensor | None:
    """Return the mask of the target's entries that count, or None for all.

    Aligning leaves out the tones that are not live.
    """
    tones = window.history.shape[-1]
    if not repairs.align or window.observed is not None or window.target.shape[-1] != tones:
        return window.scored
    if repairs.tones is not None:
        return tone_mask(repairs.tones, tones, window.target.device)
    return live_tones(window.history, per_antenna=repairs.per_antenna)[:, None, None, None]
