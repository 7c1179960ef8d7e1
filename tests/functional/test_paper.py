"""The paper's algorithms against plain loops, and its exactness results."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import padtorch as pt
from padtorch import functional
from tests import paper_loops as loops
from tests.helpers import ARRAY, assert_near, channel, seeded, white

TINY = pt.PanelArray(2, 3, 2)
SOLVERS = pytest.mark.parametrize(("solver", "keep"), [("pinv", None), ("tufts-kumaresan", 0.99)])


def noisy(steps):
    scenario = pt.Scenario(bs_array=TINY, subcarriers=5)
    return channel(1, steps, 25.0, scenario, torch.complex128)[0]


@SOLVERS
def test_scalar_prony(solver, keep):
    history = noisy(8)
    expected = np.apply_along_axis(loops.scalar_prony, 0, history.numpy(), 3, keep=keep)
    assert_near(pt.ScalarProny(3, solver=solver)(history), expected, 1e-8)


@SOLVERS
@pytest.mark.parametrize(("fit", "axis"), [("band", None), ("antenna", 1), ("subcarrier", 3)])
def test_vector_prony(solver, keep, fit, axis):
    history = noisy(9)
    parts = [history] if axis is None else history.split(1, axis)
    expected = np.concatenate(
        [loops.vector_prony(p.numpy(), 4, keep=keep) for p in parts], axis or 0
    )
    assert_near(pt.VectorProny(4, 8, fit=fit, solver=solver)(history), expected, 1e-8)


@SOLVERS
@pytest.mark.parametrize("energy", [1.0, 0.9])
@pytest.mark.parametrize("denoise", [False, True])
def test_pad(solver, keep, energy, denoise):
    history = noisy(8)
    samples = loops.lmmse_denoise(history.numpy()) if denoise else history.numpy()
    found = pt.PAD(TINY, 3, energy=energy, solver=solver, denoise=denoise)(history)
    assert_near(found, loops.pad(samples, TINY.grid, 3, energy, keep=keep), 1e-7)


def test_long_term_statistics():
    recording, statistics = noisy(30), pt.LongTermCovariance()
    for window in recording.split([4, 16, 10]):
        covariance = statistics.update(window)
    expected = loops.lmmse_denoise(window.numpy(), recording.numpy())
    assert_near(pt.LMMSEDenoiser()(window, covariance), expected, 1e-10)
    with pytest.raises(ValueError, match="same users"):
        statistics.update(recording[None])


def test_lmmse_filter_removes_noise():
    clean = channel(4, 16, None)
    history = pt.add_noise(clean, 0.0, generator=seeded())
    assert pt.nmse(pt.LMMSEDenoiser()(history), clean) < pt.nmse(history, clean) - 3


@given(st.floats(-0.5, 0.5), st.floats(-6, 6), st.integers(1, 50))
def test_lemma_3(doppler, log_size, step):
    tone = 10**log_size * torch.exp(1j * math.tau * doppler * torch.arange(step + 2).double())
    assert_near(functional.prony(tone[:2], [step]), tone[-1:], 1e-10)


def test_damped_exponentials():
    poles = torch.tensor([-0.02 + 0.5j, -0.1 - 1.3j, 2.0j], dtype=torch.complex128)
    signal = white(5, 3) @ torch.exp(poles[:, None] * torch.arange(12))
    assert_near(functional.prony(signal[:, :6], 6), signal[:, 6:], 1e-7)
    entries = signal.T.reshape(12, 1, 5, 1)
    assert_near(pt.VectorProny(8, 3)(entries[:4]), entries[4:], 1e-7)


def on_grid_paths(shared, subcarriers, steps):
    """Six angle-delay positions, each with ``shared`` paths of different Doppler."""
    generator, h = seeded(shared), 0
    time, col, row, freq = torch.meshgrid(
        *(torch.arange(n).double() for n in (steps, 8, 4, subcarriers)), indexing="ij"
    )
    for position in range(6):
        for path in range(shared):
            doppler = (path + 0.5 * torch.rand((), generator=generator).item()) / shared
            # In the narrowband case the paths of one angle need not share a delay.
            delay = 3 * position / subcarriers if subcarriers > 1 else 0
            cycles = doppler * time + position * col / 8 + position % 4 * row / 4 - delay * freq
            gain = white(2, 2, seed=10 * position + path)[:, :, None, None, None]
            h = h + gain * torch.exp(1j * math.tau * cycles)[:, None, None]
    return h.flatten(2, 4)


@pytest.mark.parametrize(
    "options", [{}, {"energy": 1.0}, {"energy": 1 - 1e-12, "solver": pt.Solver("pinv", rtol=1e-10)}]
)
@pytest.mark.parametrize("subcarriers", [20, 1], ids=["corollary 1", "corollary 2"])
@pytest.mark.parametrize("shared", [1, 2, 3])
def test_twice_the_shared_paths_is_enough(shared, subcarriers, options):
    h = on_grid_paths(shared, subcarriers, 2 * shared + 8)
    predictor = pt.PAD(pt.PanelArray(4, 8, 2), 8, **options)
    assert_near(predictor(h[: 2 * shared]), h[2 * shared :], 1e-6)
    if shared > 1:
        assert pt.nmse(predictor(h[2 : 2 * shared]), h[2 * shared :]) > -10


def test_one_filter_for_all_bins_is_vector_prony_per_antenna():
    """The baseline called PAD in LLM4CP and CSI-4CAST: the unitary DFT cancels."""
    history = channel(1, 9, dtype=torch.complex128)[0]
    bins = functional.to_angle_delay(history, ARRAY.grid)
    future = np.concatenate([loops.vector_prony(b.numpy(), 4) for b in bins.split(1, 1)], 1)
    theirs = functional.from_angle_delay(torch.from_numpy(future), ARRAY.grid)
    assert_near(pt.VectorProny(4, 8, fit="antenna", solver="pinv")(history), theirs, 1e-10)
    assert pt.nmse(pt.PAD(ARRAY, 4)(history), theirs) > -30


def test_literal_solvers_keep_nan_to_its_user():
    history = channel(2)
    history[0, 3, 0, 0, 0] = torch.nan
    future = pt.PAD(ARRAY, 2, solver="pinv", denoise=True)(history)
    assert future[0].isnan().all()
    assert future[1].isfinite().all()
