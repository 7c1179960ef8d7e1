"""One comparison: its sources, the rows of each, their scores, and the table."""

import itertools
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from padtorch import __version__
from padtorch.channel.sionna import require_sionna
from padtorch.core.checks import FarHorizonError, check_int, check_range
from padtorch.core.chunks import chunk_size, halved_to_fit
from padtorch.core.notes import LeakWarning, Note, PadtorchWarning
from padtorch.core.precision import is_single
from padtorch.data.request import Request
from padtorch.data.sources import CaseSource
from padtorch.evaluation.diagnosing.aliasing import aliasing_note
from padtorch.evaluation.reporting.results import Results
from padtorch.evaluation.reporting.rows import Row, check_metric_name
from padtorch.evaluation.running.methods import (
    Contender,
    Method,
    MethodError,
    contender,
    is_reference,
)
from padtorch.evaluation.running.pairing import Run, runs_by_file
from padtorch.evaluation.running.runs import joined_runs
from padtorch.evaluation.running.scores import flops_per_user, score_drops
from padtorch.evaluation.running.summary import samples_of, summarize
from padtorch.evaluation.running.throughput import SOUNDINGS, link_sinrs, with_throughput
from padtorch.io import ChannelFile
from padtorch.metrics.rate import check_streams, check_users
from padtorch.predictors.loading import NAMED, SHIPPED, split_spec
from padtorch.predictors.wrappers.adapter import unwrapped
from padtorch.task.measures import Measure, MeasureSpec, build_measure
from padtorch.task.wording import given_to_any

ALL_METHODS = ("bound", "wiener-jakes", *(n for n in NAMED if n != "along-frequency"), *SHIPPED)
_BATCH = 4  # In chunks. Drawing and scoring need far less memory than predicting.
_LONG_HISTORY = 512
_MOST_IDLE_SAMPLES = 1 << 15  # Of all users together; drawing this many takes minutes.
CURVE_SNRS_DB = (0.0, 5.0, 10.0, 15.0, 20.0, 25.0, 30.0)


def _case_name(source: CaseSource) -> str:
    case = source.case
    levels = " to ".join(f"{level:g}" for level in dict.fromkeys(case.snr_range_db or ()))
    unchanged = "no added noise" if source.file is not None else "clean"
    noise = f"{levels} dB samples" if levels else unchanged
    band = case.target_band and "tones {} to {}".format(*case.target_band)
    parts = [
        source.describe(),
        noise,
        case.sounding.describe(),
        case.all_slots and "all slots",
        band,
    ]
    return case.name or ", ".join(part for part in parts if part)


def _distinct(names: list[str]) -> list[str]:
    """Number the repeats of a name. Bytes that an ASCII locale could not read are UTF-8."""
    names = [name.encode(errors="surrogateescape").decode(errors="replace") for name in names]
    return [
        f"{name} ({names[:at].count(name) + 1})" if name in names[:at] else name
        for at, name in enumerate(names)
    ]


def _case_names(sources: Sequence[CaseSource]) -> list[str]:
    """Name the cases. Where different files would share a name, each adds its own."""
    files: dict[str, set[str]] = {}
    pairs = [
        (_case_name(x), x.origin.path.name if isinstance(x.origin, ChannelFile) else "")
        for x in sources
    ]
    for name, file in pairs:
        files.setdefault(name, set()).add(file)
    return _distinct([f"{name}, {file}" if len(files[name]) > 1 else name for name, file in pairs])


