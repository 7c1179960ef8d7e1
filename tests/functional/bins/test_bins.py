import math

import numpy as np
import pytest
import torch

from padtorch import functional
from padtorch.functional.bins.delay_filter import keep_delay_subspace
from padtorch.functional.bins.grid_shift import best_grid_shift
from tests.helpers import ARRAY, assert_near, channel, white


@pytest.mark.parametrize("grid", [(2, 4, 2), (1, 9, 5)])
def test_transform_is_the_unitary_dft(grid):
    x = white(3, math.prod(grid), 7)
    bins = functional.to_angle_delay(x, grid)
    expected = np.fft.ifftn(x.numpy().reshape(3, *grid, 7), axes=(2, 3, 4), norm="ortho")
    assert_near(bins, expected.reshape(x.shape), 1e-14)
    assert_near(functional.from_angle_delay(bins, grid), x, 1e-14)


@pytest.mark.parametrize("taps", [20, 100])
def test_grid_shift_finds_an_off_grid_path(taps):
    col, row, freq = torch.meshgrid(*(torch.arange(n) / n for n in (4, 2, taps)), indexing="ij")
    path = torch.exp(-1j * math.tau * (1.3 * col + 0.1 * row + 6.6 * freq)).flatten(0, 1)
    shifts = best_grid_shift(path.repeat(1, 3, 1, 2, 1), ARRAY.grid)
    assert shifts[0].tolist() == pytest.approx([0.3, 0.1, -0.4], abs=2e-3)


@pytest.mark.parametrize("snr_db", [0.0, 20.0, 60.0])
@pytest.mark.parametrize("samples", [8, 16, 40])
def test_noise_estimate(snr_db, samples):
    series = channel(4, samples, snr_db).flatten(2).mT
    found = functional.noise_power(functional.time_gram(series), series.shape[1])
    assert (10 * found.log10() + snr_db).abs().max() < 1.5


def test_the_delay_filter_keeps_a_path_that_has_just_appeared():
    past = torch.zeros(1, 16, 2, 128, 8, dtype=torch.complex128)
    past[:, -1, ..., 3] = 1
    kept = keep_delay_subspace(past[:, -1:], past, torch.tensor([1e-4]))
    assert_near(kept, past[:, -1:], 1e-3)
