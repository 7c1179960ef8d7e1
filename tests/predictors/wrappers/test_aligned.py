import pytest
import torch

import padtorch as pt
from padtorch import functional
from tests.helpers import assert_near, measured, shared_data, white

REFERENCE = pt.PanelArray()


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


def test_a_static_jittery_channel_gets_its_mean():
    faults = pt.Impairments(180, 1, antenna_gain_jitter_db=0.5, antenna_phase_jitter_deg=3.0)
    found = against_the_mean(
        torch.cat(measured(16, faults, 25.0, horizon=1, speed_kmh=0.0), 1), REFERENCE
    )
    assert found["pooled-pad"] < found["mean"] + 0.1
