"""Telling which predictions belong to which of several exported files."""

import itertools
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from padtorch.evaluation.running.predictions import is_predictions
from padtorch.evaluation.running.runs import runs_of
from padtorch.io import ChannelFile

_WORD = re.compile(r"[^\W\d_]+|-?\d+(?:\.\d+)?")
_ADVICE = "name them after their exported file, as mine_30.npy for test_30.h5"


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


def _claim(prediction: Path, file: Path, files: Sequence[Path]) -> int | None:
    """Return how like this file's name the prediction's is: 0 if it is another's, None if none."""
    likeness = dict(zip(files, _likeness(prediction, files), strict=True))
    best = max(likeness.values())
    owners = [x for x in files if likeness[x] == best]
    if best and len(owners) > 1:
        raise ValueError(f"{prediction} could be for {owners[0]} or for {owners[1]}; {_ADVICE}")
    return best * (file in owners) if best else None


def _of_file(runs: list[Any], name: str | None, file: Path, files: Sequence[Path]) -> list[Any]:
    """Choose this file's predictions among some: by their names, or else by a list's order."""
    paths = [Path(x) for x in map(_source, runs) if isinstance(x, str | os.PathLike)]
    claims = [_claim(path, file, files) for path in paths]
    is_listed = isinstance(runs[0], tuple) and len(runs) == len(files)
    if is_listed and (len(paths) < len(runs) or set(claims) == {None}):
        return [runs[files.index(file)]]
    if len(paths) < len(runs):
        raise ValueError(
            f"predictions in memory need one array for each of the {len(files)} files, in their "
            f'order, as in {{"Mine": [first, second]}}; found {len(runs)}'
        )
    best = max(claim or 0 for claim in claims)
    if name is None and claims == [None]:
        raise ValueError(f"the predictions {paths[0]} fit the name of no exported file; {_ADVICE}")
    if name is not None and not best:
        raise ValueError(f"{name} has no predictions for {file}; {_ADVICE}")
    return [run for run, claim in zip(runs, claims, strict=True) if best and claim == best]


def runs_on(method: Any, origin: object, files: Sequence[Path]) -> tuple[str | None, list[Any]]:
    """Do :func:`runs_of` for one of several exported ``files``, which gets its own predictions."""
    name, runs = runs_of(method)
    if len(files) < 2 or not all(is_predictions(_source(run)) for run in runs):
        return name, runs
    assert isinstance(origin, ChannelFile)
    own = _of_file(runs, name, origin.path, files)
    return (None, [(name, own[0])]) if name is not None and len(own) == 1 else (name, own)
