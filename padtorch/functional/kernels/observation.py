"""A history and its sounding, laid out for paths."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from padtorch.core.elementary import abs2, as_real, nonzero, rescale
from padtorch.functional.kernels.aliasing import resolvable_band
from padtorch.functional.kernels.atoms import Aperture, correlate, superimpose
from padtorch.functional.kernels.completion import complete, resolved_delays
from padtorch.functional.kernels.transform import Grid


class Observation(NamedTuple):
    """A history, as the paths see it.

    Attributes:
        data: ``[user, series, time, col, row, freq]``, weighted as the aperture is.
        aperture: The share of the mask that is a product of one over time and one over tones.
        mask: The rest of the mask, with a mean of 1; None where nothing is left.
        band: ``[user]``, the largest Doppler.
        window: ``[user, 1]``, the delay taps that the mask tells apart.
        origin: ``[user, 4]``, the place on each axis from which the aperture counts.
    """

    data: Tensor
    aperture: Aperture
    mask: Tensor | None
    band: Tensor
    window: Tensor
    origin: Tensor

    def sense(self, x: Tensor) -> Tensor:
        """Mask whole data."""
        return x if self.mask is None else rescale(x, self.mask)

    def whole(
        self, waves: Sequence[Tensor], estimate: Callable[[Tensor], Tensor], noise: Tensor
    ) -> Tensor:
        """Return data without gaps that gives these paths the amplitudes that the parts do.

        ``estimate`` maps the correlations of whole data to amplitudes.
        """
        if self.mask is None:
            return self.data

        def smoother(x: Tensor) -> Tensor:
            return superimpose(estimate(correlate(x, waves)), waves, x.dtype)

        return complete(self.data, self.sense, smoother, noise)


def to_series(history: Tensor, grid: Grid) -> Tensor:
    """Turn ``[user, time, rx, tx, freq]`` into ``[user, series, time, col, row, freq]``."""
    return history.unflatten(3, grid).flatten(2, 3).transpose(1, 2).contiguous()


def from_series(data: Tensor, grid: Grid) -> Tensor:
    """Invert :func:`to_series`."""
    return data.transpose(1, 2).unflatten(2, (-1, grid[0])).flatten(3, 5)


def observe(
    history: Tensor, times: Tensor, observed: Tensor, grid: Grid, max_doppler: float | None
) -> Observation:
    """Describe a chunk of :func:`map_soundings`."""
    users, tones, seen = len(history), history.shape[-1], observed.double()
    in_time, in_band = seen.mean((2, 3, 4)), seen.mean((1, 2, 3)).expand(-1, tones)
    in_band = in_band / nonzero(in_band.mean(1, keepdim=True))
    shares = [in_time, seen.new_ones(users, grid[1]), seen.new_ones(users, grid[2]), in_band]
    places = [times, *(torch.arange(x.shape[1], device=x.device).double() for x in shares[1:])]
    middles = [
        (x * share).sum(1) / nonzero(share.sum(1)) for x, share in zip(places, shares, strict=True)
    ]
    points = [x - middle[:, None] for x, middle in zip(places, middles, strict=True)]
    aperture = Aperture(points, [share.sqrt() for share in shares])

    boost = (
        nonzero(in_time[:, :, None] * in_band[:, None])[:, :, None, None]
        .rsqrt()
        .to(history.real.dtype)
    )
    mask = None
    if observed.shape[2:].numel() > 1:
        mask = to_series((observed * boost.square()).expand(history.shape), grid)
    band = (
        resolvable_band(times, seen.flatten(2))
        if max_doppler is None
        else seen.new_full((users,), max_doppler)
    )
    data = to_series(rescale(history, boost), grid)
    return Observation(
        data, aperture, mask, band, resolved_delays(observed, tones), torch.stack(middles, 1)
    )


def mean_power(seen: Observation, x: Tensor) -> Tensor:
    """Return the mean power ``[user]`` of data, over the samples and tones that exist."""
    time, *_, tone = ((weight > 0).sum(1) for weight in seen.aperture.weights)
    entries = time * tone * math.prod(x.shape[3:5]) * x.shape[1]
    return as_real(x).flatten(1).square().sum(1).double() / entries.clamp(min=1)


def thermal_noise(seen: Observation) -> Tensor:
    """Return the power of the weak angle-delay bins, which hold little but noise."""
    power = abs2(torch.fft.fftn(seen.data, dim=(3, 4, 5), norm="ortho")).mean((1, 2)).flatten(1)
    return power.kthvalue((power.shape[1] + 3) // 4).values.double()
