"""The recommended predictors on faulty radios, changing channels and measured traces."""

import math

import pytest
import torch

import padtorch as pt
from padtorch import functional
from padtorch.core.elementary import unit_power
from tests.helpers import assert_near, channel, measured, seeded, shared_data, white

REFERENCE = pt.PanelArray()
pytestmark = pytest.mark.filterwarnings("ignore:the Doppler aliases")


@torch.no_grad()
def errors(name, history, future, step=8, array=REFERENCE):
    predicted = pt.build_predictor(name, array, [step])(history)
    return pt.nmse(predicted, future, per_user=True, db=False)


def decibels(ratios):
    return 10 * ratios.mean().log10().item()


@pytest.mark.parametrize(
    "fault", [{"gain_jitter_db": 0.5}, {"phase_jitter_deg": 3.0}, {"gain_step_db": 1.0}]
)
def test_jitter_and_steps(fault):
    pair = measured(48, pt.Impairments(**fault))
    kalman = decibels(errors("kalman", *pair))
    for name, lead in (("pooled-pad", 0), ("spectral-pad", 0), ("hybrid", 2)):
        assert decibels(errors(name, *pair)) < kalman - lead, name


@pytest.mark.parametrize("snr_db", [None, 20.0])
def test_ray_traced_tracks(snr_db):
    windows = unit_power(pt.sliding_windows(shared_data("raytraced_munich.npy"), 18).flatten(0, 1))
    pair = pt.Impairments().measure(windows[:, :16], snr_db, generator=seeded()), windows[:, -1:]
    kalman = errors("kalman", *pair, 2)
    for name in ("pooled-pad", "spectral-pad", "hybrid"):
        found = errors(name, *pair, 2)
        assert decibels(found) < decibels(kalman) + (1.5 if snr_db is None else 0), name
        assert ((found > 4 * kalman) & (found > 10**-1.5)).float().mean() <= 1 / 200, name


def test_clusters_that_vanish_cause_no_runaway():
    dynamics = pt.Dynamics(blocked_share=0.3, blockage_interval_ms=300.0)
    pair = measured(64, snr_db=None, horizon=2, model="D", sample_period_ms=2.5, dynamics=dynamics)
    kalman = decibels(errors("kalman", *pair, 2))
    assert all(decibels(errors(name, *pair, 2)) < kalman for name in ("pooled-pad", "hybrid"))


@pytest.mark.parametrize("change", [{"speed_kmh": 120.0}, {"sample_period_ms": 5.0}])
def test_no_default_is_worse_than_predicting_zero(change):
    pair = measured(48, **change)
    names = (
        "wiener",
        "kalman",
        "scalar-prony",
        "vector-prony",
        "pad",
        "pooled-pad",
        "spectral-pad",
    )
    for name in (*names, "hybrid"):
        assert decibels(errors(name, *pair)) <= 0, name


@pytest.mark.parametrize("junk", [30.0, 1.0])
def test_a_junk_tone_is_found_or_named(junk):
    history, future = measured(16, pt.Impairments(phase_deg=180))
    history[..., 25], live = junk, torch.arange(51) != 25
    assert torch.equal(functional.live_tones(history), live.expand(16, -1))
    inner = pt.PooledPAD(REFERENCE, [8])
    found = pt.Aligned(inner)(history)
    assert pt.sgcs(found[..., live], future[..., live]) > 0.96
    assert (found[..., 25] == junk).all()
    history[..., 25] = torch.nan
    named = pt.Aligned(inner, tones=live.nonzero()[:, 0].tolist())(history)
    assert_near(named[..., live], found[..., live], 1e-3)
    with pytest.raises(ValueError, match="indices from 0 to 50"):
        pt.Aligned(inner, tones=[51])(history)


def test_gains_and_phases_of_each_antenna_are_aligned():
    history, future = measured(8, pt.Impairments(180, 1, gain_jitter_db=3.0))
    inner = pt.PooledPAD(REFERENCE, [8])
    assert pt.sgcs(pt.Aligned(inner)(history), future) > 0.96
    assert pt.sgcs(pt.Aligned(inner, gain=False)(history), future) < 0.93
    jumps = white(8, 16, 2, 32, 1, dtype=torch.complex64).sgn()
    jumping = history * jumps / jumps[:, -1:]
    assert pt.sgcs(pt.Aligned(inner, per_antenna=True)(jumping), future) > 0.85
    assert pt.sgcs(pt.Aligned(inner)(jumping), future) < 0.5
    assert functional.align(jumping.to("meta"), per_antenna=True).shape == history.shape


def against_the_mean(windows, array):
    history, future = windows[:, :16], windows[:, 16:]
    live = functional.live_tones(history)[:, None, None, None]
    found = {"mean": functional.align(history).mean(1, keepdim=True), "hold": history[:, -1:]}
    for name in ("pooled-pad", "hybrid"):
        found[name] = pt.Aligned(pt.build_predictor(name, array, 1))(history).detach()
    return {name: pt.aligned_nmse(x * live, future * live) for name, x in found.items()}


@pytest.mark.parametrize(("name", "antennas"), [("wifi_nexmon.npy", 1), ("wifi_intel5300.npy", 3)])
def test_measured_wifi(name, antennas):
    windows = pt.sliding_windows(shared_data(name), 17, 8).flatten(0, 1)
    found = against_the_mean(windows, pt.PanelArray(1, antennas, 1))
    assert max(found["pooled-pad"], found["hybrid"]) < found["hold"] - 1.5
    assert found["pooled-pad"] < found["mean"] + 0.1


def test_a_standing_jittery_channel_gets_its_mean():
    faults = pt.Impairments(180, 1, antenna_gain_jitter_db=0.5, antenna_phase_jitter_deg=3.0)
    found = against_the_mean(
        torch.cat(measured(16, faults, 25.0, horizon=1, speed_kmh=0.0), 1), REFERENCE
    )
    assert found["pooled-pad"] < found["mean"] + 0.1


def test_metrics_skip_empty_tones():
    full = channel(4, 2)
    comb = full * (torch.arange(20) % 2)
    assert pt.sgcs(comb, comb) == pytest.approx(1, abs=1e-5)
    expected = pt.ezf_rate(full[:, 0, ..., 1::2], full[:, 1, ..., 1::2])
    assert_near(pt.ezf_rate(comb[:, 0], comb[:, 1]), expected, 1e-5)
    assert pt.sgcs(comb, full) == pytest.approx(0.5, abs=1e-5)  # An empty prediction still counts.


def test_the_aligned_nmse_ignores_phase_timing_and_gain_alone():
    clean = channel(snr_db=None, dtype=torch.complex128)
    faults = pt.Impairments(180, 3, gain_jitter_db=6.0)
    assert pt.aligned_nmse(faults.apply(clean, generator=seeded())[0], clean) < -100
    noisy = (
        clean
        + 0.1 * white(*clean.shape) * clean.abs().square().mean((2, 3, 4), keepdim=True).sqrt()
    )
    found = pt.aligned_nmse(faults.apply(noisy, generator=seeded())[0], clean)
    assert found == pytest.approx(10 * math.log10(0.01 / 1.01), abs=0.15)
    assert pt.aligned_nmse(0 * clean, clean) == pytest.approx(0, abs=1e-9)
