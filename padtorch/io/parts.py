"""One array of one file, or of several files side by side, read in our axis order."""

import difflib
import glob
import itertools
import json
import math
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from padtorch.core.limits import check_file_size
from padtorch.io.axes import INTERLEAVED, PAIRS, PRESETS, Layout, parse_axes, standard_beside
from padtorch.io.checks.values import AS_POLAR, NEEDS_PHASE, POLAR, polar_parts
from padtorch.io.choice import beside_channel, choose, listing
from padtorch.io.contents import Contents, Variable, describe_all
from padtorch.io.variables import KNOWN_SUFFIXES, open_contents, tensor_variable

CHANNELS_VERSION = 5
TASK_KEY = "padtorch_task"  # In the description of a file that holds the prepared users of a task.
JOINS = ("batch", "time")
_PAST = frozenset({"his", "hist", "history", "past", "input", "inputs"})
_FUTURE = frozenset({"pre", "pred", "future", "target", "targets", "label", "labels"})
PathName = str | os.PathLike[str]


def format_version(description: Mapping[str, Any]) -> int:
    """Return the oldest version that holds such a file, which most releases can read."""
    if TASK_KEY in description:
        return description[TASK_KEY].get("version", 4)
    if description.get("fft_order"):
        return 3
    return 2 if "times" in description or "observed" in description else 1


@contextmanager
def blame(path: Path) -> Iterator[None]:
    """Name the file in every error. Readers of damaged files raise all kinds of them."""
    try:
        yield
    except FileNotFoundError as error:
        raise FileNotFoundError(f"{path}: no such file") from error
    except (IsADirectoryError, PermissionError) as error:
        raise type(error)(f"{path}: {error.strerror}; name a readable file") from error
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    except Exception as error:
        raise ValueError(
            f"{path}: it is truncated or damaged ({error}); save or copy it again"
        ) from error


Stored = PathName | Tensor | np.ndarray
"""A file, a folder or pattern of files, or an array in memory."""


def _in_memory(values: Tensor | np.ndarray) -> Contents:
    if isinstance(values, Tensor):
        variable = tensor_variable(tuple(values.shape), values.is_complex(), values)
        return Contents({"array": variable})
    return Contents(describe_all("array", values.shape, values.dtype, values.__getitem__))


def _opened(path: Path) -> Contents:
    with blame(path):
        return open_contents(path)


def _advice_on_real(variable: Variable) -> str:
    """Say where a real array may hold each number's two parts."""
    corner = variable.read((slice(8),) * len(variable.shape))
    for axis in (at for at, size in enumerate(variable.shape) if size == 2):
        if found := polar_parts(*torch.from_numpy(corner.astype(float)).unbind(axis)):
            return f"{POLAR}; {AS_POLAR.format('' if found is True else found)}"
    return (
        "if one axis holds real and imaginary parts, name it 'complex', and if it holds amplitudes "
        f"and phases, 'amp_phase'. {INTERLEAVED.capitalize()}. Note that {NEEDS_PHASE}"
    )


