"""SpectralPAD, soundings, resampling and streams."""

import math
import re
import runpy
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch

import padtorch as pt
from padtorch.evaluation import Case, Results, evaluate
from padtorch.functional.kernels.aliasing import resolvable_band
from tests.helpers import ARRAY, ROOT, SMALL_FLAGS, assert_near, channel, seeded, waves, white

SLOW = pt.Scenario(speed_kmh=30.0)
UNEVEN = torch.tensor([0, 1.3, 1.9, 3.2, 4.0, 5.1, 5.6, 7.4]).double()
PATHS = [[0.21, 0.1, 0.2, -0.1], [-0.07, -0.3, 0.0, -0.3]]


def figures(methods, sounding, scenario=SLOW, users=16, **options):
    case = Case(scenario=scenario, sample_snr_db=20.0, users=users, sounding=sounding, **options)
    return evaluate(methods, case, seed=1).rows


def test_every_slot_between_soundings():
    spectral, pooled = figures(
        ["spectral-pad", "pooled-pad"], pt.Sounding(period_slots=10), users=32, all_slots=True
    )
    assert spectral.nmse_db.value < -20
    assert spectral.rate_share.value > 0.925
    assert pooled.nmse_db.value < -15
    assert np.mean(10 ** (np.array(pooled.nmse_db_by_step) / 10)) == pytest.approx(
        pooled.mean_nmse.value
    )
    assert len(spectral.rate_share_by_step) == 10


def test_a_stagger_resolves_aliased_doppler():
    even, staggered = (
        figures("spectral-pad", pt.Sounding("U", 10, late), pt.Scenario(), all_slots=True)[0]
        for late in (0, 4)
    )
    assert staggered.nmse_db.value < -14 < -3 < even.nmse_db.value


@pytest.mark.parametrize(
    ("sounding", "history", "ceiling"),
    [
        (pt.Sounding("DDDUU"), 16, -18),
        (pt.Sounding(hops=4), 32, -14),
        (pt.Sounding(comb=2, comb_offset_hopping=True), 16, -15),
        (pt.Sounding(comb=2), 16, -14),
        (pt.Sounding(antenna_switching=2), 16, -15),
    ],
    ids=lambda x: x.describe() if isinstance(x, pt.Sounding) else "",
)
def test_parts_are_used_jointly(sounding, history, ceiling):
    spectral, pooled, held = figures(
        ["spectral-pad", "pooled-pad", "hold-last"], sounding, users=8, history=history
    )
    assert spectral.nmse_db.value < min(ceiling, pooled.nmse_db.value - 1)
    assert pooled.nmse_db.value < -8 < 0 < held.nmse_db.value
    assert (spectral.adapter, held.adapter) == (None, None)
    assert "gaps filled" in pooled.adapter


@pytest.mark.parametrize("speed_kmh", [10.0, 80.0])
def test_the_stated_error_is_near_the_real_one(speed_kmh):
    h = 1e-3 * channel(16, 24, None, pt.Scenario(speed_kmh=speed_kmh))
    found = pt.SpectralPAD(pt.PanelArray(), 8).forecast(
        pt.add_noise(h[:, :16], 80.0, generator=seeded())
    )
    real = (found.mean - h[:, 16:]).abs().square().mean((2, 3, 4))
    assert (10 * (found.error / real).log10()).square().mean().sqrt() < 1.5


def test_spellings_of_the_same_sounding_agree():
    history, predictor = channel(dtype=torch.complex128), pt.SpectralPAD(ARRAY, [0.5, 4])
    plain = predictor(history)
    assert_near(predictor(history, times=torch.arange(16) + 10**15), plain, 1e-6)
    assert_near(
        predictor(history, times=list(range(16)), observed=torch.ones_like(history.real) > 0),
        plain,
        1e-6,
    )
    slots = pt.SpectralPAD(ARRAY, [5, 40])(history, times=10 * torch.arange(16).expand(3, -1))
    assert_near(slots, plain, 1e-6)


