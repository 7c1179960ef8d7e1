"""The Doppler spectrum model: its maximum-likelihood fit, and its Wiener taps at any times."""

from typing import NamedTuple

import torch
from torch import Tensor

from padtorch.core.elementary import nonzero
from padtorch.functional.doppler.grid import DopplerGrid, UniformDopplerGrid, spectrum_correlation
from padtorch.functional.doppler.wiener import wiener_solve
from padtorch.functional.linalg.gram import add_diagonal, mean_diagonal
from padtorch.functional.linalg.solvers import factorize, inverse, regularize

POINTS_PER_SAMPLE = 18  # Of the grid: six to a resolution cell even in the widest default band.
START_MODEL_ERROR = 0.03  # Of the power.
# Even samples serve one filter for a whole user, which can afford a finer grid.
_EVEN_POINTS_PER_SAMPLE, _EVEN_ROUNDS = 24, 14
_INTERPOLATION_LOADING = 1e-9  # Of the power. Less amplifies the rounding of exact channels.
_LOADING = 1e-11  # Relative to the power: what double precision can fit beneath a peak.


class DopplerModel(NamedTuple):
    """Series of about unit power, with the covariance ``R = A diag(p) A^H + (n + q) I``.

    Attributes:
        grid: The steering matrix ``A``.
        power: ``p``, ``[user, filter, doppler]``.
        noise: ``n``, ``[user, filter]``: the noise variance that is known.
        model_error: ``q``, likewise: the white variance that is fitted on top. Zero stays zero.
    """

    grid: DopplerGrid
    power: Tensor
    noise: Tensor
    model_error: Tensor

    def fit(
        self, gram: Tensor, rounds: int, seen: Tensor | None = None, exponent: float = 1.0
    ) -> "DopplerModel":
        """Raise the likelihood ``-log det R - tr(R^-1 C)`` of the Gram matrix ``C``.

        This is the multiplicative update of multi-snapshot sparse Bayesian learning (Gerstoft,
        Mecklenbraeuker, Xenaki and Nannuru, 2016). With ``M = R^-1 C R^-1``, a variance whose term
        in ``R`` is ``B`` is multiplied by ``tr(M B) / tr(R^-1 B)``, which is 1 at the maximum.

        Args:
            gram: ``[user, filter, time, time]``, as ``grid.transformed`` returns it.
            rounds: More give sharper spectra, which at last fit the noise.
            seen: ``[user, pattern, time]``, 1 or 0. With it, ``gram`` has a matrix for each
                pattern of gaps, and all share one spectrum.
            exponent: Of the factor on ``p``. Up to 1.4 it is stable, and saves rounds.
        """
        grid, power, noise, model_error = self
        pairs = None if seen is None else seen[..., None] * seen[..., None, :]

        def trace(matrix: Tensor) -> Tensor:
            return (matrix.diagonal(dim1=-2, dim2=-1).real * grid.present[:, None]).sum(-1)

        # Multiplying by the Gram matrix itself would square the rounding error.
        root = factorize(regularize(gram, 0.1 * _LOADING))
        for _ in range(rounds):
            signal = grid.covariance(power) if pairs is None else grid.covariance(power) * pairs
            precision = inverse(add_diagonal(signal, noise + model_error + _LOADING))
            half = precision @ root
            whitened = half @ half.mH  # M
            if pairs is not None:
                precision, whitened = ((x * pairs).sum(1, True) for x in (precision, whitened))
            # Rounding may leave either form below zero where a frequency is almost certain.
            floor = nonzero(1e-15 * trace(precision))[..., None]
            found, expected = (grid.quadratic_form(x).relu() + floor for x in (whitened, precision))
            power = power * (found / expected) ** exponent
            model_error = model_error * (trace(whitened).relu() / nonzero(trace(precision)))
        return DopplerModel(grid, power, noise, model_error)

    def taps(self, at: Tensor, seen: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Return Wiener taps ``[user, filter, time, at]`` and their error ``[user, filter, at]``.

        ``at`` is ``[at]`` or ``[user, at]``. With ``seen``, each pattern of gaps gets its own taps.
        """
        grid, power = self.grid, self.power
        covariance, cross = grid.covariance(power), grid.cross_covariance(power, at)
        if seen is not None:
            covariance = covariance * (seen[..., None] * seen[..., None, :])
            cross = cross * seen[..., None]
        taps, explained = wiener_solve(covariance, cross, self.noise + self.model_error)
        return taps, (power.sum(-1, keepdim=True) - explained).relu()

    def interpolation_taps(self, at: Tensor, seen: Tensor | None = None) -> Tensor:
        """Return :meth:`taps` for times among the samples, with the loading that those need."""
        return self._replace(noise=self.noise.clamp(min=_INTERPOLATION_LOADING)).taps(at, seen)[0]

    def correlation(self, lags: int, first: float = 0) -> Tensor:
        """Return ``E[y[t + k] conj(y[t])]`` of the spectrum alone, ``[user, filter, lags]``."""
        return spectrum_correlation(self.power, self.grid.frequencies, lags, first)


def fit_user_spectrum(
    gram: Tensor, grid: DopplerGrid, seen: Tensor | None, model_error: float, rounds: int
) -> DopplerModel:
    """Fit one spectrum to ``[user, pattern, time, time]``, from a flat start and at unit power.

    Without a ``model_error`` to start from, the spectrum takes up the noise too.
    """
    share = 1 if seen is None else nonzero(seen.mean((1, 2)))
    level = nonzero(mean_diagonal(gram).mean(1) / share)[:, None]
    count = grid.frequencies.shape[-1]
    flat = level.new_full((len(gram), 1, count), 1 / count)
    noise = 0 * level + _INTERPOLATION_LOADING * bool(model_error)
    start = DopplerModel(grid, flat, noise, 0 * level + model_error)
    return start.fit(grid.transformed(gram * (1 / level)[..., None, None]), rounds, seen)


def fit_even_spectrum(gram: Tensor, present: Tensor | None = None) -> DopplerModel:
    """Fit the whole band, noise included, to ``[user, time, time]`` of even samples.

    ``present`` ``[user, time]`` is 0 for each lost sample, and otherwise 1.
    """
    samples, count = gram.shape[-1], _EVEN_POINTS_PER_SAMPLE * gram.shape[-1]
    frequencies = torch.arange(count, dtype=torch.float64, device=gram.device) / count - 0.5
    grid = UniformDopplerGrid(frequencies, samples)
    if present is None:
        return fit_user_spectrum(gram[:, None], grid, None, 0.0, _EVEN_ROUNDS)
    gram, seen = gram * present[..., None] * present[..., None, :], present[:, None]
    return fit_user_spectrum(
        gram[:, None], DopplerGrid(grid.frequencies, grid.times), seen, 0.0, _EVEN_ROUNDS
    )


def estimate_correlation(gram: Tensor, lags: int, seen: Tensor | None = None) -> Tensor:
    """Estimate the time correlation ``[..., lags]``, noise included, from a time Gram matrix.

    Averaging the Gram's diagonals gives neither a valid correlation nor lags beyond the history.
    This is ``r[k] = sum_f p_f exp(2 pi j f k)`` for the maximum-likelihood spectrum ``p`` instead.

    Args:
        gram: ``[..., time, time]``.
        lags: How many lags to return, from 0.
        seen: ``[..., time]``, 1 for each sample that exists and 0 for each lost one.
    """
    power, size = gram.diagonal(dim1=-2, dim2=-1).real, gram.shape[-1]
    if seen is not None:
        power, seen = power * seen, seen.expand_as(power).reshape(-1, size)
    found = fit_even_spectrum(gram.reshape(-1, size, size), seen).correlation(lags)
    found = (found / nonzero(found.real[..., :1])).reshape(*gram.shape[:-2], lags)
    return found * power.mean(-1, keepdim=True)
