"""Working through a batch in pieces that suit the device."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

from padtorch.core.checks import check_range

# A CPU is fastest while the temporaries stay in its cache and in the allocator's pool.
# An accelerator wants pieces as large as the 1 GB bound on working memory allows.
CPU_CHUNK_BYTES = 8 << 20
ACCELERATOR_CHUNK_BYTES = 64 << 20
_CHOSEN_BYTES: ContextVar[int | None] = ContextVar("chunk_bytes", default=None)


def chunk_size(item_bytes: int, device: torch.device) -> int:
    """Return how many items of ``item_bytes`` to handle at once on ``device``."""
    usual = CPU_CHUNK_BYTES if device.type == "cpu" else ACCELERATOR_CHUNK_BYTES
    return max(1, (_CHOSEN_BYTES.get() or usual) // max(1, item_bytes))


@contextmanager
def chunk_memory(megabytes: float | None) -> Iterator[None]:
    """Within this block, and on this thread, work on pieces of this many MiB of channels.

    The default, None, is 8 on a CPU and 64 on a GPU. The working memory is about ten times a
    piece. Larger pieces mean fewer, larger kernels; the results are the same up to rounding.
    """
    if megabytes is not None:
        check_range(megabytes, "chunk_mb", 1e-3, 1 << 20, "the unit is MiB")
    token = _CHOSEN_BYTES.set(None if megabytes is None else int(megabytes * 2**20))
    try:
        yield
    finally:
        _CHOSEN_BYTES.reset(token)


def map_chunks(
    function: Callable[..., Tensor], *inputs: Tensor, item_dims: int, cost: float = 1.0
) -> Tensor:
    """Apply a function of ``[batch, *item]`` tensors to tensors with any leading axes.

    Args:
        function: Maps the batch items independently of each other.
        inputs: Tensors with the same leading axes.
        item_dims: How many trailing axes of the first input make one item.
        cost: The function's working memory, relative to that of a few copies of its input.
    """
    return map_chunks_to_many(lambda *x: [function(*x)], *inputs, item_dims=item_dims, cost=cost)[0]


def map_chunks_to_many(
    function: Callable[..., Sequence[Tensor]], *inputs: Tensor, item_dims: int, cost: float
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
        size = count
    else:
        item_bytes = first.numel() // count * first.element_size()
        size = chunk_size(int(item_bytes * cost), first.device)
    if count <= size:
        return unfolded(function(*(x.reshape(count, *x.shape[len(lead) :]) for x in inputs)))

    size = -(-count // -(-count // size))  # As many pieces, but of even size.
    pieces = zip(*(_pieces(x, len(lead), size) for x in inputs), strict=True)
    results = (function(*(x.flatten(0, x.ndim - dims - 1) for x, dims in p)) for p in pieces)
    head = next(results)
    if any(part.requires_grad for part in head):
        return unfolded(map(torch.cat, zip(head, *results, strict=True)))
    outputs, filled = [part.new_empty(count, *part.shape[1:]) for part in head], 0
    for result in itertools.chain([head], results):
        for output, part in zip(outputs, result, strict=True):
            output[filled : filled + len(part)] = part
        filled += len(result[0])
    return unfolded(outputs)


def _pieces(x: Tensor, lead_dims: int, size: int) -> list[tuple[Tensor, int]]:
    """Cut ``x`` into views of at most ``size`` items, each with the rank of an item.

    Flattening the leading axes first would copy a non-contiguous input whole.
    """
    inner = math.prod(x.shape[1:lead_dims])
    if inner > size:
        return [piece for row in x.unbind() for piece in _pieces(row, lead_dims - 1, size)]
    return [(piece, x.ndim - lead_dims) for piece in x.split(size // inner)]
