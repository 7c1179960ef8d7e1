"""Steering vectors of paths, which factor into time, columns, rows and frequency.

A path's ``parameters`` ``[user, 4, path]`` are its cycles per unit along these four axes. Data is
``[user, series, time, col, row, freq]``. The model of each series is ``y = S x + n``, with steering
vectors ``S``, amplitudes ``x_k ~ CN(0, p_k)`` of its own, and white noise of variance ``n``.
"""

import math
from collections.abc import Sequence
from functools import cached_property, reduce
from typing import NamedTuple

import torch
from torch import Tensor

from padtorch.core.constants import identity
from padtorch.core.elementary import abs2, as_real, nonzero, phasor
from padtorch.core.precision import wide_complex, widen
from padtorch.functional.linalg.gram import add_diagonal
from padtorch.functional.linalg.solvers import factorize, solve_factored

EARLIEST_DELAY = 0.1  # As a share of one over the subcarrier spacing, before delay zero.
_LARGEST_PRODUCT = 4096  # Sites times tones. Beyond it, the product would cost more than the data.


class PathModel(NamedTuple):
    """``parameters`` ``[user, 4, path]``, ``power`` ``[user, path]`` and ``noise`` ``[user]``."""

    parameters: Tensor
    power: Tensor
    noise: Tensor


class SampleVectors(NamedTuple):
    """The steering vectors over columns, rows and tones, as ``sites`` (x) ``tones``.

    Both are ``[user, n, path]``. Unless it is large, their product is formed: ``tones`` then holds
    it all, and ``sites`` is None.
    """

    sites: Tensor | None
    tones: Tensor

    @classmethod
    def of(cls, sites: Tensor, tones: Tensor) -> "SampleVectors":
        """Take the two factors."""
        if sites.shape[1] * tones.shape[1] > _LARGEST_PRODUCT:
            return cls(sites, tones)
        return cls(None, _kronecker(sites, tones))

    def summed(self, data: Tensor) -> Tensor:
        """Return ``[user, row, path]``: ``[user, row, site * tone]`` times these vectors."""
        if self.sites is None:
            return data.bmm(self.tones)
        by_site = data.reshape(len(data), -1, self.tones.shape[1]).bmm(self.tones)
        return (by_site.unflatten(1, (data.shape[1], -1)) * self.sites[:, None]).sum(2)

    def spread(self, weights: Tensor) -> Tensor:
        """Return ``[user, row, site * tone]``: the vectors, summed with ``[user, row, path]``."""
        if self.sites is None:
            return weights.bmm(self.tones.mT)
        return _kronecker(weights, self.sites).bmm(self.tones.mT).view(*weights.shape[:2], -1)

    def conj(self) -> "SampleVectors":
        """Return the conjugates."""
        return SampleVectors(None if self.sites is None else self.sites.conj(), self.tones.conj())


class Steering(NamedTuple):
    """The steering vectors ``S``.

    Attributes:
        axes: Each axis's factor, ``[user, n, path]``.
        sample: All but the first, at the precision of the data.
    """

    axes: Sequence[Tensor]
    sample: SampleVectors


