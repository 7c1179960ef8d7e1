"""The users of a cell and their newest soundings: what ``Stream`` and ``Tracker`` share."""

import json
import math
import os
from collections.abc import Hashable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from padtorch.core.checks import (
    MAX_HORIZON,
    Horizon,
    ShortHistoryError,
    check_channel,
    check_int,
    check_range,
)
from padtorch.core.constants import readable
from padtorch.core.elementary import as_real
from padtorch.core.history import Forecast, History, checked_observed
from padtorch.io.atomic import atomic_path
from padtorch.predictors.base import call, set_horizon

STATE_VERSION = 1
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
        max_age: Forget soundings that are older than this, in the same unit.
    """

    predictor: Any
    _ON_CPU: tuple[str, ...] = ("times", "counts")  # What steers the work never waits for a GPU.

    def __init__(self, history: int, period: float, max_age: float | None) -> None:
        check_int(history, "history", high=MAX_HORIZON)
        check_range(period, "period", 1e-30)
        if max_age is not None:
            check_range(max_age, "max_age", 1e-30)
        self.history, self.period, self.max_age = history, period, max_age
        self.reset()

    def _new_rows(self, count: int, sample: Tensor) -> dict[str, Tensor]:
        """Return the state of ``count`` users who have not been heard."""
        return {
            "data": sample.new_zeros(count, self.history, *sample.shape[1:]),
            "observed": sample.new_zeros(count, self.history, 1, 1, 1, dtype=torch.bool),
            "times": torch.zeros(count, self.history, dtype=torch.float64, device="cpu"),
            "counts": torch.zeros(count, dtype=torch.long, device="cpu"),
        }

    def _accept(self, gaps: Tensor, observed: Tensor | None) -> None:
        """Raise if these gaps, in periods, or this mask cannot be used."""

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

    def _named(self, users: Users) -> list[Hashable]:
        return self.users[users] if isinstance(users, slice) else _listed(users)

    def reset(self, users: Users | None = None) -> None:
        """Forget these users, or all.

        If no push has named its users, this is an index into the leading axes, which stay.
        """
        if users is None:
            self._state: dict[str, Tensor] = {}
            self._rows: dict[Hashable, int] = {}
            self._lead: tuple[int, ...] | None = None
            self._origin: float | None = None  # A clock's large readings are taken off exactly.
        elif self._lead is not None:
            index: Any = users.cpu() if isinstance(users, Tensor) else users
            self._state["counts"][: len(self._rows)].view(self._lead)[index] = 0
        else:
            for user in self._named(users):
                if user in self._rows:
                    self._state["counts"][self._rows.pop(user)] = 0

    def _periods(self, clock: Clock, name: str) -> tuple[Tensor, float]:
        """Return a clock's readings in periods, and the reading that they count from."""
        try:
            exact = (
                clock.detach().cpu()
                if isinstance(clock, Tensor)
                else torch.from_numpy(np.array(clock))
            )
        except (TypeError, ValueError):
            exact = torch.tensor(torch.nan)
        if exact.is_complex() or not exact.numel() or not exact.isfinite().all():
            raise ValueError(f"{name} must hold finite numbers, found {clock!r:.60}")
        origin = math.floor(exact.flatten()[0].item()) if self._origin is None else self._origin
        exact = exact.double() if exact.is_floating_point() else exact.long()
        return (exact - origin).double() / self.period, origin

    def _identify(self, sample: Tensor, users: Users | None) -> list[Hashable]:
        """Check a sounding against those before, and return its users' ids."""
        check_channel(sample, "sample", "rx, tx, freq")
        lead, count = tuple(sample.shape[:-3]), math.prod(sample.shape[:-3])
        ids = (self.users or list(range(count))) if users is None else _listed(users)
        if users is not None and (len(ids) != count or len(set(ids)) < count):
            raise ValueError(
                f"users must give each of the {count} samples an id of its own, found {ids!r:.60}"
            )
        if self._state:
            data = self._state["data"]
            everyone = (len(ids),) if self._lead is None else self._lead
            usual = everyone if users is None and self._rows else lead
            shape = (*usual, *data.shape[2:])
            if (sample.shape, sample.dtype, sample.device) != (shape, data.dtype, data.device):
                raise ValueError(
                    f"sample must be {data.dtype} {list(shape)} on {data.device} like those "
                    f"before, found {sample.dtype} {list(sample.shape)} on {sample.device}; name "
                    "its users, or call reset() to start afresh"
                )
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
            sample: It is copied and detached.
            time: The clock's reading, for all users or for each; by default one period after each
                user's last.
            observed: Boolean, broadcasting to the sample.
            users: An id for each, as a number or a name. An unknown id joins. By default all users
                are heard, and their ids count from 0.
        """
        ids, lead = self._identify(sample, users), sample.shape[:-3]
        last = torch.full((len(ids),), torch.nan, dtype=torch.float64, device="cpu")
        if known := [at for at, user in enumerate(ids) if user in self._rows]:
            rows = torch.tensor([self._rows[ids[at]] for at in known], device="cpu")
            last[known] = torch.where(
                self._state["counts"][rows] > 0, self._state["times"][rows, -1], torch.nan
            )
        when, origin = (last + 1).nan_to_num(0), self._origin or 0
        if time is not None:
            when, origin = self._periods(time, "time")
            if when.shape not in ((), lead, (len(ids),)):
                raise ValueError(
                    f"time must be one finite number, or one for each user {list(lead)}; "
                    f"found {time!r:.60}"
                )
            when = when.flatten().expand(len(ids))
        gaps = (when - last)[last.isfinite()]
        if (gaps <= 0).any():
            raise ValueError(
                f"time must be increasing, found a step of {gaps.min() * self.period:g} from the "
                "last sounding; reset a user whose clock starts again"
            )
        if observed is not None:
            observed = checked_observed(observed, sample[None])
            observed = observed.reshape(len(ids), *observed.shape[-3:])
            observed = None if readable(observed) and observed.all() else observed
        self._accept(gaps[gaps <= self._oldest], observed)

        if users is None and not self._rows:
            self._lead = tuple(lead)
        elif len(known) < len(ids):
            self._lead = None
        self._origin = origin
        self._store(ids, sample.detach().reshape(len(ids), *sample.shape[-3:]), when, observed)

    @property
    def _oldest(self) -> float:
        return math.inf if self.max_age is None else self.max_age / self.period * (1 + 1e-9)

    def _store(
        self, ids: list[Hashable], sample: Tensor, when: Tensor, observed: Tensor | None
    ) -> None:
        joining = [x for x in ids if x not in self._rows]
        capacity = len(self._state.get("counts", ()))
        if (missing := len(self._rows) + len(joining) - capacity) > 0 or not self._state:
            with torch.inference_mode(False):
                more = self._new_rows(max(missing, capacity // 2), sample)
                self._state = {
                    key: torch.cat([self._state[key], x.expand(-1, *self._state[key].shape[1:])])
                    if self._state
                    else x
                    for key, x in more.items()
                }
        state = self._state
        free = sorted(set(range(len(state["counts"]))) - set(self._rows.values()))
        self._rows |= dict(zip(joining, free, strict=False))
        rows = torch.tensor([self._rows[user] for user in ids], dtype=torch.long, device="cpu")
        seen = (
            sample.new_ones(len(ids), 1, 1, 1, dtype=torch.bool) if observed is None else observed
        )
        shape = torch.broadcast_shapes(seen.shape[1:], state["observed"].shape[2:])
        if shape != state["observed"].shape[2:]:
            with torch.inference_mode(False):
                state["observed"] = state["observed"].expand(-1, -1, *shape).clone()
        new = {
            "data": torch.where(seen, sample, 0),
            "observed": seen.expand(-1, *shape),
            "times": when,
        }
        for key, x in new.items():
            state[key][rows] = torch.cat([state[key][rows, 1:], x[:, None]], 1)
        state["counts"][rows] = (state["counts"][rows] + 1).clamp(max=self.history)
        state["counts"][rows] = self._young(rows, when)
        self._pushed(rows)

    def _young(self, rows: Tensor, now: Tensor) -> Tensor:
        """Return how many of each row's soundings are not too old."""
        counts = self._state["counts"][rows]
        held = torch.arange(self.history, 0, -1, device="cpu") <= counts[:, None]
        return (held & (now[:, None] - self._state["times"][rows] <= self._oldest)).sum(1)

    def _window(self, rows: Tensor, count: int) -> History:
        """Return these rows' newest soundings, with only as much of a sounding as they need."""
        data, observed, times = (
            self._state[key][rows, -count:] for key in ("data", "observed", "times")
        )
        even = ((times.diff() - 1).abs() <= 1e-6).all()
        return History(
            data,
            None if even else times,
            None if readable(observed) and observed.all() else observed,
        )

    def _run(self, users: Users | None, at: Clock | None, forecast: bool) -> list[Tensor]:
        ids = self._named(slice(None) if users is None else users)
        known = [place for place, user in enumerate(ids) if user in self._rows]
        if not known:
            raise ShortHistoryError(
                "the stream holds no sounding of these users yet; push one first"
            )
        rows = torch.tensor([self._rows[ids[place]] for place in known], device="cpu")
        counts, steps = self._state["counts"][rows], None
        if at is not None:
            wanted = torch.atleast_1d(self._periods(at, "at")[0])
            if math.prod(wanted.shape[:-1]) not in (1, len(ids)):
                raise ValueError(
                    f"at must have shape [steps] or [{len(ids)}, steps], found {list(wanted.shape)}"
                )
            wanted = wanted.reshape(-1, wanted.shape[-1]).expand(len(ids), -1)[known]
            steps = (wanted - self._state["times"][rows, -1:]).round(decimals=9)
            if (steps[counts > 0] <= 0).any():
                raise ValueError(f"at must lie after each user's newest sounding, found {at!r:.60}")
            counts = self._young(rows, wanted.amin(1))
        found = self._predict(rows, steps, counts, forecast)
        lead = self._lead if users is None and self._lead is not None else (len(ids),)
        outputs = [x.new_full((len(ids), *x.shape[1:]), torch.nan) for x in found]
        for output, x in zip(outputs, found, strict=True):
            output[known] = x
        return [x.reshape(*lead, *x.shape[1:]) for x in outputs]

    def _by_window(
        self,
        predictor: nn.Module,
        rows: Tensor,
        steps: Tensor | None,
        counts: Tensor,
        forecast: bool,
    ) -> list[Tensor]:
        """Call a predictor once for each length of window and set of steps, the longest first."""
        keys = counts[:, None].double() if steps is None else torch.cat([counts[:, None], steps], 1)
        kinds, kind = keys.unique(dim=0, return_inverse=True)
        outputs: list[Tensor] = []
        for at, (count, *wanted) in reversed(list(enumerate(kinds.tolist()))):
            places = (kind == at).nonzero()[:, 0]
            try:
                if not count:
                    raise ShortHistoryError("the stream holds no sounding yet; push one first")
                result = call(
                    predictor, self._window(rows[places], int(count)), wanted or None, forecast
                )
            except ShortHistoryError:
                if outputs:
                    break
                raise
            results = result if forecast else [result]
            outputs = outputs or [x.new_full((len(rows), *x.shape[1:]), torch.nan) for x in results]
            for output, x in zip(outputs, results, strict=True):
                output[places] = x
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
        self._state = {k: x if k in self._ON_CPU else x.to(device) for k, x in self._state.items()}
        return self

    def _settings(self) -> dict[str, Any]:
        return {"kind": type(self).__name__, "history": self.history, "period": self.period}

    def state_dict(self) -> dict[str, Tensor]:
        """Return a copy of the state, as tensors alone. A predictor's weights are no part of it."""
        about = {"format_version": STATE_VERSION, "settings": self._settings(), "lead": self._lead}
        about |= {"rows": list(self._rows.items()), "origin": self._origin}
        text = torch.tensor(list(json.dumps(about).encode()), dtype=torch.uint8, device="cpu")
        return {key: x.clone() for key, x in self._state.items()} | {"about": text}

    def load_state_dict(self, state: Mapping[str, Tensor]) -> None:
        """Take over a state, on the device that it is on. If it is refused, nothing changes."""
        try:
            about = json.loads(bytes(state["about"].tolist()))
            version, settings = about["format_version"], about["settings"]
        except (KeyError, ValueError, TypeError) as error:
            raise ValueError("this is not the state of a Stream or a Tracker") from error
        if version > STATE_VERSION:
            raise ValueError(
                f"the state has format {version}, and this padtorch reads up to "
                f"{STATE_VERSION}; upgrade padtorch"
            )
        if settings != json.loads(json.dumps(self._settings())):
            raise ValueError(
                f"the state is of {settings}, and this is {self._settings()}; build one like that"
            )
        self._state = {
            k: (x.cpu() if k in self._ON_CPU else x).clone()
            for k, x in state.items()
            if k != "about"
        }
        self._rows, self._origin = dict(about["rows"]), about["origin"]
        self._lead = None if about["lead"] is None else tuple(about["lead"])

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write the state as a safetensors file, whole or not at all."""
        import safetensors.torch

        tensors = {
            f"{key}.complex" if x.is_complex() else key: (as_real(x) if x.is_complex() else x)
            .cpu()
            .contiguous()
            for key, x in self.state_dict().items()
        }
        with atomic_path(path, overwrite) as temporary:
            safetensors.torch.save_file(tensors, temporary)

    def load(self, path: str | os.PathLike[str]) -> "Cell":
        """Read what :meth:`save` wrote, onto the CPU, and return this. Nothing is unpickled."""
        import safetensors.torch

        try:
            tensors = safetensors.torch.load_file(path)
        except safetensors.SafetensorError as error:
            raise ValueError(f"{path} is no saved stream: {error}") from error
        self.load_state_dict(
            {
                k.removesuffix(".complex"): torch.view_as_complex(x)
                if k.endswith(".complex")
                else x
                for k, x in tensors.items()
            }
        )
        return self
