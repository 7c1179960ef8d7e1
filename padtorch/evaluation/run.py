"""Running every method on the same channels."""

from collections.abc import Callable, Sequence
from dataclasses import asdict
from typing import Any

import torch
from torch import distributed

from padtorch import __version__
from padtorch.channel import PanelArray
from padtorch.core.checks import check_int, check_range
from padtorch.core.chunks import chunk_size
from padtorch.evaluation.cases import Case, reference_cases
from padtorch.evaluation.methods import Contender, Method, contender
from padtorch.evaluation.results import Results
from padtorch.evaluation.scores import Score, score_drops, summarize
from padtorch.evaluation.sources import FileSource, GeneratedSource, Source
from padtorch.io import ChannelFile
from padtorch.predictors.loading import NAMED, SHIPPED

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
    "rnn",
    "hybrid",
)
ALL_METHODS = ("bound", "wiener-jakes", *NAMED, *SHIPPED)
CURVE_SNRS_DB = (0.0, 5.0, 10.0, 15.0, 20.0, 25.0, 30.0)


def _case_name(source: Source) -> str:
    snr_db = source.case.sample_snr_db
    unchanged = "clean" if isinstance(source, GeneratedSource) else "no added noise"
    noise = unchanged if snr_db is None else f"{snr_db:g} dB samples"
    return source.case.name or f"{source.describe()}, {noise}"


def _distinct(names: list[str]) -> list[str]:
    """Number the repeats of a name."""
    return [
        f"{name} ({names[:at].count(name) + 1})" if name in names[:at] else name
        for at, name in enumerate(names)
    ]


def _blocks(source: Source, device: torch.device) -> list[range]:
    """Group drops of equal size into batches that suit the device."""
    size = chunk_size(source.user_bytes * source.per_drop, device)
    full, total = source.users // source.per_drop * source.repeats, source.groups * source.repeats
    spans = (range(full), range(full, total))
    return [span[at : at + size] for span in spans for at in range(0, len(span), size)]


def expand_all(methods: Sequence[Any]) -> list[Any]:
    """Replace ``"all"`` by the names that it stands for."""
    return [each for entry in methods for each in (ALL_METHODS if entry == "all" else [entry])]


def _rows(methods: Sequence[Method], source: Source, device: torch.device) -> list[Contender]:
    rows = [row for method in methods if (row := contender(method, source, device)) is not None]
    if not rows:
        raise ValueError(f"none of the methods {list(methods)} applies to {_case_name(source)}")
    for row, name in zip(rows, _distinct([row.name for row in rows]), strict=True):
        row.name = name
    return rows


def _gather(scores: dict[Any, Score]) -> dict[Any, Score]:
    everyone: list[Any] = [None] * distributed.get_world_size()
    distributed.all_gather_object(everyone, scores)
    return {key: score for part in everyone for key, score in part.items()}


@torch.no_grad()
def evaluate(
    methods: Sequence[Method] = DEFAULT_METHODS,
    cases: Case | Sequence[Case] | None = None,
    *,
    file: ChannelFile | None = None,
    array: PanelArray | None = None,
    stride: int | None = None,
    noise_draws: int = 1,
    snr_db: float = 20.0,
    seed: int = 0,
    device: torch.device | str = "cpu",
    share_work: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> Results:
    """Compare predictors on the same channels, a few users at a time.

    Args:
        methods: Names, class paths, weights files, mappings or modules; see :data:`Method`.
            ``"all"`` stands for every predictor that has a name, and the bound.
        cases: By default the two reference cases, or one plain case for a file.
        file: Use these channels instead of the generator's.
        array: The base station's array, if the file has only a tx axis.
        stride: Samples between a file's sliding windows; by default the horizon.
        noise_draws: How often each of a file's windows is used, with fresh noise.
        snr_db: The receiver SNR of the table's rate.
        seed: Of the test stream, which no training seed shares.
        device: Where to compute. Modules are moved there.
        share_work: Split the drops among the processes of ``torch.distributed``. All must call
            this, and all get the figures of a single process.
        progress: Called with the work done and the work in all.

    >>> results = evaluate(["hold-last", "pooled-pad"], Case(users=8))
    >>> [row.nmse_db.value < -30 for row in results.rows]
    [False, True]
    """
    check_range(snr_db, "snr_db", -300, 300)
    check_int(noise_draws, "noise_draws", high=10**6)
    if cases is None:
        cases = reference_cases() if file is None else Case()
    if file is None and array is not None:
        raise ValueError("array describes a file; for generated channels set scenario.bs_array")
    sources: list[Source] = [
        GeneratedSource(case, seed)
        if file is None
        else FileSource(case, seed, file, array, stride, noise_draws)
        for case in ([cases] if isinstance(cases, Case) else cases)
    ]
    target, methods = torch.device(device), expand_all(methods)
    plans = [_rows(methods, source, target) for source in sources]  # Fails before any long work.
    rank, world = (distributed.get_rank(), distributed.get_world_size()) if share_work else (0, 1)
    work = [
        (number, drops)
        for number, source in enumerate(sources)
        for drops in _blocks(source, target)
    ][rank::world]

    scores: dict[tuple[int, str, int], Score] = {}
    for done, (number, drops) in enumerate(work, 1):
        for source in dict.fromkeys(row.source for row in plans[number]):
            rows = [row for row in plans[number] if row.source is source]
            found = score_drops(source, rows, drops, (snr_db, *CURVE_SNRS_DB), target)
            scores |= {(number, *key): score for key, score in found.items()}
        if progress is not None:
            progress(done, len(work))
    if share_work:
        scores = _gather(scores)

    names = _distinct([_case_name(source) for source in sources])
    settings, table = {}, []
    for number, (name, source) in enumerate(zip(names, sources, strict=True)):
        used = {"horizon": source.horizon, "users": source.users, "users_per_drop": source.per_drop}
        settings[name] = asdict(source.case) | used | {"repeats": source.repeats}
        if file is not None:
            settings[name] |= {"scenario": None, "file": file.path.name}
        drops = range(source.groups * source.repeats)
        for row in plans[number]:
            table.append(summarize(name, row, [scores[number, row.name, drop] for drop in drops]))
    run = {
        "padtorch": __version__,
        "torch": str(torch.__version__),
        "device": str(target),
        "seed": seed,
    }
    return Results(table, settings, snr_db, list(CURVE_SNRS_DB), run)
