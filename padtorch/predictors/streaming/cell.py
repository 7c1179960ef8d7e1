"""The users of a cell and their newest soundings: what ``Stream`` and ``Tracker`` share."""

import math
import os
from collections.abc import Hashable, Mapping
from typing import Any

import torch
from torch import Tensor

from padtorch.core import records
from padtorch.core.checks import (
    MAX_HORIZON,
    Horizon,
    ShortHistoryError,
    check_channel,
    check_int,
    check_range,
)
from padtorch.core.gradients import warn_of_gradient
from padtorch.core.history import Forecast
from padtorch.core.records import Soundings, row_index, take
from padtorch.functional.bins.transform import check_grid
from padtorch.functional.calibration.applying import checked_response, divided, multiplied
from padtorch.functional.repair.change import screened
from padtorch.predictors.base import abilities, set_horizon
from padtorch.predictors.streaming import saving, upgrades
from padtorch.predictors.streaming.clock import CellTime, Clock
from padtorch.predictors.streaming.roster import Roster, Users
from padtorch.predictors.wrappers.calibrated import predicted_tones

_NO_GRADIENT = "a stream or tracker passes no gradient to what it is given, but a predictor does"


class Cell:
    """Keeps each user's newest soundings in one row of a table.

    Args:
        history: How many soundings to keep.
        period: One period, in which steps count, in the unit of the clock.
        max_age: Forget soundings that are older than this, in the same unit, and users who have
            been silent for longer.
        response: The base station's. Soundings are kept without it.
    """

    response: Tensor | None = None
    predictor: Any
    _RECORDS: tuple[tuple[str, Any], ...] = (("_soundings", Soundings),)  # Each name and class.
    _soundings: Soundings

    def __init__(
        self, history: int, period: float, max_age: float | None, response: Tensor | None = None
    ) -> None:
        check_int(history, "history", high=MAX_HORIZON)
        check_range(period, "period", 1e-30)
        if max_age is not None:
            check_range(max_age, "max_age", 1e-30)
        self.history, self.period, self.max_age = history, period, max_age
        warn_of_gradient(_NO_GRADIENT, response)
        self.response = None if response is None else checked_response(response).detach().clone()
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
        return list(self._roster.rows)

    @property
    def _oldest(self) -> float:
        return math.inf if self.max_age is None else self.max_age / self.period * (1 + 1e-9)

    def _forget(self, ids: list[Hashable]) -> None:
        for user in ids:
            if user in self._roster.rows:
                self._soundings.counts[self._roster.rows.pop(user)] = 0

    def reset(self, users: Users | None = None) -> None:
        """Forget these users, or all. A later push lets them join anew.

        Users who were pushed without names keep their place on the leading axes, into which this
        may also be an index.
        """
        if users is None:
            self._records, self._roster, self._time = [], Roster(), CellTime()
        else:
            self._forget(self._roster.to_reset(users))

    def _identify(self, sample: Tensor, users: Users | None) -> list[Hashable]:
        """Check a sounding against those before, and return its users' ids."""
        check_channel(sample, "sample", "rx, tx, freq")
        roster, lead = self._roster, tuple(sample.shape[:-3])
        ids = roster.heard(users, math.prod(lead))
        if users is None and roster.everyone:
            lead = (len(ids),) if roster.lead is None else roster.lead
        if self._records:
            self._soundings.check_like(sample, lead)
        elif (array := abilities(self.predictor).array) is not None:
            check_grid(sample, array.grid)
        return ids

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
        warn_of_gradient(_NO_GRADIENT, sample, time)
        ids, lead = self._identify(sample, users), sample.shape[:-3]
        last = torch.full((len(ids),), -torch.inf, dtype=torch.float64, device="cpu")
        known, rows = self._roster.present(ids)
        if known:
            last[known] = self._soundings.times[rows, -1]
        when, origin = self._time.of_push(time, self.period, last, lead)
        sample, seen, masked = records.received(sample, observed)
        if self.response is not None:
            sample = divided(sample, self.response)

        # Nothing is refused from here on.
        before = [self._time.now] if self.users or not ids else []
        self._make_room(len(self.users) + len(ids) - len(known), sample, seen.shape[1:])
        self._time = CellTime(origin, max(when.tolist() + before))
        self._roster.join(ids, tuple(lead) if users is None else None)
        rows = self._roster.present(ids)[1]
        new = take(self._soundings, rows).shifted(sample, seen, when, masked, self._oldest)
        records.put(self._soundings, rows, screened(new))
        self._pushed(rows)
        ages = (self._time.now - self._soundings.times[:, -1]).tolist()
        self._forget([user for user, row in self._roster.rows.items() if ages[row] > self._oldest])

    def _make_room(self, users: int, sample: Tensor, mask_shape: torch.Size) -> None:
        """Let the tables hold so many users, and the stored masks one of this shape."""
        capacity = len(self._soundings.counts) if self._records else 0
        with torch.inference_mode(False):
            if users > capacity or not self._records:
                more = self._new_rows(max(users - capacity, capacity // 2), sample)
                self._records = list(map(records.extended, self._records, more)) or more
            observed = self._soundings.observed
            shape = torch.broadcast_shapes(mask_shape, observed.shape[2:])
            if shape != observed.shape[2:]:
                wider = observed.expand(-1, -1, *shape).clone()
                self._soundings = self._soundings._replace(observed=wider)

    def _run(self, users: Users | None, at: Clock | None, forecast: bool) -> list[Tensor]:
        warn_of_gradient(_NO_GRADIENT, at)
        roster = self._roster
        ids = roster.named(slice(None) if users is None else users)
        known, rows = roster.present(ids)
        if not known:
            raise ShortHistoryError(
                "the stream holds no sounding of these users yet; push one first"
            )
        times = self._soundings.times
        clocks = take(self._soundings._replace(data=times, observed=times), rows)  # No samples.
        steps, counts = None, clocks.counts
        if at is not None:
            wanted = self._time.wanted(at, self.period, len(ids))[known]
            steps = (wanted - clocks.times[:, -1:]).round(decimals=9)
            if (steps <= 0).any():
                raise ValueError(f"at must lie after each user's newest sounding, found {at!r:.60}")
            counts = clocks.young(wanted.amin(1), self._oldest)
        found = self._predict(rows, steps, counts, forecast)
        if self.response is not None:
            found = multiplied(found, self.response, predicted_tones(self.predictor))
        lead = roster.lead if users is None and roster.lead is not None else (len(ids),)
        outputs = [x.new_full((len(ids), *x.shape[1:]), torch.nan) for x in found]
        places = row_index(torch.tensor(known, device="cpu"), found[0].device)
        for output, x in zip(outputs, found, strict=True):
            output[places] = x
        return [x.reshape(*lead, *x.shape[1:]) for x in outputs]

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
        self.response = None if self.response is None else self.response.to(device)
        return self

    def _settings(self) -> dict[str, Any]:
        own = {"kind": type(self).__name__, "history": self.history, "period": self.period}
        return own if self.response is None else own | {"response": saving.digest(self.response)}

    def state_dict(self) -> dict[str, Tensor]:
        """Return a copy of the state, as tensors alone. A predictor's weights are no part of it."""
        about: dict[str, Any] = {"settings": self._settings(), "lead": self._roster.lead}
        about |= {"now": self._time.now, "rows": list(self._roster.rows.items())}
        about["origin"] = self._time.origin
        tensors = {key: x for record in self._records for key, x in record._asdict().items()}
        return {key: x.clone() for key, x in tensors.items()} | {"about": saving.encoded(about)}

    def _take_over(self, tensors: Mapping[str, Tensor], about: Mapping[str, Any]) -> None:
        kinds = [kind for _, kind in self._RECORDS] if "data" in tensors else []
        with torch.inference_mode(False):
            found = [records.from_tensors(kind, tensors, tensors["data"].device) for kind in kinds]
        roster = Roster(dict(about["rows"]), None if about["lead"] is None else (*about["lead"],))
        time = CellTime(about["origin"], about["now"])
        self._records, self._roster, self._time = found, roster, time

    def load_state_dict(self, state: Mapping[str, Tensor]) -> None:
        """Take over a state, on the device that it is on. If it is refused, nothing changes."""
        try:
            tensors, about = upgrades.of_state(state, saving.decoded(state), self._settings())
            saving.check_settings(about["settings"], self._settings())
            self._take_over(tensors, about)
        except KeyError as error:
            raise ValueError(f"the state lacks {error}; use a whole one from state_dict") from error

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_roster" not in state:
            upgrades.of_whole(self)
        upgrades.of_tracks(self)
        if self._records:  # A map_location also moves the fields that belong on the CPU.
            Cell.to(self, self._soundings.data.device)

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write the state as a safetensors file, whole or not at all."""
        saving.write_state(self.state_dict(), path, overwrite)

    def load(self, path: str | os.PathLike[str]) -> "Cell":
        """Read what :meth:`save` wrote, onto the CPU, and return this. Nothing is unpickled."""
        self.load_state_dict(saving.read_state(path))
        return self
