import math

import numpy as np
import scipy.special
import torch

import padtorch as pt
from padtorch import functional
from padtorch.functional.kalman import kalman_taps
from padtorch.functional.linalg.gram import toeplitz
from tests.helpers import ARRAY, SMALL, assert_near, channel, white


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
