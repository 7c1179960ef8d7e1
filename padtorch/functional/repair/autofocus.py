"""Estimating each sounding's phase, timing and gain from the bins that they make unpredictable.

Bins are ``[user, bin, group, series, time]``. The series of a group share their phases.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from padtorch.core.constants import identity
from padtorch.core.elementary import abs2, nonzero, phasor, rescale, unit_phase, widen
from padtorch.core.history import History
from padtorch.functional.bins.noise import weak_bin_power
from padtorch.functional.bins.selection import bin_power
from padtorch.functional.doppler.band import usual_gap
from padtorch.functional.doppler.grid import centred_points, doppler_grid
from padtorch.functional.doppler.model import DopplerModel
from padtorch.functional.doppler.rough import roughened
from padtorch.functional.linalg.gram import mean_diagonal, time_gram
from padtorch.functional.linalg.solvers import regularize, solve

_STARTS = 6  # Bins that are tried as the phase reference.
_ALTERNATIONS = 3
_SEARCH_POINTS = 191
_POINTS_PER_SAMPLE = 8
# Of a bin's power, in each step. A large loading keeps the spectra from taking up the offsets.
_LOADINGS = (0.3, 0.1, 0.05, 0.02, 0.01, 3e-3, 1e-3, 2e-4)
_FIT_ROUNDS = 2
_DAMPING = 1e-4
_LONGEST_STEP = 0.5  # In radians, nepers and taps: the quadratic model holds no further.
_FAR_COST = 0.3  # A Doppler at the edge of the search counts this much less than one in its middle.
# The power of the distance from the centre that the spectrum is weighed by: a low one centres a
# compact spectrum, and a high one finds the gap in one that nearly fills the band.
_COMPACT, _FILLING = 4, 24
_SPECTRUM_ROUNDS = 20
_WEAK_BIN = 10.0  # In the search for the gap, bins count alike down to this many times the noise.
_MOVING = 0.1  # With less of the spectrum beyond one resolution cell from zero, it is not moved.
_EMPTY = 1e-4  # Of the mean spectrum: below this, a Doppler is empty.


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


def _dopplers(band: Tensor, count: int) -> Tensor:
    """Return an odd ``count`` of Dopplers ``[user, count]`` over the band; the middle one is 0."""
    return band[:, None] * centred_points(count, band.device)


def _centre(power: Tensor, dopplers: Tensor, exponent: int) -> Tensor:
    """Return the Doppler ``[user, 1]`` whose removal keeps a spectrum off the edges of its band."""
    count = power.shape[-1]
    index = torch.arange(count, device=power.device)
    distance = ((index - index[:, None] + count // 2) % count - count // 2).double() / (count / 2)
    cost = power.detach() @ (distance**exponent + 0.002 * distance.square())
    return dopplers.gather(1, cost.argmin(1, keepdim=True))


def initial_turns(
    x: Tensor, weight: Tensor, times: Tensor, overlap: Tensor, band: Tensor
) -> Tensor:
    """Return phases ``[user, group, time]`` that leave each bin near a Doppler of its own.

    Whole samples decorrelate within milliseconds, but single bins do not. With ``u`` the last
    sample that overlaps ``t``, the lag products are
    ``x_b(t) conj(x_b(u)) ~ exp(j (2 pi f_b (t - u) + step_t))``. The Dopplers ``f_b`` and the steps
    are fitted in turn, as in phase gradient autofocus (Wahl, Eichel, Ghiglia and Jakowatz, 1994).
    At even times that is a fit of rank one.

    Args:
        x: Bins of unit power.
        weight: ``[user, bin]``, their say.
        times: ``[user, time]``.
        overlap: ``[user, time, time]``, from 0 to 1.
        band: ``[user]``, the Dopplers to search.
    """
    samples, device = times.shape[1], times.device
    order = torch.arange(1, samples + 1, device=device)
    linked = (overlap > 0.5 * overlap.triu(1).amax(1, keepdim=True)).triu(1)
    last = torch.nn.functional.one_hot((linked * order[:, None]).argmax(1), samples).mT * linked
    before = x @ last[:, None, None].to(x.dtype)
    products = (x * before.conj()).sum(3)
    lags = times - (times[..., None] * last).sum(1)
    dopplers = _dopplers(band, _SEARCH_POINTS)
    probes = phasor(-lags[..., None] * dopplers[:, None], x.dtype)  # [user, time, doppler]
    weighted = rescale(products, weight[..., None, None])

    # A reference must be strong and narrow, so that its lag products are large and steady.
    size = abs2(products.detach()).sqrt().flatten(2)
    starts = (size.sqrt().mean(-1) * weight).topk(min(_STARTS, x.shape[1])).indices
    steps = unit_phase(
        products.gather(1, starts[..., None, None].expand(-1, -1, *products.shape[2:]))
    )
    for at in range(_ALTERNATIONS):  # Steps are [user, start, group, time].
        turned = torch.einsum("ubgt,ukgt->ukbt", weighted, steps.conj()).detach()
        height, index = (
            (turned @ probes[:, None]).real
            * (1 - _FAR_COST * centred_points(_SEARCH_POINTS, device).square())
        ).max(-1)
        if at == 1:  # Go on with the best start alone.
            best = height.sum(-1).argmax(1).view(-1, 1, 1).expand(-1, 1, height.shape[2])
            height, index = height.gather(1, best), index.gather(1, best)
        found = dopplers.gather(1, index.flatten(1)).view_as(index)
        spectrum = torch.zeros_like(dopplers).repeat_interleave(index.shape[1], 0)
        spectrum = spectrum.scatter_add(1, index.flatten(0, 1), height.relu().flatten(0, 1))
        centre = _centre(spectrum, dopplers.repeat_interleave(index.shape[1], 0), _COMPACT).view(
            *index.shape[:2], 1
        )
        expected = phasor((centre - found)[..., None] * lags[:, None, None], x.dtype)
        steps = unit_phase(torch.einsum("ubgt,ukbt->ukgt", weighted, expected))
    # A sample's phase is the sum of the steps along its chain.
    eye = identity(samples, times.dtype, device)
    chains = torch.linalg.solve_triangular(eye - last.double(), eye, upper=True)
    return phasor(steps[:, 0].angle() @ chains / -math.tau, x.dtype)


def _newton(hessian: Tensor, gradient: Tensor) -> Tensor:
    damped = regularize(hessian, _DAMPING * mean_diagonal(hessian))
    return solve(damped, gradient[..., None])[..., 0].clamp(-_LONGEST_STEP, _LONGEST_STEP)


def lost_doppler(bins: Tensor, history: History, overlap: Tensor, band: Tensor) -> Tensor:
    """Return the Doppler ``[user, 1]`` to remove from aligned ``[user, time, series, bin]``.

    At even times the spectrum is known only around a circle, and a slot between two samples needs
    to know where that is cut. The emptiest part goes to the edge. A channel that hardly moves
    loses its mean Doppler instead, so that it stands still.
    """
    times, power = history.sample_times(), bin_power(bins)
    noise = weak_bin_power(power)[:, None].to(power.dtype)
    weight = 1 / nonzero(power + _WEAK_BIN * noise)
    gram = time_gram(rescale(bins, weight.sqrt()[:, None, None]).flatten(2).mT)[:, None]
    level = nonzero(mean_diagonal(gram))[..., None]
    dopplers = _dopplers(band, _POINTS_PER_SAMPLE * times.shape[1] + 1)
    flat = torch.full_like(dopplers, 1 / dopplers.shape[1])[:, None]
    floor = (noise * weight).mean(1).view(-1, 1, 1) / level
    model = DopplerModel(
        doppler_grid(dopplers, times, history.times is None),
        flat,
        floor,
        0 * floor + 0.01,
        overlap=overlap[:, None],
    )
    spectrum = model.fit(gram / level[..., None], _SPECTRUM_ROUNDS, fast=True).power[:, 0]
    resolved = (dopplers * times[:, :1]).abs() > 1
    moving = (spectrum * resolved).sum(1, True) > _MOVING * spectrum.sum(1, True)
    centre = _centre((spectrum * dopplers.shape[1] / _EMPTY).log1p(), dopplers, _FILLING)
    steps = (bins[:, 1:] * bins[:, :-1].conj()).sum((2, 3)) * overlap.diagonal(1, 1, 2)
    mean = steps.sum(1, keepdim=True).angle() / (math.tau * usual_gap(times))
    return torch.where(moving, centre, mean)


def refine(
    taylor: Tensor,
    noise: Tensor,
    start: Offsets,
    history: History,
    overlap: Tensor,
    band: Tensor,
    gain: bool,
) -> tuple[Offsets, Tensor]:
    """Take Gauss-Newton steps on ``sum_b x_b^H R_b^-1 x_b``, and fit each ``R_b`` anew in between.

    Args:
        taylor: Bins of unit power and their first two derivatives by the timing, on a first axis.
        noise: ``[user, bin]``, their noise variance.
        start: Where to start from; ``taylor`` is taken at its timing.
        history: Its times count.
        overlap: As for :func:`initial_turns`; likewise ``band``.
        gain: Whether to move the gains too.

    Returns:
        The offsets, and the variance ``[user, 3]`` of the errors in phase, timing and log gain.
    """
    times, present = history.sample_times(), history.present
    dopplers = _dopplers(band, _POINTS_PER_SAMPLE * times.shape[1] + 1)
    flat = (1 / dopplers.shape[1] + 0 * noise[..., None]).expand(-1, -1, dopplers.shape[1])
    grid, none = doppler_grid(dopplers, times, history.times is None), 0 * noise[..., None]
    model = DopplerModel(
        grid, flat, none, none, overlap=None if history.observed is None else overlap[:, None]
    )
    turn, shift, log_gain = start.turn, torch.zeros_like(times), start.log_gain
    for loading in _LOADINGS:
        factor = rescale(turn, log_gain.neg().exp()[:, None])[:, None, :, None]
        by = shift[:, None, None, None]
        slope = taylor[1] + rescale(taylor[2], by)
        x, slope = (taylor[0] + rescale(taylor[1] + slope, by / 2)) * factor, slope * factor
        gram = time_gram(x.flatten(2, 3))
        model = model._replace(
            noise=noise[..., None] + loading, power=model.power + 0.02 * flat * loading
        )
        model, gram, _ = roughened(model, gram, None, history.data.dtype)
        model = model.fit(gram, _FIT_ROUNDS, fast=True)
        x, slope = x.to(gram.dtype), slope.to(gram.dtype)
        precision = model.precision().conj()  # That of a column of samples.

        def terms(a: Tensor, b: Tensor, precision: Tensor = precision) -> Tensor:
            """Return ``conj(a[t]) P[t, s] b[s]`` summed over bins and series, for each group."""
            return widen(((a.mH @ b) * precision[:, :, None]).sum(1))

        plain, mixed, sloped = terms(x, x), terms(slope, x).sum(1), terms(slope, slope).sum(1)
        turn = turn * phasor(_newton(plain.real, plain.imag.sum(-1)) / -math.tau, turn.dtype)
        shift = shift - _newton(sloped.real, mixed.real.sum(-1))
        cost = plain.real.sum(1)
        if gain:  # The determinant holds the gains up, by each sample's mean share of the cost.
            own = (1 - model.noise * precision.diagonal(dim1=-2, dim2=-1).real).sum(1)
            expected = own * present
            expected = expected * (cost.sum((1, 2)) / nonzero(expected.sum(1)))[:, None]
            log_gain = log_gain - _newton(cost + expected.diag_embed(), expected - cost.sum(-1))

    curvatures = torch.stack([mean_diagonal(m) for m in (plain.real.mean(1), sloped.real, cost)], 1)
    residual = cost.sum((1, 2)) / nonzero(present.sum(1) * math.prod(x.shape[1:4]))
    return Offsets(turn, start.timing + shift, log_gain), residual[:, None] / nonzero(
        2 * curvatures
    )
