"""The Doppler model of each angle-delay bin: the steps of SpectralPAD."""

from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from padtorch.core.constants import readable, traceable
from padtorch.core.elementary import as_real, constant, nonzero, rescale
from padtorch.core.history import Forecast, History
from padtorch.functional.bins.delay_filter import keep_delay_subspace
from padtorch.functional.bins.grid_shift import ShiftedGrid, best_grid_shift, grid_ramp
from padtorch.functional.bins.noise import weak_bin_power
from padtorch.functional.bins.pooling import BinGroups, group_bins
from padtorch.functional.bins.selection import bin_count, bin_power
from padtorch.functional.bins.transform import Grid, to_angle_delay
from padtorch.functional.doppler import calibration
from padtorch.functional.doppler.band import resolved_delays, unaliased_delays, usual_gap
from padtorch.functional.doppler.calibration import evidence, gains, stated_error
from padtorch.functional.doppler.completion import complete
from padtorch.functional.doppler.entries import Entries, fit_entries
from padtorch.functional.doppler.model import DopplerModel, filling_taps
from padtorch.functional.doppler.rough import resumed, roughened
from padtorch.functional.doppler.user_fit import Band, UserFit, fit_user
from padtorch.functional.linalg.gram import mean_diagonal

BUDGET = 0.1
_ROUGH_ROUNDS, _BIN_ROUNDS = 4, 2  # At the precision of the data, then in double.
_ALIAS_ROUNDS = 2  # More, in a band beyond the sampling rate, where aliases must die out.
_NYQUIST = 0.51
_POOLING = 0.2
_NEWEST, _OUTLIER = 3, 10.0  # Samples, and times the median model error.
# With few snapshots the user's spectrum has taken up model error, so the bins start from more.
_MODEL_ERROR_PER_SCATTER = 50.0
_FILLED_NOISE = 2.0  # Over that of the soundings: gaps are filled with errors of about its size.