def _blocks(source: CaseSource, device: torch.device, world: int) -> list[range]:
    """Group drops of equal size into batches that suit the device, and keep every rank busy."""
    size = chunk_size(source.user_bytes * source.per_drop // _BATCH, device)
    full, total = source.users // source.per_drop * source.repeats, source.groups * source.repeats
    size = max(1, min(size, total // world))
    spans = (range(full), range(full, total))
    return [span[at : at + size] for span in spans for at in range(0, len(span), size)]


def _check_history(methods: Sequence[Method], source: CaseSource) -> None:
    """Refuse to spend hours on samples that no method will read."""
    named = all(is_reference(x) or (isinstance(x, str) and x in ALL_METHODS) for x in methods)
    history = source.history
    if (
        named
        and not source.case.followed
        and history > _LONG_HISTORY
        and history * source.users > _MOST_IDLE_SAMPLES
    ):
        raise ValueError(
            f"a history of {history} for {source.users} users would take very long, and these "
            f"methods read at most 96 samples (a tracker follows longer runs); use a history "
            f"of at most {_LONG_HISTORY}, or at most {_MOST_IDLE_SAMPLES // history} users"
        )


def _skip(failed: Mapping[str, Exception], rest: list[Contender], source: CaseSource) -> None:
    """Note the methods that failed. If no predictor is left, raise the first one's error."""
    for name, error in failed.items():
        if not any(row.kind == "predictor" for row in rest):
            raise error
        source.notes.append(Note("skipped_method", f"Skipped {name}: {error}."))
        warnings.warn(
            f"{_case_name(source)}: skipped {name}: {error}", PadtorchWarning, stacklevel=4
        )


def _spec(method: Any) -> str | None:
    """Return the name, class path or file by which a method is asked for."""
    if isinstance(method, tuple):
        return _spec(method[1])
    source = method.get("class_path") if isinstance(method, Mapping) else method
    return os.fspath(source) if isinstance(source, str | os.PathLike) else None


def _baseline_row(rows: list[Contender], baseline: str | None) -> Contender | None:
    """Find the baseline by its name in tables, or else by how it was asked for."""
    named = [row for row in rows if baseline in (row.name, row.run_of or row.name)]
    asked = [row for row in rows if baseline is not None and row.spec == baseline]
    return next(iter(named + asked), None)


def _note_unlike_runs(rows: list[Contender], source: CaseSource) -> None:
    """Name the rows whose runs differ in class or size. A pattern may match those by mistake."""
    kinds: dict[tuple[str, str | None], dict[str, None]] = {}
    for row in rows:
        if row.run_of is not None and row.module is not None:
            model = f"{type(unwrapped(row.module)).__name__} with {row.parameters:,} parameters"
            kinds.setdefault((row.run_of, row.spec), {})[model] = None
    for (name, pattern), models in kinds.items():
        if len(models) > 1:
            text = f"{name} averages different models: {'; '.join(models)}."
            source.notes.append(Note("unlike_runs", text))
            if pattern is not None:
                warnings.warn(f"{text} Narrow the pattern", PadtorchWarning, stacklevel=4)


def _rows(runs: Sequence[Run], source: CaseSource, device: torch.device) -> list[Contender]:
    methods = [run.asked for run in runs]
    _check_history(methods, source)
    rows, refused = list[Contender](), {}
    for asked, run_of, method in runs:
        try:
            if (row := contender(method, source, device)) is not None:
                row.spec, row.run_of = _spec(asked), run_of
                rows.append(row)
        except FarHorizonError as error:
            if source.keep_within(error.reach):
                return _rows(runs, source, device)
            refused[str(method[0] if isinstance(method, tuple) else split_spec(method)[2])] = error
    _skip(refused, rows, source)
    if not rows:
        raise ValueError(f"none of the methods {methods} applies to {_case_name(source)}")
    for row, name in zip(rows, _distinct([row.name for row in rows]), strict=True):
        row.name = name
        source.notes += row.caveats(name)
    _note_unlike_runs(rows, source)
    if untrained := ", ".join(row.name for row in rows if row.untrained):
        text = f"No trained weights were loaded for these networks: {untrained}."
        source.notes.append(Note("untrained", text))
    return rows


def _built_metrics(metrics: Mapping[str, MeasureSpec], device: torch.device) -> dict[str, Measure]:
    if not isinstance(metrics, Mapping):
        raise TypeError(f"metrics must map names to functions, found {metrics!r:.60}")
    built = {}
    for name, spec in metrics.items():
        check_metric_name(name)
        built[name] = metric = build_measure(spec, f"the metric {name!r}")
        if isinstance(metric, torch.nn.Module):
            metric.to(device)
    return built


def _sources(
    requests: Sequence[Request], stride: int | None, noise_draws: int, throughput: bool
) -> list[CaseSource]:
    """Return the source of each case, and with ``throughput`` then that of each one's link."""
    asked = [(request, case) for request in requests for case in request.cases]
    sources = [request.scored(case, stride, noise_draws) for request, case in asked]
    for (request, _), source in zip(asked, list(sources), strict=True):
        if source.simulated and (note := aliasing_note(source.case, source.task)):
            source.notes.append(note)
        if throughput:
            followed = (source.case.followed or source.history) + SOUNDINGS - 1
            link = request.scored(replace(source.case, followed=followed), stride, noise_draws)
            link.run_link(SOUNDINGS)
            sources.append(link)
    return sources


def _guarded(
    score: Callable[[list[Contender]], Any], rows: list[Contender], may_halve: bool
) -> tuple[dict[Any, Any], dict[str, Any]]:
    """Return the rows' scores, and by name the errors of the methods that refuse the channels."""
    try:
        return dict(score(rows)) if rows else {}, {}
    except MethodError as error:
        if may_halve and isinstance(error.__cause__, torch.OutOfMemoryError):
            raise error.__cause__ from None
        others = [row for row in rows if row.name != error.args[0]]
        scores, errors = _guarded(score, others, may_halve)
        return scores, errors | {error.args[0]: error.__cause__}


class Comparison:
    """The sources of a comparison, each one's rows, and the scores that they have got so far.

    The first sources are the cases. With throughput, as many follow that run each case's link.
    Making one builds every method, so that it fails early. The options are those of ``evaluate``.
    """

    def __init__(
        self,
        methods: list[Method],
        requests: Sequence[Request],
        device: torch.device,
        *,
        throughput: bool,
        baseline: str | None,
        held_out: bool,
        **options: Any,
    ) -> None:
        said = {**requests[0].run} | {key: x for key, x in options.items() if x is not None}
        self.snr_db, noise_draws = said.get("snr_db", 20.0), said.get("noise_draws", 1)
        check_range(self.snr_db, "snr_db", -300, 300)
        check_int(noise_draws, "noise_draws", high=10**6)
        self.streams = said.get("streams", 1)
        self.metrics = _built_metrics(said.get("metrics", {}), device)
        if throughput:
            require_sionna("throughput needs")
        self.sources = _sources(requests, said.get("stride"), noise_draws, throughput)
        for source in self.sources:
            check_streams(self.streams, source.sample_shape[0])
            check_users(source.per_drop, source.sample_shape[1], self.streams)
        self.cases, self.device = sum(len(request.cases) for request in requests), device
        files = [x.origin.path for x in requests if isinstance(x.origin, ChannelFile)]
        of_files = zip(requests, runs_by_file(methods, files), strict=True)
        of_cases = itertools.cycle([runs for request, runs in of_files for _ in request.cases])
        self.plans = [_rows(next(of_cases), source, device) for source in self.sources]
        self.scores: dict[Any, Any] = {}  # By source, method and drop.
        self.failures: dict[Any, Exception] = {}  # By source and method.
        self._find_leaks(held_out or said.get("held_out", False))
        self.baseline = baseline and self._baseline_name(baseline)

    def _find_leaks(self, held_out: bool) -> None:
        for source, rows in zip(self.sources, self.plans, strict=True):
            trained = [row.trained._replace(name=row.name) for row in rows]
            source.leaks = source.find_leaks(trained, held_out)
        leaks = (leak for source in self.sources[: self.cases] for leak in source.leaks)
        for leak in dict.fromkeys(leaks):
            warnings.warn(leak, LeakWarning, stacklevel=5)

    def announce(self, say: Callable[[str], None]) -> None:
        """Say once for each distinct task what methods are given, and in which cases."""
        cases: dict[str, list[str]] = {}
        for source in self.sources[: self.cases]:
            cases.setdefault(given_to_any(source.task), []).append(_case_name(source))
        for text, (first, *others) in cases.items():
            more = f" and {len(others)} more case{'s' * (len(others) > 1)}" if others else ""
            say(f"{first}{more}. {text}")

    def _baseline_name(self, baseline: str) -> str:
        """Return the baseline's name in tables."""
        for rows in self.plans:
            if (row := _baseline_row(rows, baseline)) is not None:
                return row.run_of or row.name
        names = ", ".join(dict.fromkeys(row.name for rows in self.plans for row in rows))
        raise ValueError(f"the baseline {baseline!r} is none of the methods ({names}); add it")

    def blocks(self, world: int) -> list[tuple[int, range]]:
        """List the work: each source's number, with some of its drops."""
        numbered = enumerate(self.sources)
        return [(at, x) for at, source in numbered for x in _blocks(source, self.device, world)]

    def score(self, number: int, drops: range) -> None:
        """Run one block for the rows that have not failed, in parts if it does not fit at once."""

        def in_parts(size: int) -> None:
            for at in range(0, len(drops), size):
                self._score(number, drops[at : at + size], may_halve=size > 1)

        halved_to_fit(in_parts, len(drops))

    def _score(self, number: int, drops: range, may_halve: bool) -> None:
        score: Any = partial(link_sinrs, snr_db=self.snr_db, streams=self.streams)
        if number < self.cases:
            terms: Any = {"streams": self.streams, "metrics": self.metrics}
            score = partial(score_drops, snrs_db=(self.snr_db, *CURVE_SNRS_DB), **terms)
        alive = [row for row in self.plans[number] if (number, row.name) not in self.failures]
        for source in dict.fromkeys(row.source for row in alive):
            rows = [row for row in alive if row.source is source]
            of_rows = partial(score, source, drops=drops, device=self.device)
            found, errors = _guarded(of_rows, rows, may_halve)
            self.scores |= {(number, *key): value for key, value in found.items()}
            self.failures |= {(number, method): error for method, error in errors.items()}

    def _of(self, number: int, method: str, drops: int) -> list[Any]:
        return [self.scores[number, method, drop] for drop in range(drops)]

    def results(self, flops: bool) -> Results:
        """Return the table, once all blocks are scored."""
        sources = self.sources[: self.cases]
        names, seed = _case_names(sources), sources[0].seed
        table = [row for at, name in enumerate(names) for row in self._case_rows(at, name, flops)]
        records = [x.settings() | ({} if x.seed == seed else {"seed": x.seed}) for x in sources]
        settings = dict(zip(names, records, strict=True))
        versions = {"padtorch": __version__, "torch": str(torch.__version__)}
        about = versions | {"device": str(self.device), "seed": seed}
        about |= {"precision": "single"} if is_single() else {}
        about |= {"streams": self.streams} if self.streams > 1 else {}
        about |= {"baseline": self.baseline} if self.baseline else {}
        return Results(table, settings, self.snr_db, list(CURVE_SNRS_DB), about)

    def _case_rows(self, number: int, name: str, flops: bool) -> list[Row]:
        source, baseline = self.sources[number], self.baseline
        failed = {key[1]: x for key, x in self.failures.items() if key[0] % self.cases == number}
        plan = [row for row in self.plans[number] if row.name not in failed]
        _skip(failed, plan, source)
        joined = {row.name: row.run_of for row in plan}
        baselines = [run for run, row in joined.items() if baseline and row == baseline]
        baselines = baselines or [run for run in joined if run == baseline]
        scores = {run: self._of(number, run, source.groups * source.repeats) for run in joined}
        bases = [samples_of(scores[run], source, [*self.metrics]) for run in baselines]
        rows = [summarize(name, row, scores[row.name], bases, [*self.metrics]) for row in plan]
        if flops:
            counts: list[Any] = [flops_per_user(row, self.device) for row in plan]
            rows = [replace(x, **n) for x, n in zip(rows, counts, strict=True)]
        named = []
        for row, ending in self._with_links(rows, number + self.cases, baselines):
            run_of = joined[row.method]
            named.append((replace(row, method=row.method + ending), run_of and run_of + ending))
        return joined_runs(named, baseline)

    def _with_links(
        self, rows: list[Row], number: int, baselines: list[str]
    ) -> list[tuple[Row, str]]:
        """Do :func:`with_throughput` for the rows that have run on source ``number``, if any."""
        linked = [row for row in rows if (number, row.method, 0) in self.scores]
        others = [(row, "") for row in rows if (number, row.method, 0) not in self.scores]
        if not linked:
            return others
        source = self.sources[number]
        drops = source.users // source.per_drop * source.repeats
        traces = [np.stack(self._of(number, row.method, drops)) for row in linked]
        return with_throughput(linked, traces, source, baselines, self.streams) + others
