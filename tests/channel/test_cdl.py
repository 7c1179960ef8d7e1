import math
from dataclasses import FrozenInstanceError, replace

import pytest
import torch

import padtorch as pt
from padtorch.channel import Mix, angle_spread
from padtorch.channel.cdl import AliasingWarning
from padtorch.channel.seeds import stream_generator
from padtorch.core import chunks
from tests.helpers import ARRAY, SMALL, assert_near, channel, needs_cuda, seeded


def test_the_seed_alone_decides():
    before = torch.get_rng_state()
    assert torch.equal(channel(), channel())
    assert not torch.equal(channel(), channel(seed=1))
    assert torch.equal(torch.get_rng_state(), before)


def test_streams_differ():
    streams = ("train", "validation", "test", "dataset")
    draws = {
        float(torch.rand((), generator=stream_generator(0, s, i))) for s in streams for i in (0, 1)
    }
    assert len(draws) == 8


def test_precisions_agree_late_in_a_recording():
    model = pt.CDL(SMALL)
    rays = model.rays(2, generator=seeded())
    single, double = (
        model.synthesize(rays, 4, start=10**6, dtype=d) for d in (torch.complex64, torch.complex128)
    )
    assert single.dtype == torch.complex64
    assert_near(single, double, 2e-6)


def test_blocks_do_not_show(monkeypatch):
    whole = channel(5, 40, None)
    monkeypatch.setattr(chunks, "CPU_CHUNK_BYTES", 1)
    assert_near(channel(5, 40, None), whole, 1e-6)


def test_rays_replay_at_another_speed_and_array():
    model = pt.CDL(SMALL)
    rays = model.rays(2, generator=seeded())
    slow = model.synthesize(rays, 7)
    assert_near(slow, channel(2, 7, None), 1e-6)
    assert_near(model.synthesize(rays.at_speed(60.0), 4), slow[:, ::2], 1e-5)
    wide = pt.CDL(replace(SMALL, bs_array=replace(ARRAY, cols=6))).synthesize(rays, 7)
    assert_near(wide.unflatten(3, (2, 6, 2))[:, :, :, :, 1:5].flatten(3, 5), slow, 1e-5)


@pytest.mark.parametrize("model", "ABCDE")
def test_each_user_has_unit_expected_power(model):
    # Same angles for all users, so the mean over users is the mean over phases.
    fixed = replace(SMALL, model=model, azimuth_offset_deg=0.0, bs_orientation_deg=(50.0, 5.0, 0.0))
    assert channel(300, 1, None, fixed).abs().square().mean() == pytest.approx(1, abs=0.06)


def test_uniform_headings_give_the_jakes_correlation():
    h = channel(600, 9, None, replace(SMALL, model="B", speed_kmh=60.0, subcarriers=4))
    found = (h * h[:, :1].conj()).mean((0, 2, 3, 4)).real
    rays = pt.CDL(replace(SMALL, model="B")).rays(1, generator=seeded())
    horizontal = (rays.power * rays.angles[:, 3].sin()).sum()
    expected = torch.special.bessel_j0(math.tau * 0.0973 * horizontal * torch.arange(9))
    assert (found - expected).abs().max() < 0.07


@pytest.mark.parametrize(("model", "k_factor_db"), [("A", None), ("C", None), ("D", 3.0)])
def test_delay_spread_and_k_factor(model, k_factor_db):
    scenario = pt.Scenario(model, delay_spread_ns=120.0, k_factor_db=k_factor_db)
    rays = pt.CDL(scenario).rays(1, generator=seeded())
    power, delay = rays.power[0].sum(-1), rays.delay_s[0] * 1e9
    assert (power @ delay**2 - (power @ delay) ** 2).sqrt() == pytest.approx(120, rel=2e-3)
    if k_factor_db is not None:
        assert 10 * (power[0] / power[1:].sum()).log10() == pytest.approx(k_factor_db)


def test_angle_scaling():
    def spreads(wanted):
        rays = pt.CDL(pt.Scenario(angle_spreads_deg=wanted)).rays(1, generator=seeded())
        return angle_spread(rays.angles[0], rays.power)[0].rad2deg()

    table = spreads(None)
    assert table.tolist() == pytest.approx([71, 87, 28, 21], abs=1)
    assert_near(spreads(tuple(table.tolist())), table, 1e-9)
    assert spreads((10.0, 30.0, 5.0, 3.0))[2:].tolist() == pytest.approx([5, 3], rel=0.05)


def test_speed_range():
    speeds = pt.CDL(pt.Scenario(speed_kmh=(10, 20))).rays(200, generator=seeded()).speed_kmh
    assert 10 <= speeds.min() < 11 < 19 < speeds.max() <= 20


