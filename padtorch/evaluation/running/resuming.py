"""A comparison as a job: each block's scores are plain values in the job's journal."""

from collections.abc import Callable
from typing import Any

import torch

from padtorch.evaluation.running.comparison import Comparison
from padtorch.evaluation.running.scores import Score
from padtorch.io import ChannelFile
from padtorch.jobs.checksums import channels_checksum, tensors_checksum, weights_checksum
from padtorch.jobs.folder import Done
from padtorch.jobs.job import Job
from padtorch.jobs.plain import from_plain, to_plain


def planned_blocks(comparison: Comparison) -> list[tuple[int, int, int]]:
    """List each block's source, and where its drops start and stop, for any number of processes."""
    return [(number, drops.start, drops.stop) for number, drops in comparison.blocks(world=1)]


def comparison_terms(comparison: Comparison) -> dict[str, Any]:
    """Return what the options leave open: the weights, and how many users a file gives."""
    modules = [row.module for rows in comparison.plans for row in rows if row.module is not None]
    modules += [x for x in comparison.metrics.values() if isinstance(x, torch.nn.Module)]
    counts = [(source.users, source.per_drop, source.repeats) for source in comparison.sources]
    return {"the weights": [*map(weights_checksum, modules)], "the number of users": counts}


def _checksum(comparison: Comparison, number: int, drops: range) -> int | None:
    """Return that of a block's windows, if they come from a file."""
    source = comparison.sources[number]
    if not isinstance(source.origin, ChannelFile):
        return None
    windows = (piece.window for _, piece in source.clean_pieces(drops, torch.device("cpu")))
    sums = [
        channels_checksum(x.history, x.times, x.observed) ^ channels_checksum(x.target)
        for x in windows
    ]
    return tensors_checksum([torch.tensor(sums, device="cpu")])


def _plain(score: Any) -> Any:
    return [*map(to_plain, vars(score).values())] if isinstance(score, Score) else to_plain(score)


def _restored(plain: Any) -> Any:
    return Score(*map(from_plain, plain)) if isinstance(plain, list) else from_plain(plain)


def score_as_job(comparison: Comparison, job: Job, progress: Callable[[int, int], None]) -> None:
    """Do this process's part. The leader's comparison ends up with the scores of all."""
    blocks = [(number, range(start, stop)) for number, start, stop in job.plan]

    def work(block: int) -> Done:
        comparison.score(*blocks[block])
        scores, comparison.scores = comparison.scores, {}
        note = {
            "scores": [(key, _plain(score)) for key, score in scores.items()],
            "failures": [(key, str(error)) for key, error in comparison.failures.items()],
            "checksum": _checksum(comparison, *blocks[block]),
        }
        return Done(note, {})

    def is_same(block: int, note: Any) -> bool:
        return _checksum(comparison, *blocks[block]) == note["checksum"]

    for note in job.run(len(blocks), work, progress, is_same=is_same):
        comparison.scores |= {tuple(key): _restored(score) for key, score in note["scores"]}
        failures = {tuple(key): ValueError(text) for key, text in note["failures"]}
        comparison.failures = failures | comparison.failures
