"""No prediction."""

from torch import Tensor

from padtorch.core.users import map_users
from padtorch.predictors.base import Predictor


class HoldLast(Predictor):
    """Repeats the newest sample: what a base station does without prediction."""

    def forward(self, history: Tensor) -> Tensor:
        def hold(chunk: Tensor) -> Tensor:
            return chunk[:, -1:].expand(-1, len(self.steps), -1, -1, -1)

        return map_users(hold, history, method="HoldLast", needed=1)
