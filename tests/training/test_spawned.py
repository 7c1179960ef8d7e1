"""Training in spawned or forked processes leaves what `ddp` does."""

import os
import subprocess
import sys

import pytest
from lightning import Callback

from padtorch.io import read_weights
from padtorch.training import fit
from tests.helpers import ROOT
from tests.training.test_fit import GRU, QUIET, curve, data


class Diverge(Callback):
    def on_train_epoch_start(self, trainer, module):
        for parameter in module.parameters() if trainer.current_epoch == 1 else ():
            parameter.data.mul_(5)


def train(folder, *strategies):
    for strategy in strategies:
        trainer = {"max_steps": 6, "callbacks": Diverge(), "devices": 2, "strategy": strategy}
        fit({"predictor": GRU}, data(), f"{folder}/{strategy}", trainer=QUIET | trainer)


@pytest.mark.skipif(sys.platform == "win32", reason="it cannot fork")
def test_the_best_weights_and_the_whole_curve_are_kept(tmp_path):
    plain = os.environ | {"OMP_NUM_THREADS": "1"}
    for strategies in (["ddp"], ["ddp_notebook", "ddp_spawn"]):
        command = [sys.executable, "-m", __name__, tmp_path, *strategies]
        subprocess.run(command, cwd=ROOT, check=True, timeout=300, env=plain)
    rows, best = curve(tmp_path / "ddp"), read_weights(tmp_path / "ddp/weights.safetensors")[0]
    assert [row["step"] for row in rows] == [0, 4, 6]
    assert rows[2]["val_loss"] > rows[1]["val_loss"] + 3
    for name in ("ddp_notebook", "ddp_spawn"):
        assert curve(tmp_path / name) == rows
        weights = read_weights(tmp_path / name / "weights.safetensors")[0]
        assert all(x.equal(best[key]) for key, x in weights.items())


if __name__ == "__main__":
    train(*sys.argv[1:])
