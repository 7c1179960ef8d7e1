import csv
import os
import re
import runpy
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
import safetensors.torch
import torch
from lightning import Callback

import padtorch as pt
from padtorch.evaluation import Results
from padtorch.io import WeightsInfo, read_weights, write_weights
from padtorch.training import ChannelDataModule, PredictorModule, fit
from tests.helpers import ARRAY, ROOT, SMALL, SMALL_FLAGS, assert_near, channel

QUIET = {"enable_progress_bar": False, "accelerator": "cpu"}
GRU = {"class_path": "padtorch.GRU", "init_args": {"hidden": 16, "budget": 0.2}}
SHORT = ["--data.epoch_batches", "3", "--data.validation_drops", "3", "--data.users", "2"]
SHORT += [flag.replace("--", "--data.") for flag in SMALL_FLAGS]


def data(**options):
    small = {"users": 4, "drops": 1, "epoch_batches": 4, "validation_drops": 2}
    return ChannelDataModule(replace(SMALL, subcarriers=8), **small | options)


def curve(folder):
    with Path(folder, "learning_curve.csv").open() as file:
        return [{key: float(value) for key, value in row.items()} for row in csv.DictReader(file)]


@pytest.mark.parametrize("loss", [pytest.param("nmse", marks=pytest.mark.pictures), "sgcs", "rate"])
def test_each_loss_falls(tmp_path, loss):
    model = {"predictor": GRU, "loss": loss, "learning_rate": 1e-2}
    fit(model, data(epoch_batches=8), tmp_path, trainer=QUIET | {"max_epochs": 4})
    rows = curve(tmp_path)
    assert rows[-1]["val_loss"] < rows[0]["val_loss"]
    assert rows[-1]["val_sum_rate"] > rows[0]["val_sum_rate"]
    assert (
        len({(row["val_pooled_pad_nmse_db"], row["val_pooled_pad_sum_rate"]) for row in rows}) == 1
    )
    assert (tmp_path / "learning_curve.png").exists()


class Crash(Callback):
    def on_train_batch_end(self, trainer, *_):
        if trainer.global_step == 6:
            raise RuntimeError("power cut")


def test_a_resumed_run_equals_an_unbroken_one(tmp_path):
    model, trainer = {"predictor": GRU}, QUIET | {"max_epochs": 3}
    fit(model, data(), tmp_path / "whole", trainer=trainer)
    with pytest.raises(RuntimeError, match="power cut"):
        fit(model, data(), tmp_path / "broken", trainer=trainer | {"callbacks": [Crash()]})
    with pytest.raises(FileExistsError, match="resume it"):
        fit(model, data(), tmp_path / "broken", trainer=trainer)
    fit(model, data(), tmp_path / "broken", trainer=trainer, ckpt_path="last")
    whole, resumed = (
        torch.load(tmp_path / n / "last.ckpt", weights_only=True) for n in ("whole", "broken")
    )
    torch.testing.assert_close(resumed["state_dict"], whole["state_dict"], rtol=0, atol=0)
    assert curve(tmp_path / "broken") == curve(tmp_path / "whole")
    assert (
        PredictorModule.load_from_checkpoint(tmp_path / "whole/last.ckpt", weights_only=True).array
        == ARRAY
    )


def test_the_best_weights_are_exported(tmp_path):
    class Spoil(Callback):
        def on_train_epoch_start(self, trainer, module):
            if trainer.current_epoch == 1:
                self.before = module(channel()).detach()
                for parameter in module.parameters():
                    parameter.data.mul_(5)

    spoil = Spoil()
    path = fit(
        {"predictor": GRU}, data(), tmp_path, trainer=QUIET | {"max_epochs": 2, "callbacks": spoil}
    )
    assert_near(
        pt.load_predictor(path, ARRAY, [2, 8])(channel()).detach(), spoil.before[:, [1, 7]], 1e-5
    )
    assert pt.load_predictor(path, ARRAY).trained_for.trained_on["scenario"]["speed_kmh"] == 30


