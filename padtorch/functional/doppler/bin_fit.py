"""The Doppler model of each angle-delay bin: the steps of SpectralPAD."""

from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from padtorch.core.constants import free_to_read, traceable
from padtorch.core.elementary import as_real, constant, nonzero, rescale
from padtorch.core.history import Forecast, History
from padtorch.core.precision import widen
from padtorch.functional.bins.delay_filter import keep_delay_subspace
from padtorch.functional.bins.grid_shift import ShiftedGrid, best_grid_shift, grid_ramp
from padtorch.functional.bins.noise import weak_bin_power, with_assumed_noise
from padtorch.functional.bins.pooling import BinGroups, group_bins
from padtorch.functional.bins.selection import bin_power, levelled_bins
from padtorch.functional.bins.transform import Grid, to_angle_delay
from padtorch.functional.doppler import calibration
from padtorch.functional.doppler.band import resolved_delays, unaliased_delays, usual_gap
from padtorch.functional.doppler.calibration import evidence, gains, stated_error
from padtorch.functional.doppler.completion import complete
from padtorch.functional.doppler.entries import Entries, fit_entries
from padtorch.functional.doppler.loading import with_loading, without_loading
from padtorch.functional.doppler.model import DopplerModel, filling_taps
from padtorch.functional.doppler.user_fit import Band, UserFit, fit_user
from padtorch.functional.linalg.gram import mean_diagonal

BUDGET = 0.1
_NYQUIST = 0.51
_POOLING = 0.2
_NEWEST, _OUTLIER = 3, 10.0  # Samples, and times the median model error.
# With few snapshots the user's spectrum has taken up model error, so the bins start from more.
_MODEL_ERROR_PER_SCATTER = 50.0
_FILLED_NOISE = 2.0  # Over that of the soundings: gaps are filled with errors of about its size.


@traceable
class BinPlan(NamedTuple):
    """How bins are grouped and fitted.

    Attributes:
        own: How many bins get a filter of their own.
        by_beam: Whether the others share one filter for each beam, or one in all.
        loaded_rounds: The rounds at the precision of the data.
        rounds: Those that follow in double precision.
        alias_rounds: More of the last kind, in a band beyond the sampling rate, where aliases
            must die out.
        grids: On how many grids, with beams in between each other's, whole samples are fitted.
    """

    own: int
    by_beam: bool = False
    loaded_rounds: int = 4
    rounds: int = 2
    alias_rounds: int = 2
    grids: int = 1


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
        series, own = self.groups.stats.series, self.groups.places.shape[1]
        signs = evidence(self.doppler, self.user, taps, error, share, series, own)
        unexplained = self.doppler.model_error.mean(-1, keepdim=True).expand_as(error)
        return taps, torch.stack([error, unexplained], -1) * self.power()[..., None, None], signs

    def predict(self, taps: Tensor, gain: Tensor) -> Tensor:
        """Return the channel that the taps give, with a ``gain`` ``[user, filter, steps]``."""
        future = self.filter(rescale(taps, gain[:, :, None]), self.bins)
        seen = None if self.seen is None else self.seen[:, 0]
        future = keep_delay_subspace(future, self.bins, self.groups.stats.noise, seen)
        return self.shifted.from_bins(future)

    def forecast(self, ahead: Tensor) -> Forecast:
        """Predict at the times ``[steps]`` or ``[user, steps]``."""
        taps, parts, signs = self.wiener(ahead)
        gain = gains(signs, constant(calibration.SHRINKAGE, signs.device))
        error = stated_error(signs, constant(calibration.ERROR, signs.device), parts)
        return Forecast(self.predict(taps, gain), error.sum(1))