@pytest.mark.parametrize(
    ("times", "band"),
    [
        (torch.arange(16.0) * 4, 1 / 8),
        (torch.arange(16) // 2 * 5 + torch.arange(16) % 2, 0.5),
        (UNEVEN, 1.5 * 7 / 7.4),
    ],
)
def test_the_default_band(times, band):
    found = resolvable_band(times[None].double(), torch.ones(1, len(times), 1).double())
    assert found.item() == pytest.approx(band, rel=0.01)


@pytest.mark.parametrize("build", [pt.SpectralPAD, lambda *a: pt.Resampled(pt.PooledPAD(*a))])
@pytest.mark.parametrize("shape", [(8, 1, 1, 1), (3, 8, 1, 1, 20), (8, 2, 16, 20)])
def test_what_is_not_observed_is_ignored(build, shape):
    history = pt.add_noise(waves(PATHS, UNEVEN).expand(3, -1, -1, -1, -1), 40.0, generator=seeded())
    observed = torch.rand(shape, generator=seeded(2)) < 0.85
    predictor = build(ARRAY, [0.5])
    found = predictor(history.masked_fill(~observed, torch.nan), times=UNEVEN, observed=observed)
    assert torch.equal(found, predictor(history, times=UNEVEN, observed=observed))
    assert pt.nmse(found, waves(PATHS, [7.9]).expand_as(found)) < -20
    assert predictor(history.to("meta"), times=UNEVEN, observed=observed).shape == found.shape


def test_a_user_with_nothing_observed_is_nan_alone():
    history, observed = channel(steps=8), torch.ones(3, 8, 1, 1, 20, dtype=torch.bool)
    observed[0], observed[2, ::2, ..., :5] = False, False
    times, predictor = torch.stack([UNEVEN, UNEVEN * 2, UNEVEN]), pt.SpectralPAD(ARRAY, 2)
    found = predictor.forecast(history, times, observed)
    assert all(x[0].isnan().all() and x[1:].isfinite().all() for x in found)
    assert_near(found.mean[2], predictor(history[2], times[2], observed[2]), 1e-4)


def test_gradients_with_times_and_parts():
    history = white(5, 1, 2, 4).requires_grad_()
    observed = torch.rand(5, 1, 1, 4, generator=seeded()) < 0.8
    predictor = pt.SpectralPAD(pt.PanelArray(1, 2, 1), [0.5])
    for mask in (None, observed):
        call = partial(predictor.forecast, times=UNEVEN[:5], observed=mask)
        assert torch.autograd.gradcheck(call, history, fast_mode=True)
    zero = torch.zeros_like(history, requires_grad=True)
    (call(zero).mean - 1).abs().sum().backward()
    assert zero.grad.isfinite().all()


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ({"times": [0, 1, 1, 2]}, "repeat at sample 2"),
        ({"times": [0, 2, 1, 3]}, "run backwards at sample 2"),
        ({"times": [0, 1, 2]}, r"shape \[4\] or \[3, 4\]"),
        ({"times": [0, 1, 2, math.nan]}, "finite"),
        ({"observed": torch.ones(3, 4, dtype=torch.bool)}, "must broadcast"),
        ({"observed": torch.ones(20)}, "must be boolean"),
    ],
)
def test_bad_soundings(extra, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pt.SpectralPAD(ARRAY, 1)(channel(steps=4), **extra)


def test_schedules():
    sounding = pt.Sounding(
        "dddsu", 5, 1, hops=2, comb=2, comb_offset_hopping=True, antenna_switching=2
    )
    slots, times, observed = sounding.schedule(8, (2, 4, 12), users=50, generator=seeded())
    assert set((slots - 5 * torch.arange(8)).flatten().tolist()) == {3, 4}
    assert torch.equal(times, slots.double() / 5)
    assert (observed.sum(0) == 1).all()  # Eight soundings cover everything once.
    assert observed[0, :, 0].nonzero().tolist() == [[0, 0], [0, 2], [0, 4]]
    for options, message in (
        ({"tdd_pattern": "DDD"}, "at least one S or U"),
        ({"tdd_pattern": "DDDSU", "period_slots": 4}, "multiple of 5"),
        ({"period_slots": 4, "stagger_slots": 4}, "below period_slots"),
    ):
        with pytest.raises(ValueError, match=message):
            pt.Sounding(**options)


def test_a_stream_equals_one_call_on_its_window():
    h, times = channel(steps=8), torch.stack([UNEVEN, UNEVEN + 3, 2 * UNEVEN])
    observed = torch.rand(3, 8, 1, 1, 20, generator=seeded()) < 0.8
    predictor = pt.SpectralPAD(ARRAY, [0.5, 1])
    stream = pt.Stream(predictor, history=6)
    for at in range(8):
        stream.push(h[:, at], times[:, at], observed[:, at])
        if at == 3:
            stream.reset(1)
            assert stream.predict()[1].isnan().all()
    found = stream.forecast()
    for user, first in enumerate((2, 4, 2)):
        expected = predictor.forecast(*(x[user, first:] for x in (h, times, observed)))
        assert_near(found.mean[user], expected.mean, 1e-4)
        assert_near(found.error[user], expected.error, 1e-4)
    assert len(stream._samples) == 6


def test_a_stream_of_any_predictor_refuses_without_loss():
    h, predictor = channel(), pt.PooledPAD(ARRAY, 2)
    stream, buffer = pt.Stream(predictor, history=8), torch.empty_like(h[:, 0])
    with pytest.raises(ValueError, match="push one first"):
        stream.predict()
    for at in range(16):
        stream.push(buffer.copy_(h[:, at]), time=at + 0.1)
    for arguments, message in (
        ((buffer, 15.1), "increasing"),
        ((buffer, 17.0), "SpectralPAD"),
        ((buffer[:2],), "like those before"),
    ):
        with pytest.raises((ValueError, TypeError), match=message):
            stream.push(*arguments)
    assert torch.equal(stream.predict(), predictor(h[:, 8:]))


def test_soundings_in_the_commands(padtorch):
    flags = [
        *SMALL_FLAGS,
        "--scenario.speed_kmh",
        10,
        "--sounding.tdd_pattern",
        "DDDUU",
        "--sounding.hops",
        2,
    ]
    padtorch("generate", "--output", "h.npy", *flags, fails="use .h5 or .mat")
    padtorch("generate", "--output", "h.mat", "--users", 4, "--steps", 20, *flags)
    file = pt.ChannelFile("h.mat")
    padtorch("predict", "h.mat", "--method", "spectral-pad", "--horizon", 2.5, "--output", "f.npy")
    expected = pt.SpectralPAD(ARRAY, [2.5])(file.read(), file.times, file.observed)
    assert_near(pt.read_channels("f.npy"), expected, 1e-5)
    assert (
        "gaps filled" in padtorch("predict", "h.mat", "--horizon", "0.5,1", "--output", "g.npy").out
    )
    padtorch(
        "evaluate", "--data", "h.mat", "--methods", "hold-last,spectral-pad,hybrid", "--horizon", 1
    )
    held, *others = Results.load("results/results.json").rows
    assert all(row.nmse_db.value < held.nmse_db.value - 8 for row in others)
    assert "Each part alone, gaps filled: Hybrid" in Path("results/results.md").read_text()
    padtorch(
        "evaluate",
        "--methods",
        "pad",
        "--users",
        8,
        "--horizon",
        2.5,
        *flags[:6],
        "--output",
        "half",
    )
    assert Results.load("half/results.json").rows[0].nmse_db.value < -40


def test_timestamps_of_a_users_file(padtorch):
    stamps = (UNEVEN.numpy() * 1000).round().astype(np.int64) + 1_700_000_000_000_000_000
    np.savez("h.npz", H=waves(PATHS, UNEVEN).numpy(), stamp=stamps, back=stamps[::-1])
    command = ["predict", "h.npz", "--axes", "time rx tx freq", "--array.cols", 4, "--overwrite"]
    command += ["--method", "spectral-pad", "--horizon", 1, "--output", "f.npy", "--times"]
    assert "median spacing of stamp, 1100" in padtorch(*command, "stamp").err
    padtorch(*command, "stamp", "--period", 1000)
    assert pt.nmse(pt.read_channels("f.npy")[0], waves(PATHS, [8.4])) < -40
    padtorch(*command, "back", fails=["h.npz", "run backwards"])
    padtorch(*command, "H", fails="complex")


def test_the_running_link_example(tmp_path, capsys):
    runpy.run_path(str(ROOT / "examples/running_link.py"))["main"](1, tmp_path / "link.png")
    perfect, predicted, held = map(float, re.findall(r": ([\d.]+)", capsys.readouterr().out))
    assert held < 0.8 * perfect < 0.9 * perfect < predicted
    assert (tmp_path / "link.png").exists()


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("seed", range(6))
def test_noise_free_paths_at_random_times(seed, dtype):
    times = (0.25 + 1.5 * torch.rand(8 + 4 * seed, generator=seeded(seed))).double().cumsum(0)
    history = waves(PATHS[: 1 + seed % 2], times, dtype=dtype)
    future = waves(PATHS[: 1 + seed % 2], times[-1:] + 0.5, dtype=dtype)
    for predictor in (pt.SpectralPAD(ARRAY, [0.5]), pt.Resampled(pt.PooledPAD(ARRAY, [0.5]))):
        assert pt.nmse(predictor(history, times=times), future) < -30
