"""Scoring drops."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from padtorch.channel.windows import Window
from padtorch.core.checks import ShortHistoryError
from padtorch.core.chunks import map_chunks
from padtorch.core.clock import clock
from padtorch.core.elementary import abs2
from padtorch.core.notes import Note
from padtorch.data.sources import CaseSource, Piece
from padtorch.evaluation.running.flops import counted_flops
from padtorch.evaluation.running.methods import Contender, evaluating
from padtorch.metrics.accuracy import nmse, sgcs, turn_onto
from padtorch.metrics.rate import ezf_precoder, rates_at
from padtorch.task import Task
from padtorch.task.measures import Measure, measured
from padtorch.task.scoring import comparable, scored_entries

_RATE_STEPS = 4  # The rates of this many steps are computed at once.


@dataclass(frozen=True)
class Score:
    """How one method did on one drop. The scored steps are those of ``Task.scored``.

    Attributes:
        ratio: ``[user, step]``, the error power over the channel's. In an aligned case, it and all
            other errors leave out each sample's common phase, timing and gain.
        error: ``[user]``, the same over the scored steps.
        aligned: ``[user]``, that error as an aligned case has it.
        sgcs: ``[user]``.
        by_tone: ``[freq]``, the mean error power over the channel's.
        rates: ``[snr, scored step]``, the sum rate.
        perfect_rate: ``[scored step]``, the sum rate with perfect CSI at the first SNR.
        by_instant: ``[instant]``, the mean of ``error`` over users.
        seconds: The model's own time for one user.
        preparation_seconds: That of repairing and resampling its history, or None without those.
        metrics: ``[user, metric]``, the user's own.
    """

    ratio: np.ndarray
    error: np.ndarray
    aligned: np.ndarray
    sgcs: np.ndarray
    by_tone: np.ndarray
    rates: np.ndarray
    perfect_rate: np.ndarray
    by_instant: np.ndarray
    seconds: float
    preparation_seconds: float | None
    metrics: np.ndarray


def _sum_rates(predicted: Tensor, actual: Tensor, snrs_db: Sequence[float], streams: int) -> Tensor:
    """Return ``[drop, snr, step]`` for ``[drop, user, step, rx, tx, freq]``."""
    pairs = zip(
        *(x.transpose(1, 2).split(_RATE_STEPS, 1) for x in (predicted, actual)), strict=True
    )
    rates = [rates_at(b, ezf_precoder(a, streams), snrs_db).sum(-1) for a, b in pairs]
    return torch.cat(rates, -1).transpose(0, 1)


def _own_metrics(
    metrics: Mapping[str, Measure], predicted: Tensor, actual: Tensor, aligned: bool
) -> np.ndarray:
    """Return ``[user, metric]`` for one drop."""
    found = np.zeros((len(actual), len(metrics)))
    for at, (name, metric) in enumerate(metrics.items()):
        with evaluating(metric):
            values = measured(metric, f"the metric {name!r}", predicted, actual, aligned)
        if values.shape not in (actual.shape[:1], actual.shape[:2]):
            raise ValueError(
                f"the metric {name!r} must give a value for each user, [{len(actual)}], or for "
                f"each user and step, {list(actual.shape[:2])}; found {list(values.shape)}"
            )
        found[:, at] = values.double().reshape(len(actual), -1).mean(1).numpy(force=True)
    return found


def _first_user(piece: Piece) -> Piece:
    def first(window: Window) -> Window:
        shared = {"observed"} if window.observed is not None and window.observed.ndim < 5 else ()
        parts = window._asdict().items()
        return Window(**{k: x if x is None or k in shared else x[:1] for k, x in parts})

    return Piece(first(piece.window), None, piece.raw and first(piece.raw))


def _warm_up(row: Contender, piece: Piece, device: torch.device) -> None:
    """Keep what a first call sets up, such as a GPU's kernels and plans, out of the timing."""
    if row.kind == "predictor" and not row.warm:
        row.predict(_first_user(piece) if device.type == "cpu" else piece)
        row.warm = True


def flops_per_user(row: Contender, device: torch.device) -> dict[str, float]:
    """Count a predictor's operations on the first user, and those of preparing its history.

    A stream's are those for each sounding. The keys are the fields of a row.
    """
    if row.kind != "predictor" or row.stored:
        return {}
    source, found = row.source, {}
    raw = source.task.narrowed(source.cutter.split(next(source.pieces([0], device)).window)[-1])
    piece = _first_user(Piece(raw.newest(source.history), None, raw))
    if row.prepare is not None:
        found["preparation_flops_per_user"] = float(counted_flops(partial(row.prepare, piece))[0])
        piece = row.prepare(piece)
    count, uncounted = counted_flops(partial(row.predict, piece))
    if uncounted:
        text = f"The FLOPs of {row.name} leave out {', '.join(uncounted)}."
        source.notes.append(Note("uncounted_operations", text))
    return found | {"flops_per_user": count / row.calls}


