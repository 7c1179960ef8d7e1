"""Several runs of one model as one row, with their mean and their spread."""

import glob
import os
from collections.abc import Mapping, Sequence
from dataclasses import astuple, fields, replace
from typing import Any

import numpy as np
from torch import nn

from padtorch.evaluation.reporting.rows import ESTIMATES, Estimate, Row


def _is_model(value: Any) -> bool:
    return callable(value) or hasattr(value, "push")


def _listed_runs(name: str | None, runs: list[Any]) -> tuple[str, list[Any]]:
    if name is None or not runs:
        raise ValueError('a row of runs needs a name and at least one run: {"Mine": [run0, run1]}')
    single = [x for run in runs for x in runs_of(run)[1]]
    return name, [(f"{name}, run {at}", run) for at, run in enumerate(single, 1)]


def runs_of(method: Any) -> tuple[str | None, list[Any]]:
    """Return the name and the runs of a list or a pattern of files; else None and the method."""
    if isinstance(method, tuple) and (len(method) != 2 or _is_model(method[0])):
        raise TypeError(
            "a tuple among the methods must hold a name and a method; for several runs in one row, "
            'pass a dict such as {"Mine": [run0, run1, run2]}'
        )
    spec = method[1] if isinstance(method, tuple) else method
    if isinstance(spec, list | tuple | nn.ModuleList):
        return _listed_runs(str(method[0]) if isinstance(method, tuple) else None, list(spec))
    entry = dict(spec) if isinstance(spec, Mapping) else {"class_path": spec}
    source = entry.get("class_path")
    pattern = os.fspath(source) if isinstance(source, str | os.PathLike) else ""
    if not glob.has_magic(pattern) or os.path.exists(pattern):
        return None, [method]
    if not (paths := sorted(glob.glob(pattern))):
        raise FileNotFoundError(f"no file matches the pattern {pattern}; check it, and quote it")
    name = method[0] if isinstance(method, tuple) else entry.get("name", pattern)
    return str(name), [entry | {"class_path": path, "name": path} for path in paths]


def mean(values: Sequence[Any]) -> Any:
    """Average figures, the ends of their intervals, or curves. All else is that of the first."""
    first = values[0]
    if any(x is None for x in values):
        return None
    if isinstance(first, Estimate):
        return Estimate(*mean([list(astuple(x)) for x in values]))
    if isinstance(first, dict):
        return {key: mean([x.get(key) for x in values]) for key in first}
    return np.mean(values, 0).tolist() if isinstance(first, float | list) else first


def _joined(name: str, runs: Sequence[Row]) -> Row:
    """Return the mean of some runs, with the standard deviation between them."""
    means = {field.name: mean([getattr(x, field.name) for x in runs]) for field in fields(Row)}
    known = [key for key in ESTIMATES if means[key]] + [*(means["metrics"] or ())]
    values = {key: [x.figure(key).value for x in runs] for key in known}
    with np.errstate(invalid="ignore"):
        spread = {k: float(np.std(x, ddof=len(runs) > 1)) for k, x in values.items()}
    return Row(**means | {"method": name, "runs": len(runs), "spread": spread})


def joined_runs(rows: Sequence[tuple[Row, str | None]], baseline: str | None) -> list[Row]:
    """Join the rows that are runs. Each comes with the name of its joined row, or with None."""
    groups: dict[tuple[str, bool], list[Row]] = {}
    for row, joined in rows:
        groups.setdefault((joined or row.method, joined is not None), []).append(row)
    found = []
    for (name, is_joined), runs in groups.items():
        row = _joined(name, runs) if is_joined else runs[0]
        if name == baseline and row.runs and row.differences:
            row = replace(row, differences=dict.fromkeys(row.differences, Estimate(0.0, 0.0, 0.0)))
        found.append(row)
    return found
