"""A dataset's items as plain arrays, for any framework."""

from dataclasses import asdict
from typing import Any

import numpy as np
import torch

from padtorch.data.dataset import ChannelDataset
from padtorch.data.exported import SOUNDED, task_record
from padtorch.data.sources import CaseSource
from padtorch.io.axes import STANDARD_AXES
from padtorch.io.parts import TASK_KEY


class Export:
    """Gives each part of a dataset's items as one array with the users first.

    Attributes:
        kinds: The shape and the type of each array.
        description: What the file says of itself.
        drop_bytes: The size of one drop's histories.
    """

    def __init__(self, data: ChannelDataset, device: torch.device) -> None:
        if not isinstance(source := data.source, CaseSource):
            raise ValueError(
                "a file holds users of one shape; leave out mix and the list of histories"
            )
        self.data, self.source, self.device = data, source, device
        self._first = first = self._of_drop(0)
        self.kinds = {name: ((len(data), *x.shape[1:]), x.dtype) for name, x in first.items()}
        array, masked = source.case.scenario.bs_array, any("observed" in name for name in first)
        about: dict[str, Any] = {"axes": STANDARD_AXES, "array": asdict(array)}
        about |= {name: name for name in ("times", "observed") if name in first}
        about[TASK_KEY] = task_record(source, data.split, data.even) | {"masked": masked}
        self.description, self.drop_bytes = about, first["history"].nbytes

    def _of_drop(self, drop: int) -> dict[str, np.ndarray]:
        data, task = self.data, self.data.task
        prepared = data.drop(drop, self.device)
        items = data.items(prepared, data.even)
        # Beside an even grid, the methods that take times or a mask need the soundings.
        if data.even and (task.needs_grid(()) or task.repairs.fill_gaps):
            sounded = data.items(prepared, even=False)
            items |= {SOUNDED + name: x for name, x in sounded.items() if name != "future"}
        count = len(data) - drop * self.source.per_drop
        found = {name: x[:count].numpy(force=True) for name, x in items.items()}
        return {name: x.astype(np.uint8) if x.dtype == bool else x for name, x in found.items()}

    def arrays(self, drops: range) -> dict[str, np.ndarray]:
        """Return the users of some drops."""
        parts = [self._of_drop(drop) if drop else self._first for drop in drops]
        return {name: np.concatenate([part[name] for part in parts]) for name in self.kinds}
