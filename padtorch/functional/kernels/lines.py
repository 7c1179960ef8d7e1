"""Doppler spectra as lines on a fine grid, fitted to time Gram matrices by maximum likelihood."""

import torch
from torch import Tensor

from padtorch.core.elementary import as_real, nonzero, phasor, rescale
from padtorch.functional.kernels.gram import add_diagonal, time_gram
from padtorch.functional.kernels.pooling import BinStatistics, Pool
from padtorch.functional.kernels.real_form import real_form, solve_real_form, toeplitz_real_form
from padtorch.functional.kernels.solvers import factorize, inverse, regularize, solve
from padtorch.functional.kernels.spectra import tones

_STRIDE = 1.4  # Plain multiplicative steps are too short; this power of them is still stable.
_MOST_POWER = 4.0  # Of a line in a bin of unit power: a starved line may overshoot far beyond it.
_LOADING = 1e-11  # Relative to a bin's power: what double precision can fit beneath a line.


class Lines:
    """Tones of ``frequencies`` ``[user, line]`` at ``times`` ``[user, time]``.

    ``weight`` ``[user, time]`` scales each sample; a lost one has 0. A Hermitian matrix is kept
    as the sum of its real and imaginary parts, which halves the large products.
    """

    def __init__(self, frequencies: Tensor, times: Tensor, weight: Tensor) -> None:
        self.frequencies, self.seen = frequencies, (weight > 0).double()[:, None]
        self.waves = phasor(-frequencies[..., None] * times[:, None], torch.complex128)
        self.waves = rescale(self.waves, weight[:, None])
        self.spacing = times.diff().mean(-1, keepdim=True)
        self._prepare()

    def _prepare(self) -> None:
        real, imag = as_real(self.waves).unbind(-1)
        outer = (real + imag)[..., None] * real[..., None, :]
        self._outer = torch.addcmul(outer, (imag - real)[..., None], imag[..., None, :]).flatten(2)

    def grams(self, stats: BinStatistics, pool: Pool) -> tuple[Tensor, Tensor]:
        """Return each filter's Gram matrix, pooled with its neighbours', and the user's."""
        own = torch.cat([time_gram(stats.strong.mT), stats.weak_gram], 1)
        return torch.view_as_complex(pool(as_real(own))), stats.user_gram[:, None]

    def covariance(self, power: Tensor) -> Tensor:
        """Return the Gram matrix ``[user, filter, time, time]`` of lines with this power."""
        packed = (power * 0.5 @ self._outer).unflatten(-1, (self.waves.shape[-1], -1))
        return torch.complex(packed + packed.mT, packed - packed.mT)

    def response(self, matrix: Tensor) -> Tensor:
        """Return ``a^H M a`` for each tone ``a``, ``[user, filter, line]``."""
        # An inverse is not quite Hermitian, and the packing would take its rounding for signal.
        twice = matrix + matrix.mH
        return (twice.real + twice.imag).flatten(2) @ self._outer.mT * 0.5

    def solve(self, covariance: Tensor, rhs: Tensor, load: Tensor) -> Tensor:
        """Solve with what :meth:`covariance` returned, plus ``load`` on its diagonal."""
        return solve(regularize(covariance, load), rhs)

    def predict(self, power: Tensor, white: Tensor, ahead: Tensor) -> tuple[Tensor, Tensor]:
        """Return Wiener taps ``[user, filter, time, steps]`` and their error, without ``time``."""
        future = phasor(self.frequencies[..., None] * ahead, torch.complex128)
        pairs = as_real(self.waves[..., None] * future[:, :, None])
        targets = torch.view_as_complex((power @ pairs.flatten(2)).unflatten(2, pairs.shape[2:]))
        taps = self.solve(self.covariance(power), targets, white)
        return taps, (power.sum(-1, keepdim=True) - (targets.conj() * taps).real.sum(-2)).relu()


class EvenLines(Lines):
    """The same for even samples that all users share, in real forms: several times faster."""

    def _prepare(self) -> None:
        samples = self.waves.shape[-1]
        self._lags = as_real(tones(self.frequencies[0], samples)).flatten(1)
        eye = torch.eye(2 * samples, dtype=torch.float64, device=self.waves.device)
        units = torch.view_as_complex(eye.view(-1, samples, 2))
        self._forms = toeplitz_real_form(units).flatten(1)

    def grams(self, stats: BinStatistics, pool: Pool) -> tuple[Tensor, Tensor]:
        pooled = pool(stats.covariance(self.waves.shape[-1]))
        return pooled, real_form(stats.user_gram)[:, None]

    def covariance(self, power: Tensor) -> Tensor:
        return (power @ self._lags @ self._forms).unflatten(-1, (self.waves.shape[-1], -1))

    def response(self, matrix: Tensor) -> Tensor:
        return matrix.flatten(2) @ self._forms.T @ self._lags.T

    def solve(self, covariance: Tensor, rhs: Tensor, load: Tensor) -> Tensor:
        return solve_real_form(covariance, rhs, load)


def fit_lines(
    lines: Lines, gram: Tensor, power: Tensor, misfit: Tensor, noise: Tensor, rounds: int
) -> tuple[Tensor, Tensor]:
    """Improve the model ``R = A diag(power) A^H + (noise + misfit) I`` of ``gram``, ``C``.

    With ``M = R^-1 C R^-1``, each round multiplies a line's power by ``a^H M a / a^H R^-1 a`` and
    the misfit by ``tr M / tr R^-1``. Both are 1 where the likelihood peaks, and the first is raised
    to a power for a longer stride.

    Args:
        lines: The tones ``A``.
        gram: ``[user, filter, time, time]``, near unit power.
        power: ``[user, filter, line]``, to start from.
        misfit: ``[user, filter]``, to start from.
        noise: ``[user, filter]``.
        rounds: More give sharper spectra, which at last fit the noise.
    """

    def trace(matrix: Tensor) -> Tensor:
        return (matrix.diagonal(dim1=-2, dim2=-1).real * lines.seen).sum(-1)

    # Multiplying by the Gram matrix itself would square the rounding error.
    root = factorize(regularize(gram, 0.1 * _LOADING))
    for _ in range(rounds):
        precision = inverse(add_diagonal(lines.covariance(power), noise + misfit + _LOADING))
        half = precision @ root
        whitened = half @ half.mH
        found, expected = lines.response(whitened), lines.response(precision)
        # Rounding may leave either below zero where a tone is almost certain.
        floor = nonzero(1e-15 * trace(precision))[..., None]
        power = power * ((found.relu() + floor) / (expected.relu() + floor)) ** _STRIDE
        power = power.clamp(max=_MOST_POWER)
        misfit = misfit * (trace(whitened).relu() / nonzero(trace(precision)))
    return power, misfit
