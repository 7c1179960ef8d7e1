"""Threads around pieces of users, in place of threads inside each small operation.

Inside an operation, threads spin at a barrier until all have arrived. A predictor has thousands of
operations, so one thread that the system has set aside for another process stalls them all.
"""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import lru_cache

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from padtorch.core.constants import is_traced


def wants_gradient(*inputs: Tensor) -> bool:
    """Tell whether either mode of autograd follows one of these tensors."""
    backward = torch.is_grad_enabled() and any(x.requires_grad for x in inputs)
    return backward or any(unpack_dual(x).tangent is not None for x in inputs)


def may_hand_over(*inputs: Tensor) -> bool:
    """Tell whether other threads may work on these. They would see none of this thread's modes."""
    if is_traced() or not all(x.is_cpu and type(x) is Tensor for x in inputs):
        return False
    watched = torch._C._len_torch_function_stack() or torch.autograd._profiler_enabled()
    busy = watched or torch.is_autocast_enabled("cpu")
    return torch.get_num_threads() > 1 and not busy


def _in_new_thread(function: Callable[..., object], *arguments: object) -> None:
    thread = threading.Thread(target=function, args=arguments)
    thread.start()
    thread.join()


def _start_workers(count: int) -> ThreadPoolExecutor:
    """Start workers that each run operations on one thread.

    ``torch.set_num_threads`` also sets the default of threads that start later. So that default is
    read first, and put back afterwards from a thread of its own, which leaves the caller's alone.
    """
    default: list[int] = []
    _in_new_thread(lambda: default.append(torch.get_num_threads()))
    pool, all_running = ThreadPoolExecutor(count, "padtorch"), threading.Barrier(count)

    def narrow() -> None:
        torch.get_num_threads()  # A thread takes the default at its first use; let that be now.
        torch.set_num_threads(1)
        all_running.wait()  # So each worker gets exactly one of these calls.

    try:
        for started in [pool.submit(narrow) for _ in range(count)]:
            started.result()
    finally:
        all_running.abort()
        _in_new_thread(torch.set_num_threads, default[0])
    return pool


@lru_cache(maxsize=1)
def _pools(process: int) -> tuple[threading.Lock, dict[int, ThreadPoolExecutor]]:
    """Return the pools of one process by size: threads do not survive a fork."""
    return threading.Lock(), {}


def run_on_workers(tasks: Sequence[Callable[[], None]]) -> None:
    """Run tasks without gradients on ``torch.get_num_threads()`` workers, and wait for them all.

    An exception or Ctrl-C drops the tasks that have not begun, and is raised here.
    """
    count, inference = torch.get_num_threads(), torch.is_inference_mode_enabled()
    lock, pools = _pools(os.getpid())
    with lock:
        if count not in pools:
            pools[count] = _start_workers(count)

    def run(task: Callable[[], None]) -> None:
        with torch.inference_mode(inference), torch.no_grad():
            task()

    futures = []
    try:
        for task in tasks:
            futures.append(pools[count].submit(copy_context().run, run, task))
        for future in futures:
            future.result()
    finally:
        for future in futures:
            future.cancel()
