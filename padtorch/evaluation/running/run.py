"""Running every method on the same channels."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, distributed, nn

from padtorch.channel import PanelArray
from padtorch.channel.drawn import Draw
from padtorch.data.dataset import ChannelDataset
from padtorch.data.request import Cases, Request
from padtorch.evaluation.reporting.results import Results
from padtorch.evaluation.running.comparison import ALL_METHODS, Comparison
from padtorch.evaluation.running.methods import (
    Method,
)
from padtorch.evaluation.running.predictions import is_predictions
from padtorch.io import ChannelFile
from padtorch.io.options import Repairs
from padtorch.io.parts import PathName, Stored
from padtorch.predictors.streaming.cell import Cell
from padtorch.task.case import Case, reference_cases
from padtorch.task.measures import MeasureSpec

DEFAULT_METHODS = (
    "perfect",
    "bound",
    "hold-last@3",
    "hold-last",
    "wiener-ar1",
    "wiener-jakes",
    "vector-prony",
    "pad",
    "pooled-pad",
    "spectral-pad",
    "rnn",
    "neural-pad",
)


def expand_all(methods: Any) -> list[Any]:
    """List one method or several, with ``"all"`` replaced by the names that it stands for."""
    if isinstance(methods, Mapping | nn.ModuleDict) and "class_path" not in methods:
        return list(methods.items())
    named = isinstance(methods, tuple) and len(methods) == 2 and isinstance(methods[0], str)
    is_one_model = callable(methods) and not isinstance(methods, nn.ModuleList)
    single = is_one_model or isinstance(methods, Cell | str | os.PathLike | Mapping)
    single = single or is_predictions(methods)
    kinds = Tensor | np.ndarray | list
    named = named and (callable(methods[1]) or isinstance(methods[1], kinds))
    methods = [methods] if single or named else methods
    return [y for x in methods for y in (ALL_METHODS if isinstance(x, str) and x == "all" else [x])]


def _requests(
    cases: Cases | ChannelDataset | None,
    file: Any,
    array: PanelArray | None,
    seed: int | None,
    repairs: Repairs,
) -> list[Request]:
    """Gather the cases and their channels. A dataset brings both."""
    if isinstance(cases, ChannelDataset) and file is None:
        cases, file = None, cases
    if isinstance(cases, ChannelDataset) or isinstance(file, ChannelDataset):
        if cases is not None or array is not None or seed is not None or repairs != Repairs():
            raise ValueError("a dataset has its own case, array, seed and repairs; leave those out")
        return [file.evaluated()]
    if cases is None:
        cases = reference_cases() if file is None else Case()
    return Request.each(cases, file, array, seed, repairs)


def _gather(scores: dict[Any, Any]) -> dict[Any, Any]:
    everyone: list[Any] = [None] * distributed.get_world_size()
    distributed.all_gather_object(everyone, scores)
    return {key: score for part in everyone for key, score in part.items()}


@torch.no_grad()
def evaluate(
    methods: Method | Sequence[Method] | Mapping[str, Method | Sequence[Method]] = DEFAULT_METHODS,
    cases: Cases | ChannelDataset | None = None,
    *,
    file: ChannelFile | Stored | Draw | ChannelDataset | Sequence[PathName] | None = None,
    array: PanelArray | None = None,
    stride: int | None = None,
    noise_draws: int | None = None,
    snr_db: float | None = None,
    seed: int | None = None,
    device: torch.device | str = "cpu",
    share_work: bool = False,
    progress: Callable[[int, int], None] | None = None,
    throughput: bool = False,
    flops: bool = False,
    repairs: Repairs = Repairs(),  # noqa: B008 (frozen)
    announce: Callable[[str], None] | None = None,
    baseline: str | None = None,
    held_out: bool = False,
    streams: int | None = None,
    metrics: Mapping[str, MeasureSpec] | None = None,
) -> Results:
    """Compare predictors on the same channels, a few users at a time.

    Args:
        methods: One or a list of names, class paths, weights files, mappings, modules or plain
            functions, or a dict of them by name; see :data:`Method`. ``"all"`` stands for every
            predictor that has a name, and the bound. In a dict, a list holds the runs of one row.
        cases: One or a list of cases, or of the paths of configs. A config also gives its file, and
            the defaults of the next five arguments. By default the two reference cases, or one
            plain case for a file.
        file: Use these channels instead of the generator's: a path, a tensor, an array, a
            :class:`padtorch.ChannelFile`, or a function ``draw(users, steps, generator=)``. A file
            from ``padtorch generate --split`` brings its own case, and so does a
            :class:`padtorch.data.ChannelDataset`. A list, a folder or a pattern of such exported
            files gives a case for each, and each gets the predictions that are named after it.
        array: The base station's array, if the file has only a tx axis.
        stride: Samples between a file's sliding windows; by default the horizon.
        noise_draws: How often each of a file's windows is used, with fresh noise; by default once.
        snr_db: The receiver SNR of the table's rate; by default 20 dB.
        seed: Of the test stream, which no training seed shares. By default 0, or that of an
            exported file.
        device: Where to compute. Modules are moved there.
        share_work: Split the drops among the processes of ``torch.distributed``. All must call
            this, and all get the figures of a single process.
        progress: Called with the work done and the work in all.
        throughput: Also run each drop for 12 soundings with link adaptation, for the delivered
            throughput and the BLER. It needs Sionna.
        flops: Also count each predictor's operations on one user; see :func:`count_flops`.
        repairs: What to mend, beside each case's own. With ``align``, every case is aligned.
        announce: Called before the work, with a line on what methods are given in each case.
        baseline: One of the methods, by its name here or in tables. Each row also gets its
            ``differences`` from that one, with paired intervals.
        held_out: Score all methods only on the part of a file that none of them was trained on.
        streams: Those of each user, in the rate and the throughput; by default one.
        metrics: Your own, by name. Each is a ``function(predicted, actual)``, or its path. It gets
            the scored steps of one drop, ``[user, steps, rx, tx, freq]``, and gives a value for
            each user, or for each user and step. A row's ``metrics`` holds their means.

    >>> results = evaluate(["hold-last", "pooled-pad"], Case(users=8))
    >>> [row.nmse_db.value < -30 for row in results.rows]
    [False, True]
    """
    comparison = Comparison(
        expand_all(methods),
        _requests(cases, file, array, seed, repairs),
        torch.device(device),
        stride=stride,
        noise_draws=noise_draws,
        snr_db=snr_db,
        throughput=throughput,
        baseline=baseline,
        held_out=held_out,
        streams=streams,
        metrics=metrics,
    )
    if announce is not None:
        comparison.announce(announce)
    rank, world = (distributed.get_rank(), distributed.get_world_size()) if share_work else (0, 1)
    work = comparison.blocks(world)[rank::world]
    for done, (number, drops) in enumerate(work, 1):
        comparison.score(number, drops)
        if progress is not None:
            progress(done, len(work))
    if share_work:
        comparison.scores, comparison.failures = map(
            _gather, (comparison.scores, comparison.failures)
        )
    return comparison.results(flops)
