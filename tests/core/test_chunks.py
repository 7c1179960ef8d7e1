import pytest
import torch

from padtorch.core import chunks
from tests.helpers import white


@pytest.mark.parametrize("gradients", [False, True])
def test_chunks_cover_any_leading_axes_in_order(monkeypatch, gradients):
    monkeypatch.setattr(chunks, "CPU_CHUNK_BYTES", 2 * 5 * 16)
    x, sizes = white(3, 4, 5).transpose(0, 1).requires_grad_(gradients), []

    def double(piece):
        sizes.append(len(piece))
        return 2 * piece

    assert torch.equal(chunks.map_chunks(double, x, item_dims=1), 2 * x)
    assert max(sizes) == 2


def test_accelerators_get_larger_chunks():
    cpu, gpu = (chunks.chunk_size(400_000, torch.device(d)) for d in ("cpu", "cuda"))
    assert gpu >= max(64, 8 * cpu)
