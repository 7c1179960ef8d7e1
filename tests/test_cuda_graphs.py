"""What a CUDA graph needs: after a first call, no copy from the host and no wait for the device."""

from functools import partial

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import padtorch as pt
from padtorch.core import constants
from padtorch.evaluation.running.timing import captured
from padtorch.functional.linalg import solvers
from tests.helpers import ARRAY, assert_near, channel, needs_cuda
from tests.meta_device import RememberedShapes

EVEN = {
    "PAD": partial(pt.PAD, ARRAY, 8),
    "VectorProny": partial(pt.VectorProny, 8),
    "PooledPAD": partial(pt.PooledPAD, ARRAY, 8),
    "PooledPAD, fractional": partial(pt.PooledPAD, ARRAY, [0.5, 2.5, 8]),
    "hybrid": partial(pt.load_predictor, "hybrid", ARRAY, 8),
}
TIMED = {
    "SpectralPAD": partial(pt.SpectralPAD, ARRAY, [0.5, 8]),
    "NeuralPAD": partial(pt.NeuralPAD, ARRAY, [0.5, 8]),
}
# These read a value back, have a size that depends on values, or go to MAGMA.
WAITING = ("_local_scalar_dense", "nonzero", "unique", "masked_select", "check_errors", "inv_ex")
WAITING += ("eigh", "svd", "is_nonzero", "aten.equal")

each = pytest.mark.parametrize("name", [*EVEN, *TIMED])


def prepared(name, device, aligned, samples=24):
    module = (EVEN | TIMED)[name]()
    module = (pt.Aligned(module) if aligned else module).to(device)
    times = torch.arange(samples) + 0.3 * (torch.arange(samples) % 2)
    sounding = {"times": times.to(device)} if name in TIMED else {}
    return partial(module, **sounding), channel(2, samples).to(device)


class Hindrances(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.found = set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        given = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
        if any(getattr(x, "is_meta", False) for x in tree_leaves((given, result))):
            copies = any(x.is_cpu and (x.ndim or "copy" in str(func)) for x in given)
            large_lu = "solve_ex" in str(func) and given[0].shape[-1] > 16
            if copies or large_lu or any(word in str(func) for word in WAITING):
                self.found.add(str(func))
        return result


@each
@pytest.mark.parametrize("aligned", [False, True])
@torch.no_grad()
def test_nothing_is_copied_or_awaited(name, aligned):
    run, history = prepared(name, "meta", aligned)
    with RememberedShapes():
        run(history)
        with Hindrances() as hindrances:
            run(history)
    assert not hindrances.found


def test_the_mode_sees_a_copy_and_a_waiting_solver():
    with Hindrances() as hindrances:
        torch.linalg.inv_ex(torch.eye(3).to("meta"))
    assert len(hindrances.found) == 2


def test_values_on_a_gpu_are_read_for_checks_alone_and_not_in_a_capture(monkeypatch):
    class OnGPU:
        is_meta = is_cpu = False

    assert constants.readable(OnGPU) and not constants.free_to_read(OnGPU)
    monkeypatch.setattr(constants, "capturing", lambda: True)
    assert not constants.readable(OnGPU)


@each
@pytest.mark.parametrize("snr_db", [20.0, None])
@torch.no_grad()
def test_the_solvers_of_a_gpu_give_the_same(name, snr_db, monkeypatch):
    predictor, h = (EVEN | TIMED)[name](), channel(4, 40, snr_db)
    expected = predictor(h[:, :32])
    monkeypatch.setattr(solvers, "_avoids_lu", lambda _: True)
    assert_near(predictor(h[:, :32]), expected, 2e-3)


@needs_cuda
@each
@pytest.mark.parametrize("aligned", [False, True])
@torch.no_grad()
def test_capture_and_replay(name, aligned):
    run, history = prepared(name, "cuda", aligned)
    replay, other = captured(run, history), channel(2, 24, seed=1).cuda()
    assert_near(replay(other).cpu(), run(other).cpu(), 1e-3)
