"""The downlink rate with eigen zero-forcing (EZF) and MMSE-IRC receivers."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from padtorch.core.checks import broadcasts, check_channel, check_int, check_range
from padtorch.core.chunks import map_chunks
from padtorch.core.constants import free_to_read, is_traced
from padtorch.core.elementary import abs2, as_real, nonzero
from padtorch.core.notes import PadtorchWarning
from padtorch.core.precision import always_mixed, guarded, widen
from padtorch.functional.linalg.solvers import inverse, regularize, solve
from padtorch.metrics.accuracy import check_pair, mean_over_live
from padtorch.metrics.eigenbeam import eigenbeams
from padtorch.metrics.user_axis import warn_if_users_are_samples

_AXES = "user, rx, tx, freq"
_NEAR = 1.05  # Powers within this factor are the same.
_RIDGE = 1e-11  # Lets users with the same direction share it, as a pseudo-inverse would.


def check_users(users: int, antennas: int, streams: int = 1) -> None:
    """Require no more streams than zero-forcing can separate."""
    if users * streams > antennas:
        each = f" with {streams} streams each" * (streams > 1)
        raise ValueError(
            f"zero-forcing needs at least as many antennas as {'streams' if each else 'users'}, "
            f"found {users} users{each} and {antennas} antennas; serve at most "
            f"{antennas // streams} users at once"
        )


def check_streams(streams: int, rx: int) -> None:
    """Require no more streams than a user can receive."""
    check_int(streams, f"streams, of which a user with {rx} antenna(s) takes no more,", high=rx)


def _by_subcarrier(channel: Tensor) -> Tensor:
    return channel.movedim(-1, -4).contiguous()


@always_mixed
def ezf_precoder(channel: Tensor, streams: int = 1) -> Tensor:
    """Zero-force the ``streams`` strongest directions of each of ``[..., user, rx, tx, freq]``.

    The result has unit-norm columns ``[..., freq, tx, user * streams]``, with each user's streams
    side by side, and the strongest first.
    """
    check_channel(channel, "channel", _AXES)
    users, rx, tx = channel.shape[-4:-1]
    check_streams(streams, rx)
    check_users(users, tx, streams)
    beams = widen(torch.stack(eigenbeams(_by_subcarrier(channel), streams), -2).flatten(-3, -2))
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


def _streams_of(precoder: Tensor, channel: Tensor) -> int:
    """Check a precoder against its channel, and return how many columns it has for each user."""
    if not isinstance(precoder, Tensor) or not precoder.is_complex():
        found = precoder.dtype if isinstance(precoder, Tensor) else type(precoder).__name__
        raise TypeError(f"precoder must be a complex tensor, found {found}")
    *lead, users, _, tx, freq = channel.shape
    columns = precoder.shape[-1] if precoder.ndim > 1 else 0
    sizes = zip(precoder.shape[-3::-1], [freq, *lead[::-1]], strict=False)
    fits = all(own == wanted or 1 in (own, wanted) for own, wanted in sizes)
    if not (fits and columns and columns % users == 0 and precoder.shape[-2] == tx):
        raise ValueError(
            f"precoder must have the shape [..., freq, tx, user * streams], which is "
            f"{[*lead, freq, tx, users]} for one stream on this channel; found "
            f"{list(precoder.shape)}"
        )
    return columns // users


@always_mixed
def irc_sinr(channel: Tensor, precoder: Tensor, noises: Sequence[float | Tensor]) -> Tensor:
    """Return the SINR ``[noise, ..., freq, user * streams]`` after a linear MMSE-IRC receiver.

    With the received columns ``g = H w`` of ``n`` streams in all, that of stream ``s`` is
    ``g_s^H (sum_{t != s} g_t g_t^H + n noise I)^-1 g_s``. A user's other streams interfere too.

    Args:
        channel: ``[..., user, rx, tx, freq]``.
        precoder: Unit-norm columns ``[..., freq, tx, user * streams]``, which share a power of 1.
        noises: The receiver's noise variances: numbers, or ``[..., 1, user]``.
    """
    check_channel(channel, "channel", _AXES)
    (users, rx), streams = channel.shape[-4:-2], _streams_of(precoder, channel)
    rows, count = guarded(_by_subcarrier(channel)).flatten(-3, -2), users * streams
    received = widen(rows @ guarded(precoder).to(rows.dtype)).unflatten(-2, (users, rx))
    if streams > 1:  # Each stream has a receiver of its own.
        received = received.repeat_interleave(streams, -3)
        noises = [x.repeat_interleave(streams, -1) if isinstance(x, Tensor) else x for x in noises]
    wanted = received.diagonal(dim1=-3, dim2=-1).mT[..., None]
    others = received * (1 - torch.eye(count, device=channel.device))[:, None]
    interference = others @ others.mH
    return torch.stack([_sinr(wanted, regularize(interference, count * noise)) for noise in noises])


def _noise(snr_db: float | Tensor, users: torch.Size, device: torch.device) -> float | Tensor:
    """Return the noise for :func:`irc_sinr`, of one SNR or of those of ``[..., user]``."""
    if not isinstance(snr_db, Tensor):
        check_range(snr_db, "snr_db", -300, 300)
        return 10 ** (-snr_db / 10)
    if snr_db.is_complex() or not broadcasts(snr_db.shape, users):
        raise ValueError(
            f"snr_db must be a number, or a real one for each user: [{users[-1]}] or "
            f"{list(users)}; found {snr_db.dtype} {list(snr_db.shape)}"
        )
    return 10 ** (widen(snr_db.to(device)).expand(users)[..., None, :] / -10)


@always_mixed
def rates_at(channel: Tensor, precoder: Tensor, snrs_db: Sequence[float | Tensor]) -> Tensor:
    """Return :func:`irc_rate` at each of some SNRs, ``[snr, ..., user]``."""
    noises = [_noise(snr_db, channel.shape[:-3], channel.device) for snr_db in snrs_db]
    nats = irc_sinr(channel, precoder, noises).log1p().unflatten(-1, (channel.shape[-4], -1))
    live = (channel != 0).flatten(-3, -2).any(-2).mT
    return (mean_over_live(nats.sum(-1), live, -2) / math.log(2)).to(channel.real.dtype)


def _warn_of_power(precoder: Tensor) -> None:
    """Warn of columns that send more than a power of 1, or that were normalised all together."""
    if is_traced() or not free_to_read(precoder) or not precoder.numel():
        return
    power, columns = abs2(precoder.detach()).sum(-2).mean().item(), precoder.shape[-1]
    if power > _NEAR or (columns > 1 and 1 / _NEAR < power * columns < _NEAR):
        warnings.warn(
            f"this precoder sends a total power of {power:.2g}, and not 1; irc_rate shares the "
            "power among the columns itself, so give them a mean squared norm of 1",
            PadtorchWarning,
            stacklevel=3,
        )


def irc_rate(
    channel: Tensor, precoder: Tensor, snr_db: float | Tensor | Sequence[float] = 20.0
) -> Tensor:
    """Return the rate ``[..., user]`` in bit/s/Hz that any linear precoder reaches.

    It is ``log2(1 + SINR)`` after a linear MMSE-IRC receiver, summed over a user's streams and
    averaged over the tones on which its channel is not zero.

    Args:
        channel: ``[..., user, rx, tx, freq]``, at unit power per entry.
        precoder: ``[..., freq, tx, user * streams]``, with each user's streams side by side.
            Columns of unit norm share a power of 1 equally. For other shares, scale them so that
            their mean squared norm stays 1.
        snr_db: The receiver noise is ``10^(-snr_db / 10)``. A tensor ``[user]`` or ``[..., user]``
            gives each user its own. A list of SNRs adds a first axis to the result.

    >>> channel = torch.eye(2, dtype=torch.complex64).view(1, 2, 2, 1)  # One user, two streams.
    >>> irc_rate(channel, torch.eye(2, dtype=torch.complex64)[None], 10 * math.log10(6))
    tensor([4.])
    """
    check_channel(channel, "channel", _AXES)
    rates = rates_at(channel, precoder, snr_db if isinstance(snr_db, Sequence) else [snr_db])
    _warn_of_power(precoder)
    return rates if isinstance(snr_db, Sequence) else rates[0]


def _of_each_user(snr_db: Any, lead: torch.Size, axis: int, device: torch.device) -> Tensor:
    """Lay SNRs out as a channel is, with the users of ``axis`` before three axes of size 1."""
    levels = snr_db if isinstance(snr_db, Tensor) else torch.tensor(snr_db, device="cpu")
    given = list(levels.shape)
    levels = levels.view(-1, *[1] * (len(lead) - 1 - axis)) if levels.ndim == 1 else levels
    if not broadcasts(levels.shape, lead):
        raise ValueError(
            f"snr_db must be a number, or have one for each user: [{lead[axis]}] or {list(lead)}; "
            f"found {given}"
        )
    return levels.to(device).expand(lead).movedim(axis, -1)[..., None, None, None]


def ezf_rate(
    predicted: Tensor,
    actual: Tensor,
    snr_db: float | Tensor | Sequence[float] = 20.0,
    *,
    user_dim: int | None = None,
    streams: int = 1,
) -> Tensor:
    """Return the rate in bit/s/Hz when precoding on ``predicted`` and sending over ``actual``.

    This is :func:`irc_rate` of :func:`ezf_precoder`, so all streams get an equal share of a total
    power of 1. Gradients stay finite at repeated singular values and for identical users.

    Args:
        predicted: ``[..., user, rx, tx, freq]``, at any scale.
        actual: The same shape. ``snr_db`` is the SNR where it has unit power per entry, which
            :func:`padtorch.normalize_power` gives it.
        snr_db: The receiver noise is ``10^(-snr_db / 10)``. Each user may have its own: give
            ``[user]``, or the shape of the result.
        user_dim: The axis of the users who are served together: 0 for the ``[user, time, rx, tx,
            freq]`` that a predictor returns. Without it they lie just before ``rx``, and a warning
            says if that axis seems to be time.
        streams: How many each user gets, at most one for each of its antennas.

    Returns:
        One rate for each place on the axes before ``rx``: ``[..., user]``, or ``[user, time]``.

    >>> channel = torch.ones(1, 1, 3, 1, dtype=torch.complex64)
    >>> ezf_rate(channel, channel, snr_db=0.0)  # log2(1 + 3)
    tensor([2.])
    """
    check_pair(predicted, actual, _AXES)

    def rate(estimate: Tensor, truth: Tensor, own_db: Tensor | None = None) -> Tensor:
        level: Any = snr_db if own_db is None else own_db[..., 0, 0, 0]
        return rates_at(truth, ezf_precoder(estimate, streams), [level])[0]

    if user_dim is None:
        warn_if_users_are_samples(actual)
        user_dim = -4
    if user_dim not in range(-actual.ndim, actual.ndim) or user_dim % actual.ndim > actual.ndim - 4:
        raise ValueError(
            f"user_dim must be one of the axes before rx, tx and freq, found {user_dim!r} for the "
            f"shape {list(actual.shape)}"
        )
    axis = user_dim % actual.ndim
    inputs = [predicted.movedim(axis, -4), actual.movedim(axis, -4)]
    if isinstance(snr_db, Tensor | np.ndarray | list | tuple):
        inputs.append(_of_each_user(snr_db, actual.shape[:-3], axis, actual.device))
    return map_chunks(rate, *inputs, item_dims=4, cost=2 * streams).movedim(-1, axis)
