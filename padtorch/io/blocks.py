"""Reading and writing blocks of a plain array in a file, in bounded memory."""

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from padtorch.io.axes import block_shape

# Mapped pages count as the process's memory, so no more than this is mapped at a time.
WINDOW_BYTES = 128 << 20
_LONG_RUN_BYTES = 32 << 10  # For shorter runs, a system call each is slower than a mapping.


@dataclass(frozen=True)
class StoredArray:
    """An uncompressed array at an offset in a file."""

    path: Path
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype
    fortran: bool = False

    def check_whole(self) -> None:
        """Require the file to be as long as the shape says."""
        needed = self.offset + math.prod(self.shape) * self.dtype.itemsize
        found = self.path.stat().st_size
        if found < needed:
            raise ValueError(
                f"it is truncated: the shape {list(self.shape)} needs {needed:,} bytes, "
                f"found {found:,}; save or copy it again"
            )

    def read(self, index: tuple[slice, ...]) -> np.ndarray:
        """Return a copy of ``array[index]``."""
        block = np.empty(block_shape(index, self.shape), self.dtype, "F" if self.fortran else "C")
        if (starts := self._run_starts(index)) is None:
            for stored, part in self._windows(index, block, "r"):
                part[...] = stored
            return block
        with self.path.open("rb") as file:
            for start, run in zip(starts, self._runs(block, len(starts)), strict=True):
                file.seek(start)
                if file.readinto(run.data) < len(run):
                    raise ValueError("it was cut short while it was read")
        return block

    def write(self, index: tuple[slice, ...], block: np.ndarray) -> None:
        """Set ``array[index]``."""
        if (starts := self._run_starts(index)) is None:
            for stored, part in self._windows(index, block, "r+"):
                stored[...] = part
            return
        with self.path.open("rb+") as file:
            for start, run in zip(starts, self._runs(block, len(starts)), strict=True):
                file.seek(start)
                file.write(run.data)

    def _run_starts(self, index: tuple[slice, ...]) -> list[int] | None:
        """Return where each unbroken run of a block's bytes begins, or None for many short ones."""
        axes = [(range(size)[part], size) for part, size in zip(index, self.shape, strict=True)]
        if not axes or any(not chosen or chosen.step != 1 for chosen, _ in axes):
            return None
        ranges, shape = zip(*(axes[::-1] if self.fortran else axes), strict=True)
        cut = max((at for at, size in enumerate(shape) if len(ranges[at]) < size), default=0)
        run_bytes = math.prod(map(len, ranges[cut:])) * self.dtype.itemsize
        if run_bytes < _LONG_RUN_BYTES and math.prod(map(len, ranges[:cut])) > 1:
            return None
        corners = np.ix_(*ranges[:cut], *(chosen[:1] for chosen in ranges[cut:]))
        places = np.ravel_multi_index(corners, shape).ravel()
        return (self.offset + places * self.dtype.itemsize).tolist()

    def _runs(self, block: np.ndarray, count: int) -> np.ndarray:
        """Return the bytes ``[count, run]`` in the file's order: as a view, if they lie so."""
        ordered = np.ascontiguousarray(block.T if self.fortran else block, self.dtype)
        return ordered.reshape(count, -1).view(np.uint8)

    def _reserve(self, start: int, size: int) -> None:
        """Claim blocks just before they are written: a full disk under a map kills the process."""
        if hasattr(os, "posix_fallocate"):
            with self.path.open("rb+") as file:
                os.posix_fallocate(file.fileno(), start, size)

    def _windows(
        self, index: tuple[slice, ...], block: np.ndarray, mode: str
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield matching views of the file and of the block, each from a mapping of its own."""
        if self.fortran:
            return self._cut(self.offset, self.shape[::-1], index[::-1], block.T, mode)
        return self._cut(self.offset, self.shape, index, block, mode)

    def _cut(
        self,
        offset: int,
        shape: tuple[int, ...],
        index: tuple[slice, ...],
        block: np.ndarray,
        mode: str,
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        rows, row_bytes = range(shape[0])[index[0]], math.prod(shape[1:]) * self.dtype.itemsize
        step = WINDOW_BYTES // row_bytes
        for at in range(0, len(rows), max(step, 1)):
            start = offset + rows[at] * row_bytes
            if step == 0:
                yield from self._cut(start, shape[1:], index[1:], block[at], mode)
            else:
                window = (min(step, len(rows) - at), *shape[1:])
                if mode != "r":
                    self._reserve(start, window[0] * row_bytes)
                mapped = np.memmap(self.path, self.dtype, mode, start, window)  # type: ignore[call-overload]
                yield mapped[(slice(None), *index[1:])], block[at : at + step]