@traceable
class BinModel(NamedTuple):
    """The fitted model of a history's angle-delay bins.

    Attributes:
        shifted: The user's own grid.
        bins: Whole samples on it.
        groups: Its strong and weak bins.
        doppler: Each filter's model, as shares of its ``level`` ``[user, filter]``.
        user: The model of the whole user, from which those started.
        seen: ``[user, 1, time]``, 0 for lost samples; None if there can be none.
        usable: 0 for the delay taps that are aliases under a comb; None if there can be none.
    """

    shifted: ShiftedGrid
    bins: Tensor
    groups: BinGroups
    doppler: DopplerModel
    level: Tensor
    user: UserFit
    seen: Tensor | None
    usable: Tensor | None = None

    def power(self) -> Tensor:
        """Each filter's part ``[user, filter]`` of the mean power of an entry."""
        series = self.groups.stats.series
        return self.level * series / series.sum(1, keepdim=True)

    def filter(self, taps: Tensor, bins: Tensor) -> Tensor:
        """Apply each filter's taps ``[user, filter, time, at]`` to its bins."""
        found = self.groups.apply(taps.to(bins.dtype), bins)
        return found if self.usable is None else rescale(found, self.usable)

    def wiener(self, ahead: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the Wiener taps for these times, two parts of their error, and the evidence.

        The parts ``[user, filter, steps, 2]`` are what the model states, and its model error.
        """
        taps, error = self.doppler.taps(ahead, self.seen)
        share = self.power() / self.power().sum(1, keepdim=True)
        signs = evidence(self.doppler, self.user, taps, error, share, self.groups.stats.series)
        unexplained = self.doppler.model_error.mean(-1, keepdim=True).expand_as(error)
        return taps, torch.stack([error, unexplained], -1) * self.power()[..., None, None], signs

    def forecast(self, ahead: Tensor) -> Forecast:
        """Predict at the times ``[steps]`` or ``[user, steps]``."""
        taps, error, signs = self.wiener(ahead)
        shrinkage, correction = (
            constant(x, signs.device) for x in (calibration.SHRINKAGE, calibration.ERROR)
        )
        future = self.filter(rescale(taps, gains(signs, shrinkage)[:, :, None]), self.bins)
        future = keep_delay_subspace(future, self.bins, self.groups.stats.noise)
        return Forecast(
            self.shifted.from_bins(future), stated_error(signs, correction, error).sum(1)
        )


def _fit_whole(
    history: History, grid: Grid, own: int, user: UserFit | Band, noise: Tensor | None = None
) -> BinModel:
    """Fit whole samples. ``user`` is the user's fit if there is one, and otherwise its band."""
    present = None if history.observed is None else history.present
    seen, share = (
        (None, 1.0) if present is None else (present[:, None], nonzero(present.mean(-1, True)))
    )
    # 1. Group the bins as PooledPAD does.
    shift = best_grid_shift(history.latest(), grid)
    shifted = ShiftedGrid(grid, grid_ramp(history.data, grid, shift))
    bins = shifted.to_bins(history.data)
    groups = group_bins(bins, grid, own, present=present)
    stats = groups.stats if noise is None else groups.stats._replace(noise=noise)
    grams = torch.view_as_complex(
        stats.pooling(stats.noise.new_full((3,), _POOLING))(as_real(stats.gram()))
    )

    def unit(gram: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        level = mean_diagonal(gram) / share + stats.noise[:, None]
        return gram * (1 / level)[..., None, None], stats.noise[:, None] / level, level

    # 2. Fit the whole user, on the band that explains it best.
    gram, known, user_level = unit(stats.user_gram[:, None])
    if isinstance(user, UserFit):
        user = user._replace(scatter=user.model.deviance(gram, seen)[1])
    else:
        user = fit_user(history, gram, known[:, 0], seen, user)
    # 3. From that start, fit each group.
    grams, known, level = unit(grams)
    dopplers, power, _, white, jumps, *_ = user.model
    shape, power = (-1, level.shape[1], -1), power / nonzero(power.sum(-1, keepdim=True))
    if jumps is not None:
        # An outlier among the newest samples may be a burst, which is as strong in every bin, or
        # the first sign of a jump, which is not. Each bin starts with both.
        excess = (white - _OUTLIER * white.sort(-1).values[..., white.shape[-1] // 2, None]).relu()
        excess = torch.nn.functional.pad(
            excess[..., -_NEWEST:], (max(0, white.shape[-1] - _NEWEST), 0)
        )
        white = white - excess * (1 - user_level / level).relu()[..., None]
        jumps = jumps + torch.nn.functional.pad(excess[..., 1:], (0, 1))
    white = white * (1 + _MODEL_ERROR_PER_SCATTER * user.scatter.view(-1, 1, 1))
    jumps = None if jumps is None else jumps.expand(shape)
    start = DopplerModel(
        dopplers, power.expand(shape), known[..., None], white.expand(shape), jumps
    )
    rough, floored, gaps = roughened(start, grams, seen, bins.dtype)
    rough = rough.fit(floored, _ROUGH_ROUNDS, gaps, fast=True)
    doppler = resumed(rough, dopplers, start.noise).fit(grams, _BIN_ROUNDS, seen, fast=True)
    if history.times is not None:
        wide = (user.band * usual_gap(history.times)[:, 0] > _NYQUIST).view(-1, 1, 1)
        if not readable(wide) or wide.any():
            longer = doppler.fit(grams, _ALIAS_ROUNDS, seen, fast=True)
            fitted: Any = {
                name: getattr(longer, name).where(wide, getattr(doppler, name))
                for name in ("power", "model_error", "jumps", "rank")
            }
            doppler = doppler._replace(**fitted)
    return BinModel(shifted, bins, groups._replace(stats=stats), doppler, level, user, seen)


def _completed(model: BinModel, data: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
    """Return whole bins ``s`` that stand for partial soundings, and the channel ``h`` of them.

    ``h`` is the linear MMSE estimate from ``y = A h + n``, where ``A`` is the sampling operator
    and ``R`` is each bin's covariance without the white noise::

        S = R (R + n I)^-1        (1) the Wiener smoother of whole samples
        (n R^-1 + A) S s = A y    (2) solved by conjugate gradients
        h = S s                   (3) so any Wiener filter may be applied to s as to whole samples
    """
    shifted = model.shifted
    smoother = partial(model.filter, model.doppler.smoother(model.seen).to(data.dtype))  # (1)

    def sampling(bins: Tensor) -> Tensor:
        return shifted.to_bins(rescale(shifted.from_bins(bins), mask))

    measured = shifted.to_bins(rescale(data, mask))
    whole = complete(measured, sampling, smoother, model.groups.stats.noise, model.bins)  # (2)
    return whole, shifted.from_bins(smoother(whole))  # (3)


def _fit_parts(history: History, grid: Grid, own: int, max_doppler: Band) -> BinModel:
    """Fit soundings that each cover some antennas or tones, by a step of EM."""
    data, present, real = history.data, history.present, history.data.real.dtype
    # 1. Fit the user to each entry's own samples, and fill the entry's gaps from those.
    entries = Entries.of(history)
    user, power = fit_entries(history, entries, max_doppler, jumps=True)
    filled = entries.filter(filling_taps(user.model, history.sample_times(), entries.seen))
    ever = nonzero(history.mask.any(1).flatten(1).double().mean(1, keepdim=True))
    filled = rescale(filled, (present / ever)[..., None, None, None]).to(data.dtype)
    # 2. Soundings of a share of the entries are worth whole ones with more noise.
    coverage = nonzero(history.mask.flatten(1).double().mean(1))
    share = coverage / nonzero(present.mean(1))
    white = (user.model.noise + user.model.model_error)[:, 0]
    noise = (white * present).sum(1) / nonzero(present.sum(1)) * power
    weak = weak_bin_power(bin_power(to_angle_delay(data, grid).flatten(3))) / coverage
    noise = (_FILLED_NOISE * noise).minimum(weak) / share + 1e-16
    # 3. Fit the bins, fill the gaps from all entries at once, and do both again.
    taps = torch.arange(data.shape[-1], device=data.device)
    usable = unaliased_delays(taps, resolved_delays(history.mask, taps.shape[0]), taps.shape[0])
    mask = history.mask / share.to(real).view(-1, 1, 1, 1, 1)
    for _ in range(2):
        whole = History(filled, history.times, present[..., None, None, None] > 0)
        model = _fit_whole(whole, grid, own, user, noise)._replace(
            usable=usable.to(real)[:, None, None, None]
        )
        bins, smooth = _completed(model, data, mask)
        filled = smooth + rescale(data - smooth, mask)
    return model._replace(bins=bins)


def fit_bins(
    history: History, grid: Grid, max_doppler: Band = None, budget: float | None = None
) -> BinModel:
    """Fit a chunk of :func:`map_histories`."""
    own = bin_count(grid[1] * grid[2] * history.data.shape[-1], budget, BUDGET)
    return (_fit_parts if history.is_partial() else _fit_whole)(history, grid, own, max_doppler)
