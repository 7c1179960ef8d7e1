"""The recommended predictors on faulty radios, changing channels and measured traces."""

import pytest
import torch

import padtorch as pt
from padtorch.core.elementary import unit_power
from tests.helpers import measured, seeded, shared_data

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
    pair = measured(24, pt.Impairments(**fault))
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
        # SpectralPAD takes a path that lasts only for the newest sample to stay.
        most = 3 if name == "spectral-pad" else 1
        assert ((found > 4 * kalman) & (found > 10**-1.5)).sum() <= most, name


def test_clusters_that_vanish_cause_no_runaway():
    dynamics = pt.Dynamics(blocked_share=0.3, blockage_interval_ms=300.0)
    pair = measured(64, snr_db=None, horizon=2, model="D", sample_period_ms=2.5, dynamics=dynamics)
    kalman = decibels(errors("kalman", *pair, 2))
    assert all(decibels(errors(name, *pair, 2)) < kalman for name in ("pooled-pad", "hybrid"))


@pytest.mark.parametrize("change", [{"speed_kmh": 120.0}, {"sample_period_ms": 5.0}])
def test_no_default_is_worse_than_predicting_zero(change):
    pair = measured(32, **change)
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


def test_slow_targets_of_a_radar_frame_are_not_taken_for_static():
    windows = pt.sliding_windows(shared_data("radar_8_antennas.npy"), 24, 8).flatten(0, 1)
    found = pt.PooledPAD(pt.PanelArray(1, 8, 1), [8])(windows[:, :16])
    assert pt.nmse(found, windows[:, -1:]) < -12.5
