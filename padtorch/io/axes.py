"""Naming the axes of a user's array, and moving between its layout and ours."""

import math
import re
from dataclasses import dataclass
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from padtorch.channel.array import PanelArray

STANDARD_AXES = "batch time rx tx freq"
_TX_PARTS = ("pol", "col", "row")
ANTENNA_AXES = ("pol", "col", "row")  # As our tx axis runs, slowest first.
POLARIZATION_FASTEST = "col row pol"
PAIRS = ("complex", "amp_phase")  # Axes of size 2 that make a complex number of two real ones.
INTERLEAVED = (
    "if the two parts alternate along one axis, split it first, as array.reshape(*shape, -1, 2) "
    "splits the last one"
)
_ORDER = ("batch", "time", "rx", "tx", *_TX_PARTS, "freq", *PAIRS)


class Preset(NamedTuple):
    """The axes of a known source, and the variables that hold its history and its target.

    ``polarization_fastest`` says that its tx axis runs through polarisations, then rows, then
    columns.
    """

    axes: str
    history_variables: tuple[str, ...] = ()
    target_variables: tuple[str, ...] = ()
    polarization_fastest: bool = False


PRESETS = MappingProxyType(
    {
        # [batch, receiver, rx antenna, transmitter, tx antenna, OFDM symbol, subcarrier]
        "sionna": Preset("batch batch rx batch tx time freq"),
        # The same with the base station as the receiver, which becomes our tx.
        "sionna-uplink": Preset("batch batch tx batch rx time freq"),
        # qd_channel.fr: [rx antenna, tx antenna, carrier, snapshot]
        "quadriga": Preset("rx tx freq time", polarization_fastest=True),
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
    if set(PAIRS) <= set(names):
        raise ValueError(f"axes {axes!r} is ambiguous: name either complex or amp_phase")
    if not names:
        raise ValueError(f"axes is empty; name the file's axes, for example {STANDARD_AXES!r}")
    return names


def is_like_sionna(names: tuple[str, ...]) -> bool:
    """Tell the axes of Sionna's channels in either direction, also without the first batch."""
    presets = (parse_axes(PRESETS[name].axes) for name in ("sionna", "sionna-uplink"))
    return any(names in (axes, axes[1:]) for axes in presets)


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
            if len(sizes) == len(names) - 1 and is_like_sionna(names) and len(names) == 7:
                advice = (
                    "Sionna's ray tracer gives six axes, so for paths.cfr() leave out the first "
                    f"batch: {' '.join(names[1:])!r}"
                )
            elif len(sizes) == len(names) - 1 and "complex" in names:
                advice += f"; {INTERLEAVED}"
            raise ValueError(
                f"axes {axes!r} has {len(names)} names, but the shape {list(shape)} has "
                f"{len(shape)} axes; {advice}"
            )
        layout = cls(names, sizes)
        if 0 in sizes:
            raise ValueError(f"the shape {list(shape)} is empty")
        if layout.pair and layout.size(layout.pair) != 2:
            raise ValueError(
                f"the {layout.pair} axis must have size 2, found {layout.size(layout.pair)} in the "
                f"shape {list(shape)}; {INTERLEAVED}"
            )
        return layout

    @property
    def pair(self) -> str | None:
        """The name of the axis that holds each number's two parts, if there is one."""
        return next((name for name in PAIRS if name in self.names), None)

    @property
    def users_first(self) -> bool:
        """Whether the batch axes come before all others."""
        return set(self.names[: self.names.count("batch")]) <= {"batch"}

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

    def with_size(self, name: str, size: int) -> "Layout":
        """Return the layout with another size of one axis, which comes last if it is new."""
        if name not in self.names:
            return self if size == 1 else Layout((*self.names, name), (*self.sizes, size))
        pairs = zip(self.names, self.sizes, strict=True)
        return Layout(self.names, tuple(size if n == name else s for n, s in pairs))

    def with_batch(self, users: int) -> "Layout":
        """Return the layout with one batch axis of this size, in front."""
        rest = [(n, s) for n, s in zip(self.names, self.sizes, strict=True) if n != "batch"]
        return Layout(("batch", *(n for n, _ in rest)), (users, *(s for _, s in rest)))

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

    def permutation(self) -> list[int]:
        """Return the array's axes in our order."""
        return sorted(range(len(self.names)), key=lambda axis: _ORDER.index(self.names[axis]))

    def to_standard(self, block: np.ndarray) -> np.ndarray:
        """Turn a block of the array into a complex ``[batch, time, rx, tx, freq]``."""
        shape = Layout(self.names, block.shape).shape
        block = block.transpose(self.permutation())
        if self.pair == "complex":
            block = join_parts(block[..., 0], block[..., 1])
        elif self.pair:
            block = from_polar(block[..., 0], block[..., 1])
        return block.reshape(shape)

    def from_standard(self, block: np.ndarray, index: tuple[slice, ...]) -> np.ndarray:
        """Invert :meth:`to_standard` for the block that belongs at ``index``."""
        if self.pair:
            polar = self.pair == "amp_phase"
            block = np.stack(
                [abs(block), np.angle(block)] if polar else [block.real, block.imag], -1
            )
        sizes, order = block_shape(index, self.sizes), self.permutation()
        return block.reshape([sizes[axis] for axis in order]).transpose(np.argsort(order))


def block_shape(index: tuple[slice, ...], shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return the shape of ``array[index]``."""
    return tuple(len(range(size)[part]) for part, size in zip(index, shape, strict=True))


def join_parts(real: np.ndarray, imag: np.ndarray) -> np.ndarray:
    """Join real and imaginary parts at the lowest complex precision that holds them."""
    joined = np.empty(real.shape, np.result_type(real.dtype, np.complex64))
    joined.real, joined.imag = real, imag
    return joined


def from_polar(amplitude: np.ndarray, phase: np.ndarray) -> np.ndarray:
    """Do the same for amplitudes and phases."""
    with np.errstate(invalid="ignore"):  # Reading refuses what is not finite, and says where.
        return amplitude * np.exp(join_parts(np.zeros_like(phase), phase))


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


def standard_beside(values: np.ndarray, layout: Layout, name: str, is_mask: bool) -> np.ndarray:
    """Arrange sample times or a mask as ``[batch or 1, time, rx or 1, tx or 1, freq or 1]``.

    They may have the channel's axes, with any of size 1; or only its batch and time axes; or one
    entry for each sample.
    """
    axes = [(n, s) for n, s in zip(layout.names, layout.sizes, strict=True) if n not in PAIRS]
    names, sizes = (tuple(column) for column in zip(*axes, strict=True))
    squeezed = [size for size in values.shape if size > 1]
    shape = values.shape + (1,) * (len(sizes) - values.ndim)
    for kept in (("time",), ("batch", "time")):
        if squeezed == [s for n, s in axes if n in kept and s > 1] and (
            values.ndim < len(sizes) or not is_mask
        ):
            shape = tuple(s if n in kept else 1 for n, s in axes)
            break
    fits = len(shape) == len(sizes) and all(a in (1, b) for a, b in zip(shape, sizes, strict=True))
    if not fits or not (is_mask or Layout(names, shape).shape[1:] == (layout.shape[1], 1, 1, 1)):
        more = f", or the channel's shape {list(sizes)} with any axes of size 1" if is_mask else ""
        raise ValueError(
            f"{name} has the shape {list(values.shape)}; it needs {layout.shape[1]} entries, one "
            f"for each sample, or that for each user{more}"
        )
    # Axes that are merged must be present all together, or not at all.
    group = [_TX_PARTS if n in _TX_PARTS else (n,) for n in names]
    full = [
        s if "time" in g or Layout(names, shape).size(*g) > 1 else 1
        for g, s in zip(group, sizes, strict=True)
    ]
    values = Layout(names, tuple(full)).to_standard(np.broadcast_to(values.reshape(shape), full))
    return np.array(values != 0 if is_mask else values)


def antenna_order(array: PanelArray, order: str = POLARIZATION_FASTEST) -> Tensor:
    """Return, for each of our antennas, its place on a tx axis that runs in another ``order``."""
    names = order.replace(",", " ").split()
    if sorted(names) != sorted(ANTENNA_AXES):
        raise ValueError(
            f"antenna_order must name pol, col and row once each, slowest first; found {order!r}"
        )
    sizes = {"pol": array.polarizations, "col": array.cols, "row": array.rows}
    places = torch.arange(array.size, device="cpu").view(-1, *(sizes[name] for name in names))
    return places.permute(0, *(1 + names.index(name) for name in ANTENNA_AXES)).flatten()
