"""Any predictor, sounding by sounding."""

from typing import Any

import torch
from torch import Tensor, nn

from padtorch.predictors.streaming.cell import Cell


class Stream(Cell):
    """Keeps the newest soundings of a cell's users, and predicts from them on request.

    The result is that of one call of the predictor on the same window. A predictor that needs
    even, whole samples gets them resampled while a window has others. Memory stays constant.

    Args:
        predictor: Any module that maps a history to its future.
        history: How many soundings to keep of each user.
        period: One period, in which steps count, in the unit of the clock.
        max_age: Forget soundings that are older than this, in the same unit, and users who have
            been silent for longer.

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
            return super().__setstate__(state)
        Stream.__init__(self, state["predictor"], state["history"])  # Release 0.2 kept a queue.
        queue = zip(state["_samples"], state["_times"], state["_observed"], strict=True)
        for sample, time, observed in queue:
            self.push(sample, time.expand(sample.shape[:-3]), observed)
        if self._records:
            counts = state["_counts"].flatten()
            self._soundings.counts[:] = counts
            self._forget((counts == 0).nonzero()[:, 0].tolist())