def _timed(
    row: Contender, piece: Piece, device: torch.device, last: bool
) -> tuple[Tensor, np.ndarray]:
    """Predict, and take the model's seconds and the preparation's.

    Early in a run, a method that needs more samples gives NaN.
    """
    if last:
        _warm_up(row, piece, device)
    start = prepared = clock(device)
    try:
        piece = piece if row.prepare is None else row.prepare(piece)
        prepared = clock(device)
        predicted = row.predict(piece)
    except ShortHistoryError:
        if last:
            raise
        predicted = torch.full_like(piece.window.target, torch.nan)
    own = (clock(device) - prepared) / row.calls
    return predicted, np.array([own, piece.seconds + prepared - start])


def _errors(predicted: Tensor, target: Tensor, scored: list[int], aligned: bool) -> list[Tensor]:
    """Return the ``ratio``, ``error`` and ``aligned`` of a :class:`Score`, and its ``by_tone``."""
    turned = target  # Turning would leave rounding errors on perfect knowledge.
    if predicted is not target:
        turned = map_chunks(turn_onto, predicted, target, item_dims=4)
    counted = turned if aligned else predicted
    ratio = nmse(counted, target, per_step=True, per_user=True, db=False)
    counted, turned, target = (x[:, scored] for x in (counted, turned, target))
    of_turned = nmse(turned, target, per_user=True, db=False)
    by_tone = abs2(counted - target).mean((1, 2, 3)) / abs2(target).mean((1, 2, 3, 4))[:, None]
    return [ratio, of_turned if aligned else ratio[:, scored].mean(-1), of_turned, by_tone]


def _scoring_task(source: CaseSource, rows: list[Contender]) -> Task:
    """Where one method aligns a measurement, its junk tones and jumps are left out for all."""
    task = source.task
    aligning = (row.repairs for row in rows if row.repairs.align and task.measured)
    return task if task.repairs.align else replace(task, repairs=next(aligning, task.repairs))


def score_drops(
    source: CaseSource,
    rows: list[Contender],
    drops: Sequence[int],
    snrs_db: Sequence[float],
    device: torch.device,
    streams: int = 1,
    metrics: Mapping[str, Measure] | None = None,
) -> dict[tuple[str, int], Score]:
    """Run the rows of one source on drops of equal size, and key the scores by name and drop."""
    task = _scoring_task(source, rows)
    scored = task.scored(source.cutter.count)
    curves: dict[str, list[Tensor]] = {row.name: [] for row in rows}
    parts: dict[str, list[list[Tensor]]] = {row.name: [] for row in rows}
    seconds, targets = {name: np.zeros(2) for name in parts}, []
    for whole in source.pieces(drops, device):
        along: dict[str, list[Tensor]] = {name: [] for name in parts}
        for count, piece in source.instants(whole):
            mask, last = scored_entries(task, piece.window), count == source.cutter.count
            for row in rows:
                with row.blamed():
                    predicted, took = _timed(row, piece, device, last)
                predicted, target = comparable(predicted, piece.window.target, mask, task.repairs)
                errors = _errors(predicted, target, task.scored(count), source.repairs.align)
                if source.cutter.instants:
                    along[row.name].append(errors[1])
                if last:
                    seconds[row.name] += took
                    similarity = sgcs(predicted[:, scored], target[:, scored], per_user=True)
                    parts[row.name].append([*errors, similarity, predicted[:, scored]])
        targets.append(target[:, scored])
        for name, curve in along.items():
            curves[name].append(
                torch.stack(curve, 1) if curve else target.real.new_zeros(len(target), 0)
            )

    actual, scores = torch.cat(targets).unflatten(0, (len(drops), -1)), {}
    perfect = _sum_rates(actual, actual, snrs_db[:1], streams)[:, 0]
    for row in rows:
        columns = zip(*parts[row.name], strict=True)
        *figures, by_tone, similarity, predicted = (
            torch.cat(column).unflatten(0, actual.shape[:2]) for column in columns
        )
        rates = _sum_rates(predicted, actual, snrs_db, streams)
        figures += [similarity, by_tone.mean(1), rates, perfect]
        figures.append(torch.cat(curves[row.name]).unflatten(0, actual.shape[:2]).mean(1))
        own, preparation = (seconds[row.name] / math.prod(actual.shape[:2])).tolist()
        times = own, None if row.prepare is None else preparation
        arrays = [x.numpy(force=True).astype(float) for x in figures]
        for at, drop in enumerate(drops):
            theirs = _own_metrics(metrics or {}, predicted[at], actual[at], source.repairs.align)
            values: list[Any] = [*(x[at] for x in arrays), *times, theirs]
            scores[row.name, drop] = Score(*values)
    return scores
