"""The frame around predictors that take sample times and a mask, and state their error."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from padtorch.core.checks import check_channel, check_samples
from padtorch.core.chunks import map_chunks_to_many
from padtorch.core.elementary import item_scale, rescale
from padtorch.core.precision import guarded


class Forecast(NamedTuple):
    """A prediction, and how wrong it expects to be.

    Attributes:
        mean: ``[..., steps, rx, tx, freq]``.
        error: ``[..., steps]``, the expected squared error of one entry, in the history's units.
    """

    mean: Tensor
    error: Tensor


def readable(x: Tensor) -> bool:
    """Tell whether the values of ``x`` can be looked at, which tracing and ``meta`` rule out."""
    return not (x.is_meta or torch.compiler.is_compiling())


def _fits(shape: Sequence[int], full: Sequence[int]) -> bool:
    spare = len(full) - len(shape)
    return spare >= 0 and all(size in (1, full[spare + at]) for at, size in enumerate(shape))


def checked_times(times: Any, history: Tensor) -> Tensor:
    """Return the times ``[..., time]`` before the newest sample, in double precision."""
    lead = history.shape[:-3]
    if times is None:
        return torch.arange(1 - lead[-1], 1, dtype=torch.float64, device=history.device).expand(
            lead
        )
    if not isinstance(times, Tensor):
        times = torch.as_tensor(times, dtype=torch.float64, device="cpu")
    if times.is_complex() or times.dtype == torch.bool:
        raise TypeError(f"times must be real numbers, found {times.dtype}")
    if times.shape[-1:] != lead[-1:] or not _fits(times.shape, lead):
        raise ValueError(
            f"times must have shape [{lead[-1]}] or {list(lead)} ([..., time]) for this history, "
            f"found {list(times.shape)}"
        )
    times = times.detach()
    if readable(times):
        if not times.isfinite().all():
            raise ValueError(
                "times must be finite, found NaN or infinity; give a lost sample its time, and "
                "mark it in observed"
            )
        if len(wrong := (times.diff() <= 0).nonzero()):
            *user, at = wrong[0].tolist()
            first, second = times[tuple(user)][at : at + 2].tolist()
            fault = "repeat" if first == second else "run backwards"
            raise ValueError(
                f"times must be increasing, but they {fault} at sample {at + 1} ({first:g}, then "
                f"{second:g}); sort the samples oldest first, and merge those of one moment"
            )
    return (times - times[..., -1:]).double().to(history.device).expand(lead)


def checked_observed(observed: Any, history: Tensor) -> Tensor:
    """Return the mask with all axes of the history; rx, tx and freq may keep a size of 1."""
    if observed is None:
        observed = history.new_ones((), dtype=torch.bool)
    observed = torch.as_tensor(observed)
    if observed.dtype != torch.bool:
        raise TypeError(f"observed must be boolean, found {observed.dtype}; use observed != 0")
    if not _fits(observed.shape, history.shape):
        raise ValueError(
            f"observed must broadcast to the history's shape {list(history.shape)} ([..., time, "
            f"rx, tx, freq]), found {list(observed.shape)}; for whole samples, use "
            "observed[..., None, None, None]"
        )
    observed = observed.reshape((1,) * (history.ndim - observed.ndim) + observed.shape)
    for axis in (-3, -2, -1):  # An axis along which nothing differs costs time for nothing.
        first = observed.narrow(axis, 0, 1)
        if observed.shape[axis] > 1 and readable(observed) and (observed == first).all():
            observed = first
    return observed.to(history.device).expand(*history.shape[:-3], -1, -1, -1)


def map_soundings(
    function: Callable[[Tensor, Tensor, Tensor], Sequence[Tensor]],
    history: Tensor,
    times: Any,
    observed: Any,
    *,
    method: str,
    newest: int,
    cost: float,
    degrees: Sequence[int] = (1, 2),
) -> list[Tensor]:
    """Run ``function(history, times, observed)`` on users at a peak near one, as ``map_users``.

    What was not observed is zero. A user with nothing observed, or with a NaN among what was,
    comes back NaN.

    Args:
        function: Returns several tensors ``[user, ...]``.
        history: ``[..., time, rx, tx, freq]``; ``times`` and ``observed`` are checked against it.
        times: See :func:`checked_times`.
        observed: See :func:`checked_observed`.
        method: The name that errors use.
        newest: How many samples to use at most.
        cost: As for :func:`map_chunks`.
        degrees: For each result, the power of the history's scale that it follows.
    """
    check_channel(history, "history")
    check_samples(history.shape[-4], 2, method)

    def scaled(chunk: Tensor, when: Tensor, seen: Tensor) -> tuple[Tensor, ...]:
        chunk = chunk if observed is None else torch.where(seen, chunk, 0)
        scale = item_scale(chunk).flatten()
        scale = torch.where(seen[:, -newest:].flatten(1).any(1), scale, torch.nan)
        unit = rescale(chunk[:, -newest:], (1 / scale).view(-1, 1, 1, 1, 1))
        unit = torch.where(scale.isnan().view(-1, 1, 1, 1, 1), 0, unit)
        results = function(guarded(unit), when[:, -newest:], seen[:, -newest:])
        return tuple(
            (x.to(chunk.dtype if x.is_complex() else scale.dtype) * factor).contiguous()
            for x, degree in zip(results, degrees, strict=True)
            for factor in [(scale**degree + 0 * scale).view(-1, *[1] * (x.ndim - 1))]
        )

    inputs = checked_times(times, history), checked_observed(observed, history)
    return map_chunks_to_many(scaled, history, *inputs, item_dims=4, cost=cost)
