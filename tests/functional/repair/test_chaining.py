import numpy as np
import pytest
import torch

import padtorch as pt
from padtorch.evaluation import Case, evaluate
from padtorch.functional.repair.chaining import chained
from tests.helpers import ARRAY, assert_near, channel, seeded, white


def eigenvectors(h):
    beams = torch.linalg.svd(h.movedim(-1, 2), full_matrices=False).Vh[..., :1, :].movedim(2, -1)
    return beams * white(*beams.shape[:3], 1, beams.shape[4], dtype=h.dtype).sgn()


def test_it_is_the_chaining_of_a_plain_loop():
    x = eigenvectors(channel(1, 6, dtype=torch.complex128))
    x[:, 3] = 0
    loop = x[0, :, 0].numpy().copy()

    def turn(vector, onto):
        return vector * np.exp(-1j * np.angle(np.vdot(onto, vector)))

    for tone in range(1, 20):
        loop[5, :, tone] = turn(loop[5, :, tone], loop[5, :, tone - 1])
    for time, later in ((4, 5), (2, 4), (1, 2), (0, 1)):
        for tone in range(20):
            loop[time, :, tone] = turn(loop[time, :, tone], loop[later, :, tone])
    found = chained(x, per_rx=False)[0, :, 0].numpy()
    assert_near(turn(found, loop), loop, 1e-9)


def test_the_tones_are_chained_on_the_newest_sample_that_exists():
    x = eigenvectors(channel(2, 6, dtype=torch.complex128))
    x[:, -1] = 0
    assert_near(chained(x, per_rx=False)[:, :-1], chained(x[:, :-1], per_rx=False), 1e-12)


def test_each_layer_has_its_own_phases_with_per_rx():
    x = channel(2, 6)
    turned = x * torch.randn(2, 6, 2, 1, 20, dtype=x.dtype, generator=seeded()).sgn()
    first, second = (chained(y, per_rx=True) for y in (x, turned))
    match = (first.conj() * second).sum((1, 3, 4)).abs() / first.abs().square().sum((1, 3, 4))
    assert match.min() > 0.999


def test_eigenvectors_are_predicted_once_they_are_chained():
    scenario = pt.Scenario("C", speed_kmh=10.0, sample_period_ms=5.0)
    cases = [
        Case(str(x), scenario, horizon=1, users=8, eigenvectors=True, aligned=x)
        for x in (False, True)
    ]
    rows = evaluate(["hold-last", "spectral-pad"], cases).rows
    held, plain, _, mended = (row.sgcs.value for row in rows)
    assert plain < 0.5 < held < mended - 0.07
    assert mended > 0.92


def test_inspect_recognises_them(padtorch):
    pt.write_channels("v.npy", eigenvectors(channel(4, 18)))
    text = padtorch("inspect", "v.npy", "--array.cols", 4).out
    assert "look like eigenvectors" in text
    assert "--align --per_tone" in text
    padtorch("predict", "v.npy", "--array.cols=4", "--align", "--per_tone", "--output=p.npy")


def test_one_antenna_has_no_direction():
    with pytest.raises(ValueError, match="needs several"):
        pt.Aligned(pt.PooledPAD(ARRAY, 1), per_tone=True, per_antenna=True)(channel(1))
