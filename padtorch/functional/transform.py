"""The angle-delay transform (the paper's basis S)."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from padtorch.functional.checks import check_channel
from padtorch.functional.elementary import abs2, nonzero, phasor

Grid = tuple[int, int, int]
"""An antenna axis unfolded, as ``PanelArray.grid``: ``(panels * polarizations, cols, rows)``."""


def check_grid(channel: Tensor, grid: Grid) -> None:
    """Require the tx axis of ``[..., tx, freq]`` to fit the array."""
    if channel.shape[-2] != math.prod(grid):
        raise ValueError(
            f"the tx axis has {channel.shape[-2]} antennas, but the array needs {math.prod(grid)} "
            f"({grid[0]} polarisations and panels x {grid[1]} cols x {grid[2]} rows); "
            f"the layout is [..., time, rx, tx, freq], found {list(channel.shape)}"
        )


def _transform(x: Tensor, grid: Grid, name: str, inverse: bool) -> Tensor:
    check_channel(x, name, "tx, freq")
    check_grid(x, grid)
    if x.numel() == 0:
        return x.clone()
    fft = torch.fft.fftn if inverse else torch.fft.ifftn
    return fft(x.unflatten(-2, grid), dim=(-3, -2, -1), norm="ortho").flatten(-4, -2)


def to_angle_delay(channel: Tensor, grid: Grid) -> Tensor:
    """Project ``[..., tx, freq]`` on the unitary DFT over columns, rows and frequency.

    This is ``g = S^H h``, applied to each polarisation and panel on its own. The shape is kept.

    >>> to_angle_delay(torch.ones(4, 4, dtype=torch.complex64), (1, 2, 2))[0].real
    tensor([4., 0., 0., 0.])
    """
    return _transform(channel, grid, "channel", inverse=False)


def from_angle_delay(bins: Tensor, grid: Grid) -> Tensor:
    """Invert :func:`to_angle_delay`."""
    return _transform(bins, grid, "bins", inverse=True)


def best_grid_shift(history: Tensor, grid: Grid) -> list[Tensor]:
    """Return the shifts in bins, ``[user]`` each, that centre the DFT grid on a user's paths.

    A path between two bins leaks into many, each at a lower SNR. Along each of columns, rows and
    delay, the sum of the squared bin powers is a sinusoid of the shift, so three shifts locate its
    peak. The oldest and the newest sample of ``[user, time, rx, tx, freq]`` are enough.
    """
    ends = torch.stack([history[:, 0], history[:, -1]], 1).unflatten(3, grid).flatten(1, 3)
    shifts = []
    for axis in (2, 3, 4):
        rows = ends.movedim(axis, -1).flatten(1, -2)
        power = abs2(torch.fft.ifft(rows, 3 * rows.shape[-1])).sum(1).double()
        power = power / nonzero(power.mean(-1, keepdim=True))
        at_0, at_1, at_2 = power.square().unflatten(-1, (-1, 3)).mean(1).unbind(-1)
        # The small constant keeps the plain grid where no shift is better than another.
        cosine, sine = at_0 - (at_1 + at_2) / 2 + 1e-3, (at_1 - at_2) * math.sqrt(0.75)
        shifts.append(torch.atan2(sine, cosine) / math.tau)
    return shifts


def grid_ramp(history: Tensor, grid: Grid, shifts: Sequence[Tensor]) -> Tensor:
    """Return the phases ``[user, 1, 1, tx, freq]`` that shift the DFT grid of a history."""
    col, row, tap = (
        phasor(shift[:, None] / size * torch.arange(size, device=shift.device), history.dtype)
        for size, shift in zip((*grid[1:], history.shape[-1]), shifts, strict=True)
    )
    sites = (col[:, :, None] * row[:, None]).flatten(1).repeat(1, grid[0])
    return (sites[:, :, None] * tap[:, None])[:, None, None]
