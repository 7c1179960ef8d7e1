"""The users of a cell and their newest soundings: what ``Stream`` and ``Tracker`` share."""

import math
import os
import warnings
from collections.abc import Hashable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from padtorch.channel.array import PanelArray
from padtorch.core import records
from padtorch.core.checks import (
    MAX_HORIZON,
    Horizon,
    ShortHistoryError,
    check_channel,
    check_int,
    check_range,
)
from padtorch.core.history import Forecast, checked_observed
from padtorch.core.records import Soundings, row_index, take
from padtorch.functional.bins.transform import check_grid
from padtorch.functional.repair.change import screened
from padtorch.predictors.base import call, set_horizon
from padtorch.predictors.streaming import saving
from padtorch.predictors.wrappers.resampled import for_sounding

Users = int | str | slice | Sequence[int] | Sequence[str] | Tensor
Clock = float | Sequence[float] | Tensor


def _listed(users: Any) -> list[Any]:
    found = users.tolist() if hasattr(users, "tolist") else users
    found = [found] if isinstance(found, str | Integral) else list(found)
    if not all(isinstance(x, str | Integral) and not isinstance(x, bool) for x in found):
        raise TypeError(f"users must be whole numbers or names, found {found!r:.60}")
    return [x if isinstance(x, str) else int(x) for x in found]


