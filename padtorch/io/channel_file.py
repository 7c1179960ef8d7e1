"""Reading channels from a user's file."""

import json
import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from padtorch.channel import PanelArray
from padtorch.core.checks import check_channel, check_choice, check_int, check_samples
from padtorch.core.limits import check_file_size, check_memory
from padtorch.functional.repair.gaps import blank_missing
from padtorch.io.axes import PRESETS, Layout, parse_axes
from padtorch.io.variables import Variable, open_contents

CHANNELS_VERSION = 1
BLOCK_BYTES = 128 << 20  # How much of a file to hold at once when streaming.
PathName = str | os.PathLike[str]


@contextmanager
def _blame(path: Path) -> Iterator[None]:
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


def _listing(variables: dict[str, Variable]) -> str:
    entries = [f"{name} {list(value.shape)}" for name, value in variables.items()]
    return ", ".join(entries[:20]) + (", ..." if len(entries) > 20 else "")


def _choose(
    variables: dict[str, Variable],
    wanted: str | None,
    paired: bool,
    rank: int,
    usual: tuple[str, ...],
) -> Variable:
    """Pick the named variable, or the only one that could be a channel."""
    if not variables:
        raise ValueError("it holds no numeric array")
    if wanted is not None:
        for name, value in variables.items():
            if re.split("[./]", name) == re.split("[./]", wanted.strip("/")):
                return value
        raise ValueError(f"it has no variable {wanted!r}; found {_listing(variables)}")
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
            f"several variables could be the channel: {_listing(likely)}; pick one with variable"
        )
    return next(iter(likely.values()))


class _Part:
    """One variable of one file, with its layout."""

    def __init__(
        self, path: PathName, axes: str | None, variable: str | None, usual: tuple[str, ...]
    ) -> None:
        self.path = Path(path)
        with _blame(self.path):
            contents = open_contents(self.path)
            self.description: dict[str, Any] = json.loads(contents.description or "{}")
            version = self.description.get("format_version", CHANNELS_VERSION)
            if version != CHANNELS_VERSION:
                raise ValueError(
                    f"it has channel format {version}, and this padtorch reads format "
                    f"{CHANNELS_VERSION}; upgrade padtorch"
                )
            axes = self.description.get("axes") if axes is None else axes
            if axes is None:
                raise ValueError(
                    f"the layout of {_listing(contents.variables)} is ambiguous; name the axes, "
                    f"for example 'batch time rx tx freq', or a preset ({', '.join(PRESETS)})"
                )
            names = parse_axes(axes)
            paired = "complex" in names
            self.variable = _choose(contents.variables, variable, paired, len(names), usual)
            shape = self.variable.shape
            if self.variable.is_complex == paired:
                raise ValueError(
                    f"the array {list(shape)} is already complex; drop 'complex' from the axes"
                    if paired
                    else f"the array {list(shape)} is real, and a channel is complex; if one axis "
                    "holds real and imaginary parts, name it 'complex'"
                )
            check_file_size(8 * math.prod(shape), f"the array {list(shape)}")
            self.layout = Layout.fit(axes, shape, contents.matlab)

    def _block(self, index: tuple[slice, ...]) -> np.ndarray:
        stored = len(self.variable.shape)
        if stored > len(index):  # A MATLAB vector.
            return self.variable.read((slice(None),) * stored).ravel()[index]
        block = self.variable.read(index[:stored])
        return block.reshape(block.shape + (1,) * (len(index) - stored))

    def read(self, users: range, times: range, allow_nan: bool) -> Tensor:
        with _blame(self.path):
            indices = self.layout.blocks(users, slice(times.start, times.stop))
            blocks = [self.layout.to_standard(self._block(index)) for index in indices]
            dtype = np.complex64 if blocks[0].dtype.itemsize == 8 else np.complex128
            values = np.empty((len(users), *blocks[0].shape[1:]), dtype)
            np.concatenate(blocks, out=values)
            if not allow_nan and not (finite := np.isfinite(values)).all():
                user, time, rx, tx, freq = np.unravel_index(finite.argmin(), finite.shape)
                raise ValueError(
                    f"it holds NaN or infinity, first at batch {users[user]}, time {times[time]}, "
                    f"rx {rx}, tx {tx}, freq {freq} (counted from 0); mend it, or have such "
                    "samples count as lost with fill_gaps (allow_nan in Python)"
                )
        return torch.from_numpy(values)


