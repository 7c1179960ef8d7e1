"""The frame around every predictor: checks, leading axes, chunks, scale and NaN."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from padtorch.core.checks import check_channel, check_samples
from padtorch.core.chunks import map_chunks
from padtorch.core.constants import is_traced
from padtorch.core.elementary import item_scale, rescale
from padtorch.core.precision import guarded


def without_autograd(*inputs: Tensor) -> AbstractContextManager[Any]:
    """Return ``inference_mode``, which makes small operations cheaper, if no gradient is wanted."""
    if is_traced() or any(type(x) is not Tensor for x in inputs):
        return nullcontext()
    backward = torch.is_grad_enabled() and any(x.requires_grad for x in inputs)
    forward = any(unpack_dual(x).tangent is not None for x in inputs)
    return nullcontext() if backward or forward else torch.inference_mode()


def map_users(
    function: Callable[..., Tensor],
    history: Tensor,
    *extras: Tensor,
    method: str,
    needed: int,
    cost: float = 1.0,
    learnable: bool = False,
) -> Tensor:
    """Run a scale-equivariant ``function`` of ``[user, time, rx, tx, freq]`` on a history.

    The function sees each user at a peak near one. A user with a NaN or an infinity anywhere
    comes back all NaN.

    Args:
        function: Returns ``[user, steps, rx, tx, freq]`` in either complex precision.
        history: ``[..., time, rx, tx, freq]``.
        extras: Further tensors with the same leading axes, passed on unscaled.
        method: The name that errors use.
        needed: The fewest samples that the method can work with.
        cost: As for :func:`map_chunks`.
        learnable: Whether the function holds tensors of its own that may want gradients.
    """
    check_channel(history, "history")
    check_samples(history.shape[-4], needed, method)

    def scaled(chunk: Tensor, *rest: Tensor) -> Tensor:
        with nullcontext() if learnable else without_autograd(chunk, *rest):
            scale = item_scale(chunk)
            result = function(guarded(rescale(chunk, 1 / scale)), *rest).to(chunk.dtype)
        return rescale(result, scale).contiguous()  # Out here, this is an ordinary tensor again.

    return map_chunks(scaled, history, *extras, item_dims=4, cost=cost)


def as_series(history: Tensor) -> Tensor:
    """View ``[user, time, rx, tx, freq]`` as ``[user, series, time]``."""
    return history.flatten(2).mT


def apply_taps(history: Tensor, taps: Tensor) -> Tensor:
    """Filter every entry of each user with that user's taps, ``[user, order, steps]``.

    The taps weigh the newest ``order`` samples, oldest first.
    """
    recent = history[:, -taps.shape[-2] :].flatten(2).to(taps.dtype)
    return (taps.mT @ recent).unflatten(2, history.shape[2:])
