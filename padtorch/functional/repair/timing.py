"""Timing offsets between the samples of a channel."""

import math

import torch
from torch import Tensor

from padtorch.core.elementary import abs2, nonzero, phasor
from padtorch.core.neighbours import newest_seen
from padtorch.core.precision import wide_real, widen

_OVERSAMPLING = 8
_NEWTON_STEPS = 3
_FINE = 32  # Points to a tap, at which magnitudes are matched.


def band_position(count: int, device: torch.device) -> Tensor:
    """Return each subcarrier's distance from the centre, as a share of the band."""
    return (torch.arange(count, dtype=wide_real(), device=device) - count // 2) / count


def peak_timing(products: Tensor) -> Tensor:
    """Return the delay ``[...]`` in taps at which ``[..., group, freq]`` correlate best.

    Each group may have a phase of its own. The result lies on a grid of an eighth of a tap.
    """
    size = _OVERSAMPLING * products.shape[-1]
    peak = abs2(torch.fft.fft(products.detach(), size)).sum(-2).argmax(-1)
    return widen((peak + size // 2) % size - size // 2) / _OVERSAMPLING


def match_timing(beams: Tensor, present: Tensor) -> Tensor:
    """Return the timing offsets ``[user, time]`` in taps of ``[user, time, series, beam, freq]``.

    Each sample's magnitude over beam and delay is matched to the newest one's, and then to the
    mean. No phase touches a magnitude, so this holds at any Doppler. The result lies on a fine
    grid.
    """
    tones = beams.shape[-1]
    magnitude = abs2(torch.fft.ifft(beams.detach(), 2 * tones)).sum(2).sqrt()
    spectra = torch.fft.rfft(magnitude)[..., :tones]
    spectra, size = spectra * (torch.arange(tones, device=beams.device) > 0), _FINE * tones
    shifts = torch.fft.fftfreq(size, 1 / tones, dtype=wide_real(), device=beams.device)
    share = torch.arange(tones, device=beams.device) / tones
    newest = newest_seen(present > 0).view(-1, 1, 1, 1)
    reference = spectra.gather(1, newest.expand(-1, 1, *spectra.shape[2:]))
    for _ in range(2):
        match = torch.fft.irfft((spectra * reference.conj()).sum(2), size)
        # Of the equal peaks that a comb gives, the nearest wins.
        offsets = shifts[(match * (1 - 0.1 * shifts.abs() / tones)).argmax(-1)]
        reference = (spectra * phasor(offsets[..., None, None] * share, spectra.dtype)).sum(1, True)
    return offsets


def best_timing(products: Tensor) -> Tensor:
    """Do as :func:`peak_timing` for ``[..., freq]``, off the grid by Newton's method."""
    position, products = band_position(products.shape[-1], products.device), widen(products)
    timing = peak_timing(products[..., None, :])[..., None]
    for _ in range(_NEWTON_STEPS):
        terms = products * phasor(-timing * position, products.dtype)
        value, first, second = ((terms * position**n).sum(-1, keepdim=True) for n in range(3))
        curve = math.tau * ((value.conj() * second).real - abs2(first))
        timing = timing + ((value.conj() * first).imag / nonzero(curve)).clamp(-0.1, 0.1)
    return timing[..., 0]
