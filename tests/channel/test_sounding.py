import pytest
import torch

import padtorch as pt
from tests.helpers import seeded


def test_schedules():
    sounding = pt.Sounding(
        "dddsu", 5, 1, hops=2, comb=2, comb_offset_hopping=True, antenna_switching=2
    )
    slots, times, observed = sounding.schedule(8, (2, 4, 12), users=50, generator=seeded())
    assert set((slots - 5 * torch.arange(8)).flatten().tolist()) == {3, 4}
    assert torch.equal(times, slots.double() / 5)
    assert (observed.sum(0) == 1).all()  # Eight soundings cover everything once.
    assert observed[0, :, 0].nonzero().tolist() == [[0, 0], [0, 2], [0, 4]]
    for options, message in (
        ({"tdd_pattern": "DDD"}, "at least one S or U"),
        ({"tdd_pattern": "DDDSU", "period_slots": 4}, "multiple of 5"),
        ({"period_slots": 4, "stagger_slots": 4}, "below period_slots"),
    ):
        with pytest.raises(ValueError, match=message):
            pt.Sounding(**options)
