"""Channel files and weights files. The format libraries load only when a file needs them."""

from padtorch.io.axes import PRESETS, Layout
from padtorch.io.channel_file import ChannelFile, read_channels, sliding_windows
from padtorch.io.tensors import from_axes, to_axes
from padtorch.io.weights import WeightsInfo, read_weights, write_weights
from padtorch.io.writer import channel_writer, write_channels

__all__ = [
    "PRESETS",
    "ChannelFile",
    "Layout",
    "WeightsInfo",
    "channel_writer",
    "from_axes",
    "read_channels",
    "read_weights",
    "sliding_windows",
    "to_axes",
    "write_channels",
    "write_weights",
]
