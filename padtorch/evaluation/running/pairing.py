"""Telling which predictions belong to which of several exported files."""

import itertools
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from padtorch.evaluation.running.predictions import is_predictions
from padtorch.evaluation.running.runs import runs_of
from padtorch.io import ChannelFile

_WORD = re.compile(r"[^\W\d_]+|-?\d+(?:\.\d+)?")
_ADVICE = "name them after their exported file, as mine_30.npy for test_30.h5"


class Run(NamedTuple):
    """A ``method`` to build, what was ``asked`` for, and any row that it is a ``run_of``."""

    asked: Any
    run_of: str | None
    method: Any


def _source(run: Any) -> Any:
    if isinstance(run, tuple):
        return _source(run[1])
    source = run.get("class_path") if isinstance(run, Mapping) else run
    return source.path if isinstance(source, ChannelFile) and source.paths else source


def _words(path: Path, root: str) -> list[str]:
    return _WORD.findall(os.path.splitext(os.path.relpath(path, root))[0].lower())


def _shared_start(names: Sequence[list[str]]) -> int:
    """Count the first words that all names have in common."""
    agree = (len(set(words)) == 1 for words in zip(*names, strict=False))
    return sum(itertools.takewhile(bool, agree))


def _likeness(prediction: Path, files: Sequence[Path]) -> list[int]:
    """Count for each file the words that a prediction's path repeats in a row.

    Only a run of words counts that holds all those which tell the file from the others.
    """
    root = os.path.commonpath([os.path.abspath(x.parent) for x in (prediction, *files)])
    names, own = [_words(x, root) for x in files], f" {' '.join(_words(prediction, root))} "
    lead = _shared_start(names)
    trail = _shared_start([name[lead:][::-1] for name in names])

    def longest(name: list[str]) -> int:
        ends = range(len(name) - trail, len(name) + 1)
        runs = (name[start:end] for start in range(lead + 1) for end in ends)
        return max((len(run) for run in runs if f" {' '.join(run)} " in own), default=0)

    return [*map(longest, names)]


def _owner(prediction: Path, files: Sequence[Path]) -> tuple[Path | None, int]:
    """Return the file whose name a prediction's is most like, if any, and that likeness."""
    likeness = dict(zip(files, _likeness(prediction, files), strict=True))
    best = max(likeness.values())
    first, *others = (file for file in files if likeness[file] == best)
    if best and others:
        raise ValueError(f"{prediction} could be for {first} or for {others[0]}; {_ADVICE}")
    return (first if best else None), best


def _dealt(runs: list[Any], name: str | None, files: Sequence[Path]) -> list[list[Any]]:
    """Give each file its predictions: by their names, or else by the order of a list."""
    paths = [Path(x) for x in map(_source, runs) if isinstance(x, str | os.PathLike)]
    owners = [_owner(path, files) for path in paths]
    has_arrays, is_unrelated = len(paths) < len(runs), not any(x for x, _ in owners)
    if isinstance(runs[0], tuple) and len(runs) == len(files) and (has_arrays or is_unrelated):
        return [[run] for run in runs]
    if has_arrays:
        raise ValueError(
            f"predictions in memory need one array for each of the {len(files)} files, in their "
            f'order, as in {{"Mine": [first, second]}}; found {len(runs)}'
        )
    if is_unrelated:
        raise ValueError(f"the predictions {paths[0]} fit the name of no exported file; {_ADVICE}")
    found = []
    for file in files:
        best = max((owner for owner in owners if owner[0] == file), default=None)
        if best is None and name is not None:
            raise ValueError(f"{name} has no predictions for {file}; {_ADVICE}")
        found.append([run for run, owner in zip(runs, owners, strict=True) if owner == best])
    return found


def runs_by_file(methods: Sequence[Any], files: Sequence[Path]) -> list[list[Run]]:
    """List the methods' runs for each of several exported files, or else once."""
    found: list[list[Run]] = [[] for _ in range(max(1, len(files)))]
    for method in methods:
        name, runs = runs_of(method)
        is_dealt = len(files) > 1 and all(is_predictions(_source(run)) for run in runs)
        shares = _dealt(runs, name, files) if is_dealt else [runs] * len(found)
        for own, share in zip(found, shares, strict=True):
            if is_dealt and name is not None and len(share) == 1:
                own.append(Run(method, None, (name, share[0])))
            else:
                own.extend(Run(method, name, run) for run in share)
    return found
