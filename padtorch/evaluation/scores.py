"""Scoring drops, and turning the scores into figures with intervals."""

import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from padtorch.evaluation.methods import Contender
from padtorch.evaluation.results import Estimate, Row
from padtorch.evaluation.sources import Piece, Source
from padtorch.metrics import ezf_precoder, irc_rate, nmse, sgcs

_RESAMPLES = 1000


@dataclass(frozen=True)
class Score:
    """How one method did on one drop.

    Attributes:
        ratio: ``[user, step]``, the error power over the channel's.
        sgcs: ``[user]``, at the last step.
        rates: ``[snr]``, the sum rate at the last step.
        perfect_rate: The sum rate with perfect CSI at the first SNR.
        seconds: Prediction time for one user.
    """

    ratio: np.ndarray
    sgcs: np.ndarray
    rates: np.ndarray
    perfect_rate: float
    seconds: float


def _clock(device: torch.device) -> float:
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
    return time.perf_counter()


def _sum_rates(predicted: Tensor, actual: Tensor, snrs_db: Sequence[float]) -> np.ndarray:
    rates = irc_rate(actual, ezf_precoder(predicted).to(actual.dtype), snrs_db)
    return rates.sum(-1).double().numpy(force=True)


def score_drops(
    source: Source,
    rows: list[Contender],
    drops: Sequence[int],
    snrs_db: Sequence[float],
    device: torch.device,
) -> dict[tuple[str, int], Score]:
    """Run the rows of one source on drops of equal size, and key the scores by name and drop."""
    pieces = (piece for drop in drops for piece in source.pieces(drop, device))
    parts: dict[str, list[tuple[Tensor, Tensor, Tensor]]] = defaultdict(list)
    seconds: dict[str, float] = defaultdict(float)
    newest = []
    for piece in [Piece.join(list(pieces))] if len(drops) > 1 else pieces:
        newest.append(piece.target[:, -1].clone())
        for row in rows:
            start = _clock(device)
            predicted = row.predict(piece)
            seconds[row.name] += _clock(device) - start
            ratio = nmse(predicted, piece.target, per_step=True, per_user=True, db=False)
            similarity = sgcs(predicted[:, -1:], piece.target[:, -1:], per_user=True)
            parts[row.name].append((ratio, similarity, predicted[:, -1].clone()))

    actual = torch.cat(newest).unflatten(0, (len(drops), -1))
    perfect, scores = _sum_rates(actual, actual, snrs_db[:1])[0], {}
    for name, found in parts.items():
        ratio, similarity, last = (
            torch.cat(column).unflatten(0, actual.shape[:2]) for column in zip(*found, strict=True)
        )
        rates = _sum_rates(last, actual, snrs_db)
        ratios, similarities = (x.double().numpy(force=True) for x in (ratio, similarity))
        each = seconds[name] / similarity.numel()
        for at, drop in enumerate(drops):
            scores[name, drop] = Score(
                ratios[at], similarities[at], rates[:, at], perfect[at], each
            )
    return scores


def _estimate(samples: np.ndarray, figure: Callable[[np.ndarray], np.ndarray]) -> Estimate:
    """Return a figure of the mean of independent samples, with its 95% bootstrap interval."""
    value = float(figure(samples.mean(0)))
    if len(samples) < 2:
        return Estimate(value, float("nan"), float("nan"))
    draws, count = np.random.default_rng(0), len(samples)
    rounds = np.array_split(range(_RESAMPLES), min(_RESAMPLES, 1 + count // 1000))
    means = [samples[draws.integers(count, size=(len(part), count))].mean(1) for part in rounds]
    low, high = np.quantile(figure(np.concatenate(means)), (0.025, 0.975), method="nearest")
    return Estimate(value, float(low), float(high))


def _decibels(ratio: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return 10 * np.log10(ratio)


def summarize(case_name: str, row: Contender, scores: list[Score]) -> Row:
    """Reduce a row's scores, given in the order of the drops.

    A user's windows and noise draws are not independent, so they are averaged before resampling.
    """
    source = row.source
    groups = [scores[at : at + source.repeats] for at in range(0, len(scores), source.repeats)]

    def mean(field: str, among: list[list[Score]]) -> list[np.ndarray]:
        return [np.mean([getattr(score, field) for score in group], 0) for group in among]

    ratio, similarity = (np.concatenate(mean(field, groups)) for field in ("ratio", "sgcs"))
    full = groups[: source.users // source.per_drop]
    rates, perfect = (np.stack(mean(field, full)) for field in ("rates", "perfect_rate"))
    timed = row.kind == "predictor"
    return Row(
        case=case_name,
        method=row.name,
        kind=row.kind,
        nmse_db=_estimate(ratio[:, -1], _decibels),
        mean_nmse=_estimate(ratio.mean(1), np.asarray),
        sgcs=_estimate(similarity, np.asarray),
        sum_rate=_estimate(rates[:, 0], np.asarray),
        rate_share=_estimate(np.stack([rates[:, 0], perfect], -1), lambda m: m[..., 0] / m[..., 1]),
        ms_per_user=1e3 * float(np.median([score.seconds for score in scores])) if timed else None,
        parameters=row.parameters if timed else None,
        nmse_db_by_step=_decibels(ratio.mean(0)).tolist(),
        sum_rate_by_snr=rates[:, 1:].mean(0).tolist(),
    )
