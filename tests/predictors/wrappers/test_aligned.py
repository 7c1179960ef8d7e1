import pytest
import torch

import padtorch as pt
from padtorch import functional
from tests.helpers import ARRAY, assert_near, channel, measured, seeded, shared_data, white
from tests.meta_device import RememberedShapes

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
    with RememberedShapes():
        assert functional.align(jumping.to("meta"), per_antenna=True).shape == history.shape


def against_the_mean(windows, array):
    history, future = windows[:, :16], windows[:, 16:]
    live = functional.live_tones(history)[:, None, None, None]
    aligned = functional.align(history, grid=array.grid)
    found = {"mean": aligned.mean(1, keepdim=True), "hold": history[:, -1:]}
    found["pooled-pad"] = pt.Aligned(pt.PooledPAD(array, 1))(history)
    found["hybrid"] = pt.load_predictor("hybrid", array, 1)(aligned).detach()
    return {name: pt.aligned_nmse(x * live, future * live) for name, x in found.items()}


@pytest.mark.parametrize(("name", "antennas"), [("wifi_nexmon.npy", 1), ("wifi_intel5300.npy", 3)])
def test_measured_wifi(name, antennas):
    windows = pt.sliding_windows(shared_data(name), 17, 16).flatten(0, 1)
    found = against_the_mean(windows, pt.PanelArray(1, antennas, 1))
    assert max(found["pooled-pad"], found["hybrid"]) < found["hold"] - 1.5
    assert found["pooled-pad"] < found["mean"] + 0.1


def test_a_static_jittery_channel_gets_its_mean():
    faults = pt.Impairments(180, 1, antenna_gain_jitter_db=0.5, antenna_phase_jitter_deg=3.0)
    found = against_the_mean(
        torch.cat(measured(16, faults, 25.0, horizon=1, speed_kmh=0.0), 1), REFERENCE
    )
    assert found["pooled-pad"] < found["mean"] + 0.1


NR_SLOTS = torch.tensor([3, 14, 28, 34]).repeat(4) + 40 * (torch.arange(16) // 4)
EVEN_SLOTS, TURN = 10 * torch.arange(16), torch.arange(16).view(-1, 1, 1, 1)


@pytest.mark.parametrize(
    ("model", "speed_kmh", "slots", "observed", "per_rx", "points"),
    [
        ("A", 30.0, NR_SLOTS, None, False, 3),
        ("C", 30.0, NR_SLOTS, None, False, 3),
        ("A", 50.0, NR_SLOTS, None, False, 6),
        ("A", 25.0, EVEN_SLOTS, None, False, 3),
        ("D", 25.0, EVEN_SLOTS, None, False, 3),
        ("C", 25.0, EVEN_SLOTS, None, True, 5),
        ("A", 10.0, EVEN_SLOTS, torch.arange(51) * 2 // 51 == TURN % 2, False, 5),
        ("A", 10.0, EVEN_SLOTS, torch.arange(2).view(2, 1, 1) == TURN % 2, False, 5),
    ],
    ids=["NR A", "NR C", "NR 50 km/h", "even A", "even D", "per_rx", "hops", "switching"],
)
def test_the_rate_is_near_a_coherent_radios(model, speed_kmh, slots, observed, per_rx, points):
    generator, cdl = seeded(), pt.CDL(pt.Scenario(model, speed_kmh))
    ahead = [6, 8, 11, 13] if slots is NR_SLOTS else [2, 5, 8, 10]
    rays = cdl.rays(16 if model == "D" else 8, generator=generator)
    coherent = pt.add_noise(cdl.at(rays, slots), 20.0, generator=generator)
    future = cdl.at(rays, slots[-1] + torch.tensor(ahead))
    lost = pt.Impairments(180.0, 0.5).apply(coherent, generator=generator)[0]
    lost = lost * white(8, 16, 2, 1, 1, dtype=lost.dtype).sgn() if per_rx else lost
    inner = pt.SpectralPAD(REFERENCE, ahead)
    found = pt.Aligned(inner, per_rx=per_rx).forecast(lost, slots, observed)
    best, ours, perfect = (
        pt.ezf_rate(x.transpose(0, 1), future.transpose(0, 1)).sum()
        for x in (inner(coherent, slots, observed), found.mean, future)
    )
    assert 100 * (best - ours) / perfect < points
    if observed is None and not per_rx:  # Otherwise each part keeps a phase of its own.
        real = pt.aligned_nmse(found.mean, future, per_user=True)
        assert (10 * found.error.mean(1).log10() - real).median().abs() < 3.5


def test_a_coherent_radio_is_left_as_it_is():
    history = measured(8)[0]
    assert_near(functional.align(history, grid=REFERENCE.grid), history, 1e-6)


def test_a_long_history_is_aligned_throughout():
    clean = channel(2, 70, 25.0)
    found = functional.align(
        pt.Impairments(180.0, 0.5).apply(clean, generator=seeded())[0], grid=ARRAY.grid
    )
    turns = (found * clean.conj()).sum((2, 3))[..., 10]
    assert (
        turns[:, 2:] * turns[:, :-2] * turns[:, 1:-1].conj().square()
    ).angle().abs().max() < 0.15


def test_a_predictor_without_an_error_is_named():
    with pytest.raises(TypeError, match="PooledPAD states no error"):
        pt.Aligned(pt.PooledPAD(ARRAY, 1)).forecast(channel())
