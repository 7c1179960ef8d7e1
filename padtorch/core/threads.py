"""Threads around pieces of users, in place of threads inside each small operation.

Inside an operation, threads spin at a barrier until all have arrived. A predictor has thousands of
operations, so one thread that the system has set aside for another process stalls them all.

A call starts its threads and joins them, and changes only settings that belong to one thread.
``torch.set_num_threads`` is no such setting: it also switches off MKL's dynamic threading for the
whole process and for good, after which a large batched LU crashes (pytorch#141358).
"""

from __future__ import annotations

import ctypes
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from contextvars import copy_context
from functools import cache
from typing import Any

import torch
from threadpoolctl import ThreadpoolController
from torch import Tensor

from padtorch.core.constants import is_traced

_PER_THREAD = ["libgomp", "libiomp", "libomp"]  # The OpenMP runtimes with a count for each thread.


def may_hand_over(*inputs: Tensor) -> bool:
    """Tell whether other threads may work on these. They would see none of this thread's modes."""
    if is_traced() or not all(x.is_cpu and type(x) is Tensor for x in inputs):
        return False
    watched = torch._C._len_torch_function_stack() or torch.autograd._profiler_enabled()
    busy = watched or torch.is_autocast_enabled("cpu")
    return torch.get_num_threads() > 1 and not busy


@cache
def _libraries() -> tuple[ThreadpoolController, Callable[[int], int] | None]:
    """Return the loaded OpenMP runtimes, and what sets MKL's count for one thread, if it is there.

    MKL follows OpenMP until the user calls ``torch.set_num_threads``, and then keeps its own count.
    """
    set_mkl_threads = getattr(ctypes.CDLL(torch._C.__file__), "MKL_Set_Num_Threads_Local", None)
    return ThreadpoolController().select(prefix=_PER_THREAD), set_mkl_threads


@contextmanager
def limited_threads(count: int) -> Iterator[None]:
    """Let this thread's operations use so many threads."""
    torch.get_num_threads()  # A thread takes torch's default at its first use; let that be now.
    openmp, set_mkl_threads = _libraries()
    with ExitStack() as restore:
        restore.enter_context(openmp.limit(limits=count))
        if set_mkl_threads is not None:
            restore.callback(set_mkl_threads, set_mkl_threads(count))
        yield


def run_on_workers(tasks: Sequence[Callable[[], None]], in_order: bool = False) -> None:
    """Run tasks without gradients on ``torch.get_num_threads()`` threads, of which this is one.

    An exception or Ctrl-C drops the tasks that have not begun. It is raised here once the others
    have ended. With ``in_order``, this thread does all the work.
    """
    count = 1 if in_order else min(torch.get_num_threads(), len(tasks))
    inference, waiting, errors = torch.is_inference_mode_enabled(), deque(tasks), []

    def work() -> None:
        with limited_threads(1), torch.inference_mode(inference), torch.no_grad():
            while True:
                try:
                    task = waiting.popleft()
                except IndexError:
                    return
                task()

    def assist(done: threading.Event) -> None:
        try:
            work()
        except BaseException as error:
            waiting.clear()
            errors.append(error)
        done.set()

    _libraries()  # That search takes the loader's lock, which threads must not contend for.
    helpers: dict[threading.Thread, threading.Event] = {}
    try:
        with suppress(RuntimeError):  # No thread can start while the interpreter shuts down.
            for done in (threading.Event() for _ in range(count - 1)):
                helper = threading.Thread(target=copy_context().run, args=(assist, done))
                helper.start()
                helpers[helper] = done
        work()
        for done in helpers.values():
            done.wait()  # A join that Ctrl-C has interrupted could not be repeated.
    finally:
        waiting.clear()
        for helper in helpers:
            helper.join()
    if errors:
        raise errors[0]


@contextmanager
def in_background() -> Iterator[Callable[..., Future[Any]]]:
    """Yield ``submit(task, *arguments)`` for one further thread, which ends with the block."""

    def alone(task: Callable[..., Any], *arguments: Any) -> Any:
        with limited_threads(1), torch.no_grad():
            return task(*arguments)

    _libraries()
    with ThreadPoolExecutor(1) as thread:
        yield lambda *call: thread.submit(copy_context().run, alone, *call)
