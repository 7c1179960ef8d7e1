"""Listing the arrays in a file, whatever its format, without reading more than needed."""

import math
import os
import pickle
import zipfile
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch

from padtorch.core.limits import check_memory
from padtorch.io.axes import join_parts
from padtorch.io.blocks import StoredArray

DESCRIPTION_KEY = "padtorch_channels"
_HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
_SUFFIXES = {
    "npy": (".npy",),
    "npz": (".npz",),
    "HDF5": (".h5", ".hdf5", ".hdf", ".mat"),
    "MATLAB": (".mat",),
    "PyTorch": (".pt", ".pth"),
    "safetensors": (".safetensors",),
}
_PAIRS = (("real", "imag"), ("r", "i"), ("re", "im"))


@dataclass(frozen=True)
class Variable:
    """A numeric array in a file. ``read`` takes one slice for each axis."""

    shape: tuple[int, ...]
    is_complex: bool
    read: Callable[[tuple[slice, ...]], np.ndarray]


@dataclass
class Contents:
    """A file's arrays by name, whether MATLAB's rules hold, and padtorch's own description."""

    variables: dict[str, Variable] = field(default_factory=dict)
    matlab: bool = False
    description: str | None = None


def open_contents(path: Path) -> Contents:
    """List a file's arrays. The format follows from the content, and the suffix must agree."""
    kind = _sniff(path)
    suffix = path.suffix.lower()
    if suffix not in _SUFFIXES[kind] and any(suffix in known for known in _SUFFIXES.values()):
        raise ValueError(
            f"it is named {suffix} but holds {kind} data; rename it to end in {_SUFFIXES[kind][0]}"
        )
    opener = {
        "npy": _open_npy,
        "npz": _open_npz,
        "HDF5": _open_hdf5,
        "MATLAB": _open_mat,
        "PyTorch": _open_torch,
        "safetensors": _open_safetensors,
    }
    return opener[kind](path)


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
    found = "none of the known formats" if head else "nothing"
    raise ValueError(
        f"it holds {found}; use .mat (v5 to v7.3), .npy, .npz, HDF5, .pt or safetensors"
    )


def _variable(shape: tuple[int, ...], dtype: np.dtype, read: Callable[..., Any]) -> Variable | None:
    """Describe an array, joining a compound of real and imaginary parts; None if not numeric."""
    fields = {name.lower(): name for name in dtype.names or ()}
    for real, imag in _PAIRS:
        if set(fields) == {real, imag}:

            def joined(
                index: tuple[slice, ...], re: str = fields[real], im: str = fields[imag]
            ) -> Any:
                block = read(index)
                return join_parts(block[re], block[im])

            return Variable(shape, True, joined)
    return Variable(shape, dtype.kind == "c", read) if dtype.kind in "iufc" else None


def _contents(found: Mapping[str, Variable | None], **rest: Any) -> Contents:
    return Contents({name: value for name, value in found.items() if value is not None}, **rest)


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
    return _contents({"array": _variable(shape, dtype, stored.read)}, description=description)


def _open_npz(path: Path) -> Contents:
    @cache
    def load(name: str) -> np.ndarray:
        with np.load(path, allow_pickle=False) as arrays:
            return arrays[name]

    found = {}
    with zipfile.ZipFile(path) as archive:
        for item in archive.infolist():
            if item.filename.endswith(".npy"):
                with archive.open(item) as file:
                    shape, _, dtype = _npy_header(file)
                name = item.filename.removesuffix(".npy")
                if not dtype.hasobject and math.prod(shape) * dtype.itemsize > item.file_size:
                    raise ValueError(f"{name!r} is truncated: it is too short for {list(shape)}")
                found[name] = _variable(shape, dtype, lambda index, name=name: load(name)[index])
    return _contents(found)


def _open_hdf5(path: Path) -> Contents:
    import h5py

    with path.open("rb") as raw:
        matlab = raw.read(6) == b"MATLAB"
    order = -1 if matlab else 1  # MATLAB stores its axes in reverse.
    found = {}

    def add(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or not item.shape:
            return
        if h5py.check_ref_dtype(item.dtype) is not None:  # A cell array, or a struct array's field.
            for at, reference in enumerate(item[()].flat if item.size <= 10_000 else ()):
                target = item.file[reference] if reference else None
                if isinstance(target, h5py.Dataset) and h5py.check_ref_dtype(target.dtype) is None:
                    add(f"{name}/{at}", target)
        elif item.attrs.get("MATLAB_class") not in (b"char", b"logical"):

            def read(index: tuple[slice, ...], key: str = item.name) -> np.ndarray:
                with h5py.File(path, "r") as file:
                    block = file[key][index[::order]]
                return block.T if matlab else block

            found[name] = _variable(item.shape[::order], item.dtype, read)

    with h5py.File(path, "r") as file:
        file.visititems(lambda name, item: None if name.startswith("#") else add(name, item))
        return _contents(found, matlab=matlab, description=file.attrs.get(DESCRIPTION_KEY))


def _leaves(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Walk through dicts, lists, MATLAB structs and MATLAB cells."""
    children: Any = None
    if isinstance(value, np.ndarray) and value.dtype.hasobject:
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
            yield from _leaves(f"{name}/{key}" if name else str(key), child)


def _open_mat(path: Path) -> Contents:
    import scipy.io

    for name, shape, _ in scipy.io.whosmat(path):
        check_memory(16 * math.prod(shape), f"the variable {name!r} of shape {list(shape)}")
    loaded = {k: v for k, v in scipy.io.loadmat(path).items() if not k.startswith("__")}
    found = {
        name: _variable(value.shape, value.dtype, value.__getitem__)
        for name, value in _leaves("", loaded)
        if isinstance(value, np.ndarray)
    }
    text = loaded.get(DESCRIPTION_KEY)
    return _contents(found, matlab=True, description=None if text is None else str(text.item()))


def _tensor_variable(shape: tuple[int, ...], is_complex: bool, source: Any) -> Variable:
    def read(index: tuple[slice, ...]) -> np.ndarray:
        block = source[index].detach()
        if block.dtype in (torch.bfloat16, torch.complex32):  # NumPy has neither.
            block = block.to(torch.complex64 if is_complex else torch.float32)
        return block.numpy(force=True)

    return Variable(shape, is_complex, read)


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
            name: _tensor_variable(tuple(value.shape), value.is_complex(), value)
            for name, value in _leaves("", loaded)
            if isinstance(value, torch.Tensor)
        }
    )


def _open_safetensors(path: Path) -> Contents:
    from safetensors import safe_open

    file = safe_open(path, "pt")
    slices = {name: file.get_slice(name) for name in file.keys()}  # noqa: SIM118
    return Contents(
        {
            name: _tensor_variable(tuple(part.get_shape()), part.get_dtype().startswith("C"), part)
            for name, part in slices.items()
        }
    )
