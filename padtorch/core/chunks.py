"""Working through a batch in pieces that suit the device."""

from __future__ import annotations

import itertools
import math
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import torch
from torch import Tensor

from padtorch.core.checks import check_range
from padtorch.core.gradients import wants_gradient
from padtorch.core.threads import may_hand_over, run_on_workers

# A CPU is fastest while the temporaries stay in its cache and in the allocator's pool.
# An accelerator waits for launches, so it wants pieces as large as its memory allows.
CPU_CHUNK_BYTES = 8 << 20
ACCELERATOR_CHUNK_BYTES = 64 << 20  # If its memory is not known.
_LARGEST_CHUNK_BYTES = 512 << 20
_MEMORY_SHARE = 64  # The working memory is up to twenty times a piece, and the user needs some too.
_WORTH_A_THREAD = 1 << 20  # Less work than this is mostly the interpreter's, which runs one thread.
_LARGEST_SHARED = 128 << 20  # Several larger items at once would multiply the working memory.
_LARGE_PARTS = 16
_Result = TypeVar("_Result")


@dataclass
class _Budget:
    """The bytes of a piece in one :func:`chunk_memory` block: as chosen, and as found to fit."""

    chosen: int | None
    fitting: float = math.inf


_BUDGET: ContextVar[_Budget | None] = ContextVar("chunk_budget", default=None)


def _usual_bytes(device: torch.device) -> int:
    """Return the size of a piece on a device. On a GPU it is a power of two."""
    if device.type != "cuda" or not torch.cuda.is_available():
        return CPU_CHUNK_BYTES if device.type == "cpu" else ACCELERATOR_CHUNK_BYTES
    share = torch.cuda.get_device_properties(device).total_memory / _MEMORY_SHARE
    return min(_LARGEST_CHUNK_BYTES, 1 << round(math.log2(share)))


