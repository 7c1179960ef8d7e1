"""What a predictor is given, and what it returns."""

import warnings
from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from padtorch.core.checks import broadcasts, check_channel
from padtorch.core.constants import may_take_shortcut, readable, traceable
from padtorch.core.elementary import as_real, peak
from padtorch.core.neighbours import newest_seen
from padtorch.core.notes import PadtorchWarning
from padtorch.core.precision import widen

_UNIT_RATIO = 40  # Nobody predicts this many spacings ahead, or only this small a part of one.


class Forecast(NamedTuple):
    """A prediction, and how wrong it expects to be.

    Attributes:
        mean: ``[..., steps, rx, tx, freq]``.
        error: ``[..., steps]``, the expected squared error of one entry, in the history's units.
    """

    mean: Tensor
    error: Tensor


@traceable
class History(NamedTuple):
    """Channel samples, with when and where they were measured.

    The methods need a history that has been :meth:`checked`, and keep it so. Those that even
    samples pass through are no properties, which torch 2.6 cannot compile on a named tuple.

    Attributes:
        data: ``[..., time, rx, tx, freq]``.
        times: ``[..., time]`` in periods, or None for samples one period apart.
        observed: Boolean, broadcasting to ``data``, or None if all of it was measured.
    """

    data: Tensor
    times: Tensor | None = None
    observed: Tensor | None = None

    def checked(self) -> "History":
        """Check all three, and give ``times`` and ``observed`` the data's leading axes."""
        if isinstance(self, Checked):
            return self
        data, times, observed = self
        check_channel(data, "history")
        return Checked(
            data,
            None if times is None else checked_times(times, data),
            None if observed is None else checked_observed(observed, data),
        )

    def rebased(self) -> "History":
        """Do as :meth:`checked` for a part of a checked history, without checking it again."""
        data, times, observed = self
        return Checked(
            data,
            None if times is None else times - times[..., -1:],
            None if observed is None else _compact(observed),
        )

    def sounding(self) -> dict[str, Tensor]:
        """Return those of ``times`` and ``observed`` that are given, as keyword arguments."""
        given = {"times": self.times, "observed": self.observed}
        return {name: value for name, value in given.items() if value is not None}

    def mapped(self, function: Callable[[Tensor], Tensor]) -> "History":
        """Apply a function to each of the three that is given."""
        sounding = {name: function(x) for name, x in self.sounding().items()}
        return self._replace(data=function(self.data), **sounding)

    def sample_times(self) -> Tensor:
        """The times ``[..., time]``, with the newest sample at 0."""
        return widen(checked_times(None, self.data) if self.times is None else self.times)

    @property
    def mask(self) -> Tensor:
        """``observed``, also if all was measured: ``[..., time, rx or 1, tx or 1, freq or 1]``."""
        return checked_observed(None, self.data) if self.observed is None else self.observed

    @property
    def present(self) -> Tensor:
        """``[..., time]``: 1 for a sample of which anything was measured, and otherwise 0."""
        return widen(self.mask.flatten(-3).any(-1))

    def is_partial(self) -> bool:
        """Whether a sample may cover only some of the antennas or tones."""
        return self.observed is not None and self.observed.shape[-3:].numel() > 1

    def by_coverage(self, function: Callable[["History"], Sequence[Tensor]]) -> Sequence[Tensor]:
        """Apply a function that asks whether the history :meth:`is_partial`.

        In a capture or a trace, a mask's values cannot be read, so its shape alone may make whole
        soundings look partial. Then both results are computed, and the device picks one.
        """
        mask = self.observed
        if mask is None or not self.is_partial() or readable(mask):
            return function(self)
        first = mask[..., :1, :1, :1]
        is_whole, if_whole = (mask == first).all(), function(self._replace(observed=first))
        if_partial = function(self)
        return [torch.where(is_whole, x, if_partial[at]) for at, x in enumerate(if_whole)]

    def masked(self) -> "History":
        """Zero what was not observed. If that is nothing, the data may be shared."""
        data, _, observed = self
        if observed is None or (may_take_shortcut(observed) and observed.all()):
            return self
        return self._replace(data=torch.where(observed, data, 0))

    def newest(self, count: int) -> "History":
        """Keep at most ``count`` of the newest samples."""
        data, times, observed = self
        return type(self)(
            data[..., -count:, :, :, :],
            None if times is None else times[..., -count:],
            None if observed is None else observed[..., -count:, :, :, :],
        )

    def latest(self) -> Tensor:
        """Return each entry's newest observed value, ``[user, 1, rx, tx, freq]``."""
        last = self.data[..., -1:, :, :, :]
        if self.observed is None:
            return last
        return self.data.gather(1, newest_seen(self.observed).expand(last.shape))

    def without_lost(self, missing: Tensor | None = None) -> "History":
        """Mark lost samples as not observed, and zero them.

        ``missing`` is a boolean ``[..., time]``; by default the samples that are all zero or hold
        NaN.
        """
        lead = self.data.shape[:-3]
        if missing is None:
            missing = is_lost(sample_sizes(self.masked().data))
        elif not isinstance(missing, Tensor) or missing.dtype != torch.bool:
            found = missing.dtype if isinstance(missing, Tensor) else type(missing).__name__
            raise TypeError(f"missing must be a tensor of torch.bool, found {found}")
        elif missing.shape not in (lead, lead[-1:]):
            raise ValueError(
                f"missing must have shape {list(lead)} ([..., time]) for this history, "
                f"found {list(missing.shape)}"
            )
        kept = ~missing.to(self.data.device)[..., None, None, None]
        return self._replace(observed=self.mask & kept).masked()


