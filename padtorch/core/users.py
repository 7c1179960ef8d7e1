"""The frame around every predictor: checks, leading axes, chunks, scale and NaN."""

from collections.abc import Callable

from torch import Tensor

from padtorch.core.checks import check_channel, check_samples
from padtorch.core.chunks import map_chunks
from padtorch.core.elementary import item_scale, rescale
from padtorch.core.precision import guarded


def map_users(
    function: Callable[..., Tensor],
    history: Tensor,
    *extras: Tensor,
    method: str,
    needed: int,
    cost: float = 1.0,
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
    """
    check_channel(history, "history")
    check_samples(history.shape[-4], needed, method)

    def scaled(chunk: Tensor, *rest: Tensor) -> Tensor:
        scale = item_scale(chunk)
        result = function(guarded(rescale(chunk, 1 / scale)), *rest)
        return rescale(result.to(chunk.dtype), scale).contiguous()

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
