"""The Doppler spectrum model: its maximum-likelihood fit, and its Wiener taps at any times."""

from typing import NamedTuple

import torch
from torch import Tensor

from padtorch.core.constants import built_once, identity, traceable
from padtorch.core.elementary import abs2, nonzero, rescale
from padtorch.core.gradients import wants_gradient
from padtorch.core.precision import by_precision, is_single, wide_real
from padtorch.functional.bins.noise import with_assumed_noise
from padtorch.functional.doppler.grid import (
    DopplerGrid,
    doppler_grid,
    pack,
    packed_square,
    spectrum_correlation,
    unpack,
)
from padtorch.functional.doppler.wiener import wiener_solve
from padtorch.functional.linalg.gram import mean_diagonal
from padtorch.functional.linalg.solvers import (
    cholesky_inverse,
    factorize,
    inverse,
    regularize,
    relative_ridge,
    whitening,
)

# Even samples serve one filter for a whole user, which can afford a finer grid.
_EVEN_POINTS_PER_SAMPLE, _EVEN_ROUNDS = 24, 14
_INTERPOLATION_LOADING = 1e-9  # Of the power. Less amplifies the rounding of exact channels.
_LOADING = 1e-11  # Relative to the power: what double precision can fit beneath a peak.
_RIDGES = 3  # In single precision, the loading is so many relative ridges.


