"""A drop that is ready for any model, and its tensors, by which it is kept for later epochs."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from padtorch.channel.array import PanelArray
from padtorch.channel.windows import Window
from padtorch.core.history import Checked, Screened
from padtorch.predictors.wrappers.repair import HeldTones
from padtorch.task.entrant import Entrant
from padtorch.task.scoring import scored_entries
from padtorch.task.task import Repaired, Task

Tensors = Mapping[str, Tensor | None]
Keep = Callable[[str, Callable[[], Tensors]], Tensors]
"""Returns what was kept under a name, and makes it if need be."""


def _on(tensors: Tensors, device: torch.device | str, *names: str) -> list[Tensor]:
    return [x if x is None else x.to(device) for x in map(tensors.get, names)]  # type: ignore[misc]


class Prepared(NamedTuple):
    """A drop's window with the task's steps, its repaired history, and the entries that count."""

    window: Window
    given: Repaired
    mask: Tensor | None
    task: Task
    array: PanelArray | None
    keep: Keep | None = None

    @classmethod
    def of(
        cls, window: Window, task: Task, array: PanelArray | None, given: Repaired | None = None
    ) -> "Prepared":
        """Prepare a window that has the whole horizon, once for all models.

        ``given`` is its history, if that has been repaired already.
        """
        window = task.narrowed(window)
        given = task.repaired(window.past, array) if given is None else given
        return cls(window, given, scored_entries(task, window), task, array)

    def tensors(self) -> Tensors:
        """Return all that a model needs, and all that scores it."""
        held = {} if self.given.held is None else self.given.held._asdict()
        scoring = {"target": self.window.target, "steps": self.window.steps, "mask": self.mask}
        return self.given.history._asdict() | held | scoring

    @classmethod
    def restored(
        cls,
        keep: Keep,
        tensors: Tensors,
        task: Task,
        array: PanelArray | None,
        device: torch.device | str,
    ) -> "Prepared":
        """Invert :meth:`tensors`. The window's history is the repaired one."""
        history = (Screened if task.repairs.align else Checked)(
            *_on(tensors, device, *Checked._fields)
        )
        held = HeldTones(*_on(tensors, device, *HeldTones._fields)) if "live" in tensors else None
        target, mask = _on(tensors, device, "target", "mask")
        window = Window(history.data, target, history.times, history.observed, tensors["steps"])
        return cls(window, Repaired(history, held), mask, task, array, keep)

    def widened(self) -> "Prepared":
        """Return the drop in double precision."""
        history = self.given.history._replace(data=self.given.history.data.to(torch.complex128))
        window = self.window._replace(
            history=history.data, target=self.window.target.to(torch.complex128)
        )
        return self._replace(window=window, given=self.given._replace(history=history))

    def given_to(self, entrant: Entrant) -> Repaired:
        """Return the history after what this model needs besides: filling and resampling."""
        if self.keep is None or not (entrant.spacing or self.task.repairs.fill_gaps):
            return self.given
        name = f"{entrant.spacing}-{'observed' in entrant.abilities.takes}"
        kept = self.keep(name, lambda: entrant.prepared(self.given).history._asdict())
        history = Checked(*_on(kept, self.window.target.device, *Checked._fields))
        return Repaired(history, self.given.held, usable=True)
