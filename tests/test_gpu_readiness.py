"""What a GPU and a cluster need, checked without one."""

from collections import Counter
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import padtorch as pt
from padtorch.core.chunks import chunk_size, map_chunks, seeded_chunk_size
from padtorch.core.precision import guarded
from padtorch.data.sources import GeneratedSource
from padtorch.evaluation import Case, evaluate
from padtorch.evaluation.running.comparison import ALL_METHODS, _blocks
from padtorch.training.fit import _trainer_options, fit
from tests.helpers import ARRAY, SMALL, assert_near, channel, hold, needs_cuda
from tests.training.test_fit import GRU, QUIET, data

PRODUCTS = ("mm", "bmm", "addmm", "baddbmm", "mv")


class TF32(TorchDispatchMode):
    """Rounds the inputs of single-precision products to 10 bits."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.overloadpacket.__name__ in PRODUCTS:
            args = (*args[:-2], *map(self.rounded, args[-2:]))
        return func(*args, **(kwargs or {}))

    @staticmethod
    def rounded(x):
        if x.dtype == torch.complex64:
            x = x.clone()
            return torch.complex(TF32.rounded(x.real), TF32.rounded(x.imag))
        if x.dtype != torch.float32:
            return x
        return ((x.clone().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)


@contextmanager
def tf32():
    level = "high" if hasattr(torch.backends, "fp32_precision") else "medium"  # It reaches CPUs.
    torch.set_float32_matmul_precision(level)
    try:
        with TF32():
            yield
        assert torch.get_float32_matmul_precision() == level
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("name", [*ALL_METHODS[2:]])
@torch.no_grad()
def test_tf32_costs_nothing(name):
    predictor = pt.build_predictor(name, ARRAY, [7.5, 8])

    def run():
        h = channel(4, 24, None, replace(SMALL, speed_kmh=60.0))
        future = predictor(h[:, :16])[:, 1:]
        assert future.dtype == torch.complex64
        return pt.nmse(future, h[:, -1:]).item()

    with tf32():
        found = run()
    assert found < run() + 1


def test_the_emulation_bites_where_the_flag_is_off_and_spares_the_metrics():
    h = channel(4, 2, None)
    expected = pt.ezf_rate(h[:, 0], h[:, 0], 80.0), pt.sgcs(h, h.flip(1))
    with TF32():
        assert pt.nmse(channel(4, 2, None), h) > -75
    with tf32():
        assert pt.nmse(channel(4, 2, None), h) < -110
        assert_near(pt.ezf_rate(h[:, 0], h[:, 0], 80.0), expected[0], 1e-4)
        assert_near(pt.sgcs(h, h.flip(1)), expected[1], 1e-5)


class Count(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.seen = Counter()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if getattr(result, "is_meta", False):
            self.seen["copies" if getattr(args[0], "is_cpu", False) else "operations"] += 1
        return result


def test_an_accelerator_draws_in_large_batches():
    source, meta = GeneratedSource(Case(sample_snr_db=20.0), 0), torch.device("meta")
    assert _blocks(source, meta, 1) == [range(32)]
    assert [len(block) for block in _blocks(source, meta, 4)] == [8] * 4
    with Count() as count:
        (piece,) = source.pieces(range(32), meta)
    assert len(piece.window.history) == 256
    assert count.seen["operations"] < 900
    assert count.seen["copies"] < 16


def test_users_set_the_chunk_size():
    sizes = []

    def spy(history):
        sizes.append(len(history))
        return history[:, :8]

    case = Case(scenario=SMALL, sample_snr_db=20.0, users=32, impairments=pt.Impairments(9.0))
    with pt.chunk_memory(0.1):
        small = evaluate(spy, case).rows[0]
    assert sizes == [1, 8, 8, 8, 8]  # The first call warms up.
    assert evaluate(spy, case).rows[0].sum_rate.value == pytest.approx(
        small.sum_rate.value, rel=1e-5
    )
    assert sizes[-1] == 32


class Cramped(torch.nn.Module):
    """Hold last, on a device with room for so many users."""

    def __init__(self, horizon=8, room=3):
        super().__init__()
        self.horizon, self.room, self.sizes = horizon, room, []

    def forward(self, history):
        self.sizes.append(len(history))
        if len(history) > self.room:
            raise torch.OutOfMemoryError("out of memory")
        return history[:, -1:].expand(-1, self.horizon, -1, -1, -1)


def test_pieces_are_halved_until_they_fit_and_then_stay_so():
    history, cramped = channel(12).to("meta"), Cramped()
    with pt.chunk_memory(None):
        for _ in range(2):
            assert map_chunks(cramped, history, item_dims=4).shape[:2] == (12, 8)
    assert cramped.sizes == [12, 6, *[3] * 8]
    with pytest.raises(torch.OutOfMemoryError):
        map_chunks(Cramped(room=0), history, item_dims=4)


def test_the_commands_halve_their_blocks_too(padtorch):
    pt.write_channels("in.npy", history := channel(7))
    padtorch("predict", "in.npy", "--output", "o.npy", "--method", f"{__name__}.Cramped")
    assert_near(pt.read_channels("o.npy"), hold(history), 1e-6)
    case = Case(scenario=SMALL, users=16, users_per_drop=2)
    cramped, roomy = evaluate([Cramped(), hold], case).rows
    assert cramped.nmse_db.value == pytest.approx(roomy.nmse_db.value, abs=1e-4)
    with pytest.warns(UserWarning, match="skipped Cramped: out of memory"):
        evaluate([Cramped(room=1), hold], case)


@pytest.mark.parametrize(("memory_gb", "piece_mb"), [(4, 64), (12, 256), (24, 512), (141, 512)])
def test_a_gpus_pieces_follow_its_memory(monkeypatch, memory_gb, piece_mb):
    properties = SimpleNamespace(total_memory=memory_gb << 30)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda device: properties)
    assert chunk_size(1 << 20, torch.device("cuda")) == piece_mb
    assert seeded_chunk_size(1 << 20, torch.device("cuda")) == 64


def test_a_mask_on_the_cpu_serves_any_device():
    lost, history = torch.arange(16) == 3, channel().to("meta")
    assert pt.Aligned(pt.FillGaps(pt.HoldLast(1)))(history, lost).is_meta


def test_cudas_tf32_flag_leaves_cpu_tensors_alone():
    h, torch.backends.cuda.matmul.allow_tf32 = channel(1), True
    try:
        assert (guarded(h).dtype, guarded(h.to("meta")).dtype) == (h.dtype, torch.complex128)
    finally:
        torch.backends.cuda.matmul.allow_tf32 = False


def test_the_selftest_without_a_gpu_says_so(padtorch, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert (
        "tests the CPU" in padtorch("selftest", "--users", 2, "--rounds", 1, "--methods", "pad").out
    )


def test_a_mac_trains_on_its_cpu(monkeypatch):
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert _trainer_options({})["accelerator"] == "cpu"
    with pytest.raises(ValueError, match="use the accelerator cpu"):
        _trainer_options({"accelerator": "mps"})


def test_true_precisions(tmp_path):
    with pytest.raises(ValueError, match=r"16-true.*use 32-true"):
        fit(GRU["class_path"], data(), tmp_path, trainer=QUIET | {"precision": "16-true"})
    module, seen = pt.GRU(ARRAY, 8, hidden=4), set()
    module.network.register_forward_pre_hook(lambda _, inputs: seen.add(inputs[0].dtype))
    fit(module, data(), tmp_path, trainer=QUIET | {"precision": "64-true", "max_steps": 1})
    assert seen == {torch.float64}


def test_validation_is_drawn_on_the_cpu_for_every_device():
    # The meta device has no generator of its own, so only draws on the CPU can serve it.
    assert data().drop("validation", 0, "meta").history.is_meta


def test_the_selftest(padtorch, monkeypatch):
    flags = ["selftest", "--device", "cpu", "--users", 2, "--rounds", 1, "--methods", "pad"]
    assert "agree with the CPU" in padtorch(*flags, "--output", "table.md").out
    assert Path("table.md").read_text().count("| pad |") == 2
    assert "64 antennas and 137 tones" in Path("table.md").read_text()
    wrong = iter([pt.PAD(pt.PanelArray(), [8]), pt.HoldLast(1), pt.HoldLast(1)])
    monkeypatch.setattr("padtorch.commands.selftest.build_predictor", lambda *_: next(wrong))
    padtorch(*flags, fails="differ from the CPU: pad")


@needs_cuda
def test_the_selftest_on_cuda(padtorch):
    assert "agree with the CPU" in padtorch("selftest", "--users", 256, "--rounds", 1).out
