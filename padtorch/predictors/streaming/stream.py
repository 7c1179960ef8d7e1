"""Any predictor, sounding by sounding."""

from typing import Any

import torch
from torch import Tensor, nn

from padtorch.predictors.base import sounding_arguments
from padtorch.predictors.streaming.cell import Cell


class Stream(Cell):
    """Keeps the newest soundings of a cell's users, and predicts from them on request.

    The result is that of one call of the predictor on the same window. Memory stays constant.

    Args:
        predictor: Any module that maps a history to its future.
        history: How many soundings to keep of each user.
        period: One period, in which steps count, in the unit of the clock.
        max_age: Forget soundings that are older than this, in the same unit.

    >>> import torch
    >>> from padtorch import HoldLast
    >>> stream = Stream(HoldLast(horizon=2), history=4)
    >>> stream.push(torch.ones(3, 2, 32, 51, dtype=torch.complex64), users=[7, 8, 9])
    >>> stream.predict(users=[9, 7]).shape
    torch.Size([2, 2, 2, 32, 51])
    """

    def __init__(
        self,
        predictor: nn.Module,
        history: int = 32,
        *,
        period: float = 1.0,
        max_age: float | None = None,
    ) -> None:
        super().__init__(history, period, max_age)
        self.predictor = predictor

    def _accept(self, gaps: Tensor, observed: Tensor | None) -> None:
        uneven = ((gaps - 1).abs() > 1e-6).any()
        sounding_arguments(self.predictor, times=gaps if uneven else None, observed=observed)

    def _predict(
        self, rows: Tensor, steps: Tensor | None, counts: Tensor, forecast: bool
    ) -> list[Tensor]:
        return self._by_window(self.predictor, rows, steps, counts, forecast)

    def to(self, device: torch.device | str) -> "Stream":
        """Move the state and the predictor, and return this."""
        self.predictor.to(device)
        super().to(device)
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_samples" not in state:
            vars(self).update(state)
            return
        Stream.__init__(self, state["predictor"], state["history"])  # Release 0.2 kept a queue.
        for sample, time, observed in zip(
            *(state[k] for k in ("_samples", "_times", "_observed")), strict=True
        ):
            lead, ids = sample.shape[:-3], list(range(time.numel()))
            self._lead, self._origin = tuple(lead), 0
            seen = None if observed is None else observed.reshape(len(ids), *observed.shape[-3:])
            self._store([*ids], sample.reshape(len(ids), *sample.shape[-3:]), time.flatten(), seen)
        if self._state:
            self._state["counts"][:] = state["_counts"].flatten()
