"""Predicting one block of a file on a device."""

import warnings
from collections.abc import Callable
from operator import itemgetter

import torch
from torch import Tensor

from padtorch.commands.predicting.blocks import IF_LOST, Block
from padtorch.core.checks import BadUserError, is_whole
from padtorch.core.chunks import halved_to_fit
from padtorch.core.elementary import all_finite
from padtorch.core.history import History, Screened
from padtorch.core.notes import PadtorchWarning
from padtorch.core.transfers import on_device, on_host
from padtorch.functional.repair.missed import without_noise
from padtorch.io import ChannelFile
from padtorch.io.parts import joined
from padtorch.task import Entrant, Repaired

_SPECTRUM_SAMPLES = 8  # Fewer show no spectrum.


class Futures:
    """Gives the future of each block of a ``file``, whose histories are ``repaired`` first."""

    def __init__(
        self,
        entrant: Entrant,
        file: ChannelFile,
        device: torch.device,
        repaired: Callable[[History], Repaired],
    ) -> None:
        self.entrant, self.file, self.device, self.repaired = entrant, file, device, repaired
        self._fitting: int | None = None  # So many windows fit the device, if not all do.

    def _say(self, text: str) -> None:
        warnings.warn(f"{self.file.path}: {text}", PadtorchWarning, stacklevel=2)

    def _look_for_noise(self, screened: History, lost: Tensor) -> None:
        if ((screened.present == 0) & ~lost.to(self.device)).any():
            self._say(f"a sounding holds only noise; {IF_LOST}")

    def _look_for_aliasing(self, screened: History) -> None:
        if is_whole(self.entrant.task.steps) or screened.data.shape[1] < _SPECTRUM_SAMPLES:
            return
        from padtorch.evaluation.diagnosing.aliasing import FULL_BAND, fills_band  # It is slow.

        if fills_band(screened, self.entrant.array):
            self._say(FULL_BAND)

    def _predicted(self, past: History, lost: Tensor, first: bool) -> Tensor:
        task, past = self.entrant.task, past.mapped(lambda x: on_device(x, self.device))
        given = self.repaired(past)
        screened = given.history
        if not isinstance(screened, Screened):  # Aligning has looked already.
            screened = without_noise(screened.without_lost(lost))
        if task.repairs.fill_gaps:
            given = given._replace(history=screened)
        else:
            self._look_for_noise(screened, lost)
        future = self.entrant.predict(given)[0]
        if first:
            self._look_for_aliasing(screened)
        return on_host(future.to(past.data.dtype))

    def _in_parts(self, past: History, lost: Tensor, first: bool) -> Tensor:
        """Predict as many windows at once as fit the device."""

        def in_parts(size: int) -> Tensor:
            parts = [itemgetter(slice(at, at + size)) for at in range(0, len(lost), size)]
            found = (
                self._predicted(past.mapped(x), x(lost), first and x is parts[0]) for x in parts
            )
            return joined(list(found), 0)

        size = min(self._fitting or len(lost), len(lost))
        future, fitting = halved_to_fit(in_parts, size)
        self._fitting = fitting if fitting < size else self._fitting
        return future

    def _check_finite(self, future: Tensor, block: Block) -> None:
        if all_finite(future):
            return
        at = int((~future.isfinite()).flatten(1).any(1).nonzero()[0])
        if block.lost[at].all():
            self.file.explain_loss(block.users[at], block.past.data[at])
        raise BadUserError(
            f"{self.file.path}: the prediction for batch {block.users[at]} is not finite; try "
            "another method"
        )

    def of(self, block: Block) -> Tensor:
        """Return the future in the file's antenna order, with zeros for all-zero windows."""
        task, live, data = self.entrant.task, block.live, block.past.data
        tones = len(task.frequencies) if task.frequencies else data.shape[4]
        try:
            if live.all():
                future = self._in_parts(block.past, block.lost, not block.number)
            else:
                future = data.new_zeros(len(data), len(task.steps), *data.shape[2:4], tones)
                if live.any():
                    past = block.past.mapped(itemgetter(live))
                    future[live] = self._in_parts(past, block.lost[live], not block.number)
        except ValueError as error:
            raise ValueError(f"{self.file.path}: {error}") from error
        self._check_finite(future, block)
        order = self.file.order
        return future if order is None else future[:, :, :, order.argsort()]
