"""Records of tensors with one row for each user, and the newest soundings as such a record.

The fields that steer the work stay on the CPU, so that no decision waits for a device.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from padtorch.core.history import History, checked_observed

Record = TypeVar("Record", bound=tuple)


def row_index(rows: Tensor, device: torch.device) -> Tensor | slice:
    """Return what picks CPU ``rows`` on a device without a wait, and a run without a copy."""
    if len(rows) and (rows.diff() == 1).all():
        return slice(int(rows[0]), int(rows[-1]) + 1)
    return rows.to(device, non_blocking=True)


def _indices(record: tuple, rows: Tensor) -> list[Tensor | slice]:
    by_device = {device: row_index(rows, device) for device in {x.device for x in record}}
    return [by_device[x.device] for x in record]


def take(record: Record, rows: Tensor) -> Record:
    """Return some rows. They may be views, so change them by :func:`put` alone."""
    kind: Any = type(record)
    return kind(*(x[at] for x, at in zip(record, _indices(record, rows), strict=True)))


def put(record: Record, rows: Tensor, new: Record, old: Record | None = None) -> None:
    """Write rows in place, but for the fields that are those of ``old``."""
    unchanged = [None] * len(record) if old is None else old
    for kept, at, value, before in zip(record, _indices(record, rows), new, unchanged, strict=True):
        if value is not before:
            kept[at] = value.to(kept.device, kept.dtype, non_blocking=not kept.is_cpu)


def extended(record: Record, more: Record) -> Record:
    """Return a record with further rows, which are broadcast to its own."""
    kind: Any = type(record)
    pairs = zip(record, more, strict=True)
    return kind(*(torch.cat([kept, x.expand(-1, *kept.shape[1:])]) for kept, x in pairs))


def moved(record: Record, device: torch.device | str) -> Record:
    """Move a record to a device, but for the fields that its class names in ``on_cpu``."""
    kind: Any = type(record)
    pairs = zip(kind._fields, record, strict=True)
    return kind(*(x.to("cpu" if name in kind.on_cpu() else device) for name, x in pairs))


def from_tensors(kind: type[Record], tensors: Mapping[str, Tensor], device: torch.device) -> Record:
    """Build a record from copies of the tensors that have its fields' names."""
    fields: Any = kind
    return moved(fields(*(tensors[name].clone() for name in fields._fields)), device)


