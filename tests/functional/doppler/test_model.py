import math

import numpy as np
import pytest
import torch

from padtorch import functional
from padtorch.functional.doppler.grid import DopplerGrid, UniformDopplerGrid
from padtorch.functional.doppler.model import DopplerModel
from tests.helpers import UNEVEN, assert_near, white


def test_estimated_correlation_of_two_tones():
    tones = torch.exp(1j * math.tau * torch.tensor([[0.11], [-0.23]]).double() * torch.arange(20))
    series = (white(4000, 2) * torch.tensor([1.0, 0.5])) @ tones[:, :12] + 0.1 * white(
        4000, 12, seed=1
    )
    found = functional.estimate_correlation(functional.time_gram(series), 20)
    assert_near(found, tones[0] + 0.25 * tones[1], 0.08)


@pytest.mark.parametrize(("filters", "uniform"), [(1, False), (3, False), (3, True)])
def test_the_fit_and_the_taps_follow_their_formulas(filters, uniform):
    """A plain NumPy loop, on each of the three ways in which a grid computes its products."""
    frequencies = torch.linspace(-0.4, 0.4, 20).double()
    times = torch.arange(-7, 1).double() if uniform else UNEVEN
    grid = (
        UniformDopplerGrid(frequencies, 8)
        if uniform
        else DopplerGrid(frequencies[None], times[None])
    )
    grams, ones = functional.time_gram(white(1, filters, 5, 8)), torch.ones(1, filters).double()
    start = DopplerModel(grid, ones[..., None].expand(-1, -1, 20) / 20, 0.1 * ones, 0.03 * ones)
    taps, error = start.fit(grid.transformed(grams), 3, exponent=1.4).taps(
        torch.tensor([9.5]).double()
    )

    steering = np.exp(-2j * np.pi * np.outer(times, frequencies))
    for at, gram in enumerate(grams[0].numpy()):
        gram = (gram + gram[::-1, ::-1].conj()) / 2 if uniform else gram
        p, q = np.full(20, 1 / 20), 0.03
        for _ in range(3):
            precision = np.linalg.inv(steering * p @ steering.conj().T + (0.1 + q) * np.eye(8))
            pair = precision @ gram @ precision, precision
            found, expected = (np.diag(steering.conj().T @ m @ steering).real for m in pair)
            p, q = p * (found / expected) ** 1.4, q * (np.trace(pair[0]) / np.trace(pair[1])).real
        cross = steering * p @ np.exp(2j * np.pi * 9.5 * frequencies.numpy())
        wiener = np.linalg.solve(steering * p @ steering.conj().T + (0.1 + q) * np.eye(8), cross)
        assert_near(taps[0, at, :, 0], wiener, 1e-7)
        assert error[0, at].item() == pytest.approx(p.sum() - (cross.conj() @ wiener).real)
