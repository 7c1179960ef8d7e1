"""OffGridPAD: exact paths, accuracy, other bands, and its share of the layer suite."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import padtorch as pt
from padtorch.evaluation import Case, evaluate
from tests.helpers import (
    ARRAY,
    PATHS,
    SMALL,
    assert_near,
    channel,
    measured,
    seeded,
    waves,
    white,
)
from tests.meta_device import RememberedShapes

QUICK = {"max_paths": 24, "rounds": 4}


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("count", [1, 3])
def test_a_few_paths_come_back_exact(count, dtype):
    cycles, tones = PATHS[:count], [-7, 2.5, 19, 45]
    history = waves(cycles, range(16), dtype=dtype)
    found = pt.OffGridPAD(ARRAY, [0.5, 8], frequencies=tones)(history)
    assert pt.nmse(found, waves(cycles, [15.5, 23], tones=tones, dtype=dtype)) < -70
    paths = pt.OffGridPAD(ARRAY, 1).paths(history)
    assert (paths.power > 0).sum() == count
    found = torch.stack(
        [paths.doppler, paths.direction_y * 0.5, paths.direction_z * 0.8, -paths.delay], 1
    )
    assert (found[:count] - torch.tensor(cycles)).abs().max() < 1e-5
    assert paths.power[:count].tolist() == pytest.approx(
        [10 ** (-0.4 * at) for at in range(count)], rel=1e-3
    )


def test_uneven_times_and_a_comb_are_filled():
    times = torch.tensor([0, 1.3, 1.9, 3.2, 4.0, 5.1, 5.6, 7.4]).double()
    comb = torch.arange(20) % 2 == 0
    history = waves(PATHS[:2], times).masked_fill(~comb, torch.nan)
    found = pt.OffGridPAD(ARRAY, [1.5], **QUICK)(history, times, comb)
    assert pt.nmse(found, waves(PATHS[:2], [8.9])) < -50


def test_a_direct_path_has_the_generators_geometry():
    scenario = replace(SMALL, model="D", k_factor_db=40.0)
    rays = pt.CDL(scenario).rays(1, generator=seeded())
    paths = pt.OffGridPAD(ARRAY, 1, **QUICK).paths(pt.CDL(scenario).synthesize(rays, 16))
    aod, aoa, zod, zoa = rays.angles[0, :, 0, 0]
    doppler = scenario.doppler_per_sample * zoa.sin() * (aoa - rays.heading[0]).cos()
    expected = [0, zod.sin() * aod.sin(), zod.cos(), doppler]
    assert [x[0, 0].item() for x in paths[:4]] == pytest.approx(
        [float(x) for x in expected], abs=3e-3
    )


@pytest.mark.parametrize(
    ("model", "ceilings"), [("A", (-32, -19.5, -15)), ("C", (-31.5, -16.5, -20.5))]
)
def test_accuracy_in_time_and_in_the_next_band(model, ceilings):
    h = channel(8, 24, None, pt.Scenario(model, 30.0, subcarriers=102))
    history = pt.add_noise(h[:, :16, ..., :51], 20.0, generator=seeded(1))
    found = pt.OffGridPAD(pt.PanelArray(), 8, frequencies=range(102))(history)
    parts = (np.s_[:, :1, ..., :51], np.s_[:, 7:, ..., :51], np.s_[:, :4, ..., 51:])
    for part, ceiling in zip(parts, ceilings, strict=True):
        assert pt.nmse(found[part], h[:, 16:][part]) < ceiling


def test_a_pedestrians_weak_paths_stay_slow():
    history, future = measured(8, speed_kmh=3.0)
    assert pt.nmse(pt.OffGridPAD(pt.PanelArray(), [8])(history), future) < -34.3


@pytest.mark.parametrize("fault", ["antenna phases", "wrong array", "jitter", "noise"])
def test_what_paths_miss_falls_to_the_bins(fault):
    faults = pt.Impairments(gain_jitter_db=0.5 * (fault == "jitter"))
    history, future = measured(4, faults, 0.0 if fault == "noise" else 20.0)
    if fault == "antenna phases":
        history, future = (x * white(32, 1, dtype=x.dtype).sgn() for x in (history, future))
    array = pt.PanelArray(4, 4) if fault == "wrong array" else pt.PanelArray()
    paths, bins = (kind(array, [8]).forecast(history) for kind in (pt.OffGridPAD, pt.SpectralPAD))
    assert pt.nmse(paths.mean, future) < pt.nmse(bins.mean, future) + 1
    assert (
        10 * (paths.error / (paths.mean - future).abs().square().mean((2, 3, 4))).log10()
    ).square().mean() < 6**2


def test_the_stated_error_in_the_band_and_two_bands_away():
    h = channel(8, 24, None, pt.Scenario("A", 30.0, subcarriers=153))
    history = pt.add_noise(h[:, :16, ..., :51], 20.0, generator=seeded(1))
    for first, most_db in ((0, 3.0), (102, 5.0)):
        predictor = pt.OffGridPAD(pt.PanelArray(), 8, frequencies=range(first, first + 51))
        mean, error = predictor.forecast(history)
        real = (mean - h[:, 16:, ..., first : first + 51]).abs().square().mean((2, 3, 4))
        assert (10 * (error / real).log10()).square().mean().sqrt() < most_db


def test_as_a_layer():
    predictor, history = pt.OffGridPAD(ARRAY, [1, 2.5], **QUICK), channel()
    before, state = history.clone(), torch.get_rng_state()
    future = predictor(history)
    assert (future.shape, future.dtype) == ((3, 2, 2, 16, 20), history.dtype)
    assert torch.equal(history, before)
    assert torch.equal(torch.get_rng_state(), state)
    for factor, tolerance in ((2.0**-40, 1e-6), (2.0**30, 1e-6), (0.6 + 0.8j, 0.03)):
        assert_near(predictor(history * factor) / factor, future, tolerance)
    assert_near(predictor(history[:, None].conj().resolve_conj().conj())[:, 0], future, 1e-6)
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(predictor(history), future)
    assert predictor(history[:0]).shape == (0, 2, 2, 16, 20)
    history[0, 1, 0, 3, 2] = torch.nan
    broken = predictor(history)
    assert broken[0].isnan().all()
    assert_near(broken[1:], future[1:], 1e-6)
    on_meta = history.to("meta").requires_grad_()
    with RememberedShapes():
        predictor(on_meta, observed=torch.arange(20) % 2 == 0).abs().sum().backward()
    assert on_meta.grad.shape == history.shape


@pytest.mark.parametrize("frequencies", [None, [3.5, 25]])
def test_degenerate_input(frequencies):
    noise = white(24, 2, 16, 20, dtype=torch.complex64)
    static = noise[:1].expand_as(noise)
    h = torch.stack([0 * noise, torch.ones_like(noise), static, noise, channel(1, 24, None)[0]])
    history = h[:, :16].clone().requires_grad_()
    found = pt.OffGridPAD(ARRAY, 8, frequencies=frequencies, **QUICK).forecast(history)
    (found.mean - 1).abs().square().sum().backward()
    assert all(x.isfinite().all() for x in (*found, history.grad))
    assert not found.mean[0].any()
    assert history.grad[4].abs().sum() > 0
    if frequencies is None:
        assert pt.nmse(found.mean[1:3], h[1:3, 16:], per_user=True).max() < -25
        assert pt.nmse(found.mean[3], h[3, 16:]) < 1


def test_the_gradient_is_that_of_a_linear_solve_along_a_path():
    history = waves(PATHS, range(16))
    scale = torch.ones((), dtype=torch.float64, requires_grad=True)
    future = pt.OffGridPAD(ARRAY, [4])(history * scale)
    energy = future.abs().square().sum()
    assert torch.autograd.grad(energy, scale)[0].item() == pytest.approx(
        2 * energy.item(), rel=1e-3
    )


@pytest.mark.parametrize(
    "shape", [(4, 1, 1, 1), (3, 1, 1, 7), (5, 2, 1, 1), (2, 1, 1, 1), (3, 1, 1, 1), (6, 1, 1, 1)]
)
def test_tiny_channels(shape):
    history = torch.ones(shape, dtype=torch.complex64)
    assert pt.nmse(pt.OffGridPAD(pt.PanelArray(1, 1, 1), 1)(history), history[:1]) < -100


def test_bad_options():
    for options, message in (({"frequencies": []}, "at least one tone"), ({"rounds": 0}, "rounds")):
        with pytest.raises(ValueError, match=message):
            pt.OffGridPAD(ARRAY, 1, **options)


def test_fdd_with_kept_and_with_redrawn_phases():
    methods = [{"class_path": "off-grid-pad", "init_args": QUICK}, "along-frequency", "pooled-pad"]
    kept = Case(
        scenario=replace(SMALL, model="D"),
        sample_snr_db=20.0,
        users=8,
        horizon=1,
        target_band=(20, 29),
    )
    results = evaluate(methods, [kept, replace(kept, redraw_phases=True)])
    paths, along, nearest, *redrawn = results.rows
    assert paths.nmse_db.value < along.nmse_db.value < nearest.nmse_db.value - 3
    assert nearest.nmse_db_by_tone[0] < nearest.nmse_db_by_tone[3]
    assert (along.adapter, nearest.adapter) == (None, "nearest sounded tone")
    assert all(row.nmse_db.value > 0 for row in redrawn)
    assert results.plot("error_vs_distance").axes[0].lines[0].get_xdata()[0] == 1


def test_a_band_below_the_sounded_one():
    found = pt.AlongFrequency(ARRAY, [1], [-3, 0, 22])(waves(PATHS, range(16)))
    assert pt.nmse(found, waves(PATHS, [16], tones=[-3, 0, 22])) < -40


def test_a_wide_carrier_gets_more_paths():
    scenario = pt.Scenario("C", speed_kmh=60.0, bs_array=pt.PanelArray(4, 8, 1), subcarriers=200)
    generator = torch.Generator().manual_seed(0)
    h = pt.CDL(scenario).sample(1, 24, generator=generator)
    history = pt.add_noise(h[:, :16], 30.0, generator=generator)
    default, few = (
        pt.nmse(pt.OffGridPAD(scenario.bs_array, [8], max_paths=x)(history), h[:, -1:])
        for x in (None, 96)
    )
    assert default < few - 1.5