def test_own_module_from_yaml_to_table(padtorch, monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    padtorch(
        "train", "--config", ROOT / "configs/own_model.yaml", *SHORT, "--data.epoch_batches", 30
    )
    weights = "runs/own_model/weights.safetensors"
    flags = ["--users", 8, "--scenario.speed_kmh", 30, "--horizon", 4, *SMALL_FLAGS]
    padtorch("evaluate", "--methods", f"[hold-last, {weights}]", *flags)
    held, trained = Results.load("results/results.json").rows
    assert trained.nmse_db.value < held.nmse_db.value - 3
    assert trained.parameters == 2 * 16 * 7 + 16 + 2
    with pytest.raises(ValueError, match="at least 16 samples of history, found 12"):
        pt.load_predictor(weights)(channel(1, 12))


@pytest.mark.filterwarnings("ignore:no effect on channels that you supply")
def test_training_on_a_file_splits_by_user(padtorch):
    # Each user's channel is one tone, which tells the user from any window.
    tones = torch.exp(0.1j * torch.arange(10.0)[:, None] * torch.arange(40.0))
    pt.write_channels("h.npy", 1e-6 * tones.view(10, 40, 1, 1, 1).expand(-1, -1, 1, 16, 2))
    module = data(file="h.npy", array=ARRAY, sample_snr_db=None)

    def users(stream):
        h = torch.cat([module.drop(stream, index).history for index in range(20)])
        return set(((h[:, 1] / h[:, 0]).angle() * 10).round().flatten().tolist())

    assert (len(users("train")), len(users("validation"))) == (8, 2)
    assert not users("train") & users("validation")
    padtorch(
        "train",
        "--data.file",
        "h.npy",
        "--data.array.cols",
        4,
        "--model.predictor",
        "hybrid",
        "--trainer.max_steps",
        2,
    )
    assert read_weights("runs/latest/weights.safetensors")[1].trained_on["file"] == "h.npy"


def test_two_processes_draw_different_data(tmp_path):
    (tmp_path / "spy.py").write_text(
        "import torch\nfrom lightning import Callback\n\n"
        "class Spy(Callback):\n"
        "    def on_train_batch_start(self, trainer, module, batch, index):\n"
        "        with open(f'rank{trainer.global_rank}', 'a') as file:\n"
        "            print(*(drop.future.abs().sum().item() for drop in batch), file=file)\n"
    )
    command = [sys.executable, "-m", "padtorch", "train", *SHORT, "--trainer.max_epochs", "2"]
    command += [
        "--trainer.accelerator",
        "cpu",
        "--trainer.devices",
        "2",
        "--trainer.callbacks+",
        "spy.Spy",
    ]
    subprocess.run(
        command, cwd=tmp_path, check=True, timeout=200, env=os.environ | {"OMP_NUM_THREADS": "1"}
    )
    seen = [value for rank in (0, 1) for value in (tmp_path / f"rank{rank}").read_text().split()]
    assert len(set(seen)) == len(seen) == 2 * 2 * 3 * 2

    single = ChannelDataModule(replace(SMALL, subcarriers=12, speed_kmh=60.0), users=2)
    drops = [single.drop("validation", index) for index in range(3)]
    predictor = pt.load_predictor(tmp_path / "runs/latest/weights.safetensors", ARRAY, [8])
    history, future = (
        torch.cat([getattr(drop, n) for drop in drops]) for n in ("history", "future")
    )
    best = min(curve(tmp_path / "runs/latest"), key=lambda row: row["val_loss"])
    assert best["val_nmse_db"] == pytest.approx(
        pt.nmse(predictor(history), future[:, -1:]).item(), abs=1e-3
    )


def test_learned_sounding_times_beat_even_ones(capsys):
    runpy.run_path(str(ROOT / "train/sounding_times.py"))["main"](steps=12, users=8)
    even, random, learned, _ = map(float, re.findall(r": (\S+) dB", capsys.readouterr().out))
    assert learned < even - 0.3 < random - 0.3


def test_denoiser_recipe_raises_the_rate(capsys):
    runpy.run_path(str(ROOT / "train/denoiser_before_pad.py"))["main"](steps=25, users=16)
    before, after = (float(line.split()[1]) for line in capsys.readouterr().out.splitlines())
    assert after > before


def test_training_errors(padtorch):
    padtorch("train", "--model.predictor", "pad", fails="no parameters")
    padtorch("train", "--ckpt_path", "last", fails="no such checkpoint")
    Path("bad.ckpt").write_bytes(b"not a checkpoint")
    padtorch("train", "--ckpt_path", "bad.ckpt", fails="bad.ckpt is damaged")
    padtorch("train", "--data.scenario.carrier_hz", 3.5, fails="3.5e9")
    if not torch.cuda.is_available():
        padtorch("train", "--trainer.accelerator", "gpu", fails="needs a GPU")


def test_bad_weights_files(tmp_path):
    path = tmp_path / "w.safetensors"
    safetensors.torch.save_file({"w": torch.ones(1)}, path)
    with pytest.raises(ValueError, match="does not describe"):
        pt.load_predictor(path, ARRAY)
    safetensors.torch.save_file({}, path, {"padtorch_weights": '{"format_version": 4}'})
    with pytest.raises(ValueError, match=r"format 4.*upgrade"):
        pt.load_predictor(path, ARRAY)
    write_weights(path, {}, WeightsInfo("os.getcwd", {}, [1], [2, 2]), overwrite=True)
    with pytest.raises(ValueError, match="must be a subclass"):
        pt.load_predictor(path, ARRAY)
    torch.save({}, path)
    with pytest.raises(ValueError, match="not a whole safetensors file"):
        pt.load_predictor(path, ARRAY)
    with pytest.raises(FileNotFoundError, match="rnn, hybrid"):
        pt.load_predictor("lstm", ARRAY)
