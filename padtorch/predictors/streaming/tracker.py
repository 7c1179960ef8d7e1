"""OffGridPAD with a memory."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from padtorch.channel.array import PanelArray
from padtorch.core.checks import Horizon, ShortHistoryError, check_int
from padtorch.core.chunks import chunk_size
from padtorch.core.elementary import constant
from padtorch.core.history import Forecast
from padtorch.core.precision import always_mixed, without_autocast
from padtorch.core.records import Soundings, put, row_index, take
from padtorch.core.threads import may_hand_over, run_on_workers
from padtorch.functional.doppler.unknown import with_unknown
from padtorch.functional.paths import tracking
from padtorch.functional.paths.blending import blended, tested_share
from padtorch.functional.paths.tracks import WINDOW, Factors, Phase, Setup, Tracks
from padtorch.functional.repair.alignment import align, refocused
from padtorch.functional.repair.following import align_to, gain_over
from padtorch.predictors.base import checked_array
from padtorch.predictors.spectral_pad import SpectralPAD
from padtorch.predictors.streaming.cell import Cell
from padtorch.predictors.streaming.windows import by_window
from padtorch.predictors.wrappers.repair import Aligned

_SPREAD = 8  # Users who join together search over so many pushes, so that no push does all.
_REFOCUSED = 32  # Soundings. With half as many, a dense channel loses 1 dB.
# In nepers, 0.15 dB. A steady radio shows smaller changes of gain by chance, and the autofocus's
# own errors would then be taken for the next ones.
_LEAST_REFOCUSED = 0.017
_FEWEST_SOUNDINGS = tracking.HELD_OUT[0] + 2  # With fewer, the paths are dropped.


class Tracker(Cell):
    """Follows each user's paths from sounding to sounding, and predicts from them.

    The model is that of :func:`padtorch.functional.off_grid_pad`. Each push solves for the paths'
    amplitudes on the newest 20 to 48 soundings. Every 4 to 16 soundings, Gauss-Newton steps move
    the paths on from where they were. Before they do, a backtest on soundings that the paths have
    not seen gives their error, and the least-squares weight with which they are blended with
    SpectralPAD. A sounding far from its prediction is a jump: SpectralPAD takes over, and the
    search starts anew.

    It has the methods of :class:`Stream`, takes any times and masks, and passes no gradients.

    Args:
        array: The base station's array.
        horizon: The steps to predict, in periods.
        align: Remove each sounding's phase, timing and gain, by comparing it with its prediction.
            The prediction is then right only up to those, as with :class:`Aligned`.
        per_rx: With ``align``, let each of a user's antennas have a phase of its own.
        max_paths: The most paths of a user; it gets more than 192 only if it needs them. Its
            state takes 4 MB at the default.
        max_doppler: As for :class:`SpectralPAD`.
        period: As for :class:`Stream`; likewise ``max_age`` and ``response``. Small errors of the
            array are fitted with the paths anyway.

    >>> tracker = Tracker(PanelArray(), horizon=2)
    >>> for _ in range(3):
    ...     tracker.push(torch.ones(1, 2, 32, 51, dtype=torch.complex64), users=["car"])
    >>> tracker.forecast().error.shape
    torch.Size([1, 2])
    """

    _RECORDS = (*Cell._RECORDS, ("_tracks", Tracks), ("_factors", Factors))
    _tracks: Tracks
    _factors: Factors

    def __init__(
        self,
        array: PanelArray,
        horizon: Horizon = (8,),
        align: bool = False,
        *,
        per_rx: bool = False,
        max_paths: int = tracking.MOST_ROOM,
        max_doppler: float | None = None,
        period: float = 1.0,
        max_age: float | None = None,
        response: Tensor | None = None,
    ) -> None:
        super().__init__(WINDOW, period, max_age, response)
        check_int(max_paths, "max_paths", high=512)
        if per_rx and not align:
            raise ValueError("per_rx is an option of aligning; add align=True")
        self.array, self.max_paths = checked_array(array), max_paths
        self.align, self.per_rx = align, per_rx
        self.predictor = SpectralPAD(array, horizon, max_doppler=max_doppler)

    def _settings(self) -> dict[str, Any]:
        own = {"grid": self.array.grid, "align": self.align, "max_paths": self.max_paths}
        return super()._settings() | own | ({"per_rx": True} if self.per_rx else {})

    push, _run = always_mixed(Cell.push), always_mixed(Cell._run)

    def _new_rows(self, count: int, sample: Tensor) -> list[Any]:
        kept = self._tracks.point_power.shape[1] if self._records else 0  # An old state has more.
        tracks = Tracks.empty(count, self.max_paths, sample, self.array.grid, kept)
        points = tracks.point_power.shape[1]
        factors = Factors(sample.new_zeros(count, points, points))
        return [*super()._new_rows(count, sample), tracks, factors]

    @property
    def _setup(self) -> Setup:
        return Setup(
            self.array.grid, max(self.predictor.steps), self.predictor.max_doppler, self.align
        )

    def _in_pieces(self, work: Callable[[Tensor], None], rows: Tensor) -> None:
        """Work on a few rows at a time. A piece touches only its own, so threads share them."""
        data = self._soundings.data
        user_bytes = max(self._factors.factor[0].nbytes, data[0].nbytes)

        def task(piece: Tensor) -> None:
            with torch.no_grad(), without_autocast(data):
                work(piece)

        pieces = rows.split(chunk_size(user_bytes, data.device)) if len(rows) else ()
        if len(pieces) > 1 and may_hand_over(data):
            return run_on_workers([partial(task, piece) for piece in pieces])
        for piece in pieces:
            task(piece)

    def _step(self, step: Callable[..., tuple[Tracks, Soundings]], rows: Tensor) -> None:
        tracks, soundings = take(self._tracks, rows), take(self._soundings, rows)
        found = step(tracks, soundings, self._setup)
        put(self._tracks, rows, found[0], tracks)
        put(self._soundings, rows, found[1], soundings)

    def _pushed(self, rows: Tensor) -> None:
        tracks, counts = self._tracks, self._soundings.counts[rows]
        tracks.since[rows] = (tracks.since[rows] + 1).minimum(counts)
        tracks.due[rows] -= 1
        tracks.phase[rows[counts < _FEWEST_SOUNDINGS]] = Phase.WAITING
        # 1. Compare the sounding with its prediction.
        jumped, unsteady = self._jumps(rows[tracks.phase[rows] != Phase.WAITING])
        self._in_pieces(self._refocus_gains, unsteady)
        tracks.phase[jumped], tracks.since[jumped] = Phase.WAITING, 1
        # 2. Search for the paths of users who have none, and move those that are due.
        waiting = tracks.phase[rows] == Phase.WAITING
        ready = tracks.since[rows] >= tracking.FIRST_SEARCH + rows % _SPREAD
        due = rows[~waiting & (tracks.due[rows] <= 0)]
        self._in_pieces(self._search, rows[waiting & ready])
        self._in_pieces(self._refit, due)
        # 3. Solve for the amplitudes.
        self._in_pieces(self._solve, rows[tracks.phase[rows] != Phase.WAITING])

    def _jumps(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Align and test the newest sounding of these rows.

        Return those that have jumped, and of the others those whose gains need refocusing.
        """
        data = self._soundings.data
        jumped, unsteady = found = data.new_zeros(2, len(data), dtype=torch.bool)

        def test(piece: Tensor) -> None:
            tracks, at = take(self._tracks, piece), row_index(piece, data.device)
            soundings = take(self._soundings, piece)
            newest, expected = tracking.expected_sounding(tracks, soundings, self._setup)
            updated, grid = tracks, self.array.grid
            if self.align:
                sample = align_to(newest.data, expected, tracks.noise, grid, self.per_rx)
                data[at, -1:] = (sample * tracks.scale.view(-1, 1, 1, 1, 1)).to(data.dtype)
                # The earlier soundings take the gain of the newest, so the level cannot wander.
                gain = gain_over(sample, expected, tracks.noise, grid)
                data[at, :-1] *= gain.to(data.dtype)
                newest = newest._replace(data=sample / gain)
                unsteady[at] = gain.flatten().log().abs() > _LEAST_REFOCUSED
                updated = tracks._replace(scale=tracks.scale * gain.flatten())
            stretch = tracking.gap_stretch(soundings)
            updated, jumped[at] = tracking.tested(updated, newest, expected, stretch)
            put(self._tracks, piece, updated, tracks)

        self._in_pieces(test, rows)
        if not len(rows):
            return rows, rows
        jumped, unsteady = found.cpu()[:, rows]
        return rows[jumped], rows[unsteady & ~jumped]

    def _refocus_gains(self, rows: Tensor) -> None:
        """Mend the newest soundings' gains, whose errors would otherwise feed the next ones."""
        tracks, data = take(self._tracks, rows), self._soundings.data
        history = tracks.recent(take(self._soundings, rows), tracks.since.clamp(max=_REFOCUSED))
        factor = refocused(history, self.array.grid, self.per_rx, gain=True).abs()
        since_oldest = (factor / factor[:, :1]).to(data.dtype)
        data[row_index(rows, data.device), -factor.shape[1] :] *= since_oldest

    def _search(self, rows: Tensor) -> None:
        """Search for paths. Until they can be predicted, soundings are stored unaligned."""
        counts, grid = self._tracks.since[rows], self.array.grid
        for count in counts.unique().tolist() if self.align else ():
            same = rows[counts == count]
            data, times, observed = take(self._soundings, same).window(count)
            sounding = {"times": times, "observed": observed}
            aligned = align(data, per_rx=self.per_rx, grid=grid, **sounding)  # type: ignore[arg-type]
            self._soundings.data[row_index(same, data.device), -count:] = aligned
        self._step(tracking.searched, rows)

    def _refit(self, rows: Tensor) -> None:
        """Move the paths on, after mending what aligning to their predictions has let drift."""
        if self.align:
            tracks, data = take(self._tracks, rows), self._soundings.data
            history = tracks.recent(take(self._soundings, rows), tracks.next_span)
            turns = refocused(history, self.array.grid, self.per_rx).to(data.dtype)
            data[row_index(rows, data.device), -turns.shape[1] :] *= turns
        self._step(tracking.refitted, rows)

    def _solve(self, rows: Tensor) -> None:
        tracks, factors = take(self._tracks, rows), take(self._factors, rows)
        found = tracking.solved(tracks, factors, take(self._soundings, rows), self._setup)
        put(self._tracks, rows, found[0], tracks)
        put(self._factors, rows, found[1], factors)

    def _per_bin(
        self, rows: Tensor, steps: Tensor | None, counts: Tensor, result: Forecast
    ) -> None:
        """Fill in SpectralPAD's forecast for the users whose paths do not count alone."""
        tracks = take(self._tracks, rows)
        waiting = (tracks.phase == Phase.WAITING) | (counts < 2)
        alone = ~waiting & (tracks.phase == Phase.TESTED) & (tested_share(tracks) == 1).cpu()
        raw: nn.Module = self.predictor
        if self.align:
            raw = Aligned(self.predictor, per_rx=self.per_rx)
        # With paths, the soundings since the last jump are aligned already.
        lengths = torch.where(waiting | (not self.align), counts, counts.minimum(tracks.since))
        lengths = lengths.clamp(max=tracking.BINS_WINDOW)
        for predictor, chosen in ((raw, waiting), (self.predictor, ~waiting & ~alone)):
            if not len(places := chosen.nonzero()[:, 0]):
                continue
            at, some = (
                row_index(places, result.mean.device),
                None if steps is None else steps[places],
            )
            try:
                soundings = take(self._soundings, rows[places])
                found = by_window(predictor, soundings, some, lengths[places], True)
                result.mean[at], result.error[at] = found
            except ShortHistoryError:
                if chosen.all():
                    raise
                result.mean[at], result.error[at] = torch.nan, torch.nan

    @torch.no_grad()
    def _predict(
        self, rows: Tensor, steps: Tensor | None, counts: Tensor, forecast: bool
    ) -> list[Tensor]:
        data, own = self._soundings.data, self.predictor.steps
        ahead = constant(own, torch.device("cpu")).expand(len(rows), -1) if steps is None else steps
        mean = data.new_zeros(*ahead.shape, *data.shape[2:])
        result = Forecast(mean, mean.real.new_zeros(ahead.shape))
        self._per_bin(rows, steps, counts, result)

        def blend(places: Tensor) -> None:
            times = ahead[places].to(data.device, non_blocking=True)
            tracks, bins = take(self._tracks, rows[places]), take(result, places)
            heard = take(self._soundings, rows[places])
            found = blended(tracks, bins, times, self.array.grid)
            if heard.is_masked(counts[places]).any():
                found = with_unknown(found, heard.recent(counts[places]))
            put(result, places, found)

        has_paths = (self._tracks.phase[rows] != Phase.WAITING) & (counts > 1)
        self._in_pieces(blend, has_paths.nonzero()[:, 0])
        return list(result)
