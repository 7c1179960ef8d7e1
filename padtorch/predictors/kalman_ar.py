"""The Kalman AR baseline."""

from torch import Tensor

from padtorch.core.checks import Horizon
from padtorch.functional.kalman import kalman_ar
from padtorch.predictors.base import Predictor, checked_order


class KalmanAR(Predictor):
    """A Kalman filter on each user's AR model; see :func:`padtorch.functional.kalman_ar`."""

    def __init__(self, horizon: Horizon, order: int | None = None) -> None:
        super().__init__(horizon)
        self.order = checked_order(order)

    def forward(self, history: Tensor) -> Tensor:
        return kalman_ar(history, self.steps, self.order)
