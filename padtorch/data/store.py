"""Keeping prepared drops: in memory while they fit, and otherwise in a temporary folder."""

import shutil
import tempfile
import uuid
import warnings
import weakref
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import torch
from torch.utils.data import get_worker_info

from padtorch.core.checks import check_range
from padtorch.core.notes import PadtorchWarning
from padtorch.data.source import Source, Split
from padtorch.io.atomic import scratch
from padtorch.task.prepared import Keep, Prepared, Tensors

MEMORY_MB = 2048.0
_SPARE_BYTES = 1 << 30  # So much of the disk stays free for others.


class Store:
    """The folder goes with the store. A loader's workers use it, since their memory is lost."""

    def __init__(self, memory_mb: float = MEMORY_MB) -> None:
        check_range(memory_mb, "memory_mb", 0)
        self._kept: dict[str, Tensors] = {}
        self._room, self._writes, held = memory_mb * 2**20, True, ExitStack()
        self.folder = held.enter_context(scratch(Path(tempfile.gettempdir(), "prepared")))
        weakref.finalize(self, held.close)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kept": {}}

    def _written(self, tensors: Tensors, path: Path) -> bool:
        part = path.with_name(f"part-{uuid.uuid4().hex}")  # Threads and processes share the folder.
        try:
            if shutil.disk_usage(self.folder).free < _SPARE_BYTES:
                raise OSError("the disk is nearly full")
            with part.open("wb") as file:
                torch.save(tensors, file)
            part.replace(path)
        except (OSError, RuntimeError) as error:
            part.unlink(missing_ok=True)
            self._writes = False
            warnings.warn(
                f"cannot keep more prepared users in {self.folder.parent} "
                f"({error.__context__ or error}), so some are prepared anew in each epoch; name a "
                "folder with more room in TMPDIR",
                PadtorchWarning,
                stacklevel=2,
            )
            return False
        return True

    def _get(self, key: str, make: Callable[[], Tensors]) -> Tensors:
        if key in self._kept:
            return self._kept[key]
        if (path := self.folder / key).exists():
            # Not as a mapping: Windows could not remove the folder while one is open.
            return torch.load(path, "cpu", weights_only=True, mmap=False)
        with torch.inference_mode(False), torch.no_grad():  # Training may use them next.
            found = {k: x if x is None else x.to("cpu", copy=True) for k, x in make().items()}
        size = sum(x.nbytes for x in found.values() if x is not None)
        on_disk = self._writes and (size > self._room or get_worker_info() is not None)
        if not (on_disk and self._written(found, path)) and size <= self._room:
            self._kept[key], self._room = found, self._room - size
        return found

    def of(self, drop: object) -> Keep:
        """Return what keeps the tensors of one drop."""
        return lambda name, make: self._get(f"{drop}-{name}", make)


class Cache:
    """Gives the drops of any source, and prepares each once. Those in one store need a ``name``."""

    def __init__(self, source: Source, store: Store, name: object = "") -> None:
        self.source, self.store, self.name = source, store, name

    def drop(self, split: Split, index: int, device: torch.device | str = "cpu") -> Prepared:
        """Do as :meth:`Source.drop`."""
        keep = self.store.of(f"{self.name}{split}-{index}")
        tensors = keep("drop", lambda: self.source.drop(split, index, device).tensors())
        return Prepared.restored(keep, tensors, *self.source.terms(split, index), device)
