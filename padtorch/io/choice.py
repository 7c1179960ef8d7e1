"""Finding the channel among a file's arrays, also where it is spread over several."""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from padtorch.io.axes import join_parts
from padtorch.io.contents import Contents, Variable

_PARTS = (("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q"), ("real", "imaginary"))


def listing(variables: dict[str, Variable]) -> str:
    """Name the variables with their shapes."""
    entries = [f"{name} {list(value.shape)}" for name, value in variables.items()]
    return ", ".join(entries[:20]) + (", ..." if len(entries) > 20 else "")


def _partner(name: str, names: Mapping[str, str]) -> tuple[str, str] | None:
    """For the name of a real part, return that of the whole and that of the imaginary part."""
    folder, slash, leaf = name.rpartition("/")
    for real, imag in _PARTS:
        size = len(real)
        ends = leaf.lower().endswith(real), leaf.lower().startswith(real)
        spellings = (leaf[:-size], leaf[:-size] + imag), (leaf[size:], imag + leaf[size:])
        for fits, (stem, other) in zip(ends, spellings, strict=True):
            if fits and (found := names.get(f"{folder}{slash}{other}".lower())):
                return f"{folder}{slash}{stem.strip('_-. ')}".strip("/") or f"{name}+{found}", found
    return None


def _joined(variables: dict[str, Variable]) -> dict[str, Variable]:
    """Replace each pair such as ``H_re`` and ``H_im`` by one complex variable."""
    names, found = {name.lower(): name for name in variables}, dict(variables)
    for name, real in variables.items():
        if real.is_complex or name not in found or not (pair := _partner(name, names)):
            continue
        imag = variables[pair[1]]
        if (
            not imag.is_complex
            and imag.shape == real.shape
            and pair[0] not in found
            and pair[1] in found
        ):

            def read(index: tuple[slice, ...], re: Variable = real, im: Variable = imag) -> Any:
                return join_parts(re.read(index), im.read(index))

            del found[name], found[pair[1]]
            found[pair[0]] = Variable(real.shape, True, read)
    return found


def _stack(members: list[Variable]) -> Variable:
    def read(index: tuple[slice, ...]) -> np.ndarray:
        return np.stack([member.read(index[1:]) for member in members[index[0]]])

    return Variable((len(members), *members[0].shape), any(m.is_complex for m in members), read)


def _cells(variables: dict[str, Variable]) -> dict[str, dict[int, str]]:
    """Group names that differ in their first cell index, under the name without it."""
    cells: dict[str, dict[int, str]] = {}
    for name in variables:
        if match := re.fullmatch(r"(?:(.*?)/)??(\d+)(?:/(.*))?", name):
            whole = "/".join(filter(None, (match[1], match[3]))) or "cells"
            cells.setdefault(whole, {})[int(match[2])] = name
    return {name: dict(sorted(cell.items())) for name, cell in cells.items()}


def _stacked(variables: dict[str, Variable], rank: int, wanted: str | None) -> dict[str, Variable]:
    """Stack the cells that have an axis too few along a new first axis."""
    found = dict(variables)
    for name, cell in _cells(variables).items():
        members = [variables[member] for member in cell.values()]
        asked = wanted is not None and _path(wanted) == _path(name)
        vectors = rank == 2 and all(len(m.shape) == 2 and 1 in m.shape for m in members)
        short = vectors or all(len(member.shape) < rank for member in members)
        if name in found or not (asked or (short and len(cell) > 1)):
            continue
        if len({member.shape for member in members}) == 1 and list(cell) == list(range(len(cell))):
            found = {key: value for key, value in found.items() if key not in cell.values()} | {
                name: _stack([_flat(member) for member in members] if vectors else members)
            }
        elif asked or (
            wanted is None
            and len(_cells(variables)) == 1
            and members[0].is_complex
            and len(cell) == sum(v.is_complex for v in variables.values())
        ):
            shapes = listing({member: variables[member] for member in cell.values()})
            raise ValueError(
                f"the cells of {name} differ in shape or are empty, so they cannot be stacked: "
                f"{shapes}; pick one with variable, or make them equal"
            )
    return found


def _flat(vector: Variable) -> Variable:
    def read(index: tuple[slice, ...]) -> np.ndarray:
        return vector.read((slice(None), slice(None))).ravel()[index]

    return Variable((math.prod(vector.shape),), vector.is_complex, read)


def _path(name: str) -> list[str]:
    return re.split("[./]", name.strip("/"))


def named(contents: Contents, wanted: str, more: Mapping[str, Variable] | None = None) -> Variable:
    """Return the variable of this name, written with dots or slashes."""
    variables = contents.variables
    aliases = {old: variables[new] for old, new in contents.aliases.items() if new in variables}
    for name, value in (variables | aliases | dict(more or {})).items():
        if _path(name) == _path(wanted):
            return value
    links = f"; these links lead nowhere: {', '.join(contents.broken)}" if contents.broken else ""
    raise ValueError(
        f"it has no variable {wanted!r}; found {listing(dict(more or variables))}{links}"
    )


def choose(
    contents: Contents, wanted: str | None, paired: bool, rank: int, usual: tuple[str, ...]
) -> Variable:
    """Pick the named variable, or the only one that could be a channel.

    Args:
        contents: The file's.
        wanted: The name, if the user gave one.
        paired: Whether an axis holds the real and imaginary parts.
        rank: How many axes the user named.
        usual: Names to prefer.
    """
    variables = {name: value for name, value in contents.variables.items() if not value.is_mask}
    variables = _stacked(variables if paired else _joined(variables), rank, wanted)
    variables = variables if paired else _joined(variables)  # The parts may be cells themselves.
    if wanted is not None:
        return named(contents, wanted, variables)
    if contents.broken:
        raise ValueError(
            f"these links lead nowhere, and the channel may lie behind one: "
            f"{', '.join(contents.broken)}; restore the target, or pick an array with variable"
        )
    if not variables:
        raise ValueError("it holds no numeric array")
    for name in usual:
        if name in variables:
            return variables[name]
    if len(variables) == 1:
        return next(iter(variables.values()))
    # Scalars and vectors beside the channel are its settings.
    shaped = {n: v for n, v in variables.items() if sum(s > 1 for s in v.shape) >= min(2, rank)}
    likely = {n: v for n, v in shaped.items() if v.is_complex != paired}
    if paired:
        likely = {n: v for n, v in likely.items() if len(v.shape) == rank and 2 in v.shape}
    likely = likely or shaped or variables
    if len(likely) > 1:
        raise ValueError(
            f"several variables could be the channel: {listing(likely)}; pick one with variable"
        )
    return next(iter(likely.values()))
