"""Removing the random phase, timing offset and gain of each measured sample."""

import math
from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from padtorch.core.checks import check_channel
from padtorch.core.chunks import map_chunks
from padtorch.core.elementary import abs2, item_scale, nonzero, phasor, rescale, widen
from padtorch.core.frame import map_users
from padtorch.core.history import History
from padtorch.functional.doppler.jitter import jitter_share, jitter_variance
from padtorch.functional.linalg.gram import forward_backward, mean_diagonal, smooth, time_gram
from padtorch.functional.linalg.solvers import inverse, regularize, solve
from padtorch.functional.repair.matching import find_live, match_samples
from padtorch.functional.repair.resampling import check_repairable, gap_taps
from padtorch.functional.repair.timing import band_position

Tones = Tensor | Sequence[int]
"""The live subcarriers: a boolean mask ``[freq]``, or their indices."""

_REFINEMENTS = 6
_MAX_WINDOW = 9
# Whitening no deeper than this keeps the refinement from chasing the finest detail of clean data.
_LOADING = 1e-3
_SMOOTH_GAIN = 0.008  # In nepers: less jitter than this, 0.07 dB, is left alone.
_DAMPING = 1e-6


def _whitening(gram: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
    """Return the metric of the cost ``y^H metric y``: the energy of all windows after whitening.

    Also return what each sample of a stationary history adds to that cost, ``[user, time]``.
    """
    samples = gram.shape[-1]
    window = min(samples // 2 + 1, _MAX_WINDOW)
    fill = gap_taps(gram, seen)
    windows = forward_backward(smooth(fill.mH @ gram @ fill, window))
    whiten, spare = inverse(regularize(windows, _LOADING)), samples - window
    pad = torch.nn.functional.pad
    metric = reduce(torch.add, (pad(whiten, (at, spare - at) * 2) for at in range(spare + 1)))
    share = (whiten * windows.mT).real.sum(-1)
    expected = reduce(torch.add, (pad(share, (at, spare - at)) for at in range(spare + 1)))
    return (fill @ metric @ fill.mH).mT, expected


def _newton(hessian: Tensor, gradient: Tensor) -> Tensor:
    damped = regularize(hessian, _DAMPING * mean_diagonal(hessian))
    return solve(damped, gradient[..., None])[..., 0]


def _unit_grams(series: Tensor) -> Tensor:
    grams = time_gram(series)
    return grams / nonzero(mean_diagonal(grams).mean(1))[:, None, None, None]


def _turned(grams: Tensor, turn: Tensor) -> Tensor:
    return grams * (turn.conj()[..., None] * turn[..., None, :])


def _refine_antennas(x: Tensor, seen: Tensor) -> Tensor:
    """Turn each antenna of ``[user, time, antenna, freq]`` to fit the Doppler that all share."""
    grams = _unit_grams(x.permute(0, 2, 3, 1))
    turn = torch.ones_like(grams[..., 0])
    for _ in range(_REFINEMENTS):
        aligned = _turned(grams, turn)
        terms = aligned * _whitening(aligned.mean(1), seen)[0][:, None]
        turn = turn * phasor(_newton(terms.real, terms.imag.sum(-1)) / -math.tau, turn.dtype)
    return x * turn.mT[..., None].to(x.dtype)


def _refine(x: Tensor, seen: Tensor, gain: bool) -> Tensor:
    """Take Gauss-Newton steps towards the offsets that make the history most predictable."""
    grams = _unit_grams(x.permute(0, 3, 2, 1))
    position = band_position(x.shape[-1], x.device)
    basis = torch.stack([torch.ones_like(position), position], -1)
    turn = torch.ones_like(grams[..., 0])
    if gain:
        turn = turn * nonzero(grams.diagonal(dim1=-2, dim2=-1).real.mean(1, keepdim=True)).rsqrt()
    for _ in range(_REFINEMENTS):
        aligned = _turned(grams, turn)
        metric, expected = _whitening(aligned.mean(1), seen)
        terms = aligned * metric[:, None]
        gradient = torch.einsum("uft,fa->uta", terms.imag.sum(-1), basis).flatten(1)
        hessian = torch.einsum("ufts,fa,fb->utasb", terms.real, basis, basis)
        offsets = _newton(hessian.flatten(3).flatten(1, 2), gradient).unflatten(1, (-1, 2))
        turn = turn * phasor(basis @ offsets.mT / -math.tau, turn.dtype)
        if gain:
            cost, expected = terms.real.mean(1), expected * seen
            expected = expected * (cost.sum((1, 2)) / nonzero(expected.sum(1)))[:, None]
            change = _newton(cost + expected.diag_embed(), expected - cost.sum(-1))
            turn = turn * change.exp()[:, None]
    if gain:
        log_gain = abs2(turn[:, 0]).log() / 2
        variance = jitter_variance(log_gain, torch.ones_like(seen).cumsum(1), seen)
        fading = log_gain * (1 - jitter_share(variance, _SMOOTH_GAIN**2))[:, None]
        turn = turn * fading.neg().exp()[:, None]
    return x * turn.mT[:, :, None].to(x.dtype)


def tone_mask(tones: Tones, count: int, device: torch.device) -> Tensor:
    """Turn named tones into a boolean ``[freq]``."""
    given = torch.as_tensor(tones, device=None if isinstance(tones, Tensor) else "cpu")
    if given.dtype == torch.bool and given.shape == (count,):
        return given.to(device)
    whole = given.ndim == 1 and given.dtype in (torch.int32, torch.int64) and len(given)
    if not (whole and given.min() >= 0 and given.max() < count):
        raise ValueError(
            f"tones must be a boolean mask of {count} subcarriers, or indices from 0 to "
            f"{count - 1}; found {given.tolist()!r:.80}"
        )
    return given.new_zeros(count, dtype=torch.bool).index_fill(0, given.long(), True).to(device)


def live_tones(
    history: Tensor, missing: Tensor | None = None, *, per_antenna: bool = False
) -> Tensor:
    """Mark the subcarriers ``[..., freq]`` of a history that are neither all zero nor junk.

    Junk is far stronger than the other tones, or ignores the phase jumps that they share. The
    arguments are those of :func:`align`.
    """

    def find(chunk: Tensor, present: Tensor) -> Tensor:
        return find_live(rescale(chunk, 1 / item_scale(chunk)).flatten(2, 3), present, per_antenna)

    given = History(history).checked().without_lost(missing)
    return map_chunks(find, given.data, given.present, item_dims=4, cost=2)


def align_live(
    history: Tensor, missing: Tensor | None, tones: Tones | None, gain: bool, per_antenna: bool
) -> tuple[Tensor, Tensor]:
    """Return what :func:`align` does, and the tones ``[..., freq]`` that it took for live."""
    check_channel(history, "history")
    check_repairable(history)
    if tones is not None:
        live = tone_mask(tones, history.shape[-1], history.device)
        history, live = torch.where(live, history, 0), live.expand(*history.shape[:-4], -1)
    given = History(history).without_lost(missing)
    if tones is None:
        live = live_tones(history, missing, per_antenna=per_antenna)

    def correct(chunk: Tensor, seen: Tensor, weight: Tensor) -> Tensor:
        raw = chunk.flatten(2, 3)
        x = match_samples(raw, seen, weight.double(), per_antenna)
        x = _refine(_refine_antennas(x, seen) if per_antenna else x, seen, gain)
        # Undo, on every sample, what was done to the newest one.
        newest = (seen * torch.arange(1, seen.shape[1] + 1, device=seen.device)).argmax(1)
        index = newest.view(-1, 1, 1, 1).expand(-1, 1, *x.shape[2:])
        old, new = widen(raw.gather(1, index)), widen(x.gather(1, index))
        match, power = old * new.conj(), abs2(new)
        if not per_antenna:
            match, power = match.sum(2, keepdim=True), power.sum(2, keepdim=True)
        return (x * (match / nonzero(power)).to(x.dtype)).view_as(chunk)

    history = torch.where(live[..., None, None, None, :], given.data, 0)
    return map_users(correct, history, given.present, live, method="align", needed=2, cost=2), live


def align(
    history: Tensor,
    missing: Tensor | None = None,
    *,
    tones: Tones | None = None,
    gain: bool = True,
    per_antenna: bool = False,
) -> Tensor:
    """Give all samples of ``[..., time, rx, tx, freq]`` the phase, timing and gain of the newest.

    The model is ``y[t, k] = g[t] exp(j (phase[t] + slope[t] k)) h[t, k]`` on the tone ``k``.
    Neighbouring samples are matched first. That leaves the channel's own changes in the offsets,
    so they are then refined to minimise ``h^H R^-1 h``, with ``R`` the user's time covariance: a
    maximum-likelihood autofocus, as radar imaging has it. A user's mean Doppler
    cannot be told from a phase drift and goes too; precoding does not depend on it. Neighbouring
    samples must be correlated, which holds up to a Doppler of about 0.2 cycles per sample.

    Args:
        history: At least 2 samples.
        missing: As for :func:`fill_gaps`. Lost samples are skipped, and come back zero.
        tones: The live subcarriers, as a mask or as indices; by default those that
            :func:`live_tones` finds. The others come back zero.
        gain: Also remove a gain common to all antennas.
        per_antenna: Let the phase jump for each pair of antennas on its own.
    """
    return align_live(history, missing, tones, gain, per_antenna)[0]
