"""What the commands do with lost samples, idle settings and interruptions."""

import json
import os
import signal
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning import Callback

import padtorch as pt
from padtorch.cli import main
from padtorch.commands import evaluate as command
from padtorch.commands.generating import Channels
from padtorch.commands.options import parse
from padtorch.evaluation import Case, evaluate
from padtorch.evaluation.reporting import report
from padtorch.io import Layout, channel_writer
from padtorch.training import ChannelDataModule, fit
from tests.helpers import ARRAY, SMALL, channel, forked, hold, white

FILE = ["--axes", "batch time rx tx freq", "--array.cols", 4]


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


@pytest.mark.parametrize("text", ["[2:58]", "2:58", "[2:30, 31, 32:58]", "'2:9 10:58'"])
def test_runs_of_tones_are_not_base_60(tmp_path, text):
    (tmp_path / "c.yaml").write_text(
        f"tones: {text}\nmethods: [{{class_path: pad, tones: {text}}}]"
    )
    for flags in (
        ["--config", str(tmp_path / "c.yaml")],
        ["--tones", "[2:58]", "--methods=[{tones: [2:58]}]"],
    ):
        options = parse("evaluate", "", command.add_arguments, flags)
        assert options.tones == options.methods[0]["tones"] == list(range(2, 59))


def test_other_options_refuse_a_run(padtorch):
    Path("c.yaml").write_text("horizon: [1:8]")
    for flags in (["--config", "c.yaml"], ["--horizon", "1:8"]):
        padtorch("evaluate", *flags, fails="horizon has 1:8")


def test_predict_refuses_a_history_that_ends_in_zeros(padtorch):
    h = channel(2, 20)
    h[1, -2:] = 0
    np.save("h.npy", h)
    padtorch(
        "predict", "h.npy", *FILE, "--output", "f.npy", fails=["batch 1", "time 19", "fill_gaps"]
    )
    padtorch("predict", "h.npy", *FILE, "--output", "f.npy", "--fill_gaps")
    assert np.abs(np.load("f.npy")[1]).mean() > 0.5 * h[1, 0].abs().mean()


def test_a_scenario_beside_a_file_is_named(padtorch):
    np.save("h.npy", channel(2, 24))
    flags = ["--methods", "hold-last", "--scenario.speed_kmh", 3, "--scenario.bs_array.rows", 4]
    said = padtorch("evaluate", "--data", "h.npy", *FILE, *flags, warns="no effect").err
    assert (
        "no effect on channels that you supply: scenario.speed_kmh, scenario.bs_array.rows" in said
    )
    with pytest.warns(UserWarning, match="no effect.*scenario.model"):
        ChannelDataModule(pt.Scenario("C"), file=channel(8, 24))


def test_the_targets_own_phase_jumps_are_not_scored():
    h = channel(4, 17) * white(4, 17, 2, 16, 1, dtype=torch.complex64).sgn()
    method = {"class_path": "pooled-pad", "align": True, "per_antenna": True}
    assert (
        evaluate([method], Case(horizon=1), file=h, array=ARRAY).rows[0].aligned_nmse_db.value < -12
    )


@pytest.mark.parametrize(
    ("lost", "flags", "note", "methods"),
    [
        (38, ["--horizon", 8], "Skipped 1 of 3 windows", 2),
        (30, ["--horizon", 8, "--stride", 1], "Skipped 8 of 17 windows", 2),
        (30, ["--horizon", 9], "Skipped Hybrid: these weights predict up to 8", 1),
        (30, [], "The horizon is 7 samples: with the gaps", 2),
    ],
)
def test_one_lost_packet_never_costs_the_table(padtorch, lost, flags, note, methods):
    t = np.arange(40)
    t[lost:] += 1
    np.savez("h.npz", H=channel(1, 41)[:, t], t=t)
    padtorch(
        "evaluate",
        "--data",
        "h.npz",
        *FILE,
        "--times",
        "t",
        "--methods",
        "hold-last",
        "hybrid",
        *flags,
        warns=["skipped Hybrid"] * (methods == 1),
    )
    assert note in Path("results/results.md").read_text()
    assert len(json.loads(Path("results/results.json").read_text())["rows"]) == methods