def chunk_size(item_bytes: int, device: torch.device) -> int:
    """Return how many items of ``item_bytes`` to handle at once on ``device``."""
    budget = _BUDGET.get() or _Budget(None)
    piece_bytes = int(min(budget.chosen or _usual_bytes(device), budget.fitting))
    return max(1, piece_bytes // max(1, item_bytes))


def seeded_chunk_size(item_bytes: int, device: torch.device) -> int:
    """Do as :func:`chunk_size` where the pieces order random draws: all GPUs get the same."""
    chosen = (_BUDGET.get() or _Budget(None)).chosen
    usual = CPU_CHUNK_BYTES if device.type == "cpu" else ACCELERATOR_CHUNK_BYTES
    return max(1, (chosen or usual) // max(1, item_bytes))


def halved_to_fit(work: Callable[[int], _Result], size: int) -> tuple[_Result, int]:
    """Return ``work(size)``, and the size, which is halved after each out-of-memory error."""
    while True:
        try:
            return work(size), size
        except torch.OutOfMemoryError:
            if size == 1:
                raise
        size = (size + 1) // 2  # Out here, the error no longer holds on to the tensors.


def large_parts(x: Tensor, dim: int) -> Sequence[Tensor]:
    """Cut a tensor that :func:`is_large` along an axis. Temporaries of its whole size are slow."""
    return x.chunk(_LARGE_PARTS, dim) if is_large(x) else [x]


def is_large(x: Tensor) -> bool:
    """Tell whether one item of a batch alone is larger than a CPU's piece."""
    return x.is_cpu and math.prod(x.shape[1:]) * x.element_size() > CPU_CHUNK_BYTES


@contextmanager
def chunk_memory(megabytes: float | None) -> Iterator[None]:
    """Within this block, and on this thread, work on pieces of this many MiB of channels.

    The default, None, is 8 on a CPU, and on a GPU about a 64th of its memory, up to 512. The
    working memory is about ten times a piece. Larger pieces mean fewer, larger kernels; the results
    are the same up to rounding. Without gradients, a call that runs out of memory goes on with
    pieces of half the size, and so does the rest of this block.

    >>> cpu = torch.device("cpu")
    >>> with chunk_memory(32):
    ...     chunk_size(2**20, cpu)  # How many users of 1 MiB make a piece.
    32
    """
    if megabytes is not None:
        check_range(megabytes, "chunk_mb", 1e-3, 1 << 20, "the unit is MiB")
    token = _BUDGET.set(_Budget(None if megabytes is None else int(megabytes * 2**20)))
    try:
        yield
    finally:
        _BUDGET.reset(token)


def map_chunks(
    function: Callable[..., Tensor],
    *inputs: Tensor,
    item_dims: int,
    cost: float = 1.0,
    learnable: bool = False,
) -> Tensor:
    """Apply a function of ``[batch, *item]`` tensors to tensors with any leading axes.

    On a CPU and without gradients, the pieces go to threads. How they are cut does not depend on
    the number of those.

    Args:
        function: Maps the batch items independently of each other.
        inputs: Tensors with the same leading axes.
        item_dims: How many trailing axes of the first input make one item.
        cost: The function's working memory, relative to that of a few copies of its input.
        learnable: Whether the function holds tensors of its own that may want gradients. It may
            then be a user's network, which draws from torch's global generator for dropout.
    """
    how = {"item_dims": item_dims, "cost": cost, "learnable": learnable}
    return map_chunks_to_many(lambda *x: [function(*x)], *inputs, **how)[0]  # type: ignore[arg-type]


def _piece_size(count: int, item_bytes: int, device: torch.device, paired: bool) -> int:
    """Return the items in each piece. ``paired`` makes their number even, for threads to share."""
    pieces = -(-count // chunk_size(item_bytes, device))
    if paired and count * item_bytes >= 2 * _WORTH_A_THREAD:
        pieces += pieces % 2
    return -(-count // pieces)


class _Outputs:
    """The results of all items, which are filled in piece by piece, in any order."""

    def __init__(self, count: int) -> None:
        self.count, self.tensors, self._lock = count, list[Tensor](), threading.Lock()

    def put(self, start: int, results: Sequence[Tensor]) -> None:
        if len(results[0]) == self.count:
            self.tensors = list(results)
            return
        with self._lock:
            self.tensors = self.tensors or [x.new_empty(self.count, *x.shape[1:]) for x in results]
        for output, part in zip(self.tensors, results, strict=True):
            output[start : start + len(part)] = part


def map_chunks_to_many(
    function: Callable[..., Sequence[Tensor]],
    *inputs: Tensor,
    item_dims: int,
    cost: float,
    learnable: bool = False,
) -> list[Tensor]:
    """Do as :func:`map_chunks`, for a function with several results."""
    first = inputs[0]
    lead = first.shape[: first.ndim - item_dims]
    count = math.prod(lead)

    def unfolded(results: Iterable[Tensor]) -> list[Tensor]:
        return [result.reshape(lead + result.shape[1:]) for result in results]

    if count == 0:  # FFTs refuse empty batches, so a dummy item supplies the shape.
        dummies = [x.new_ones(1, *x.shape[len(lead) :]) + x.sum().to(x.dtype) for x in inputs]
        return unfolded(result[:0] for result in function(*dummies))

    if torch.compiler.is_compiling():  # A loop would be unrolled into the graph.
        return unfolded(function(*(x.reshape(count, *x.shape[len(lead) :]) for x in inputs)))

    item_bytes = int(first.numel() // count * first.element_size() * cost)
    tracked = (learnable and torch.is_grad_enabled()) or wants_gradient(*inputs)
    size = _piece_size(count, item_bytes, first.device, first.is_cpu and not tracked)
    # The operations on one large item are long enough for threads inside them.
    too_large = item_bytes > (CPU_CHUNK_BYTES if count == 1 else _LARGEST_SHARED)
    threaded = not (tracked or too_large) and may_hand_over(*inputs)
    ranks = [x.ndim - len(lead) for x in inputs]

    def result_of(piece: Sequence[Tensor]) -> Sequence[Tensor]:
        return function(
            *(x.reshape(-1, *x.shape[x.ndim - n :]) for x, n in zip(piece, ranks, strict=True))
        )

    def in_pieces(size: int) -> Iterable[Tensor]:
        if count <= size and not threaded:
            return function(*(x.reshape(count, *x.shape[len(lead) :]) for x in inputs))
        pieces = list(zip(*(_pieces(x, len(lead), size) for x in inputs), strict=True))
        if tracked:
            results = [result_of(piece) for piece in pieces]
            return map(torch.cat, zip(*results, strict=True))

        def fill(start: int, piece: Sequence[Tensor]) -> None:
            outputs.put(start, result_of(piece))

        outputs = _Outputs(count)
        sizes = [math.prod(piece[0].shape[: piece[0].ndim - item_dims]) for piece in pieces]
        starts = itertools.accumulate(sizes, initial=0)
        tasks = [partial(fill, start, piece) for start, piece in zip(starts, pieces, strict=False)]
        if threaded:
            _share(tasks, may_draw=learnable)
        else:
            for task in tasks:
                task()
        return outputs.tensors

    if tracked:  # The backward pass keeps the tensors of all pieces, so smaller ones save nothing.
        return unfolded(in_pieces(size))
    results, fitting = halved_to_fit(in_pieces, size)
    if fitting < size and (budget := _BUDGET.get()) is not None:
        budget.fitting = fitting * item_bytes
    return unfolded(results)


def _share(tasks: Sequence[Callable[[], None]], may_draw: bool) -> None:
    """Run tasks on threads, and again in order if they turn out to draw random numbers.

    Which thread gets which numbers is chance, but how many they draw together is not. So the second
    run starts from a state that follows from the seed.
    """
    before = torch.get_rng_state() if may_draw and len(tasks) > 1 else None
    run_on_workers(tasks)
    if before is not None and not torch.equal(before, torch.get_rng_state()):
        run_on_workers(tasks, in_order=True)


def _pieces(x: Tensor, lead_dims: int, size: int) -> Sequence[Tensor]:
    """Cut ``x`` into views of at most ``size`` items.

    Flattening the leading axes first would copy a non-contiguous input whole.
    """
    if not lead_dims:
        return [x]
    inner = math.prod(x.shape[1:lead_dims])
    if inner > size:
        return [piece for row in x.unbind() for piece in _pieces(row, lead_dims - 1, size)]
    return x.split(size // inner)
