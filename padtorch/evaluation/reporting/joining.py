"""Making new results from stored ones: joining, selecting and renaming."""

import math
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from padtorch.core.checks import check_choice
from padtorch.core.notes import Note, PadtorchWarning
from padtorch.evaluation.reporting.rows import FIELDS, Comparison, Row
from padtorch.evaluation.reporting.settings import checked_key, hashable

_C = TypeVar("_C", bound=Comparison)
_NOTES = ("notes", "leaks")
_SAME_RATE = 1e-4  # Relative. Devices agree far better, and other users differ by percents.
_SAME_ERROR = {"rel_tol": 0.02, "abs_tol": 1e-6}  # Of the linear NMSE; tables show 0.1 dB.


def _rate_terms(results: Comparison) -> dict[str, Any]:
    snrs = {"snr_db": results.snr_db, "the SNRs of the curves": list(results.curve_snrs_db)}
    return snrs | {"streams": results.run.get("streams", 1)}


def _unlike(first: Mapping[str, Any], second: Mapping[str, Any]) -> str:
    """Say in which of their common entries two mappings differ."""
    keys = [key for key in first if key in second and first[key] != second[key]]
    return ", ".join(f"{key} ({first[key]} and {second[key]})" for key in keys)


def _perfect_rate(rows: Sequence[Row]) -> float | None:
    """Return the sum rate with perfect CSI. It depends on the channels alone, so it marks them."""
    on_these_channels = (x for x in rows if x.kind != "reference" or x.rate_share.value == 1)
    rates = (x.sum_rate.value / x.rate_share.value for x in on_these_channels if x.rate_share.value)
    return next(filter(math.isfinite, rates), None)


def _check_users(name: str, parts: Sequence[tuple[Comparison, Mapping[str, Any]]]) -> None:
    """Require that all parts, each with its settings of this case, ran it on the same users."""
    terms = [
        {**settings, "data": None, "windows": part.cases[name].get("repeats", 1)}
        for part, settings in parts
    ]
    rates = [rate for part, _ in parts if (rate := _perfect_rate(part.of_case(name)))]
    reason = next(filter(None, (_unlike(terms[0], x) for x in terms)), None)
    if reason is None and rates and not math.isclose(min(rates), max(rates), rel_tol=_SAME_RATE):
        reason = f"the sum rate with perfect CSI ({min(rates):.6g} and {max(rates):.6g})"
    if reason is not None:
        raise ValueError(
            f"the rows of the case {name!r} met different users or tasks: the results differ in "
            f"{reason}; evaluate again with equal settings, or keep both cases by renaming one"
        )


def _joined_case(name: str, parts: Sequence[Comparison], seed: int) -> dict[str, Any]:
    """Return the first record of a case, with the notes of all, and its seed if that is another."""
    records = [part.cases[name] for part in parts]
    notes = {kind: [*dict.fromkeys(x for r in records for x in r.get(kind, ()))] for kind in _NOTES}
    own_seed = records[0].get("seed", parts[0].run.get("seed", 0))
    found = {key: x for key, x in records[0].items() if key != "seed"}
    found |= {kind: x for kind, x in notes.items() if x}
    return found | ({} if own_seed == seed else {"seed": own_seed})


def _merged(first: Row, second: Row) -> Row:
    """Return one row for a method that ran twice. The second adds what the first lacks."""
    decibels = first.nmse_db.value, second.nmse_db.value
    same_error = math.isclose(*(10 ** (x / 10) for x in decibels), **_SAME_ERROR)
    if not (same_error or all(map(math.isnan, decibels))):
        raise ValueError(
            f"two different methods are named {first.method!r} in the case {first.case!r}: their "
            "NMSEs are {:.2f} and {:.2f} dB; rename one, or evaluate both as the runs of one "
            "row".format(*decibels)
        )
    found: dict[str, Any] = {}
    for key, column in FIELDS.items():
        own, other = getattr(first, key), getattr(second, key)
        if own is None:
            found[key] = other
        elif column.kind == "mapping":
            found[key] = (other or {}) | own
    return replace(first, **found)


def _against(part: Comparison, baseline: str | None) -> list[Row]:
    """Return the rows, without their differences if those are from another baseline."""
    if (own := part.run.get("baseline")) in (None, baseline):
        return part.shown().rows
    text = f"The joined results keep the differences from {baseline}, and not those from {own}."
    warnings.warn(text, PadtorchWarning, stacklevel=4)
    return [replace(row, differences=None) for row in part.shown().rows]


