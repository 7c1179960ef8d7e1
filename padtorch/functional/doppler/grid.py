"""Grids of Doppler frequencies, in cycles per period, and their steering vectors in time.

Gram matrices hold ``G[t, s] = E[conj(y[t]) y[s]]``, so the steering vector of the frequency ``f``
is ``a[t] = exp(-2 pi j f t)``. The two grids compute the same. The uniform one stands apart because
its covariances are Toeplitz, which is several times faster. Both keep a Hermitian matrix packed, as
the sum of its real and imaginary parts; that halves the large products.
"""

import torch
from torch import Tensor

from padtorch.core.constants import built_once
from padtorch.core.elementary import as_real, phasor, rescale
from padtorch.core.precision import wide_complex, wide_real

_LONGEST_UNIFORM = 64  # Samples. The table of lags grows with the cube of this.


def pack(matrix: Tensor) -> Tensor:
    """Return the sum of a Hermitian matrix's real and imaginary parts."""
    return matrix.real + matrix.imag


def packed_square(x: Tensor) -> Tensor:
    """Return ``pack(x x^H)`` of ``[batch, n, k]``, from one real product."""
    return as_real(x * (1 - 1j)).flatten(2).bmm(as_real(x).flatten(2).mT)


def unpack(packed: Tensor) -> Tensor:
    """Invert :func:`pack`."""
    return torch.complex(packed.mT, packed) * (0.5 - 0.5j)


def _product(x: Tensor, table: Tensor) -> Tensor:
    """Multiply by each user's table, or by one for all. ``@`` takes four more operations."""
    return x.bmm(table.expand(x.shape[0], -1, -1))


def centred_points(count: int, device: torch.device) -> Tensor:
    """Return ``count`` points spread evenly between -1 and 1, without the ends."""
    return (torch.arange(count, dtype=wide_real(), device=device) + 0.5) * (2 / count) - 1


def exponentials(frequencies: Tensor, lags: int, first: float = 0) -> Tensor:
    """Return ``exp(2 pi j f k)``, ``[..., lags]``, with ``k`` counting from ``first``."""
    index = torch.arange(lags, dtype=wide_real(), device=frequencies.device)
    return phasor(frequencies[..., None] * (index + first if first else index), wide_complex())


def spectrum_correlation(power: Tensor, frequencies: Tensor, lags: int, first: float = 0) -> Tensor:
    """Return ``r[k] = E[y[t + k] conj(y[t])]``, ``[..., lags]``, of powers ``[..., doppler]``."""
    planes = power @ as_real(exponentials(frequencies, lags, first)).flatten(-2)
    return torch.view_as_complex(planes.unflatten(-1, (lags, 2)))


def lag_spectrum(sums: Tensor, frequencies: Tensor) -> Tensor:
    """Return ``a^H M a`` at each frequency, from the :func:`lag_sums` of a Hermitian ``M``."""
    basis = as_real(exponentials(frequencies, sums.shape[-1])).flatten(-2)
    basis = torch.cat([basis[:, :2], 2 * basis[:, 2:]], -1)  # Each further lag occurs twice.
    return as_real(sums).flatten(-2) @ basis.T


class DopplerGrid:
    """The steering matrix ``A`` of ``frequencies`` ``[user, doppler]`` at ``[user, time]``."""

    def __init__(
        self, frequencies: Tensor, times: Tensor, dtype: torch.dtype | None = None
    ) -> None:
        self.frequencies, self.times = frequencies, times
        self.steering = phasor(-frequencies[..., None] * times[:, None], dtype or wide_complex())
        self._table: Tensor | None = None

    def to(self, dtype: torch.dtype) -> "DopplerGrid":
        """Return the same grid at the precision of a complex ``dtype``."""
        if dtype == self.steering.dtype:
            return self
        even = isinstance(self, UniformDopplerGrid)
        return doppler_grid(self.frequencies, self.times, even, dtype)

    def _outer_products(self) -> Tensor:
        """Return each packed ``a a^H``. Many spectra share this; one alone is cheaper without."""
        if self._table is None:
            squares = packed_square(self.steering.flatten(0, 1)[..., None])
            self._table = squares.view(*self.steering.shape[:2], -1)
        return self._table

    def covariance(self, power: Tensor) -> Tensor:
        """Return the packed ``A diag(power) A^H``, ``[user, filter, time, time]``."""
        if power.shape[1] == 1:
            return pack(_product(rescale(self.steering.mT, power), self.steering.conj()))[:, None]
        return _product(power, self._outer_products()).unflatten(-1, (self.times.shape[-1], -1))

    def quadratic_form(self, packed: Tensor) -> Tensor:
        """Return ``a^H M a``, ``[user, matrix, doppler]``, of ``[user, matrix, time, time]``."""
        if packed.shape[1] <= 2:
            products = self.steering @ unpack(packed).flatten(1, 2).mT
            planes = as_real(products).flatten(2).unflatten(2, (packed.shape[1], -1))
            return (planes * as_real(self.steering).flatten(2)[:, :, None]).sum(-1).mT
        return _product(packed.flatten(2), self._outer_products().mT)

    def cross_covariance(self, power: Tensor, at: Tensor) -> Tensor:
        """Return that of the samples with the times ``at``, ``[user, filter, time, at]``."""
        wanted = phasor(self.frequencies[..., None] * at[..., None, :], wide_complex())
        if power.shape[1] == 1:
            return (rescale(self.steering.mT, power) @ wanted)[:, None]
        pairs = as_real(self.steering[..., None] * wanted[:, :, None])
        return torch.view_as_complex((power @ pairs.flatten(2)).unflatten(2, pairs.shape[2:]))


@built_once
def _lag_table(samples: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Return the matrix that maps the lags ``1 - samples`` to ``samples - 1`` to their places."""
    time = torch.arange(samples, device=device)
    lags = (time - time[:, None]).flatten() + samples - 1
    return (lags == torch.arange(2 * samples - 1, device=device)[:, None]).to(dtype)


class UniformDopplerGrid(DopplerGrid):
    """The same for samples one period apart, with the newest at time 0."""

    def __init__(self, frequencies: Tensor, times: Tensor, dtype: torch.dtype | None) -> None:
        super().__init__(frequencies, times[:1], dtype)
        real, imag = as_real(self.steering).unbind(-1)  # These are the lags from the longest to 0.
        self._lags = torch.cat([real - imag, (real + imag)[..., :-1].flip(-1)], -1)
        self._places = _lag_table(times.shape[-1], real.dtype, times.device)

    def covariance(self, power: Tensor) -> Tensor:
        places = _product(power, self._lags).flatten(0, 1).mm(self._places)
        return places.view(*power.shape[:2], self.times.shape[-1], -1)

    def quadratic_form(self, packed: Tensor) -> Tensor:
        sums = packed.reshape(-1, self._places.shape[1]).mm(self._places.T)
        return _product(sums.view(*packed.shape[:2], -1), self._lags.mT)


def doppler_grid(
    frequencies: Tensor, times: Tensor, even: bool, dtype: torch.dtype | None = None
) -> DopplerGrid:
    """Return the faster of the two grids that suits the times."""
    uniform = even and times.shape[-1] <= _LONGEST_UNIFORM
    return (UniformDopplerGrid if uniform else DopplerGrid)(frequencies, times, dtype)
