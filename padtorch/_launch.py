"""What the ``padtorch`` command must set before torch loads. Importing the package sets nothing."""

import atexit
import ctypes
import gc
import os
import sys
from pathlib import Path

_OBJECTS_BETWEEN_COLLECTIONS = 50_000
# glibc's M_TRIM_THRESHOLD, M_TOP_PAD and M_MMAP_THRESHOLD, which can be no larger.
_ALLOCATOR_BYTES = ((-1, 512 << 20), (-2, 64 << 20), (-3, 32 << 20))


def _is_command() -> bool:
    """Tell whether this process runs the ``padtorch`` script, or ``python -m padtorch``."""
    if sys.argv[:1] == ["-m"]:  # The interpreter is still looking for the module.
        return sys.orig_argv[-len(sys.argv)] in ("padtorch", "-mpadtorch")
    return bool(sys.argv) and Path(sys.argv[0]).name in ("padtorch", "padtorch.exe")


def _keep_freed_pages() -> None:
    """Each block's temporaries would otherwise go back to the system, and be cleared anew."""
    is_tuned = any(name.startswith(("MALLOC_", "GLIBC_TUNABLES")) for name in os.environ)
    if sys.platform == "linux" and not is_tuned and hasattr(libc := ctypes.CDLL(None), "mallopt"):
        for setting in _ALLOCATOR_BYTES:
            libc.mallopt(*setting)


if _is_command():
    _keep_freed_pages()
    # Training needs threads inside its operations. If those spin while they wait for each other,
    # one other busy process on the machine makes it several times slower.
    os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
    if sys.argv[1:2] != ["train"]:  # A job says in one line that a process is gone.
        os.environ.setdefault("TORCH_CPP_LOG_LEVEL", "ERROR")
    # Importing torch makes very many objects. Searching those for garbage, while they load and
    # again at the end, takes a third of a short command's time.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
