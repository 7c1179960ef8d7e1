"""Telling whether a job's input and weights are what they were."""

import os
import zlib
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn


def _bytes_of(x: Tensor) -> np.ndarray:
    plain = x.detach().cpu().resolve_conj().contiguous()
    return plain.reshape(-1).view(torch.uint8).numpy()


def tensors_checksum(tensors: Iterable[Tensor | None]) -> int:
    """Return the CRC-32 of the tensors that are given."""
    found = 0
    for x in tensors:
        found = found if x is None else zlib.crc32(_bytes_of(x).data, found)
    return found


def channels_checksum(channel: Tensor, *sounding: Tensor | None) -> int:
    """Return a checksum of ``[user, time, rx, tx, freq]``, several times faster than its CRC.

    Each sample's bits are summed as integers, which any single change shows in. The last sample
    counts in full, for changes of order and sign.
    """
    sums = channel.view(torch.int64).sum((2, 3, 4))
    return tensors_checksum([sums, channel[:, -1], *sounding])


def weights_checksum(module: nn.Module) -> int:
    """Return that of a module's parameters and buffers, but for those that wait for an input."""
    tensors = (*module.parameters(), *module.buffers())
    return tensors_checksum(x for x in tensors if not nn.parameter.is_lazy(x))


def files_checksum(paths: Iterable[str]) -> int:
    """Return the CRC-32 of the contents of some files."""
    found = 0
    for path in paths:
        with open(path, "rb") as file:
            while part := file.read(1 << 24):
                found = zlib.crc32(part, found)
    return found


def stamps(paths: Iterable[Path]) -> dict[str, str]:
    """Return the size and the time of change of each file, by its name."""
    found = {str(path): os.stat(path) for path in sorted(paths)}
    return {name: f"{x.st_size} {x.st_mtime_ns}" for name, x in found.items()}
