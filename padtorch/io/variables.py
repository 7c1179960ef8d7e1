"""Listing the arrays in a file, whatever its format, without reading more than needed."""

import math
import os
import pickle
import zipfile
from collections.abc import Iterator, Mapping
from functools import cache
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch

from padtorch.core.limits import check_memory
from padtorch.io.blocks import StoredArray
from padtorch.io.contents import (
    DESCRIPTION_KEY,
    Contents,
    Variable,
    contents_of,
    describe,
    describe_all,
)
from padtorch.io.hdf5 import open_hdf5

_HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
_SUFFIXES = {
    "npy": (".npy",),
    "npz": (".npz",),
    "HDF5": (".h5", ".hdf5", ".hdf", ".mat"),
    "MATLAB": (".mat",),
    "PyTorch": (".pt", ".pth"),
    "safetensors": (".safetensors",),
}


KNOWN_SUFFIXES = tuple(dict.fromkeys(s for known in _SUFFIXES.values() for s in known))


def open_contents(path: Path) -> Contents:
    """List a file's arrays. The format follows from the content, and the suffix must agree."""
    kind = _sniff(path)
    suffix = path.suffix.lower()
    if suffix not in _SUFFIXES[kind] and suffix in KNOWN_SUFFIXES:
        raise ValueError(
            f"it is named {suffix} but holds {kind} data; rename it to end in {_SUFFIXES[kind][0]}"
        )
    opener = {
        "npy": _open_npy,
        "npz": _open_npz,
        "HDF5": open_hdf5,
        "MATLAB": _open_mat,
        "PyTorch": _open_torch,
        "safetensors": _open_safetensors,
    }
    return opener[kind](path)


def read_description(path: Path) -> str | None:
    """Return what padtorch recorded in an HDF5 or MATLAB file, and read none of its arrays."""
    import scipy.io

    if (kind := _sniff(path)) != "MATLAB":
        return open_hdf5(path).description if kind == "HDF5" else None
    text = scipy.io.loadmat(path, variable_names=[DESCRIPTION_KEY]).get(DESCRIPTION_KEY)
    return None if text is None else str(text.item())


def _sniff(path: Path) -> str:
    with path.open("rb") as file:
        head = file.read(2056)
    if head.startswith(b"\x93NUMPY"):
        return "npy"
    if any(head[at:].startswith(_HDF5_MAGIC) for at in (0, 512, 1024, 2048)):
        return "HDF5"
    if head[126:128] in (b"IM", b"MI"):
        return "MATLAB"
    if head.startswith(b"PK"):
        with zipfile.ZipFile(path) as archive:
            check_memory(sum(item.file_size for item in archive.infolist()), "its contents")
            return "PyTorch" if any(n.endswith("data.pkl") for n in archive.namelist()) else "npz"
    if head[8:9] == b"{" and head[4:8] == bytes(4):
        return "safetensors"
    if head.startswith(b"\x80"):
        raise ValueError("it is a pickle, which padtorch never loads; save it as .npy or HDF5")
    if head.startswith((b"# Created by Octave", b"# name:", b"Octave-1-")):
        raise ValueError("it is in Octave's own format; write it again with save -v7")
    found = "none of the known formats" if head else "nothing"
    raise ValueError(
        f"it holds {found}; use .mat (v5 to v7.3), .npy, .npz, HDF5, .pt or safetensors"
    )


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    first = np.lib.format.read_magic(file) == (1, 0)
    reader = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
    return reader(file)


def _open_npy(path: Path) -> Contents:
    with path.open("rb") as file:
        shape, fortran, dtype = _npy_header(file)
        if dtype.hasobject:
            raise ValueError("it holds pickled objects, which padtorch never loads; save an array")
        stored = StoredArray(path, file.tell(), shape, dtype, fortran)
        stored.check_whole()
        file.seek(math.prod(shape) * dtype.itemsize, os.SEEK_CUR)
        marker, _, text = file.read(1 << 20).partition(b"=")
    description = text.decode() if marker == DESCRIPTION_KEY.encode() else None
    found = describe_all("array", shape, dtype, stored.read)
    return Contents(found, description=description, scattered=fortran)


