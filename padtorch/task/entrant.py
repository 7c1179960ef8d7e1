"""Any model, called as a task says."""

from collections.abc import Sequence
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor, nn

from padtorch.channel.array import PanelArray
from padtorch.channel.sounding import Sounding
from padtorch.core.checks import is_whole
from padtorch.core.elementary import item_rms, nonzero, rescale
from padtorch.core.history import History, warn_of_units
from padtorch.core.notes import Note
from padtorch.functional.calibration.applying import multiplied
from padtorch.functional.repair.missed import without_missed
from padtorch.functional.repair.resampling import filled, nearest_observed_tone, resampled
from padtorch.predictors.base import Callee, abilities
from padtorch.predictors.baselines import HoldLast
from padtorch.predictors.calling import call
from padtorch.predictors.horizon_only import first_steps
from padtorch.predictors.learned.base import check_served
from padtorch.predictors.upgrades import first_grid_limit
from padtorch.predictors.wrappers.adapter import Adapter
from padtorch.predictors.wrappers.resampled import NearestTone
from padtorch.task import wording
from padtorch.task.precisions import mixed_precisions_explained
from padtorch.task.task import Repaired, Task


def _rms(history: History) -> Tensor:
    """Return the size ``[user, 1, 1, 1, 1]`` of what was observed, at any physical scale."""
    size = item_rms(history.data)
    share = history.mask.to(size.dtype).mean((1, 2, 3, 4), keepdim=True)
    return size * nonzero(share).rsqrt()


