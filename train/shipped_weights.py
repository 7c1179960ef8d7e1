"""Remake shipped weights in place: ``python train/shipped_weights.py rnn`` (or ``hybrid``).

Further arguments go to ``padtorch train``, for example ``--ckpt_path last`` to resume.
"""

import shutil
import sys
from pathlib import Path

from padtorch.cli import main
from padtorch.predictors import SHIPPED

ROOT = Path(__file__).parents[1]

if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1] not in SHIPPED:
        sys.exit(__doc__)
    name, *flags = sys.argv[1:]
    folder = Path("runs", name)
    configs = [f"--config={ROOT / 'configs' / stem}.yaml" for stem in ("training_mix", name)]
    if code := main(["train", *configs, *flags, f"--output={folder}"]):
        sys.exit(code)
    shutil.copy(
        folder / "weights.safetensors", ROOT / f"padtorch/predictors/weights/{name}.safetensors"
    )
