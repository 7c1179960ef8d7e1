import math
from dataclasses import replace

import numpy as np
import pytest
import scipy.special
import torch

import padtorch as pt
from padtorch import functional
from padtorch.core import chunks
from padtorch.functional.kalman import kalman_taps
from padtorch.functional.kernels import real_form
from padtorch.functional.kernels.delay_filter import keep_delay_subspace
from padtorch.functional.kernels.grid_shift import best_grid_shift
from padtorch.functional.kernels.spectra import toeplitz
from tests.helpers import ARRAY, SMALL, assert_near, channel, seeded, white


@pytest.mark.parametrize("grid", [(2, 4, 2), (1, 9, 5)])
def test_transform_is_the_unitary_dft(grid):
    x = white(3, math.prod(grid), 7)
    bins = functional.to_angle_delay(x, grid)
    expected = np.fft.ifftn(x.numpy().reshape(3, *grid, 7), axes=(2, 3, 4), norm="ortho")
    assert_near(bins, expected.reshape(x.shape), 1e-14)
    assert_near(functional.from_angle_delay(bins, grid), x, 1e-14)


@pytest.mark.parametrize("taps", [20, 100])
def test_grid_shift_finds_an_off_grid_path(taps):
    col, row, freq = torch.meshgrid(*(torch.arange(n) / n for n in (4, 2, taps)), indexing="ij")
    path = torch.exp(-1j * math.tau * (1.3 * col + 0.1 * row + 6.6 * freq)).flatten(0, 1)
    shifts = best_grid_shift(path.repeat(1, 3, 1, 2, 1), ARRAY.grid)
    assert shifts[0].tolist() == pytest.approx([0.3, 0.1, -0.4], abs=2e-3)


@pytest.mark.parametrize("snr_db", [0.0, 20.0, 60.0])
@pytest.mark.parametrize("samples", [8, 16, 40])
def test_noise_estimate(snr_db, samples):
    series = channel(4, samples, snr_db).flatten(2).mT
    found = functional.noise_power(functional.time_gram(series), series.shape[1])
    assert (10 * found.log10() + snr_db).abs().max() < 1.5


def test_jakes_correlation():
    expected = scipy.special.j0(math.tau * 0.37 * np.arange(40))
    assert_near(functional.jakes_correlation(0.37, 40), expected, 1e-12)


def test_jakes_wiener_is_the_textbook_filter():
    history, doppler = channel(1, 6, dtype=torch.complex128)[0], SMALL.doppler_per_sample
    time = np.arange(6)
    covariance = scipy.special.j0(math.tau * doppler * (time[:, None] - time)) + 0.01 * np.eye(6)
    taps = np.linalg.solve(covariance, scipy.special.j0(math.tau * doppler * (5 + 3 - time)))
    found = pt.FIRWiener([3], model="jakes", speed_kmh=30.0, snr_db=20.0)(history)
    assert_near(found[0], np.tensordot(taps, history.numpy(), 1), 1e-9)


def test_ar1_wiener_without_noise_scales_the_last_sample():
    history = channel(1, 6, dtype=torch.complex128)[0]
    rho = scipy.special.j0(math.tau * SMALL.doppler_per_sample)
    found = pt.FIRWiener([5], model="ar1", speed_kmh=30.0, snr_db=200.0)(history)
    assert_near(found[0], rho**5 * history[-1], 1e-9)


def test_estimated_correlation_of_two_tones():
    tones = torch.exp(1j * math.tau * torch.tensor([[0.11], [-0.23]]).double() * torch.arange(20))
    series = (white(4000, 2) * torch.tensor([1.0, 0.5])) @ tones[:, :12] + 0.1 * white(
        4000, 12, seed=1
    )
    found = functional.estimate_correlation(functional.time_gram(series), 20)
    assert_near(found, tones[0] + 0.25 * tones[1], 0.08)


def test_kalman_equals_wiener_on_an_ar_process():
    poles = torch.tensor([0.9 * np.exp(0.4j), 0.8 * np.exp(-1j)])
    response = torch.fft.fft(torch.tensor([1, -poles.sum(), poles.prod()]), 4096)
    correlation = torch.fft.ifft(response.abs() ** -2)[:20]
    noise = torch.tensor(0.3).double()
    found = kalman_taps(toeplitz(correlation[:3]), noise, 10, (1, 4))
    assert_near(found, functional.wiener_taps(correlation, 10, (1, 4), noise), 1e-9)


def test_pooled_pad_is_forward_backward_least_squares():
    """On one bin there are no neighbours, no weak bins and no delay filter."""
    history, order = white(10, 3, 2, 1), 4
    series = history.flatten(1).T.numpy()
    rows = np.array([y[i : i + order + 1] for y in series for i in range(10 - order)])
    rows = np.concatenate([rows, rows[:, ::-1].conj()])
    fitted = np.linalg.lstsq(rows[:, :-1], rows[:, -1])[0]
    for _ in range(3):
        series = np.column_stack([series, series[:, -order:] @ fitted])
    found = pt.PooledPAD(pt.PanelArray(1, 1, 2), 3, order, ridge=0.0)(history)
    assert_near(found.flatten(1).T, series[:, 10:], 1e-9)