class Part:
    """One variable of one file, with its layout.

    As one of many files, it may lack a first axis of the name along which they ``join``. Its
    ``contents`` may have been listed already.
    """

    left_out: Sequence[Path] = ()
    join = "batch"

    def __init__(
        self,
        source: Stored,
        axes: str | None,
        variable: str | None,
        usual: tuple[str, ...],
        join: str | None = None,
        contents: Contents | None = None,
    ) -> None:
        self._arguments = source, axes, variable, usual, join
        if isinstance(source, Tensor | np.ndarray):
            self.path, self.paths, contents = Path("tensor"), set[Path](), _in_memory(source)
            axes = axes or "batch " * max(0, source.ndim - 4) + "time rx tx freq"
        else:
            self.path = Path(source)
            contents = contents or _opened(self.path)
            self.paths = {self.path, *contents.linked}
        self.contents = contents
        with blame(self.path):
            self.description: dict[str, Any] = json.loads(contents.description or "{}")
            version = self.description.get("format_version", 1)
            if version != format_version(self.description):
                raise ValueError(
                    f"it has channel format {version}, in a form that this padtorch does not know; "
                    "upgrade padtorch"
                )
            recorded = self.description.get("axes")
            axes = recorded if axes is None else axes
            if axes is None:
                raise ValueError(
                    f"the layout of {listing(contents.variables)} is ambiguous; name the axes, "
                    f"for example 'batch time rx tx freq', or a preset ({', '.join(PRESETS)})"
                )
            names, self.axes = parse_axes(axes), axes
            paired = next((name for name in PAIRS if name in names), None)
            variable = variable or ("history" if TASK_KEY in self.description else None)
            self.variable = choose(contents, variable, bool(paired), names, usual)
            shape = self.variable.shape
            if self.variable.is_complex == bool(paired):
                raise ValueError(
                    f"the array {list(shape)} is already complex; drop '{paired}' from the axes"
                    if paired
                    else f"the array {list(shape)} is real, and a channel is complex; "
                    + _advice_on_real(self.variable)
                )
            check_file_size(8 * math.prod(shape), f"the array {list(shape)}")
            if names[0] == join and len(shape) < len(names):
                axes = " ".join(names[1:])
            self.layout = Layout.fit(axes, shape, contents.matlab)
        self.scattered = contents.scattered or not self.layout.users_first

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process opens the file for itself."""
        return Part, self._arguments

    @property
    def files(self) -> list["Part"]:
        """Itself, as :class:`Parts` has several."""
        return [self]

    def _block(self, read: Callable[..., np.ndarray], index: tuple[slice, ...]) -> np.ndarray:
        """Return a block of the array. If it owns its data, nothing else refers to that."""
        stored = len(self.variable.shape)
        if stored > len(index):  # A MATLAB vector.
            return read((slice(None),) * stored).ravel()[index]
        block = read(index[:stored])
        added = (1,) * (len(index) - stored)
        return block.reshape(block.shape + added) if added else block

    def read(self, users: range, times: range) -> Tensor:
        """Return ``[user, time, rx, tx, freq]``."""
        with blame(self.path):
            indices = self.layout.blocks(users, slice(times.start, times.stop))
            stored = [self._block(self.variable.read, index) for index in indices]
            blocks = [self.layout.to_standard(block) for block in stored]
            dtype = np.complex64 if blocks[0].dtype.itemsize == 8 else np.complex128
            if len(blocks) == 1 and stored[0].flags.owndata:
                return torch.from_numpy(np.ascontiguousarray(blocks[0], dtype))
            values = np.empty((len(users), *blocks[0].shape[1:]), dtype)
            np.concatenate(blocks, out=values)
        return torch.from_numpy(values)

    def polar(self, times: range) -> tuple[Tensor, Tensor] | None:
        """Return the first user's amplitudes and phases as they are stored, if it stores such."""
        read, layout = self.variable.read_polar, self.layout
        if layout.pair == "amp_phase":
            names = tuple("complex" if name == layout.pair else name for name in layout.names)
            read, layout = self.variable.read, Layout(names, layout.sizes)
        if read is None:
            return None
        with blame(self.path):
            index = layout.blocks(range(1), slice(times.start, times.stop))[0]
            pairs = torch.tensor(layout.to_standard(self._block(read, index))[0], device="cpu")
        return pairs.real, pairs.imag

    def beside(self, name: str, is_mask: bool) -> np.ndarray:
        """Read clock readings or a mask, as ``[batch or 1, time, rx or 1, tx or 1, freq or 1]``."""
        with blame(self.path):
            variable = beside_channel(self.contents, name)
            values = np.asarray(variable.read((slice(None),) * len(variable.shape)))
            if variable.is_complex:
                raise ValueError(f"{name} is complex; name a variable of real numbers")
            return standard_beside(values, self.layout, name, is_mask)


def joined(blocks: list[Tensor], axis: int) -> Tensor:
    """Concatenate, without a copy of a single block."""
    return blocks[0] if len(blocks) == 1 else torch.cat(blocks, axis)


def _is_prediction(path: Path, contents: Contents) -> bool:
    with blame(path):
        return {"method", "steps"} <= set(json.loads(contents.description or "{}"))


def history_and_target(files: list[Path]) -> tuple[str, str] | None:
    """Name a file of histories and one of what follows them, if their names mark them so."""
    words = {file: set(re.findall("[a-z]+", file.stem.lower())) for file in files}
    pasts, futures = ([x.name for x in files if words[x] & kind] for kind in (_PAST, _FUTURE))
    if not (pasts and futures) or set(pasts) & set(futures):
        return None
    return pasts[0], difflib.get_close_matches(pasts[0], futures, 1, 0)[0]


