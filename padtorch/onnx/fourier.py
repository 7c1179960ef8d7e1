"""Fourier transforms as matrix products, since TensorRT has no DFT."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from padtorch.onnx.pairs import Pair, parts, product


def _matrix(size: int, rows: int, columns: int, sign: int, normalization: int) -> Pair:
    """Return a corner of the DFT matrix. The file holds one turn, and the runtime spreads it."""
    turn = np.exp(sign * 2j * np.pi * np.arange(size) / size) / size ** (normalization / 2)
    places = torch.arange(rows)[:, None] * torch.arange(columns) % size
    re, im = (torch.tensor(part, dtype=torch.float32)[places] for part in (turn.real, turn.imag))
    return Pair(re, im)


def _along(x: Any, matrix: Pair, dim: int) -> Pair:
    """Multiply one axis by ``[in, out]``, without moving it."""
    shape = parts(x)[0].shape
    before, after = shape[:dim], shape[dim + 1 :]
    if not after:
        return product(x, matrix, torch.matmul)

    def from_the_left(table: Tensor, part: Tensor) -> Tensor:
        return table.T @ part.reshape(math.prod(before), shape[dim], math.prod(after))

    found = product(matrix, x, from_the_left)
    return found.map(lambda part: part.reshape(*before, matrix.re.shape[1], *after))


def complex_to_complex(x: Any, dims: Sequence[int], normalization: int, forward: bool) -> Any:
    """``normalization`` is ATen's: the result is divided by ``size ** (normalization / 2)``."""
    for dim in dims:
        size = parts(x)[0].shape[dim]
        x = _along(x, _matrix(size, size, size, -1 if forward else 1, normalization), dim)
    return x


def real_to_complex(x: Tensor, dims: Sequence[int], normalization: int, onesided: bool) -> Pair:
    """With ``onesided``, the last of the axes keeps only the frequencies from 0 up."""
    size = x.shape[dims[-1]]
    matrix = _matrix(size, size, size // 2 + 1 if onesided else size, -1, normalization)
    return complex_to_complex(_along(x, matrix, dims[-1]), dims[:-1], normalization, True)


def complex_to_real(x: Pair, dims: Sequence[int], normalization: int, size: int) -> Tensor:
    """The last of the axes has the frequencies from 0 up, and gets this ``size``."""
    x, frequencies = complex_to_complex(x, dims[:-1], normalization, False), size // 2 + 1
    place = torch.arange(frequencies)[:, None]
    count = torch.where((place == 0) | (2 * place == size), 1.0, 2.0)  # The others have a mirror.
    matrix = _matrix(size, frequencies, size, 1, normalization).map(lambda part: part * count)
    return _along(x.map(lambda part: part.narrow(dims[-1], 0, frequencies)), matrix, dims[-1]).re