def received(sample: Tensor, observed: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    """Return a sounding ``[user, rx, tx, freq]``, its mask, and on the CPU who lacks anything.

    An entry that is not finite counts as not observed. This waits for the device once.
    """
    sample, lead = sample.detach(), sample.shape[:-3]
    seen = checked_observed(observed, sample[None])[0]
    sample, seen = (x.reshape(lead.numel(), *x.shape[-3:]) for x in (sample, seen))
    finite = sample.isfinite()
    flaws = torch.stack([(~finite & seen).flatten(1).any(1), ~seen.flatten(1).all(1)]).cpu()
    if flaws[0].any():
        seen = checked_observed((finite & seen)[:, None], sample[:, None])[:, 0]
    return torch.where(seen, sample, 0), seen, flaws.any(0)


class Soundings(NamedTuple):
    """Each user's newest soundings, oldest first.

    Attributes:
        data: ``[user, time, rx, tx, freq]``, zero where nothing was observed.
        observed: Boolean, broadcasting to the data.
        times: ``[user, time]`` in periods.
        masked: ``[user, time]``, whether anything of a sounding was not observed.
        counts: ``[user]``, how many of the newest are held.
    """

    data: Tensor
    observed: Tensor
    times: Tensor
    masked: Tensor
    counts: Tensor

    @staticmethod
    def on_cpu() -> tuple[str, ...]:
        """The fields that steer the work."""
        return "times", "masked", "counts"

    @classmethod
    def empty(cls, users: int, history: int, sample: Tensor) -> "Soundings":
        """Return the rows of users who have not been heard, for samples like this one."""
        return cls(
            sample.new_zeros(users, history, *sample.shape[-3:]),
            sample.new_zeros(users, history, 1, 1, 1, dtype=torch.bool),
            torch.zeros(users, history, dtype=torch.float64, device="cpu"),
            torch.zeros(users, history, dtype=torch.bool, device="cpu"),
            torch.zeros(users, dtype=torch.long, device="cpu"),
        )

    def check_like(self, sample: Tensor, lead: tuple[int, ...]) -> None:
        """Refuse a sounding that is unlike those held, or whose leading axes are not ``lead``."""
        data = self.data
        shape = (*lead, *data.shape[2:])
        if (sample.shape, sample.dtype, sample.device) == (shape, data.dtype, data.device):
            return
        advice = "call reset() to start afresh"
        if sample.shape[:-3] != lead:
            advice = f"name its users, or {advice}"
        elif (
            all(n <= full for n, full in zip(sample.shape, shape, strict=True))
            and sample.shape != shape
        ):
            advice = "pad it with zeros to that shape, and mark what was measured in observed"
        raise ValueError(
            f"sample must be {data.dtype} {list(shape)} on {data.device} like those before, found "
            f"{sample.dtype} {list(sample.shape)} on {sample.device}; {advice}"
        )

    def shifted(
        self, sample: Tensor, seen: Tensor, when: Tensor, masked: Tensor, oldest: float
    ) -> "Soundings":
        """Add a sounding for each user, and forget those that are more than ``oldest`` old."""
        newest = sample, seen.expand_as(self.observed[:, 0]), when, masked
        kept = [torch.cat([x[:, 1:], y[:, None]], 1) for x, y in zip(self, newest, strict=False)]
        data, observed, times, masked = kept
        new = Soundings(data, observed, times, masked, (self.counts + 1).clamp(max=times.shape[1]))
        return new._replace(counts=new.young(when, oldest))

    def _held(self, counts: Tensor) -> Tensor:
        return torch.arange(self.times.shape[1], 0, -1, device="cpu") <= counts[:, None]

    def young(self, now: Tensor, oldest: float) -> Tensor:
        """Return how many of each user's soundings are at most ``oldest`` at the time ``now``."""
        return (self._held(self.counts) & (now[:, None] - self.times <= oldest)).sum(1)

    def is_masked(self, counts: Tensor) -> Tensor:
        """Tell for each user whether one of its newest ``counts`` soundings has a mask."""
        return (self.masked & self._held(counts)).any(1)

    def is_uneven(self, counts: Tensor) -> Tensor:
        """Tell for each user whether those soundings are not one period apart."""
        off = (self.times.diff() - 1).abs() > 1e-6
        return (off & self._held(counts)[:, :-1]).any(1)

    def window(self, count: int) -> History:
        """Return the newest soundings of all, with times and a mask only if they need them."""
        counts = torch.full_like(self.counts, count)
        times = self.times[:, -count:] if self.is_uneven(counts).any() else None
        observed = self.observed[:, -count:] if self.is_masked(counts).any() else None
        return History(self.data[:, -count:].clone(), times, observed)

    def padded(self, counts: Tensor) -> tuple[Tensor, Tensor]:
        """Pad each user's newest ``counts`` soundings to one length, at their own mean spacing.

        Returns:
            Their times before the newest, and which of them are real: ``[user, length]``.
        """
        length = max(2, int(counts.max()))
        times, held = self.times[:, -length:] - self.times[:, -1:], self._held(counts)[:, -length:]
        span = -times.gather(1, (length - counts[:, None]).clamp(0, length - 1))
        gap = (span / (counts[:, None].clamp(2, length) - 1)).clamp(min=1e-6)
        ages = torch.arange(length - 1, -1, -1, device="cpu")
        return torch.where(held, times, -ages * gap), held

    def recent(self, counts: Tensor) -> History:
        """Return those :meth:`padded` soundings as a checked history, with the padding masked."""
        device = self.data.device
        times, held = (x.to(device, non_blocking=True) for x in self.padded(counts))
        data, observed = self.data[:, -held.shape[1] :], held[..., None, None, None]
        if not self.is_masked(counts).any():
            return History(torch.where(observed, data, 0), times, observed)
        observed = observed & self.observed[:, -held.shape[1] :]
        return History(torch.where(observed, data, 0), times, observed).rebased()
