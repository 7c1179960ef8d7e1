"""Moving a tensor between its own axes and ours, with its gradient and on its device."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from padtorch.channel.array import PanelArray
from padtorch.core.checks import check_channel
from padtorch.io.axes import PRESETS, Layout, antenna_order, parse_axes


def _resolved(axes: str, array: PanelArray | None) -> tuple[str, Tensor | None]:
    """Return the names that ``axes`` stands for, and the place of our antennas if it is another."""
    preset = PRESETS.get(axes.strip().lower()) if isinstance(axes, str) else None
    if preset is None:
        return axes, None
    reordered = preset.polarization_fastest and array is not None
    return preset.axes, antenna_order(array) if array and reordered else None


def from_axes(values: Tensor, axes: str, array: PanelArray | None = None) -> Tensor:
    """Rearrange a tensor as ``[batch, time, rx, tx, freq]``.

    ``axes`` and ``array`` are as for :class:`padtorch.ChannelFile`.

    >>> sionna = torch.ones(1, 8, 2, 1, 32, 14, 51, dtype=torch.complex64)
    >>> from_axes(sionna, "sionna").shape
    torch.Size([8, 14, 2, 32, 51])
    """
    if not isinstance(values, Tensor):
        raise TypeError(f"values must be a torch.Tensor, found {type(values).__name__}")
    names, order = _resolved(axes, array)
    layout = Layout.fit(names, tuple(values.shape), matlab=False)
    values = values.permute(layout.permutation())
    if layout.pair:
        parts = values.to(torch.promote_types(values.dtype, torch.float32))
        values = (torch.complex if layout.pair == "complex" else torch.polar)(*parts.unbind(-1))
    channel = values.reshape(layout.shape)
    check_channel(channel, "values")
    return channel if order is None else channel[:, :, :, order]


def to_axes(
    channel: Tensor, axes: str, like: Tensor | Sequence[int], array: PanelArray | None = None
) -> Tensor:
    """Invert :func:`from_axes`, for a channel that may have other samples and tones by now.

    ``like`` is the tensor that it came from, or that one's shape: it tells how merged axes part.

    >>> sionna = torch.ones(1, 8, 2, 1, 32, 14, 51, dtype=torch.complex64)
    >>> to_axes(from_axes(sionna, "sionna")[:, :4], "sionna", like=sionna).shape
    torch.Size([1, 8, 2, 1, 32, 4, 51])
    """
    check_channel(channel, "channel", "batch, time, rx, tx, freq")
    names, order = _resolved(axes, array)
    shape = tuple(like.shape if isinstance(like, Tensor) else like)
    layout = Layout.fit(names, shape, matlab=False).resized(channel.shape[-4])
    if "freq" in parse_axes(names):
        layout = layout.with_size("freq", channel.shape[-1])
    found = (math.prod(channel.shape[:-4]), *channel.shape[-4:])
    if layout.shape != found:
        raise ValueError(
            f"the axes {names!r} with the shape {list(shape)} hold {list(layout.shape)} "
            f"(batch time rx tx freq), found {list(found)}; like must be where it came from"
        )
    if order is not None:
        channel = channel[..., order.argsort(), :]
    if layout.pair == "complex":
        channel = torch.stack([channel.real, channel.imag], -1)
    elif layout.pair:
        channel = torch.stack([channel.abs(), channel.angle()], -1)
    ours = layout.permutation()
    parted = channel.reshape([layout.sizes[axis] for axis in ours])
    return parted.permute([ours.index(axis) for axis in range(len(ours))])
