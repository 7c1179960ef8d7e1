"""Working through a job's blocks: each is read, worked on and written, and the three overlap."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from padtorch.core.threads import in_background
from padtorch.io.atomic import Kept
from padtorch.jobs.folder import Done, Journal, Terms, hand_in, kept_job, refused
from padtorch.jobs.team import Group, Team

Store = Callable[[int, Mapping[str, np.ndarray]], None]
"""Puts the arrays of a block into the output."""


def _read_ahead(blocks: Iterator[int], read: Callable[[int], Any]) -> Iterator[tuple[int, Any]]:
    """Yield each block with what ``read`` gives for it, while a thread reads the next."""
    with in_background() as submit:
        reading = [(block, submit(read, block)) for block in itertools.islice(blocks, 1)]
        while reading:
            block, future = reading.pop()
            found = future.result()
            reading += [(x, submit(read, x)) for x in itertools.islice(blocks, 1)]
            yield block, found


class Job:
    """One process's part in a job.

    Attributes:
        team: Its processes.
        journal: The account of the finished blocks, which only the leader has.
        folder: Where the job keeps them.
        plan: How it is cut into blocks.
    """

    def __init__(self, team: Team, journal: Journal | None) -> None:
        self.team, self.journal = team, journal
        folder, self.plan = team.agreed(journal and (str(journal.folder.resolve()), journal.plan))
        self.folder = Path(folder)

    def output(
        self, writer: Callable[..., AbstractContextManager[Any]]
    ) -> AbstractContextManager[Any]:
        """Open ``writer(kept=...)`` in the job's folder. All but the leader get None."""
        journal = self.journal
        return writer(kept=Kept(journal.folder, bool(journal.notes))) if journal else nullcontext()

    @contextmanager
    def concluding(self) -> Iterator[None]:
        """Give up the finished work if this block finds fault with it: resuming would not help."""
        try:
            yield
        except (ValueError, RuntimeError):
            if self.journal is not None:
                self.journal.discard()
            raise

    def _left(self, count: int, store: Store, is_same: Callable[[int, Any], bool]) -> list[int]:
        """Take in and check what earlier runs have finished, and list the other blocks."""
        journal = self.journal
        assert journal is not None
        for block in journal.waiting():
            self._take(block, None, store)
        if not all(itertools.starmap(is_same, journal.notes.items())):
            why = "users that were finished have changed in the input"
            raise refused(journal.record["name"], why)
        if journal.resumed:
            journal.save_record(bad_user=False)
            print(f"Resuming with {len(journal.notes)} of {count} blocks finished.", flush=True)
        return [block for block in range(count) if block not in journal.notes]

    def _take(self, block: int, done: Done | None, store: Store) -> None:
        """Put a block into the output, or pass it to the leader. Without ``done`` it was passed."""
        if self.journal is None:
            assert done is not None and isinstance(self.team, Group)
            hand_in(self.folder, block, done)
            return self.team.tell(block)
        done = done or self.journal.handed_in(block)
        store(block, done.arrays)
        self.journal.add(block, done.note)

    def run(
        self,
        count: int,
        work: Callable[[Any], Done],
        progress: Callable[[int, int], None],
        *,
        read: Callable[[int], Any] | None = None,
        store: Store = lambda block, arrays: None,
        is_same: Callable[[int, Any], bool] = lambda block, note: True,
    ) -> list[Any]:
        """Finish ``count`` blocks with the other processes. The leader gets the notes of all.

        Args:
            count: How many blocks the job has.
            work: Gets what ``read`` returns for a block, or else its number. One process gets its
                blocks in ascending order.
            progress: Called in the leader with the finished blocks and their count, on any thread.
            read: Reads a block, on another thread.
            store: Called in the leader, on another thread.
            is_same: Tells whether the input of a finished block still agrees with its note.
        """
        team, journal = self.team, self.journal
        left = team.agreed(journal and self._left(count, store, is_same))
        own = (left[at] for at in itertools.takewhile(len(left).__gt__, team.places()))

        def write(finished: list[tuple[int, Done]], wait: bool = False) -> None:
            told = team.told(wait) if team.leads else []
            for block, done in [*finished, *((block, None) for block in told)]:
                self._take(block, done, store)
                if journal is not None:
                    progress(len(journal.notes), count)

        with ExitStack() as held:
            submit = held.enter_context(in_background())
            blocks: Any = ((x, x) for x in own) if read is None else _read_ahead(own, read)
            held.callback(blocks.close)
            writing: Future[None] | None = None
            for block, given in blocks:
                done = work(given)
                if writing is not None:
                    writing.result()
                writing = submit(write, [(block, done)])
            if writing is not None:
                writing.result()
        if journal is None:
            return []
        while len(journal.notes) < count:
            write([], wait=True)
        return [journal.notes[block] for block in range(count)]


@contextmanager
def job_of(
    team: Team, target: Path, terms: Callable[[], Terms], resume: bool, supersedes: bool = True
) -> Iterator[Job]:
    """Yield this process's :class:`Job`. Only the leader asks for the ``terms``."""
    if not team.leads:
        yield Job(team, None)
        return
    with kept_job(target, terms(), resume, supersedes, team.failure) as journal:
        yield Job(team, journal)
