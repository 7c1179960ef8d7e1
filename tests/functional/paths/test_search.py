"""The search follows each user's needs, and fits the soundings' offsets with the paths."""

import math
from dataclasses import replace

import pytest
import torch

import padtorch as pt
from padtorch.core.history import History
from padtorch.functional.paths.observation import observe
from padtorch.functional.paths.offsets import correction
from padtorch.functional.paths.search import search_paths
from tests.helpers import ARRAY, PATHS, SMALL, assert_near, channel, seeded, waves, white

REFERENCE = pt.PanelArray()
NR_SLOTS = torch.tensor([3, 14, 28, 34]).repeat(4) + 40 * (torch.arange(16) // 4)
AHEAD = (6, 8, 11, 13)


def nr_users(model, users, faults=pt.Impairments()):  # noqa: B008
    cdl, generator = pt.CDL(pt.Scenario(model, 30.0)), seeded(3)
    rays = cdl.rays(users, generator=generator)
    history = faults.measure(cdl.at(rays, NR_SLOTS), 20.0, generator=generator)
    return history, cdl.at(rays, NR_SLOTS[-1] + torch.tensor(AHEAD))


def searched(history, array, band, times=None, observed=None, most=384, rounds=12):
    given = History(history, times, observed).checked().masked()
    seen = observe(given, array.grid, torch.full((len(history),), band, dtype=torch.float64))
    return seen, search_paths(seen, most, rounds)


def test_each_user_gets_the_room_that_it_needs_whoever_is_beside_it():
    slow = [[doppler / 10, *rest] for doppler, *rest in PATHS]
    few = waves(slow, NR_SLOTS, REFERENCE, range(51), torch.complex64)[None]
    few = pt.add_noise(few, 20.0, generator=seeded())
    history = torch.cat([nr_users("C", 1)[0], few])
    together = searched(history, REFERENCE, 0.05, NR_SLOTS)[1]
    assert together.room[0] >= 192 and together.room[1] <= 24
    for user in range(2):
        alone = searched(history[user, None], REFERENCE, 0.05, NR_SLOTS)[1]
        room = alone.room.item()
        assert room == together.room[user]
        assert_near(together.model.power[user, :room], alone.model.power[0], 1e-3)


@pytest.mark.parametrize(("most", "rounds", "room"), [(100, 12, 100), (40, 12, 40), (384, 3, 48)])
def test_the_limits_hold(most, rounds, room):
    found = searched(nr_users("B", 1)[0], REFERENCE, 0.05, NR_SLOTS, None, most, rounds)[1]
    assert found.room.item() == found.model.power.shape[1] == room


def test_the_reference_scenario_keeps_to_the_usual_paths():
    history = channel(4, 16, 20.0, pt.Scenario(speed_kmh=30.0))
    assert searched(history, REFERENCE, 0.5)[1].room.max() == 96


@torch.no_grad()
def test_handsets_on_a_dense_channel():
    history, future = nr_users("B", 2, pt.Impairments(180.0, 0.5))
    default, usual = (
        pt.Aligned(pt.OffGridPAD(REFERENCE, AHEAD, max_paths=most)).forecast(history, NR_SLOTS)
        for most in (None, 96)
    )
    found = pt.aligned_nmse(default.mean, future, per_user=True)
    assert (found < pt.aligned_nmse(usual.mean, future, per_user=True) - 6).all()
    overstated = 10 * default.error.mean(1).log10() - found
    assert overstated.min() > -3 and overstated.max() < 8


@pytest.mark.parametrize("kind", ["phase", "timing", "gain", "each antenna", "hops"])
def test_offsets_are_found_with_the_paths(kind):
    clean = waves(PATHS, range(16))[None]
    jitter = 0.1 * white(1, 16, 2 if kind == "each antenna" else 1, 1, 1).real
    ramp = math.tau * (torch.arange(20) - 9.5) / 20 if kind == "timing" else 1
    jitter = jitter - jitter.mean(1, keepdim=True)
    history = clean * (jitter * (1 if kind == "gain" else 1j) * ramp).exp()
    history = pt.add_noise(history, 30.0, generator=seeded(1))
    hops = (torch.arange(20) // 10 == torch.arange(16).view(-1, 1, 1, 1) % 2) | (kind != "hops")
    seen, found = searched(history, ARRAY, 0.5, None, hops, most=3)
    before, after = (
        pt.nmse(x * hops, clean * hops)
        for x in (history, history * correction(seen, found.offsets))
    )
    assert before > -25 and after < -28.3


@pytest.mark.parametrize("snr_db", [10.0, 30.0])
def test_a_coherent_radio_gets_no_offsets(snr_db):
    offsets = searched(channel(4, 16, snr_db), ARRAY, 0.5)[1].offsets
    assert offsets.square().mean().sqrt() < 2e-4


def aligning_errors(model, users):
    """Return each user's rms phase error in degrees, its gain error, and its common Doppler."""
    coherent = nr_users(model, users)[0]
    lost = pt.Impairments(180.0, 0.5).apply(coherent, generator=seeded())[0]
    aligned = pt.functional.align(lost, grid=REFERENCE.grid, times=NR_SLOTS)
    turns = (aligned * coherent.conj())[..., 20:31].sum((2, 3, 4)).sgn()
    dopplers = torch.linspace(-0.1, 0.1, 4001)
    steady = turns[:, None] * torch.exp(-1j * math.tau * dopplers[:, None] * NR_SLOTS)
    best = steady.sum(-1).abs().argmax(1)
    steady = steady[torch.arange(users), best]
    phase = (steady * steady.sum(1, keepdim=True).conj()).angle().square().mean(1).sqrt()
    gains = aligned.flatten(2).norm(dim=2) / coherent.flatten(2).norm(dim=2)
    return phase.rad2deg(), gains.log().std(1), dopplers[best]


def test_aligning_takes_no_fading_for_gain_and_centres_uneven_soundings():
    phase, gain, doppler = aligning_errors("C", 32)
    assert phase.mean() < 2.1
    assert gain.mean() < 0.002
    assert doppler.abs().median() < 0.005  # In cycles per slot; the largest Doppler is 0.049.


def test_a_tracker_of_handsets_holds_its_phase_and_widens():
    """Soundings that are only aligned to their predictions fall into a growing chirp."""
    scenario = replace(SMALL, model="C", bs_array=REFERENCE, subcarriers=32)
    cdl = pt.CDL(replace(scenario, dynamics=pt.Dynamics(drift=True)))
    generator, slots = seeded(2), torch.cat([NR_SLOTS + 160 * at for at in range(3)])
    rays = cdl.rays(2, generator=generator)
    history = pt.Impairments(180.0, 0.5).measure(cdl.at(rays, slots), 20.0, generator=generator)
    tracker, errors = pt.Tracker(REFERENCE, [0.15, 0.3], align=True, period=40), []
    for at, slot in enumerate(slots):
        tracker.push(history[:, at], slot)
        if at >= 44:
            future = cdl.at(rays, slot + torch.tensor([6, 12]))
            errors.append(pt.aligned_nmse(tracker.predict(), future))
    assert torch.stack(errors).mean() < -15
    assert tracker.state_dict()["room"].max() > 192
    assert tracker.state_dict()["since"].min() > 30  # No long gap was taken for a jump.


def test_aligning_a_nearly_static_link_keeps_its_accuracy():
    """With momentum in the gains, this reads -44.7 dB."""
    antenna, generator = pt.PanelArray(1, 1, 1), seeded()
    scenario = pt.Scenario("C", 0.3, bs_array=antenna, ue_array=antenna, subcarriers=312)
    h = pt.CDL(scenario).sample(32, 17, generator=generator)
    handset = pt.Impairments(180.0, 0.5, gain_jitter_db=1.0)
    history = handset.measure(h[:, :16], 45.0, generator=generator)
    aligned = pt.functional.align(history, grid=antenna.grid)
    assert pt.aligned_nmse(pt.SpectralPAD(antenna, 1)(aligned), h[:, 16:]) < -45.5
