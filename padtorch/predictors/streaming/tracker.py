"""OffGridPAD with a memory."""

from collections.abc import Hashable
from typing import Any

import torch
from torch import Tensor

from padtorch.channel.array import PanelArray
from padtorch.core.checks import Horizon, ShortHistoryError, check_int
from padtorch.core.chunks import chunk_size
from padtorch.core.elementary import abs2, constant, item_scale, nonzero, rescale
from padtorch.core.history import History
from padtorch.core.precision import guarded, without_autocast
from padtorch.functional.bins.transform import check_grid
from padtorch.functional.doppler.bin_fit import BinModel, fit_bins
from padtorch.functional.paths.amplitudes import (
    POINTS,
    amplitude_factor,
    channel_at,
    factored_amplitudes,
    principal,
    spread_paths,
)
from padtorch.functional.paths.observation import Observation, observe, observe_steady, search_band
from padtorch.functional.paths.search import search_paths
from padtorch.functional.paths.steering import Aperture, PathModel
from padtorch.functional.paths.tracking import error_growth, refit_paths
from padtorch.functional.repair.alignment import align, align_to
from padtorch.predictors.base import checked_array
from padtorch.predictors.spectral_pad import SpectralPAD
from padtorch.predictors.streaming.cell import Cell, Users

_WINDOW, _SHORTEST_WINDOW = 48, 20  # Soundings that the paths are fitted to.
_WINDOW_CYCLES = 6.0  # Of the largest Doppler. Over more of them, the paths drift too far.
_REFITS_PER_WINDOW = 3
_BINS_WINDOW = 16  # Soundings that the per-bin model and the first search see.
_FIRST_SEARCH, _SPREAD = 12, 8  # Soundings before it, and over how many more the users are spread.
_SEARCH = {"most": 96, "rounds": 6}
_HELD_OUT = (2, 8)  # The fewest and the most soundings that a backtest predicts.
_MEMORY = 0.5  # The weight of the earlier backtests.
_PATHS_ALONE = 0.75  # From this share on, the per-bin model adds too little to be worth its time.
_JUMP_NOISE, _JUMP_ERROR = 1.4, 4.0  # A sounding that misses by more than so many times is a jump.
_EDGE_ERROR = 5.0  # A fit's error at the end of its window, over its mean error.


