import math

import numpy as np
import pytest
import torch

from padtorch import functional
from padtorch.functional.doppler.grid import doppler_grid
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
    grams, ones = functional.time_gram(white(1, filters, 5, 8)), torch.ones(1, filters, 8).double()
    flat = ones[..., :1].expand(-1, -1, 20) / 20
    grid = doppler_grid(frequencies[None], times[None], uniform)
    start = DopplerModel(grid, flat, 0.1 * ones, 0.03 * ones, 0.01 * ones)
    taps, error = start.fit(grams, 3, fast=True).taps(torch.tensor([9.5]).double())

    steering = np.exp(-2j * np.pi * np.outer(times, frequencies))
    blocks = [np.outer(np.arange(8) <= k, np.arange(8) <= k) for k in range(8)]
    p = np.full((filters, 20), 1 / 20)
    q = np.full((filters, 8), 0.03)
    d = np.full((filters, 8), 0.01)

    def terms(at):
        steady, factor = steering * p[at] @ steering.conj().T, 1 + np.tensordot(d[at], blocks, 1)
        each = [np.outer(a, a.conj()) * factor for a in steering.T]
        return steady * factor + np.diag(0.1 + q[at]), each + [np.diag(e) for e in np.eye(8)] + [
            steady * b for b in blocks
        ]

    for _ in range(3):
        traces = np.zeros((2, filters, 36))
        for at, gram in enumerate(grams[0].numpy()):
            covariance, parts = terms(at)
            precision = np.linalg.inv(covariance)
            traces[:, at] = [
                [np.trace(m @ b).real for b in parts]
                for m in (precision @ gram @ precision, precision)
            ]
        p *= (traces[0, :, :20] / traces[1, :, :20]) ** 1.25
        for variance, part in ((q, np.s_[20:28]), (d, np.s_[28:])):
            found, expected = traces[..., part] * variance
            of_filter = found.sum(1, keepdims=True) / expected.sum(1, keepdims=True)
            variance *= of_filter * found.sum(0) / (expected * of_filter).sum(0)
    for at in range(filters):
        cross = steering * p[at] @ np.exp(2j * np.pi * 9.5 * frequencies.numpy())
        wiener = np.linalg.solve(terms(at)[0], cross)
        assert_near(taps[0, at, :, 0], wiener, 1e-7)
        assert error[0, at].item() == pytest.approx(p[at].sum() - (cross.conj() @ wiener).real)
