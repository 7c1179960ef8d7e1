"""``padtorch train``."""

import logging
import warnings

from jsonargparse import ArgumentParser, Namespace
from lightning import Trainer
from lightning.pytorch.utilities import rank_zero_only

from padtorch.commands.options import built, checked_device
from padtorch.training import ChannelDataModule, PredictorModule, fit
from padtorch.training.fit import TRAINER_DEFAULTS


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--output",
        type=str,
        default="runs/latest",
        help="The folder for the best weights, the checkpoint and the learning curve.",
    )
    parser.add_argument(
        "--ckpt_path", type=str | None, help="Resume from this checkpoint, or from 'last'."
    )
    parser.add_class_arguments(
        PredictorModule, "model", skip={"array", "horizon"}, instantiate=False
    )
    parser.add_class_arguments(ChannelDataModule, "data")
    parser.add_class_arguments(Trainer, "trainer", instantiate=False)
    parser.set_defaults({f"trainer.{key}": value for key, value in TRAINER_DEFAULTS.items()})


def run(options: Namespace) -> None:
    if options.trainer.accelerator in ("gpu", "cuda"):
        checked_device("cuda")
    # Lightning's notes on its other products, on batches that need no workers, and on the folder.
    logging.getLogger("lightning.pytorch.utilities.rank_zero").setLevel(logging.WARNING)
    for noise in (".*LeafSpec.*", ".*exists and is not empty.*", ".*DistributedSampler.*"):
        warnings.filterwarnings("ignore", noise)
    values = built(options)
    weights = fit(
        dict(values.model.items()),
        values.data,
        values.output,
        trainer=dict(values.trainer.items()),
        ckpt_path=values.ckpt_path,
        overwrite=values.overwrite,
    )
    rank_zero_only(print)(f"The best weights are in {weights}")
