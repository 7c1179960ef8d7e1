"""Writing channels block by block, in any axis order."""

import json
import math
import os
import shutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from padtorch.core.checks import check_channel
from padtorch.core.history import checked_observed, checked_times
from padtorch.core.limits import check_file_size
from padtorch.io.atomic import Kept, atomic_path, check_free
from padtorch.io.axes import STANDARD_AXES, Layout, block_shape
from padtorch.io.blocks import StoredArray
from padtorch.io.contents import DESCRIPTION_KEY
from padtorch.io.parts import PathName, format_version

VARIABLE = "H"
_MAT_V5_BYTES = 256 << 20  # Larger .mat files are v7.3, which can be streamed.
_Arrays = Mapping[str, tuple[tuple[int, ...], np.dtype]]  # Each one's shape and type.
_Puts = Mapping[str, Callable[[tuple[slice, ...], np.ndarray], None]]
_MATLAB_CLASSES = MappingProxyType({"float32": "single", "float64": "double"})


def _size(arrays: _Arrays) -> int:
    return sum(math.prod(shape) * dtype.itemsize for shape, dtype in arrays.values())


@contextmanager
def _npy(path: Path, arrays: _Arrays, text: str, begun: bool) -> Iterator[_Puts]:
    ((name, (shape, dtype)),) = arrays.items()
    with path.open("rb+" if begun else "wb") as file:
        header = {"descr": dtype.str, "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
        offset = file.tell()
        file.seek(_size(arrays), os.SEEK_CUR)
        file.write(f"{DESCRIPTION_KEY}={text}".encode())  # NumPy stops reading before this.
    yield {name: StoredArray(path, offset, shape, dtype).write}


def _create_hdf5(path: Path, arrays: _Arrays, text: str, matlab: bool) -> None:
    """Write an HDF5 file around unfilled, contiguous arrays."""
    import h5py

    block = 512 if matlab else None
    # Through a Python file, a full disk is an OSError; HDF5's own driver may crash on closing.
    with path.open("wb+") as raw, h5py.File(raw, "w", userblock_size=block) as file:
        file.attrs[DESCRIPTION_KEY] = text
        for name, (shape, dtype) in arrays.items():
            early = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            early.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            real = np.empty(0, dtype).real.dtype
            stored = [("real", real), ("imag", real)] if matlab and dtype.kind == "c" else dtype
            sizes = shape[::-1] if matlab else shape
            dataset = file.create_dataset(name, sizes, stored, dcpl=early, fill_time="never")
            if matlab:
                dataset.attrs["MATLAB_class"] = np.bytes_(_MATLAB_CLASSES.get(real.name, real.name))
    if matlab:
        with path.open("rb+") as file:
            file.write(
                b"MATLAB 7.3 MAT-file, HDF5 schema 1.00 .".ljust(116) + bytes(8) + b"\0\x02IM"
            )


@contextmanager
def _hdf5(
    path: Path, arrays: _Arrays, text: str, begun: bool, matlab: bool = False
) -> Iterator[_Puts]:
    """Fill the arrays directly. HDF5's own records then never change, so a kill spoils none."""
    import h5py

    if not begun:
        _create_hdf5(path, arrays, text, matlab)
    with path.open("rb") as raw, h5py.File(raw, "r") as file:
        offsets = {name: file[name].id.get_offset() for name in arrays}
    yield {name: StoredArray(path, offsets[name], *x, matlab).write for name, x in arrays.items()}


@contextmanager
def _mat(path: Path, arrays: _Arrays, text: str, begun: bool) -> Iterator[_Puts]:
    """A small file can only be written at once, so its arrays wait in files of their own."""
    if _size(arrays) > _MAT_V5_BYTES:
        with _hdf5(path, arrays, text, begun, matlab=True) as puts:
            yield puts
        return
    import scipy.io

    waiting = {name: StoredArray(Path(f"{path}.{name}"), 0, *x) for name, x in arrays.items()}
    for name, stored in waiting.items():
        stored.path.touch()
        os.truncate(stored.path, _size({name: arrays[name]}))
    yield {name: stored.write for name, stored in waiting.items()}
    values = {name: np.fromfile(x.path, x.dtype).reshape(x.shape) for name, x in waiting.items()}
    with path.open("wb") as file:
        scipy.io.savemat(file, {**values, DESCRIPTION_KEY: text}, oned_as="column")


def _opener(path: Path) -> Callable[..., AbstractContextManager[_Puts]]:
    formats: dict[str, Any] = {".npy": _npy, ".mat": _mat, ".h5": _hdf5, ".hdf5": _hdf5}
    if path.suffix.lower() not in formats:
        raise ValueError(f"{path}: the output must end in {', '.join(formats)}")
    return formats[path.suffix.lower()]


def check_output(path: Path, overwrite: bool) -> None:
    """Refuse a path to which arrays cannot or must not be written."""
    _opener(path)
    check_free(path, overwrite)


def is_scattered(path: Path, size: int) -> bool:
    """Tell whether so many bytes would be stored with their first axis fastest."""
    return _opener(path) is _mat and size > _MAT_V5_BYTES


@contextmanager
def arrays_writer(
    path: PathName,
    arrays: _Arrays,
    description: dict[str, Any],
    overwrite: bool,
    kept: Kept | None = None,
) -> Iterator[_Puts]:
    """Yield for each array a function that stores a block at an index. The file comes whole."""
    target, size = Path(path), _size(arrays)
    opener, begun = _opener(target), kept is not None and kept.begun
    check_file_size(size, str(target))
    if len(arrays) > 1 and opener is _npy:
        raise ValueError(
            f"{target}: a .npy file cannot hold sample times or a mask; use .h5 or .mat"
        )
    text = json.dumps({"format_version": format_version(description)} | description)
    with atomic_path(target, overwrite, kept) as temporary:
        free = shutil.disk_usage(temporary.parent).free
        if size > free and not begun:
            raise OSError(f"cannot write {target}: it needs {size:,} bytes, and {free:,} are free")
        with opener(temporary, arrays, text, begun) as puts:
            yield puts


@contextmanager
def channel_writer(
    path: PathName,
    layout: Layout,
    dtype: torch.dtype,
    description: dict[str, Any] | None = None,
    *,
    overwrite: bool = False,
    times: Tensor | None = None,
    observed: Tensor | None = None,
    fft_order: bool = False,
    kept: Kept | None = None,
) -> Iterator[Callable[..., None]]:
    """Yield ``put(block, user=0, time=0)``, which stores a ``[batch, time, rx, tx, freq]`` there.

    The file appears only when the ``with`` block ends well. It records its format version, its
    axes and ``description``. ``times`` ``[batch or 1, time]`` and ``observed``, which broadcasts to
    the array, become variables beside it. With ``fft_order`` the tones are stored from DC on.
    ``kept`` is the folder of a job that can be resumed.
    """
    kind = dtype.to_real() if layout.pair else dtype
    stored = torch.empty(0, dtype=kind, device="cpu").numpy()
    if fft_order and observed is not None:
        observed = torch.fft.ifftshift(observed, -1)
    extras = {"times": times, "observed": None if observed is None else observed.to(torch.uint8)}
    beside = {name: x.numpy(force=True) for name, x in extras.items() if x is not None}
    recorded: dict[str, Any] = {"axes": " ".join(layout.names)} | {name: name for name in beside}
    recorded |= {"fft_order": True} if fft_order else {}
    arrays = {VARIABLE: (layout.sizes, stored.dtype)}
    arrays |= {name: (x.shape, x.dtype) for name, x in beside.items()}
    with arrays_writer(path, arrays, recorded | (description or {}), overwrite, kept) as store:
        for name, x in beside.items():
            store[name]((slice(None),) * x.ndim, x)

        def put(block: Tensor, user: int = 0, time: int = 0) -> None:
            block = torch.fft.ifftshift(block, -1) if fft_order else block
            values, times = block.numpy(force=True), slice(time, time + block.shape[1])
            for index in layout.blocks(range(user, user + len(block)), times):
                count = Layout(layout.names, block_shape(index, layout.sizes)).shape[0]
                store[VARIABLE](index, layout.from_standard(values[:count], index))
                values = values[count:]

        yield put


def write_channels(
    path: PathName,
    channel: Tensor,
    *,
    overwrite: bool = False,
    times: Tensor | None = None,
    observed: Tensor | None = None,
    fft_order: bool = False,
) -> None:
    """Write ``[..., time, rx, tx, freq]`` to .npy, .mat or HDF5; leading axes become one.

    ``times`` and ``observed`` are as a predictor takes them, and need .mat or HDF5. ``fft_order``
    stores the tones from DC on, as ``ifftshift`` puts them.

    >>> from tempfile import TemporaryDirectory
    >>> from padtorch import read_channels
    >>> h = torch.ones(3, 16, 2, 4, 8, dtype=torch.complex64)
    >>> with TemporaryDirectory() as folder:
    ...     write_channels(f"{folder}/h.npy", h)
    ...     torch.equal(read_channels(f"{folder}/h.npy"), h)
    True
    """
    check_channel(channel, "channel")
    if times is not None:
        times = checked_times(times, channel).reshape(-1, channel.shape[-4])
        times = times - times[:, :1]
    if observed is not None:
        observed = checked_observed(observed, channel)
        observed = observed.reshape(-1, *observed.shape[-4:])
    channel = channel.reshape(-1, *channel.shape[-4:])
    layout = Layout.fit(STANDARD_AXES, tuple(channel.shape), matlab=False)
    with channel_writer(
        path,
        layout,
        channel.dtype,
        overwrite=overwrite,
        times=times,
        observed=observed,
        fft_order=fft_order,
    ) as put:
        put(channel)
