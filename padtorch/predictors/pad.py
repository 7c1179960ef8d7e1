"""The paper's Algorithm 2."""

from torch import Tensor

from padtorch.channel import PanelArray
from padtorch.core.checks import Horizon
from padtorch.functional.linear_prediction import Solver, SolverName, as_solver
from padtorch.functional.pad import pad
from padtorch.functional.repair.denoise import lmmse_denoise
from padtorch.predictors.base import Predictor, checked_array, checked_order, checked_share


class PAD(Predictor):
    """Prony-based angular-delay prediction; see :func:`padtorch.functional.pad`.

    ``denoise`` first applies the paper's LMMSE filter, from the history's own statistics. That
    filter and the literal solvers miss some layer guarantees: see :class:`padtorch.Solver` and
    :class:`padtorch.LMMSEDenoiser`.

    >>> import torch
    >>> PAD(PanelArray(), horizon=[8])(torch.ones(3, 16, 2, 32, 51, dtype=torch.complex64)).shape
    torch.Size([3, 1, 2, 32, 51])
    """

    def __init__(
        self,
        array: PanelArray,
        horizon: Horizon,
        order: int | None = None,
        *,
        energy: float | None = None,
        budget: float | None = None,
        solver: Solver | SolverName = "ridge",
        denoise: bool = False,
    ) -> None:
        super().__init__(horizon)
        self.array, self.order = checked_array(array), checked_order(order)
        self.energy, self.budget = checked_share(energy, "energy"), checked_share(budget, "budget")
        self.solver, self.denoise = as_solver(solver), denoise

    def forward(self, history: Tensor) -> Tensor:
        if self.denoise:
            history = lmmse_denoise(history)
        return pad(
            history,
            self.array.grid,
            self.steps,
            self.order,
            energy=self.energy,
            budget=self.budget,
            solver=self.solver,
        )