class Tracker(Cell):
    """Follows each user's paths from sounding to sounding, and predicts from them.

    The model is that of :func:`padtorch.functional.off_grid_pad`. Each push solves for the paths'
    amplitudes on the newest 20 to 48 soundings. Every third of that window, Gauss-Newton steps move
    the paths on from where they were. Before they do, a backtest on soundings that the paths have
    not seen gives their error, and the least-squares weight with which they are blended with
    SpectralPAD. A sounding far from its prediction is a jump: SpectralPAD takes over, and the
    search starts anew.

    It has the methods of :class:`Stream`, takes any times and masks, and passes no gradients.

    Args:
        array: The base station's array.
        horizon: The steps to predict, in periods.
        align: Give each sounding the phase and timing that were predicted for it. The prediction is
            then right only up to those, as with :class:`Aligned`.
        max_paths: The most paths of a user. The memory grows with its square: 4 MB at the default.
        max_doppler: As for :class:`SpectralPAD`.
        period: As for :class:`Stream`; likewise ``max_age``.
    """

    _ON_CPU = (*Cell._ON_CPU, "since", "due", "window", "span", "tracked")

    def __init__(
        self,
        array: PanelArray,
        horizon: Horizon = (8,),
        align: bool = False,
        *,
        max_paths: int = 192,
        max_doppler: float | None = None,
        period: float = 1.0,
        max_age: float | None = None,
    ) -> None:
        super().__init__(_WINDOW, period, max_age)
        check_int(max_paths, "max_paths", high=512)
        self.array, self.align, self.max_paths = checked_array(array), align, max_paths
        self.predictor = SpectralPAD(array, horizon, max_doppler=max_doppler)

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | {
            "grid": self.array.grid,
            "align": self.align,
            "max_paths": self.max_paths,
        }

    def _identify(self, sample: Tensor, users: Users | None) -> list[Hashable]:
        ids = super()._identify(sample, users)
        check_grid(sample, self.array.grid)
        return ids

    def _new_rows(self, count: int, sample: Tensor) -> dict[str, Tensor]:
        paths, points = self.max_paths, POINTS * self.max_paths
        shapes = {
            "parameters": (4, paths),
            "power": (paths,),
            "points": (4, points),
            "point_power": (points,),
        }
        shapes |= {"origin": (4,), "sampling": (2 * _WINDOW + sample.shape[-1],), "backtest": (3,)}
        shapes |= dict.fromkeys(
            ("scale", "noise", "point_noise", "thermal", "band", "miss", "lead", "level"), ()
        )
        rows = super()._new_rows(count, sample)
        rows |= {
            k: sample.new_zeros(count, *shape, dtype=torch.float64) for k, shape in shapes.items()
        }
        rows |= {
            key: torch.zeros_like(rows["counts"])
            for key in ("since", "due", "window", "span", "tracked")
        }
        series = sample.shape[1] * self.array.grid[0]
        amplitude = sample.new_zeros(count, points, series, dtype=torch.complex128)
        return rows | {"amplitude": amplitude, "factor": sample.new_zeros(count, points, points)}

    def _set(self, rows: Tensor, **values: Tensor | float) -> None:
        for key, value in values.items():
            kept = self._state[key]
            kept[rows] = value.to(kept) if isinstance(value, Tensor) else value

    def _get(self, rows: Tensor, *keys: str) -> list[Tensor]:
        return [self._state[key][rows] for key in keys]

    def _recent(self, rows: Tensor, counts: Tensor) -> History:
        """Return each row's newest ``counts`` soundings at unit scale, padded to one length."""
        length = max(2, int(counts.max()))
        data, observed, times = (
            self._state[key][rows, -length:] for key in ("data", "observed", "times")
        )
        ages = torch.arange(length - 1, -1, -1, device="cpu")
        oldest = times.gather(1, (length - counts[:, None]).clamp(0, length - 1))
        gap = (times[:, -1:] - oldest) / (counts[:, None].clamp(2, length) - 1)
        times = torch.where(
            ages < counts[:, None], times, times[:, -1:] - ages * gap.clamp(min=1e-6)
        )
        observed = observed & (ages < counts[:, None]).to(data.device)[..., None, None, None]
        scale = 1 / self._state["scale"][rows].to(data.real.dtype).view(-1, 1, 1, 1, 1)
        return History(guarded(rescale(data, scale)), times, observed).checked().masked()

    def _channel(self, rows: Tensor, ahead: Tensor) -> Tensor:
        """Return the paths' channel at unit scale, ``ahead`` of the last solve's newest time."""
        data = self._state["data"]
        tones = torch.arange(data.shape[-1], dtype=torch.float64, device=data.device)
        amplitude, points, origin = self._get(rows, "amplitude", "points", "origin")
        ahead, dtype = ahead.to(data.device), guarded(data[:0]).dtype
        return channel_at(amplitude, points, origin, ahead, tones, self.array.grid, dtype)

    @torch.no_grad()
    def _pushed(self, rows: Tensor) -> None:
        for piece in rows.split(
            chunk_size(self._state["factor"][0].numel(), self._state["data"].device)
        ):
            with without_autocast(self._state["data"]):
                self._follow(piece)

    def _follow(self, rows: Tensor) -> None:
        state = self._state
        counts = state["counts"][rows]
        self._set(
            rows, since=(state["since"][rows] + 1).minimum(counts), due=state["due"][rows] - 1
        )
        self._set(rows[counts < _HELD_OUT[0] + 2], tracked=0)
        # 1. Compare the sounding with its prediction.
        if len(tracked := rows[state["tracked"][rows] > 0]):
            self._test(tracked)
        if self.align:
            self._align_anew(rows[state["tracked"][rows] == 0])
        # 2. Search for the paths of users who have none, and move those that are due.
        since, due, tracked = self._get(rows, "since", "due", "tracked")
        if len(new := rows[(tracked == 0) & (since >= _FIRST_SEARCH + rows % _SPREAD)]):
            self._search(new)
        if len(old := rows[(tracked > 0) & (due <= 0)]):
            self._refit(old)
        # 3. Solve for the amplitudes.
        if len(tracked := rows[state["tracked"][rows] > 0]):
            self._solve(
                tracked,
                self._observe(
                    tracked,
                    self._recent(tracked, state["span"][tracked].minimum(state["counts"][tracked])),
                ),
            )

    def _next_span(self, rows: Tensor) -> Tensor:
        """Return how many soundings a refit sees. Until the next, the solves keep that many."""
        return torch.minimum(*self._get(rows, "since", "window"))

    def _observe(self, rows: Tensor, history: History) -> Observation:
        return observe(history, self.array.grid, self._state["band"][rows])

    def _test(self, rows: Tensor) -> None:
        """Align the newest sounding, and drop the paths of users whom it does not fit."""
        data, times, observed = self._recent(rows, torch.full_like(rows, 2))
        assert times is not None and observed is not None
        sample, seen = data[:, 1:], observed[:, 1:]
        expected = self._channel(rows, -times[:, :1]) * seen
        usual, noise, thermal, scale = self._get(rows, "miss", "noise", "thermal", "scale")
        if self.align:
            sample = align_to(sample, expected, noise, self.array.grid)
            self._state["data"][rows, -1:] = (sample * scale.view(-1, 1, 1, 1, 1)).to(
                self._state["data"].dtype
            )
        coverage = seen.flatten(1).double().mean(1)
        miss = abs2(sample - expected).mean((1, 2, 3, 4)) / nonzero(coverage)
        usual = torch.where(usual > 0, usual, miss)
        limit = _JUMP_NOISE * usual + _JUMP_ERROR * (usual - thermal).relu()
        self._set(rows, miss=torch.where(coverage > 0, usual.lerp(miss, 0.2), usual))
        self._set(rows[~(miss <= limit).cpu()], tracked=0, since=1)

    def _align_anew(self, rows: Tensor) -> None:
        """Align the newest soundings among themselves, while there are no paths to predict them."""
        counts = self._state["counts"][rows].clamp(max=_FIRST_SEARCH + _SPREAD)
        for count in counts[counts > 1].unique().tolist():
            data, times, observed = self._window(rows[counts == count], count)
            found = align(data, gain=False, grid=self.array.grid, times=times, observed=observed)
            self._state["data"][rows[counts == count], -count:] = found

    def _search(self, rows: Tensor) -> None:
        self._set(rows, scale=item_scale(self._state["data"][rows, -_FIRST_SEARCH:]).flatten())
        history = self._recent(rows, self._state["since"][rows].clamp(max=_BINS_WINDOW))
        bins = fit_bins(history, self.array.grid, self.predictor.max_doppler)
        seen = observe_steady(history, bins, self.predictor.max_doppler)[0]
        model = search_paths(seen, min(_SEARCH["most"], self.max_paths), _SEARCH["rounds"])[0]
        spare = (0, self.max_paths - model.power.shape[1])
        parameters = torch.nn.functional.pad(principal(model.parameters), spare)
        power = torch.nn.functional.pad(model.power, spare)
        self._set(rows, tracked=1, miss=0, backtest=0, due=self._held_out(history))
        self._keep(rows, PathModel(parameters, power, model.noise), bins, history)

    def _held_out(self, history: History) -> Tensor:
        """Return how many soundings ``[row]`` span the horizon."""
        gap = history.sample_times().diff().mean(1).cpu()
        return (max(self.predictor.steps) / gap - 1e-6).ceil().clamp(*_HELD_OUT).long()

    def _keep(self, rows: Tensor, model: PathModel, bins: BinModel, history: History) -> None:
        """Store paths, and what the per-bin model knows of their user."""
        cycles = bins.user.band * history.sample_times().diff().mean(1)
        window = (
            (_WINDOW_CYCLES / nonzero(cycles) + _WINDOW * (cycles == 0))
            .nan_to_num()
            .clamp(_SHORTEST_WINDOW, _WINDOW)
        )
        self._set(
            rows, **model._asdict(), window=window, thermal=bins.groups.stats.noise, sampling=-1
        )
        self._set(rows, level=bins.power().sum(1))
        self._set(
            rows,
            span=self._next_span(rows),
            band=search_band(history, bins, self.predictor.max_doppler),
        )

    def _solve(self, rows: Tensor, seen: Observation) -> None:
        """Solve for the amplitudes. The factor is kept while the sampling stays as it is."""
        time, *_, tone = seen.aperture.weights
        ages = torch.nn.functional.pad(
            torch.stack([time, seen.aperture.points[0] * time], 1), (_WINDOW - time.shape[1], 0)
        )
        sampling = torch.cat([ages.flatten(1), tone], 1)
        changed = ((sampling - self._state["sampling"][rows]).abs() > 1e-6).any(1).cpu()
        if changed.any():
            parts = seen.aperture.points, seen.aperture.weights
            aperture = Aperture(*([x[changed] for x in part] for part in parts))
            wide = spread_paths(
                PathModel(*self._get(rows[changed], "parameters", "power", "noise")), aperture
            )
            self._set(
                rows[changed],
                points=wide.parameters,
                point_power=wide.power,
                point_noise=wide.noise,
            )
            self._set(
                rows[changed], factor=amplitude_factor(aperture, wide), sampling=sampling[changed]
            )
        *wide_parts, factor = self._get(rows, "points", "point_power", "point_noise", "factor")
        self._set(
            rows,
            amplitude=factored_amplitudes(seen, PathModel(*wide_parts), factor),
            origin=seen.origin,
        )

    def _refit(self, rows: Tensor) -> None:
        history = self._recent(rows, self._next_span(rows))
        held = self._held_out(history.newest(_FIRST_SEARCH))
        for count in held.unique().tolist():
            same = held == count
            part = History(*(x[same] for x in history))  # type: ignore[index]
            bins = self._backtest(rows[same], part, count)
            model = PathModel(*self._get(rows[same], "parameters", "power", "noise"))
            self._keep(rows[same], refit_paths(self._observe(rows[same], part), model), bins, part)
        # While the window fills, the paths are still being found.
        self._set(rows, due=(self._next_span(rows) // _REFITS_PER_WINDOW).maximum(held), tracked=2)

    def _backtest(self, rows: Tensor, history: History, count: int) -> BinModel:
        """Predict the newest ``count`` soundings from those before, by paths and by bins."""
        data, times, mask = history.data, history.sample_times(), history.mask
        before = mask & (torch.arange(data.shape[1], 0, -1, device=mask.device) > count).view(
            -1, 1, 1, 1
        )
        self._solve(rows, self._observe(rows, history._replace(observed=before).masked()))
        past = History(*(x[:, :-count] for x in (data, times, mask))).checked().newest(_BINS_WINDOW)
        bins, scored = fit_bins(past, self.array.grid, self.predictor.max_doppler), -(count // 2)
        ahead = times[:, scored:] - times[:, -count - 1, None]
        pair = self._channel(rows, times[:, scored:]), bins.forecast(ahead).mean
        paths, others = ((x - data[:, scored:]) * mask[:, scored:] for x in pair)
        terms = [
            (a.conj() * b).real.mean((1, 2, 3, 4))
            for a, b in ((paths, paths), (paths, others), (others, others))
        ]
        found = torch.stack(terms, 1) / nonzero(
            mask[:, scored:].flatten(1).double().mean(1, keepdim=True)
        )
        earlier = self._state["backtest"][rows]
        self._set(
            rows,
            backtest=torch.where(earlier[:, :1] > 0, found.lerp(earlier, _MEMORY), found),
            lead=ahead.mean(1),
        )
        return bins

    @torch.no_grad()
    def _predict(
        self, rows: Tensor, steps: Tensor | None, counts: Tensor, forecast: bool
    ) -> list[Tensor]:
        data = self._state["data"]
        backtest, thermal, tracked = self._get(rows, "backtest", "thermal", "tracked")
        paths, both, bins = (backtest - thermal[:, None]).unbind(1)
        share = ((bins - both) / nonzero(paths - 2 * both + bins)).nan_to_num(0).clamp(0, 1)
        share = torch.where(share > _PATHS_ALONE, 1, share) * ((tracked > 1) & (counts > 1)).to(
            data.device
        )
        count = len(self.predictor.steps) if steps is None else steps.shape[1]
        mean = data.new_zeros(len(rows), count, *data.shape[2:])
        error = mean.real.new_zeros(len(rows), count)
        if (needed := (share < 1).cpu()).any():
            some = None if steps is None else steps[needed]
            try:
                found = self._by_window(
                    self.predictor, rows[needed], some, counts[needed].clamp(max=_BINS_WINDOW), True
                )
            except ShortHistoryError:
                if needed.all():
                    raise
                found = [torch.full_like(x[needed], torch.nan) for x in (mean, error)]
            mean[needed], error[needed] = found
        if (used := (share > 0).cpu()).any():
            ahead = (
                constant(self.predictor.steps, data.device)[None]
                if steps is None
                else steps[used].to(data.device)
            )
            noise, power, level, lead, scale, window = self._get(
                rows[used], "noise", "power", "level", "lead", "scale", "span"
            )
            entries = window.to(noise) * data[0, 0].numel() / self._state["amplitude"].shape[-1]
            first = (
                _EDGE_ERROR * noise * (power > 0).sum(1) / entries
                + (noise - 1.1 * thermal[used]).relu()
            )
            columns = (x[:, None] for x in (first, paths[used].maximum(first), level))
            stated = error_growth(*columns, ahead / lead[:, None]) * scale[:, None].square()  # type: ignore[call-arg]
            future = self._channel(rows[used], ahead) * scale.view(-1, 1, 1, 1, 1)
            weight = share[used, None]
            mean[used] = (mean[used] + (future - mean[used]) * weight[..., None, None, None]).to(
                mean.dtype
            )
            error[used] = (error[used] + (stated - error[used]) * weight).to(error.dtype)
        return [mean, error]
