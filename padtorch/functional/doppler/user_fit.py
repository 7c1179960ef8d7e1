"""The Doppler model of a whole user, on a band that the data chooses."""

from typing import NamedTuple

import torch
from torch import Tensor

from padtorch.core.constants import traceable
from padtorch.core.history import History
from padtorch.functional.doppler.band import NEAR_ALIAS, resolved_band, usual_gap
from padtorch.functional.doppler.grid import centred_points, doppler_grid
from padtorch.functional.doppler.model import DopplerModel
from padtorch.functional.doppler.rough import resumed, roughened

POINTS_PER_SAMPLE = 18  # Of the grid: six to a resolution cell even in the widest band.
_COARSE = 2  # The bands are compared on a grid with this many times fewer points.
_ROUNDS, _FINE_ROUNDS = 8, 6  # More would starve the frequencies that only weak bins need.
_BANDS = 12
_NARROWEST = 0.25  # In resolution cells of the whole history; only a static channel lies below.
_CROWDING = 1.6  # Wide bands lie closer together, because there aliases must be kept out.
# The penalties of a band: on moving at all, for each sample; on each resolution cell under partial
# soundings; and on its jumps, with which a band that is too narrow would otherwise follow the
# channel.
_MOTION_COST, _PARTIAL_WIDTH_COST, _JUMP_COST = 0.9, 2.0, 3.0
_FAR_DOPPLER = 0.01  # The starting power beyond the sampling rate, over that within it.
_START_MODEL_ERROR = 0.03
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
    narrowest = (_NARROWEST / _span(times)).clamp(widest / 300, widest)
    share = torch.linspace(1, 0, _BANDS - 1, dtype=times.dtype, device=times.device) ** _CROWDING
    bands = widest * (narrowest / widest) ** share
    if history.sounding():  # The band that ends at a near alias must be among them.
        edge = resolved_band(history, NEAR_ALIAS)[:, None]
        bands = bands.scatter(1, (bands / edge).log().abs().argmin(1, keepdim=True), edge)
    return torch.nn.functional.pad(bands, (1, 0))


def _flat_model(
    times: Tensor, even: bool, band: Tensor, noise: Tensor, jumps: bool, dtype: torch.dtype
) -> DopplerModel:
    """Return the model that a fit starts from, for a ``band`` and a ``noise`` ``[user]``."""
    band, gaps = band[:, None], times.diff()
    frequencies = band * centred_points(POINTS_PER_SAMPLE // _COARSE * times.shape[1], band.device)
    usual = usual_gap(times)
    # Uneven times can resolve Dopplers beyond the sampling rate, but those need firmer evidence.
    flat = 1 / (1 + (frequencies * usual / 1.05) ** 32) + _FAR_DOPPLER
    chance = (_START_JUMP * (gaps / usual).square()).clamp(max=_LARGEST_START_JUMP) * (band > 0)
    return DopplerModel(
        doppler_grid(frequencies, times, even, dtype),
        (flat / flat.sum(-1, keepdim=True))[:, None],
        noise.view(-1, 1, 1),
        torch.full_like(times[:, None, : None if jumps else 1], _START_MODEL_ERROR),
        torch.nn.functional.pad(chance, (0, 1))[:, None] if jumps else None,
    )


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
    times, even = history.sample_times(), history.times is None
    bands = (
        _bands(history) if max_doppler is None else (torch.zeros_like(noise) + max_doppler)[:, None]
    )
    count = bands.shape[1]

    def each(x: Tensor) -> Tensor:  # The bands count as further users.
        return x.repeat_interleave(count, 0)

    # The noise of partial soundings is fitted too, and may lie far below a rough fit's loading.
    dtype = gram.dtype if history.is_partial() else history.data.dtype
    model = _flat_model(each(times), even, bands.flatten(), each(noise), jumps, dtype)
    grams, gaps = each(gram), None if seen is None else each(seen)
    if not history.is_partial():
        model, grams, gaps = roughened(model, grams, gaps, dtype)
    model = model.fit(grams, _ROUNDS, gaps, fast=True)
    cost, scatter = (x.view(-1, count).double() for x in model.deviance(grams, gaps))
    scatter = scatter.amin(1, keepdim=True)
    cells = 2 * bands * _span(times)
    # The noise of partial soundings is not known beforehand, and a wide band would take it up.
    width = _PARTIAL_WIDTH_COST * cells if history.is_partial() else cells.sqrt()
    cost = cost + scatter * (_MOTION_COST * times.shape[1] * (bands > 0) + width)
    if model.jumps is not None:
        cost = cost + _JUMP_COST * model.jumps.sum(-1).log1p().view(-1, count)
    best = cost.nan_to_num(torch.inf).argmin(1) + count * torch.arange(
        bands.shape[0], device=cost.device
    )
    band, power = bands.flatten()[best], model.power[best]
    power = torch.nn.functional.interpolate(power, scale_factor=_COARSE, mode="linear") / _COARSE
    grid = doppler_grid(band[:, None] * centred_points(power.shape[-1], band.device), times, even)
    ended = None if model.jumps is None else model.jumps[best]
    model = model._replace(power=power, model_error=model.model_error[best], jumps=ended)
    chosen = resumed(model, grid, noise.view(-1, 1, 1)).fit(gram, _FINE_ROUNDS, seen, fast=True)
    return UserFit(chosen, band, scatter[:, 0])
