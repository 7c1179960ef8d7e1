"""The Doppler model of a whole user, on a band that the data chooses."""

from typing import NamedTuple

import torch
from torch import Tensor

from padtorch.core.constants import traceable
from padtorch.core.history import History
from padtorch.core.precision import widen
from padtorch.functional.doppler.band import NEAR_ALIAS, resolved_band, usual_gap
from padtorch.functional.doppler.grid import centred_points, doppler_grid
from padtorch.functional.doppler.loading import with_loading, without_loading
from padtorch.functional.doppler.model import DopplerModel

POINTS_PER_SAMPLE = 18  # Of the grid: six to a resolution cell even in the widest band.
_COARSE = 2  # The bands are compared on a grid with this many times fewer points.
_COARSE_ROUNDS = 8  # On each band: enough to tell the bands apart.
_FINE_ROUNDS = 6  # On the chosen one. More would starve the frequencies that only weak bins need.

_BANDS = 12  # The static one among them. Each costs as much as a further user.
_NARROWEST = 0.25  # In resolution cells of the whole history; only a static channel lies below.
_BAND_RANGE = 300  # The widest band over the narrowest at most, so that few bands cover the range.
_CROWDING = 1.6  # Wide bands lie closer together, because there aliases must be kept out.

# A band's penalties, in units of the Gram's scatter, as Akaike's criterion counts parameters.
_MOTION_COST = 0.9  # On moving at all, for each sample.
_PARTIAL_WIDTH_COST = 2.0  # On each resolution cell, under partial soundings.
_JUMP_COST = 3.0  # In nats, on jumps, with which too narrow a band would follow the channel.

# The spectrum starts flat up to the sampling rate, and falls beyond it like a Butterworth filter.
_PRIOR_EDGE = 1.05  # In sampling rates: just beyond 1, so that the rate itself keeps most power.
_PRIOR_STEEPNESS = 32  # At this exponent, the fall is over within a fifth of the sampling rate.
_FAR_DOPPLER = 0.01  # The starting power beyond the edge, over that within it.
_START_MODEL_ERROR = 0.03  # Of the power. A variance that started at zero would stay there.
_START_JUMP = 0.002  # Between two samples at the usual distance; it grows with the square of that,
_LARGEST_START_JUMP = 3.0  # up to this, at which the older samples hardly count.

Band = Tensor | float | None
"""The largest Doppler: of each user, of all, or None if the data shall choose it."""


@traceable
class UserFit(NamedTuple):
    """A user's ``model``, its ``band`` ``[user]``, and the ``scatter`` of its Gram around it."""

    model: DopplerModel
    band: Tensor
    scatter: Tensor


def _span(times: Tensor) -> Tensor:
    """Return the length ``[user, 1]`` of the history, with long pauses shortened."""
    return times.diff().minimum(times.shape[1] * usual_gap(times)).sum(1, keepdim=True)


def _bands(history: History) -> Tensor:
    """Return the bands ``[user, band]`` to try: from 0 to the widest that the sounding resolves."""
    times, widest = history.sample_times(), resolved_band(history)[:, None]
    narrowest = (_NARROWEST / _span(times)).clamp(widest / _BAND_RANGE, widest)
    share = torch.linspace(1, 0, _BANDS - 1, dtype=times.dtype, device=times.device) ** _CROWDING
    bands = widest * (narrowest / widest) ** share
    if history.sounding():  # The band that ends at a near alias must be among them.
        edge = resolved_band(history, NEAR_ALIAS)[:, None]
        nearest = (bands / edge).log().abs().argmin(1, keepdim=True)
        bands = bands.scatter(1, nearest, edge)
    return torch.nn.functional.pad(bands, (1, 0))


