"""Training in spawned or forked processes leaves what `ddp` does."""

import atexit
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from lightning import Callback
from torch import distributed

import padtorch as pt
from padtorch.io import read_weights
from padtorch.training import fit
from tests.helpers import ROOT, channel
from tests.training.test_fit import GRU, QUIET, curve, data


class Diverge(Callback):
    def on_train_epoch_start(self, trainer, module):
        for parameter in module.parameters() if trainer.current_epoch == 1 else ():
            parameter.data.mul_(5)


class TellAtExit(Callback):
    """Says whether the process group is left open, which now and then aborts a process."""

    def on_fit_start(self, trainer, module):
        atexit.register(lambda: os.write(1, b"open " if distributed.is_initialized() else b"shut "))


def train(folder, *strategies):
    for strategy in strategies:
        callbacks = [Diverge(), TellAtExit()]
        trainer = {"max_steps": 6, "callbacks": callbacks, "devices": 2, "strategy": strategy}
        fit({"predictor": GRU}, data(), f"{folder}/{strategy}", trainer=QUIET | trainer)
        if strategy == "ddp":
            distributed.barrier()  # The rest of a script can still use the group.


@pytest.mark.skipif(sys.platform == "win32", reason="it cannot fork")
def test_the_best_weights_and_the_whole_curve_are_kept_and_the_group_is_closed(tmp_path):
    plain = os.environ | {"OMP_NUM_THREADS": "1"}
    for strategies in (["ddp"], ["ddp_notebook", "ddp_spawn"]):
        command = [sys.executable, "-m", __name__, tmp_path, *strategies]
        said = subprocess.check_output(command, cwd=ROOT, timeout=300, env=plain, text=True)
        assert said.endswith("shut shut ")  # Forked processes end without Python's shutdown.
    rows, best = curve(tmp_path / "ddp"), read_weights(tmp_path / "ddp/weights.safetensors")[0]
    assert [row["step"] for row in rows] == [0, 4, 6]
    assert rows[2]["val_loss"] > rows[1]["val_loss"] + 3
    for name in ("ddp_notebook", "ddp_spawn"):
        assert curve(tmp_path / name) == rows
        weights = read_weights(tmp_path / name / "weights.safetensors")[0]
        assert all(x.equal(best[key]) for key, x in weights.items())


class Announce(Callback):
    def on_train_batch_end(self, trainer, *_):
        Path(f"rank-{trainer.global_rank}-{os.getpid()}").touch()


def is_running(process):
    status = Path(f"/proc/{process}/status")
    return status.exists() and "zombie" not in status.read_text()


@pytest.mark.skipif(sys.platform != "linux", reason="it looks into /proc")
def test_spawned_workers_read_hdf5_and_end_with_the_command(tmp_path):
    pt.write_channels(tmp_path / "h.h5", channel(8, 14))
    flags = ["--data", "h.h5", "--array.cols", "4", "--history", "8", "--horizon", "2"]
    flags += ["--trainer.strategy", "ddp_spawn", "--trainer.devices", "2"]
    flags += ["--trainer.max_epochs", "9999", "--trainer.callbacks", f"[{__name__}.Announce]"]
    flags += ["--data.validation_drops", "1", "--model.predictor", "padtorch.GRU"]
    plain = os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": str(ROOT)}
    command = [sys.executable, "-m", "padtorch", "train", *flags]
    with subprocess.Popen(command, cwd=tmp_path, env=plain) as run:
        while len(marks := list(tmp_path.glob("rank-*"))) < 2:
            assert run.poll() is None
            time.sleep(0.1)
        run.terminate()
    assert run.returncode == 128 + signal.SIGTERM
    assert not any(is_running(mark.name.rpartition("-")[2]) for mark in marks)


if __name__ == "__main__":
    train(*sys.argv[1:])
