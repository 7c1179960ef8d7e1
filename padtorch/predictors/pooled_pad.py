"""The recommended training-free predictor."""

import math

import torch
from torch import Tensor, nn

from padtorch.channel import PanelArray
from padtorch.core.checks import Horizon, check_int, check_range
from padtorch.functional.bins.grid_shift import MAX_GRIDS
from padtorch.functional.pooled_pad import DEFAULT_POOLING, DEFAULT_RIDGE, pooled_pad
from padtorch.predictors.base import Predictor, checked_array, checked_order, checked_share
from padtorch.predictors.options_state import CarriesOptions


class PooledPAD(CarriesOptions, Predictor):
    """PAD for noisy histories; see :func:`padtorch.functional.pooled_pad`.

    It needs no speed, SNR or tuning. With ``learnable``, the ridge and the three pooling weights
    become the parameters ``log_ridge`` and ``log_pooling``.

    >>> h = (1j ** torch.arange(12)).view(12, 1, 1, 1).expand(12, 1, 4, 8)  # Quarter turns.
    >>> predictor = PooledPAD(PanelArray(1, 4, 1), horizon=4)
    >>> torch.allclose(predictor(h[:8]), h[8:], atol=0.01)
    True
    """

    _CARRIED = ("order", "budget", "grids")

    def __init__(
        self,
        array: PanelArray,
        horizon: Horizon,
        order: int | None = None,
        *,
        ridge: float = DEFAULT_RIDGE,
        pooling: float = DEFAULT_POOLING,
        budget: float | None = None,
        grids: int = 1,
        learnable: bool = False,
    ) -> None:
        super().__init__(horizon)
        lowest = 1e-6 if learnable else 0  # A learnable weight is kept as its logarithm.
        check_range(ridge, "ridge", lowest)
        check_range(pooling, "pooling", lowest)
        check_int(grids, "grids", high=MAX_GRIDS)
        self.array, self.order = checked_array(array), checked_order(order)
        self.budget, self.grids = checked_share(budget, "budget"), grids
        self.ridge, self.pooling, self.learnable = ridge, pooling, learnable
        if learnable:
            self.log_ridge = nn.Parameter(torch.tensor(math.log(ridge)))
            self.log_pooling = nn.Parameter(torch.full((3,), math.log(pooling)))

    def forward(self, history: Tensor, *, steps: Horizon | None = None) -> Tensor:
        return pooled_pad(
            history,
            self.array.grid,
            self._steps(steps),
            self.order,
            ridge=self.log_ridge.exp() if self.learnable else self.ridge,
            pooling=self.log_pooling.exp() if self.learnable else self.pooling,
            budget=self.budget,
            grids=self.grids,
        )
