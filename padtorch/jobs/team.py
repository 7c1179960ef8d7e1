"""The processes of one job. They meet in a store of ``torch.distributed``, and pass only notes.

A collective operation waits for good if one process has died. Here nobody waits without looking
for a failure, and each process has a thread that gives and checks signs of life.
"""

import _thread
import itertools
import json
import signal
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from subprocess import Popen
from typing import Any

import torch
from torch.distributed import DistError

from padtorch.core.checks import BadUserError, error_line

ARRIVAL_SECONDS = 600  # A process may take this long to start,
SILENCE_SECONDS = 40  # and counts as dead after this long without a sign of life.
_TICK_SECONDS = 0.5
_POLL_SECONDS = 0.02
_VALUE_CHARACTERS = 1 << 22  # The store refuses values of more than 8 MiB.
_PARTING_SECONDS = 5


class Team:
    """One process alone, which is also the interface of several.

    Attributes:
        device: That of this process.
        rank: Its number. The process of rank 0 leads: it alone writes the output.
        size: How many processes there are.
    """

    def __init__(self, device: torch.device, rank: int = 0, size: int = 1) -> None:
        self.device, self.rank, self.size = device, rank, size
        self._places = itertools.count(size)

    @property
    def leads(self) -> bool:
        """Whether this process writes the output, and speaks to the user."""
        return self.rank == 0

    def agreed(self, value: Any) -> Any:
        """Return the leader's plain ``value`` in every process."""
        return value

    def places(self) -> Iterator[int]:
        """Yield places in a list of work that no other process gets. A fast one gets more."""
        yield self.rank
        while True:
            yield self._next_place()

    def _next_place(self) -> int:
        return next(self._places)

    def failure(self) -> Exception | None:
        """Return the error of the process for which this one is being stopped, if there is one."""
        return None

    def told(self, wait: bool = False) -> list[int]:
        """Return the blocks that others have finished since the last call."""
        return []


