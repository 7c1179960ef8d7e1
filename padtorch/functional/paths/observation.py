"""A history and its sounding, laid out for paths."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from padtorch.core.elementary import as_real, nonzero, rescale
from padtorch.core.history import History
from padtorch.core.precision import widen
from padtorch.functional.bins.transform import Grid
from padtorch.functional.doppler.band import NEAR_ALIAS, resolved_band, resolved_delays, usual_gap
from padtorch.functional.doppler.bin_fit import BinModel
from padtorch.functional.doppler.completion import complete
from padtorch.functional.paths.steering import Aperture, Steering, correlate, synthesize_paths

# A sample that is this much as precise as the best ones counts in full, and one below that not at
# all.
_FULL_WEIGHT, _NO_WEIGHT = 0.7, 0.1


class Observation(NamedTuple):
    """A history, as the paths see it.

    Attributes:
        data: ``[user, series, time, col, row, freq]``, weighted as the aperture is.
        aperture: The share of the mask that is a product of one over time and one over tones.
        mask: The rest of the mask, with a mean of 1; None where nothing is left.
        band: ``[user]``, the largest Doppler.
        window: ``[user, 1]``, the delay taps that the mask tells apart.
        origin: ``[user, 4]``, the point on each axis from which the aperture counts.
        rx: The number of receive antennas, of which each has its run of series.
    """

    data: Tensor
    aperture: Aperture
    mask: Tensor | None
    band: Tensor
    window: Tensor
    origin: Tensor
    rx: int

    @property
    def grid(self) -> Grid:
        """That of the base station's array."""
        _, series, _, cols, rows, _ = self.data.shape
        return series // self.rx, cols, rows

    def of_users(self, rows: Tensor | slice) -> "Observation":
        """Return the observation of some users."""
        data, aperture, mask, *rest, rx = self
        band, window, origin = (x[rows] for x in rest)
        mask = None if mask is None else mask[rows]
        return Observation(data[rows], aperture.of_users(rows), mask, band, window, origin, rx)

    def sample(self, x: Tensor) -> Tensor:
        """Apply the sampling operator: mask whole data."""
        return x if self.mask is None else rescale(x, self.mask)

    def whole(
        self, steering: Steering, estimate: Callable[[Tensor], Tensor], noise: Tensor
    ) -> Tensor:
        """Return data without gaps that gives these paths the amplitudes that the parts do.

        ``estimate`` maps the correlations of whole data to amplitudes.
        """
        if self.mask is None:
            return self.data

        def smoother(x: Tensor) -> Tensor:
            return synthesize_paths(estimate(correlate(x, steering)), steering)

        return complete(self.data, self.sample, smoother, noise)


def to_series(history: Tensor, grid: Grid) -> Tensor:
    """Turn ``[user, time, rx, tx, freq]`` into ``[user, series, time, col, row, freq]``."""
    return history.unflatten(3, grid).flatten(2, 3).transpose(1, 2).contiguous()


def from_series(data: Tensor, grid: Grid) -> Tensor:
    """Invert :func:`to_series`."""
    return data.transpose(1, 2).unflatten(2, (-1, grid[0])).flatten(3, 5)


def observe(
    history: History, grid: Grid, band: Tensor, weight: Tensor | None = None
) -> Observation:
    """Describe a chunk of :func:`map_histories`, with a ``weight`` ``[user, time]`` for samples."""
    data, times, observed = history.data, history.sample_times(), history.mask
    users, tones, seen = len(data), data.shape[-1], widen(observed)
    in_time, in_band = seen.mean((2, 3, 4)), seen.mean((1, 2, 3)).expand(-1, tones)
    in_band = in_band / nonzero(in_band.mean(1, keepdim=True))
    weight = torch.ones_like(times) if weight is None else weight
    in_cols, in_rows = seen.new_ones(users, grid[1]), seen.new_ones(users, grid[2])
    shares = [in_time * weight, in_cols, in_rows, in_band]
    positions = [times, *(widen(torch.arange(x.shape[1], device=x.device)) for x in shares[1:])]
    axes = zip(positions, shares, strict=True)
    middles = [(x * share).sum(1) / nonzero(share.sum(1)) for x, share in axes]
    points = [x - middle[:, None] for x, middle in zip(positions, middles, strict=True)]
    aperture = Aperture(points, [share.sqrt() for share in shares])

    coverage = nonzero(in_time[:, :, None] * in_band[:, None])
    boost = coverage.rsqrt().to(data.real.dtype)[:, :, None, None]
    mask = None
    if history.is_partial():
        mask = to_series((observed * boost.square()).expand(data.shape), grid)
    data = rescale(data, boost * weight.sqrt().to(boost.dtype)[..., None, None, None])
    window = resolved_delays(observed, tones)
    origin, rx = torch.stack(middles, 1), data.shape[2]
    return Observation(to_series(data, grid), aperture, mask, band, window, origin, rx)


def mean_power(observation: Observation, x: Tensor) -> Tensor:
    """Return the mean power ``[user]`` of data, over the samples and tones that exist."""
    norm = torch.linalg.vector_norm(as_real(x).flatten(1), dim=1)
    return widen(norm).square() / (x.shape[1] * observation.aperture.entries)


def observe_steady(
    history: History, bins: BinModel, max_doppler: float | None
) -> tuple[Observation, History]:
    """Describe what goes on into the future: the history less what ended within it.

    This is the E step of EM, with the per-bin model's jumps. Each sample is weighted by one over
    its variance: the noise, the model error, and the error of what was taken out.
    """
    taps, error = bins.doppler.ended(bins.seen)
    ended = bins.shifted.from_bins(bins.filter(taps, bins.bins))
    steady = history._replace(data=history.data - ended).masked()
    del ended  # On a wide carrier, it takes hundreds of megabytes.
    variance = (bins.doppler.noise + bins.doppler.model_error + error) * bins.power()[..., None]
    precision = history.present / variance.detach().sum(1)
    weight = precision / nonzero(precision.sort(-1).values[:, -1 - precision.shape[1] // 4, None])
    weight = ((weight - _NO_WEIGHT) / (_FULL_WEIGHT - _NO_WEIGHT)).clamp(0, 1)
    band = search_band(history, bins, max_doppler)
    return observe(steady, bins.shifted.grid, band, weight), steady


def search_band(history: History, bins: BinModel, max_doppler: float | None) -> Tensor:
    """Return the band in which to look for paths, some too weak to show in the user's fit."""
    if max_doppler is not None:
        return bins.user.band
    nyquist = 0.5 / usual_gap(history.sample_times())[:, 0]
    return bins.user.band.maximum(resolved_band(history, NEAR_ALIAS).minimum(nyquist))
