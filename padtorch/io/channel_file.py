"""Reading channels from a user's file."""

import copy
import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from padtorch.channel.array import PanelArray, checked_array
from padtorch.core.checks import (
    BadUserError,
    check_channel,
    check_choice,
    check_int,
    check_range,
    check_samples,
)
from padtorch.core.elementary import all_finite
from padtorch.core.history import History
from padtorch.core.limits import check_memory
from padtorch.core.notes import Note, PadtorchWarning
from padtorch.functional.repair.missed import without_missed
from padtorch.io.axes import POLARIZATION_FASTEST, PRESETS, antenna_order, parse_axes
from padtorch.io.checks.holes import in_steps, observed_entries
from padtorch.io.checks.sample import Sample
from padtorch.io.checks.table import findings
from padtorch.io.clocks import Clock, read_clock
from padtorch.io.parts import JOINS, TASK_KEY, PathName, Stored, blame, joined, open_part
from padtorch.io.tensors import from_axes

BLOCK_BYTES = 128 << 20  # How much of a file to hold at once when streaming.


class ChannelFile:
    """The channels in a file, read block by block as ``[batch, time, rx, tx, freq]``.

    Args:
        path: A .mat (v5 to v7.3), .npy, .npz, HDF5, .pt or safetensors file; a folder or
            pattern of such files, whose users follow each other in natural order; or a tensor or
            array, by default ``[..., time, rx, tx, freq]``.
        axes: The array's axes in order, from ``batch`` (may repeat), ``time``, ``rx``, ``tx``,
            ``freq``, and ``complex`` or ``amp_phase``, with ``pol``, ``col`` and ``row`` in place
            of ``tx`` if they are separate. Or a preset: ``sionna``, ``sionna-uplink``,
            ``quadriga``, ``llm4cp`` or ``csi-4cast``. Files that padtorch wrote know their axes.
        variable: Which array to read, if several could be the channel: ``"run.H"`` or
            ``"run/H"`` inside a struct or group.
        target: A second file with the samples that follow, laid out in the same way.
        target_variable: Which array to read from that one.
        allow_nan: Pass NaN and infinity on; otherwise they are an error that says where. Parts
            of samples that are stored as zeros then count as not observed.
        array: The base station's array. With ``quadriga`` it puts the antennas in our order.
        times: The variable with each sample's time: one row for all users, or one for each.
        observed: The variable that is nonzero where the channel was measured. The rest reads as
            zero. Files that padtorch wrote know both variables.
        period: One period in the unit of ``times``. By default 1 if the samples lie between 0.1
            and 10 apart, and otherwise their median spacing.
        fft_order: The file's tones start at DC, as ESP32 and nexmon tools save them. They are read
            from the lowest to the highest, as ``fftshift`` puts them. A warning says if a file
            seems to need this. Files that padtorch wrote know it.
        modulus: The times are a counter that wraps at this value. Usual ones are found.
        join: Whether the files of a folder or pattern are more users, ``"batch"``, or follow each
            other in ``"time"``.
        antenna_order: How the tx axis runs, slowest first, if not as ``"pol col row"``. The
            antennas are read in our order, which needs the ``array``.
        no_grid: The array is :meth:`PanelArray.without_grid`.
        random_drops: ``evaluate`` serves users together that it draws at random, and not
            consecutive ones.
        check: Look at a sample of the file for what would give wrong figures, and warn of it.
            Without this, no zeros count as not observed.

    Attributes:
        shape: The sizes of ``batch, time, rx, tx, freq``, with the target's samples included.
        layout: The names and sizes of the file's own axes.
        description: What padtorch recorded in the file, if it wrote it.
        target_start: The number of samples in the first file, if there is a target.
        times: ``[batch, time]`` in periods, or None for even samples.
        period: One period in the unit of the file's times, or None if it has none.
        observed: Boolean ``[batch, time, rx or 1, tx or 1, freq or 1]``, or None.
        paths: Every file that is read.
        scattered: Whether a user's samples lie among those of others, so that reading a few users
            takes nearly as long as reading many.
        findings: What the checks have found: sentences, each with its ``code``.
    """

    def __init__(
        self,
        path: Stored,
        axes: str | None = None,
        *,
        variable: str | None = None,
        target: Stored | None = None,
        target_variable: str | None = None,
        allow_nan: bool = False,
        array: PanelArray | None = None,
        times: str | None = None,
        observed: str | None = None,
        period: float | None = None,
        fft_order: bool = False,
        modulus: float | None = None,
        join: str | None = None,
        antenna_order: str | None = None,
        no_grid: bool = False,
        random_drops: bool = False,
        check: bool = True,
    ) -> None:
        check_choice(join := join or "batch", "join", JOINS)
        preset = PRESETS.get(axes.strip().lower()) if isinstance(axes, str) else None
        axes = preset.axes if preset else axes
        if axes is not None:
            parse_axes(axes)
        first = open_part(path, axes, variable, preset.history_variables if preset else (), join)
        self.path, self.layout, self.description = first.path, first.layout, first.description
        self.shape, self.allow_nan, self.paths = self.layout.shape, allow_nan, set(first.paths)
        self.target_start: int | None = None
        self.scattered = first.scattered
        self._parts = [first]
        if target is not None:
            usual = preset.target_variables if preset else ()
            second = open_part(target, axes, target_variable, usual, join)
            if second.layout.resized(1) != self.layout.resized(1):
                raise ValueError(
                    f"{second.path}: its shape {list(second.layout.sizes)} must match "
                    f"{list(self.layout.sizes)} of {self.path} on every axis but time"
                )
            self._parts.append(second)
            self.target_start, self.paths = self.shape[1], self.paths | second.paths
            self.shape = self.layout.resized(self.shape[1] + second.layout.shape[1]).shape
        self.fft_order = fft_order or bool(self.description.get("fft_order"))
        self.period: float | None = None
        self.times: Tensor | None = None
        self.observed: Tensor | None = None
        is_beside = TASK_KEY in self.description and variable not in (None, "history")
        clock = self._read_sounding(times, observed, period, modulus, use_recorded=not is_beside)
        self._array: PanelArray | None = None
        self.order: Tensor | None = None  # The file's place of each of our antennas, if another.
        usual_order = self.description.get("antenna_order")
        if preset is not None:
            usual_order = POLARIZATION_FASTEST if preset.polarization_fastest else None
        self.antenna_order, self._no_grid = antenna_order or usual_order, no_grid
        self._choose_array(array, antenna_order is not None)
        self.random_drops = random_drops
        self.findings = self._checked(clock) if check else []
        if self.has_holes and allow_nan:
            self.observed = self._mask_of_holes()
        for finding in self.unmended:
            warnings.warn(f"{self.path}: {finding}", PadtorchWarning, stacklevel=2)

    def _checked(self, clock: Clock | None) -> list[Note]:
        """Run the checks. Predictions, prepared users and two bands break their assumptions."""
        is_plain = not {"sounded_tones", "steps", TASK_KEY} & set(self.description)
        read, array, masked = self.permissive().read, self.panel_array(), self.observed is not None
        sample = Sample(read, self.shape, self._parts, array, clock, masked, self.fft_order)
        return findings(sample, is_plain)

    def has(self, code: str) -> bool:
        """Tell whether the check of this code has found something."""
        return any(finding.code == code for finding in self.findings)

    @property
    def unmended(self) -> list[Note]:
        """The findings that no option has dealt with."""
        mended = {"holes": self.allow_nan, "alike_users": self.random_drops}
        return [finding for finding in self.findings if not mended.get(finding.code)]

    @property
    def has_holes(self) -> bool:
        """Whether it has no mask of its own, and stores as zeros what was not measured."""
        return self.has("holes")

    @property
    def seems_fft_ordered(self) -> bool:
        """Whether it seems to need ``fft_order``."""
        return self.has("fft_order")

    def permissive(self) -> "ChannelFile":
        """Return the file so that it passes NaN on."""
        file = copy.copy(self)
        file.allow_nan = True
        return file

    def in_fft_order(self) -> "ChannelFile":
        """Return a file that :attr:`seems_fft_ordered` as if it was opened with ``fft_order``."""
        file = copy.copy(self)
        file.fft_order, file.findings = True, [x for x in self.findings if x.code != "fft_order"]
        file.observed = None if self.observed is None else file._ascending(self.observed)
        return file

    def _choose_array(self, array: PanelArray | None, ordered: bool) -> None:
        if self._no_grid and (array is not None or ordered):
            raise ValueError("no_grid describes the array; leave out array and antenna_order")
        if self._no_grid:
            array, self.antenna_order = PanelArray.without_grid(self.shape[3]), None
        elif ordered or "antenna_order" in self.description:
            array = array or self.panel_array()
        if ordered and (array is None or "tx" not in self.layout.names):
            raise ValueError(
                f"{self.path}: antenna_order needs one axis tx, and the array; separate axes pol, "
                "col and row give their order themselves"
            )
        self._set_array(array)

    def _mask_of_holes(self) -> Tensor:
        stored = copy.copy(self)
        stored.order = None  # The mask has the file's order of antennas.
        users = (map(in_steps, stored._blocks(user)) for user in range(self.shape[0]))
        masks = [observed_entries(torch.cat(list(sizes))) for sizes in users]
        return torch.stack(torch.broadcast_tensors(*masks))

    def _ascending(self, values: Tensor) -> Tensor:
        return torch.fft.fftshift(values, -1) if self.fft_order else values

    def _read_sounding(
        self,
        times: str | None,
        observed: str | None,
        period: float | None,
        modulus: float | None,
        use_recorded: bool,
    ) -> Clock | None:
        recorded = self.description if use_recorded else {}
        if times is None and (times := recorded.get("times")):
            period = period or 1.0
        observed = observed or recorded.get("observed")
        if period is not None and times is None:
            raise ValueError(
                "period is the unit of the sample times; name their variable with times"
            )
        if modulus is not None:
            check_range(modulus, "modulus", 1e-30)
            if times is None:
                raise ValueError("modulus is where the times wrap; name their variable with times")
        if (times or observed) and len(self._parts) > 1:
            raise ValueError(
                "times and observed need the whole recording in one file; leave out target"
            )
        if observed:
            mask = self._ascending(torch.from_numpy(self._parts[0].beside(observed, True)))
            self.observed = mask.expand(self.shape[0], -1, -1, -1, -1)
        if not times:
            return None
        readings = self._parts[0].beside(times, False)[..., 0, 0, 0]
        with blame(self.path):
            clock = read_clock(times, readings, period, modulus)
        self.period = clock.period
        self.times = None if clock.times is None else clock.times.expand(self.shape[0], -1)
        return clock

    @property
    def origins(self) -> list[tuple[int, dict[str, Any]]]:
        """The number of users in each of its files, and what padtorch recorded there."""
        part = self._parts[0]
        files = part.files if part.join == "batch" else part.files[:1]
        return [(file.layout.shape[0], file.description) for file in files]

    def _set_array(self, array: PanelArray | None) -> None:
        if array is not None:
            self._array = self.panel_array(array)
            if self.antenna_order is not None:
                self.order = antenna_order(array, self.antenna_order)

    def with_array(self, array: PanelArray | None) -> "ChannelFile":
        """Return the file as if it had been opened with this array."""
        file = copy.copy(self)
        file._set_array(array)
        return file

    def panel_array(self, given: PanelArray | None = None) -> PanelArray | None:
        """Return the base station's array: the given one, checked, or what the file implies."""
        layout, antennas = self.layout, self.shape[3]
        implied, given = None, self._array if given is None else checked_array(given)
        if recorded := self.description.get("array") or self.description.get("scenario", {}).get(
            "bs_array"
        ):
            implied = PanelArray(**recorded)
        elif "tx" not in layout.names or antennas == 1:
            groups = layout.size("pol")  # More than two are panels, which are treated alike.
            implied = PanelArray(layout.size("row"), layout.size("col"), min(groups, 2))
            if groups > 2:
                implied = replace(implied, polarizations=1, panels=(1, groups))
        implied = None if self._no_grid else implied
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
                pieces.append(part.read(chosen, local))
            start += count
        values = self._ascending(joined(pieces, 1))
        if self.observed is not None:
            values = torch.where(self.observed[users, times], values, 0)
        if not self.allow_nan and not all_finite(values):
            finite = np.isfinite(values.numpy())
            user, time, rx, tx, freq = np.unravel_index(finite.argmin(), finite.shape)
            late = period[time] >= (self.target_start or math.inf)
            at = period[time] - (self.target_start or 0) * late
            raise BadUserError(
                f"{self._parts[late].path}: it holds NaN or infinity, first at batch "
                f"{chosen[user]}, time {at}, rx {rx}, tx {tx}, freq {freq} (counted from 0); mend "
                "it, mask it with observed, or have such samples count as lost with fill_gaps "
                "(allow_nan in Python)"
            )
        return values if self.order is None else values[:, :, :, self.order]

    def sounding(
        self, users: Sequence[int], starts: Sequence[int], length: int
    ) -> tuple[Tensor | None, Tensor | None]:
        """Return the times and the mask of one window for each user, where the file has them."""
        rows, firsts = torch.tensor([users, starts], device="cpu")[..., None]
        index = rows, firsts + torch.arange(length, device="cpu")
        times, observed = (None if x is None else x[index] for x in (self.times, self.observed))
        if observed is not None and self.order is not None and observed.shape[3] > 1:
            observed = observed[:, :, :, self.order]
        return times, observed

    def _blocks(self, user: int) -> Iterator[Tensor]:
        size = max(1, BLOCK_BYTES // (16 * math.prod(self.shape[2:])))
        for at in range(0, self.shape[1], size):
            yield self.read(slice(user, user + 1), slice(at, at + size))[0]

    def live_users(self, most: int | None = None) -> list[int]:
        """Return the first ``most`` users that are not all zero, and warn of those skipped."""
        size, users = max(1, BLOCK_BYTES // (16 * math.prod(self.shape[2:]))), list[int]()
        most = min(most or self.shape[0], self.shape[0])
        for first in range(0, self.shape[0], size):
            starts = self.read(slice(first, first + size), slice(1)).flatten(1).any(1).tolist()
            for user, alive in enumerate(starts, first):
                if len(users) < most and (alive or any(x.any() for x in self._blocks(user))):
                    users.append(user)
            if len(users) == most:
                break
        if not users:
            raise ValueError(
                f"{self.path}: every user is all zero; check the variable and the export"
            )
        if skipped := (users[-1] + 1 if len(users) == most else self.shape[0]) - len(users):
            warnings.warn(
                f"{self.path}: skipped {skipped} all-zero user(s)", PadtorchWarning, stacklevel=2
            )
        return users

    def default_horizon(self, history: int) -> int:
        """Return 8, or what room the file leaves after such a history."""
        return max(1, min(8, self.shape[1] - max(history, self.target_start or 0)))

    def fit_horizon(self, history: int, horizon: int | None) -> int:
        """Return ``horizon`` if the file has room for it; by default :meth:`default_horizon`."""
        horizon = self.default_horizon(history) if horizon is None else horizon
        self.require_samples(history + horizon, f"a history of {history} plus {horizon} ahead")
        return horizon

    def lost_samples(self, user: int) -> Tensor:
        """Return the mask ``[time]`` of a user's samples that are all zero, NaN or noise."""
        lost = torch.cat([without_missed(History(x)).present == 0 for x in self._blocks(user)])
        if lost.all():
            self.explain_loss(user, next(self._blocks(user)))
        return lost

    def explain_loss(self, user: int, samples: Tensor) -> None:
        """Refuse a user none of whose ``[time, rx, tx, freq]`` is whole, and say what is broken."""
        broken = ~samples.isfinite()
        cause = "each sample is all zero or holds a NaN"
        for axis, name in enumerate(("rx", "tx", "freq"), 1):
            dead = broken.transpose(0, axis).flatten(1).all(1)
            if dead.any() and not dead.all():
                cause = f"{name} {dead.nonzero()[:, 0].tolist()!s:.60} is NaN throughout"
        raise BadUserError(
            f"{self.path}: batch {user} has no whole sample to fill gaps from: {cause}; set such "
            "entries to zero, or mask them with observed"
        )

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
        found = History(joined(blocks, 0)).without_lost()
        windows, lost = found.data, found.present == 0
        if lost[:, history:].any():
            at, step = lost[:, history:].nonzero()[0].tolist()
            raise BadUserError(
                f"{self.path}: batch {users[at]} is all zero at time "
                f"{starts[at] + history + step}, so no error can be measured there; cut it out, "
                "or have it count as lost with fill_gaps"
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
    path: Stored,
    axes: str | None = None,
    *,
    variable: str | None = None,
    target: PathName | None = None,
    target_variable: str | None = None,
    allow_nan: bool = False,
    window: int | None = None,
    stride: int = 1,
    dtype: torch.dtype | None = None,
    array: PanelArray | None = None,
    fft_order: bool = False,
    join: str | None = None,
) -> Tensor:
    """Read a whole file as a complex tensor ``[batch, time, rx, tx, freq]``.

    The scale is kept, and so is the precision unless ``dtype`` is given. With ``window``, each
    recording is cut into windows of that many samples, ``stride`` apart, which join the batch
    axis. :class:`ChannelFile` explains the other arguments, and reads large files in blocks. A
    tensor keeps its gradient; :func:`from_axes` does only that, and is faster.

    >>> import numpy as np
    >>> stored = np.ones((51, 32, 16), np.complex64)  # A path does as well.
    >>> read_channels(stored, "freq tx time").shape
    torch.Size([1, 16, 1, 32, 51])
    """
    check_choice(dtype, "dtype", (None, torch.complex64, torch.complex128))
    file = ChannelFile(
        path,
        axes,
        variable=variable,
        target=target,
        target_variable=target_variable,
        allow_nan=allow_nan,
        array=array,
        fft_order=fft_order,
        join=join,
    )
    kept = {"uneven times": file.times, "a mask": None if file.has_holes else file.observed}
    if dropped := " and ".join(name for name, x in kept.items() if x is not None):
        warnings.warn(
            f"{file.path}: it has {dropped}, which a tensor cannot hold; open it with ChannelFile, "
            "and pass its .times and .observed to the predictor",
            PadtorchWarning,
            stacklevel=2,
        )
    values = file.read()
    if isinstance(path, Tensor) and path.requires_grad and target is None:
        tracked = from_axes(path, axes or " ".join(file.layout.names), array)
        values = torch.fft.fftshift(tracked, -1) if fft_order else tracked
    if window is None:
        return values.to(dtype=dtype)
    file.require_samples(window, "a window")
    windows = sliding_windows(values.to(dtype=dtype), window, stride)
    check_memory(windows.numel() * windows.element_size(), f"{file.path}: its windows")
    return windows.flatten(0, 1)


def as_channel_file(source: "Stored | ChannelFile", array: PanelArray | None = None) -> ChannelFile:
    """Open a path, a tensor or an array, unless it is open already."""
    return (source if isinstance(source, ChannelFile) else ChannelFile(source)).with_array(array)
