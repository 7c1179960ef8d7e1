"""Channels that change, and radios with faults."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import padtorch as pt
from padtorch.channel import AngleSpreadWarning, angle_spread
from padtorch.channel.drift import drift_rays
from tests.helpers import SMALL, assert_near, seeded

RAYS = pt.CDL(SMALL).rays(2, generator=seeded())


def moving(steps=8, start=0, **dynamics):
    model = pt.CDL(replace(SMALL, dynamics=pt.Dynamics(**dynamics)))
    return model.synthesize(RAYS, steps, start=start, dtype=torch.complex128)


@pytest.mark.parametrize("turn", [0.0, 1e-4, 40.0])
@pytest.mark.parametrize("acceleration", [0.0, 3.0, -9.0])
def test_the_track_is_the_integral_of_the_velocity(turn, acceleration):
    time = np.linspace(0, 2, 20001)
    velocity = np.maximum(10 + acceleration * time, 0) * np.exp(
        1j * (0.3 + np.radians(turn) * time)
    )
    expected = np.sum(velocity[1:] + velocity[:-1]) / 2e4
    dynamics = pt.Dynamics(turn_deg_s=turn, acceleration_m_s2=acceleration)
    found = dynamics.displacement_m(*torch.tensor([[10.0], [0.3], [2.0]]).double())
    assert found.item() == pytest.approx(expected, rel=1e-6)


def test_a_user_who_has_stopped_has_a_static_channel():
    h = moving(start=2000, acceleration_m_s2=-10.0)
    assert_near(h[:, -1], h[:, 0], 1e-12)
    assert_near(moving(turn_deg_s=1e-6), moving(), 1e-6)


def test_drift_starts_from_the_frozen_rays_and_vanishes_far_away():
    assert_near(moving(1, drift=True), moving(1), 1e-10)
    assert_near(moving(drift=True, distance_m=1e6), moving(), 5e-3)  # Delays drift at any distance.
    assert pt.nmse(moving(start=400, drift=True), moving(start=400)) > -20


def test_drift_takes_the_steps_of_procedure_a():
    """Equations 7.6-9 to 7.6-14, for one short move, with the standard's rotation matrices."""
    from scipy.spatial.transform import Rotation

    move = np.array([1e-4, 2e-4, 0])
    moved, _ = drift_rays(
        RAYS[:1], torch.tensor([[1e-4 + 2e-4j]], dtype=torch.complex128), 50.0, False
    )
    for cluster in range(6):
        aod, aoa, zod, zoa = RAYS.angles[0, :, cluster, 0].tolist()
        length = 50 + 299_792_458 * RAYS.delay_s[0, cluster].item()
        mirror = np.diag([1, 1 if RAYS.keys[0, cluster, 2] >= 0.5 else -1, 1])
        outer = Rotation.from_euler("ZY", [aod + np.pi, np.pi / 2 - zod]).as_matrix()
        inner = Rotation.from_euler("YZ", [np.pi / 2 - zoa, -aoa]).as_matrix()

        def change(shift, azimuth, zenith, length=length):
            phi = [-np.sin(azimuth), np.cos(azimuth), 0]
            theta = [
                np.cos(zenith) * np.cos(azimuth),
                np.cos(zenith) * np.sin(azimuth),
                -np.sin(zenith),
            ]
            return shift @ phi / (length * np.sin(zenith)), shift @ theta / length

        out, back = change(outer @ mirror @ inner @ move, aod, zod), change(-move, aoa, zoa)
        found = (moved.angles - RAYS.angles[:1])[0, :, cluster, 0]
        assert_near(found, [out[0], back[0], out[1], back[1]] * np.ones(4), 1e-3)
    ahead = RAYS.angles[0, 3].sin() * (
        RAYS.angles[0, 1].cos() * 1e-4 + RAYS.angles[0, 1].sin() * 2e-4
    )
    assert_near((RAYS.delay_s - moved.delay_s)[0] * 299_792_458, ahead.mean(-1), 1e-3)


@pytest.mark.parametrize("transition_ms", [0.0, 10.0])
def test_blockage(transition_ms):
    options = {"blocked_share": 0.3, "blockage_interval_ms": 20.0, "transition_ms": transition_ms}
    gains = pt.Dynamics(**options).cluster_gains(
        RAYS.keys[..., :2], torch.arange(4000).double() / 1e3
    )
    assert (gains < 0.6 * gains.max()).double().mean() == pytest.approx(0.3, abs=0.04)
    assert gains.square().mean() == pytest.approx(1, abs=0.06)
    assert gains.min() / gains.max() == pytest.approx(10**-1.5)
    assert (gains.diff().abs().max() > 1) == (transition_ms == 0)
    whole = moving(60, drift=True, **options)
    assert_near(moving(10, 50, drift=True, **options), whole[:, 50:], 1e-10)