class _Grouped(NamedTuple):
    """Whole samples in groups of bins. ``share`` of the samples were ``seen``."""

    shifted: ShiftedGrid
    bins: Tensor
    groups: BinGroups
    seen: Tensor | None
    share: Tensor | float

    def unit(self, gram: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return Gram matrices and their noise as shares of their level, and that level."""
        noise = self.groups.stats.noise[:, None]
        user_power = mean_diagonal(self.groups.stats.user_gram)[:, None]
        gram = with_assumed_noise(gram, user_power, self.seen)
        level = mean_diagonal(gram) / self.share + noise
        return gram * (1 / level)[..., None, None], noise / level, level

    def of_user(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return :meth:`unit` of the mean over all bins."""
        return self.unit(self.groups.stats.user_gram[:, None])

    def pooled(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return :meth:`unit` of each group, pooled with its neighbours."""
        stats = self.groups.stats
        pool = stats.pooling(stats.noise.new_full((3,), _POOLING))
        return self.unit(torch.view_as_complex(pool(as_real(stats.gram()))))


def _group(
    history: History, shifted: ShiftedGrid, plan: BinPlan, noise: Tensor | None = None
) -> _Grouped:
    """Group the bins of whole samples as PooledPAD does. The ``noise`` may be known."""
    present = None if history.observed is None else history.present
    bins = shifted.to_bins(history.data)
    groups = group_bins(bins, shifted.grid, plan.own, plan.by_beam, present).without_weak()
    if noise is not None:
        groups = groups._replace(stats=groups.stats._replace(noise=noise))
    if present is None:
        return _Grouped(shifted, bins, groups, None, 1.0)
    return _Grouped(shifted, bins, groups, present[:, None], nonzero(present.mean(-1, True)))


def _own_grids(history: History, grid: Grid, count: int) -> list[ShiftedGrid]:
    """Return the grid that fits the user best, and others with their beams in between."""
    shift = best_grid_shift(history.latest(), grid)
    ramps = [grid_ramp(history.data, grid, shift, at / count) for at in range(count)]
    return [ShiftedGrid(grid, ramp) for ramp in ramps]


def _start(user: UserFit, user_level: Tensor, level: Tensor, noise: Tensor) -> DopplerModel:
    """Return the model from which each group starts: the user's, at the group's ``level``."""
    dopplers, power, _, white, jumps, *_ = user.model
    shape, power = (-1, level.shape[1], -1), power / nonzero(power.sum(-1, keepdim=True))
    if jumps is not None:
        # An outlier among the newest samples may be a burst, which is as strong in every bin, or
        # the first sign of a jump, which is not. Each bin starts with both.
        samples = white.shape[-1]
        median = white.sort(-1).values[..., samples // 2, None]
        newest_excess = (white - _OUTLIER * median).relu()[..., -_NEWEST:]
        excess = torch.nn.functional.pad(newest_excess, (max(0, samples - _NEWEST), 0))
        white = white - excess * (1 - user_level / level).relu()[..., None]
        jumps = (jumps + torch.nn.functional.pad(excess[..., 1:], (0, 1))).expand(shape)
    white = white * (1 + _MODEL_ERROR_PER_SCATTER * user.scatter.view(-1, 1, 1))
    return DopplerModel(dopplers, power.expand(shape), noise[..., None], white.expand(shape), jumps)


def _without_aliases(
    model: DopplerModel, grams: Tensor, seen: Tensor | None, band: Tensor, rounds: int
) -> DopplerModel:
    """Fit on for the users whose band reaches beyond the sampling rate."""
    wide = (band * usual_gap(model.grid.times)[:, 0] > _NYQUIST).view(-1, 1, 1)
    if free_to_read(wide) and not wide.any():
        return model
    longer = model.fit(grams, rounds, seen, fast=True)
    names = ("power", "model_error", "jumps", "rank")
    fitted: Any = {name: getattr(longer, name).where(wide, getattr(model, name)) for name in names}
    return model._replace(**fitted)


def _fit_groups(grouped: _Grouped, user: UserFit, plan: BinPlan, uneven: bool) -> BinModel:
    """Fit each group's model, from the user's."""
    shifted, bins, groups, seen, _ = grouped
    grams, noise, level = grouped.pooled()
    start = _start(user, grouped.of_user()[2], level, noise)
    loaded, loaded_grams, loaded_seen = with_loading(start, grams, seen, bins.dtype)
    loaded = loaded.fit(loaded_grams, plan.loaded_rounds, loaded_seen, fast=True)
    if uneven and not plan.rounds:
        loaded = _without_aliases(loaded, loaded_grams, loaded_seen, user.band, plan.alias_rounds)
    doppler = without_loading(loaded, start.grid, start.noise)
    if plan.rounds:
        doppler = doppler.fit(grams, plan.rounds, seen, fast=True)
    if uneven and plan.rounds:
        doppler = _without_aliases(doppler, grams, seen, user.band, plan.alias_rounds)
    return BinModel(shifted, bins, groups, doppler, level, user, seen)


def _fit_whole(history: History, grid: Grid, plan: BinPlan, max_doppler: Band) -> list[BinModel]:
    """Fit whole samples: first the user, on the band that explains it best, and then its bins."""
    grouped = [_group(history, own, plan) for own in _own_grids(history, grid, plan.grids)]
    gram, noise, _ = grouped[0].of_user()
    user = fit_user(history, gram, noise[:, 0], grouped[0].seen, max_doppler)
    return [_fit_groups(each, user, plan, history.times is not None) for each in grouped]


def _fit_filled(
    history: History, grid: Grid, plan: BinPlan, user: UserFit, noise: Tensor
) -> BinModel:
    """Fit samples whose gaps were filled, for which the user's fit and the noise are known."""
    grouped = _group(history, _own_grids(history, grid, 1)[0], plan, noise)
    scatter = user.model.deviance(grouped.of_user()[0], grouped.seen)[1]
    user = user._replace(scatter=scatter)
    return _fit_groups(grouped, user, plan, history.times is not None)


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


def _fit_parts(history: History, grid: Grid, plan: BinPlan, max_doppler: Band) -> BinModel:
    """Fit soundings that each cover some antennas or tones, by a step of EM."""
    data, present, real = history.data, history.present, history.data.real.dtype
    # 1. Fit the user to each entry's own samples, and fill the entry's gaps from those.
    entries = Entries.of(history)
    user, power = fit_entries(history, entries, max_doppler, jumps=True)
    filled = entries.filter(filling_taps(user.model, history.sample_times(), entries.seen))
    ever = nonzero(widen(history.mask.any(1).flatten(1)).mean(1, keepdim=True))
    filled = rescale(filled, (present / ever)[..., None, None, None]).to(data.dtype)
    # 2. Soundings of a share of the entries are worth whole ones with more noise.
    coverage = nonzero(widen(history.mask.flatten(1)).mean(1))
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
        model = _fit_filled(whole, grid, plan, user, noise)
        model = model._replace(usable=usable.to(real)[:, None, None, None])
        bins, smooth = _completed(model, data, mask)
        filled = smooth + rescale(data - smooth, mask)
    return model._replace(bins=bins)


def fit_planned(history: History, grid: Grid, plan: BinPlan, max_doppler: Band) -> list[BinModel]:
    """Fit a chunk of :func:`map_histories` on each grid. Partial soundings get one grid."""
    if history.is_partial():
        return [_fit_parts(history, grid, plan, max_doppler)]
    return _fit_whole(history, grid, plan, max_doppler)


def spectral_plan(bins: int, budget: float | None = None) -> BinPlan:
    """Return SpectralPAD's plan for so many bins."""
    return BinPlan(*levelled_bins(bins, budget, BUDGET))


def fit_bins(
    history: History, grid: Grid, max_doppler: Band = None, plan: BinPlan | None = None
) -> BinModel:
    """Do :func:`fit_planned` on one grid; by default as SpectralPAD does."""
    plan = plan or spectral_plan(grid[1] * grid[2] * history.data.shape[-1])
    return fit_planned(history, grid, plan, max_doppler)[0]
