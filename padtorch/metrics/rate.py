"""The downlink rate with eigen zero-forcing (EZF) and MMSE-IRC receivers."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from padtorch.core.checks import check_channel, check_range
from padtorch.core.chunks import map_chunks
from padtorch.core.elementary import abs2, as_real, nonzero
from padtorch.core.precision import always_mixed, guarded, widen
from padtorch.functional.linalg.solvers import inverse, regularize, solve
from padtorch.metrics.accuracy import check_pair, mean_over_live
from padtorch.metrics.eigenbeam import eigenbeam
from padtorch.metrics.user_axis import warn_if_users_are_samples

_AXES = "user, rx, tx, freq"
_RIDGE = 1e-11  # Lets users with the same direction share it, as a pseudo-inverse would.


def check_users(users: int, antennas: int) -> None:
    """Require no more users than zero-forcing can separate."""
    if users > antennas:
        raise ValueError(
            f"zero-forcing needs at least as many antennas as users, found {users} users and "
            f"{antennas} antennas; serve at most {antennas} users at once"
        )


def _by_subcarrier(channel: Tensor) -> Tensor:
    return channel.movedim(-1, -4).contiguous()


@always_mixed
def ezf_precoder(channel: Tensor) -> Tensor:
    """Zero-force the users' strongest directions: ``[..., user, rx, tx, freq]`` to unit-norm
    columns ``[..., freq, tx, user]``.
    """
    check_channel(channel, "channel", _AXES)
    check_users(channel.shape[-4], channel.shape[-2])
    beams = widen(eigenbeam(_by_subcarrier(channel)))
    rows = inverse(regularize(beams @ beams.mH, _RIDGE)).mH @ beams
    norm = nonzero(as_real(rows).flatten(-2).square().sum(-1, keepdim=True))
    return (rows * norm.rsqrt()).to(channel.dtype).mH


def _sinr(wanted: Tensor, covariance: Tensor) -> Tensor:
    """Return ``wanted^H covariance^-1 wanted`` for ``[..., rx, 1]`` and ``[..., rx, rx]``."""
    if wanted.shape[-2] != 2:
        return (wanted.conj() * solve(covariance, wanted)).real.sum((-2, -1))
    # Written out, the common 2 x 2 case is several times faster than a batched solve.
    (first, second), cross = wanted[..., 0].unbind(-1), covariance[..., 0, 1]
    upper, lower = covariance[..., 0, 0].real, covariance[..., 1, 1].real
    residual = abs2(second - first * cross.conj() * (1 / upper))
    return abs2(first) / upper + residual / (lower - abs2(cross) / upper)


@always_mixed
def irc_sinr(channel: Tensor, precoder: Tensor, noises: Sequence[float | Tensor]) -> Tensor:
    """Return the SINR ``[noise, ..., freq, user]`` after an MMSE-IRC receiver.

    Args:
        channel: ``[..., user, rx, tx, freq]``.
        precoder: Unit-norm columns ``[..., freq, tx, user]``; the users share a power of 1.
        noises: The receiver's noise variances: numbers, or ``[..., 1, user]``.
    """
    check_channel(channel, "channel", _AXES)
    users, rx = channel.shape[-4:-2]
    streams = widen(guarded(_by_subcarrier(channel)).flatten(-3, -2) @ guarded(precoder))
    streams = streams.unflatten(-2, (users, rx))
    wanted = streams.diagonal(dim1=-3, dim2=-1).mT[..., None]
    others = streams * (1 - torch.eye(users, device=channel.device))[:, None]
    interference = others @ others.mH
    return torch.stack([_sinr(wanted, regularize(interference, users * noise)) for noise in noises])


def irc_rate(channel: Tensor, precoder: Tensor, snr_db: float | Sequence[float]) -> Tensor:
    """Return each user's mean ``log2(1 + SINR)`` of :func:`irc_sinr`, ``[..., user]``.

    The mean leaves out the tones on which the user's channel is zero. The receiver noise is
    ``10^(-snr_db / 10)``; several SNRs add a first axis.
    """
    levels = snr_db if isinstance(snr_db, Sequence) else [snr_db]
    for level in levels:
        check_range(level, "snr_db", -300, 300)
    sinr = irc_sinr(channel, precoder, [10 ** (-level / 10) for level in levels])
    live = (channel != 0).flatten(-3, -2).any(-2).mT
    rate = (mean_over_live(sinr.log1p(), live, -2) / math.log(2)).to(channel.real.dtype)
    return rate if isinstance(snr_db, Sequence) else rate[0]


def ezf_rate(
    predicted: Tensor, actual: Tensor, snr_db: float = 20.0, *, user_dim: int | None = None
) -> Tensor:
    """Return the rate in bit/s/Hz when precoding on ``predicted`` and sending over ``actual``.

    Each user gets one stream and an equal share of a total power of 1. Gradients stay finite at
    repeated singular values and for identical users.

    Args:
        predicted: ``[..., user, rx, tx, freq]``, at any scale.
        actual: The same shape. ``snr_db`` is the SNR where it has unit power per entry, which
            :func:`padtorch.normalize_power` gives it.
        snr_db: The receiver noise is ``10^(-snr_db / 10)``.
        user_dim: The axis of the users who are served together: 0 for the ``[user, time, rx, tx,
            freq]`` that a predictor returns. Without it they lie just before ``rx``, and a warning
            says if that axis seems to be time.

    Returns:
        One rate for each place on the axes before ``rx``: ``[..., user]``, or ``[user, time]``.

    >>> channel = torch.ones(1, 1, 3, 1, dtype=torch.complex64)
    >>> ezf_rate(channel, channel, snr_db=0.0)  # log2(1 + 3)
    tensor([2.])
    """
    check_pair(predicted, actual, _AXES)

    def rate(estimate: Tensor, truth: Tensor) -> Tensor:
        return irc_rate(truth, ezf_precoder(estimate).to(truth.dtype), snr_db)

    if user_dim is None:
        warn_if_users_are_samples(actual)
        user_dim = -4
    if user_dim not in range(-actual.ndim, actual.ndim) or user_dim % actual.ndim > actual.ndim - 4:
        raise ValueError(
            f"user_dim must be one of the axes before rx, tx and freq, found {user_dim!r} for the "
            f"shape {list(actual.shape)}"
        )
    axis = user_dim % actual.ndim
    pair = predicted.movedim(axis, -4), actual.movedim(axis, -4)
    return map_chunks(rate, *pair, item_dims=4, cost=2).movedim(-1, axis)
