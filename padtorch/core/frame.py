"""The frame around every predictor: checks, leading axes, chunks, scale and NaN."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import get_worker_info

from padtorch.core.checks import check_samples
from padtorch.core.chunks import map_chunks_to_many
from padtorch.core.constants import is_traced
from padtorch.core.elementary import item_scale, rescale
from padtorch.core.gradients import wants_gradient
from padtorch.core.history import Checked, History
from padtorch.core.precision import guarded, widen, without_autocast


def without_autograd(*inputs: Tensor) -> AbstractContextManager[Any]:
    """Return ``inference_mode``, which makes small operations cheaper, if no gradient is wanted."""
    if is_traced() or any(type(x) is not Tensor for x in inputs):
        return nullcontext()
    return nullcontext() if wants_gradient(*inputs) else torch.inference_mode()


def map_histories(
    function: Callable[..., Sequence[Tensor]],
    history: History,
    *extras: Tensor,
    method: str,
    needed: int = 2,
    newest: int | None = None,
    cost: float = 1.0,
    learnable: bool = False,
    degrees: Sequence[int] = (1, 2),
) -> list[Tensor]:
    """Run a scale-equivariant ``function`` of a :class:`History` with one leading axis.

    The function sees each user at a peak near one, with zeros where nothing was observed. A user
    with nothing observed, or with a NaN or an infinity among what was, comes back all NaN.

    Args:
        function: Returns tensors ``[user, ...]`` in either precision.
        history: With any leading axes; it is checked here, unless it has been.
        extras: Further tensors with the same leading axes, passed on unscaled.
        method: The name that errors use.
        needed: The fewest samples that the method can work with.
        newest: How many samples it uses at most.
        cost: As for :func:`map_chunks`.
        learnable: Whether the function holds tensors of its own that may want gradients.
        degrees: For each result, the power of the history's scale that it follows.
    """
    history = history.rebased() if isinstance(history, Checked) else history.checked()
    check_samples(history.data.shape[-4], needed, method)
    sounding = history.sounding()
    # A DataLoader's worker cannot hand on a result that carries the gradients of weights.
    tracked = learnable and (is_traced() or get_worker_info() is None)

    def scaled(data: Tensor, *rest: Tensor) -> list[Tensor]:
        with nullcontext() if tracked else without_autograd(data, *rest), without_autocast(data):
            chunk = History(data, **dict(zip(sounding, rest, strict=False))).masked()
            scale = item_scale(chunk.data).flatten()
            chunk = chunk if newest is None else chunk.newest(newest)
            if chunk.observed is not None:
                scale = torch.where(chunk.observed.flatten(1).any(1), scale, torch.nan)
            unit = guarded(rescale(chunk.data, (1 / scale).view(-1, 1, 1, 1, 1)))
            times = None if chunk.times is None else widen(chunk.times)
            results = function(chunk._replace(data=unit, times=times), *rest[len(sounding) :])
        # Out here, the products are ordinary tensors again.
        return [_scale_back(x, scale, degrees[at], data.dtype) for at, x in enumerate(results)]

    def in_pieces(given: History) -> list[Tensor]:
        inputs = given.data, *given.sounding().values(), *extras
        return map_chunks_to_many(scaled, *inputs, item_dims=4, cost=cost, learnable=tracked)

    return list(history.by_coverage(in_pieces))


def _scale_back(x: Tensor, scale: Tensor, degree: int, dtype: torch.dtype) -> Tensor:
    factor = (scale if degree == 1 else scale**degree + 0 * scale).view(-1, *[1] * (x.ndim - 1))
    scaled = rescale(x.to(dtype), factor) if x.is_complex() else x.to(factor.dtype) * factor
    return scaled.contiguous()


def map_users(function: Callable[..., Tensor], data: Tensor, *extras: Tensor, **how: Any) -> Tensor:
    """Do as :func:`map_histories`, for a function from even, whole samples to one channel."""
    found = map_histories(lambda x, *rest: [function(x.data, *rest)], History(data), *extras, **how)
    return found[0]


def as_series(history: Tensor) -> Tensor:
    """View ``[user, time, rx, tx, freq]`` as ``[user, series, time]``."""
    return history.flatten(2).mT


def apply_taps(history: Tensor, taps: Tensor) -> Tensor:
    """Filter every entry of each user with that user's taps, ``[user, order, steps]``.

    The taps weigh the newest ``order`` samples, oldest first.
    """
    recent = history[:, -taps.shape[-2] :].flatten(2).to(taps.dtype)
    return (taps.mT @ recent).unflatten(2, history.shape[2:])
