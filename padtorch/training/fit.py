"""One training run, from settings to a folder of results."""

import os
import pickle
from dataclasses import asdict
from pathlib import Path
from types import MappingProxyType
from typing import Any

import torch
from lightning import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint

from padtorch.training.data import ChannelDataModule
from padtorch.training.module import PredictorModule
from padtorch.training.report import WEIGHTS_NAME, Report

CHECKPOINT_NAME = "last.ckpt"
TRAINER_DEFAULTS = MappingProxyType(
    {
        "max_epochs": 10,
        "gradient_clip_val": 1.0,
        "logger": False,
        "num_sanity_val_steps": 0,
        "enable_model_summary": False,
    }
)


def _check_checkpoint(path: Path) -> None:
    if not path.is_file():
        raise FileNotFoundError(f"{path}: no such checkpoint; leave ckpt_path out to start afresh")
    try:
        torch.load(path, map_location="meta", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError, KeyError) as error:
        raise ValueError(
            f"{path} is damaged, or holds more than tensors and plain values; "
            f"use the {CHECKPOINT_NAME} that `padtorch train` writes"
        ) from error


def fit(
    model: dict[str, Any],
    data: ChannelDataModule,
    output: str | os.PathLike[str],
    *,
    trainer: dict[str, Any] | None = None,
    ckpt_path: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
) -> Path:
    """Train, and return the path of the best weights.

    Args:
        model: The arguments of :class:`PredictorModule`, less ``array`` and ``horizon``.
        data: What to train on.
        output: The folder for the weights, the checkpoint and the learning curve.
        trainer: Arguments of ``lightning.Trainer``.
        ckpt_path: Resume from this checkpoint; ``"last"`` is the one in ``output``.
        overwrite: Allow a new run in a folder that holds one.
    """
    folder = Path(output)
    checkpoint = None
    if ckpt_path is not None:
        checkpoint = folder / CHECKPOINT_NAME if ckpt_path == "last" else Path(ckpt_path)
        _check_checkpoint(checkpoint)
    own_run = checkpoint is not None and checkpoint.resolve().parent == folder.resolve()
    taken = any((folder / name).exists() for name in (WEIGHTS_NAME, CHECKPOINT_NAME))
    if taken and not (own_run or overwrite):
        raise FileExistsError(
            f"{folder} holds a run; resume it with ckpt_path 'last', choose another output, "
            "or allow it with overwrite"
        )
    array = None if data.array is None else asdict(data.array)
    # A user's module draws its first weights from the global generator; put that back after.
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(data.seed)
        module = PredictorModule(**model, array=array, horizon=data.horizon)

    options: dict[str, Any] = {**TRAINER_DEFAULTS, **(trainer or {})}
    given = options.get("callbacks") or []
    report = Report(folder, data)
    callbacks = [report, *(given if isinstance(given, list) else [given])]
    if options.get("enable_checkpointing") is not False:
        name = Path(CHECKPOINT_NAME).stem
        callbacks.append(ModelCheckpoint(folder, name, enable_version_counter=False))
    options |= {
        "callbacks": callbacks,
        "default_root_dir": options.get("default_root_dir") or folder,
    }
    runner = Trainer(**options)
    runner.fit(module, datamodule=data, ckpt_path=checkpoint, weights_only=True)
    if not report.rows or report.rows[-1]["step"] != runner.global_step:  # Ended within an epoch.
        runner.validate(module, datamodule=data, verbose=False)
    return folder / WEIGHTS_NAME