class Cell:
    """Keeps each user's newest soundings in one row of a table.

    Args:
        history: How many soundings to keep.
        period: One period, in which steps count, in the unit of the clock.
        max_age: Forget soundings that are older than this, in the same unit, and users who have
            been silent for longer.
    """

    predictor: Any
    _RECORDS: tuple[tuple[str, Any], ...] = (("_soundings", Soundings),)  # Each name and class.
    _soundings: Soundings

    def __init__(self, history: int, period: float, max_age: float | None) -> None:
        check_int(history, "history", high=MAX_HORIZON)
        check_range(period, "period", 1e-30)
        if max_age is not None:
            check_range(max_age, "max_age", 1e-30)
        self.history, self.period, self.max_age = history, period, max_age
        self.reset()

    def _new_rows(self, count: int, sample: Tensor) -> list[Any]:
        """Return each of the records for ``count`` users who have not been heard."""
        return [Soundings.empty(count, self.history, sample)]

    @property
    def _records(self) -> list[Any]:
        """All records, or none before the first push."""
        return [vars(self)[name] for name, _ in self._RECORDS if name in vars(self)]

    @_records.setter
    def _records(self, values: list[Any]) -> None:
        for name, _ in self._RECORDS:
            vars(self).pop(name, None)
        vars(self).update(zip((name for name, _ in self._RECORDS), values, strict=False))

    def _pushed(self, rows: Tensor) -> None:
        """Follow up on a sounding of these rows."""

    def _predict(
        self, rows: Tensor, steps: Tensor | None, counts: Tensor, forecast: bool
    ) -> list[Tensor]:
        """Predict from each row's newest ``counts`` soundings, for ``steps`` ``[row, step]``."""
        raise NotImplementedError

    @property
    def horizon(self) -> Any:
        """The steps to predict; it may be assigned."""
        return self.predictor.horizon

    @horizon.setter
    def horizon(self, horizon: Horizon) -> None:
        set_horizon(self.predictor, horizon)

    @property
    def users(self) -> list[Hashable]:
        """The ids of the present users, in the order in which they joined."""
        return list(self._rows)

    @property
    def _everyone(self) -> list[Hashable]:
        """Those whom a call without ``users`` means: the places of the leading axes, or all ids."""
        return self.users if self._lead is None else list(range(math.prod(self._lead)))

    def _named(self, users: Users) -> list[Hashable]:
        return self._everyone[users] if isinstance(users, slice) else _listed(users)

    def _indexed(self, index: Any, lead: tuple[int, ...]) -> list[Hashable]:
        """Return the ids at an index into the leading axes. With one axis, that index is the id."""
        ids = torch.arange(math.prod(lead), device="cpu").view(lead or (1,))
        try:
            return ids[index.cpu() if isinstance(index, Tensor) else index].flatten().tolist()
        except (IndexError, TypeError, ValueError) as error:
            raise ValueError(
                f"cannot reset {index!r:.60}: the users were pushed without names, so their ids "
                f"count from 0 along the axes {list(lead)}"
            ) from error

    def _forget(self, ids: list[Hashable]) -> None:
        for user in ids:
            if user in self._rows:
                self._soundings.counts[self._rows.pop(user)] = 0

    def reset(self, users: Users | None = None) -> None:
        """Forget these users, or all. A later push lets them join anew.

        Users who were pushed without names keep their place on the leading axes, into which this
        may also be an index.
        """
        if users is None:
            self._records = []
            self._rows: dict[Hashable, int] = {}
            self._lead: tuple[int, ...] | None = None
            self._origin: float | None = None  # A clock's large readings are taken off exactly.
            self._now = 0.0  # The cell's time in periods: that of its newest sounding.
        elif self._lead is not None:
            self._forget(self._indexed(users, self._lead))
        else:
            ids = self._named(users)
            if unknown := [user for user in ids if user not in self._rows]:
                message = f"cannot reset {unknown!r:.60}: no such user is present; see .users"
                warnings.warn(message, stacklevel=2)
            self._forget(ids)

    def _periods(self, clock: Clock, name: str) -> tuple[Tensor, float]:
        """Return a clock's readings in periods, and the reading that they count from."""
        try:
            exact = (
                clock.detach().cpu()
                if isinstance(clock, Tensor)
                else torch.from_numpy(np.array(clock))
            )
        except (TypeError, ValueError):
            exact = torch.tensor(torch.nan, device="cpu")
        if exact.is_complex() or not exact.numel() or not exact.isfinite().all():
            raise ValueError(f"{name} must hold finite numbers, found {clock!r:.60}")
        origin = math.floor(exact.flatten()[0].item()) if self._origin is None else self._origin
        exact = exact.double() if exact.is_floating_point() else exact.long()
        return (exact - origin).double() / self.period, origin

    def _identify(self, sample: Tensor, users: Users | None) -> list[Hashable]:
        """Check a sounding against those before, and return its users' ids."""
        check_channel(sample, "sample", "rx, tx, freq")
        lead, count = tuple(sample.shape[:-3]), math.prod(sample.shape[:-3])
        ids = (self._everyone or list(range(count))) if users is None else _listed(users)
        if users is not None and (len(ids) != count or len(set(ids)) < count):
            raise ValueError(
                f"users must give each of the {count} samples an id of its own, found {ids!r:.60}"
            )
        if self._records:
            everyone = (len(ids),) if self._lead is None else self._lead
            self._check_like_before(sample, everyone if users is None and self._everyone else lead)
        parts = self.predictor.modules() if isinstance(self.predictor, nn.Module) else ()
        for array in (getattr(part, "array", None) for part in parts):
            if isinstance(array, PanelArray):
                check_grid(sample, array.grid)
                break
        return ids

    def _check_like_before(self, sample: Tensor, lead: tuple[int, ...]) -> None:
        data = self._soundings.data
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

    def _rows_of(self, ids: Sequence[Hashable]) -> Tensor:
        return torch.tensor([self._rows[user] for user in ids], dtype=torch.long, device="cpu")

    def _times(
        self, ids: list[Hashable], time: Clock | None, lead: torch.Size
    ) -> tuple[Tensor, float]:
        """Return the time in periods of each user's new sounding, and the clock's origin."""
        last = torch.full((len(ids),), -torch.inf, dtype=torch.float64, device="cpu")
        if known := [at for at, user in enumerate(ids) if user in self._rows]:
            last[known] = self._soundings.times[self._rows_of([ids[at] for at in known]), -1]
        if time is None:
            joining = max([self._now, *(last + 1).tolist()])
            return torch.where(last.isfinite(), last + 1, joining), self._origin or 0
        when, origin = self._periods(time, "time")
        if when.shape not in ((), lead, (len(ids),)):
            raise ValueError(
                f"time must be one finite number, or one for each user {list(lead)}; "
                f"found {time!r:.60}"
            )
        when = when.flatten().expand(len(ids))
        if (when <= last).any():
            raise ValueError(
                f"time must be increasing, found a step of {(when - last).min() * self.period:g} "
                "from the last sounding; reset a user whose clock starts again"
            )
        return when, origin

    def push(
        self,
        sample: Tensor,
        time: Clock | None = None,
        observed: Tensor | None = None,
        users: Users | None = None,
    ) -> None:
        """Add a sounding ``[..., rx, tx, freq]``. If it is refused, nothing changes.

        Args:
            sample: It is copied and detached. An entry that is not finite counts as not
                observed, and so does a sounding that holds only noise.
            time: The clock's reading, for all users or for each; by default one period after each
                user's last, and for one who joins, the cell's time.
            observed: Boolean, broadcasting to the sample.
            users: An id for each, as a number or a name. An unknown id joins. By default all users
                are heard, and their ids count from 0.
        """
        ids, lead = self._identify(sample, users), sample.shape[:-3]
        when, origin = self._times(ids, time, lead)
        sample = sample.detach()
        finite = sample.isfinite()
        mask = checked_observed(observed, sample[None])[0] if observed is not None else None
        seen = finite.new_ones(()).expand(*lead, 1, 1, 1) if mask is None else mask
        sample, finite, seen = (x.reshape(len(ids), *x.shape[-3:]) for x in (sample, finite, seen))
        flaws = torch.stack([(~finite & seen).flatten(1).any(1), ~seen.flatten(1).all(1)]).cpu()
        if flaws[0].any():
            seen = checked_observed((finite & seen)[:, None], sample[:, None])[:, 0]

        if users is None and not self._everyone:
            self._lead = tuple(lead)
        elif not set(ids) <= set(self._everyone):
            self._lead = None
        self._origin = origin
        self._now = max([*when.tolist(), *[self._now] * bool(self._rows or not ids)])
        self._store(ids, torch.where(seen, sample, 0), when, seen, flaws.any(0))

    @property
    def _oldest(self) -> float:
        return math.inf if self.max_age is None else self.max_age / self.period * (1 + 1e-9)

    def _make_room(self, joining: list[Hashable], sample: Tensor, mask_shape: torch.Size) -> None:
        """Give each user who joins a row, and let the stored masks hold one of this shape."""
        capacity = len(self._soundings.counts) if self._records else 0
        missing = len(self._rows) + len(joining) - capacity
        with torch.inference_mode(False):
            if missing > 0 or not self._records:
                more = self._new_rows(max(missing, capacity // 2), sample)
                self._records = list(map(records.extended, self._records, more)) or more
            observed = self._soundings.observed
            shape = torch.broadcast_shapes(mask_shape, observed.shape[2:])
            if shape != observed.shape[2:]:
                wider = observed.expand(-1, -1, *shape).clone()
                self._soundings = self._soundings._replace(observed=wider)
        free = sorted(set(range(len(self._soundings.counts))) - set(self._rows.values()))
        self._rows |= dict(zip(joining, free, strict=False))

    def _store(
        self, ids: list[Hashable], sample: Tensor, when: Tensor, seen: Tensor, masked: Tensor
    ) -> None:
        self._make_room([user for user in ids if user not in self._rows], sample, seen.shape[1:])
        rows = self._rows_of(ids)
        old = take(self._soundings, rows)
        newest = sample, seen.expand_as(old.observed[:, 0]), when, masked
        shifted = [
            torch.cat([kept[:, 1:], x[:, None]], 1) for kept, x in zip(old, newest, strict=False)
        ]
        new = Soundings(*shifted, (old.counts + 1).clamp(max=self.history))  # type: ignore[call-arg]
        new = new._replace(counts=new.young(when, self._oldest))
        records.put(self._soundings, rows, screened(new))
        self._pushed(rows)
        ages = (self._now - self._soundings.times[:, -1]).tolist()
        self._forget([user for user, row in self._rows.items() if ages[row] > self._oldest])

    def _run(self, users: Users | None, at: Clock | None, forecast: bool) -> list[Tensor]:
        ids = self._named(slice(None) if users is None else users)
        known = [place for place, user in enumerate(ids) if user in self._rows]
        if not known:
            raise ShortHistoryError(
                "the stream holds no sounding of these users yet; push one first"
            )
        rows = self._rows_of([ids[place] for place in known])
        clocks = self._soundings._replace(
            data=self._soundings.times, observed=self._soundings.times
        )
        clocks, steps = take(clocks, rows), None  # Their samples are not needed here.
        counts = clocks.counts
        if at is not None:
            wanted = torch.atleast_1d(self._periods(at, "at")[0])
            if math.prod(wanted.shape[:-1]) not in (1, len(ids)):
                raise ValueError(
                    f"at must have shape [steps] or [{len(ids)}, steps], found {list(wanted.shape)}"
                )
            wanted = wanted.reshape(-1, wanted.shape[-1]).expand(len(ids), -1)[known]
            steps = (wanted - clocks.times[:, -1:]).round(decimals=9)
            if (steps <= 0).any():
                raise ValueError(f"at must lie after each user's newest sounding, found {at!r:.60}")
            counts = clocks.young(wanted.amin(1), self._oldest)
        found = self._predict(rows, steps, counts, forecast)
        lead = self._lead if users is None and self._lead is not None else (len(ids),)
        outputs = [x.new_full((len(ids), *x.shape[1:]), torch.nan) for x in found]
        places = row_index(torch.tensor(known, device="cpu"), found[0].device)
        for output, x in zip(outputs, found, strict=True):
            output[places] = x
        return [x.reshape(*lead, *x.shape[1:]) for x in outputs]

    def _by_window(
        self,
        predictor: nn.Module,
        rows: Tensor,
        steps: Tensor | None,
        counts: Tensor,
        forecast: bool,
    ) -> list[Tensor]:
        """Call a predictor once for each kind of window and set of steps, the longest first."""
        soundings = take(self._soundings, rows)
        keys = torch.stack([counts, soundings.is_masked(counts), soundings.is_uneven(counts)], 1)
        keys = keys.double() if steps is None else torch.cat([keys, steps], 1)
        kinds, kind = keys.unique(dim=0, return_inverse=True)
        outputs: list[Tensor] = []
        refusals: list[ShortHistoryError] = []
        for at, (count, _, _, *wanted) in reversed(list(enumerate(kinds.tolist()))):
            places = (kind == at).nonzero()[:, 0]
            try:
                if not count:
                    raise ShortHistoryError("the stream holds no sounding yet; push one first")
                window = take(soundings, places).window(int(count))
                result = call(for_sounding(predictor, window), window, wanted or None, forecast)
            except ShortHistoryError as error:
                refusals.append(error)
                continue
            results = result if forecast else [result]
            outputs = outputs or [x.new_full((len(rows), *x.shape[1:]), torch.nan) for x in results]
            for output, x in zip(outputs, results, strict=True):
                output[row_index(places, x.device)] = x
        if not outputs:
            raise refusals[0]
        return outputs

    def predict(self, users: Users | None = None, at: Clock | None = None) -> Tensor:
        """Return the future ``[..., steps, rx, tx, freq]`` of these users, or of all.

        A user with too few soundings comes back NaN; if no user has enough, that is an error.

        Args:
            users: Their ids.
            at: The clock's readings to predict, ``[steps]`` or ``[user, steps]``; by default the
                horizon after each user's newest sounding.
        """
        return self._run(users, at, forecast=False)[0]

    def forecast(self, users: Users | None = None, at: Clock | None = None) -> Forecast:
        """Return what :meth:`predict` does as ``mean``, with its expected squared ``error``."""
        return Forecast(*self._run(users, at, forecast=True))

    def to(self, device: torch.device | str) -> "Cell":
        """Move the state, and return this."""
        self._records = [records.moved(record, device) for record in self._records]
        return self

    def _settings(self) -> dict[str, Any]:
        return {"kind": type(self).__name__, "history": self.history, "period": self.period}

    def _earlier_settings(self) -> dict[str, Any]:
        """Return those that the same arguments gave before version 3 of the state."""
        return self._settings()

    def state_dict(self) -> dict[str, Tensor]:
        """Return a copy of the state, as tensors alone. A predictor's weights are no part of it."""
        about: dict[str, Any] = {"settings": self._settings(), "lead": self._lead, "now": self._now}
        about |= {"rows": list(self._rows.items()), "origin": self._origin}
        tensors = {key: x for record in self._records for key, x in record._asdict().items()}
        return {key: x.clone() for key, x in tensors.items()} | {"about": saving.encoded(about)}

    def _migrated(self, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Return the tensors of a state of version 1 as they are today."""
        return {**tensors, "masked": ~tensors["observed"].flatten(2).all(2)}

    def _take_over(self, tensors: Mapping[str, Tensor], about: Mapping[str, Any]) -> None:
        found, rows, now = [], dict(about["rows"]), about.get("now", 0.0)
        if "data" in tensors:
            tensors = tensors if "now" in about else self._migrated(tensors)
            device = tensors["data"].device
            with torch.inference_mode(False):
                found = [records.from_tensors(kind, tensors, device) for _, kind in self._RECORDS]
            # Version 1 kept no time of the cell, and listed unnamed users who had been reset.
            rows = {user: row for user, row in rows.items() if found[0].counts[row]}
            now = about.get("now", max(found[0].times[[*rows.values()], -1].tolist(), default=0.0))
        self._records, self._rows, self._now, self._origin = found, rows, now, about["origin"]
        self._lead = None if about["lead"] is None else tuple(about["lead"])

    def load_state_dict(self, state: Mapping[str, Tensor]) -> None:
        """Take over a state, on the device that it is on. If it is refused, nothing changes."""
        about = saving.decoded(state, self._settings(), self._earlier_settings())
        try:
            self._take_over(state, about)
        except KeyError as error:
            raise ValueError(f"the state lacks {error}; use a whole one from state_dict") from error

    def __setstate__(self, state: dict[str, Any]) -> None:
        tensors = state.pop("_state", None)
        vars(self).update(state)
        if tensors is not None:  # Release 0.3 kept the tensors of version 1 in one dict.
            self._take_over(
                tensors, {"rows": self._rows, "origin": self._origin, "lead": self._lead}
            )
        elif self._records:  # A map_location also moves the fields that belong on the CPU.
            Cell.to(self, self._soundings.data.device)

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write the state as a safetensors file, whole or not at all."""
        saving.write_state(self.state_dict(), path, overwrite)

    def load(self, path: str | os.PathLike[str]) -> "Cell":
        """Read what :meth:`save` wrote, onto the CPU, and return this. Nothing is unpickled."""
        self.load_state_dict(saving.read_state(path))
        return self
