from dataclasses import replace

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import padtorch as pt
from padtorch.core.history import History
from padtorch.evaluation import Case, evaluate, nr_link
from padtorch.functional.paths import tracking
from padtorch.functional.paths.blending import tested_share as share_of
from padtorch.functional.paths.tracks import Tracks
from padtorch.io.options import Repairs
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


def test_the_blend_has_the_least_squares_weight():
    paths, bins = (torch.randn(500, generator=seeded(seed)).double() for seed in (0, 1))
    paths = 0.3 * bins + 1.2 * paths
    products = torch.stack([paths @ paths, paths @ bins, bins @ bins])[None]
    tracks = Tracks.empty(1, 2, channel(1)[:, 0], ARRAY.grid)._replace(backtest=products)
    expected = torch.linalg.lstsq((paths - bins)[:, None], -bins[:, None]).solution
    assert share_of(tracks).item() == pytest.approx(expected.item())


@pytest.mark.parametrize("tones", [20, 5])
def test_a_miss_is_the_mean_over_what_was_observed(tones):
    observed = (torch.arange(20) < tones).view(1, 1, 1, 1, 20)
    newest = History(torch.full((1, 1, 2, 16, 20), 2 + 0j), None, observed).masked()
    tracks = Tracks.empty(1, 2, newest.data[:, 0], ARRAY.grid)
    assert tracking.tested(tracks, newest, newest.data / 4)[0].miss.item() == pytest.approx(1.5**2)


def test_with_too_few_paths_the_blend_keeps_spectral_pads_accuracy():
    clean = channel(2, 44, None, replace(DRIFT, model="C"))
    h = pt.add_noise(clean[:, :40], 20.0, generator=seeded(1))
    found = follow(pt.Tracker(ARRAY, [4], max_paths=4), h).predict()
    bins = pt.SpectralPAD(ARRAY, [4])(h[:, -16:])
    assert pt.nmse(found, clean[:, -1:]) < pt.nmse(bins, clean[:, -1:]) + 0.5


def test_on_the_reference_array_it_gains_from_its_first_search_and_3_db_in_the_end():
    scenario = pt.Scenario("C", speed_kmh=45.0, dynamics=DRIFT.dynamics)
    clean = channel(2, 104, None, scenario)
    h, tracker = pt.add_noise(clean, 20.0, generator=seeded(1)), pt.Tracker(scenario.bs_array)

    def gain(count, other):
        target = clean[:, count + 7, None]
        found = other(scenario.bs_array, [8])(h[:, max(0, count - 16) : count])
        return pt.nmse(found, target) - pt.nmse(tracker.predict(), target)

    follow(tracker, h[:, :14])
    assert gain(14, pt.SpectralPAD) > 1.5
    follow(tracker, h[:, :96], 14)
    assert gain(96, pt.OffGridPAD) > 3


@pytest.mark.parametrize(("step_db", "is_refocused"), [(0.1, False), (0.5, True)])
def test_a_small_change_of_gain_is_followed_without_the_autofocus(step_db, is_refocused):
    h = channel(1, 21, 40.0, replace(SMALL, speed_kmh=3.0))
    tracker, refocused = follow(pt.Tracker(ARRAY, [1], align=True), h[:, :20]), []
    tracker._refocus_gains = refocused.append
    before = tracker.predict().norm()
    tracker.push(h[:, 20] * 10 ** (step_db / 20))
    assert 20 * (tracker.predict().norm() / before).log10() == pytest.approx(step_db, abs=0.04)
    assert bool(refocused) == is_refocused


@pytest.mark.parametrize("switching", [1, 2])
def test_each_user_antenna_may_have_its_own_phase(switching):
    clean = channel(4, 36, None, DRIFT)
    turns = torch.randn(4, 32, 2, 1, 1, dtype=torch.cfloat, generator=seeded(2)).sgn()
    h = pt.add_noise(clean[:, :32], 20.0, generator=seeded(1)) * turns
    observed = pt.Sounding(antenna_switching=switching).schedule(32, h.shape[2:]).observed
    tracker = pt.Tracker(ARRAY, [4], align=True, per_rx=True, max_paths=64)
    for at in range(32):
        tracker.push(h[:, at], observed=None if observed is None else observed[at])
    windowed = pt.Aligned(pt.SpectralPAD(ARRAY, [4]), per_rx=True)
    expected = windowed(h[:, 16:], observed=None if observed is None else observed[16:])
    ours, theirs = (pt.ezf_rate(x[:, 0], clean[:, -1]).sum() for x in (tracker.predict(), expected))
    assert ours > theirs
    with pytest.raises(ValueError, match="add align"):
        pt.Tracker(ARRAY, per_rx=True)


class Waits(TorchDispatchMode):
    """Counts what makes a GPU's host wait, with meta for the GPU. What is read back is zero."""

    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, func.overloadpacket.__name__
        tensors = [x for x in tree_leaves(args) if isinstance(x, torch.Tensor) and x.ndim]
        target = kwargs.get("device")
        if name == "_to_copy" and target is not None and target != args[0].device:
            self.count += target.type == "cpu" or not kwargs.get("non_blocking")
            if target.type == "cpu":
                return torch.zeros(args[0].shape, dtype=kwargs.get("dtype", args[0].dtype))
        else:
            self.count += len({x.device for x in tensors}) > 1
        return func(*args, **kwargs)


@pytest.mark.parametrize("align", [False, True])
def test_an_ordinary_push_waits_three_times(align):
    h = channel(3, 29)
    tracker = follow(pt.Tracker(ARRAY, [2], align, max_paths=8), h[:, :28]).to("meta")
    assert tracker._tracks.phase.all()
    tracker._tracks.due[:] = 5
    sample = h[[2, 0], 28].to("meta")
    with Waits() as waits:
        tracker.push(sample, users=[2, 0])
    assert waits.count == 3


def test_a_piece_is_sized_by_its_bytes():
    tracker, sizes = follow(pt.Tracker(ARRAY), channel(7, 1)), []
    tracker._in_pieces(lambda rows: sizes.append(len(rows)), torch.arange(7))
    assert sorted(sizes) == [1, 3, 3]  # A factor takes 2.7 MB.


def test_a_comparison_gives_it_the_repairs():
    case = Case(
        scenario=SMALL, users=2, users_per_drop=2, history=4, impairments=pt.Impairments(180.0)
    )
    tracked, windowed = evaluate(
        ["tracker", "spectral-pad"], case, repairs=Repairs(True, per_rx=True)
    ).rows
    assert tracked.aligned_nmse_db.value == pytest.approx(windowed.aligned_nmse_db.value, abs=1)
