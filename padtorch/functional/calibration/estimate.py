"""Estimating the response of a base station from its users' histories alone."""

from functools import partial

import torch
from torch import Tensor

from padtorch.core.checks import check_samples
from padtorch.core.constants import readable
from padtorch.core.elementary import nonzero
from padtorch.core.frame import map_histories
from padtorch.core.gradients import warn_of_gradient
from padtorch.core.history import History
from padtorch.core.precision import without_autocast
from padtorch.functional.bins.transform import Grid, check_grid
from padtorch.functional.calibration.pooling import pooled_response
from padtorch.functional.calibration.sharpness import sharpest_phases
from padtorch.functional.doppler.band import NEAR_ALIAS, resolved_band, without_stale
from padtorch.functional.paths.observation import observe
from padtorch.functional.paths.search import search_paths
from padtorch.functional.repair.alignment import align_live
from padtorch.functional.repair.missed import without_missed

# The most paths and the rounds of each search. The first have too few paths to take up the ripple
# as echoes, and the last leaves so little over that the factors become exact.
_SEARCHES = ((8, 1), (8, 1), (24, 2), (96, 6))
_OWN_WEIGHT = 0.1  # Of the mean. Where a user's channel fades below it, its own fit stands in.
_MOST_SAMPLES = 32  # Of each user, the newest. Over more, the paths drift.
_SEARCH_COST = 1.5  # In copies of a history.


def _of_each_user(chunk: History, grid: Grid, most: int, rounds: int) -> list[Tensor]:
    """Return each user's plain estimate of the logarithm, and its precision."""
    chunk = without_stale(chunk)
    found = search_paths(observe(chunk, grid, resolved_band(chunk, NEAR_ALIAS)), most, rounds)
    total, weight = found.evidence
    precision = weight.mean((1, 2), True)
    prior = _OWN_WEIGHT * precision
    plain = (total + prior * found.response) / nonzero(weight + prior)
    return [plain, precision.flatten()]


def _likelier(history: History, grid: Grid, most: int, rounds: int) -> Tensor:
    """Return the logarithm of what the users' paths show to be left of the response."""
    estimate = partial(_of_each_user, grid=grid, most=most, rounds=rounds)
    options = {"method": "estimate_response", "cost": _SEARCH_COST, "degrees": (0, 0)}
    plain, precision = (
        x.nan_to_num(0, 0, 0)
        for x in map_histories(estimate, history, **options)  # type: ignore[arg-type]
    )
    return pooled_response(plain, precision, grid)


def _heard(history: History) -> History:
    """Return the newest samples of those users that were heard, on one axis and without a graph."""
    lead = history.data.ndim - 4
    history = history.newest(_MOST_SAMPLES)
    history = history.mapped(lambda x: x.detach().reshape(-1, *x.shape[lead:]).clone())
    history = without_missed(history.masked())
    if not readable(history.data):
        return history
    heard = history.present.sum(1) >= 2
    return history.mapped(lambda x: x[heard])


def blind_response(given: History, grid: Grid, align: bool = False, per_rx: bool = False) -> Tensor:
    """Do as :func:`padtorch.estimate_response`, for ``PanelArray.grid``."""
    given, history = given.checked(), given.data
    check_grid(history, grid)
    check_samples(history.shape[-4], 2, "estimate_response")
    warn_of_gradient("an estimated response passes no gradient to its histories", *given)
    with torch.inference_mode(False), torch.no_grad(), without_autocast(history):
        given, log = _heard(given), history.new_zeros(history.shape[-2:])
        if not len(given.data):
            return log.exp()

        def without(log: Tensor, history: History) -> History:
            return history._replace(data=history.data * log.neg().exp())

        def steady(history: History) -> History:
            return (
                align_live(history, None, None, grid, True, per_rx, False)[0] if align else history
            )

        # 1. Any phases and delays, by the sharpness of the spectra.
        log = log + 1j * sharpest_phases(steady(given), grid).to(log.real)
        # 2. The gains, the ripple and the rest, by the likelihood of the users' paths.
        if len(given.data) == 1:  # Nobody could confirm what one user's paths say.
            return log.exp()
        left = steady(without(log, given))
        for most, rounds in _SEARCHES:
            step = _likelier(left, grid, most, rounds)
            log, left = log + step, without(step, left)
        return log.exp()
