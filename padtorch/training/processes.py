"""How the processes of a training run end: cleanly, and none without the others."""

import atexit
import multiprocessing
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning.pytorch.strategies.launchers.multiprocessing import _MultiProcessingLauncher
from torch import distributed

_GRACE_SECONDS = 10


def follow_parent() -> None:
    """End this process at once if the one that started it dies."""

    def follow(parent: Any) -> None:
        parent.join()
        os._exit(1)

    threading.Thread(target=follow, args=[multiprocessing.parent_process()], daemon=True).start()


@contextmanager
def ending(launcher: _MultiProcessingLauncher) -> Iterator[None]:
    """Leave none of a launcher's processes behind. They may finish the step that they are at."""
    try:
        yield
    finally:
        for process in launcher.procs:
            process.terminate()
        for process in launcher.procs:
            process.join(_GRACE_SECONDS)
            process.kill()


def _gloo_group() -> Any:
    """Return the default process group if it is one of Gloo, and otherwise None."""
    is_open = distributed.is_available() and distributed.is_initialized()
    return distributed.group.WORLD if is_open and distributed.get_backend() == "gloo" else None


def _close_gloo_group() -> None:
    if _gloo_group() is None:
        return
    # The backend goes last. In torch 2.6 a group would hold the GIL while it joins the backend's
    # threads, which wait for the GIL.
    backend = _gloo_group()._get_backend(torch.device("cpu"))
    distributed.destroy_process_group()
    del backend


@contextmanager
def closing_group_at_exit() -> Iterator[None]:
    """Have a Gloo group that the block opens closed before Python shuts down.

    Lightning does so only for NCCL. Gloo's threads free the last tensors a little after the last
    collective operation, and abort the process if Python is shutting down by then. The group stays
    open until the exit, for the rest of the user's script. After an error it is not closed, as
    that could wait for a process that has died.
    """
    was_open = _gloo_group() is not None
    yield
    if not was_open and _gloo_group() is not None:
        atexit.register(_close_gloo_group)
