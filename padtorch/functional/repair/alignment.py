"""Removing the random common phase and timing offset of each measured sample."""

import math

import torch
from torch import Tensor

from padtorch.core.elementary import abs2, nonzero, phasor, unit_phase
from padtorch.core.users import map_users
from padtorch.functional.kernels.gram import forward_backward, mean_diagonal, smooth, time_gram
from padtorch.functional.kernels.solvers import inverse, regularize, solve
from padtorch.functional.repair.gaps import blank_missing, interpolation_taps

_OVERSAMPLING = 8
_REFINEMENTS = 6
_MAX_WINDOW = 9
# Whitening no deeper than this keeps the refinement from chasing the finest detail of clean data.
_LOADING = 1e-3


def _chain(grams: Tensor, seen: Tensor, frequency: Tensor) -> Tensor:
    """Match each sample to the last one seen, by the peak of their correlation over delay.

    Takes each subcarrier's time Gram matrix, ``[user, freq, time, time]``, and returns the phase
    and the timing of each sample in cycles, ``[user, time, 2]``.
    """
    count, samples = grams.shape[1:3]
    earlier = torch.ones_like(grams.real[0, 0]).triu(1) * seen[:, :, None]
    previous = (earlier * torch.arange(1, samples + 1, device=seen.device)[:, None]).argmax(1)
    pairs = grams.gather(2, previous[:, None, None].expand(-1, count, 1, -1))[:, :, 0].mT
    size = _OVERSAMPLING * count
    peak = abs2(torch.fft.fft(pairs.detach(), size)).argmax(-1)
    timing = ((peak + size // 2) % size - size // 2).double() / _OVERSAMPLING
    match = (pairs * phasor(-timing[..., None] * frequency, pairs.dtype)).sum(-1)
    change = torch.stack([unit_phase(match).angle() / math.tau, timing], -1)
    return (change * (earlier.amax(1) * seen)[..., None]).cumsum(1)


def _refine(grams: Tensor, seen: Tensor, basis: Tensor, offsets: Tensor) -> Tensor:
    """Take a Gauss-Newton step towards the offsets that make the history most predictable."""
    samples = grams.shape[-1]
    turn = phasor(-(offsets @ basis.T).mT, grams.dtype)
    aligned = grams * (turn.conj()[..., None] * turn[..., None, :])
    gram = aligned.mean(1)
    window = min(samples // 2 + 1, _MAX_WINDOW)
    # The cost is the energy of all windows after whitening: y^H metric y.
    fill = interpolation_taps(gram, seen)
    windows = forward_backward(smooth(fill.mH @ gram @ fill, window))
    whiten, spare = inverse(regularize(windows, _LOADING)), samples - window
    pad = torch.nn.functional.pad
    metric = torch.stack([pad(whiten, (at, spare - at) * 2) for at in range(spare + 1)]).sum(0)
    terms = aligned * (fill @ metric @ fill.mH).mT[:, None]

    gradient = torch.einsum("uft,fa->uta", terms.imag.sum(-1), basis).flatten(1)
    hessian = torch.einsum("ufts,fa,fb->utasb", terms.real, basis, basis).flatten(3).flatten(1, 2)
    damped = regularize(hessian, 1e-6 * mean_diagonal(hessian))
    return offsets + solve(damped, gradient[..., None]).view_as(offsets) / math.tau


def align(history: Tensor, missing: Tensor | None = None) -> Tensor:
    """Give all samples of ``[..., time, rx, tx, freq]`` the phase and timing of the newest one.

    Neighbouring samples are matched first. That leaves the channel's own changes in the offsets,
    so they are then refined to make the history as predictable as possible. A user's mean Doppler
    cannot be told from a phase drift and goes too; precoding does not depend on it. Neighbouring
    samples must be correlated, which holds up to a Doppler of about 0.2 cycles per sample.

    Args:
        history: At least 2 samples.
        missing: As for :func:`fill_gaps`. Lost samples are skipped, and come back zero.
    """

    def correct(chunk: Tensor, lost: Tensor) -> Tensor:
        count, seen = chunk.shape[-1], 1 - lost.double()
        grams = time_gram(chunk.flatten(2, 3).permute(0, 3, 2, 1))
        grams = grams / nonzero(mean_diagonal(grams).mean(1))[:, None, None, None]
        frequency = (torch.arange(count, device=chunk.device).double() - count // 2) / count
        basis = torch.stack([torch.ones_like(frequency), frequency], -1)
        offsets = _chain(grams, seen, frequency)
        for _ in range(_REFINEMENTS):
            offsets = _refine(grams, seen, basis, offsets)
        newest = (seen * torch.arange(1, seen.shape[1] + 1, device=seen.device)).argmax(1)
        offsets = offsets - offsets.gather(1, newest[:, None, None].expand(-1, 1, 2))
        return chunk * phasor(-offsets @ basis.T, chunk.dtype)[:, :, None, None]

    return map_users(correct, *blank_missing(history, missing), method="align", needed=2, cost=2)
