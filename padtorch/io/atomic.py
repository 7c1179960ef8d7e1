"""Writing a file whole or not at all."""

import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path


def check_free(path: Path, overwrite: bool) -> None:
    """Refuse a path that cannot or must not be written."""
    try:
        path.exists()
    except OSError as error:
        raise OSError(f"cannot write {path}: {error.strerror}") from error
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; name a file")
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists; choose another name, or allow it with overwrite")


def check_not_input(output: Path, inputs: Iterable[str | os.PathLike[str]]) -> None:
    """Refuse an output that is one of the inputs, by any spelling or link."""
    real = Path(os.path.realpath(output))  # Also sees through `missing/../file`.
    for source in inputs if os.path.exists(real) else ():
        if os.path.exists(source) and real.samefile(source):
            raise ValueError(
                f"the output {output} is the input {source}, which would be lost; choose another"
            )


@contextmanager
def atomic_path(path: str | os.PathLike[str], overwrite: bool = False) -> Iterator[Path]:
    """Yield a temporary path that becomes ``path`` if the block ends without an error.

    The temporary file lies in a hidden ``.padtorch-*.partial`` folder beside the target. Only a
    kill that cannot be caught leaves that folder behind, and even then the target is untouched.
    """
    target = Path(path)
    check_free(target, overwrite)
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        scratch = tempfile.TemporaryDirectory(".partial", ".padtorch-", target.parent)
    except OSError as error:
        blocked = isinstance(error, FileExistsError | NotADirectoryError)
        cause = "a file lies where its folder should be" if blocked else error.strerror
        raise OSError(f"cannot write {target}: {cause}; choose another place") from error
    with scratch as folder:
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
