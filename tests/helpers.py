"""Small channels, and a way to run the command, shared by the tests."""

from pathlib import Path

import pytest
import torch

import padtorch as pt

ROOT = Path(__file__).parents[1]
ARRAY = pt.PanelArray(rows=2, cols=4, polarizations=2)
SMALL = pt.Scenario(speed_kmh=30.0, bs_array=ARRAY, subcarriers=20)
SMALL_FLAGS = ["--scenario.bs_array.cols", "4", "--scenario.subcarriers", "12"]
QUADRIGA = ROOT.parent / "shared" / "data" / "quadriga_uma_nlos.mat"
QUADRIGA_AXES = "batch batch time freq col row pol"

needs_quadriga = pytest.mark.skipif(not QUADRIGA.exists(), reason="the QuaDRiGa file is absent")
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def white(*shape, seed=0, dtype=torch.complex128):
    return torch.randn(shape, dtype=dtype, generator=seeded(seed))


def channel(users=3, steps=16, snr_db=20.0, scenario=SMALL, dtype=torch.complex64, seed=0):
    generator = seeded(seed)
    clean = pt.CDL(scenario).sample(users, steps, generator=generator, dtype=dtype)
    return clean if snr_db is None else pt.add_noise(clean, snr_db, generator=generator)


def assert_near(found, expected, tolerance):
    """Compare by the error's norm, relative to the expected norm."""
    found, expected = torch.as_tensor(found), torch.as_tensor(expected)
    assert found.shape == expected.shape
    assert (found - expected).norm() <= tolerance * expected.norm()
