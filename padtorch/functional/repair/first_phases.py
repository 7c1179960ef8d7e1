"""A first estimate of each sounding's phase, from the lag products of single bins.

Bins are ``[user, bin, group, series, time]``. The series of a group share their phases. Several
starts are tried side by side, so phase steps are ``[user, start, group, time]``.
"""

import math

import torch
from torch import Tensor

from padtorch.core.constants import identity
from padtorch.core.elementary import abs2, phasor, rescale, unit_phase
from padtorch.core.neighbours import newest_seen
from padtorch.core.precision import wide_complex, wide_real, widen
from padtorch.functional.doppler.grid import centred_points
from padtorch.functional.repair.centring import COMPACT, spectrum_centre

_STARTS = 6  # Bins that are tried as the phase reference, since one alone may fade.
_ALTERNATIONS = 3  # Of Dopplers and steps. The autofocus does the rest.
_CHOICE = 1  # After so many of them, only the best start goes on.
_SEARCH_POINTS = 191  # Odd, so that zero is among them. Each is 1% of the band's edge wide.
_FAR_COST = 0.3  # A Doppler at the edge of the search counts this much less than one in its middle.
_LINKED = 0.5  # Two samples are compared if they share this much of what the best pair does.


def _predecessors(overlap: Tensor) -> Tensor:
    """Return ``[user, u, t]``: 1 if ``u`` is the last sample before ``t`` that overlaps it."""
    best = overlap.triu(1).amax(1, keepdim=True)
    linked = (overlap > _LINKED * best).triu(1)
    sample = torch.arange(overlap.shape[1], device=overlap.device)[:, None]
    return linked & (sample == newest_seen(linked))


def _starting_steps(products: Tensor, weight: Tensor) -> Tensor:
    """Return the phase steps of the bins that suit best as a reference.

    A reference must be strong and narrow, so that its lag products are large and steady.
    """
    size = abs2(products.detach()).sqrt().flatten(2)
    merit = size.sqrt().mean(-1) * weight
    starts = merit.topk(min(_STARTS, products.shape[1])).indices
    index = starts[..., None, None].expand(-1, -1, *products.shape[2:])
    return unit_phase(products.gather(1, index))


def _peaks(products: Tensor, steps: Tensor, probes: Tensor) -> tuple[Tensor, Tensor]:
    """Return the height and the place ``[user, start, bin]`` of each bin's best Doppler."""
    turned = torch.einsum("ubgt,ukgt->ukbt", products, steps.conj()).detach()
    match = (turned @ probes[:, None]).real
    prior = 1 - _FAR_COST * centred_points(_SEARCH_POINTS, probes.device).square().to(match.dtype)
    return (match * prior).max(-1)


def _best_start(height: Tensor, place: Tensor) -> tuple[Tensor, Tensor]:
    """Keep of the :func:`_peaks` only the start that has the highest."""
    best = height.sum(-1).argmax(1).view(-1, 1, 1).expand(-1, 1, height.shape[2])
    return height.gather(1, best), place.gather(1, best)


def _centred_dopplers(height: Tensor, place: Tensor, dopplers: Tensor) -> Tensor:
    """Return the Dopplers of the :func:`_peaks`, less the centre of each start's spectrum."""
    found = dopplers.gather(1, place.flatten(1)).view_as(place)
    grid = dopplers.repeat_interleave(place.shape[1], 0)
    power = widen(height.relu().flatten(0, 1))
    spectrum = torch.zeros_like(grid).scatter_add(1, place.flatten(0, 1), power)
    centre = spectrum_centre(spectrum, grid, COMPACT)
    return found - centre.view(*place.shape[:2], 1)


def _summed_steps(steps: Tensor, predecessors: Tensor) -> Tensor:
    """Return each sample's phase ``[user, group, time]``: the sum of the steps along its chain."""
    eye = identity(predecessors.shape[1], wide_real(), predecessors.device)
    chains = torch.linalg.solve_triangular(eye - widen(predecessors), eye, upper=True)
    return widen(steps.angle()) @ chains


def initial_turns(
    x: Tensor, weight: Tensor, times: Tensor, overlap: Tensor, band: Tensor
) -> Tensor:
    """Return phases ``[user, group, time]`` that leave each bin near a Doppler of its own.

    Whole samples decorrelate within milliseconds, but single bins do not. With ``u`` the last
    sample that overlaps ``t``, the Dopplers ``f_b`` and the phase steps ``s_t`` are fitted in turn,
    as in phase gradient autofocus (Wahl, Eichel, Ghiglia and Jakowatz, 1994)::

        z_bt = x_b(t) conj(x_b(u)) ~ s_t exp(2 pi j f_b (t - u))         (1) the lag products
        f_b = argmax_f Re sum_t z_bt conj(s_t) exp(-2 pi j f (t - u))    (2)
        s_t = phase of sum_b z_bt exp(-2 pi j f_b (t - u))               (3)

    At even times that is a fit of rank one.

    Args:
        x: Bins of unit power.
        weight: ``[user, bin]``, their say.
        times: ``[user, time]``.
        overlap: ``[user, time, time]``, from 0 to 1.
        band: ``[user]``, the Dopplers to search.
    """
    predecessors = _predecessors(overlap)
    before = x @ predecessors[:, None, None].to(x.dtype)
    products = (x * before.conj()).sum(3)  # (1)
    weighted = rescale(products, weight.to(x.real.dtype)[..., None, None])
    lags = times - (times[..., None] * predecessors).sum(1)
    dopplers = band[:, None] * centred_points(_SEARCH_POINTS, band.device)
    probes = phasor(-lags[..., None] * dopplers[:, None], x.dtype)  # [user, time, doppler]

    steps = _starting_steps(products, weight)
    for done in range(_ALTERNATIONS):
        height, place = _peaks(weighted, steps, probes)  # (2)
        if done == _CHOICE:
            height, place = _best_start(height, place)
        found = _centred_dopplers(height, place, dopplers)
        undone = phasor(-found[..., None] * lags[:, None, None], x.dtype)
        steps = unit_phase(torch.einsum("ubgt,ukbt->ukgt", weighted, undone))  # (3)
    return phasor(_summed_steps(steps[:, 0], predecessors) / -math.tau, wide_complex())