class Entrant:
    """A module or a plain function on a task. What it gets follows from its arguments alone.

    Args:
        model: Maps a history to its future.
        task: What it is given.
        array: The base station's. A model whose ``forward`` names ``array`` gets it.
        earlier: Treat it as weights of version 1. Loading them does that anyway.

    Attributes:
        module: The model, as a module.
        abilities: What that can do.
        grid_limit: If its weights bring a grid of their own, the widest spacing below one period.
            Such weights also get a file's samples unscaled.
        spacing: That of its even grid in periods, or None if it gets the soundings as they are.
        told: The steps that each call names, or None if it has its own.
        outputs: The steps that it returned last, in the unit of its samples.
    """

    def __init__(
        self, model: Callee, task: Task, array: PanelArray | None = None, earlier: bool = False
    ) -> None:
        module = model if isinstance(model, nn.Module) else Adapter(model)
        self.model, self.task, self.array, able = model, task, array, abilities(module)
        self.trained_for = getattr(model, "trained_for", None)
        self.grid_limit = first_grid_limit(model) if earlier else vars(module).get("_grid_limit")
        self.spacing = self._spacing(able.reach) if task.needs_grid(able.takes) else None
        self.outputs, self.told = task.in_units(task.steps, self.spacing), None
        if able.any_steps:
            check_served(self.outputs, able.reach)
            self.told = self.outputs
        elif self.spacing not in (None, 1) and first_steps(model) in (task.steps, task.horizon):
            self.told = task.in_units(first_steps(model) or (), self.spacing)  # Built in periods.
        self.nearest_tone = task.frequencies is not None and not able.other_tones
        self.module = NearestTone(module, task.frequencies or ()) if self.nearest_tone else module
        self.abilities = abilities(self.module) if self.nearest_tone else able

    def _spacing(self, reach: float) -> float:
        """Return the task's spacing, or the finest with which weights still reach its steps."""
        task = self.task
        if self.grid_limit is None:
            return min(1.0, max(task.spacing, max(task.steps) / reach))
        spacing = max(task.gap or 1, max(task.horizon) / reach)
        return spacing if spacing <= self.grid_limit else 1.0

    @property
    def note(self) -> Note | None:
        """How the model takes part, in a few words, if not simply as it is."""
        codes = []
        if self.spacing is not None and not isinstance(self.model, HoldLast):
            codes.append("parts_filled" if self.task.partial else "gaps_filled")
        if self.nearest_tone:
            codes.append("nearest_tone")
        return wording.adaptation(*codes) if codes else None

    def describe(self) -> str:
        """Say what the model gets and predicts."""
        return wording.given(self.task, self.spacing)

    def _has_met(self, sounding: Sounding) -> bool:
        """Tell whether the weights' mix of links has this pattern, with any processing delay."""
        links = getattr(self.trained_for, "trained_on", {}).get("mix", {}).get("links", ())
        delay = {"delay_slots": sounding.delay_slots}
        return any(Sounding(**link["sounding"] | delay) == sounding for link in links)

    def caveats(self, name: str) -> list[Note]:
        """Say in sentences where the model does not meet the task on equal terms."""
        found, task = {}, self.task
        record: Any = getattr(self.trained_for, "task", None)
        one_task = record and not record["mixed"]
        if one_task and (changes := wording.differences(Task.from_record(record), task)):
            found["other_task"] = f"was trained for another task: {'; '.join(changes)}."
        if record and task.sounding != Sounding() and self._has_met(task.sounding):
            found["known_pattern"] = "was trained on this sounding pattern, among others."
        if self.spacing not in (None, task.spacing):
            own_grid = self.grid_limit is not None
            why = "as it was trained" if own_grid else "so that it reaches the last step"
            found["other_grid"] = f"gets {self.describe()}, {why}."
        whole = isinstance(self.model, Adapter) and self.model.max_horizon
        if whole and self.spacing is None and task.spacing < 1 and not is_whole(task.steps):
            found["interpolated"] = (
                "predicts whole periods, and the scored slots are interpolated between them. Add "
                "an argument steps to its forward, and it is asked for those slots."
            )
        return [Note(code, f"{name} {text}") for code, text in found.items()]

    def _usable(self, given: History) -> History:
        """Mark or fill lost samples, and resample if the model needs that."""
        masks = self.spacing is not None or "observed" in self.abilities.takes
        if self.task.repairs.fill_gaps:
            given = (
                without_missed(given) if masks else History(filled(given._replace(observed=None)))
            )
        if self.spacing is None:
            return given.masked() if masks else given._replace(observed=None)
        if isinstance(self.model, HoldLast):  # Resampling would predict for it.
            newest = given.masked().latest()
            return History(nearest_observed_tone(newest, given.mask.any(-4, True)))
        warn_of_units(given.times, [self.spacing])
        count = self.task.even_samples(given.data.shape[-4], self.spacing)
        times = None if given.times is None else given.times / self.spacing
        return History(resampled(given._replace(times=times), count))

    @property
    def prepares(self) -> bool:
        """Whether a history is repaired or resampled before the model gets it."""
        return self.task.repairs.align or self.task.repairs.fill_gaps or self.spacing is not None

    @property
    def _normalises(self) -> bool:
        """Whether the model gets each user at unit power. A file may have any scale."""
        return self.task.measured and self.grid_limit is None

    def prepared(self, given: Repaired) -> Repaired:
        """Do what :meth:`predict` does first, so that its cost can be told from the model's."""
        return (
            given
            if given.usable
            else given._replace(history=self._usable(given.history), usable=True)
        )

    def _checked(self, future: Any, shape: list[int]) -> Tensor:
        """Return the task's steps of a prediction, which may also have the whole horizon."""
        task = self.task
        whole = [shape[0], len(task.horizon), *shape[2:]]
        if isinstance(future, Tensor) and future.is_complex():
            if list(future.shape) == shape:
                return future
            if list(future.shape) == whole and shape[1] == len(task.steps):
                self.outputs = task.in_units(task.horizon, self.spacing)
                return future[:, task.places]
        found = type(future).__name__
        if isinstance(future, Tensor):
            found = f"{future.dtype} {list(future.shape)}"
        wrappers = (Adapter, NearestTone)
        own = next((x for x in self.module.modules() if not isinstance(x, wrappers)), None)
        raise ValueError(
            f"{'a function' if own is None else type(own).__name__} must return a complex tensor "
            f"{shape} ([user, steps, rx, tx, freq]), found {found}; it gets {self.describe()}"
        )

    def _call(self, given: History, steps: Sequence[float] | None, forecast: bool) -> list[Tensor]:
        """Call the model with copies, so that what it does to them in place reaches no other."""
        is_copy = self._normalises  # Scaling has made one of the data, which is the large part.
        copies = given.mapped(lambda x: x if is_copy and x is given.data else x.clone())
        on_array = self.array is not None and "array" in self.abilities.takes
        options: dict[str, Any] = {"array": self.array} if on_array else {}
        told = self.told if steps is None else self.task.in_units(steps, self.spacing)
        with mixed_precisions_explained(given):
            result = call(self.abilities, copies, told, forecast, **options)
        future, *error = result if forecast else [result]
        users, _, rx, tx, tones = given.data.shape
        count = len(self.task.steps if steps is None else steps)
        future = self._checked(
            future, [users, count, rx, tx, len(self.task.frequencies or ()) or tones]
        )
        return [future, *(x if x.shape[1] == count else x[:, self.task.places] for x in error)]

    def _by_steps(self, given: History, steps: Tensor, forecast: bool) -> list[Tensor]:
        """Give the users of each distinct row of ``steps`` a call of their own."""
        kinds, kind = steps.round(decimals=9).unique(dim=0, return_inverse=True)
        parts, kind = [], kind.to(given.data.device)
        for at, own in enumerate(kinds.tolist()):
            users = (kind == at).nonzero()[:, 0]
            part = given.mapped(itemgetter(users))
            parts.append(self._call(part, own, forecast))
        order = kind.argsort(stable=True).argsort()
        return [torch.cat(column)[order] for column in zip(*parts, strict=True)]

    def predict(
        self, given: Repaired, steps: Tensor | None = None, forecast: bool = False
    ) -> list[Tensor]:
        """Return ``[user, steps, rx, tx, freq]``, and with ``forecast`` the stated error after it.

        Args:
            given: From :meth:`Task.repaired`.
            steps: ``[user, steps]`` in periods, if they differ from window to window.
            forecast: Call the model's ``forecast``.
        """
        history, size = self.prepared(given).history, None
        if self._normalises:
            size = _rms(history)
            history = history._replace(data=rescale(history.data, 1 / size))
        if steps is None:
            future, *error = self._call(history, None, forecast)
        else:
            future, *error = self._by_steps(history, steps, forecast)
        if size is not None:
            future = rescale(future, size)
            error = [x * size.flatten(1).square() for x in error]
        if given.held is not None and self.task.frequencies is None:
            future = given.held.restore(future)
        if given.response is not None:
            return multiplied([future, *error], given.response, self.task.frequencies)
        return [future, *error]
