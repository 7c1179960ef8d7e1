"""A task in words: what a model is given, and how one task differs from another."""

import itertools
from collections.abc import Sequence
from dataclasses import asdict

from padtorch.core.notes import Note
from padtorch.task.task import Task

_MOST_LISTED = 8
# The ways to fit a model to a task: by code, the words in a row and those under a table.
_ADAPTATIONS = {
    "gaps_filled": (
        "gaps filled",
        "need even samples, and got the soundings with their gaps filled",
    ),
    "parts_filled": (
        "each part alone, gaps filled",
        "need whole samples, and got each part with its gaps filled",
    ),
    "nearest_tone": (
        "nearest sounded tone",
        "predict no other band, and gave the nearest sounded tone",
    ),
}
_GRIDS = ("gaps_filled", "parts_filled")


def adaptation(*codes: str) -> Note:
    """Say in a few words how a model is fitted to a task."""
    return Note(" ".join(codes), ", ".join(_ADAPTATIONS[code][0] for code in codes))


def stored_adaptation(label: str) -> Note:
    """Return the note that results files store under this label."""
    kinds = [*([code] for code in _ADAPTATIONS), *([code, "nearest_tone"] for code in _GRIDS)]
    known = {note: note for note in itertools.starmap(adaptation, kinds)}
    return known.get(unknown := Note("", label), unknown)


def adapted_methods(note: Note) -> str:
    """Return the start of a sentence on the methods with this :func:`adaptation`."""
    parts = [_ADAPTATIONS[code][1] for code in note.code.split()]
    return f"These methods {', and '.join(parts) or note}"


def _listed(steps: Sequence[float]) -> str:
    names = [f"{step:.4g}" for step in steps]
    if len(names) == 1:
        return f"step {names[0]}"
    if len(names) > 2 and list(steps) == list(range(1, len(steps) + 1)):
        return f"steps 1 to {names[-1]}"
    if len(names) > _MOST_LISTED:
        return f"{len(names)} steps from {names[0]} to {names[-1]}"
    return f"steps {', '.join(names)}"


def _apart(task: Task, periods: float) -> str:
    text = f"{periods:.3g} period{'s' * (periods != 1)}"
    return f"{text} ({periods * task.period_ms:.3g} ms)" if task.period_ms else text


def given(task: Task, spacing: float | None) -> str:
    """Say what a model gets and predicts: on an even grid, or without one as it was sounded."""
    steps = _listed(task.in_units(task.steps, spacing))
    aligned = "aligned " * task.repairs.align
    if spacing is not None:
        count = task.even_samples(task.history, spacing)
        samples = f"{count} even, {aligned}whole samples {_apart(task, spacing)} apart"
        return f"{samples}, and predicts {steps} in that spacing"
    samples = f"{task.history} {aligned}samples {_apart(task, task.gap or 1)} apart"
    if task.gap is not None:
        samples += " on average, with their times"
    if task.partial:
        samples += ", with their mask"
    return f"{samples}, and predicts {steps} in periods"


def given_to_any(task: Task) -> str:
    """Say what models of both kinds get."""
    needs = ["times"] * (task.gap is not None) + ["observed"] * task.partial
    if not needs:
        return f"A model gets {given(task, None)}."
    sounded = f"A model that takes {' and '.join(needs)} gets {given(task, None)}."
    return f"{sounded} Any other gets {given(task, task.spacing)}."


def _repairs(task: Task) -> str:
    names = [name for name, value in asdict(task.repairs).items() if value]
    return " and ".join(names) or "no repairs"


def _sounding(task: Task) -> str:
    own = "uneven soundings" if task.gap is not None else "even soundings"
    return task.sounding.describe() or f"{own}{' with a mask' * task.partial}"


def differences(trained: Task, task: Task) -> list[str]:
    """List what a model that was ``trained`` for one task meets otherwise in another."""
    found = []
    if _sounding(trained) != _sounding(task):
        found.append(f"{_sounding(trained)} (here {_sounding(task)})")
    elif trained.sounding != task.sounding:
        pairs = zip(asdict(trained.sounding).items(), asdict(task.sounding).values(), strict=True)
        found += [f"{name} {was} (here {now})" for (name, was), now in pairs if was != now]
    periods_ms = {x.period_ms for x in (trained, task)} - {None}
    if trained.spacing != task.spacing or len(periods_ms) > 1:
        was, now = (_apart(x, x.spacing) for x in (trained, task))
        found.append(f"samples {was} apart (here {now})")
    counts = trained.counts or (trained.history,)
    if not min(counts) <= task.history <= max(counts):
        span = " to ".join(str(count) for count in sorted({min(counts), max(counts)}))
        found.append(f"a history of {span} (here {task.history})")
    within = trained.measured and trained.gap and max(task.steps) <= max(trained.steps)
    if not (within or set(task.steps) <= set(trained.steps)):
        found.append(f"{_listed(trained.steps)} (here {_listed(task.steps)})")
    if _repairs(trained) != _repairs(task):
        found.append(f"{_repairs(trained)} (here {_repairs(task)})")
    return found