def _flat_model(
    times: Tensor, even: bool, band: Tensor, noise: Tensor, jumps: bool, dtype: torch.dtype
) -> DopplerModel:
    """Return the model that a fit starts from, for a ``band`` and a ``noise`` ``[user]``."""
    band, usual = band[:, None], usual_gap(times)
    frequencies = band * centred_points(POINTS_PER_SAMPLE // _COARSE * times.shape[1], band.device)
    grid = doppler_grid(frequencies, times, even, dtype)
    # Uneven times can resolve Dopplers beyond the sampling rate, but those need firmer evidence.
    prior = 1 / (1 + (frequencies * usual / _PRIOR_EDGE) ** _PRIOR_STEEPNESS) + _FAR_DOPPLER
    power = prior / prior.sum(-1, keepdim=True)
    model_error = torch.full_like(times[:, None, : None if jumps else 1], _START_MODEL_ERROR)
    model = DopplerModel(grid, power[:, None], noise.view(-1, 1, 1), model_error)
    if not jumps:
        return model
    after_gap = (_START_JUMP * (times.diff() / usual).square()).clamp(max=_LARGEST_START_JUMP)
    after_sample = torch.nn.functional.pad(after_gap * (band > 0), (0, 1))
    return model._replace(jumps=after_sample[:, None])


def _fit_bands(
    history: History, bands: Tensor, gram: Tensor, noise: Tensor, seen: Tensor | None, jumps: bool
) -> tuple[DopplerModel, Tensor, Tensor]:
    """Fit each of the ``bands`` ``[user, band]`` as a further user, on a coarse grid.

    Also return each fit's deviance and scatter, ``[user, band]``.
    """

    def each(x: Tensor) -> Tensor:
        return x.repeat_interleave(bands.shape[1], 0)

    times, even = each(history.sample_times()), history.times is None
    gram, noise, seen = each(gram), each(noise), None if seen is None else each(seen)
    if history.is_partial():  # Their noise is fitted too, and may lie far below the loading.
        start = _flat_model(times, even, bands.flatten(), noise, jumps, gram.dtype)
    else:
        start = _flat_model(times, even, bands.flatten(), noise, jumps, history.data.dtype)
        start, gram, seen = with_loading(start, gram, seen, history.data.dtype)
    models = start.fit(gram, _COARSE_ROUNDS, seen, fast=True)
    deviance, scatter = models.deviance(gram, seen)
    return models, widen(deviance.view_as(bands)), widen(scatter.view_as(bands))


def _band_cost(
    history: History, bands: Tensor, deviance: Tensor, scatter: Tensor, jumps: Tensor | None
) -> Tensor:
    """Return the criterion of :func:`fit_user`, ``[user, band]``."""
    times = history.sample_times()
    cells = 2 * bands * _span(times)
    # The noise of partial soundings is not known beforehand, and a wide band would take it up.
    width = _PARTIAL_WIDTH_COST * cells if history.is_partial() else cells.sqrt()
    motion = _MOTION_COST * times.shape[1] * (bands > 0)
    cost = deviance + scatter * (motion + width)
    if jumps is not None:
        cost = cost + _JUMP_COST * jumps.sum(-1).log1p().view_as(bands)
    return cost.nan_to_num(torch.inf)


def _on_fine_grid(
    models: DopplerModel, chosen: Tensor, history: History, band: Tensor, noise: Tensor
) -> DopplerModel:
    """Return the ``chosen`` ``[user]`` of the coarse fits, from which the fine fit starts."""
    coarse = models.power[chosen]
    power = torch.nn.functional.interpolate(coarse, scale_factor=_COARSE, mode="linear") / _COARSE
    jumps = None if models.jumps is None else models.jumps[chosen]
    model = models._replace(power=power, model_error=models.model_error[chosen], jumps=jumps)
    frequencies = band[:, None] * centred_points(power.shape[-1], band.device)
    grid = doppler_grid(frequencies, history.sample_times(), even=history.times is None)
    return without_loading(model, grid, noise.view(-1, 1, 1))


def fit_user(
    history: History,
    gram: Tensor,
    noise: Tensor,
    seen: Tensor | None,
    max_doppler: Band,
    jumps: bool = True,
) -> UserFit:
    """Fit one spectrum to ``[user, pattern, time, time]`` of unit power, and choose its band.

    The model is fitted on each of a few nested bands ``B``. As in Akaike's criterion, the one with
    the least deviance plus a penalty wins, where ``scatter`` is one over the number of snapshots::

        deviance + scatter (0.9 samples [B > 0] + sqrt(2 B span)) + 3 log(1 + sum(d))

    Args:
        history: Its times and its mask give the bands.
        gram: As for :meth:`DopplerModel.fit`; likewise ``seen``.
        noise: ``[user]``, the variance that is known.
        max_doppler: The band, if it is known.
        jumps: Whether the model has jumps, and a model error for each sample.
    """
    if max_doppler is None:
        bands = _bands(history)
    else:
        bands = (torch.zeros_like(noise) + max_doppler)[:, None]
    models, deviance, scatters = _fit_bands(history, bands, gram, noise, seen, jumps)
    scatter = scatters.amin(1, keepdim=True)
    best = _band_cost(history, bands, deviance, scatter, models.jumps).argmin(1)
    chosen = best + bands.shape[1] * torch.arange(bands.shape[0], device=best.device)
    band = bands.flatten()[chosen]
    start = _on_fine_grid(models, chosen, history, band, noise)
    model = start.fit(gram, _FINE_ROUNDS, seen, fast=True)
    return UserFit(model, band, scatter[:, 0])
