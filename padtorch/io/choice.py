"""Finding the channel among a file's arrays, also where it is spread over several."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from padtorch.io.axes import from_polar, join_parts
from padtorch.io.cells import cell_names, find_cells, flat, name_parts, stack
from padtorch.io.contents import PARTS, POLAR_PARTS, Contents, Variable

Spellings = Sequence[tuple[str, str]]


def listing(variables: dict[str, Variable]) -> str:
    """Name the variables with their shapes."""
    entries = [f"{name} {list(value.shape)}" for name, value in variables.items()]
    return ", ".join(entries[:20]) + (", ..." if len(entries) > 20 else "")


def _partner(name: str, names: Mapping[str, str], parts: Spellings) -> tuple[str, str] | None:
    """For the name of a first part, return that of the whole and that of the second part."""
    folder, slash, leaf = name.rpartition("/")
    for first, second in parts:
        size = len(first)
        ends = leaf.lower().endswith(first), leaf.lower().startswith(first)
        spellings = (leaf[:-size], leaf[:-size] + second), (leaf[size:], second + leaf[size:])
        for fits, (stem, other) in zip(ends, spellings, strict=True):
            if fits and (found := names.get(f"{folder}{slash}{other}".lower())):
                return f"{folder}{slash}{stem.strip('_-. ')}".strip("/") or f"{name}+{found}", found
    return None


def _whole(first: Variable, second: Variable, is_polar: bool) -> Variable:
    def read(join: Callable[..., Any], index: tuple[slice, ...]) -> Any:
        return join(first.read(index), second.read(index))

    as_stored = partial(read, join_parts)
    if is_polar:
        return Variable(first.shape, True, partial(read, from_polar), read_polar=as_stored)
    return Variable(first.shape, True, as_stored)


def _joined(variables: dict[str, Variable], parts: Spellings = PARTS) -> dict[str, Variable]:
    """Replace each pair such as ``H_re`` and ``H_im`` by one complex variable."""
    names, found = {name.lower(): name for name in variables}, dict(variables)
    for name, first in variables.items():
        if first.is_complex or name not in found or not (pair := _partner(name, names, parts)):
            continue
        whole, other = pair
        second = variables[other]
        is_free = whole not in found and other in found
        if is_free and not second.is_complex and second.shape == first.shape:
            del found[name], found[other]
            found[whole] = _whole(first, second, parts is POLAR_PARTS)
    return found


def _stacked(
    variables: dict[str, Variable], contents: Contents, axes: Sequence[str], wanted: str | None
) -> dict[str, Variable]:
    """Stack the cells that have too few axes, or are ``wanted``, along new first axes."""
    found, cells = dict(variables), find_cells(variables, wanted)
    for name, cell in cells.items():
        members = {member: variables[member] for member in cell.names.values()}
        shapes, names = {x.shape for x in members.values()}, cell_names(cell, contents.cells)
        short_axes = len(axes) <= 1 + (1 if names is None else names.ndim)
        vectors = short_axes and all(len(shape) == 2 and 1 in shape for shape in shapes)
        short = vectors or all(len(shape) < len(axes) for shape in shapes)
        if any(name_parts(x) == name_parts(name) for x in found) or not (
            wanted or (short and len(members) > 1)
        ):
            continue
        if len(shapes) == 1 and names is not None:
            members = {key: flat(x) if vectors else x for key, x in members.items()}
            if axes[:1] == ("batch",) and len(members[names.flat[0]].shape) + 1 == len(axes):
                names = names.ravel("F")  # One batch axis takes all users, however they lie.
            found = {key: x for key, x in found.items() if key not in members}
            found[name] = stack(names, members)
        elif wanted or {key for key, x in variables.items() if x.is_complex} == set(members):
            raise ValueError(
                f"the cells of {name} differ in shape or are empty, so they cannot be stacked: "
                f"{listing(members)}; pick one with variable, or make them equal"
            )
    return found


def beside_channel(contents: Contents, wanted: str) -> Variable:
    """Return the sample times or the mask of this name, which may be a field of each cell."""
    return named(contents, wanted, _stacked(contents.variables, contents, (), wanted))


def named(contents: Contents, wanted: str, more: Mapping[str, Variable] | None = None) -> Variable:
    """Return the variable of this name, written with dots or slashes."""
    variables = contents.variables
    aliases = {old: variables[new] for old, new in contents.aliases.items() if new in variables}
    for name, value in (variables | aliases | dict(more or {})).items():
        if name_parts(name) == name_parts(wanted):
            return value
    links = f"; these links lead nowhere: {', '.join(contents.broken)}" if contents.broken else ""
    raise ValueError(
        f"it has no variable {wanted!r}; found {listing(dict(more or variables))}{links}"
    )


def _candidates(
    contents: Contents, wanted: str | None, paired: bool, axes: Sequence[str]
) -> dict[str, Variable]:
    """Return the arrays that could be a channel, with parts joined and cells stacked."""
    variables = {k: x for k, x in contents.variables.items() if not (x.is_mask or x.is_date)}
    if paired:
        return _stacked(variables, contents, axes, wanted)
    variables = _joined(variables)
    if not wanted or find_cells(variables, wanted):
        variables = _stacked(variables, contents, axes, wanted)
    else:  # It names no cell, but may name the whole of two cells' parts.
        with suppress(ValueError):
            variables = variables | _stacked(variables, contents, axes, None)
    return _joined(_joined(variables), POLAR_PARTS)  # The parts may be cells themselves.


def choose(
    contents: Contents,
    wanted: str | None,
    paired: bool,
    axes: Sequence[str],
    usual: tuple[str, ...],
) -> Variable:
    """Pick the named variable, or the only one that could be a channel.

    Args:
        contents: The file's.
        wanted: The name, if the user gave one.
        paired: Whether an axis holds the real and imaginary parts.
        axes: The names that the user gave.
        usual: Names to prefer.
    """
    variables, rank = _candidates(contents, wanted, paired, axes), len(axes)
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
    likely = {n: v for n, v in likely.items() if v.read_polar is None} or likely
    likely = likely or shaped or variables
    if len(likely) > 1:
        raise ValueError(
            f"several variables could be the channel: {listing(likely)}; pick one with variable"
        )
    return next(iter(likely.values()))
