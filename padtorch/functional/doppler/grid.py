"""Grids of Doppler frequencies, in cycles per period, and their steering vectors in time.

Gram matrices hold ``G[t, s] = E[conj(y[t]) y[s]]``, so the steering vector of the frequency ``f``
is ``a[t] = exp(-2 pi j f t)``. The two grids compute the same. The uniform one stands apart because
the unitary transform makes its solves real, and all users share its tables: several times faster.
"""

import torch
from torch import Tensor

from padtorch.core.elementary import as_real, phasor, rescale
from padtorch.functional.linalg.unitary import (
    unitary_lag_products,
    unitary_toeplitz,
    unitary_transform,
)


def centred_points(count: int, device: torch.device) -> Tensor:
    """Return ``count`` points spread evenly between -1 and 1, without the ends."""
    return (torch.arange(count, dtype=torch.float64, device=device) + 0.5) * (2 / count) - 1


def exponentials(frequencies: Tensor, lags: int, first: float = 0) -> Tensor:
    """Return ``exp(2 pi j f k)``, ``[..., lags]``, with ``k`` counting from ``first``."""
    index = torch.arange(lags, dtype=torch.float64, device=frequencies.device)
    return phasor(frequencies[..., None] * (index + first if first else index), torch.complex128)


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
    """The steering matrix ``A`` of ``frequencies`` ``[user, doppler]`` at ``[user, time]``.

    ``weight`` ``[user, time]`` scales each sample; a lost one has 0.
    """

    def __init__(self, frequencies: Tensor, times: Tensor, weight: Tensor | None = None) -> None:
        weight = torch.ones_like(times) if weight is None else weight
        self.frequencies, self.times, self.present = frequencies, times, (weight > 0).double()
        steering = phasor(-frequencies[..., None] * times[:, None], torch.complex128)
        self.steering = rescale(steering, weight[:, None])  # [user, doppler, time]
        self._table: Tensor | None = None

    def _outer_products(self) -> Tensor:
        """Return each ``a a^H`` as the sum of its real and imaginary parts, which halves products.

        Many spectra share this table. A single one is cheaper without it.
        """
        if self._table is None:
            real, imag = as_real(self.steering).unbind(-1)
            outer = (real + imag)[..., None] * real[..., None, :]
            outer = torch.addcmul(outer, (imag - real)[..., None], imag[..., None, :])
            self._table = outer.flatten(2)
        return self._table

    def transformed(self, gram: Tensor) -> Tensor:
        """Bring a Gram matrix into the form in which :meth:`covariance` returns its own."""
        return gram

    def covariance(self, power: Tensor) -> Tensor:
        """Return ``A diag(power) A^H``, ``[user, filter, time, time]``."""
        if power.shape[1] == 1:
            return (rescale(self.steering.mT, power) @ self.steering.conj())[:, None]
        packed = (power * 0.5 @ self._outer_products()).unflatten(-1, (self.times.shape[-1], -1))
        return torch.complex(packed + packed.mT, packed - packed.mT)

    def quadratic_form(self, matrix: Tensor) -> Tensor:
        """Return ``a^H M a`` at each frequency, ``[user, filter, doppler]``."""
        if matrix.shape[1] == 1:
            return (self.steering.conj() @ matrix[:, 0] * self.steering).real.sum(-1)[:, None]
        # An inverse is not quite Hermitian, and the packing would take its rounding for signal.
        twice = matrix + matrix.mH
        return (twice.real + twice.imag).flatten(2) @ self._outer_products().mT * 0.5

    def cross_covariance(self, power: Tensor, at: Tensor) -> Tensor:
        """Return that of the samples with the times ``at``, ``[user, filter, time, at]``."""
        wanted = phasor(self.frequencies[..., None] * at[..., None, :], torch.complex128)
        if power.shape[1] == 1:
            return (rescale(self.steering.mT, power) @ wanted)[:, None]
        pairs = as_real(self.steering[..., None] * wanted[:, :, None])
        return torch.view_as_complex((power @ pairs.flatten(2)).unflatten(2, pairs.shape[2:]))


class UniformDopplerGrid(DopplerGrid):
    """``frequencies`` ``[doppler]`` at whole samples one period apart, the newest at time 0."""

    def __init__(self, frequencies: Tensor, samples: int) -> None:
        times = torch.arange(1 - samples, 1, dtype=torch.float64, device=frequencies.device)
        super().__init__(frequencies[None], times[None])
        self._lags = as_real(exponentials(frequencies, samples)).flatten(1)

    def transformed(self, gram: Tensor) -> Tensor:
        return unitary_transform(gram)

    def covariance(self, power: Tensor) -> Tensor:
        return unitary_toeplitz(torch.view_as_complex((power @ self._lags).unflatten(-1, (-1, 2))))

    def quadratic_form(self, matrix: Tensor) -> Tensor:
        return unitary_lag_products(matrix) @ self._lags.T
