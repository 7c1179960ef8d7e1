"""The Dopplers, in cycles per period, and the delays that a sounding resolves without aliasing."""

import torch
from torch import Tensor

from padtorch.core.elementary import abs2, nonzero, phasor
from padtorch.core.history import History
from padtorch.core.precision import by_precision, wide_complex, widen

_ALIAS = 0.99  # Dopplers whose steering vectors have this squared correlation are ambiguous.
NEAR_ALIAS = 0.8  # With this, only strong data tells them apart.
WIDEST = 3  # Times the band of even samples at the usual spacing; beyond it, noise finds room.
_POINTS_PER_CELL = 16  # At fewer, the top of an alias could fall between two points and be missed.
_COHERENCE = 2  # In lengths of the history without pauses: samples so far apart count 1 / e.
# With this margin, in mixed and in single precision, a window that is flat at its peak has one too.
_ROUNDING = 1e-9, 2e-6
_LONG_PAUSE = 3.0  # Times the length of all that follows it.
_ENOUGH_SAMPLES = 6  # So many after a pause carry a fit of their own.
_WIDEST_COMB = 8  # That of NR's SRS. Copies nearer than it puts them are side lobes.
_COPY = 0.6  # A copy of a tap has this share of its power, within two taps as it may lie between.
_EARLY_SHARE = 0.15  # Of the delays that a comb resolves, this share lies before delay zero.
_OUTLIERS = 0.02  # The share of estimated Dopplers, on each side, that may be aliases.


def usual_gap(times: Tensor) -> Tensor:
    """Return the median spacing ``[user, 1]`` of ``[user, time]``, which no pause can move."""
    return times.diff().sort(-1).values[:, (times.shape[-1] - 2) // 2, None]


def occupied_range(dopplers: Tensor, weight: Tensor) -> list[Tensor]:
    """Return the ends ``[user, 1]`` of ``[user, n]``, less 2% of the weight on each side."""
    ranked, order = dopplers.sort(1)
    below = weight.gather(1, order).cumsum(1)[:, :-1] / nonzero(weight.sum(1, keepdim=True))
    return [ranked.gather(1, (below < x).sum(1, True)) for x in (_OUTLIERS, 1 - _OUTLIERS)]


def resolvable_band(times: Tensor, seen: Tensor, alias: float = _ALIAS) -> Tensor:
    """Return the largest Doppler ``[user]`` that is free of aliases.

    That is half the first shift at which the spectral window ``|sum_t exp(2 pi j f t)|^2`` of the
    sample times comes back near its peak.

    Args:
        times: ``[user, time]``.
        seen: ``[user, time, entry]``, 1 where an entry was observed. Each entry counts on its own.
        alias: The height of the window, over its peak, that counts as an alias.
    """
    samples = times.shape[-1]
    rate = 1 / usual_gap(times)
    points = _POINTS_PER_CELL * samples
    shifts = widen(torch.arange(1, WIDEST * points + 2, device=times.device)) * (rate / points)
    visits = seen / nonzero(seen.sum(1, keepdim=True))
    # Samples on both sides of a long pause are not coherent enough to tell aliases apart.
    lags = (times[..., None] - times[:, None]) * (rate[..., None] / (_COHERENCE * samples))
    pairs = visits @ visits.mT * lags.square().neg().exp()
    pairs = pairs / nonzero(pairs.sum((1, 2), keepdim=True))
    steering = phasor(shifts[..., None] * times[:, None], wide_complex())
    window = (steering @ pairs.to(steering.dtype) * steering.conj()).real.sum(-1)
    inner = window[:, 1:-1] + by_precision(*_ROUNDING)
    found = (inner > alias) & (inner >= window[:, :-2]) & (inner >= window[:, 2:])
    return torch.where(found, shifts[:, 1:-1], WIDEST * rate).amin(1) / 2


def resolved_band(history: History, alias: float = _ALIAS) -> Tensor:
    """Return the :func:`resolvable_band` of a history with one leading axis."""
    times = history.sample_times()
    if not history.sounding():
        return torch.full_like(times[:, 0], 0.5)
    return resolvable_band(times, widen(history.mask.flatten(2)), alias)


def resolved_delays(observed: Tensor, count: int) -> Tensor:
    """Return how many of ``count`` delay taps ``[user, 1]`` a mask tells apart.

    A comb that never moves copies each tap to later ones. Each antenna may have a comb of its own.
    """
    coverage = widen(observed).mean(1).flatten(1, 2).expand(-1, -1, count)
    share = coverage.mean(-1, keepdim=True)
    of_antennas = abs2(torch.fft.ifft(coverage / nonzero(share)))
    copies = (of_antennas * share).sum(1) / nonzero(share.sum(1))
    tap = torch.arange(count, device=observed.device)
    far = (tap >= max(2, count // _WIDEST_COMB)) & (tap <= count // 2)
    is_copy = far & (copies + copies.roll(-1, -1) > _COPY)
    return torch.where(is_copy, tap, count).amin(-1, keepdim=True)


def unaliased_delays(delays: Tensor, window: Tensor, count: int) -> Tensor:
    """Mark the ``delays``, in taps, that are the shortest of their copies a ``window`` apart."""
    return (delays + _EARLY_SHARE * window) % count <= window


def without_stale(history: History) -> History:
    """Drop the samples before a long pause, if enough came after it to stand on their own.

    No grid resolves the Doppler across such a pause. Their times move up, so that they widen none.
    """
    if (times := history.times) is None or times.shape[1] <= _ENOUGH_SAMPLES:
        return history
    after = history.present.flip(1).cumsum(1).flip(1)[:, 1:]
    gaps, usual = times.diff(), usual_gap(times)
    pause = (gaps > _LONG_PAUSE * -times[:, 1:]) & (after >= _ENOUGH_SAMPLES)
    stale = pause.flip(1).cumsum(1).flip(1) > 0
    ages = torch.where(stale, usual, gaps).flip(1).cumsum(1).flip(1)
    moved_up = torch.nn.functional.pad(-ages, (0, 1))
    times = torch.where(stale.any(1, keepdim=True), moved_up, times)
    kept = ~torch.nn.functional.pad(stale, (0, 1))[..., None, None, None]
    return History(history.data, times, history.mask & kept).masked()
