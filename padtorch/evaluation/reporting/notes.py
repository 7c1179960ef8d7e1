"""What is said under a table."""

from collections.abc import Sequence

from padtorch.core.notes import Note
from padtorch.evaluation.reporting.rows import Comparison, Row
from padtorch.task.wording import adapted_methods

_ALIGNED = "{} soundings were aligned, so the NMSE leaves out their random phase, timing and gain."
_RUNS = "{} is the mean over runs ({} in all), and sd is the standard deviation between them."
_ABOVE_ALL = (
    "A rate share is above 100% because zero-forcing on the true channel is not the best precoder."
)
_ALL = 1.0005  # A larger share is printed as more than 100.0.


def _aligned(results: Comparison, cases: Sequence[str]) -> list[Note]:
    names = [f'"{case}"' for case in cases if results.cases[case].get("aligned")]
    named = " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
    where = "The" if len(names) == len(cases) else f"In {named}, the"
    return [Note("aligned", _ALIGNED.format(where))] if names else []


def _of_the_run(results: Comparison, rows: Sequence[Row], changes: str) -> list[Note]:
    found = {}
    if baseline := results.run.get("baseline"):
        found["baseline"] = f"{changes} the difference from {baseline}, with its paired interval."
    if streams := results.run.get("streams"):
        found["streams"] = f"Each user gets {streams} streams."
    if len(devices := dict.fromkeys(x.get("device") for x in results.run.get("joined", ()))) > 1:
        found["devices"] = f"The times are from several devices: {', '.join(map(str, devices))}."
    if any(row.rate_share.value >= _ALL for row in rows):
        found["above_perfect"] = _ABOVE_ALL
    runs = [Note("runs", _RUNS.format(row.method, row.runs)) for row in rows if row.runs]
    return [*map(Note, found, found.values()), *runs]


def _adapted(rows: Sequence[Row]) -> list[Note]:
    """Say how methods were fitted to a sounding or a band."""
    methods: dict[Note, dict[str, None]] = {}
    for row in rows:
        if row.adapter:
            methods.setdefault(row.adapter, {})[row.method] = None
    comma = "; " if any("," in name for names in methods.values() for name in names) else ", "
    return [
        Note(note.code, f"{adapted_methods(note)}: {comma.join(names)}.")
        for note, names in methods.items()
    ]


def table_notes(
    results: Comparison, rows: Sequence[Row], changes: str = "Brackets hold"
) -> list[str]:
    """Return the notes on some rows. ``changes`` says where a table has the differences."""
    cases = [*dict.fromkeys(row.case for row in rows)]
    records = [results.cases[case] for case in cases]
    stored = [x for kind in ("leaks", "notes") for record in records for x in record.get(kind, ())]
    of_the_run = _of_the_run(results, rows, changes)
    return [*dict.fromkeys([*_aligned(results, cases), *of_the_run, *stored, *_adapted(rows)])]
