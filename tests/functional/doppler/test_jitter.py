import pytest
import torch

from padtorch.functional.doppler.jitter import jitter_variance
from tests.helpers import seeded, white


def test_jitter_is_measured_beside_any_parabola_and_across_gaps():
    times = (0.5 + torch.rand(1, 4000, generator=seeded())).double().cumsum(1)
    present = torch.rand(1, 4000, generator=seeded(1)) < 0.9
    gains = (1e-3 * times.square() + 0.1 * white(1, 4000)) * present
    assert jitter_variance(gains, times, present).item() == pytest.approx(0.01, rel=0.1)