def test_a_method_that_fails_is_skipped_unless_it_is_the_last():
    def broken(history):
        raise ValueError("no such luck")

    case = Case(scenario=SMALL, users=8)
    with pytest.warns(UserWarning, match="skipped broken: no such luck"):
        assert [row.method for row in evaluate([broken, hold], case).rows] == ["hold"]
    with pytest.raises(ValueError, match="no such luck"):
        evaluate(["perfect", broken], case)


@pytest.mark.skipif(not hasattr(os, "posix_fallocate"), reason="it counts POSIX blocks")
def test_space_is_taken_as_it_is_written(tmp_path):
    layout = Layout.fit("batch time rx tx freq", (64, 16, 2, 16, 20), matlab=False)
    with channel_writer(tmp_path / "h.h5", layout, torch.complex64) as put:
        put(channel(2))
        (part,) = tmp_path.glob(".padtorch-*/part")
        assert 512 * part.stat().st_blocks < part.stat().st_size / 10


@pytest.mark.skipif(os.name != "posix", reason="it sends POSIX signals")
@pytest.mark.parametrize("kind", ["SIGTERM", "SIGKILL"])
def test_a_stopped_run_leaves_nothing_for_long(tmp_path, kind):
    def generate():
        Channels.block = lambda *_: os.kill(os.getpid(), getattr(signal, kind))
        return main(["generate", "--users", "1", "--output", str(tmp_path / "h.npy")])

    process = forked(generate)
    process.join()
    code = process.exitcode
    assert code == (-signal.SIGKILL if kind == "SIGKILL" else 128 + signal.SIGTERM)
    assert len(list(tmp_path.iterdir())) == (kind == "SIGKILL")
    pt.write_channels(tmp_path / "next.npy", channel())
    assert [path.name for path in tmp_path.iterdir()] == ["next.npy"]


def test_a_live_runs_folder_stays_and_an_unknown_one_is_named(tmp_path):
    (old := tmp_path / ".padtorch-old.partial").mkdir()
    (old / "part").touch()
    layout = Layout.fit("time rx tx freq", (16, 2, 16, 20), matlab=False)
    with (
        pytest.warns(UserWarning, match="padtorch-old.partial is left from another run"),
        channel_writer(tmp_path / "a.npy", layout, torch.complex64) as put,
    ):
        pt.write_channels(tmp_path / "b.npy", channel())
        put(channel(1))
    assert torch.equal(pt.read_channels(tmp_path / "a.npy"), channel(1))


def interrupt(*_):
    raise KeyboardInterrupt


def test_an_interrupted_report_leaves_the_old_one(tmp_path, monkeypatch):
    old, new = (evaluate([hold], Case(scenario=SMALL, users=8), seed=seed) for seed in (0, 1))
    report.write_report(old, tmp_path)
    before = contents(tmp_path)
    monkeypatch.setattr(report, "save_figure", interrupt)
    with pytest.raises(KeyboardInterrupt):
        report.write_report(new, tmp_path, overwrite=True)
    assert contents(tmp_path) == before


@pytest.mark.pictures
def test_an_interrupted_training_leaves_the_old_run(tmp_path):
    class Stop(Callback):
        def on_train_batch_end(self, *_):
            raise InterruptedError

    def train(seed, *callbacks):
        data = ChannelDataModule(
            SMALL, users=2, drops=1, epoch_batches=2, validation_drops=1, seed=seed
        )
        trainer = {"max_epochs": 1, "callbacks": list(callbacks), "enable_progress_bar": False}
        fit({"predictor": "padtorch.GRU"}, data, tmp_path, trainer=trainer, overwrite=True)
        return contents(tmp_path)

    before = train(0)
    with pytest.raises(InterruptedError):
        train(1, Stop())
    assert contents(tmp_path) == before
    after = train(1)
    assert [name for name in before if after[name] == before[name]] == []
