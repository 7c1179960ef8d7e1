"""Reducing a method's scores to a row of figures with intervals."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from padtorch.data.sources import CaseSource
from padtorch.evaluation.reporting.rows import Estimate, Row
from padtorch.evaluation.running.intervals import Samples
from padtorch.evaluation.running.methods import Contender
from padtorch.evaluation.running.runs import mean
from padtorch.evaluation.running.scores import Score


def _decibels(ratio: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return 10 * np.log10(ratio)


def _share(means: np.ndarray) -> np.ndarray:
    return means[..., 0] / means[..., 1]


def _by_group(scores: list[Score], source: CaseSource, field: str) -> list[np.ndarray]:
    values = [getattr(score, field) for score in scores]
    starts = range(0, len(values), source.repeats)
    return [np.stack(values[at : at + source.repeats]) for at in starts]


def _by_user(scores: list[Score], source: CaseSource, field: str) -> np.ndarray:
    return np.concatenate([x.swapaxes(0, 1) for x in _by_group(scores, source, field)])


def _by_full_drop(scores: list[Score], source: CaseSource, field: str) -> np.ndarray:
    return np.stack(_by_group(scores, source, field)[: source.users // source.per_drop])


def samples_of(
    scores: list[Score], source: CaseSource, metrics: Sequence[str] = ()
) -> dict[str, Samples]:
    """Return what each figure of a row is estimated from, with the user's own ``metrics``."""
    ratio, positive = _by_user(scores, source, "ratio"), (0, math.inf)
    rate = _by_full_drop(scores, source, "rates")[:, :, 0].mean(-1)
    perfect = _by_full_drop(scores, source, "perfect_rate").mean(-1)
    own = _by_user(scores, source, "metrics")
    return {
        "nmse_db": Samples(_by_user(scores, source, "error"), _decibels),
        "mean_nmse": Samples(ratio.mean(-1), limits=positive),
        "sgcs": Samples(_by_user(scores, source, "sgcs"), limits=(0, 1 + 1e-6)),
        "sum_rate": Samples(rate, limits=positive, of_drops=True),
        "rate_share": Samples(np.stack([rate, perfect], -1), _share, positive, of_drops=True),
        "aligned_nmse_db": Samples(_by_user(scores, source, "aligned"), _decibels),
    } | {name: Samples(own[..., at]) for at, name in enumerate(metrics)}


def _curves(scores: list[Score], source: CaseSource) -> dict[str, Any]:
    task, case = source.task, source.case
    rates = _by_full_drop(scores, source, "rates")
    perfect = _by_full_drop(scores, source, "perfect_rate")
    shares = rates[:, :, 0].mean((0, 1)) / perfect.mean((0, 1))
    by_step = np.full(
        len(task.horizon), np.nan
    )  # No method predicts the slots that are not served.
    by_step[task.places] = _by_user(scores, source, "ratio").mean((0, 1))
    by_tone = np.mean([score.by_tone for score in scores], 0)
    by_instant = np.mean([score.by_instant for score in scores], 0)
    return {
        "nmse_db_by_step": _decibels(by_step).tolist(),
        "sum_rate_by_snr": rates[:, :, 1:].mean((0, 1, 3)).tolist(),
        "rate_share_by_step": shares.tolist() if case.all_slots else None,
        "nmse_db_by_tone": _decibels(by_tone).tolist() if case.target_band else None,
        "nmse_db_by_instant": _decibels(by_instant).tolist() or None,
    }


def _median_ms(seconds: list[Any]) -> float | None:
    return 1e3 * float(np.median(seconds)) if seconds and None not in seconds else None


def mean_differences(
    own: Mapping[str, Samples], bases: Sequence[Mapping[str, Samples]], source: CaseSource
) -> dict[str, Estimate] | None:
    """Return each figure's paired difference from the baseline, as a mean over its runs."""
    found = [{key: x.less(base[key]).estimated(source) for key, x in own.items()} for base in bases]
    return mean(found) if found else None


def summarize(
    case_name: str,
    row: Contender,
    scores: list[Score],
    bases: Sequence[Mapping[str, Samples]] = (),
    metrics: Sequence[str] = (),
) -> Row:
    """Reduce a row's scores, given in the order of the drops. ``bases`` are the baseline's runs."""
    source, timed = row.source, row.kind == "predictor" and not row.stored
    samples = samples_of(scores, source, metrics)
    figures: dict[str, Any] = {key: x.estimated(source) for key, x in samples.items()}
    own = {name: figures.pop(name) for name in metrics}
    worst = np.quantile(samples["nmse_db"].values, 0.99, method="higher")
    return Row(
        case=case_name,
        method=row.name,
        kind=row.kind,
        ms_per_user=_median_ms([score.seconds for score in scores]) if timed else None,
        preparation_ms_per_user=_median_ms([x.preparation_seconds for x in scores if timed]),
        parameters=row.parameters if timed else None,
        p99_nmse_db=float(_decibels(worst)),
        adapter=row.adapter,
        differences=mean_differences(samples, bases, source),
        metrics=own or None,
        **figures,
        **_curves(scores, source),
    )
