"""Calling any module as a predictor: a user's own, trained or not, or a plain function."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from padtorch.channel.windows import Window
from padtorch.core.checks import Horizon, check_channel, check_samples, horizon_steps
from padtorch.core.elementary import columns
from padtorch.core.soundings import checked_observed, checked_times
from padtorch.functional.kernels.interpolation import at_steps
from padtorch.functional.repair.resampling import resample
from padtorch.io.weights import WeightsInfo
from padtorch.predictors.base import Predictor, Wrapper, sounding_arguments


class TrainedModule(Predictor):
    """Holds a user's module to the steps and the history that it was trained for."""

    def __init__(self, module: nn.Module, info: WeightsInfo, horizon: Horizon) -> None:
        super().__init__(horizon)
        self.module, self.history, self._trained = module, tuple(info.history), list(info.horizon)
        gapless = isinstance(horizon_argument(info.horizon), int)
        if not (gapless or set(self.steps) <= set(info.horizon)):
            raise ValueError(
                f"these weights predict the steps {info.horizon}, found {list(self.steps)} in the "
                "horizon; ask for those, or train for others"
            )

    def forward(
        self, history: Tensor, times: Tensor | None = None, observed: Tensor | None = None
    ) -> Tensor:
        check_channel(history, "history")
        check_samples(history.shape[-4], self.history[0], type(self.module).__name__)
        newest = slice(-self.history[1], None)
        if times is not None:
            times = checked_times(times, history)[..., newest]
        if observed is not None:
            observed = checked_observed(observed, history)[..., newest, :, :, :]
        sounding = sounding_arguments(self.module, times=times, observed=observed)
        future = self.module(history[..., newest, :, :, :].clone(), **sounding)

        def pick(steps: Sequence[float]) -> Tensor:
            return torch.stack([future.select(-4, self._trained.index(s)) for s in steps], -4)

        if set(self.steps) <= set(self._trained):
            return pick(self.steps)
        if sounding:
            history = resample(history[..., newest, :, :, :], self.history[0], times, observed)
        return at_steps(pick, history, self.steps, len(self._trained))

    def inner(self) -> nn.Module:
        return self.module


class Interpolated(Wrapper):
    """Reads fractional steps off a module that predicts the whole steps up to ``count``."""

    def __init__(self, predictor: nn.Module, count: int, horizon: Horizon) -> None:
        super().__init__(predictor)
        self.count, self.steps = count, horizon_steps(horizon)

    def forward(
        self, history: Tensor, times: Tensor | None = None, observed: Tensor | None = None
    ) -> Tensor:
        sounding = sounding_arguments(self.predictor, times=times, observed=observed)
        future = self.predictor(history.clone(), **sounding)
        if sounding:
            history = resample(history, history.shape[-4], times, observed)

        def pick(steps: Sequence[int]) -> Tensor:
            return columns(future.movedim(-4, -1), steps).movedim(-1, -4)

        return at_steps(pick, history, self.steps, self.count)


def horizon_argument(steps: Sequence[float]) -> Horizon:
    """Write steps as the plain count where that says the same, as most modules expect."""
    return len(steps) if list(steps) == list(range(1, len(steps) + 1)) else list(steps)


class Function(nn.Module):
    """A plain function of the history as a module. It gets the sounding if it names it."""

    def __init__(self, function: Callable[..., Tensor]) -> None:
        super().__init__()
        self.forward = function


def run_predictor(
    predictor: nn.Module, history: Tensor, steps: int, tones: int | None = None, **extras: Any
) -> Tensor:
    """Call any module on ``[user, time, rx, tx, freq]``, and check what it returns.

    The module gets copies, so what it does to them in place reaches nothing else.
    """
    copies = {name: x.clone() if isinstance(x, Tensor) else x for name, x in extras.items()}
    future = predictor(history.clone(), **copies)
    shape = (len(history), steps, *history.shape[2:4], tones or history.shape[4])
    if not isinstance(future, Tensor) or future.shape != shape or not future.is_complex():
        found = (
            f"{future.dtype} {list(future.shape)}"
            if isinstance(future, Tensor)
            else type(future).__name__
        )
        raise ValueError(
            f"{type(predictor).__name__} must return a complex tensor {list(shape)} "
            f"([user, steps, rx, tx, freq]), found {found}"
        )
    return future


def run_window(predictor: nn.Module, window: Window, **extras: Any) -> Tensor:
    """Predict a window's target. Where its steps differ by user, the predictor's follow them."""
    count, tones = window.target.shape[1], window.target.shape[-1]
    if window.steps is None:
        return run_predictor(predictor, window.history, count, tones, **window.sounding(), **extras)
    timed = next((m for m in predictor.modules() if isinstance(m, Predictor | Interpolated)), None)
    if timed is None:
        raise ValueError(
            f"with uneven samples each window has other steps, which {type(predictor).__name__} "
            "cannot be told; name its class in place of an instance, or subclass padtorch.Predictor"
        )
    kinds, kind = window.steps.round(decimals=9).unique(dim=0, return_inverse=True)
    future, before = torch.zeros_like(window.target), timed.steps
    try:
        for at, steps in enumerate(kinds.tolist()):
            users = (kind == at).nonzero()[:, 0].to(future.device)
            timed.steps = horizon_steps(steps)
            sounding = {name: x[users] for name, x in window.sounding().items()}
            found = run_predictor(
                predictor, window.history[users], count, tones, **sounding, **extras
            )
            future = future.index_copy(0, users, found.to(future.dtype))
    finally:
        timed.steps = before
    return future
