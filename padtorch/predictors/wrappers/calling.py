"""Running a predictor on the windows of a comparison or a training run."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from padtorch.channel.windows import Window
from padtorch.core.checks import Horizon
from padtorch.core.elementary import phasor, unit_phase, unit_power
from padtorch.core.history import History
from padtorch.functional.repair.live_tones import live_tones, tone_mask
from padtorch.functional.repair.timing import band_position, peak_timing
from padtorch.io.options import Repairs
from padtorch.predictors.base import Wrapper, call
from padtorch.predictors.wrappers.adapter import Adapter


def run_predictor(
    predictor: nn.Module,
    history: History,
    shape: Sequence[int],
    steps: Horizon | None = None,
    forecast: bool = False,
) -> list[Tensor]:
    """Call any module, and check that it returns ``[user, steps, rx, tx, freq]`` of this shape.

    The module gets copies, so what it does to them in place reaches nothing else. With
    ``forecast``, its stated error follows the prediction.
    """
    copies = {name: x.clone() for name, x in history.sounding().items()}
    result = call(predictor, History(history.data.clone(), **copies), steps, forecast)
    future, *error = result if forecast else [result]
    if not isinstance(future, Tensor) or future.shape != tuple(shape) or not future.is_complex():
        found = (
            f"{future.dtype} {list(future.shape)}"
            if isinstance(future, Tensor)
            else type(future).__name__
        )
        own = next((x for x in predictor.modules() if not isinstance(x, Adapter | Wrapper)), None)
        raise ValueError(
            f"{'a function' if own is None else type(own).__name__} must return a complex tensor "
            f"{list(shape)} ([user, steps, rx, tx, freq]), found {found}"
        )
    return [future, *error]


def run_forecast(predictor: nn.Module, window: Window, forecast: bool = True) -> list[Tensor]:
    """Do :func:`run_predictor` for a window. Users whose steps differ get a call of their own."""
    if window.steps is None:
        return run_predictor(predictor, window.past, window.target.shape, None, forecast)
    kinds, kind = window.steps.round(decimals=9).unique(dim=0, return_inverse=True)
    parts, kind = [], kind.to(window.target.device)
    for at, steps in enumerate(kinds.tolist()):
        users = (kind == at).nonzero()[:, 0]
        sounding = {name: x[users] for name, x in window.past.sounding().items()}
        past = History(window.history[users], **sounding)
        shape = (len(users), *window.target.shape[1:])
        parts.append(run_predictor(predictor, past, shape, steps, forecast))
    order = kind.argsort(stable=True).argsort()
    return [torch.cat(column)[order] for column in zip(*parts, strict=True)]


def run_window(predictor: nn.Module, window: Window) -> Tensor:
    """Predict a window's target."""
    return run_forecast(predictor, window, forecast=False)[0]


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


def with_antenna_phases(predicted: Tensor, target: Tensor, repairs: Repairs) -> Tensor:
    """Give ``[user, steps, rx, tx, freq]`` the target's phase on each antenna whose phase jumps.

    The target's own jumps are new, so nobody can predict them.
    """
    if not (repairs.per_antenna or repairs.per_rx):
        return predicted
    products = unit_power(predicted).conj() * unit_power(target)
    products = products if repairs.per_antenna else products.sum(3, keepdim=True)
    slope = peak_timing(products.flatten(2, 3))[..., None, None, None]
    ramp = phasor(-slope * band_position(target.shape[-1], target.device), products.dtype)
    return predicted * unit_phase((products * ramp).sum(-1, keepdim=True))