@built_once
def _blocks(samples: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Return each ``m_k m_k^T``, ``[k, time * time]``, where ``m_k`` marks the samples up to k."""
    time = torch.arange(samples, device=device)
    return (time.maximum(time[:, None]).flatten() <= time[:, None]).to(dtype)


def _diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)


def _updated(variance: Tensor, traces: Tensor) -> Tensor:
    """Update ``[user, filter, term, time]`` by a factor for each filter times one for each sample.

    ``traces`` has ``tr(M B)`` and ``tr(R^-1 B)`` on a further axis, before the terms.
    """
    found, expected = (traces.relu() * variance[:, :, None]).unbind(2)
    of_filter = found.sum(-1, True) / nonzero(expected.sum(-1, True))
    if variance.shape[-1] == 1:
        return variance * of_filter
    return variance * of_filter * found.sum(1, True) / nonzero((expected * of_filter).sum(1, True))


def _pairs(seen: Tensor | None) -> Tensor | None:
    return None if seen is None else (seen[..., None] * seen[..., None, :])[:, :, None]


@traceable
class DopplerModel(NamedTuple):
    """Series of about unit power, whose samples have the covariance ``R``::

        R = R0 o (1 + sum_k d_k m_k m_k^T) + diag(n + q),    R0 = A diag(p) A^H

    ``o`` is the elementwise product, and ``m_k`` marks the samples up to ``k``. So ``d_k`` is a
    part of the series that ended after that sample, and only ``R0`` goes on into the future. A
    variance that is zero stays zero.

    Attributes:
        grid: The steering matrix ``A``.
        power: ``p``, ``[user, filter, doppler]``.
        noise: ``n``, the noise variance that is known, ``[user, filter, time or 1]``.
        model_error: ``q``, likewise: the variance that is fitted on top, such as a burst's.
        jumps: ``d``, ``[user, filter, time]``, or None.
        rank: ``tr(R^-1 R0)``, ``[user, filter, 1]``, once fitted: the spectrum's degrees of
            freedom.
        overlap: ``[user, 1, time, time]``, a further factor on ``R0``: how much of their antennas
            and tones two samples share.
        loading: On the diagonal of ``R``, as a share of it, against rounding; by default the
            least that the wide precision allows.
    """

    grid: DopplerGrid
    power: Tensor
    noise: Tensor
    model_error: Tensor
    jumps: Tensor | None = None
    rank: Tensor | float = 0.0
    overlap: Tensor | None = None
    loading: float | None = None

    def least_loading(self) -> float:
        """Return the ``loading``, or its default."""
        usual = by_precision(_LOADING, _RIDGES * relative_ridge(self.grid.times.shape[-1]))
        return usual if self.loading is None else self.loading

    def _root(self, gram: Tensor) -> Tensor:
        """Return a square root of each Gram matrix: a product with it would square the rounding.

        A loading that only the model had would draw the spectrum to zero between its peaks.
        """
        load: Tensor | float = 0.1 * _LOADING
        if is_single() and self.loading is None:  # A given one is in the Gram already.
            load = self.least_loading() * mean_diagonal(gram).clamp(min=1)
        return factorize(regularize(gram, load)).flatten(0, 1)

    def _terms(self, seen: Tensor | None) -> tuple[Tensor, Tensor | None, Tensor]:
        """Return ``R0``, packed, the factor on it, and ``R``."""
        steady, factor = self.grid.covariance(self.power), self.overlap
        if self.jumps is not None:
            blocks = _blocks(steady.shape[-1], steady.dtype, steady.device)
            ended = blocks[-1].addmm(self.jumps.flatten(0, 1), blocks).view_as(steady)
            factor = ended if factor is None else factor * ended
        if seen is not None:
            pairs = seen[..., None] * seen[..., None, :]
            factor = pairs if factor is None else factor * pairs
        signal = steady if factor is None else steady * factor
        power = _diagonal(signal)
        loading = self.least_loading()
        total = (power + self.noise + self.model_error).add(power.clamp(min=1), alpha=loading)
        return steady, factor, unpack(signal.diagonal_scatter(total, dim1=-2, dim2=-1))

    def _shared(self, x: Tensor) -> Tensor:
        """Sum over the patterns of gaps that share one spectrum."""
        return x if x.shape[1] == self.power.shape[1] else x.sum(1, keepdim=True)

    def _traces(
        self, root: Tensor, seen: Tensor | None, mask: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return ``a^H M a`` and ``a^H R^-1 a`` at each Doppler, ``M`` and ``R^-1``, and ``R0``."""
        (users, filters), samples = self.power.shape[:2], root.shape[-2]
        steady, factor, covariance = self._terms(seen)
        whiten = whitening(covariance.flatten(0, 1))
        precision = whiten.mH.bmm(whiten)
        pair = torch.stack([packed_square(precision.bmm(root)), pack(precision)], 1)
        pair = pair.view(users, -1, 2, samples, samples)
        # Rounding may leave either form below zero where a frequency is almost certain.
        rounding = 4 * torch.finfo(self.power.dtype).eps
        floor = self._shared(rounding * _diagonal(pair)[:, :, 1:].sum(-1, True))
        pair = pair if mask is None else pair * mask
        scaled = self._shared(pair if factor is None else pair * factor[:, :, None])
        forms = self.grid.quadratic_form(scaled.flatten(1, 2)).unflatten(1, (filters, 2))
        found, expected = forms.clamp(min=floor).unbind(2)
        return found, expected, pair, steady

    def fit(
        self, gram: Tensor, rounds: int, seen: Tensor | None = None, fast: bool = False
    ) -> "DopplerModel":
        """Raise the likelihood ``-log det R - tr(R^-1 C)`` of the Gram matrix ``C``.

        This is the multiplicative update of multi-snapshot sparse Bayesian learning (Gerstoft,
        Mecklenbraeuker, Xenaki and Nannuru, 2016). With ``M = R^-1 C R^-1``, a variance whose term
        in ``R`` is ``B`` is multiplied by ``tr(M B) / tr(R^-1 B)``, which is 1 at the maximum.

        Args:
            gram: ``[user, filter, time, time]``.
            rounds: More give sharper spectra, which at last fit the noise.
            seen: ``[user, 1 or pattern, time]``, 0 for a sample that is missing, and otherwise 1.
                With several patterns of gaps, ``gram`` has a matrix for each, and all share one
                spectrum.
            fast: Raise the factor on ``p`` to the power 1.25, which is stable and saves rounds.
        """
        return self.fit_with_forms(gram, rounds, seen, fast)[0]

    def fit_with_forms(
        self, gram: Tensor, rounds: int, seen: Tensor | None, fast: bool
    ) -> tuple["DopplerModel", Tensor, Tensor]:
        """Do :meth:`fit`, and return the last round's factor on ``p`` and ``a^H R^-1 a`` too."""
        model, root, mask = self, self._root(gram), _pairs(seen)
        blocks = _blocks(gram.shape[-1], self.power.dtype, gram.device).T
        terms = [self.model_error] if self.jumps is None else [self.model_error, self.jumps]
        variance = torch.stack(torch.broadcast_tensors(*terms), 2)
        for _ in range(rounds):
            found, expected, pair, steady = model._traces(root, seen, mask)
            ratio, before = found / expected, model.power
            power = before * (ratio * ratio.sqrt().sqrt() if fast else ratio)
            traces = [_diagonal(pair)]
            if self.jumps is not None:
                traces.append((pair * steady[:, :, None]).flatten(-2) @ blocks)
            variance = _updated(variance, self._shared(torch.stack(traces, 3)))
            white, jumps, *_ = *variance.unbind(2), None
            model = model._replace(power=power, model_error=white, jumps=jumps)
        return model._replace(rank=(before * expected).sum(-1, keepdim=True)), ratio, expected

    def stepped(self, series: Tensor, bold: bool) -> tuple["DopplerModel", Tensor]:
        """Take one round of :meth:`fit` in the spectra alone, on ``[user, filter, series, time]``.

        The factor on ``p`` is raised to the power 1.25, or if ``bold`` 1.5. The round's own
        ``R^-1`` is returned too.
        """
        root = rescale(series.mH, series.real.new_full((), series.shape[2] ** -0.5))
        found, expected, pair, _ = self._traces(root.flatten(0, 1), None, None)
        ratio = found / expected
        stepped = self._replace(
            power=self.power * ratio * (ratio.sqrt() if bold else ratio.sqrt().sqrt())
        )
        return stepped, unpack(pair[:, :, 1])

    def deviance(self, gram: Tensor, seen: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Return ``log det R + tr(R^-1 C)``, and how far ``C`` scatters around ``R``, ``[user]``.

        The scatter is the mean square of ``R^-1/2 C R^-1/2 - I``: one over the number of
        independent snapshots behind ``C``.
        """
        whiten = whitening(self._terms(seen)[2])
        seen = torch.ones_like(self.grid.times[:, None]) if seen is None else seen
        whitened = whiten @ gram @ whiten.mH
        cost = (_diagonal(whitened).real - 2 * _diagonal(whiten).real.log()) * seen
        scatter = abs2(whitened - seen.diag_embed()).sum((1, 2, 3))
        return cost.sum((1, 2)), scatter / nonzero(seen.sum(-1).square().sum(1))

    def ended(self, seen: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Return the taps that estimate what ended within the history, and their error."""
        steady, factor, covariance = self._terms(seen)
        part = steady * (0 if factor is None else (factor - 1).relu())
        taps, explained = wiener_solve(covariance, unpack(part))
        return taps, (_diagonal(part) - explained).relu()

    def taps(self, at: Tensor, seen: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Return Wiener taps ``[user, filter, time, at]`` and their error ``[user, filter, at]``.

        ``at`` is ``[at]`` or ``[user, at]``. With ``seen``, each pattern of gaps gets its own taps.
        """
        cross = self.grid.cross_covariance(self.power, at)
        cross = cross if seen is None else rescale(cross, seen[..., None])
        taps, explained = wiener_solve(self._replace(loading=0.0)._terms(seen)[2], cross)
        return taps, (self.power.sum(-1, keepdim=True) - explained).relu()

    def precision(self) -> Tensor:
        """Return ``R^-1``."""
        return cholesky_inverse(self._terms(None)[2])

    def smoother(self, seen: Tensor | None = None) -> Tensor:
        """Return the taps ``I - w R^-1`` that remove the white noise ``w`` of all samples alike."""
        white = self.noise + self.model_error.amin(-1, keepdim=True)
        precision = inverse(self._terms(seen)[2])
        eye = identity(precision.shape[-1], precision.dtype, white.device)
        taps = eye - rescale(precision, white[..., None])
        return taps if seen is None else rescale(taps, seen[..., None])

    def interpolation_taps(self, at: Tensor, seen: Tensor | None = None) -> Tensor:
        """Return :meth:`taps` for times among the samples, with the loading that those need."""
        return self._replace(noise=self.noise.clamp(min=_INTERPOLATION_LOADING)).taps(at, seen)[0]

    def correlation(self, lags: int, first: float = 0) -> Tensor:
        """Return ``E[y[t + k] conj(y[t])]`` of the spectrum alone, ``[user, filter, lags]``."""
        return spectrum_correlation(self.power, self.grid.frequencies, lags, first)


def fit_even_spectrum(gram: Tensor, present: Tensor | None = None) -> DopplerModel:
    """Fit the whole band, noise included, to ``[user, time, time]`` of even samples.

    ``present`` ``[user, time]`` is 0 for each lost sample, and otherwise 1.
    """
    gram = with_assumed_noise(gram, mean_diagonal(gram))
    samples, count = gram.shape[-1], _EVEN_POINTS_PER_SAMPLE * gram.shape[-1]
    frequencies = torch.arange(count, dtype=wide_real(), device=gram.device) / count - 0.5
    times = torch.arange(1 - samples, 1, dtype=wide_real(), device=gram.device)
    seen = None if present is None else present[:, None]
    gram = gram[:, None] if seen is None else gram[:, None] * seen[..., None] * seen[..., None, :]
    share = 1 if seen is None else nonzero(seen.mean(-1))
    level = nonzero(mean_diagonal(gram) / share)[..., None]
    flat, none = level.new_full((gram.shape[0], 1, count), 1 / count), torch.zeros_like(level)
    start = DopplerModel(doppler_grid(frequencies[None], times[None], even=True), flat, none, none)
    return start.fit(gram * (1 / level)[..., None], _EVEN_ROUNDS, seen)


def estimate_correlation(gram: Tensor, lags: int, seen: Tensor | None = None) -> Tensor:
    """Estimate the time correlation ``[..., lags]``, noise included, from a time Gram matrix.

    Averaging the Gram's diagonals gives neither a valid correlation nor lags beyond the history.
    This is ``r[k] = sum_f p_f exp(2 pi j f k)`` for the maximum-likelihood spectrum ``p`` instead.

    Args:
        gram: ``[..., time, time]``.
        lags: How many lags to return, from 0.
        seen: ``[..., time]``, 1 for each sample that exists and 0 for each lost one.

    >>> static = torch.ones(4, 4, dtype=torch.complex128)
    >>> estimate_correlation(static, lags=6).real.round(decimals=2).tolist()
    [1.0, 1.0, 1.0, 1.0, 1.0, 1.0]
    """
    power, size = gram.diagonal(dim1=-2, dim2=-1).real, gram.shape[-1]
    if seen is not None:
        power, seen = power * seen, seen.expand_as(power).reshape(-1, size)
    found = fit_even_spectrum(gram.reshape(-1, size, size), seen).correlation(lags)
    found = (found / nonzero(found.real[..., :1])).reshape(*gram.shape[:-2], lags)
    return found * power.mean(-1, keepdim=True)


def filling_taps(model: DopplerModel, at: Tensor, seen: Tensor) -> Tensor:
    """Return Wiener taps ``[user, pattern, time, at]`` that leave observed samples as they are."""
    offsets = model.grid.times[..., None] - at[..., None, :]
    coincide = offsets.abs() < 1e-6
    same, taps = coincide[:, None] * seen[..., None], model.interpolation_taps(at, seen)
    is_kept = same.sum(-2, keepdim=True)
    if not wants_gradient(offsets):
        return taps * (1 - is_kept) + same
    # A kept sample that moves is carried back to its place along the slope of the interpolation.
    at_samples = model.interpolation_taps(at + (offsets * coincide).sum(-2), seen)
    return taps - is_kept * at_samples + same