class ChannelFile:
    """The channels in a file, read block by block as ``[batch, time, rx, tx, freq]``.

    Args:
        path: A .mat (v5 to v7.3), .npy, .npz, HDF5, .pt or safetensors file.
        axes: The array's axes in order, from ``batch`` (may repeat), ``time``, ``rx``, ``tx``,
            ``freq`` and ``complex``, with ``pol``, ``col`` and ``row`` in place of ``tx`` if they
            are separate. Or a preset: ``sionna``, ``quadriga``, ``llm4cp`` or ``csi-4cast``.
            Files that padtorch wrote know their own axes.
        variable: Which array to read, if several could be the channel: ``"run.H"`` or
            ``"run/H"`` inside a struct or group.
        target: A second file with the samples that follow, laid out in the same way.
        target_variable: Which array to read from that one.
        allow_nan: Pass NaN and infinity on; otherwise they are an error that says where.

    Attributes:
        shape: The sizes of ``batch, time, rx, tx, freq``, with the target's samples included.
        layout: The names and sizes of the file's own axes.
        description: What padtorch recorded in the file, if it wrote it.
        target_start: The number of samples in the first file, if there is a target.
    """

    def __init__(
        self,
        path: PathName,
        axes: str | None = None,
        *,
        variable: str | None = None,
        target: PathName | None = None,
        target_variable: str | None = None,
        allow_nan: bool = False,
    ) -> None:
        preset = PRESETS.get(axes.strip().lower()) if isinstance(axes, str) else None
        axes = preset.axes if preset else axes
        if axes is not None:
            parse_axes(axes)
        first = _Part(path, axes, variable, preset.history_variables if preset else ())
        self.path, self.layout, self.description = first.path, first.layout, first.description
        self.shape, self.allow_nan = self.layout.shape, allow_nan
        self.target_start: int | None = None
        self._parts = [first]
        if target is not None:
            second = _Part(target, axes, target_variable, preset.target_variables if preset else ())
            if second.layout.resized(1) != self.layout.resized(1):
                raise ValueError(
                    f"{second.path}: its shape {list(second.layout.sizes)} must match "
                    f"{list(self.layout.sizes)} of {self.path} on every axis but time"
                )
            self._parts.append(second)
            self.target_start = self.shape[1]
            self.shape = self.layout.resized(self.shape[1] + second.layout.shape[1]).shape

    def panel_array(self, given: PanelArray | None = None) -> PanelArray | None:
        """Return the base station's array: the given one, checked, or what the file implies."""
        layout, antennas = self.layout, self.shape[3]
        implied = None
        if recorded := self.description.get("scenario", {}).get("bs_array"):
            implied = PanelArray(**recorded)
        elif "tx" not in layout.names or antennas == 1:
            groups = layout.size("pol")  # More than two are panels, which are treated alike.
            implied = PanelArray(layout.size("row"), layout.size("col"), min(groups, 2))
            if groups > 2:
                implied = replace(implied, polarizations=1, panels=(1, groups))
        if given is not None and (given.size != antennas or (implied or given).grid != given.grid):
            has = f"{antennas} antennas" + (f" as pol, col, row {implied.grid}" if implied else "")
            raise ValueError(
                f"{self.path}: it has {has}, but the given array has {given.size} as {given.grid}"
            )
        return given or implied

    def require_samples(self, needed: int, purpose: str) -> None:
        """Refuse a file with too few samples in time."""
        if self.shape[1] < needed:
            raise ValueError(
                f"{self.path}: it has {self.shape[1]} samples in time, but {purpose} needs {needed}"
            )

    def read(self, users: slice = slice(None), times: slice = slice(None)) -> Tensor:
        """Return a run of users and samples, in the file's precision and scale."""
        chosen, period = range(self.shape[0])[users], range(self.shape[1])[times]
        if not (chosen and period and chosen.step == period.step == 1):
            raise ValueError(f"users and times must be non-empty runs, found {users} and {times}")
        size = 8 * len(chosen) * len(period) * math.prod(self.shape[2:])
        check_memory(size, f"{self.path}: reading it at once")
        pieces, start = [], 0
        for part in self._parts:
            count = part.layout.shape[1]
            if local := range(max(period.start - start, 0), min(period.stop - start, count)):
                pieces.append(part.read(chosen, local, self.allow_nan))
            start += count
        return pieces[0] if len(pieces) == 1 else torch.cat(pieces, 1)

    def fit_horizon(self, history: int, horizon: int | None) -> int:
        """Return ``horizon`` if the file has room for it; by default 8, or what room there is."""
        if horizon is None:
            horizon = max(1, min(8, self.shape[1] - max(history, self.target_start or 0)))
        self.require_samples(history + horizon, f"a history of {history} plus {horizon} ahead")
        return horizon

    def lost_samples(self, user: int) -> Tensor:
        """Return the mask ``[time]`` of a user's samples that are all zero or hold NaN."""
        size = max(1, BLOCK_BYTES // (16 * math.prod(self.shape[2:])))
        spans = (slice(at, at + size) for at in range(0, self.shape[1], size))
        blocks = (self.read(slice(user, user + 1), span)[0] for span in spans)
        return torch.cat([blank_missing(block, None)[1] for block in blocks])

    def read_windows(
        self, users: list[int], starts: list[int], history: int, horizon: int
    ) -> Tensor:
        """Read one history and its future for each user. Lost samples of a history are zero."""
        runs: list[list[int]] = []  # Neighbouring users with one start are read together.
        for user, start in zip(users, starts, strict=True):
            if runs and runs[-1][1:] == [user, start]:
                runs[-1][1] += 1
            else:
                runs.append([user, user + 1, start])
        blocks = [self.read(slice(a, b), slice(at, at + history + horizon)) for a, b, at in runs]
        windows, lost = blank_missing(torch.cat(blocks), None)
        if lost[:, history:].any():
            at, step = lost[:, history:].nonzero()[0].tolist()
            raise ValueError(
                f"{self.path}: batch {users[at]} is all zero at time "
                f"{starts[at] + history + step}, so no error can be measured there; cut it out, "
                "or evaluate with fill_gaps"
            )
        return windows

    def window_count(self, length: int, stride: int) -> int:
        """Return how many sliding windows one user's recording holds."""
        check_int(stride, "stride")
        return (self.shape[1] - length) // stride + 1


def sliding_windows(channel: Tensor, length: int, stride: int = 1) -> Tensor:
    """View ``[..., time, rx, tx, freq]`` as ``[..., window, length, rx, tx, freq]``.

    >>> sliding_windows(torch.ones(3, 20, 1, 4, 5, dtype=torch.complex64), 16, 2).shape
    torch.Size([3, 3, 16, 1, 4, 5])
    """
    check_channel(channel, "channel")
    check_int(length, "length")
    check_int(stride, "stride")
    check_samples(channel.shape[-4], length, "a window")
    return channel.unfold(-4, length, stride).movedim(-1, -4)


def read_channels(
    path: PathName,
    axes: str | None = None,
    *,
    variable: str | None = None,
    target: PathName | None = None,
    target_variable: str | None = None,
    allow_nan: bool = False,
    window: int | None = None,
    stride: int = 1,
    dtype: torch.dtype | None = None,
) -> Tensor:
    """Read a whole file as a complex tensor ``[batch, time, rx, tx, freq]``.

    The scale is kept, and so is the precision unless ``dtype`` is given. With ``window``, each
    recording is cut into windows of that many samples, ``stride`` apart, which join the batch
    axis. :class:`ChannelFile` explains the other arguments, and reads large files in blocks.
    """
    check_choice(dtype, "dtype", (None, torch.complex64, torch.complex128))
    file = ChannelFile(
        path,
        axes,
        variable=variable,
        target=target,
        target_variable=target_variable,
        allow_nan=allow_nan,
    )
    if window is None:
        return file.read().to(dtype=dtype)
    file.require_samples(window, "a window")
    windows = sliding_windows(file.read().to(dtype=dtype), window, stride)
    check_memory(windows.numel() * windows.element_size(), f"{path}: its windows")
    return windows.flatten(0, 1)