class Parts:
    """Several files, one after the other: as more users, or as more samples of the same users."""

    def __init__(
        self,
        path: Path,
        files: list[Path],
        axes: str | None,
        variable: str | None,
        usual: tuple[str, ...],
        join: str,
    ) -> None:
        contents = {file: _opened(file) for file in files}
        predictions = [file for file in files if _is_prediction(file, contents[file])]
        self.left_out = predictions if len(predictions) < len(files) else []
        files = [file for file in files if file not in self.left_out]
        self.files = [Part(file, axes, variable, usual, join, contents[file]) for file in files]
        first, self.join, self._axis = self.files[0], join, JOINS.index(join)

        def sized(layout: Layout, size: int) -> Layout:
            if join == "batch":
                return layout.with_batch(size)
            timed = "time" in layout.names
            return (
                layout.resized(size)
                if timed
                else Layout(("time", *layout.names), (size, *layout.sizes))
            )

        for part in self.files:
            if sized(part.layout, 1) != sized(first.layout, 1):
                advice = "cut them to one shape, or name only matching files with a pattern"
                if part.layout.resized(1) == first.layout.resized(1):
                    advice += (
                        ". If one holds what follows each history of the other, give it as the "
                        "target (--target); for the parts of one log, give join as time"
                    )
                if named := history_and_target(files):
                    advice = (
                        "by their names, they hold histories and what follows them; read {} "
                        "alone, with its target: --target {}"
                    ).format(*named)
                raise ValueError(
                    f"{part.path} has the shape {list(part.layout.sizes)}, and {first.path} has "
                    f"{list(first.layout.sizes)}; {advice}"
                )
        sizes = (part.layout.shape[self._axis] for part in self.files)
        self._starts = [0, *itertools.accumulate(sizes)]
        self.path, self.description, self.scattered = path, first.description, first.scattered
        self.paths = set[Path]().union(*(part.paths for part in self.files))
        self.layout = sized(first.layout, self._starts[-1])

    def read(self, users: range, times: range) -> Tensor:
        """Return ``[user, time, rx, tx, freq]``."""
        wanted, blocks = (users, times)[self._axis], []
        for part, start, stop in zip(self.files, self._starts, self._starts[1:], strict=False):
            if own := range(max(wanted.start, start) - start, min(wanted.stop, stop) - start):
                blocks.append(part.read(users, own) if self._axis else part.read(own, times))
        return joined(blocks, self._axis)

    def beside(self, name: str, is_mask: bool) -> np.ndarray:
        """Do as :meth:`Part.beside` for all files."""
        found = [part.beside(name, is_mask) for part in self.files]
        shape = np.broadcast_shapes(*(x.shape[2:] for x in found))
        pairs = zip(found, self.files, strict=True)
        whole = [np.broadcast_to(x, (*part.layout.shape[:2], *shape)) for x, part in pairs]
        return np.concatenate(whole, self._axis)


def _natural(path: Path) -> list[Any]:
    """Sort user2 before user10."""
    return [int(x) if at % 2 else x for at, x in enumerate(re.split(r"(\d+)", str(path).lower()))]


def files_of(path: Path) -> list[Path] | None:
    """List the channel files of a folder or pattern in natural order; None for any other path."""
    if path.is_dir():
        files = [x for x in path.iterdir() if x.suffix.lower() in KNOWN_SUFFIXES]
    elif not path.exists() and re.search(r"[*?[]", str(path)):
        files = list(map(Path, glob.glob(str(path))))
    else:
        return None
    return sorted((x for x in files if x.is_file() and not x.name.startswith(".")), key=_natural)


def open_part(
    source: Stored, axes: str | None, variable: str | None, usual: tuple[str, ...], join: str
) -> Part | Parts:
    """Open a file or an array, or the channel files of a folder or pattern."""
    if isinstance(source, Tensor | np.ndarray):
        return Part(source, axes, variable, usual)
    if not isinstance(source, str | os.PathLike):
        raise TypeError(
            f"a channel file is a path, a tensor or an array, found {type(source).__name__}"
        )
    path = Path(source)
    if (files := files_of(path)) is None:
        return Part(path, axes, variable, usual)
    if not files:
        raise FileNotFoundError(
            f"{path}: no channel file there; they end in {', '.join(KNOWN_SUFFIXES)}"
        )
    return Parts(path, files, axes, variable, usual, join)
