"""Masks over every axis, and what is stated about entries that no sounding covers."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import padtorch as pt
from tests.helpers import ARRAY, seeded

SCENARIO = pt.Scenario(speed_kmh=30.0, bs_array=ARRAY, subcarriers=48, delay_spread_ns=100.0)
TIME, RX, TX, TONE = (
    torch.arange(size).view(-1, *[1] * (3 - axis)) for axis, size in enumerate((16, 2, 16, 48))
)


def errors_db(method, observed):
    """Return the real and the stated error."""
    clean = pt.CDL(SCENARIO).sample(2, 18, generator=(generator := seeded()))
    history = pt.add_noise(clean[:, :16], 20.0, generator=generator)
    with torch.no_grad():
        mean, error = pt.build_predictor(method, ARRAY, [2]).forecast(history, None, observed)
    real = (mean - clean[:, -1:]).abs().square().mean()
    return 10 * real.log10().item(), 10 * error.mean().log10().item()


@pytest.mark.parametrize("method", ["spectral-pad", "neural-pad", "off-grid-pad"])
def test_a_comb_for_each_antenna_is_as_good_as_one_for_both(method):
    shared, own = (errors_db(method, offset == TONE % 2)[0] for offset in (0, RX))
    assert own < shared + 1 < -15


@pytest.mark.parametrize("method", ["spectral-pad", "neural-pad", "off-grid-pad"])
@pytest.mark.parametrize("observed", [RX == 0, TONE < 24], ids=["antenna", "band"])
def test_what_was_never_sounded_is_in_the_stated_error(method, observed):
    real, stated = errors_db(method, observed)
    assert stated > real - 6


@settings(max_examples=15)
@given(st.lists(st.sampled_from([TIME, RX, TX, TX // 8, TONE, TONE // 24]), min_size=1, max_size=3))
def test_the_stated_error_holds_on_masks_over_any_axes(axes):
    observed = sum(axes) % 2 == 0
    real, stated = errors_db("spectral-pad", observed)
    assert real < 1
    assert stated > real - 6


def test_every_other_sample_may_be_lost():
    assert errors_db("spectral-pad", TIME % 2 == 0)[0] < -22
