"""Prony's method on each entry of the channel."""

from torch import Tensor

from padtorch.core.checks import Horizon
from padtorch.functional.linear_prediction import Solver, SolverName, as_solver
from padtorch.functional.vector_prony import scalar_prony
from padtorch.predictors.base import Predictor, checked_order


class ScalarProny(Predictor):
    """One recurrence for each entry; see :func:`padtorch.functional.scalar_prony`."""

    def __init__(
        self, horizon: Horizon, order: int | None = None, *, solver: Solver | SolverName = "ridge"
    ) -> None:
        super().__init__(horizon)
        self.order, self.solver = checked_order(order), as_solver(solver)

    def forward(self, history: Tensor) -> Tensor:
        return scalar_prony(history, self.steps, self.order, solver=self.solver)