class Aperture:
    """Where the data was sampled: for each axis, ``[user, n]``.

    Attributes:
        points: Positions, from the middle of the axis.
        weights: The square root of how often each was observed, relative to the others.
    """

    def __init__(self, points: Sequence[Tensor], weights: Sequence[Tensor]) -> None:
        self.points, self.weights = points, weights
        self.lengths = [x.shape[1] for x in points]
        # All axes in a row, so that one operation serves them all: [user, n, axis].
        self._axis = torch.block_diag(*(x.new_ones(x.shape[1], 1) for x in points))
        self._points = torch.cat(list(points), 1)[..., None] * self._axis
        self._weights = torch.cat(list(weights), 1)[..., None]

    def of_users(self, rows: Tensor | slice) -> "Aperture":
        """Return the aperture of some users."""
        return Aperture([x[rows] for x in self.points], [x[rows] for x in self.weights])

    def vectors(self, parameters: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        """Return the weighted steering vectors of all axes in a row, ``[user, n, path]``."""
        dtype = dtype or wide_complex()
        return phasor(self._points.bmm(parameters), dtype) * self._weights.to(dtype)

    def axes(self, parameters: Tensor, dtype: torch.dtype | None = None) -> Sequence[Tensor]:
        """Return :meth:`vectors` for each axis."""
        return self.vectors(parameters, dtype).split(self.lengths, 1)

    def steering(self, parameters: Tensor, dtype: torch.dtype) -> Steering:
        """Return the steering vectors for data of this ``dtype``."""
        axes = self.axes(parameters)
        return Steering(axes, SampleVectors.of(_kronecker(*axes[1:3]).to(dtype), axes[3].to(dtype)))

    def coherence(self, parameters: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        """Return the squared correlations of the steering vectors, ``[user, path, path]``."""
        return abs2(steering_gram(self.axes(parameters, dtype))) / self.size[:, None, None] ** 2

    @cached_property
    def size(self) -> Tensor:
        """A path's energy at unit amplitude, ``[user]``."""
        return (self._weights.square() * self._axis).sum(1).prod(1)

    @cached_property
    def entries(self) -> Tensor:
        """How many entries of a series exist, ``[user]``; at least 1."""
        return ((self._weights > 0) * self._axis).sum(1).prod(1).clamp(min=1)

    @cached_property
    def widths(self) -> Tensor:
        """Each axis's length ``[user, 4]``; one over it is a resolution cell."""
        spread, share = ((x * self._weights).square().sum(1) for x in (self._points, self._axis))
        return nonzero(12 * spread / nonzero(share)).sqrt()

    @cached_property
    def ramps(self) -> Tensor:
        """The phase that a move by one resolution cell adds to each point, ``[user, n]``."""
        return math.tau * (self._points / self.widths[:, None]).sum(-1)

    @cached_property
    def site_ramps(self) -> Tensor:
        """Ones, and the ramps over columns and over rows, ``[user, 3, col * row]``."""
        _, col, row, _ = self.ramps.split(self.lengths, 1)
        col, row = torch.broadcast_tensors(col[:, :, None], row[:, None])
        return torch.stack([torch.ones_like(col), col, row], 1).flatten(2)


def _kronecker(outer: Tensor, inner: Tensor) -> Tensor:
    return (outer[:, :, None] * inner[:, None]).flatten(1, 2)


def steering_gram(axes: Sequence[Tensor]) -> Tensor:
    """Return ``S^H S``: the elementwise product of those of the axes."""
    return reduce(torch.mul, (vectors.mH.bmm(vectors) for vectors in axes))


def beamform(data: Tensor, sample: SampleVectors) -> Tensor:
    """Correlate over all axes but time, giving ``[user, series, time, path]``."""
    rows = data.flatten(3).flatten(1, 2)
    return sample.conj().summed(rows).view(*data.shape[:3], -1)


def correlate(data: Tensor, steering: Steering) -> Tensor:
    """Return ``S^H y``, ``[user, path, series]``."""
    return (beamform(data, steering.sample) * steering.axes[0].conj()[:, None]).sum(2).mT


def correlate_slopes(data: Tensor, aperture: Aperture, conjugates: Tensor) -> Tensor:
    """Return :func:`correlate`, then the same with each axis times its ramp: ``[user, 5, ...]``.

    ``conjugates`` are those of :meth:`Aperture.vectors`.
    """
    users, series, samples, *_, tones = data.shape
    time, col, row, freq = conjugates.split(aperture.lengths, 1)
    ages, _, _, offsets = aperture.ramps[..., None].to(data.dtype).split(aperture.lengths, 1)
    sites = _kronecker(col, row)
    taps = data.reshape(users, -1, tones).bmm(freq)
    taps = as_real(taps.view(users, series * samples, *sites.shape[1:]) * sites[:, None])
    beams = aperture.site_ramps.to(taps.dtype)[:, None] @ taps.flatten(3)
    beams = torch.view_as_complex(beams.view(users, series * samples, -1, 2))
    sloped = SampleVectors.of(sites, freq * offsets)
    beams = torch.cat([beams, sloped.summed(data.reshape(users, series * samples, -1))], 2)
    beams = beams.view(users, series, samples, 4, -1) * time[:, None, :, None]
    plain, others = beams.sum(2).split([1, 3], 2)
    by_time = (beams[:, :, :, :1] * ages[:, None, :, None]).sum(2)
    return torch.cat([plain, by_time, others], 2).permute(0, 2, 3, 1)


def synthesize_paths(amplitude: Tensor, steering: Steering) -> Tensor:
    """Return ``S x`` for amplitudes ``[user, path, series]``."""
    time, col, row, _ = steering.axes
    courses = _kronecker(amplitude.mT, time).to(steering.sample.tones.dtype)
    shape = len(time), amplitude.shape[2], time.shape[1], col.shape[1], row.shape[1], -1
    return steering.sample.spread(courses).view(shape)


def prior_scale(power: Tensor, noise: Tensor) -> Tensor:
    """Return the diagonal ``[user, path, 1]`` of ``D = sqrt(p / n)``."""
    return (power / noise[:, None]).sqrt()[..., None]


def pair_scales(scale: Tensor, dtype: torch.dtype) -> Tensor:
    """Return the elementwise factor that turns ``M`` into ``D M D``.

    Solving with ``D S^H S D + I`` stays finite where a path has no power.
    """
    return (scale * scale.mT).to(dtype)


class Posterior(NamedTuple):
    """The amplitudes' posterior, of mean ``K S^H y`` and covariance ``n K``.

    ``K = (S^H S + n / p)^-1``. The ``factor`` is Cholesky's of ``D S^H S D + I``, with the
    :func:`prior_scale` ``D``. It depends on no data, so it can be kept.
    """

    factor: Tensor
    scale: Tensor

    @classmethod
    def of(cls, gram: Tensor, model: PathModel) -> "Posterior":
        """Take ``S^H S`` of these paths."""
        scale = prior_scale(model.power, model.noise)
        loaded = add_diagonal(gram * pair_scales(scale, gram.dtype), torch.ones_like(model.noise))
        return cls(factorize(loaded), scale)

    def mean(self, matched: Tensor) -> Tensor:
        """Return the amplitudes ``[user, path, series]`` for the correlations ``S^H y``."""
        return (
            solve_factored(self.factor, (matched * self.scale).to(self.factor.dtype)) * self.scale
        )

    def root(self, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """Return ``W`` with ``K = W^H W``, and how well each amplitude is determined.

        That is ``1 - n K_kk / p_k``, from 0 to 1. Both are worked out at the precision ``dtype``.
        """
        eye = identity(self.factor.shape[-1], dtype, self.factor.device)
        inverted = torch.linalg.solve_triangular(self.factor.to(dtype), eye, upper=False)
        return inverted * self.scale.mT.to(dtype), 1 - widen(abs2(inverted).sum(1))


def take_paths(parameters: Tensor, index: Tensor) -> Tensor:
    """Pick the paths ``[user, chosen]`` from ``[user, axis, path]``."""
    return parameters.gather(2, index[:, None].expand(-1, parameters.shape[1], -1))
