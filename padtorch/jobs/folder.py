"""The hidden folder in which a job keeps its finished blocks until the output is whole.

It holds the job's record, a journal with one line for each block that is in the unfinished output,
and one file for each block that another process has finished and the leader has not yet taken in.
Each file has one writer, since two machines that write to one page of a network file system can
undo each other's bytes.
"""

import json
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from padtorch import __version__
from padtorch.core.checks import BadUserError
from padtorch.core.notes import PadtorchWarning
from padtorch.io.atomic import (
    FINISHED,
    PART,
    has_finished_work,
    remove_unless_running,
    scratch,
    scratch_folders,
    sync,
    write_errors,
)
from padtorch.io.settings import flat_settings

JOB_VERSION = 1
_RECORD, _JOURNAL, _NOTE = "job.json", f"{FINISHED}.jsonl", "padtorch_note"
_QUICK_SECONDS = 0.25  # If a flush takes longer, it is put off until four times that has passed.


class Done(NamedTuple):
    """The work on one block: plain values for the journal, and arrays for the output."""

    note: Any
    arrays: Mapping[str, np.ndarray]


class Terms(NamedTuple):
    """What makes two runs one job. All are plain values.

    Attributes:
        settings: The options and the checksums of the weights, by the names that messages use.
        inputs: The size and the time of change of each file of channels.
        plan: How the work is cut into blocks. A resumed job keeps its own.
    """

    settings: Mapping[str, Any]
    inputs: Mapping[str, Any]
    plan: Any


