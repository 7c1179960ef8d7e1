"""Every command and a resumed training on the emulated device, against the CPU."""

from contextlib import nullcontext
from dataclasses import astuple

import pytest
import torch

import padtorch as pt
from padtorch.channel.mix import Link, Mix
from padtorch.evaluation import Results
from padtorch.training import ChannelDataModule, fit
from tests.helpers import ARRAY, SMALL, SMALL_FLAGS, assert_near, channel
from tests.second_device.emulation import SIM, Strategy
from tests.training.test_fit import GRU, Crash, curve, data

as_default = pytest.mark.parametrize("default", [nullcontext(), SIM], ids=["", "as the default"])
SOUNDED = ["--sounding.tdd_pattern", "DDDUU", "--sounding.hops", 2, "--scenario.speed_kmh", 10]
TRACKER = "{class_path: tracker, init_args: {max_paths: 16}}"


def assert_same_tables(padtorch, default, *flags):
    padtorch("evaluate", *flags, "--output", "cpu")
    with default:
        padtorch("evaluate", *flags, "--output", "sim", "--device", "sim")
    expected, found = (Results.load(f"{name}/results.json") for name in ("cpu", "sim"))
    assert found.run["device"] == "sim"
    for row, reference in zip(found.rows, expected.rows, strict=True):
        assert astuple(row.sum_rate)[0] == pytest.approx(reference.sum_rate.value, rel=0.01)


@as_default
def test_evaluate_on_generated_channels(padtorch, default):
    cases = "[{user_speeds_kmh: [3, 30], sample_snr_db: 20}, {aligned: true, eigenvectors: true}]"
    methods = f"[perfect, bound, hold-last@3, wiener-jakes, rnn, {TRACKER}]"
    flags = ["--users", 2, "--users_per_drop", 2, "--history", 13, "--horizon", 2, *SMALL_FLAGS]
    assert_same_tables(padtorch, default, "--methods", methods, "--cases", cases, *flags)


@as_default
def test_throughput_on_sionnas_channels(padtorch, default):
    pytest.importorskip("sionna")
    flags = ["--users", 2, "--users_per_drop", 2, "--history", 4, "--horizon", 1, *SMALL_FLAGS]
    flags += ["--channel", "uma", "--throughput", "--sample_snr_db", 20]
    assert_same_tables(padtorch, default, "--methods", "[hold-last]", *flags)


@as_default
@pytest.mark.pictures
@pytest.mark.filterwarnings("ignore:.*which a tensor cannot hold")
def test_the_commands_for_a_file_with_times_and_a_mask(padtorch, default, monkeypatch):
    monkeypatch.setattr("padtorch.evaluation.reporting.report.figures", lambda *_: {})
    for device, context in (("cpu", nullcontext()), ("sim", default)):
        on = ["--device", device]
        with context:
            size = ["--users", 2, "--steps", 14, "--sample_snr_db", 30, *SMALL_FLAGS]
            padtorch("generate", "--output", f"{device}.h5", *size, *SOUNDED, *on)
            method = ["--method", "spectral-pad", "--align", "--fill_gaps", "--horizon", 2]
            padtorch("predict", "cpu.h5", "--output", f"{device}.npy", *method, *on)
    for kind in ("h5", "npy"):
        assert_near(pt.read_channels(f"sim.{kind}"), pt.read_channels(f"cpu.{kind}"), 2e-3)
    methods = f"[hold-last, pooled-pad, neural-pad, {TRACKER}]"
    flags = ["--data", "cpu.h5", "--history", 12, "--horizon", 2, "--sample_snr_db", 20]
    assert_same_tables(padtorch, default, "--methods", methods, *flags)
    with default:
        found = padtorch("inspect", "cpu.h5", "--windows", 1, "--horizon", 2, "--device", "sim")
    assert "Wrote the paths" in found.out


@as_default
def test_a_job_goes_on_from_the_cpu_in_halved_blocks(padtorch, default, monkeypatch):
    pt.write_channels("in.npy", history := channel(12))
    forward, sizes = pt.PooledPAD.forward, []

    def cramped(self, past):
        sizes.append(len(past))
        if past.is_cpu and len(sizes) == 2:
            raise ValueError("power cut")
        if not past.is_cpu and len(past) > 2:
            raise torch.OutOfMemoryError
        return forward(self, past)

    monkeypatch.setattr(pt.PooledPAD, "forward", cramped)
    command = "predict", "in.npy", "--output", "o.npy", "--array.cols", 4, "--resume"
    padtorch(*command, "--chunk_mb", 0.08, fails="power cut")
    with default:
        padtorch(*command, "--device", "sim")
    assert sizes == [4, 4, 4, 2, 2, 2, 2]
    assert_near(pt.read_channels("o.npy"), forward(pt.PooledPAD(ARRAY, 8), history), 1e-3)


def test_the_selftest(padtorch):
    flags = ["--device", "sim", "--users", 2, "--rounds", 1, "--methods", "pooled-pad"]
    assert "agree with the CPU on sim" in padtorch("selftest", *flags).out


@as_default
def test_train_on_a_file(padtorch, default):
    padtorch("generate", "--output", "h.h5", "--users", 4, "--steps", 14, *SMALL_FLAGS, *SOUNDED)
    flags = ["--data", "h.h5", "--history", 8, "--horizon", 2, "--data.validation_drops", 1]
    strategy = f"{{class_path: {Strategy.__module__}.Strategy}}"
    flags += ["--trainer.strategy", strategy, "--trainer.max_steps", 2]
    with default:
        padtorch("train", *flags, "--model.predictor", "neural-pad", "--align")
    assert [row["step"] for row in curve("runs/latest")] == [0, 2]


@as_default
def test_a_resumed_run_equals_an_unbroken_one(tmp_path, default):
    links = Link(), Link(impairments=pt.Impairments(gain_jitter_db=0.1), history=12)
    mix = Mix(models=("A", "D"), scaled_angles=0.5, changing=0.5, faulty=0.5, links=links)

    def train(name, callbacks=(), **resume):
        trainer = {"enable_progress_bar": False, "max_epochs": 2, "strategy": Strategy()}
        with default:
            trainer["callbacks"] = list(callbacks)
            return fit(
                {"predictor": GRU}, data(mix=mix), tmp_path / name, trainer=trainer, **resume
            )

    whole = train("whole")
    with pytest.raises(RuntimeError, match="power cut"):
        train("broken", [Crash()])
    assert train("broken", ckpt_path="last").read_bytes() == whole.read_bytes()
    assert curve(tmp_path / "broken") == curve(tmp_path / "whole")


@as_default
def test_a_fixed_set_and_an_exported_file(padtorch, default):
    task = [*SMALL_FLAGS, "--history", 6, "--horizon", 2, "--users", 4, "--users_per_drop", 2]
    task += ["--sample_snr_db", 20, "--split", "test"]
    padtorch("generate", *task, "--output", "cpu.h5")
    with default:
        padtorch("generate", *task, "--output", "sim.h5", "--device", "sim")
        pt.write_channels("mine.npy", pt.read_channels("cpu.h5")[:, -2:])
        methods = ["--methods", "hold-last", "mine.npy"]
        padtorch("evaluate", "--data", "sim.h5", *methods, "--device", "sim")
        drop = ChannelDataModule(SMALL, users=2, size=4).drop("train", 0, "sim")
    assert_near(pt.read_channels("sim.h5"), pt.read_channels("cpu.h5"), 1e-4)
    assert drop.history.device.type == drop.future.device.type == "sim"
