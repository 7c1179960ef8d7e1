"""The paper's Algorithm 1."""

from torch import Tensor

from padtorch.core.checks import Horizon, check_choice
from padtorch.functional.linear_prediction import Solver, SolverName, as_solver
from padtorch.functional.repair.denoise import lmmse_denoise
from padtorch.functional.vector_prony import FITS, Fit, vector_prony
from padtorch.predictors.base import Predictor, checked_order


class VectorProny(Predictor):
    """One recurrence for many entries; see :func:`padtorch.functional.vector_prony`.

    ``denoise`` first applies the paper's LMMSE filter, from the history's own statistics. That
    filter and the literal solvers miss some layer guarantees: see :class:`padtorch.Solver` and
    :class:`padtorch.LMMSEDenoiser`.
    """

    def __init__(
        self,
        horizon: Horizon,
        order: int | None = None,
        *,
        fit: Fit = "band",
        solver: Solver | SolverName = "ridge",
        denoise: bool = False,
    ) -> None:
        super().__init__(horizon)
        check_choice(fit, "fit", FITS)
        self.fit: Fit = fit
        self.order, self.solver, self.denoise = checked_order(order), as_solver(solver), denoise

    def forward(self, history: Tensor) -> Tensor:
        if self.denoise:
            history = lmmse_denoise(history)
        return vector_prony(history, self.steps, self.order, fit=self.fit, solver=self.solver)
