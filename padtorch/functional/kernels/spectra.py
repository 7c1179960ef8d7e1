"""Doppler spectra and time correlations. Frequencies are in cycles per sample."""

import torch
from torch import Tensor

from padtorch.core.elementary import nonzero, phasor
from padtorch.functional.kernels.gram import mean_diagonal
from padtorch.functional.kernels.solvers import inverse, regularize

_OVERSAMPLING = 24
_ITERATIONS = 14
_LOADING = 1e-11


def lag_sums(matrix: Tensor) -> Tensor:
    """Sum the main and each upper diagonal of ``[..., n, n]``, giving ``[..., n]``."""
    size = matrix.shape[-1]
    skewed = torch.nn.functional.pad(matrix.triu().flatten(-2), (0, size))
    return skewed.unflatten(-1, (size, size + 1))[..., :size].sum(-2)


def tones(frequencies: Tensor, lags: int, first: float = 0) -> Tensor:
    """Return ``exp(2 pi j f k)``, ``[..., lags]``, with ``k`` counting from ``first``."""
    index = torch.arange(lags, dtype=torch.float64, device=frequencies.device)
    return phasor(frequencies[..., None] * (index + first if first else index), torch.complex128)


def line_correlation(power: Tensor, frequencies: Tensor, lags: int, first: float = 0) -> Tensor:
    """Return ``r[k] = E[y[t + k] conj(y[t])]``, ``[..., lags]``, of lines ``[..., line]``."""
    planes = power @ torch.view_as_real(tones(frequencies, lags, first)).flatten(-2)
    return torch.view_as_complex(planes.unflatten(-1, (lags, 2)))


def lag_spectrum(sums: Tensor, frequencies: Tensor) -> Tensor:
    """Evaluate the quadratic form of a Hermitian matrix on tones, from its :func:`lag_sums`."""
    basis = torch.view_as_real(tones(frequencies, sums.shape[-1])).flatten(-2)
    basis = torch.cat([basis[:, :2], 2 * basis[:, 2:]], -1)  # Each further lag occurs twice.
    return torch.view_as_real(sums).flatten(-2) @ basis.T


def toeplitz(correlation: Tensor) -> Tensor:
    """Return the Gram matrix ``G[t, s] = r[s - t]`` of a correlation ``[..., n]``."""
    both_sides = torch.cat([correlation[..., 1:].flip(-1).conj(), correlation], -1)
    size = correlation.shape[-1]
    return torch.stack([both_sides[..., size - 1 - t : 2 * size - 1 - t] for t in range(size)], -2)


def estimate_correlation(gram: Tensor, lags: int, seen: Tensor | None = None) -> Tensor:
    """Estimate the time correlation ``[..., lags]``, noise included, from a time Gram matrix.

    Averaging the Gram's diagonals gives neither a valid correlation nor lags beyond the history.
    This fits a non-negative Doppler spectrum instead, by multiplicative steps from the
    periodogram towards maximum likelihood.

    Args:
        gram: ``[..., time, time]``.
        lags: How many lags to return, from 0.
        seen: ``[..., time]``, 1 for each sample that exists and 0 for each lost one.
    """
    return line_correlation(*estimate_spectrum(gram, seen), lags)


def estimate_spectrum(gram: Tensor, seen: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Return the lines ``[..., line]`` of :func:`estimate_correlation`, and their frequencies."""
    samples = gram.shape[-1]
    lines = _OVERSAMPLING * samples
    grid = torch.arange(lines, dtype=torch.float64, device=gram.device) / lines - 0.5
    mask = 1.0 if seen is None else seen[..., None] * seen[..., None, :]
    level = mean_diagonal(gram * mask)[..., None]
    unit = gram * mask / nonzero(level)[..., None]
    model = torch.eye(samples, dtype=gram.dtype, device=gram.device).expand_as(gram)
    power = torch.ones_like(grid)
    basis = tones(grid, samples).T.conj()
    for _ in range(_ITERATIONS):
        filters = (inverse(regularize(model * mask, _LOADING)) * mask) @ basis
        gain = (basis.conj() * filters).real.sum(-2)
        power = (
            power * (filters.conj() * (unit @ filters)).real.sum(-2).clamp(min=0) / nonzero(gain)
        )
        power = power / nonzero(power.sum(-1, keepdim=True))
        model = toeplitz(line_correlation(power, grid, samples))
    return power * level, grid


def centred_band(count: int, device: torch.device) -> Tensor:
    """Return ``count`` points spread evenly between -1 and 1, without the ends."""
    return (torch.arange(count, dtype=torch.float64, device=device) + 0.5) * (2 / count) - 1