def test_learnable_weights_start_at_the_defaults_and_get_gradients():
    h, predictor = channel(2, 20), pt.PooledPAD(ARRAY, 4, learnable=True)
    future = predictor(h[:, :16])
    assert_near(future.detach(), pt.PooledPAD(ARRAY, 4)(h[:, :16]), 1e-5)
    pt.nmse(future, h[:, 16:]).backward()
    assert [int((p.grad != 0).sum()) for p in predictor.parameters()] == [1, 3]


def test_long_horizons_stay_finite():
    assert pt.PAD(ARRAY, [3000])(channel(1)).abs().max() < 100


@pytest.mark.parametrize("gradients", [False, True])
def test_chunks_cover_any_leading_axes_in_order(monkeypatch, gradients):
    monkeypatch.setattr(chunks, "CPU_CHUNK_BYTES", 2 * 5 * 16)
    x, sizes = white(3, 4, 5).transpose(0, 1).requires_grad_(gradients), []

    def double(piece):
        sizes.append(len(piece))
        return 2 * piece

    assert torch.equal(chunks.map_chunks(double, x, item_dims=1), 2 * x)
    assert max(sizes) == 2


def test_accelerators_get_larger_chunks():
    cpu, gpu = (chunks.chunk_size(400_000, torch.device(d)) for d in ("cpu", "cuda"))
    assert gpu >= max(64, 8 * cpu)


def test_gaps_are_filled_whatever_they_hold():
    clean, missing = channel(2, 16, None), torch.zeros(2, 16, dtype=torch.bool)
    missing[0, [3, 4, 9]] = missing[1, 15] = True
    filled = functional.fill_gaps(clean, missing)
    assert torch.equal(filled[~missing], clean[~missing])
    assert_near(filled[missing], clean[missing], 1e-2)
    for blank in (0, torch.nan):
        assert_near(
            functional.fill_gaps(clean.masked_fill(missing[..., None, None, None], blank)),
            filled,
            1e-6,
        )
    assert functional.fill_gaps(clean, torch.ones(16, dtype=torch.bool)).isnan().all()
    with pytest.raises(ValueError, match=r"shape \[2, 16\]"):
        functional.fill_gaps(clean, missing.T)


@pytest.mark.parametrize("faults", [(180, 2, 0), (0, 0, 0.2), (180, 2, 0.2)])
def test_repairs_recover_most_of_the_loss(faults):
    h = channel(16, 24, None, replace(SMALL, subcarriers=32))
    history, future = pt.add_noise(h[:, :16], 20.0, generator=seeded()), h[:, -1:]
    impaired, lost = pt.Impairments(*faults).apply(history, generator=seeded())
    plain = pt.PooledPAD(ARRAY, [8])
    mended = pt.FillGaps(plain) if faults[2] else plain
    mended = pt.Aligned(mended) if faults[0] else mended
    best, worst = (pt.sgcs(plain(x), future) for x in (history, impaired))
    assert worst < best - (0.15 if faults[0] else 0.14)  # The misfit softens a lost sample.
    assert pt.sgcs(mended(impaired, lost), future) > worst + 0.8 * (best - worst)


@pytest.mark.parametrize("repair", [functional.align, functional.fill_gaps])
def test_repairs_are_layers(repair):
    assert repair(channel().to("meta")).shape == channel().shape
    history, missing = white(6, 1, 2, 4).requires_grad_(), torch.arange(6) == 2
    assert torch.autograd.gradcheck(lambda x: repair(x, missing), history, fast_mode=True)


@pytest.mark.parametrize("window", [1, 4, 7, 35])
def test_real_forms_equal_the_complex_algebra(window):
    series, rhs = white(max(7, window), 40), white(window, 2, seed=1)
    rows = torch.cat([series[at : at + window].T for at in range(len(series) + 1 - window)])
    plain = rows.mH @ rows / len(rows)
    gram = (plain + plain.flip(0, 1).conj()) / 2
    form = real_form.window_real_form(series, window)
    assert_near(real_form.real_form(plain), form, 1e-13)
    assert_near(gram @ real_form.solve_real_form(form, rhs), rhs, 1e-10)
    sums = torch.stack([gram.diagonal(lag).sum() for lag in range(window)])
    assert_near(real_form.real_form_lag_sums(form), sums, 1e-13)
    assert_near(real_form.toeplitz_real_form(sums), real_form.real_form(toeplitz(sums)), 1e-13)


def test_the_delay_filter_keeps_a_path_that_has_just_appeared():
    past = torch.zeros(1, 16, 2, 128, 8, dtype=torch.complex128)
    past[:, -1, ..., 3] = 1
    kept = keep_delay_subspace(past[:, -1:], past, torch.tensor([1e-4]))
    assert_near(kept, past[:, -1:], 1e-3)
