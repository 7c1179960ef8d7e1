"""Steering vectors of paths, which factor into time, columns, rows and frequency.

A path's ``parameters`` ``[user, 4, path]`` are its cycles per unit along these four axes. Data is
``[user, series, time, col, row, freq]``. The model of each series is ``y = S x + n``, with steering
vectors ``S``, amplitudes ``x_k ~ CN(0, p_k)`` of its own, and white noise of variance ``n``.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from padtorch.core.elementary import abs2, as_real, nonzero, phasor, rescale, widen
from padtorch.functional.linalg.gram import add_diagonal
from padtorch.functional.linalg.solvers import inverse


class PathModel(NamedTuple):
    """``parameters`` ``[user, 4, path]``, ``power`` ``[user, path]`` and ``noise`` ``[user]``."""

    parameters: Tensor
    power: Tensor
    noise: Tensor


class Aperture(NamedTuple):
    """Where the data was sampled: for each axis, ``[user, n]``.

    Attributes:
        points: Positions, from the middle of the axis.
        weights: The square root of how often each was observed, relative to the others.
    """

    points: Sequence[Tensor]
    weights: Sequence[Tensor]

    def steering(self, parameters: Tensor, dtype: torch.dtype = torch.complex128) -> list[Tensor]:
        """Return each axis's weighted steering vectors, ``[user, n, path]``."""
        return [
            rescale(
                phasor(points[..., None] * cycles[:, None], dtype),
                weight[..., None].to(dtype.to_real()),
            )
            for points, weight, cycles in zip(
                self.points, self.weights, parameters.unbind(1), strict=True
            )
        ]

    def size(self) -> Tensor:
        """Return a path's energy at unit amplitude, ``[user]``."""
        return torch.stack([weight.square().sum(-1) for weight in self.weights]).prod(0)

    def coherence(self, parameters: Tensor, dtype: torch.dtype = torch.complex128) -> Tensor:
        """Return the squared correlations of the steering vectors, ``[user, path, path]``."""
        return (
            abs2(steering_gram(self.steering(parameters, dtype))) / self.size()[:, None, None] ** 2
        )

    def widths(self) -> Tensor:
        """Return each axis's length ``[user, 4]``; one over it is a resolution cell."""
        spreads = [
            (points * weight).square().sum(-1) / nonzero(weight.square().sum(-1))
            for points, weight in zip(self.points, self.weights, strict=True)
        ]
        return nonzero(12 * torch.stack(spreads, 1)).sqrt()


def steering_gram(steering: Sequence[Tensor]) -> Tensor:
    """Return ``S^H S``: the elementwise product of those of the axes."""
    return reduce(torch.mul, (vectors.mH @ vectors for vectors in steering))


def _over_frequency(data: Tensor, freq: Tensor) -> Tensor:
    return (data.flatten(1, 4) @ freq.conj().to(data.dtype)).view(
        *data.shape[:3], -1, freq.shape[-1]
    )


def _sites(col: Tensor, row: Tensor) -> Tensor:
    return (col[:, :, None] * row[:, None]).flatten(1, 2)


def _space_frequency(steering: Sequence[Tensor], dtype: torch.dtype) -> Tensor:
    """Return the steering vectors of one sample, ``[user, col * row * freq, path]``."""
    return _sites(_sites(steering[1], steering[2]).to(dtype), steering[3].to(dtype))


def beamform(data: Tensor, steering: Sequence[Tensor]) -> Tensor:
    """Correlate over all axes but time, giving ``[user, series, time, path]``."""
    return (
        data.flatten(3).flatten(1, 2) @ _space_frequency(steering, data.dtype).conj()
    ).unflatten(1, data.shape[1:3])


def correlate(data: Tensor, steering: Sequence[Tensor]) -> Tensor:
    """Return ``S^H y``, ``[user, path, series]``."""
    return (widen(beamform(data, steering)) * steering[0].conj()[:, None]).sum(2).mT


def correlate_slopes(data: Tensor, steering: Sequence[Tensor], ramps: Sequence[Tensor]) -> Tensor:
    """Return :func:`correlate`, then the same with each axis times its ramp: ``[user, 5, ...]``."""
    time, col, row, freq = steering
    sloped = [vectors * ramp[..., None] for vectors, ramp in zip(steering, ramps, strict=True)]
    taps = _over_frequency(data, freq) * _sites(col, row).conj().to(data.dtype)[:, None, None]
    ones = [torch.ones_like(ramp) for ramp in ramps[1:3]]
    pairs = (ones, (ramps[1], ones[1]), (ones[0], ramps[2]))
    sums = torch.stack([_sites(*pair) for pair in pairs], 1).to(data.real.dtype)
    beams = torch.view_as_complex(
        (sums[:, None, None] @ as_real(taps).flatten(-2)).unflatten(-1, (-1, 2))
    )
    plain, by_col, by_row = widen(beams).unbind(3)
    by_freq = widen(beamform(data, [time, col, row, sloped[3]]))
    parts = ((plain, time), (plain, sloped[0]), (by_col, time), (by_row, time), (by_freq, time))
    return torch.stack([(x * vectors.conj()[:, None]).sum(2).mT for x, vectors in parts], 1)


def synthesize_paths(amplitude: Tensor, steering: Sequence[Tensor], dtype: torch.dtype) -> Tensor:
    """Return ``S x`` for amplitudes ``[user, path, series]``."""
    time, col, row, _ = steering
    courses = (amplitude.mT[:, :, None] * time[:, None]).to(dtype)
    total = courses.flatten(1, 2) @ _space_frequency(steering, dtype).mT
    return total.view(*courses.shape[:3], col.shape[1], row.shape[1], -1)


def posterior(gram: Tensor, power: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Return ``K = (S^H S + n / p)^-1``, and how well each amplitude is determined.

    The amplitudes' posterior has the mean ``K S^H y`` and the covariance ``n K``. The second result
    is ``1 - n K_kk / p_k``, from 0 to 1. A path may have no power.
    """
    root = (power / noise[:, None]).sqrt()
    scales = root[..., None] * root[:, None]
    inverted = inverse(add_diagonal(rescale(gram, scales), torch.ones_like(noise)))
    return rescale(inverted, scales), 1 - inverted.diagonal(dim1=-2, dim2=-1).real


def take_paths(parameters: Tensor, index: Tensor) -> Tensor:
    """Pick the paths ``[user, chosen]`` from ``[user, axis, path]``."""
    return parameters.gather(2, index[:, None].expand(-1, parameters.shape[1], -1))
