import math

import pytest
import torch

import padtorch as pt
from padtorch.core.history import History
from padtorch.functional.paths.detection import cell_power
from padtorch.functional.paths.fit import improve_paths
from padtorch.functional.paths.observation import observe
from padtorch.functional.paths.steering import PathModel
from tests.helpers import PATHS, assert_near, seeded, waves, white


def test_the_steps_descend_the_marginal_likelihood():
    """The cost is formed densely, from the formula in the docstring, with the Dopplers' prior."""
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
        doppler, weight = parameters[0, 0] * 15**0.5, power[0].detach()  # In resolution cells.
        offset = doppler - (doppler.detach() * weight).sum() / weight.sum()
        variance = (offset.detach().square() * weight.sqrt()).sum() / weight.sqrt().sum() + 1 / 9
        prior = offset.square().sum() / (2 * variance)
        return fit + y.shape[1] * torch.linalg.slogdet(covariance)[1] + prior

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


def test_a_blocked_step_is_nearly_the_exact_one_for_clusters_far_apart_in_delay():
    array, spread = pt.PanelArray(4, 8, 1), torch.tensor([0.9, 1, 1, 0.02]).double()
    cycles = (torch.rand(60, 4, generator=seeded(0)).double() - 0.5) * spread
    cycles[::2, 3] -= 0.5
    history = waves(cycles.tolist(), range(8), array, range(16))[None]
    history = history + 0.1 * white(*history.shape)
    seen = observe(History(history), array.grid, torch.tensor([0.5]))
    start = cycles.T[None] + 0.002 * white(1, 4, 60).real
    model = PathModel(start, torch.ones(1, 60).double(), torch.tensor([0.01]).double())
    exact, blocked = (improve_paths(seen.data, seen.aperture, model, 1e-3, x) for x in (0, 30))
    order = ((0.1 - start[0, 3]) % 1).argsort()
    miss = (blocked.parameters - exact.parameters[..., order]).norm()
    assert 0 < miss < 0.1 * (exact.parameters - start).norm()


@pytest.mark.parametrize(
    ("cols", "rows", "beams"), [(4, 2, (8, 4)), (3, 1, (6, 1)), (16, 8, (32, 16))]
)
def test_the_spectrum_of_the_cells_is_that_of_a_padded_fft(cols, rows, beams):
    data = white(2, 2, 3, cols, rows, 4)
    assert_near(
        cell_power(data), torch.fft.fftn(data, (*beams, 8)).abs().square().sum((1, 2)), 1e-9
    )
