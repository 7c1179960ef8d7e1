"""What a file holds, whatever its format."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from padtorch.io.axes import join_parts

DESCRIPTION_KEY = "padtorch_channels"
PARTS = (("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q"), ("real", "imaginary"))
POLAR_PARTS = tuple(
    itertools.product(("amplitude", "amp", "magnitude", "mag", "abs"), ("phase", "angle", "arg"))
)


@dataclass(frozen=True)
class Variable:
    """A numeric array in a file. ``read`` takes one slice for each axis.

    If it is made of amplitudes and phases, ``read_polar`` gives those as its two parts.
    """

    shape: tuple[int, ...]
    is_complex: bool
    read: Callable[[tuple[slice, ...]], np.ndarray]
    is_mask: bool = False
    is_date: bool = False
    read_polar: Callable[[tuple[slice, ...]], np.ndarray] | None = None


@dataclass
class Contents:
    """A file's arrays by name, whether MATLAB's rules hold, and padtorch's own description.

    Attributes:
        aliases: Further names by which a variable may be asked for.
        linked: Other files that the arrays lie in.
        broken: Links that lead nowhere, each with its target.
        scattered: Whether an array's first axis is not its slowest one on disk.
        cells: The shape of each MATLAB cell or struct array, whose entries count down its columns.
    """

    variables: dict[str, Variable] = field(default_factory=dict)
    matlab: bool = False
    description: str | None = None
    aliases: dict[str, str] = field(default_factory=dict)
    linked: set[Path] = field(default_factory=set)
    broken: list[str] = field(default_factory=list)
    cells: dict[str, tuple[int, ...]] = field(default_factory=dict)
    scattered: bool = False


def describe(shape: tuple[int, ...], dtype: np.dtype, read: Callable[..., Any]) -> Variable | None:
    """Describe an array, joining a compound of real and imaginary parts; None if not numeric."""
    fields = {name.lower(): name for name in dtype.names or ()}
    for real, imag in PARTS:
        if set(fields) == {real, imag}:

            def joined(
                index: tuple[slice, ...], re: str = fields[real], im: str = fields[imag]
            ) -> Any:
                block = read(index)
                return join_parts(block[re], block[im])

            return Variable(shape, True, joined)
    if dtype.kind not in "biufcmM":
        return None
    return Variable(shape, dtype.kind == "c", read, dtype.kind == "b", dtype.kind in "mM")


def describe_all(
    name: str, shape: tuple[int, ...], dtype: np.dtype, read: Callable[..., Any]
) -> dict[str, Variable]:
    """Do :func:`describe` by name. A record array gives each field, with its axes after its own."""
    if (whole := describe(shape, dtype, read)) is not None:
        return {name: whole}
    found: dict[str, Variable] = {}
    for key in dtype.names or ():

        def read_field(index: tuple[slice, ...], key: str = key) -> np.ndarray:
            return read(index[: len(shape)])[key][(..., *index[len(shape) :])]

        path = key if name == "array" else f"{name}/{key}"
        found |= describe_all(path, shape + dtype[key].shape, dtype[key].base, read_field)
    return found


def contents_of(found: Mapping[str, Variable | None], **rest: Any) -> Contents:
    return Contents({name: value for name, value in found.items() if value is not None}, **rest)
