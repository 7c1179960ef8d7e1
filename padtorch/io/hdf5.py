"""Listing the arrays of an HDF5 file, also as MATLAB v7.3 and Octave write it."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from padtorch.core.limits import check_memory
from padtorch.io.contents import DESCRIPTION_KEY, Contents, describe, describe_all

_MOST_CELLS = 100_000
_DEEPEST = 32


class _Walk:
    """Follows groups, links and MATLAB's references, and names arrays as a v5 file would."""

    def __init__(self, matlab: bool) -> None:
        self.contents = Contents(matlab=matlab)
        self._open: list[Any] = []
        self._known: dict[Any, str] = {}

    def visit(self, name: str, item: Any, reverse: bool) -> None:
        import h5py

        if item in self._open or len(self._open) > _DEEPEST:  # A link back to where it lies.
            return
        self._open.append(item)
        if isinstance(item, h5py.Group):
            if item not in self._known:  # Many links to one group must not multiply the work.
                self._known[item] = name
                self._group(name, item, reverse)
        elif isinstance(item, h5py.Dataset) and item.shape:
            if h5py.check_ref_dtype(item.dtype) is None:
                self._array(name, item, reverse)
            else:
                for at, target in self._cells(name, item):
                    self.visit(f"{name}/{at}", target, reverse)
        elif isinstance(item, h5py.Dataset) and item.shape == () and reverse:
            self._octave_row(name, item)
        self._open.pop()

    def _octave_row(self, name: str, item: Any) -> None:
        """List a scalar, or a range, which Octave stores as its start and its step."""
        values = np.asarray(item[()]).reshape(1, 1)
        if item.dtype.names == ("base", "limit", "increment"):
            base, limit, step = item[()].tolist()
            count = int(item.attrs.get("OCTAVE_RANGE_NELEM", (limit - base) // (step or 1) + 1))
            check_memory(8 * count, f"the range {name}")
            values = base + step * np.arange(count)[None]
        if variable := describe(values.shape, values.dtype, values.__getitem__):
            self.contents.variables[name] = variable

    def _cells(self, name: str, item: Any) -> Iterator[tuple[int, Any]]:
        if item.size > _MOST_CELLS:
            raise ValueError(f"{item.name} has over {_MOST_CELLS:,} cells; save them as one array")
        self.contents.cells[name] = item.shape[::-1]
        yield from ((at, item.file[ref]) for at, ref in enumerate(item[()].flat) if ref)

    def _group(self, name: str, group: Any, reverse: bool) -> None:
        import h5py

        if "OCTAVE_NEW_FORMAT" in group.attrs and "value" in group:
            self.contents.matlab = True
            if group["type"][()] not in (b"string", b"sq_string"):
                self.visit(name, group["value"], True)
                self.contents.aliases[f"{name}/value"] = name
            return
        for key in group:
            if reverse and key == "dims" and not self._is_variable(group[key]):
                self.contents.cells[name] = tuple(group[key][()].tolist()[::-1])
                continue
            if key.startswith("#"):
                continue
            cell = reverse and re.fullmatch(r"_\d+", key)
            place = f"{name}/{int(key[1:]) if cell else key}".lstrip("/")
            try:
                child = group[key]
            except (KeyError, OSError, RuntimeError):
                link = group.get(key, getlink=True)
                target = f"{getattr(link, 'filename', '')}:{link.path}".lstrip(":")
                self.contents.broken.append(f"{place} -> {target}")
                continue
            is_field = isinstance(child, h5py.Dataset) and h5py.check_ref_dtype(child.dtype)
            if (
                is_field
                and group.attrs.get("MATLAB_class") == b"struct"
                and "MATLAB_class" not in child.attrs
            ):
                for at, target in self._cells(
                    name, child
                ):  # A struct array is stored field by field.
                    self.visit(f"{name}/{at}/{key}", target, reverse)
                    self.contents.aliases[f"{place}/{at}"] = f"{name}/{at}/{key}"
            else:
                self.visit(place, child, reverse)

    @staticmethod
    def _is_variable(item: Any) -> bool:
        return "MATLAB_class" in item.attrs or "OCTAVE_NEW_FORMAT" in item.attrs

    def _array(self, name: str, item: Any, reverse: bool) -> None:
        import h5py

        kind = item.attrs.get("MATLAB_class")
        if kind == b"char" or item.attrs.get("MATLAB_empty"):
            return
        if item in self._known:
            self.contents.aliases[name] = self._known[item]
            return
        order, source, key = -1 if reverse else 1, Path(item.file.filename), item.name
        self.contents.scattered |= reverse or (item.chunks or [1])[0] > 1

        def read(index: tuple[slice, ...]) -> np.ndarray:
            with h5py.File(source, "r") as file:
                block = file[key][index[::order]]
            return block.T if reverse else block

        if variable := describe(item.shape[::order], item.dtype, read):
            self.contents.variables[name] = (
                replace(variable, is_mask=True) if kind == b"logical" else variable
            )
            self.contents.linked.add(source)
            if not reverse:  # MATLAB may point equal cells at one array.
                self._known[item] = name
        elif not reverse and (fields := describe_all(name, item.shape, item.dtype, read)):
            self.contents.variables |= fields
            self.contents.linked.add(source)


def open_hdf5(path: Path) -> Contents:
    """List the arrays. MATLAB and Octave store their axes in reverse."""
    import h5py

    with path.open("rb") as raw:
        matlab = raw.read(6) == b"MATLAB"
    walk = _Walk(matlab)
    with h5py.File(path, "r") as file:
        walk.visit("", file["/"], matlab)
        walk.contents.description = file.attrs.get(DESCRIPTION_KEY)
    return walk.contents
