"""Fitting any module to a task: its steps, its sounding, its repairs and its band."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from padtorch.channel.array import PanelArray
from padtorch.core.checks import Horizon, check_samples, horizon_argument, horizon_steps
from padtorch.core.constants import readable
from padtorch.core.history import Forecast, History
from padtorch.functional.doppler.interpolation import at_steps
from padtorch.functional.repair.resampling import fill_gaps, nearest_observed_tone, resample
from padtorch.io.options import Repairs
from padtorch.predictors.base import (
    Callee,
    Predictor,
    SoundingLayer,
    call,
    predicts_other_tones,
    takes,
)
from padtorch.predictors.baselines import HoldLast
from padtorch.predictors.learned.base import LearnedPredictor
from padtorch.predictors.wrappers.repair import Aligned
from padtorch.predictors.wrappers.resampled import NearestTone, even_history

_DENSE = 0.75  # Periods between soundings, on average.


class Adapter(SoundingLayer):
    """Calls any module, or a plain function, with a history that it can use.

    Args:
        module: Maps a history to its future. It gets the sounding if its ``forward`` names it.
        horizon: The steps to predict, if the module gives other ``outputs``.
        outputs: The steps that the module always gives. Others are picked or interpolated.
        history: The fewest and the most samples that the module takes.
        resample: Give it even, whole samples, whatever the sounding.
        fill_gaps: Take samples that are all zero or hold NaN for lost.
        options: Further arguments of each call.
    """

    def __init__(
        self,
        module: Callee,
        horizon: Horizon | None = None,
        *,
        outputs: Horizon | None = None,
        history: Sequence[int] | None = None,
        resample: bool = False,
        fill_gaps: bool = False,
        **options: Any,
    ) -> None:
        super().__init__()
        self.module, self.history, self.options = module, history and tuple(history), options
        self.resample, self.fill_gaps = resample, fill_gaps
        self.steps, self.outputs = (
            x if x is None else horizon_steps(x) for x in (horizon, outputs)
        )
        if self.steps is not None:
            self._check_steps(self.steps)

    def _check_steps(self, steps: Sequence[float]) -> None:
        outputs = self.outputs or steps
        gapless = isinstance(horizon_argument(outputs), int)
        if not (set(steps) <= set(outputs) or (gapless and max(steps) <= len(outputs))):
            raise ValueError(
                f"these weights predict the steps {list(outputs)}, found {list(steps)} in the "
                "horizon; ask for those, or train for others"
            )

    def inner(self) -> Callee | None:
        return None if self.resample else self.module

    def _spacing(self, given: History, steps: Horizon | None) -> tuple[History, Horizon | None]:
        """Count time in the mean spacing of dense soundings, so that resampling loses none."""
        steps = getattr(self.module, "steps", None) if steps is None else steps
        if given.times is None or steps is None or not isinstance(self.module, Predictor):
            return given, None
        times, wanted = given.checked().sample_times(), horizon_steps(steps)
        spacing = times.diff().mean().item() if readable(times) and times.diff().numel() else 1.0
        spacing = max(spacing, max(wanted) / getattr(self.module, "max_horizon", math.inf))
        if spacing > _DENSE or not type(self.module).__module__.startswith("padtorch."):
            return given, None
        return given._replace(times=times / spacing), [round(step / spacing, 9) for step in wanted]

    def _usable(self, given: History) -> History:
        """Mark or fill lost samples, resample, and trim."""
        if self.fill_gaps and takes(self, "observed"):
            given = given._replace(observed=given.checked().without_lost().observed).masked()
        elif self.fill_gaps:
            given = given._replace(data=fill_gaps(given.data))
        if self.resample and isinstance(self.module, HoldLast):  # It must not predict by the way.
            given = given.checked().masked()
            given = History(nearest_observed_tone(given.latest(), given.mask.any(-4, True)))
        elif self.resample:
            given = even_history(given)
        if self.history:
            given = given.checked().newest(self.history[1])
            check_samples(given.data.shape[-4], self.history[0], type(self.module).__name__)
        return given

    def _predict(self, history: History, steps: Horizon | None) -> Tensor:
        if self.resample and self.outputs is None:
            history, scaled = self._spacing(history, steps)
            steps = steps if scaled is None else scaled
        given, outputs = self._usable(history), self.outputs
        if outputs is None:
            return call(self.module, given, steps, **self.options)
        wanted = self.steps or outputs if steps is None else horizon_steps(steps)
        self._check_steps(wanted)
        future = call(self.module, given._replace(data=given.data.clone()), **self.options)

        def pick(chosen: Sequence[float]) -> Tensor:
            return torch.stack([future.select(-4, outputs.index(step)) for step in chosen], -4)

        if set(wanted) <= set(outputs):
            return pick(wanted)
        count = self.history[0] if self.history else given.data.shape[-4]
        past = resample(given.data, count, *given[1:]) if given.sounding() else given.data
        return at_steps(pick, past, wanted, len(outputs))

    def forecast(
        self,
        history: Tensor,
        times: Tensor | None = None,
        observed: Tensor | None = None,
        *,
        steps: Horizon | None = None,
    ) -> Forecast:
        """Return the module's own ``forecast``."""
        return call(
            self.module,
            self._usable(History(history, times, observed)),
            steps,
            True,
            **self.options,
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "outputs" not in state:  # One of the two classes that earlier releases had for this.
            state["_modules"] = {"module": next(iter(state["_modules"].values()))}
            outputs = horizon_steps(state.get("count") or state["trained_for"].horizon)
            state = vars(Adapter(nn.Identity(), outputs=outputs)) | state
        super().__setstate__(state)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        for key in [key for key in state if key.startswith(f"{prefix}predictor.")]:  # Likewise.
            state[f"{prefix}module.{key.removeprefix(f'{prefix}predictor.')}"] = state.pop(key)
        super()._load_from_state_dict(state, prefix, *rest)


def adapt(
    module: Callee,
    repairs: Repairs,
    *,
    uneven: bool = False,
    partial: bool = False,
    frequencies: Sequence[float] | None = None,
    array: PanelArray | None = None,
    on_array: bool = False,
) -> tuple[nn.Module, str | None]:
    """Fit a module to a task, and say in a few words how it takes part.

    Args:
        module: Any predictor, or a plain function.
        repairs: They come first.
        uneven: Whether it will be called with ``times``.
        partial: Whether it will be called with ``observed``.
        frequencies: The tones to predict, if not the history's own.
        array: The base station's, for aligning.
        on_array: Call a learned predictor with that array in place of its own.
    """
    options: dict[str, Any] = (
        {"array": array} if isinstance(module, LearnedPredictor) and on_array else {}
    )
    even = (uneven and not takes(module, "times")) or (partial and not takes(module, "observed"))
    notes = []
    if even and not isinstance(module, HoldLast):
        notes.append("each part alone, gaps filled" if partial else "gaps filled")
    fitted: nn.Module = Adapter(module, resample=even, fill_gaps=repairs.fill_gaps, **options)
    if repairs.align:
        fitted = Aligned(
            fitted,
            tones=repairs.tones,
            per_antenna=repairs.per_antenna,
            per_rx=repairs.per_rx,
            array=array,
        )
    if frequencies is not None and not predicts_other_tones(fitted):
        fitted = NearestTone(fitted, frequencies)
        notes.append("nearest sounded tone")
    return fitted, ", ".join(notes) or None