def _open_npz(path: Path) -> Contents:
    @cache
    def load(name: str) -> np.ndarray:
        with np.load(path, allow_pickle=False) as arrays:
            return arrays[name]

    found: dict[str, Variable] = {}
    with zipfile.ZipFile(path) as archive:
        for item in archive.infolist():
            if item.filename.endswith(".npy"):
                with archive.open(item) as file:
                    shape, _, dtype = _npy_header(file)
                name = item.filename.removesuffix(".npy")
                if not dtype.hasobject and math.prod(shape) * dtype.itemsize > item.file_size:
                    raise ValueError(f"{name!r} is truncated: it is too short for {list(shape)}")
                if not dtype.hasobject:
                    found |= describe_all(name, shape, dtype, lambda at, name=name: load(name)[at])
    return Contents(found)


def _leaves(name: str, value: Any, cells: dict[str, tuple[int, ...]]) -> Iterator[tuple[str, Any]]:
    """Walk through dicts, lists, MATLAB structs and cells, and note the shapes of the ``cells``."""
    children: Any = None
    if isinstance(value, np.ndarray) and value.dtype.hasobject:
        cells[name] = value.shape
        if value.dtype.names and value.size == 1:
            children = [(key, value[key].item()) for key in value.dtype.names]
        elif value.dtype.names:
            children = enumerate(value.ravel("F")[:, None])
        else:
            children = enumerate(value.ravel("F"))
    elif isinstance(value, Mapping):
        children = value.items()
    elif isinstance(value, list | tuple):
        children = enumerate(value)
    if children is None:
        yield name or "array", value
    else:
        for key, child in children:
            yield from _leaves(f"{name}/{key}" if name else str(key), child, cells)


def _open_mat(path: Path) -> Contents:
    import scipy.io

    for name, shape, _ in scipy.io.whosmat(path):
        check_memory(16 * math.prod(shape), f"the variable {name!r} of shape {list(shape)}")
    loaded = {k: v for k, v in scipy.io.loadmat(path).items() if not k.startswith("__")}
    cells: dict[str, tuple[int, ...]] = {}
    found = {
        name: describe(value.shape, value.dtype, value.__getitem__)
        for name, value in _leaves("", loaded, cells)
        if isinstance(value, np.ndarray)
    }
    text = loaded.get(DESCRIPTION_KEY)
    return contents_of(
        found, matlab=True, cells=cells, description=None if text is None else str(text.item())
    )


def tensor_variable(shape: tuple[int, ...], is_complex: bool, source: Any) -> Variable:
    """Describe a tensor, or anything whose slices are tensors."""

    def read(index: tuple[slice, ...]) -> np.ndarray:
        block = source[index].detach()
        if block.dtype in (torch.bfloat16, torch.complex32):  # NumPy has neither.
            block = block.to(torch.complex64 if is_complex else torch.float32)
        return block.numpy(force=True)

    return Variable(shape, is_complex, read, getattr(source, "dtype", None) == torch.bool)


def _open_torch(path: Path) -> Contents:
    try:
        loaded = torch.load(path, map_location="cpu", weights_only=True, mmap=True)
    except pickle.UnpicklingError as error:
        raise ValueError(
            "it holds objects other than tensors, which padtorch never unpickles; "
            "save a tensor, or a dict of tensors"
        ) from error
    return Contents(
        {
            name: tensor_variable(tuple(value.shape), value.is_complex(), value)
            for name, value in _leaves("", loaded, {})
            if isinstance(value, torch.Tensor)
        }
    )


def _open_safetensors(path: Path) -> Contents:
    from safetensors import safe_open

    file = safe_open(path, "pt")
    slices = {name: file.get_slice(name) for name in file.keys()}  # noqa: SIM118
    return Contents(
        {
            name: tensor_variable(tuple(part.get_shape()), part.get_dtype().startswith("C"), part)
            for name, part in slices.items()
        }
    )
