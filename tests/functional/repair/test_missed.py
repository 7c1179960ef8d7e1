import numpy as np
import pytest
import torch

import padtorch as pt
from padtorch.core.history import History
from padtorch.evaluation import Case, evaluate
from padtorch.functional.repair.missed import _by_kurtosis, _plainly_signal, missed_soundings
from tests.helpers import ARRAY, QUADRIGA, SMALL, channel, seeded, shared_data, white

HANDSET = pt.Impairments(phase_deg=180, timing_taps=0.5)


def found_in(history, observed=None):
    return missed_soundings(History(history, None, observed).checked().masked())


def with_one_missed(clean, at, snr_db):
    sent = torch.arange(clean.shape[1]) != at
    return HANDSET.measure(clean * sent.view(-1, 1, 1, 1), snr_db, generator=seeded(1)), ~sent


@pytest.mark.parametrize("model", "ACD")
@pytest.mark.parametrize("snr_db", [0.0, 30.0])
@pytest.mark.parametrize("hops", [1, 2])
def test_exactly_the_missed_sounding_is_found(model, snr_db, hops):
    clean = channel(8, 16, None, pt.Scenario(model, speed_kmh=120.0))
    observed = pt.Sounding(hops=hops).schedule(16, (2, 32, 51)).observed
    for at in (0, 7, 15):
        history, missed = with_one_missed(clean, at, snr_db)
        assert torch.equal(found_in(history, observed), missed.expand(8, -1))


@pytest.mark.parametrize("model", "ACD")
@pytest.mark.parametrize("shape", [(2, 32, 51), (1, 4, 51), (2, 32, 4), (1, 1, 51)])
def test_the_glance_changes_no_verdict(model, shape):
    snrs_db = torch.linspace(-10, 30, 16)
    clean = channel(16, 16, None, pt.Scenario(model))[..., : shape[0], : shape[1], : shape[2]]
    history = pt.Impairments(missed=0.05).measure(clean, snrs_db, generator=seeded(1))
    present = torch.ones(16, 16, dtype=torch.bool)
    assert torch.equal(found_in(history), _by_kurtosis(history, present))
    assert not _plainly_signal(white(64, 16, *shape)).any()
    assert shape != (2, 32, 51) or _plainly_signal(clean).float().mean() > 0.9


def test_weak_and_shapeless_channels_lose_no_sounding():
    clean = channel(8, 16, None, pt.Scenario("C", speed_kmh=60.0))
    power_control = torch.where(torch.arange(16) % 3 == 0, 0.1, 1.0).view(-1, 1, 1, 1)
    assert not found_in(pt.add_noise(clean * power_control, 20.0, generator=seeded())).any()
    assert not found_in(white(8, 16, 2, 32, 51)).any()
    assert not found_in(pt.add_noise(clean, -10.0, generator=seeded())).any()
    assert not found_in(clean[..., :1, :2, :4]).any()


@pytest.mark.parametrize("at", [6, 15])
def test_the_repairs_treat_it_as_masked_by_hand(at):
    clean = channel(2, 16, None)
    history, missed = with_one_missed(clean, at, 20.0)
    for predictor in (pt.Aligned(pt.SpectralPAD(ARRAY, 2)), pt.FillGaps(pt.PooledPAD(ARRAY, 2))):
        assert torch.equal(predictor(history), predictor(history, missed))
        assert not torch.allclose(predictor(history), predictor(history, missed & False), atol=0.1)


@pytest.mark.parametrize("at", [0, 9, 15])
@pytest.mark.parametrize("cell", ["stream", "tracker"])
def test_a_cell_does_too(cell, at):
    sent = torch.arange(16) != at
    history = pt.add_noise(channel(1, 16, None) * sent.view(-1, 1, 1, 1), 20.0, generator=seeded())
    found = []
    for by_hand in (False, True):
        stream = pt.Stream(pt.PooledPAD(ARRAY, 2), 16)
        stream = pt.Tracker(ARRAY, 2, max_paths=16) if cell == "tracker" else stream
        for sounding, seen in zip(history.unbind(1), sent, strict=True):
            stream.push(sounding, observed=seen if by_hand else None)
        found.append(stream.predict())
    assert pt.nmse(*found) < -50


def test_impairments_simulate_it_and_filling_mends_it():
    history = pt.Impairments(missed=0.25).measure(channel(16, 16, None), 20.0, generator=seeded())
    power = history.abs().square().mean((2, 3, 4))
    assert (power < 0.02).float().mean() == pytest.approx(0.25, abs=0.07)
    assert power.min() == pytest.approx(0.01, rel=0.2)
    case = Case(scenario=SMALL, users=8, sample_snr_db=20.0, impairments=pt.Impairments(missed=0.1))
    methods = ["pooled-pad", {"class_path": "pooled-pad", "fill_gaps": True}]
    plain, filled = (row.nmse_db.value for row in evaluate(methods, case).rows)
    assert filled < plain - 4


def test_the_last_sounding_of_a_measured_log(padtorch):
    h, path = shared_data("srs_one_antenna.npy"), QUADRIGA.with_name("srs_one_antenna.npy")
    assert found_in(h).nonzero()[:, 1].tolist() == [76]
    axes = "--axes", "batch time rx tx freq"
    assert "Lost samples: 0.0%" not in padtorch("inspect", path, *axes).out
    padtorch("predict", path, *axes, "--align", "--fill_gaps", "--horizon=1", "--output=p.npy")
    ratio = np.abs(np.load("p.npy")).mean() / h[:, -2].abs().mean().item()
    assert 0.5 < ratio < 1.2


def test_the_threshold_counts_only_the_entries_that_were_observed():
    """The noise of a narrow part scatters more than that of the whole band would."""
    part = torch.zeros(16, 2, 32, 51, dtype=torch.bool)
    part[:, :, :, 8:14] = True
    clean = channel(32, 16, None, pt.Scenario("A", speed_kmh=60.0))
    history, missed = with_one_missed(clean, 7, 20.0)
    assert torch.equal(found_in(history, part), missed.expand(32, -1))
