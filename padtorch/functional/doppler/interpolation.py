"""Fractional steps for methods that predict whole ones."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from padtorch.core.checks import (
    MAX_HORIZON,
    Horizon,
    check_channel,
    horizon_steps,
    is_whole,
    whole_steps,
)
from padtorch.core.elementary import constant
from padtorch.core.frame import apply_taps, as_series, map_users
from padtorch.functional.doppler.grid import DopplerGrid
from padtorch.functional.doppler.model import fit_even_spectrum
from padtorch.functional.linalg.gram import time_gram

_BEHIND, _AHEAD = 16, 8  # Samples on each side of a fractional step.


def at_steps(
    predict: Callable[[tuple[int, ...]], Tensor],
    history: Tensor,
    horizon: Horizon,
    furthest: int = MAX_HORIZON,
) -> Tensor:
    """Return ``predict`` at the horizon's steps, interpolating those that are fractional.

    This is Wiener interpolation through the history and the predicted whole steps, with the user's
    Doppler spectrum within half a cycle per sample.

    Args:
        predict: Maps whole steps to ``[..., steps, rx, tx, freq]``.
        history: ``[..., time, rx, tx, freq]``.
        horizon: The wanted steps.
        furthest: The last step that ``predict`` can give.
    """
    if is_whole(horizon):
        return predict(whole_steps(horizon))
    steps = horizon_steps(horizon)
    check_channel(history, "history")
    recent = history[..., -_BEHIND:, :, :, :]
    known = recent.shape[-4]

    def around(step: float) -> range:
        whole = math.floor(step)
        return range(max(1 - known, whole + 1 - _BEHIND), min(furthest, whole + _AHEAD) + 1)

    nodes = sorted({node for step in (0, *steps) for node in around(step)})
    future = predict(tuple(node for node in nodes if node > 0))
    fractions = sorted({step for step in steps if step % 1})
    node_times, wanted = constant(nodes, history.device), constant(fractions, history.device)

    def interpolate(chunk: Tensor) -> Tensor:
        model = fit_even_spectrum(time_gram(as_series(chunk[:, : len(around(0))])))
        found: dict[float, Tensor] = {}
        for whole in {math.floor(step) for step in fractions}:
            span, inside = around(whole), [s for s in fractions if math.floor(s) == whole]
            size, first = len(span), nodes.index(span[0])
            grid = DopplerGrid(model.grid.frequencies, node_times[None, first : first + size])
            at = wanted.narrow(0, fractions.index(inside[0]), len(inside))
            taps = model._replace(grid=grid).interpolation_taps(at)[:, 0]
            between = apply_taps(chunk[:, first : first + size], taps).to(chunk.dtype)
            found.update(zip(inside, between.unbind(1), strict=True))
        return torch.stack([found[s] if s % 1 else chunk[:, nodes.index(int(s))] for s in steps], 1)

    return map_users(interpolate, torch.cat([recent, future], -4), method="interpolation", needed=1)


def map_whole_steps(
    function: Callable[[Sequence[int], Tensor], Tensor],
    history: Tensor,
    horizon: Horizon,
    **how: Any,
) -> Tensor:
    """Do :func:`map_users` and :func:`at_steps` for a function of whole steps and a chunk."""

    def predict(steps: Sequence[int]) -> Tensor:
        return map_users(partial(function, steps), history, **how)

    return at_steps(predict, history, horizon)
