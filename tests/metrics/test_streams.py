"""Several streams, an SNR for each user, and any precoder."""

import itertools

import numpy as np
import pytest
import torch

import padtorch as pt
from tests.helpers import assert_near, white


def loop_precoder(h, streams):
    """Return ``[freq, tx, user * streams]`` for ``[user, rx, tx, freq]``."""
    found = []
    for tone in range(h.shape[-1]):
        beams = np.concatenate([np.linalg.svd(x[..., tone])[2][:streams] for x in h])
        columns = np.linalg.pinv(beams)
        found.append(columns / np.linalg.norm(columns, axis=0))
    return np.stack(found)


def loop_rate(h, precoder, snrs_db):
    (users, rx, _, tones), count = h.shape, precoder.shape[-1]
    rates = np.zeros(users)
    for tone, stream in itertools.product(range(tones), range(count)):
        user = stream // (count // users)
        received = h[user, :, :, tone] @ precoder[tone] / np.sqrt(count)
        wanted, others = received[:, stream], np.delete(received, stream, 1)
        covariance = others @ others.conj().T + 10 ** (-snrs_db[user] / 10) * np.eye(rx)
        sinr = (wanted.conj() @ np.linalg.solve(covariance, wanted)).real
        rates[user] += np.log2(1 + sinr) / tones
    return rates


@pytest.mark.parametrize(("rx", "streams"), [(2, 1), (2, 2), (4, 2), (4, 3)])
def test_the_rate_against_a_loop(rx, streams):
    actual, snrs_db = white(3, rx, 12, 5), [0.0, 12.0, 25.0]
    predicted = actual + 0.2 * white(*actual.shape, seed=1)
    expected = loop_rate(actual.numpy(), loop_precoder(predicted.numpy(), streams), snrs_db)
    for levels in (snrs_db, np.array(snrs_db), torch.tensor(snrs_db)):
        assert_near(pt.ezf_rate(predicted, actual, levels, streams=streams), expected, 1e-7)


@pytest.mark.parametrize("streams", [1, 2])
def test_any_precoder_against_a_loop(streams):
    h, precoder = white(3, 2, 8, 5), white(5, 8, 3 * streams, seed=1)
    precoder = precoder / precoder.abs().square().sum(1).mean().sqrt()  # Unequal shares.
    expected = loop_rate(h.numpy(), precoder.numpy(), [3.0, 6.0, 9.0])
    assert_near(pt.irc_rate(h, precoder, torch.tensor([3.0, 6.0, 9.0])), expected, 1e-9)
    assert pt.irc_rate(h, precoder, [3.0, 6.0]).shape == (2, 3)


def test_the_snrs_follow_the_users_axis():
    h, snrs_db = white(3, 3, 2, 8, 4), torch.tensor([0.0, 10.0, 20.0])
    by_step = [pt.ezf_rate(h[:, at], h[:, at], snrs_db, streams=2) for at in range(3)]
    for levels in (snrs_db, snrs_db[:, None].expand(3, 3)):
        assert_near(pt.ezf_rate(h, h, levels, user_dim=0, streams=2), torch.stack(by_step, 1), 1e-9)
    assert pt.ezf_rate(*[h.to("meta")] * 2, snrs_db, user_dim=0, streams=2).shape == (3, 3)


def test_gradients():
    inputs = [white(2, 2, 5, 2, seed=seed) for seed in (0, 1)] + [torch.tensor([3.0, 9]).double()]
    inputs = [x.requires_grad_() for x in inputs]
    assert torch.autograd.gradcheck(lambda *x: pt.ezf_rate(*x, streams=2), inputs)
    for h in (torch.zeros(2, 2, 4, 1), torch.ones(2, 2, 4, 1), torch.eye(4).view(2, 2, 4, 1)):
        h = h.cfloat().requires_grad_()
        assert torch.autograd.grad(pt.ezf_rate(h, h, streams=2).sum(), h)[0].isfinite().all()


def test_what_does_not_fit_is_named():
    h = white(3, 2, 4, 5)
    for options, message in (
        ({"streams": 3}, "a user with 2 antenna"),
        ({"streams": 2}, "3 users with 2 streams each and 4 antennas; serve at most 2"),
        ({"snr_db": torch.zeros(4)}, r"one for each user: \[3\]"),
    ):
        with pytest.raises(ValueError, match=message):
            pt.ezf_rate(h, h, **options)
    for shape in ((5, 4, 4), (5, 3, 4), (4, 4, 3), (4, 3, 5)):
        with pytest.raises(ValueError, match=r"user \* streams\], which is \[5, 4, 3\]"):
            pt.irc_rate(h, white(*shape))
    for factor in (2, 3**-0.5):
        with pytest.warns(pt.PadtorchWarning, match=f"a total power of {factor**2:.2g}"):
            pt.irc_rate(h, factor * pt.ezf_precoder(h))
