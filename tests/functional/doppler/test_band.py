import pytest
import torch

from padtorch.functional.doppler.band import resolvable_band
from tests.helpers import (
    UNEVEN,
)


@pytest.mark.parametrize(
    ("times", "band"),
    [
        (torch.arange(16.0) * 4, 1 / 8),
        (torch.arange(16) // 2 * 5 + torch.arange(16) % 2, 0.5),
        (UNEVEN, 1.5 / 1.1),
    ],
)
def test_the_default_band(times, band):
    found = resolvable_band(times[None].double(), torch.ones(1, len(times), 1).double())
    assert found.item() == pytest.approx(band, rel=0.01)
