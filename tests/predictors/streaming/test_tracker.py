from dataclasses import replace

import pytest
import torch

import padtorch as pt
from padtorch.evaluation import Case, evaluate, nr_link
from tests.helpers import ARRAY, SMALL, channel, seeded

DRIFT = replace(SMALL, dynamics=pt.Dynamics(drift=True))


def follow(tracker, h, first=0, **options):
    for at in range(first, h.shape[1]):
        tracker.push(h[:, at], **options)
    return tracker


def test_memory_beats_a_search_from_nothing_and_states_its_error():
    clean = channel(6, 88, None, replace(DRIFT, model="C", speed_kmh=45.0))
    h, future = pt.add_noise(clean[:, :80], 20.0, generator=seeded(1)) * 1e-6, clean[:, -1:] * 1e-6
    tracker = follow(pt.Tracker(ARRAY, [8]), h[:, :60])
    size = sum(x.numel() for x in tracker.state_dict().values())
    mean, error = follow(tracker, h, 60).forecast()
    anew = pt.OffGridPAD(ARRAY, [8])(h[:, -16:])
    assert (
        pt.nmse(anew, future, per_user=True) - pt.nmse(mean, future, per_user=True)
    ).mean() > 2.5
    offset = 10 * (error / (mean - future).abs().square().mean((2, 3, 4))).log10()
    assert offset.square().mean().sqrt() < 4
    assert sum(x.numel() for x in tracker.state_dict().values()) == size


@pytest.mark.parametrize("event", ["another user", "a pause", "hops"])
def test_it_is_never_far_behind_spectral_pad(event):
    clean, times = channel(2, 400, None, DRIFT), torch.arange(44.0)
    if event == "a pause":
        times[30:] += 300
    h = clean[:, times.long()]
    if event == "another user":
        h[:, 30:] = h[:, 30:].flip(0)
    noisy = pt.add_noise(h, 20.0, generator=seeded(1))
    tracker = pt.Tracker(ARRAY, [4], max_paths=64)
    observed = (torch.arange(20) // 10 == torch.arange(44).view(-1, 1, 1, 1) % 2) | (
        event != "hops"
    )
    for at in range(40):
        tracker.push(noisy[:, at], times[at], observed[at])
        if at in (1, 5, 14, 25, 30, 31, 33, 39):
            newest = slice(max(0, at - 15), at + 1)
            bins = pt.SpectralPAD(ARRAY, [4])(noisy[:, newest], times[newest], observed[newest])
            assert (
                pt.nmse(tracker.predict(), h[:, at + 4, None])
                < pt.nmse(bins, h[:, at + 4, None]) + 1
            )


def test_it_aligns_the_nr_link_in_a_comparison():
    case = replace(nr_link(Case(scenario=replace(SMALL, model="C"))), users=2, followed=40)
    results = evaluate(
        ["spectral-pad", ("Mine", {"class_path": "tracker", "init_args": {"max_paths": 96}})], case
    )
    bins, tracked = results.rows
    assert tracked.aligned_nmse_db.value < bins.aligned_nmse_db.value - 0.5
    assert len(tracked.nmse_db_by_instant) == len(results.cases[tracked.case]["instants"])
    assert results.plot("error_vs_time").axes[0].lines[1].get_xdata()[-1] == 40


def test_a_recorded_run_and_a_stream_in_a_comparison():
    stream = pt.Stream(pt.PooledPAD(ARRAY, 2), history=8)
    case = Case(history=8, horizon=2, followed=12)
    streamed, windowed = evaluate(
        [stream, "pooled-pad"], case, file=channel(4, 16), array=ARRAY
    ).rows
    assert streamed.nmse_db_by_instant == pytest.approx(windowed.nmse_db_by_instant, abs=1e-3)
    assert not stream.users
