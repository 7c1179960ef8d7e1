import math

import torch

import padtorch as pt
from padtorch.core.history import History
from padtorch.functional.paths.fit import improve_paths
from padtorch.functional.paths.observation import observe
from padtorch.functional.paths.steering import PathModel
from tests.helpers import PATHS, waves, white


def test_the_steps_descend_the_marginal_likelihood():
    """The cost is formed densely, from the formula in the docstring."""
    array = pt.PanelArray(2, 3, 2)
    history = waves(PATHS, range(4), array, range(5))[None] + 0.1 * white(1, 4, 2, 12, 5)
    seen = observe(History(history), array.grid, torch.tensor([0.5]))
    start = torch.tensor(PATHS).double().T[None] + 0.02
    model = PathModel(start, torch.full((1, 3), 0.3).double(), torch.tensor([0.01]).double())

    def cost(parameters, power):
        axes = [
            torch.exp(2j * math.pi * x.T * f)
            for x, f in zip(seen.aperture.points, parameters[0], strict=True)
        ]
        steering = torch.einsum("tk,ck,rk,fk->tcrfk", *axes).flatten(0, 3)
        y = seen.data[0].flatten(1).T
        covariance = steering * power @ steering.mH + 0.01 * torch.eye(len(y))
        fit = (y.conj() * torch.linalg.solve(covariance, y)).sum().real
        return fit + y.shape[1] * torch.linalg.slogdet(covariance)[1]

    def slope(model):
        parameters, log_power = (
            x.clone().requires_grad_() for x in (model.parameters, model.power.log())
        )
        gradients = torch.autograd.grad(cost(parameters, log_power.exp()), [parameters, log_power])
        return torch.stack([x.norm() for x in gradients])

    before = slope(model)
    for _ in range(12):
        model = improve_paths(seen.data, seen.aperture, model, 1e-3)
    assert (slope(model) < 1e-8 * before).all()
