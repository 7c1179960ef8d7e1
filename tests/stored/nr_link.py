"""Models trained on the NR link, and what a release's own commands made of them.

With release 0.3 first on the path, this writes its files:

python -m tests.stored.nr_link tests/stored/nr_link_v1
"""

import shutil
import sys
import tempfile
from pathlib import Path

import torch

import padtorch as pt
from padtorch.evaluation import nr_link
from padtorch.training import ChannelDataModule, PredictorModule, fit
from tests.stored.modules import SCENARIO

MODELS = {
    "gru": {"class_path": "padtorch.GRU", "init_args": {"hidden": 4}},
    "plain": {"class_path": "train.own_model.LinearFilter", "init_args": {"taps": 4}},
}
QUIET = {"enable_progress_bar": False, "accelerator": "cpu"}


def data():
    sizes = {"users": 2, "drops": 1, "epoch_batches": 4, "validation_drops": 1}
    return ChannelDataModule(SCENARIO, sounding=nr_link().sounding, **sizes)


def write(folder):
    from padtorch.training.module import _predict  # How that release called a model in training.

    for name, predictor in MODELS.items():
        with tempfile.TemporaryDirectory() as run:
            model = {"predictor": predictor, "learning_rate": 0.05}
            shutil.copy(
                fit(model, data(), run, trainer=QUIET | {"max_epochs": 1}),
                folder / f"{name}.safetensors",
            )
            checkpoint = shutil.copy(Path(run, "last.ckpt"), folder / f"{name}.ckpt")
        saved = torch.load(checkpoint, weights_only=True)
        saved["callbacks"] = {"Report": saved["callbacks"]["Report"]}  # The other names a folder.
        torch.save(saved, checkpoint)
        module = PredictorModule.load_from_checkpoint(checkpoint, weights_only=True)
        with torch.no_grad():
            future = _predict(module.predictor, data().drop("validation", 0))[0]
        pt.write_channels(folder / f"{name}.npy", future, overwrite=True)


if __name__ == "__main__":
    write(Path(sys.argv[1]))