@pytest.mark.parametrize("model", "ABCDE")
def test_angle_spreads_are_reached_or_reported(model):
    def reached(aoa):
        scenario = pt.Scenario(model, angle_spreads_deg=(10.0, aoa, 2.0, 3.0))
        rays = pt.CDL(scenario).rays(1, generator=seeded())
        return angle_spread(rays.angles[0], rays.power)[0].rad2deg().tolist()

    assert reached(21.0) == pytest.approx([10, 21, 2, 3], abs=1e-3)
    if model in "DE":
        with pytest.warns(AngleSpreadWarning, match="AoA reaches") as caught:
            found = reached(60.0)[1]
        assert f"{found:.1f} of 60" in str(caught[0].message)
        assert found > 21
    else:
        assert reached(60.0)[1] == pytest.approx(60, abs=1e-3)


def faulty(snr_db=None, **faults):
    ones = torch.ones(100, 16, 2, 8, 12, dtype=torch.complex64)
    return pt.Impairments(**faults).measure(ones, snr_db, generator=seeded())


@pytest.mark.parametrize("prefix", ["", "antenna_"])
def test_jitter_and_steps(prefix):
    x = faulty(**{f"{prefix}gain_jitter_db": 0.5, f"{prefix}phase_jitter_deg": 3.0})
    assert (20 * x.abs().log10()).std() == pytest.approx(0.5, rel=0.06)
    assert x.angle().rad2deg().std() == pytest.approx(3, rel=0.06)
    assert torch.equal(x[..., 0], x[..., 5])
    assert torch.equal(x[:, :, 0, 0], x[:, :, 1, 3]) == (not prefix)
    level = 20 * faulty(**{f"{prefix}gain_step_db": 1.0}).abs().log10()
    assert_near(level.diff(dim=1).abs().sum(1), torch.ones_like(level[:, 0]), 1e-4)
    assert not level[:, -1].any()


def test_a_burst_hits_one_sample():
    power = (faulty(burst_db=-3.0) - 1).abs().square().mean((2, 3, 4))
    assert ((power > 0).sum(1) == 1).all()
    assert power.sum(1).mean() == pytest.approx(0.5, rel=0.03)


@pytest.mark.parametrize(("name", "others"), [("antenna", (1, 2, 4)), ("tone", (1, 2, 3))])
def test_unequal_noise_keeps_its_mean(name, others):
    power = (faulty(10.0, **{f"{name}_noise_spread_db": 4.0}) - 1).abs().square()
    assert power.mean() == pytest.approx(0.1, rel=0.02)
    assert (10 * power.mean(others).log10()).var(1).mean().sqrt() == pytest.approx(4, rel=0.08)
    with pytest.raises(ValueError, match="give a sample_snr_db"):
        faulty(**{f"{name}_noise_spread_db": 4.0})


def test_any_times_and_tones():
    model = pt.CDL(SMALL)
    fine = pt.CDL(
        replace(SMALL, sample_period_ms=0.25, subcarriers=40, subcarrier_spacing_hz=180e3)
    )
    found = model.at(RAYS, [[0.5, 2.0], [1.0, 1.5]], [0.5, 19.0])
    expected = fine.synthesize(RAYS, 5)[..., [1, 38]]
    assert_near(found, torch.stack([expected[0, [1, 4]], expected[1, [2, 3]]]), 1e-5)
    other = RAYS.redrawn(seeded())
    assert_near(other.keys, RAYS.keys, 1e-9)
    assert pt.nmse(model.synthesize(other, 4), model.synthesize(RAYS, 4)) > 0


def test_changes_on_the_meta_device():
    dynamics = pt.Dynamics(drift=True, turn_deg_s=5.0, blocked_share=0.2, transition_ms=3.0)
    h = pt.CDL(replace(SMALL, dynamics=dynamics)).sample(2, 3, generator=seeded(), device="meta")
    faults = pt.Impairments(gain_step_db=1.0, burst_db=0.0, tone_noise_spread_db=2.0)
    assert faults.measure(h, 10.0, generator=seeded()).shape == (2, 3, 2, 16, 20)
