import numpy as np
import pytest
import torch

import padtorch as pt
from padtorch.evaluation import Case, evaluate
from padtorch.training import ChannelDataModule
from tests.helpers import SMALL, seeded


def test_schedules():
    sounding = pt.Sounding("dddsu", 5, 1, hops=2, antenna_switching=2)
    slots, times, observed = sounding.schedule(4, (2, 4, 12), users=50, generator=seeded())
    assert set((slots - 5 * torch.arange(4)).flatten().tolist()) == {3, 4}
    assert torch.equal(times, slots.double() / 5)
    assert (observed.sum(0) == 1).all()  # Four soundings cover everything once.
    assert observed[0, :, 0].nonzero().tolist() == [[0, tone] for tone in range(6)]
    for options, message in (
        ({"tdd_pattern": "DDD"}, "at least one S or U"),
        ({"tdd_pattern": "DDDSU", "period_slots": 4}, "multiple of 5"),
        ({"period_slots": 4, "stagger_slots": 4}, "below period_slots"),
        ({"offsets_slots": [3]}, "give period_slots"),
        (
            {"tdd_pattern": "DDDSU", "period_slots": 10, "offsets_slots": [2]},
            "2 is a downlink slot",
        ),
    ):
        with pytest.raises(ValueError, match=message):
            pt.Sounding(**options)


def test_the_nr_link_and_the_slots_that_it_serves():
    sounding = pt.Sounding("DDDSU", 40, offsets_slots=[3, 14, 28, 34], delay_slots=4)
    assert sounding.schedule(6, (2, 32, 51)).slots.tolist() == [3, 14, 28, 34, 43, 54]
    steps = range(1, sounding.usual_horizon + 1)
    assert [steps[at] for at in sounding.served(16, steps)] == [6, 7, 8, 11, 12, 13]
    # Four soundings in a row serve each downlink slot of a period once.
    served = [
        slot + steps[at]
        for count, slot in enumerate([3, 14, 28, 34], 1)
        for at in sounding.served(count, steps)
    ]
    assert sorted(slot % 40 for slot in served) == [slot for slot in range(40) if slot % 5 < 3]


@pytest.mark.parametrize(
    ("hops", "order"), [(2, [0, 1]), (3, [0, 1, 2]), (4, [0, 2, 1, 3]), (5, [0, 2, 4, 1, 3])]
)
def test_hops_come_in_the_standards_order(hops, order):
    observed = pt.Sounding(hops=hops).schedule(2 * hops, (1, 1, hops)).observed
    assert observed.flatten(1).int().argmax(1).tolist() == 2 * order


def test_comb_offsets_follow_sionnas_gold_sequence():
    utils = pytest.importorskip("sionna.phy.nr.utils")
    bits = np.asarray(utils.generate_prng_seq(8 * 14 * 20, 77)).reshape(20, 14, 8)[:, -1]
    sounding = pt.Sounding(comb=4, comb_offset_hopping=True, hopping_id=77)
    found = sounding.schedule(20, (1, 1, 4)).observed.flatten(1).int().argmax(1)
    assert found.tolist() == (bits[:, 0] + 2 * bits[:, 1]).tolist()


def test_each_resource_counts_its_own_hops():
    sounding = pt.Sounding(period_slots=10, offsets_slots=[0, 4], hops=4, antenna_switching=2)
    observed = sounding.schedule(8, (2, 1, 4)).observed[:, :, 0]
    assert observed.any(1).int().argmax(1).tolist() == [0, 0, 2, 2, 1, 1, 3, 3]
    assert observed.sum(0).eq(1).all()


def test_each_antenna_has_a_resource_that_hops_on_its_own():
    observed = pt.Sounding(hops=4, antenna_switching=2).schedule(8, (2, 1, 4)).observed[:, :, 0]
    assert observed.any(2).int().argmax(1).tolist() == [0, 1] * 4
    assert observed.any(1).int().argmax(1).tolist() == [0, 0, 2, 2, 1, 1, 3, 3]


def test_a_comb_on_resource_blocks_is_no_real_one(padtorch):
    flags = ["--sounding.comb=2", "--scenario.subcarriers=8", "--users=2"]
    padtorch("generate", *flags, "--output=wide.h5", warns="whole resource blocks")
    padtorch("generate", *flags, "--scenario.subcarrier_spacing_hz=30e3", "--output=real.h5")
    case = Case(scenario=SMALL, sounding=pt.Sounding(comb=2), users=2)
    with pytest.warns(pt.PadtorchWarning, match="A real comb skips subcarriers"):
        assert "A real comb" in evaluate("hold-last", case).to_markdown()
    with pytest.warns(pt.PadtorchWarning, match="A real comb skips subcarriers"):
        ChannelDataModule.from_case(case)


def test_a_late_sounding_has_the_comb_offset_of_its_own_slot(padtorch):
    comb = {"comb": 4, "comb_offset_hopping": True}
    of_slot = pt.Sounding(**comb).schedule(40, (1, 1, 4)).observed
    sounding = pt.Sounding(period_slots=5, stagger_slots=3, **comb)
    slots, _, observed = sounding.schedule(8, (1, 1, 4), users=3, generator=torch.Generator())
    assert torch.equal(observed, of_slot[slots])
    flags = [f"--sounding.{key}={value}" for key, value in comb.items()]
    flags += ["--sounding.period_slots=5", "--sounding.stagger_slots=3", "--scenario.subcarriers=8"]
    flags += ["--scenario.subcarrier_spacing_hz=30e3"]
    padtorch("generate", *flags, "--users=3", "--steps=8", "--output=h.h5")
    file = pt.ChannelFile("h.h5")
    assert torch.equal(file.read() != 0, file.observed.expand(file.shape))
    assert not torch.equal(file.observed[0], file.observed[1])
    padtorch("evaluate", *flags, "--users=16", "--history=6", "--methods=[hold-last]")