class Group(Team):
    """Several processes around a store.

    Args:
        store: Any of ``torch.distributed``.
        children: The processes that this one has started, by rank.
        is_child: Whether another process of the job has started this one, and speaks for it.
    """

    def __init__(
        self,
        device: torch.device,
        rank: int,
        size: int,
        store: Any,
        children: Mapping[int, Popen[bytes]],
        is_child: bool,
    ) -> None:
        super().__init__(device, rank, size)
        self._store, self._children, self._is_child = store, children, is_child
        self._agreements, self._heard = itertools.count(), dict.fromkeys(range(1, size), 0)
        self._failure: dict[str, Any] | None = None
        self._ended, self._lock = threading.Event(), threading.Lock()

    def agreed(self, value: Any) -> Any:
        key = f"agreed/{next(self._agreements)}"
        if self.leads:
            text = json.dumps(value)
            starts = range(0, len(text), _VALUE_CHARACTERS)
            for part, start in enumerate(starts):
                self._store.set(f"{key}/{part}", text[start : start + _VALUE_CHARACTERS])
            self._store.set(key, str(len(starts)))
            return value
        while not self._store.check([key]):
            time.sleep(_POLL_SECONDS)
        parts = range(int(self._store.get(key)))
        return json.loads(b"".join(self._store.get(f"{key}/{part}") for part in parts))

    def _next_place(self) -> int:
        return self.size - 1 + self._store.add("places", 1)

    def tell(self, block: int) -> None:
        """Tell the leader that a block waits in the job's folder."""
        number = self._store.add(f"told/{self.rank}", 1) - 1
        self._store.set(f"told/{self.rank}/{number}", str(block))

    def told(self, wait: bool = False) -> list[int]:
        found = []
        for rank in self._heard:
            while self._store.check([key := f"told/{rank}/{self._heard[rank]}"]):
                found.append(int(self._store.get(key)))
                self._store.delete_key(key)
                self._heard[rank] += 1
        if wait and not found:
            time.sleep(_POLL_SECONDS)
        return found

    def _has_left(self, rank: int) -> bool:
        return self._store.check([f"left/{rank}"])

    def _report(self, rank: int, text: str, bad_user: bool = False) -> dict[str, Any]:
        """Record a failure unless there is an earlier one, and return the first."""
        failure = {"rank": rank, "text": text, "bad_user": bad_user}
        with suppress(DistError):
            return json.loads(self._store.compare_set("failure", "", json.dumps(failure)))
        return failure

    def _find_failure(self, lives: dict[int, tuple[int, float]]) -> dict[str, Any] | None:
        """Look once. ``lives`` has each watched rank's last sign of life, and its age."""
        if self._store.check(["failure"]):
            return json.loads(self._store.get("failure"))
        for rank, child in self._children.items():
            if (code := child.poll()) is not None and not self._has_left(rank):
                how = f"was killed by signal {-code}" if code < 0 else f"ended with status {code}"
                return self._report(rank, f"it {how}")
        for rank, (last, age) in lives.items():
            sign = self._store.add(f"alive/{rank}", 0)
            lives[rank] = sign, age + _TICK_SECONDS if sign == last else 0
            limit = SILENCE_SECONDS if sign else ARRIVAL_SECONDS
            if lives[rank][1] > limit and not self._has_left(rank):
                return self._report(rank, f"it has given no sign of life for {limit} s")
        return None

    def _watch(self) -> None:
        """Give signs of life, and interrupt the main thread once any process has failed."""
        lives = dict.fromkeys(range(1, self.size) if self.leads else [0], (0, 0.0))
        while True:
            try:
                self._store.add(f"alive/{self.rank}", 1)
                failure = self._find_failure(lives)
            except DistError:
                failure = {"rank": 0, "text": "it cannot be reached", "bad_user": False}
            if failure is not None:
                break
            if self._ended.wait(_TICK_SECONDS):
                return
        with self._lock:
            if not self._ended.is_set():
                self._failure = failure
                _interrupt_main_thread()

    def _end(self) -> None:
        with self._lock:
            self._ended.set()

    def failure(self) -> Exception | None:
        if (failure := self._failure) is None:
            return None
        kind = BadUserError if failure["bad_user"] else ChildProcessError
        return kind(f"the process of rank {failure['rank']} failed: {failure['text']}")

    def _part(self, failed: bool) -> None:
        """Leave. The leader may hold the store, so it lets the others take their last look."""
        with suppress(DistError):
            self._store.set(f"left/{self.rank}", "")
            deadline = time.monotonic() + (_PARTING_SECONDS if failed else ARRIVAL_SECONDS)
            others = [x for x in range(1, self.size) if not (failed and x in self._children)]
            while self.leads and time.monotonic() < deadline:
                if all(map(self._has_left, others)) or not (failed or self._is_well()):
                    return
                time.sleep(_POLL_SECONDS)

    def _is_well(self) -> bool:
        return not self._store.check(["failure"])

    @contextmanager
    def watched(self) -> Iterator[None]:
        """Within this block, a failure of any process ends all, with the message of the first."""
        watcher = threading.Thread(target=self._watch, daemon=True)
        watcher.start()
        try:
            try:
                yield
            finally:
                self._end()
                # A thread that returns from the store while Python shuts down aborts the process.
                watcher.join(_PARTING_SECONDS)
        except BaseException as error:
            bad_user = isinstance(error, BadUserError)
            self._failure = self._failure or self._report(self.rank, error_line(error), bad_user)
            self._part(failed=True)
            is_own = self._failure["rank"] == self.rank
            if is_own and not self._is_child:
                raise
            if self._is_child or not (self.leads or self._failure["rank"] == 0):
                raise SystemExit(1) from None
            failure: Any = self.failure()
            failure.__notes__ = getattr(error, "__notes__", [])
            raise failure from None
        self._part(failed=False)


def _interrupt_main_thread() -> None:
    """A real signal also ends a sleep or a wait, but Windows has none for one thread."""
    send: Callable[[Any, int], None] | None = getattr(signal, "pthread_kill", None)
    if send is None:
        _thread.interrupt_main(signal.SIGTERM)
    else:
        send(threading.main_thread().ident, signal.SIGTERM)
