"""The thread that watches a job's processes ends with the job."""

import threading
import time
from contextlib import suppress

import pytest
import torch
from torch.distributed import HashStore

from padtorch.jobs.team import Group


class SlowStore:
    """Takes its time over a sign of life, and knows the thread that gave it."""

    def __init__(self):
        self.store, self.asked = HashStore(), threading.Event()

    def add(self, key, amount):
        self.watcher = threading.current_thread()
        self.asked.set()
        time.sleep(0.1)
        return self.store.add(key, amount)

    def __getattr__(self, name):
        return getattr(self.store, name)


@pytest.mark.parametrize("fails", [False, True])
def test_no_thread_is_left_in_the_store_where_it_would_abort_the_exit(fails):
    store = SlowStore()
    group = Group(torch.device("cpu"), 1, 2, store, {}, is_child=False)
    with suppress(LookupError), group.watched():
        store.asked.wait()
        if fails:
            raise LookupError("a fault of the job")
    assert not store.watcher.is_alive()
