"""Stacking the entries of cell arrays, struct arrays and lists into one array.

An entry's name holds its indices, from 0: ``dataset{1}.user{3}.H`` is ``dataset/0/user/2/H``.
"""

import math
import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from padtorch.io.contents import Variable


class Cell(NamedTuple):
    """Variables whose names differ only in the indices at some ``places``, by those indices."""

    places: list[int]
    names: dict[tuple[int, ...], str]


def name_parts(name: str) -> list[str]:
    """Split a name that is written with dots or slashes."""
    return re.split("[./]", name.strip("/"))


def _left_out(parts: list[str], wanted: list[str]) -> list[int] | None:
    """Return the places of the indices that ``wanted`` leaves out, if it has all other parts."""
    places, rest = [], list(wanted)
    for at, part in enumerate(parts):
        if rest[:1] == [part]:
            rest.pop(0)
        elif part.isdecimal():
            places.append(at)
        else:
            return None
    return None if rest else places


def find_cells(variables: Mapping[str, Variable], wanted: str | None) -> dict[str, Cell]:
    """Group the names under what is left without their indices, or those that fit ``wanted``."""
    cells: dict[str, Cell] = {}
    target = [] if wanted in (None, "cells") else name_parts(wanted or "")
    for name in variables:
        parts = name_parts(name) if wanted else name.split("/")
        places = [at for at, part in enumerate(parts) if part.isdecimal()]
        whole = "/".join(part for part in parts if not part.isdecimal()) or "cells"
        if wanted is not None and places:
            outermost = parts[: places[0]] + parts[places[0] + 1 :] == target
            whole, places = wanted, places[:1] if outermost else _left_out(parts, target) or []
            if outermost and whole in cells and cells[whole].places != places:
                del cells[whole]
        if places and (cell := cells.setdefault(whole, Cell(places, {}))).places == places:
            cell.names[tuple(int(parts[at]) for at in places)] = name
    return cells


def cell_names(cell: Cell, shapes: Mapping[str, tuple[int, ...]]) -> np.ndarray | None:
    """Return the names, with an axis for each of the cells' that is longer than 1.

    None means that an entry is missing.
    """
    counts = [1 + max(column) for column in zip(*cell.names, strict=True)]
    if math.prod(counts) != len(cell.names):
        return None
    parts, axes = next(iter(cell.names.values())).split("/"), []
    for at, count in zip(cell.places, counts, strict=True):
        shape = shapes.get("/".join(parts[:at]), ())
        if count < math.prod(shape):
            return None
        axes.append(shape if math.prod(shape) == count else (count,))
    # MATLAB counts down the columns, so each cell's axes are filled in reverse.
    names = np.array([cell.names[key] for key in sorted(cell.names)], object)
    names, order = names.reshape([size for shape in axes for size in shape[::-1]]), list[int]()
    for shape in axes:
        order += reversed(range(len(order), len(order) + len(shape)))
    return np.atleast_1d(names.transpose(order).squeeze())


def flat(vector: Variable) -> Variable:
    """Return a MATLAB row or column with one axis."""

    def read(index: tuple[slice, ...]) -> np.ndarray:
        return vector.read((slice(None), slice(None))).ravel()[index]

    return Variable((math.prod(vector.shape),), vector.is_complex, read)


def stack(names: np.ndarray, members: Mapping[str, Variable]) -> Variable:
    """Join members of one shape, behind the axes of their ``names``."""

    def read(index: tuple[slice, ...]) -> np.ndarray:
        chosen = names[index[: names.ndim]]
        block = np.stack([members[name].read(index[names.ndim :]) for name in chosen.flat])
        return block.reshape(chosen.shape + block.shape[1:])

    shape = names.shape + members[names.flat[0]].shape
    return Variable(shape, any(member.is_complex for member in members.values()), read)
