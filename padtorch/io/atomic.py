"""Writing a file, or the files of one run, whole or not at all."""

import itertools
import os
import platform
import shutil
import tempfile
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path
from typing import NamedTuple

from padtorch.core.notes import PadtorchWarning

# In a scratch folder, the unfinished output has the first name. A job's records of its finished
# work have names that begin with the second.
PART, FINISHED = "part", "finished"


class Kept(NamedTuple):
    """The scratch folder of a job, and whether the output in it already holds finished blocks."""

    folder: Path
    begun: bool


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


def _lock(folder: Path, held: ExitStack) -> bool:
    """Try to lock a folder until ``held`` closes or the process dies."""
    try:
        import fcntl

        held.callback(os.close, handle := os.open(folder, os.O_RDONLY))
        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (ImportError, OSError):
        return False
    return True


def _owner(scratch: Path) -> Path:
    return scratch / f"locked-on-{platform.node()}"


def scratch_folders(folder: Path) -> list[Path]:
    """List those in a folder."""
    return list(folder.glob(".padtorch-*.partial")) if os.path.isdir(folder) else []


def has_finished_work(scratch: Path) -> bool:
    """Tell whether a job can go on in a scratch folder."""
    return os.path.exists(scratch / PART) and any(scratch.glob(f"{FINISHED}*"))


def sync(path: Path) -> None:
    """Wait until a file is on the disk."""
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def _remove_unless_finished(scratch: Path) -> None:
    if not has_finished_work(scratch):
        shutil.rmtree(scratch, ignore_errors=True)


def _clear_leftovers(folder: Path) -> None:
    """Remove the scratch folders of dead runs, and name those of which that cannot be known."""
    for scratch in itertools.filterfalse(has_finished_work, scratch_folders(folder)):
        with ExitStack() as held:
            if os.path.exists(_owner(scratch)):
                if _lock(scratch, held):
                    shutil.rmtree(scratch, ignore_errors=True)
            elif os.path.exists(scratch / PART):
                message = f"{scratch} is left from another run; delete it if that has ended"
                warnings.warn(message, PadtorchWarning, stacklevel=2)


@contextmanager
def scratch(target: Path, existing: Path | None = None) -> Iterator[Path]:
    """Yield a hidden folder beside the target. If a kill leaves it, the next run removes it.

    One with finished work stays, and a later run may take it up as ``existing``.
    """
    with ExitStack() as held:
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            _clear_leftovers(target.parent)
            folder = existing or Path(tempfile.mkdtemp(".partial", ".padtorch-", target.parent))
            if is_locked := _lock(folder, held):
                _owner(folder).touch()
        except OSError as error:
            blocked = isinstance(error, FileExistsError | NotADirectoryError)
            cause = "a file lies where its folder should be" if blocked else error.strerror
            raise OSError(f"cannot write {target}: {cause}; choose another place") from error
        if not is_locked and _owner(folder).exists():
            raise OSError(f"another run is still writing {target}; wait for it, or stop it")
        held.callback(_remove_unless_finished, folder)
        yield folder


def remove_unless_running(scratch: Path) -> None:
    """Remove a scratch folder, unless a live run has locked it."""
    with ExitStack() as held:
        if _lock(scratch, held) or not _owner(scratch).exists():
            shutil.rmtree(scratch, ignore_errors=True)


@contextmanager
def replacing(folder: Path, names: Sequence[str]) -> Iterator[Path]:
    """Yield a folder to write some of ``names`` in. They then replace all in ``folder``."""
    with scratch(folder / names[0]) as new:
        yield new
        written = [name for name in names if (new / name).exists()]

        def swap() -> None:
            for name in set(names) - set(written):
                (folder / name).unlink(missing_ok=True)
            for name in (name for name in written if (new / name).exists()):
                (new / name).replace(folder / name)

        try:
            swap()
        finally:  # An interrupt must not stop it halfway.
            swap()


@contextmanager
def write_errors(target: Path, folder: Path) -> Iterator[None]:
    """Blame the target for the system's errors about the files in its scratch folder."""
    try:
        yield
    except OSError as error:
        if error.errno is None or not str(error.filename or folder).startswith(str(folder)):
            raise
        raise OSError(f"cannot write {target}: {os.strerror(error.errno)}") from error


@contextmanager
def atomic_path(
    path: str | os.PathLike[str], overwrite: bool = False, kept: Kept | None = None
) -> Iterator[Path]:
    """Yield a temporary path that becomes ``path`` if the block ends without an error."""
    target = Path(path)
    check_free(target, overwrite)
    with scratch(target) if kept is None else nullcontext(kept.folder) as folder:
        temporary = folder / PART
        with write_errors(target, folder):
            yield temporary
            sync(temporary)
        check_free(target, overwrite)
        temporary.replace(target)