def test_noise_level_for_each_user():
    silence = torch.zeros(2, 50, 2, 16, 20, dtype=torch.complex64)
    noise = pt.add_noise(silence, torch.tensor([0.0, 20.0]), generator=seeded(), power=4.0)
    assert noise.abs().square().mean((1, 2, 3, 4)).tolist() == pytest.approx([4, 0.04], rel=0.03)


def test_impairments_are_a_common_phase_ramp_and_losses():
    clean = channel(20, 16, None)
    impaired, lost = pt.Impairments(180, 2, 0.25).apply(clean, generator=seeded())
    assert 0.15 < lost.float().mean() < 0.35
    assert not impaired[lost].any()
    ratio = impaired[~lost] / clean[~lost]
    slope = (ratio[..., 1:] / ratio[..., :-1]).angle() * 20 / math.tau
    assert_near(ratio.abs(), torch.ones_like(ratio.real), 1e-5)
    assert slope.std((1, 2, 3)).max() < 1e-3
    assert 1.9 < slope.abs().max() < 2.001
    assert ratio[:, 0, 0, 10].mean().abs() < 0.15


def test_mix_stays_within_its_lists():
    mix = Mix(("A", "D"), ((1, 4, 1),), (1,), delay_spread_ns=(30, 60), scaled_angles=0.5)
    generator = seeded()
    drawn = [mix.draw(SMALL, generator) for _ in range(30)]
    assert {s.model for s in drawn} == {"A", "D"}
    assert {s.sample_shape for s in drawn} == {(1, 4, 20)}
    assert all(30 <= s.delay_spread_ns <= 60 for s in drawn)
    assert {s.angle_spreads_deg is None for s in drawn} == {True, False}


@pytest.mark.parametrize("tilt", [0.0, 12.0])
@pytest.mark.parametrize("model", "DE")
def test_bound_is_the_dense_lmmse(model, tilt):
    from padtorch.channel.synthesis import ray_factors

    array = pt.PanelArray(1, 2, 2)
    scenario = pt.Scenario(model, bs_array=array, subcarriers=3, bs_orientation_deg=(0, tilt, 0))
    rays = pt.CDL(scenario).rays(1, generator=seeded())
    history = pt.add_noise(
        pt.CDL(scenario).synthesize(rays, 4, dtype=torch.complex128), 10, generator=seeded()
    )
    f = ray_factors(rays, scenario, torch.arange(6.0).double(), torch.complex128)
    freq = f.freq[0].repeat_interleave(20, 0)
    dictionary = torch.einsum(
        "rt,rpqi,rs,rf->tpqsfri", f.time[0], f.gain[0] + 0j, f.tx[0, :, 0], freq
    )
    past, ahead = dictionary[:4].flatten(0, 4).flatten(1), dictionary[5].flatten(0, 3).flatten(1)
    weights = torch.linalg.solve(past @ past.mH + 0.1 * torch.eye(len(past)), history.flatten())
    found = pt.ray_bound(history, rays, scenario, [2], 10.0)
    assert_near(found.flatten(), ahead @ (past.mH @ weights), 1e-8)


@pytest.mark.parametrize("device", ["meta", pytest.param("cuda", marks=needs_cuda)])
def test_other_devices(device):
    found = pt.CDL(replace(SMALL, model="D")).sample(2, 3, generator=seeded(), device=device)
    assert (found.device.type, found.shape) == (device, (2, 3, 2, 16, 20))
    assert pt.add_noise(found, 10.0, generator=seeded()).device.type == device


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"delay_spread_ns": 300e9}, "nanoseconds"),
        ({"delay_spread_ns": 300e-9}, "nanoseconds"),
        ({"carrier_hz": 3.5}, "3.5e9"),
        ({"sample_period_ms": 0.0005}, "milliseconds"),
        ({"subcarrier_spacing_hz": 360}, "360e3"),
        ({"model": "F"}, "found 'F'"),
        ({"speed_kmh": (9, 3)}, "low to high"),
        ({"speed_kmh": float("nan")}, "found nan"),
        ({"k_factor_db": 9.0}, "line-of-sight"),
    ],
)
def test_bad_scenarios(options, message):
    with pytest.raises(ValueError, match=message):
        pt.Scenario(**options)


def test_guards():
    with pytest.raises(FrozenInstanceError):
        SMALL.model = "B"
    with pytest.raises(ValueError, match="the limit is 64 GiB"):
        pt.CDL().sample(10**9, 24, generator=seeded())
    with pytest.raises(TypeError, match=r"torch\.Generator"):
        pt.CDL().sample(1, 1, generator=0)
    with pytest.warns(AliasingWarning, match="0.97 cycles"):
        pt.CDL(pt.Scenario(sample_period_ms=5.0))
