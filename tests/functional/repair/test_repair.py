from dataclasses import replace

import pytest
import torch

import padtorch as pt
from padtorch import functional
from tests.helpers import ARRAY, SMALL, assert_near, channel, seeded, white


def test_gaps_are_filled_whatever_they_hold():
    clean, missing = channel(2, 16, None), torch.zeros(2, 16, dtype=torch.bool)
    missing[0, [3, 4, 9]] = missing[1, 15] = True
    filled = functional.fill_gaps(clean, missing)
    assert torch.equal(filled[~missing], clean[~missing])
    assert_near(filled[missing], clean[missing], 1e-2)
    for blank in (0, torch.nan):
        assert_near(
            functional.fill_gaps(clean.masked_fill(missing[..., None, None, None], blank)),
            filled,
            1e-6,
        )
    assert functional.fill_gaps(clean, torch.ones(16, dtype=torch.bool)).isnan().all()
    with pytest.raises(ValueError, match=r"shape \[2, 16\]"):
        functional.fill_gaps(clean, missing.T)


@pytest.mark.parametrize("faults", [(180, 2, 0), (0, 0, 0.2), (180, 2, 0.2)])
def test_repairs_recover_most_of_the_loss(faults):
    h = channel(16, 24, None, replace(SMALL, subcarriers=32))
    history, future = pt.add_noise(h[:, :16], 20.0, generator=seeded()), h[:, -1:]
    impaired, lost = pt.Impairments(*faults).apply(history, generator=seeded())
    plain = pt.PooledPAD(ARRAY, [8])
    mended = pt.FillGaps(plain) if faults[2] else plain
    mended = pt.Aligned(mended) if faults[0] else mended
    best, worst = (pt.sgcs(plain(x), future) for x in (history, impaired))
    assert worst < best - (0.15 if faults[0] else 0.14)  # The model error softens a lost sample.
    assert pt.sgcs(mended(impaired, lost), future) > worst + 0.8 * (best - worst)


@pytest.mark.parametrize("repair", [functional.align, functional.fill_gaps])
def test_repairs_are_layers(repair):
    assert repair(channel().to("meta")).shape == channel().shape
    history, missing = white(6, 1, 2, 4).requires_grad_(), torch.arange(6) == 2
    assert torch.autograd.gradcheck(lambda x: repair(x, missing), history, fast_mode=True)
