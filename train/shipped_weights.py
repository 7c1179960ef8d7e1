"""Remake shipped weights in place: ``python train/shipped_weights.py neural-pad``, rnn or hybrid.

NeuralPAD learns in one stage. The others first learn on sound channels, and then go on with
changing channels and faulty radios. Further arguments go to ``padtorch train`` in each stage.
"""

import json
import shutil
import sys
from pathlib import Path

from padtorch.cli import main
from padtorch.predictors import SHIPPED

ROOT = Path(__file__).parents[1]
# The options and the learning rate of the second stage.
SECOND_STAGE = {"rnn": ({"budget": 0.05}, 2e-3), "hybrid": ({"grids": 1, "version": 2}, 6e-4)}


def train(folder: Path, stems: list[str], *flags: str) -> Path:
    configs = [f"--config={ROOT / 'configs' / stem}.yaml" for stem in stems]
    if code := main(["train", *configs, *flags, f"--output={folder}"]):
        sys.exit(code)
    return folder / "weights.safetensors"


def second_stage(name: str, start: Path, *flags: str) -> Path:
    options, rate = SECOND_STAGE[name]
    predictor = json.dumps({"class_path": str(start), "init_args": options})
    changes = [f"--model.predictor={predictor}", f"--model.learning_rate={rate}", *flags]
    return train(Path("runs", name, "faults"), ["training_mix", name, "training_faults"], *changes)


if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1] not in SHIPPED:
        sys.exit(__doc__)
    name, *flags = sys.argv[1:]
    stems = ["training_mix", name.replace("-", "_")]
    weights = train(Path("runs", name, "first"), stems, *flags)
    if name in SECOND_STAGE:
        weights = second_stage(name, weights, *flags)
    shutil.copy(weights, ROOT / f"padtorch/predictors/weights/{name}.safetensors")
