"""Small channels, and a way to run the command, shared by the tests."""

import math
import multiprocessing
import sys
from pathlib import Path

import pytest
import torch

import padtorch as pt

ROOT = Path(__file__).parents[1]
ARRAY = pt.PanelArray(rows=2, cols=4, polarizations=2)
SMALL = pt.Scenario(speed_kmh=30.0, bs_array=ARRAY, subcarriers=20)
SMALL_FLAGS = ["--scenario.bs_array.cols", "4", "--scenario.subcarriers", "12"]
UNEVEN = torch.tensor([0, 1.3, 1.9, 3.2, 4.0, 5.1, 5.6, 7.4]).double()
TWO_PATHS = [[0.21, 0.1, 0.2, -0.1], [-0.07, -0.3, 0.0, -0.3]]
PATHS = [[0.113, 0.21, -0.17, -0.131], [-0.052, -0.33, 0.29, -0.377], [0.301, 0.07, 0.41, -0.62]]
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


def measured(users, faults=pt.Impairments(), snr_db=20.0, history=16, horizon=8, **scenario):  # noqa: B008
    """Return a measured history of the reference scenario at 30 km/h, and its last step."""
    generator = seeded(1)
    model = pt.CDL(pt.Scenario(**{"speed_kmh": 30.0} | scenario))
    h = model.sample(users, history + horizon, generator=generator)
    return faults.measure(h[:, :history], snr_db, generator=generator), h[:, -1:]


def waves(cycles, times, array=ARRAY, tones=range(20), dtype=torch.complex128):
    """Sum paths of ``[doppler, col, row, tone]`` cycles, each 4 dB below the one before."""
    cycles = torch.tensor(cycles, dtype=torch.float64)
    axes = (times, range(array.cols), range(array.rows), tones)
    factors = [
        torch.exp(2j * math.pi * torch.as_tensor(axis, dtype=torch.float64)[:, None] * column)
        for axis, column in zip(axes, cycles.T, strict=True)
    ]
    gains = (
        white(len(cycles), 2, array.polarizations).sgn()
        * 10 ** (-0.2 * torch.arange(len(cycles)))[:, None, None]
    )
    return torch.einsum("tk,ck,rk,fk,kxp->txpcrf", *factors, gains).flatten(2, 4).to(dtype)


def shared_data(name):
    path = QUADRIGA.with_name(name)
    if not path.exists():
        pytest.skip(f"{name} is absent")
    return pt.read_channels(path, "batch time rx tx freq")


def hold(history):
    return history[:, -1:].expand(-1, 8, -1, -1, -1)


def forked(run):
    """Start ``run`` in a process that exits with its result. A fork need not import torch anew."""

    def child():
        torch.set_num_threads(1)  # Its parent's threads are gone.
        sys.exit(run())

    process = multiprocessing.get_context("fork").Process(target=child)
    process.start()
    return process
