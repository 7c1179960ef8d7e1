import math

import numpy as np
import pytest
import torch

import padtorch as pt
from tests.helpers import assert_near, channel, seeded, white


def test_nmse_averages_ratios_before_the_logarithm():
    actual = white(2, 3, 2, 4, 5) * torch.tensor([1e-20, 1e10]).view(2, 1, 1, 1, 1)
    actual = actual.to(torch.complex64)
    predicted = actual * torch.tensor([1.1, 2.0]).view(2, 1, 1, 1, 1)
    assert pt.nmse(predicted, actual) == pytest.approx(10 * math.log10(1.01 / 2), abs=1e-4)
    found = pt.nmse(predicted, actual, per_step=True, per_user=True, db=False)
    assert_near(found, torch.tensor([[0.01] * 3, [1.0] * 3]), 1e-5)


@pytest.mark.parametrize("rx", [1, 2, 3])
def test_sgcs_against_the_svd(rx):
    pair = [white(4, 2, rx, 6, 5, seed=seed) for seed in (0, 1)]
    first, second = (np.linalg.svd(x.movedim(-1, -3).numpy())[2][..., 0, :] for x in pair)
    expected = abs((first * second.conj()).sum(-1)) ** 2
    assert_near(pt.sgcs(*pair, per_step=True), expected.mean((0, 2)), 1e-9)
    assert pt.sgcs(pair[0] * white(5), pair[0]) == pytest.approx(1)


def test_rate_of_orthogonal_users():
    channel = 2 * torch.eye(4, dtype=torch.complex64)[:, None, :, None]
    assert_near(pt.ezf_rate(channel, channel, 10.0), torch.full((4,), math.log2(11)), 1e-6)


@pytest.mark.parametrize("rx", [1, 2, 3])
def test_rate_gradcheck(rx):
    pair = [white(2, rx, 3, 2, seed=seed).requires_grad_() for seed in (0, 1)]
    assert torch.autograd.gradcheck(pt.ezf_rate, pair)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("rx", [1, 2, 3])
@pytest.mark.parametrize("kind", ["zero", "constant", "repeated values", "identical users"])
def test_degenerate_channels_have_finite_gradients(kind, rx, dtype):
    channel = white(2, rx, 6, 2, dtype=dtype)
    channel = {
        "zero": 0 * channel,
        "constant": torch.ones_like(channel),
        "repeated values": torch.eye(6, dtype=dtype)[: 2 * rx].view(2, rx, 6, 1),
        "identical users": channel[[0, 0]],
    }[kind].requires_grad_()
    for value in (pt.ezf_rate(channel, channel), pt.sgcs(channel, channel)):
        assert value.isfinite().all()
        assert torch.autograd.grad(value.sum(), channel)[0].isfinite().all()


def test_identical_users_share_one_beam():
    channel = white(1, 1, 6, 1)[[0, 0]]
    gain = channel[0].abs().square().sum() / 2
    assert_near(pt.ezf_rate(channel, channel), torch.log2(1 + gain / (gain + 0.01)).expand(2), 1e-6)


def test_rate_ignores_the_predictions_scale_and_keeps_drops_apart():
    actual, predicted = (white(3, 2, 2, 4, 5, seed=seed, dtype=torch.complex64) for seed in (0, 1))
    expected = pt.ezf_rate(predicted, actual)
    predicted = predicted * 1e-25j
    predicted[0, 0, 0, 0, 0] = torch.nan
    found = pt.ezf_rate(predicted.conj().resolve_conj().conj(), actual)
    assert found[0].isnan().all()
    assert_near(found[1:], expected[1:], 1e-5)


@pytest.mark.parametrize("metric", [pt.nmse, pt.sgcs, pt.ezf_rate])
def test_devices_and_errors(metric):
    x = white(2, 3, 2, 4, 5)
    assert metric(x.to("meta"), x.to("meta")).shape == metric(x, x).shape
    with pytest.raises(ValueError, match=r"found \[2, 3, 2, 4, 5\] and \[3, 2, 4, 5\]"):
        metric(x, x[0])
    with pytest.raises(TypeError, match="complex"):
        metric(x.real, x.real)


def test_more_users_than_antennas():
    with pytest.raises(ValueError, match="5 users and 4 antennas"):
        pt.ezf_rate(white(5, 1, 4, 1), white(5, 1, 4, 1))


def test_metrics_skip_empty_tones():
    full = channel(4, 2)
    comb = full * (torch.arange(20) % 2)
    assert pt.sgcs(comb, comb) == pytest.approx(1, abs=1e-5)
    expected = pt.ezf_rate(full[:, 0, ..., 1::2], full[:, 1, ..., 1::2])
    assert_near(pt.ezf_rate(comb[:, 0], comb[:, 1]), expected, 1e-5)
    assert pt.sgcs(comb, full) == pytest.approx(0.5, abs=1e-5)  # An empty prediction still counts.


def test_the_aligned_nmse_ignores_phase_timing_and_gain_alone():
    clean = channel(snr_db=None, dtype=torch.complex128)
    faults = pt.Impairments(180, 3, gain_jitter_db=6.0)
    assert pt.aligned_nmse(faults.apply(clean, generator=seeded())[0], clean) < -100
    noisy = (
        clean
        + 0.1 * white(*clean.shape) * clean.abs().square().mean((2, 3, 4), keepdim=True).sqrt()
    )
    found = pt.aligned_nmse(faults.apply(noisy, generator=seeded())[0], clean)
    assert found == pytest.approx(10 * math.log10(0.01 / 1.01), abs=0.15)
    assert pt.aligned_nmse(0 * clean, clean) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(("layer", "subband"), [(2, 1), (1, 4), (3, 4)])
def test_sgcs_of_a_layer_and_a_subband(layer, subband):
    pair = [white(1, 2, 6, 10, seed=seed) for seed in (0, 1)]
    vectors = [
        torch.stack(
            [
                torch.linalg.svd(part.movedim(-1, 0).flatten(0, 1))[2][layer - 1]
                for part in x[0].split(subband, -1)
            ]
        )
        for x in pair
    ]
    expected = (vectors[0] * vectors[1].conj()).sum(-1).abs().square().mean()
    assert pt.sgcs(*pair, layer=layer, subband=subband).item() == pytest.approx(expected.item())
    with pytest.raises(ValueError, match="1 is the strongest"):
        pt.sgcs(*pair, layer=0)
