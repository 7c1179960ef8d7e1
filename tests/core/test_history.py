import math

import pytest
import torch

import padtorch as pt
from tests.helpers import ARRAY, channel


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ({"times": [0, 1, 1, 2]}, "repeat at sample 2"),
        ({"times": [0, 2, 1, 3]}, "run backwards at sample 2"),
        ({"times": [0, 1, 2]}, r"shape \[4\] or \[3, 4\]"),
        ({"times": [0, 1, 2, math.nan]}, "finite"),
        ({"observed": torch.ones(3, 4, dtype=torch.bool)}, "must broadcast"),
        ({"observed": torch.ones(20)}, "must be boolean"),
    ],
)
def test_bad_soundings(extra, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pt.SpectralPAD(ARRAY, 1)(channel(steps=4), **extra)
