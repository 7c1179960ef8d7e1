"""Even, whole samples from any sounding."""

from functools import partial

import torch
from torch import Tensor

from padtorch.core.elementary import nonzero, phasor, widen
from padtorch.core.soundings import map_soundings
from padtorch.functional.kernels.aliasing import resolvable_band
from padtorch.functional.kernels.gram import add_diagonal, mean_diagonal, time_gram
from padtorch.functional.kernels.lines import Lines
from padtorch.functional.kernels.solvers import inverse, solve
from padtorch.functional.kernels.spectra import centred_band

_LINES_PER_SAMPLE = 18
_ROUNDS = 16
_MOST_SAMPLES = 48
_LOADING = 1e-9


def nearest_observed_tone(values: Tensor, seen: Tensor) -> Tensor:
    """Replace the tones of ``[..., freq]`` that are not ``seen`` by the nearest that are."""
    tone = torch.arange(values.shape[-1], device=values.device)
    seen, far = seen.expand(*seen.shape[:-1], len(tone)), 2 * len(tone)
    below = torch.where(seen, tone, -far).cummax(-1).values
    above = torch.where(seen, tone, far).flip(-1).cummin(-1).values.flip(-1)
    nearest = torch.where(tone - below <= above - tone, below, above).clamp(0, len(tone) - 1)
    return values.gather(-1, nearest.expand_as(values))


def _user_spectrum(x: Tensor, seen: Tensor, lines: Lines) -> tuple[Tensor, Tensor]:
    """Fit lines and a noise level to entries ``[user, ..., series, time]`` with gaps of their own.

    This is :func:`fit_lines` with the terms of all patterns summed.
    """
    pairs = seen[..., None] * seen[..., None, :]
    gram = time_gram(x)
    gram = (
        gram
        / nonzero(mean_diagonal(gram).mean(1) / nonzero(seen.mean((1, 2))))[:, None, None, None]
    )
    count = lines.frequencies.shape[-1]
    power, white = seen.new_full((len(x), 1, count), 1 / count), seen.new_full((len(x), 1), 0.03)
    for _ in range(_ROUNDS):
        precision = inverse(add_diagonal(lines.covariance(power) * pairs, white + _LOADING)) * pairs
        whitened, precision = (
            m.sum(1, keepdim=True) for m in (precision @ gram @ precision, precision)
        )
        power = power * lines.response(whitened).relu() / nonzero(lines.response(precision).relu())
        white = white * mean_diagonal(whitened).relu() / nonzero(mean_diagonal(precision))
    return power, white + _LOADING


def resample(
    history: Tensor,
    count: int,
    times: Tensor | None = None,
    observed: Tensor | None = None,
    max_doppler: float | None = None,
) -> Tensor:
    """Estimate ``count`` whole samples, one period apart, that end at the newest sounding.

    What was observed at one of those moments is kept as it is. The other arguments are those of
    :func:`spectral_pad`.
    """

    def fill(chunk: Tensor, when: Tensor, seen: Tensor) -> list[Tensor]:
        # Entries along an axis on which the mask does not vary share one filter.
        order = sorted((2, 3, 4), key=lambda axis: seen.shape[axis] == 1)
        patterns = seen.permute(0, *order, 1).flatten(1, 3).double()
        arranged = chunk.permute(0, *order, 1)
        x = arranged.reshape(len(chunk), patterns.shape[1], -1, chunk.shape[1])
        band = (
            resolvable_band(when, patterns.mT)
            if max_doppler is None
            else when.new_full((len(x),), max_doppler)
        )
        frequencies = centred_band(_LINES_PER_SAMPLE * chunk.shape[1], x.device) * band[:, None]
        lines = Lines(frequencies, when, torch.ones_like(when))
        power, white = _user_spectrum(x, patterns, lines)

        wanted = torch.arange(1 - count, 1, dtype=torch.float64, device=x.device)
        pairs = patterns[..., None] * patterns[..., None, :]
        targets = lines.waves.mT * power @ phasor(frequencies[..., None] * wanted, torch.complex128)
        taps = solve(
            add_diagonal(lines.covariance(power) * pairs, white),
            targets[:, None] * patterns[..., None],
        )
        same = ((when[..., None] - wanted).abs() < 1e-6)[:, None] * patterns[..., None]
        taps = taps * (1 - same.sum(-2, keepdim=True)) + same
        filled = (widen(x) @ taps).reshape(*arranged.shape[:-1], count)
        filled = filled.permute(0, 4, *(order.index(axis) + 1 for axis in (2, 3, 4)))
        return [nearest_observed_tone(filled, seen.any(1, keepdim=True))]

    frame = partial(map_soundings, method="resample", newest=_MOST_SAMPLES, cost=8, degrees=[1])
    return frame(fill, history, times, observed)[0]
