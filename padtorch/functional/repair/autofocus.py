"""Estimating each sounding's phase, timing and gain from the bins that they make unpredictable.

Bins are ``[user, bin, group, series, time]``. The series of a group share their phases.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from padtorch.core.constants import free_to_read
from padtorch.core.elementary import nonzero, phasor, rescale
from padtorch.core.history import History
from padtorch.core.precision import widen
from padtorch.functional.doppler.grid import doppler_grid
from padtorch.functional.doppler.jitter import jitter_variance
from padtorch.functional.doppler.loading import single_loading
from padtorch.functional.doppler.model import DopplerModel
from padtorch.functional.linalg.gram import mean_diagonal
from padtorch.functional.linalg.solvers import regularize, solve
from padtorch.functional.repair.centring import band_dopplers

# Of a bin's power, in each step. A large loading keeps the spectra from taking up the offsets.
_LOADINGS = (0.3, 0.1, 0.05, 0.02, 0.01, 3e-3, 1e-3, 2e-4)
# The rounds of the fit in each step. The spectra carry over, so they need not settle within one;
# but few series or partial soundings give so rough a spectrum that it needs more, shorter rounds.
_ROUNDS, _FEW_SERIES, _ROUNDS_OF_FEW = (2, 1, 1, 1, 1, 1, 1, 2), 4, 5
_REVIVAL = 0.02  # Of the loading, spread over all Dopplers: one that had died out can come back.
_DAMPING = 1e-4  # Of the Hessian's diagonal, since the data hardly fixes an offset common to all.
_LONGEST_STEP = 0.5  # In radians, nepers and taps: the quadratic model holds no further.
_MOMENTUM = 0.8  # Of the last step. It halves the worst users' errors, and more overshoots.
_GAIN_PRIOR = 1.5  # The gains' prior counts this many times, since neighbouring bins fade alike.
_LEAST_JITTER = 0.5  # Of the gains' error: a prior without any variance could never widen again.


class Offsets(NamedTuple):
    """What to remove from each sample.

    Attributes:
        turn: ``[user, group, time]``, the unit factor that undoes its phase.
        timing: ``[user, time]``, in taps.
        log_gain: ``[user, time]``.
    """

    turn: Tensor
    timing: Tensor
    log_gain: Tensor


class _Forms(NamedTuple):
    """The forms ``T`` of :func:`refine`, each ``[user, time, time]``.

    Attributes:
        of_groups: ``T(x, x)`` of each group, which has an axis after the user's.
        plain: ``Re T(x, x)``.
        mixed: ``Re T(x', x)``.
        sloped: ``Re T(x', x')``.
    """

    of_groups: Tensor
    plain: Tensor
    mixed: Tensor
    sloped: Tensor

    @classmethod
    def of(cls, x: Tensor, slope: Tensor, precision: Tensor) -> "_Forms":
        """Take the bins, their derivative by the timing, and each one's ``R^-1``."""

        def form(a: Tensor, b: Tensor) -> Tensor:
            return widen((a.mH @ b * precision[:, :, None]).sum(1))

        of_groups, mixed, sloped = form(x, x), form(slope, x), form(slope, slope)
        return cls(of_groups, of_groups.real.sum(1), mixed.sum(1).real, sloped.sum(1).real)


def _flat_model(history: History, noise: Tensor, overlap: Tensor, band: Tensor) -> DopplerModel:
    """Return a flat spectrum for each bin, without noise or model error."""
    times, zero = history.sample_times(), torch.zeros_like(noise[..., None])
    dopplers = band_dopplers(band, times.shape[1])
    grid = doppler_grid(dopplers, times, history.times is None, history.data.dtype)
    flat = (zero + 1 / dopplers.shape[1]).expand(-1, -1, dopplers.shape[1])
    whole = history.observed is None or (free_to_read(overlap) and bool(history.observed.all()))
    shared = None if whole else overlap[:, None].to(zero.dtype)
    return DopplerModel(
        grid, flat, zero, zero, overlap=shared, loading=single_loading(times.shape[1])
    )


def _corrected(taylor: Tensor, offsets: Offsets) -> tuple[Tensor, Tensor]:
    """Return the bins less the offsets, to second order in the timing, and their slope by it."""
    value, first, second = taylor
    shift = offsets.timing[:, None, None, None].to(value.real.dtype)
    slope = first + rescale(second, shift)
    x = value + rescale(first + slope, shift / 2)
    factor = rescale(offsets.turn, offsets.log_gain.neg().exp()[:, None])[:, None, :, None].to(
        x.dtype
    )
    return x * factor, slope * factor


def _expected_cost(forms: _Forms, noise: Tensor, precision: Tensor, present: Tensor) -> Tensor:
    """Return ``N`` of :func:`refine`, ``[user, time]``."""
    signal = 1 - noise * precision.diagonal(dim1=-2, dim2=-1).real
    share = signal.sum(1) * present
    scale = forms.plain.sum((1, 2)) / nonzero(share.sum(1))
    return share * scale[:, None]


def _newton(hessian: Tensor, gradient: Tensor) -> Tensor:
    """Return the damped step ``H^-1 g``, which is to be subtracted."""
    damped = regularize(hessian, _DAMPING * mean_diagonal(hessian))
    step = solve(damped, gradient[..., None])[..., 0]
    return step.clamp(-_LONGEST_STEP, _LONGEST_STEP)


def _stepped(offsets: Offsets, forms: _Forms) -> Offsets:
    """Take a step in the phases and the timings."""
    phase_step = _newton(forms.of_groups.real, forms.of_groups.imag.sum(-1))  # (1)
    turn = offsets.turn * phasor(phase_step / -math.tau, offsets.turn.dtype)
    timing = offsets.timing - _newton(forms.sloped, forms.mixed.sum(-1))  # (2)
    return offsets._replace(turn=turn, timing=timing)


def _stepped_gains(
    log_gain: Tensor,
    forms: _Forms,
    expected: Tensor,
    error: Tensor,
    history: History,
    removed: float,
) -> Tensor:
    """Take a step in the gains, given ``N`` and the variance ``[user]`` of their errors."""
    present = history.present
    jitter = jitter_variance(log_gain, history.sample_times(), present) + removed
    trust = _GAIN_PRIOR * error / nonzero(jitter + _LEAST_JITTER * error)
    precision = (trust * mean_diagonal(forms.plain))[:, None] * present  # (4)
    mean = (log_gain * present).sum(1, True) / nonzero(present.sum(1, True))
    gradient = expected - forms.plain.sum(-1) + precision * (log_gain - mean)
    return log_gain - _newton(forms.plain + (expected + precision).diag_embed(), gradient)  # (3)


def _carried_on(offsets: Offsets, before: Offsets) -> Offsets:
    """Go on in the direction of the last step, as Nesterov's momentum does.

    The gains are left out: on static links, momentum in them costs several dB.
    """
    cycles = (offsets.turn * before.turn.conj()).angle() * (_MOMENTUM / math.tau)
    timing = offsets.timing.lerp(before.timing, -_MOMENTUM)
    return offsets._replace(turn=offsets.turn * phasor(cycles, offsets.turn.dtype), timing=timing)


def _error_variances(forms: _Forms, entries: Tensor) -> Tensor:
    """Return ``[user, 3]``: the cost of each of the ``entries``, over each mean curvature."""
    hessians = forms.of_groups.real.mean(1), forms.sloped, forms.plain
    curvatures = torch.stack([mean_diagonal(hessian) for hessian in hessians], 1)
    residual = forms.plain.sum((1, 2)) / nonzero(entries)
    return residual[:, None] / nonzero(2 * curvatures)


def refine(
    taylor: Tensor,
    noise: Tensor,
    start: Offsets,
    history: History,
    overlap: Tensor,
    band: Tensor,
    gain: bool,
    removed_jitter: float = 0.0,
) -> tuple[Offsets, Tensor]:
    """Take Gauss-Newton steps on ``J = sum_b x_b^H R_b^-1 x_b``, and refit each ``R_b`` in between.

    The bins are ``x[t] = exp(j phase[t] - log_gain[t]) y[t](timing[t])``, and ``x'`` is their
    derivative by the timing. With the forms ``T(a, c)[t, s] = sum_b conj(a_b[t]) R_b^-1[t, s]
    c_b[s]``, and ``1`` a vector of ones, half the gradient and half the Hessian are::

                    gradient                Hessian
        phase       Im T(x, x) 1            Re T(x, x)              (1) for each group
        timing      Re T(x', x) 1           Re T(x', x')            (2)
        log gain    N - Re T(x, x) 1        Re T(x, x) + diag(N)    (3)

    The blocks between the three are left out. ``J`` alone would fall without end as the gains
    grow, so (3) includes the likelihood's determinant, ``2 N^T log_gain``. ``N[t]`` is the part of
    ``J`` that is expected of a sample: ``sum_b 1 - n_b R_b^-1[t, t]``, scaled to add up to ``J``.

    The spectra take up most of an offset that is smooth in time, so the steps remove it slowly.
    Two things help. Each step starts beyond the last one's end. And the log gains have a white
    Gaussian prior (4), whose variance is their own jitter, so that fading is not taken for gain.

    Args:
        taylor: Bins ``y`` of unit power, and two derivatives by the timing, on a first axis.
        noise: ``[user, bin]``, their noise variance ``n``.
        start: Where to start from; ``taylor`` is taken at its timing.
        history: Its times count.
        overlap: As for :func:`initial_turns`; likewise ``band``.
        gain: Whether to move the gains too.
        removed_jitter: The variance of the log gains that were taken out of the bins before.

    Returns:
        The offsets, and the variance ``[user, 3]`` of the errors in phase, timing and log gain.
    """
    present = history.present
    taylor, noise = taylor.to(history.data.dtype), noise.to(history.data.real.dtype)
    model = flat = _flat_model(history, noise, overlap, band)
    offsets = start._replace(timing=torch.zeros_like(history.sample_times()))
    before, entries = offsets, present.sum(1) * math.prod(taylor.shape[2:5])
    few = history.is_partial() or math.prod(taylor.shape[3:5]) < _FEW_SERIES
    for at, loading in enumerate(_LOADINGS):
        if at > 1:
            before, offsets = offsets, _carried_on(offsets, before)
        else:  # The first step only mends the start.
            before = offsets
        x, slope = _corrected(taylor, offsets)
        revived = model.power + _REVIVAL * flat.power * loading
        model = model._replace(noise=noise[..., None] + loading, power=revived)
        for _ in range(_ROUNDS_OF_FEW if few else _ROUNDS[at]):
            model, precision = model.stepped(x.flatten(2, 3), bold=not few)
        precision = precision.conj()  # That of a column of samples.
        forms = _Forms.of(x, slope, precision)
        offsets, errors = _stepped(offsets, forms), _error_variances(forms, entries)
        if gain:
            expected = _expected_cost(forms, model.noise, precision, present)
            log_gain = _stepped_gains(
                offsets.log_gain, forms, expected, errors[:, 2], history, removed_jitter
            )
            offsets = offsets._replace(log_gain=log_gain)
    return offsets._replace(timing=start.timing + offsets.timing), errors