def _changes(before: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    before, now = flat_settings(before), flat_settings(now)
    return [key for key in {**before, **now} if before.get(key) != now.get(key)]


def _record_in(folder: Path) -> dict[str, Any]:
    with suppress(OSError, ValueError):
        return json.loads((folder / _RECORD).read_text("utf-8"))
    return {}


def unfinished(target: Path) -> dict[Path, dict[str, Any]]:
    """Return the folders with finished work for an output, newest first, with their records."""
    folders = [x for x in scratch_folders(target.parent) if has_finished_work(x)]
    records = {x: record for x in folders if (record := _record_in(x)).get("name") == target.name}
    return dict(sorted(records.items(), key=lambda item: -item[1]["started"]))


def _refusal(before: Mapping[str, Any], now: Mapping[str, Any]) -> str | None:
    """Say why a job cannot go on, if it cannot."""
    if any(before[key] != now[key] for key in ("format_version", "padtorch")):
        return f"padtorch {before['padtorch']} began it, and this is {now['padtorch']}"
    changed = _changes(before["settings"], now["settings"])
    if not before["bad_user"]:  # Otherwise the input had to change. Its finished part is checked.
        changed += [f"the input {x}" for x in _changes(before["inputs"], now["inputs"])]
    return f"these have changed since it began: {', '.join(changed):.300}" if changed else None


def refused(name: str, why: str) -> ValueError:
    """Return the error for a job that cannot be resumed."""
    return ValueError(
        f"cannot resume {name}: {why}; undo that, or leave out --resume to start afresh"
    )


def hand_in(folder: Path, block: int, done: Done) -> None:
    """Leave a block for the leader."""
    if not folder.is_dir():
        raise FileNotFoundError(
            f"this process cannot see {folder}; put the output on a file system that all share"
        )
    partial = folder / f"writing-{block}"
    try:
        with partial.open("wb") as file:
            arrays: Any = {_NOTE: np.frombuffer(json.dumps(done.note).encode(), np.uint8)}
            np.savez(file, **arrays | dict(done.arrays))
        sync(partial)
        partial.replace(folder / f"{FINISHED}-{block}.npz")
    except OSError as error:
        partial.unlink(missing_ok=True)
        raise OSError(f"cannot write in {folder}: {error.strerror}") from error


class Journal:
    """The leader's account of a job's folder.

    Attributes:
        folder: Where it lies.
        plan: How the job is cut into blocks.
        notes: That of each finished block, by its number.
        resumed: Whether an earlier run has begun the job.
    """

    def __init__(self, folder: Path, record: dict[str, Any], resumed: bool) -> None:
        self.folder, self.record, self.plan, self.resumed = folder, record, record["plan"], resumed
        self.notes: dict[int, Any] = {}
        self._unsaved: list[int] = []
        self._length = 0  # Of the journal's whole lines.
        self._saved_at = self._saving_took = 0.0
        if resumed:
            self._read()
        else:
            self.save_record()
            (folder / PART).touch()

    def _read(self) -> None:
        with suppress(FileNotFoundError):
            lines = (self.folder / _JOURNAL).read_bytes().split(b"\n")[:-1]
            self._length = sum(len(line) + 1 for line in lines)
            self.notes = dict(map(json.loads, lines))

    def save_record(self, **changes: Any) -> None:
        """Write the job's record, with some changes."""
        self.record |= changes
        (new := self.folder / "new-record").write_text(json.dumps(self.record), "utf-8")
        sync(new)
        new.replace(self.folder / _RECORD)

    def waiting(self) -> list[int]:
        """List the blocks that other processes have handed in."""
        return [int(x.stem.partition("-")[2]) for x in self.folder.glob(f"{FINISHED}-*.npz")]

    def handed_in(self, block: int) -> Done:
        """Read one of those."""
        with np.load(self.folder / f"{FINISHED}-{block}.npz", allow_pickle=False) as file:
            arrays = dict(file)
        return Done(json.loads(arrays.pop(_NOTE).tobytes()), arrays)

    def add(self, block: int, note: Any) -> None:
        """Enter a block that has been written to the output."""
        self.notes[block] = note
        self._unsaved.append(block)
        is_due = time.monotonic() - self._saved_at > 4 * self._saving_took
        if is_due or self._saving_took < _QUICK_SECONDS:
            self.save()

    def save(self) -> None:
        """Flush the output to the disk, and only then count its new blocks as finished."""
        if not self._unsaved:
            return
        start = time.monotonic()
        for path in self.folder.glob(f"{PART}*"):
            sync(path)
        lines = "".join(f"{json.dumps([block, self.notes[block]])}\n" for block in self._unsaved)
        (journal := self.folder / _JOURNAL).touch()
        with journal.open("rb+") as file:
            file.truncate(file.seek(self._length))  # A kill or a full disk may have cut a line.
            file.write(lines.encode())
        sync(journal)
        blocks, self._unsaved, self._length = self._unsaved, [], self._length + len(lines)
        for block in blocks:
            (self.folder / f"{FINISHED}-{block}.npz").unlink(missing_ok=True)
        self._saved_at = time.monotonic()
        self._saving_took = self._saved_at - start

    def discard(self) -> None:
        """Give up the finished work, so that the folder goes."""
        self._unsaved = []
        for path in self.folder.glob(f"{FINISHED}*"):
            path.unlink(missing_ok=True)


def _chosen(earlier: Mapping[Path, Any], record: Mapping[str, Any], resume: bool) -> Path | None:
    """Return the folder to go on in, if any."""
    refusals = {folder: _refusal(before, record) for folder, before in earlier.items()}
    fitting = [folder for folder, refusal in refusals.items() if refusal is None]
    if resume and refusals and not fitting:
        raise refused(record["name"], next(iter(refusals.values())) or "")
    if refusals and not resume:
        advice = "--resume would go on with it" if fitting else "it has other settings"
        warnings.warn(
            f"starting afresh beside an unfinished job for {record['name']} in "
            f"{next(iter(fitting or refusals))}; {advice}",
            PadtorchWarning,
            stacklevel=2,
        )
    return fitting[0] if resume and fitting else None


def _note_stop(journal: Journal, error: BaseException, cause: BaseException) -> None:
    """Keep what can be kept after an ``error``, and add to its message how to go on."""
    with suppress(OSError):
        journal.save()
        if isinstance(cause, BadUserError):
            journal.save_record(bad_user=True)
    if has_finished_work(journal.folder):
        mended = " once that user is mended in the file" * isinstance(cause, BadUserError)
        advice = f"run the same command with --resume{mended}"
        vars(error)["__notes__"] = [f"The finished work is kept in {journal.folder}; {advice}."]


@contextmanager
def kept_job(
    target: Path,
    terms: Terms,
    resume: bool,
    supersedes: bool,
    cause: Callable[[], Exception | None],
) -> Iterator[Journal]:
    """Yield the journal of a job, in a folder beside ``target`` that stays if the job breaks off.

    With ``supersedes``, its success also removes unfinished jobs of its name with other settings.
    ``cause`` gives the error of another process, if this one is stopped for that.
    """
    about = {"format_version": JOB_VERSION, "padtorch": __version__, "started": time.time()}
    record = json.loads(
        json.dumps(about | terms._asdict() | {"name": target.name, "bad_user": False}, default=str)
    )
    earlier = unfinished(target)
    begun = _chosen(earlier, record, resume)
    with scratch(target, begun) as folder:
        with write_errors(target, folder):
            journal = Journal(folder, earlier.get(folder, record), begun is not None)
        journal.record["inputs"] = record["inputs"]
        try:
            with write_errors(target, folder):
                yield journal
        except BaseException as error:
            _note_stop(journal, error, cause() or error)
            raise
        journal.discard()
    for other, before in earlier.items():
        if supersedes or _refusal(before, record) is None:
            remove_unless_running(other)
