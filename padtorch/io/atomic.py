"""Writing a file whole or not at all."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def check_free(path: Path, overwrite: bool) -> None:
    """Refuse a path that cannot or must not be written."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; name a file")
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists; choose another name, or allow it with overwrite")


@contextmanager
def atomic_path(path: str | os.PathLike[str], overwrite: bool = False) -> Iterator[Path]:
    """Yield a temporary path that becomes ``path`` if the block ends without an error.

    The temporary file lies in a hidden ``.padtorch-*.partial`` folder beside the target. Only a
    kill that cannot be caught leaves that folder behind, and even then the target is untouched.
    """
    target = Path(path)
    check_free(target, overwrite)
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(".partial", ".padtorch-", target.parent) as folder:
        temporary = Path(folder, "part")
        try:
            yield temporary
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
        except OSError as error:
            if error.errno is None or error.filename not in (None, str(temporary)):
                raise
            raise OSError(f"cannot write {target}: {os.strerror(error.errno)}") from error
        check_free(target, overwrite)
        temporary.replace(target)
