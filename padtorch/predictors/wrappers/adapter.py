"""Letting a module with fixed outputs, or a plain function, serve any steps."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from padtorch.core.checks import Horizon, check_samples, horizon_argument, horizon_steps
from padtorch.core.history import Forecast, History
from padtorch.functional.doppler.interpolation import at_steps
from padtorch.functional.repair.resampling import resampled
from padtorch.predictors.base import Callee, SoundingLayer
from padtorch.predictors.calling import call


class Adapter(SoundingLayer):
    """Calls any module, or a plain function, with a history that it can use.

    Args:
        module: Maps a history to its future. It gets the sounding if its ``forward`` names it.
        horizon: The steps to predict, if the module gives other ``outputs``.
        outputs: The steps that the module always gives. Others are picked or interpolated.
        history: The fewest and the most samples that the module takes.
        options: Further arguments of each call.
    """

    def __init__(
        self,
        module: Callee,
        horizon: Horizon | None = None,
        *,
        outputs: Horizon | None = None,
        history: Sequence[int] | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        self.module, self.history, self.options = module, history and tuple(history), options
        self.steps, self.outputs = (
            x if x is None else horizon_steps(x) for x in (horizon, outputs)
        )
        if self.steps is not None:
            self._check_steps(self.steps)

    @property
    def max_horizon(self) -> int | None:
        """The last of the module's whole steps, if it gives them all: up to it, any step works."""
        count = self.outputs and horizon_argument(self.outputs)
        return count if isinstance(count, int) else None

    def _check_steps(self, steps: Sequence[float]) -> None:
        outputs = self.outputs or steps
        if not (set(steps) <= set(outputs) or max(steps) <= (self.max_horizon or 0)):
            raise ValueError(
                f"these weights predict the steps {list(outputs)}, found {list(steps)} in the "
                "horizon; ask for those, or train for others"
            )

    def inner(self) -> Callee | None:
        return self.module

    def _usable(self, given: History) -> History:
        """Trim the history to what the module takes."""
        if self.history:
            given = given.checked().newest(self.history[1])
            check_samples(given.data.shape[-4], self.history[0], type(self.module).__name__)
        return given

    def _predict(self, history: History, steps: Horizon | None) -> Tensor:
        given, outputs = self._usable(history), self.outputs
        if outputs is None:
            return call(self.module, given, self.steps if steps is None else steps, **self.options)
        wanted = self.steps or outputs if steps is None else horizon_steps(steps)
        self._check_steps(wanted)
        future = call(self.module, given._replace(data=given.data.clone()), **self.options)

        def pick(chosen: Sequence[float]) -> Tensor:
            return torch.stack([future.select(-4, outputs.index(step)) for step in chosen], -4)

        if set(wanted) <= set(outputs):
            return pick(wanted)
        count = self.history[0] if self.history else given.data.shape[-4]
        past = resampled(given, count) if given.sounding() else given.data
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
        given = self._usable(History(history, times, observed))
        return call(
            self.module, given, self.steps if steps is None else steps, True, **self.options
        )

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Also take the weights under ``predictor``, as the other wrappers name them."""
        for key in [key for key in state if key.startswith(f"{prefix}predictor.")]:
            state[f"{prefix}module.{key.removeprefix(f'{prefix}predictor.')}"] = state.pop(key)
        super()._load_from_state_dict(state, prefix, *rest)


def unwrapped(predictor: nn.Module) -> nn.Module:
    """Return a predictor without the adapter around it."""
    return predictor.get_submodule("module" if isinstance(predictor, Adapter) else "")
