"""Even, whole samples from any sounding: filling gaps and resampling."""

from __future__ import annotations

import torch
from torch import Tensor

from padtorch.core.frame import apply_taps, as_series, map_histories
from padtorch.core.history import History
from padtorch.core.precision import wide_real
from padtorch.functional.doppler.entries import Entries, fit_entries
from padtorch.functional.doppler.model import filling_taps, fit_even_spectrum
from padtorch.functional.linalg.gram import time_gram
from padtorch.functional.repair.missed import without_missed

MOST_REPAIRED_SAMPLES = 512  # The time grows with the cube, and is seconds for a user here.
_MOST_SAMPLES = 48  # Resampling reads no more.


def nearest_observed_tone(values: Tensor, seen: Tensor) -> Tensor:
    """Replace the tones of ``[..., freq]`` that are not ``seen`` by the nearest that are."""
    tone = torch.arange(values.shape[-1], device=values.device)
    seen, far = seen.expand(*seen.shape[:-1], len(tone)), 2 * len(tone)
    below = torch.where(seen, tone, -far).cummax(-1).values
    above = torch.where(seen, tone, far).flip(-1).cummin(-1).values.flip(-1)
    nearest = torch.where(tone - below <= above - tone, below, above).clamp(0, len(tone) - 1)
    return values.gather(-1, nearest.expand_as(values))


def check_repairable(history: Tensor) -> None:
    """Refuse a history that would take hours to align or to fill."""
    if history.shape[-4] > MOST_REPAIRED_SAMPLES:
        raise ValueError(
            f"aligning and filling gaps take at most {MOST_REPAIRED_SAMPLES} samples, found "
            f"{history.shape[-4]}; shorten the history, or cut the recording into windows"
        )


def gap_taps(gram: Tensor, present: Tensor) -> Tensor:
    """Return ``[user, time, time]`` taps that estimate the lost ones among even samples."""
    model = fit_even_spectrum(gram, present)
    return filling_taps(model, model.grid.times[0], present[:, None])[:, 0]


def fill_gaps(history: Tensor, missing: Tensor | None = None) -> Tensor:
    """Replace the lost samples of ``[..., time, rx, tx, freq]`` by their Wiener estimates.

    The taps are ``R^-1 r``, for a Doppler spectrum that is fitted to the user's remaining samples,
    as in missing-data IAA (Stoica, Li and Ling, 2009). A user with none left comes back as NaN.

    Args:
        history: What the lost samples hold makes no difference.
        missing: Boolean, ``[..., time]`` or ``[time]``; by default the samples that are all zero,
            hold NaN, or hold only noise.

    >>> h = (1j ** torch.arange(12)).view(12, 1, 1, 1).expand(12, 1, 4, 8)  # Quarter turns.
    >>> lost = h.index_fill(0, torch.tensor(5), torch.nan)
    >>> torch.allclose(fill_gaps(lost), h, atol=0.01)
    True
    """
    return filled(History(history).checked(), missing)


def filled(given: History, missing: Tensor | None = None) -> Tensor:
    """Do :func:`fill_gaps` for a checked history."""
    check_repairable(given.data)

    def fill(chunk: History) -> list[Tensor]:
        return [apply_taps(chunk.data, gap_taps(time_gram(as_series(chunk.data)), chunk.present))]

    return map_histories(fill, without_missed(given, missing), method="fill_gaps")[0]


def resample(
    history: Tensor,
    count: int,
    times: Tensor | None = None,
    observed: Tensor | None = None,
    max_doppler: float | None = None,
) -> Tensor:
    """Estimate ``count`` whole samples, one period apart, that end at the newest sounding.

    This is :func:`fill_gaps` at any times, for each entry from its own observations. What was
    observed at one of those moments is kept as it is. The other arguments are those of
    :func:`spectral_pad`.

    >>> h = (1j ** torch.arange(12)).view(12, 1, 1, 1).expand(12, 1, 4, 8)  # Quarter turns.
    >>> times = [0, 1, 3, 4, 7, 8, 10, 11]
    >>> torch.allclose(resample(h[times], 4, times=times), h[8:], atol=0.01)
    True
    """
    return resampled(History(history, times, observed), count, max_doppler)


def resampled(given: History, count: int, max_doppler: float | None = None) -> Tensor:
    """Do :func:`resample` for a history."""

    def fill(chunk: History) -> list[Tensor]:
        entries = Entries.of(chunk)
        model = fit_entries(chunk, entries, max_doppler, jumps=False)[0].model
        at = torch.arange(1 - count, 1, dtype=wide_real(), device=chunk.data.device)
        even = entries.filter(filling_taps(model, at, entries.seen))
        return [nearest_observed_tone(even, chunk.mask.any(1, keepdim=True))]

    return map_histories(fill, given, method="resample", newest=_MOST_SAMPLES, cost=8)[0]
