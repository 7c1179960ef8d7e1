"""SpectralPAD and resampling, on any sounding."""

from functools import partial

import numpy as np
import pytest
import torch

import padtorch as pt
from padtorch.evaluation import Case, evaluate
from tests.helpers import (
    ARRAY,
    TWO_PATHS,
    UNEVEN,
    assert_near,
    channel,
    measured,
    seeded,
    waves,
    white,
)

SLOW = pt.Scenario(speed_kmh=30.0)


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


def test_a_small_stagger_rarely_lets_a_far_alias_win():
    sounding = pt.Sounding("DDDSU", period_slots=10, stagger_slots=1)
    case = Case(sample_snr_db=20.0, users=64, sounding=sounding, all_slots=True)
    assert evaluate("spectral-pad", case).rows[0].nmse_db.value < -14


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
@pytest.mark.filterwarnings("ignore:The comb skips tones")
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
    assert (10 * (found.error / real).log10()).square().mean().sqrt() < 1.6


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


@pytest.mark.parametrize("build", [pt.SpectralPAD, lambda *a: pt.Resampled(pt.PooledPAD(*a))])
@pytest.mark.parametrize("shape", [(8, 1, 1, 1), (3, 8, 1, 1, 20), (8, 2, 16, 20)])
def test_what_is_not_observed_is_ignored(build, shape):
    history = pt.add_noise(
        waves(TWO_PATHS, UNEVEN).expand(3, -1, -1, -1, -1), 40.0, generator=seeded()
    )
    observed = torch.rand(shape, generator=seeded(2)) < 0.85
    predictor = build(ARRAY, [0.5])
    found = predictor(history.masked_fill(~observed, torch.nan), times=UNEVEN, observed=observed)
    assert torch.equal(found, predictor(history, times=UNEVEN, observed=observed))
    assert pt.nmse(found, waves(TWO_PATHS, [7.9]).expand_as(found)) < -20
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


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("seed", range(6))
def test_noise_free_paths_at_random_times(seed, dtype):
    times = (0.25 + 1.5 * torch.rand(8 + 4 * seed, generator=seeded(seed))).double().cumsum(0)
    history = waves(TWO_PATHS[: 1 + seed % 2], times, dtype=dtype)
    future = waves(TWO_PATHS[: 1 + seed % 2], times[-1:] + 0.5, dtype=dtype)
    for predictor in (pt.SpectralPAD(ARRAY, [0.5]), pt.Resampled(pt.PooledPAD(ARRAY, [0.5]))):
        assert pt.nmse(predictor(history, times=times), future) < -30


def test_single_precision_keeps_a_clean_channel_exact_enough():
    history, future = measured(8, snr_db=None, speed_kmh=60.0)
    assert pt.nmse(pt.SpectralPAD(pt.PanelArray(), [8])(history), future) < -39.5
