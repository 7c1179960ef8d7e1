"""Prony's method on each entry, and the paper's Algorithms 1 and 2."""

from torch import Tensor

from padtorch.channel import PanelArray
from padtorch.core.checks import Horizon, check_choice
from padtorch.functional.linear_prediction import Solver, SolverName, as_solver
from padtorch.functional.pad import pad
from padtorch.functional.repair.denoise import lmmse_denoise
from padtorch.functional.vector_prony import FITS, Fit, scalar_prony, vector_prony
from padtorch.predictors.base import Predictor, checked_array, checked_order, checked_share


class ScalarProny(Predictor):
    """One recurrence for each entry; see :func:`padtorch.functional.scalar_prony`.

    >>> import torch
    >>> h = (1j ** torch.arange(12)).view(12, 1, 1, 1).expand(12, 1, 4, 8)  # Quarter turns.
    >>> torch.allclose(ScalarProny(horizon=4)(h[:8]), h[8:], atol=0.01)
    True
    """

    def __init__(
        self, horizon: Horizon, order: int | None = None, *, solver: Solver | SolverName = "ridge"
    ) -> None:
        super().__init__(horizon)
        self.order, self.solver = checked_order(order), as_solver(solver)

    def forward(self, history: Tensor, *, steps: Horizon | None = None) -> Tensor:
        return scalar_prony(history, self._steps(steps), self.order, solver=self.solver)


class VectorProny(Predictor):
    """One recurrence for many entries; see :func:`padtorch.functional.vector_prony`.

    ``denoise`` first applies the paper's LMMSE filter, from the history's own statistics. That
    filter and the literal solvers miss some layer guarantees: see :class:`padtorch.Solver` and
    :class:`padtorch.LMMSEDenoiser`.

    >>> import torch
    >>> h = (1j ** torch.arange(12)).view(12, 1, 1, 1).expand(12, 1, 4, 8)  # Quarter turns.
    >>> torch.allclose(VectorProny(horizon=4)(h[:8]), h[8:], atol=0.01)
    True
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

    def forward(self, history: Tensor, *, steps: Horizon | None = None) -> Tensor:
        if self.denoise:
            history = lmmse_denoise(history)
        return vector_prony(
            history, self._steps(steps), self.order, fit=self.fit, solver=self.solver
        )


class PAD(Predictor):
    """Prony-based angular-delay prediction; see :func:`padtorch.functional.pad`.

    ``denoise`` and the literal solvers are as for :class:`VectorProny`.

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

    def forward(self, history: Tensor, *, steps: Horizon | None = None) -> Tensor:
        if self.denoise:
            history = lmmse_denoise(history)
        return pad(
            history,
            self.array.grid,
            self._steps(steps),
            self.order,
            energy=self.energy,
            budget=self.budget,
            solver=self.solver,
        )
