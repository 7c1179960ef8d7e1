"""Naming the axes of a user's array, and moving between its layout and ours."""

import math
import re
from dataclasses import dataclass
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

STANDARD_AXES = "batch time rx tx freq"
_TX_PARTS = ("pol", "col", "row")
_ORDER = ("batch", "time", "rx", "tx", *_TX_PARTS, "freq", "complex")


class Preset(NamedTuple):
    """The axes of a known source, and the variables that hold its history and its target."""

    axes: str
    history_variables: tuple[str, ...] = ()
    target_variables: tuple[str, ...] = ()


PRESETS = MappingProxyType(
    {
        # [batch, receiver, rx antenna, transmitter, tx antenna, OFDM symbol, subcarrier]
        "sionna": Preset("batch batch rx batch tx time freq"),
        # qd_channel.fr: [rx antenna, tx antenna, carrier, snapshot]
        "quadriga": Preset("rx tx freq time"),
        "llm4cp": Preset(
            "batch batch time freq col row pol",
            ("H_U_his_train", "H_U_his_test", "H_U_his"),
            ("H_U_pre_train", "H_U_pre_test", "H_U_pre"),
        ),
        "csi-4cast": Preset("batch tx time freq"),
    }
)


def parse_axes(axes: str) -> tuple[str, ...]:
    """Split a list of axis names, and check it.

    >>> parse_axes("Batch,batch, TIME  tx")
    ('batch', 'batch', 'time', 'tx')
    """
    if not isinstance(axes, str):
        raise TypeError(f"axes must be text such as {STANDARD_AXES!r}, found {axes!r}")
    names = tuple(re.findall(r"[^\s,]+", axes.lower()))
    for name in names:
        if name not in _ORDER:
            raise ValueError(
                f"axes {axes!r} has the unknown name {name!r}; use {', '.join(_ORDER)}, "
                f"or one of the presets {', '.join(PRESETS)}"
            )
        if name != "batch" and names.count(name) > 1:
            raise ValueError(f"axes {axes!r} names {name!r} twice; only batch may repeat")
    if "tx" in names and set(names) & set(_TX_PARTS):
        raise ValueError(f"axes {axes!r} is ambiguous: name either tx, or pol, col and row")
    if not names:
        raise ValueError(f"axes is empty; name the file's axes, for example {STANDARD_AXES!r}")
    return names


@dataclass(frozen=True)
class Layout:
    """The name and size of each axis of a user's array."""

    names: tuple[str, ...]
    sizes: tuple[int, ...]

    @classmethod
    def fit(cls, axes: str, shape: tuple[int, ...], matlab: bool) -> "Layout":
        """Match names to a shape. MATLAB drops trailing axes of size 1, and keeps at least two."""
        names, sizes = parse_axes(axes), shape
        if matlab:
            sizes += (1,) * (len(names) - len(sizes))
            if len(sizes) == 2 and len(names) == 1 and 1 in sizes:
                sizes = (math.prod(sizes),)
        if len(names) != len(sizes):
            advice = "name each axis once"
            if len(names) > len(sizes):
                advice = "it is ambiguous which are missing, so leave those of size 1 out"
            raise ValueError(
                f"axes {axes!r} has {len(names)} names, but the shape {list(shape)} has "
                f"{len(shape)} axes; {advice}"
            )
        layout = cls(names, sizes)
        if 0 in sizes:
            raise ValueError(f"the shape {list(shape)} is empty")
        if "complex" in names and layout.size("complex") != 2:
            raise ValueError(
                f"the complex axis must have size 2, found {layout.size('complex')} in the shape "
                f"{list(shape)}"
            )
        return layout

    def size(self, *wanted: str) -> int:
        """Return the product of the sizes of the axes with these names."""
        return math.prod(
            n for name, n in zip(self.names, self.sizes, strict=True) if name in wanted
        )

    @property
    def shape(self) -> tuple[int, int, int, int, int]:
        """The sizes of ``batch, time, rx, tx, freq``."""
        size = self.size
        return (size("batch"), size("time"), size("rx"), size("tx", *_TX_PARTS), size("freq"))

    def resized(self, samples: int, windows: int = 1) -> "Layout":
        """Return the layout for ``samples`` in time, with a new innermost batch axis of windows."""
        axes = [
            (n, samples if n == "time" else s) for n, s in zip(self.names, self.sizes, strict=True)
        ]
        if windows > 1:
            batches = [i + 1 for i, name in enumerate(self.names) if name == "batch"]
            axes.insert(max(batches, default=0), ("batch", windows))
        return Layout(tuple(name for name, _ in axes), tuple(size for _, size in axes))

    def blocks(self, users: range, times: slice) -> list[tuple[slice, ...]]:
        """Return the slices of the array that, in turn, hold these users and samples."""
        batch_sizes = [n for name, n in zip(self.names, self.sizes, strict=True) if name == "batch"]
        found = []
        for box in _boxes(batch_sizes, users.start, users.stop):
            parts = iter(box)
            found.append(
                tuple(
                    next(parts) if name == "batch" else times if name == "time" else slice(None)
                    for name in self.names
                )
            )
        return found

    def _permutation(self) -> list[int]:
        return sorted(range(len(self.names)), key=lambda axis: _ORDER.index(self.names[axis]))

    def to_standard(self, block: np.ndarray) -> np.ndarray:
        """Turn a block of the array into a complex ``[batch, time, rx, tx, freq]``."""
        shape = Layout(self.names, block.shape).shape
        block = block.transpose(self._permutation())
        if "complex" in self.names:
            block = join_parts(block[..., 0], block[..., 1])
        return block.reshape(shape)

    def from_standard(self, block: np.ndarray, index: tuple[slice, ...]) -> np.ndarray:
        """Invert :meth:`to_standard` for the block that belongs at ``index``."""
        if "complex" in self.names:
            block = np.stack([block.real, block.imag], -1)
        sizes, order = block_shape(index, self.sizes), self._permutation()
        return block.reshape([sizes[axis] for axis in order]).transpose(np.argsort(order))


def block_shape(index: tuple[slice, ...], shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return the shape of ``array[index]``."""
    return tuple(len(range(size)[part]) for part, size in zip(index, shape, strict=True))


def join_parts(real: np.ndarray, imag: np.ndarray) -> np.ndarray:
    """Join real and imaginary parts at the lowest complex precision that holds them."""
    joined = np.empty(real.shape, np.result_type(real.dtype, np.complex64))
    joined.real, joined.imag = real, imag
    return joined


def _boxes(sizes: list[int], start: int, stop: int) -> list[tuple[slice, ...]]:
    """Cover a run of flat indices into an array of ``sizes`` with few rectangular boxes."""
    if not sizes:
        return [()]
    inner, boxes = math.prod(sizes[1:]), []
    while start < stop:
        row, offset = divmod(start, inner)
        rows = 0 if offset else (stop - start) // inner
        count = rows * inner or min(inner - offset, stop - start)
        rest = _boxes(sizes[1:], offset, min(inner, offset + count))
        boxes += [(slice(row, row + max(rows, 1)), *box) for box in rest]
        start += count
    return boxes