class Checked(History):
    """A history that has been checked. Another check would cost a GPU a wait, so it is skipped."""


class Screened(Checked):
    """A checked history in which the soundings that hold only noise are marked as lost."""


def sample_sizes(data: Tensor) -> Tensor:
    """Return ``[..., time]``, which is zero or not finite exactly where the sample is."""
    if may_take_shortcut(data):  # A norm takes one pass, but its squares may leave the range.
        norms = torch.linalg.vector_norm(as_real(data.detach()), dim=(-4, -3, -2, -1))
        if not is_lost(norms).any():
            return norms
    return peak(data, 3)


def is_lost(sizes: Tensor) -> Tensor:
    """Mark the samples that are all zero or not finite, by their :func:`sample_sizes`."""
    return (sizes == 0) | ~sizes.isfinite()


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
    if times.shape[-1:] != lead[-1:] or not broadcasts(times.shape, lead):
        raise ValueError(
            f"times must have shape [{lead[-1]}] or {list(lead)} ([..., time]) for this history, "
            f"found {list(times.shape)}"
        )
    if readable(times) and not times.isfinite().all() & (times.diff() > 0).all():
        if not times.isfinite().all():
            raise ValueError(
                "times must be finite, found NaN or infinity; give a lost sample its time, and "
                "mark it in observed"
            )
        *user, at = (times.diff() <= 0).nonzero()[0].tolist()
        first, second = times[tuple(user)][at : at + 2].tolist()
        fault = "repeat" if first == second else "run backwards"
        raise ValueError(
            f"times must be increasing, but they {fault} at sample {at + 1} ({first:g}, then "
            f"{second:g}); sort the samples oldest first, and merge those of one moment"
        )
    from_newest = (times - times[..., -1:]).double()
    return from_newest.to(history.device, non_blocking=not history.is_cpu).expand(lead)


def checked_observed(observed: Any, history: Tensor) -> Tensor:
    """Return the mask with all axes of the history; rx, tx and freq may keep a size of 1."""
    if observed is None:
        observed = history.new_ones((), dtype=torch.bool)
    if not isinstance(observed, Tensor):
        observed = torch.as_tensor(observed, device="cpu")
    if observed.dtype != torch.bool:
        raise TypeError(f"observed must be boolean, found {observed.dtype}; use observed != 0")
    if not broadcasts(observed.shape, history.shape):
        raise ValueError(
            f"observed must broadcast to the history's shape {list(history.shape)} ([..., time, "
            f"rx, tx, freq]), found {list(observed.shape)}; for whole samples, use "
            "observed[..., None, None, None]"
        )
    observed = _compact(observed.reshape((1,) * (history.ndim - observed.ndim) + observed.shape))
    return observed.to(history.device, non_blocking=not history.is_cpu).expand(
        *history.shape[:-3], -1, -1, -1
    )


def _compact(observed: Tensor) -> Tensor:
    """Cut each of rx, tx and freq along which nothing differs to a size of 1. That saves time."""
    axes = [axis for axis in (-3, -2, -1) if observed.shape[axis] > 1]
    if not axes or not readable(observed):
        return observed
    alike = torch.stack([(observed == observed.narrow(axis, 0, 1)).all() for axis in axes])
    for axis in compress(axes, alike.tolist()):
        observed = observed.narrow(axis, 0, 1)
    return observed


def warn_of_units(times: Any, steps: Sequence[float]) -> None:
    """Warn if ``times`` look like a clock's readings, beside ``steps`` that count periods."""
    if times is None or (isinstance(times, Tensor) and not readable(times)):
        return
    given = isinstance(times, Tensor)
    gaps = times if given else torch.as_tensor(times, dtype=torch.float64, device="cpu")
    if gaps.is_complex() or gaps.dtype == torch.bool or gaps.ndim == 0 or not gaps.diff().numel():
        return  # The checks refuse these.
    gap, furthest = gaps.detach().diff().double().median().item(), max(steps)
    if 0 < gap < min(0.1, furthest / _UNIT_RATIO) or gap > max(10, furthest * _UNIT_RATIO):
        unit = "seconds" if gap < 1 else "microseconds" if gap < 1e5 else "nanoseconds"
        warnings.warn(
            f"times lie {gap:g} apart, but the horizon reaches {furthest:g}, and both must count "
            f"in one unit; if times are in {unit}, divide them by the period in {unit}",
            PadtorchWarning,
            stacklevel=3,
        )