def _joined_run(parts: Sequence[Comparison]) -> dict[str, Any]:
    """Return the first run's record, with the first baseline, and the records of all runs."""
    runs = [run for part in parts for run in part.run.get("joined", [part.run])]
    baselines = [{"baseline": x.run["baseline"]} for x in parts if x.run.get("baseline")]
    return parts[0].run | next(iter(baselines), {}) | ({"joined": runs} if len(runs) > 1 else {})


def joined(parts: Sequence[_C]) -> _C:
    """Do :meth:`Results.join`."""
    if not parts:
        raise ValueError("there is nothing to join; give at least one result")
    for part in parts:
        if unlike := _unlike(_rate_terms(parts[0]), _rate_terms(part)):
            raise ValueError(
                f"the rates of these results cannot share a table: they differ in {unlike}; "
                "evaluate again with equal settings"
            )
    run, cases = _joined_run(parts), {}
    described = [(part, part.settings()) for part in parts]
    for name in dict.fromkeys(name for part in parts for name in part.cases):
        having = [(part, settings[name]) for part, settings in described if name in settings]
        _check_users(name, having)
        cases[name] = _joined_case(name, [part for part, _ in having], run.get("seed", 0))
    by_case: dict[str, dict[str, Row]] = {name: {} for name in cases}
    for part in parts:
        for row in _against(part, run.get("baseline")):
            known = by_case[row.case]
            known[row.method] = _merged(known[row.method], row) if row.method in known else row
    rows = [row for known in by_case.values() for row in known.values()]
    return replace(parts[0], rows=rows, cases=cases, run=run)


def _matches(value: Any, wanted: Any) -> bool:
    """A list stands for any of its entries, unless it is the value itself."""
    wanted = hashable(wanted)
    return value == wanted or (isinstance(wanted, tuple) and value in wanted)


def selected(results: _C, where: Mapping[str, Any]) -> _C:
    """Do :meth:`Results.select`."""
    if not isinstance(where, Mapping):
        raise TypeError(f"where must map settings to values, found {where!r:.60}")
    rows, settings = results.rows, results.settings()
    for key, wanted in where.items():
        if key in ("case", "method"):
            values = [getattr(row, key) for row in rows]
            for name in wanted if isinstance(wanted, list | tuple) else [wanted]:
                check_choice(name, f"the {key} in where", dict.fromkeys(values))
        else:
            key = checked_key(key, "each key of where", settings)
            rows = [row for row in rows if key in settings[row.case]]
            values = [settings[row.case][key] for row in rows]
        rows = [row for row, value in zip(rows, values, strict=True) if _matches(value, wanted)]
        if not rows:
            found = ", ".join(map(repr, dict.fromkeys(values)))
            raise ValueError(f"where leaves no case with {key} {wanted!r}; choose from {found}")
    cases = {row.case: results.cases[row.case] for row in rows}
    return replace(results, rows=rows, cases=cases)


def renamed(results: _C, names: Mapping[str, str]) -> _C:
    """Do :meth:`Results.renamed`."""
    methods = dict.fromkeys(row.method for row in results.rows)
    for name in names:
        check_choice(name, "each name to change", [*results.cases, *methods])
    for kind in (results.cases, methods):
        if len({names.get(name, name) for name in kind}) < len(kind):
            raise ValueError("two cases or two methods would have one name; give each its own")
    longest_first = sorted(methods, key=len, reverse=True)
    any_method = re.compile(rf"(?<!\w)(?:{'|'.join(map(re.escape, longest_first))})(?!\w)")

    def new(name: str) -> str:
        return str(names.get(name, name))

    def reworded(note: str) -> Note:
        return Note(getattr(note, "code", ""), any_method.sub(lambda found: new(found[0]), note))

    cases = {
        new(name): record | {x: [*map(reworded, record[x])] for x in _NOTES if x in record}
        for name, record in results.cases.items()
    }
    rows = [replace(row, case=new(row.case), method=new(row.method)) for row in results.rows]
    run = {key: new(x) if key == "baseline" else x for key, x in results.run.items()}
    return replace(results, rows=rows, cases=cases, run=run)
