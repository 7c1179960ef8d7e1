"""One training run, from settings to a folder of results."""

import copy
import os
import pickle
import sys
import warnings
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from types import MappingProxyType
from typing import Any

import torch
from lightning import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint, ProgressBar
from lightning.pytorch.strategies.launchers.multiprocessing import _MultiProcessingLauncher
from lightning.pytorch.utilities import rank_zero_warn
from torch import nn

from padtorch.channel.drawn import Draw
from padtorch.core.notes import PadtorchWarning
from padtorch.core.precision import is_single, precision
from padtorch.io.atomic import check_not_input
from padtorch.io.channel_file import ChannelFile
from padtorch.io.parts import Stored
from padtorch.io.weights import read_weights
from padtorch.predictors.loading import weights_files
from padtorch.predictors.options_state import KeptOptionWarning
from padtorch.task import Case
from padtorch.task.config import exported_settings
from padtorch.training.data import USUAL_SNR_DB, ChannelDataModule
from padtorch.training.module import PredictorModule
from padtorch.training.processes import closing_group_at_exit, ending, follow_parent
from padtorch.training.report import CHECKPOINT_NAME, WEIGHTS_NAME, Report
from padtorch.training.settings import differences, run_settings

# Lightning's notes on its own internals, on our folder, and on samplers that batches do not need.
_NEEDLESS_WARNINGS = (
    "LeafSpec",
    "exists and is not empty",
    "DistributedSampler",
    "dirpath has changed",
)
TRAINER_DEFAULTS = MappingProxyType(
    {
        "max_epochs": 10,
        "gradient_clip_val": 1.0,
        "logger": False,
        "num_sanity_val_steps": 0,
        "enable_model_summary": False,
        "inference_mode": False,
    }
)


def _read_checkpoint(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise FileNotFoundError(f"{path}: no such checkpoint; leave ckpt_path out to start afresh")
    try:
        return torch.load(path, map_location="meta", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError, KeyError) as error:
        raise ValueError(
            f"{path} is damaged, or holds more than tensors and plain values; "
            f"use the {CHECKPOINT_NAME} that `padtorch train` writes"
        ) from error


def checkpoint_path(folder: Path, ckpt_path: str | os.PathLike[str]) -> Path:
    """Return the checkpoint that ``ckpt_path`` stands for."""
    return folder / CHECKPOINT_NAME if ckpt_path == "last" else Path(ckpt_path)


def _trainer_options(given: dict[str, Any]) -> dict[str, Any]:
    options = {**TRAINER_DEFAULTS, **given}
    accelerator, precision = options.get("accelerator", "auto"), options.get("precision")
    if accelerator == "mps" or (accelerator in ("gpu", "cuda") and not torch.cuda.is_available()):
        raise ValueError(
            f"accelerator {accelerator} needs a GPU with CUDA, and Apple's MPS lacks the double "
            "precision that the solves need; use the accelerator cpu"
        )
    brings_its_own = getattr(options.get("strategy"), "accelerator", None) is not None
    if accelerator == "auto" and not brings_its_own:  # Lightning would pick MPS on a Mac.
        options["accelerator"] = "auto" if torch.cuda.is_available() else "cpu"
    if precision in ("16-true", "bf16-true"):
        raise ValueError(
            f"precision {precision} keeps the weights in half precision, where the optimiser's "
            "updates underflow; use 32-true, or a mixed precision"
        )
    return options


def _as_data(data: Any, model: Any) -> ChannelDataModule:
    if isinstance(data, ChannelDataModule):
        return data
    if isinstance(data, Case):
        return ChannelDataModule.from_case(data)
    steps, brings_its_own = getattr(model, "steps", None), bool(exported_settings(data))
    horizon = None if steps is None or brings_its_own else list(steps)
    return ChannelDataModule(file=data, array=getattr(model, "array", None), horizon=horizon)


def _as_module(
    model: Any, data: ChannelDataModule, saved: dict[str, Any] | None
) -> PredictorModule:
    """Build the model, for a checkpoint as that has it: those of version 1 knew no task."""
    arguments: dict[str, Any] = dict(model) if isinstance(model, Mapping) else {"predictor": model}
    if isinstance(instance := arguments.get("predictor"), nn.Module):
        arguments |= {"predictor": type(instance).__name__, "instance": instance}
    elif isinstance(instance, os.PathLike):
        arguments["predictor"] = os.fspath(instance)
    arguments["array"] = None if data.array is None else asdict(data.array)
    first = saved is not None and saved.get("padtorch_format_version") == 1
    arguments |= {"horizon": data.horizon, "task": None if first else data.task.record()}
    # A user's module draws its first weights from the global generator; put that back after.
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(data.seed)
        module = PredictorModule(**arguments)
    if saved is not None:
        module.on_load_checkpoint(saved)
    return module


def _keep_own_settings(data: ChannelDataModule, saved: dict[str, Any]) -> bool:
    """Give a resumed run what it had by default, and tell whether its loss must change even so."""
    report = saved.get("callbacks", {}).get("Report", {})
    before = (report.get("settings") or {}).get("data", {})
    data.set_by_tracks(report.get("by_tracks", True))
    if data.usual_noise and not before:
        data.set_noise(USUAL_SNR_DB)  # Runs that saved no settings added this to files too.
    own_seed = before.get("validation_seed", before.get("seed", data.seed))
    if not data.chose_validation_seed and own_seed != data.validation_seed:
        data.set_validation_seed(own_seed)
    # Runs without that seed also left an aligned output's gain free, and parted overlapping users.
    overlap = data.split is not None and data.split.overlap is not None
    return "validation_seed" not in before and (data.repairs.align or overlap)


def _compare(saved: dict[str, Any], settings: dict[str, Any], module: PredictorModule) -> bool:
    """Warn of settings that differ from the checkpoint's, and tell whether the loss changes."""
    before = saved.get("callbacks", {}).get("Report", {}).get("settings")
    found = differences(before or {"model": saved.get("hyper_parameters", {})}, settings)
    listed = "; ".join(found)
    try:
        weights = {k: torch.zeros_like(v, device="cpu") for k, v in saved["state_dict"].items()}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", KeptOptionWarning)  # They are zeros.
            copy.deepcopy(module).load_state_dict(weights)
    except (RuntimeError, KeyError) as error:
        raise ValueError(
            f"the checkpoint does not fit this model: {listed or 'its weights have other shapes'}; "
            "resume with the run's own settings, or leave ckpt_path out"
        ) from error
    if found:
        rank_zero_warn(
            f"resuming with other settings than the run had: {listed}", category=PadtorchWarning
        )
    return any(line.startswith(("data.", "model.loss", "model.snr_db")) for line in found)


def _stages(
    runner: Trainer, module: PredictorModule, report: Report, checkpoint: Path | None
) -> None:
    """Validate, train and validate again, in each process of a run."""
    device = runner.strategy.root_device
    with closing_group_at_exit(), warnings.catch_warnings(), report.data.seeding_torch(device):
        for noise in _NEEDLESS_WARNINGS:
            warnings.filterwarnings("ignore", f".*{noise}")
        if checkpoint is None:
            runner.validate(module, datamodule=report.data, verbose=False)
        runner.fit(module, datamodule=report.data, ckpt_path=checkpoint, weights_only=True)
        if not report.rows or report.rows[-1]["step"] != runner.global_step:  # Within an epoch.
            runner.validate(module, datamodule=report.data, verbose=False)
    if report.unwritten:  # No step was taken.
        report.write()


def _spawned_stages(single: bool, *arguments: Any) -> None:
    """Do :func:`_stages`, and end at once if the process that started this one dies."""
    follow_parent()
    with precision("single" if single else "mixed"):
        _stages(*arguments)


def fit(
    model: dict[str, Any] | nn.Module | str,
    data: ChannelDataModule | Case | ChannelFile | Stored | Draw,
    output: str | os.PathLike[str],
    *,
    trainer: dict[str, Any] | None = None,
    ckpt_path: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
) -> Path:
    """Train, and return the path of the best weights, which are never worse than the first.

    Args:
        model: The arguments of :class:`PredictorModule`, less ``array`` and ``horizon``; or its
            ``predictor`` alone. That may be a module instance, which is trained in place and left
            with the best weights.
        data: What to train on: a data module, a case, or a ``file`` alone.
        output: The folder for the weights, the checkpoint, the config and the learning curve.
        trainer: Arguments of ``lightning.Trainer``.
        ckpt_path: Resume from this checkpoint; ``"last"`` is the one in ``output``. A warning
            names each setting that differs from the run's.
        overwrite: Allow a new run in a folder that holds one.

    >>> from tempfile import TemporaryDirectory
    >>> data = ChannelDataModule(users=1, drops=1, epoch_batches=1, validation_drops=1)
    >>> with TemporaryDirectory() as folder:
    ...     fit("padtorch.GRU", data, folder, trainer={"max_epochs": 1}).name  # doctest: +ELLIPSIS
    Training on generated CDL channels...'weights.safetensors'
    """
    folder, options = Path(output), _trainer_options(trainer or {})
    checkpoint = None if ckpt_path is None else checkpoint_path(folder, ckpt_path)
    saved = None if checkpoint is None else _read_checkpoint(checkpoint)
    own_run = checkpoint is not None and checkpoint.resolve().parent == folder.resolve()
    names = (WEIGHTS_NAME, CHECKPOINT_NAME)
    replaces = any((folder / name).exists() for name in names) and not own_run
    if replaces and not overwrite:
        resume = "resume it with ckpt_path 'last', " * (folder / CHECKPOINT_NAME).exists()
        raise FileExistsError(
            f"{folder} holds a run; {resume}choose another output, or allow it with overwrite"
        )
    source = _as_data(data, model.get("predictor") if isinstance(model, Mapping) else model)
    other_loss = saved is not None and _keep_own_settings(source, saved)
    module = _as_module(model, source, saved)
    inputs: list[Any] = [
        *weights_files([module.hparams["predictor"]]),
        *source.paths,
    ]
    check_not_input(folder / WEIGHTS_NAME, inputs)
    settings = run_settings(
        module.hparams, source.arguments, {**TRAINER_DEFAULTS, **(trainer or {})}
    )

    talks = options.get("enable_progress_bar") is not False
    redirected = not sys.stdout.isatty() and "ipykernel" not in sys.modules
    changed = (saved is not None and _compare(saved, settings, module)) or other_loss
    report = Report(folder, source, settings, talks and redirected, changed, replaces)
    given = options.get("callbacks") or []
    callbacks = [report, *(given if isinstance(given, list) else [given])]
    if redirected and not any(isinstance(each, ProgressBar) for each in callbacks):
        options["enable_progress_bar"] = False
    if options.get("enable_checkpointing") is not False:
        name = Path(CHECKPOINT_NAME).stem
        callbacks.append(ModelCheckpoint(folder, name, enable_version_counter=False))
    options |= {
        "callbacks": callbacks,
        "default_root_dir": options.get("default_root_dir") or folder,
    }
    runner = Trainer(**options)
    if runner.is_global_zero:
        if talks:
            entrant = module.entrant_for(source.task, source.array)
            given = f"The model gets {entrant.describe()}."
            if links := source.case.mix.links:
                given = f"The model gets the soundings of {len(links)} kinds of link."
            print(source.summary(), given, *entrant.caveats("It"), sep="\n", flush=True)
        if checkpoint and not own_run and (best := checkpoint.with_name(WEIGHTS_NAME)).exists():
            report.unwritten = read_weights(best)

    launcher = runner.strategy.launcher
    if isinstance(launcher, _MultiProcessingLauncher):
        # Lightning would spawn anew for each stage, and lose what the report learned in the last.
        runner.strategy._launcher = None
        with ending(launcher):
            launcher.launch(_spawned_stages, is_single(), runner, module, report, checkpoint)
    else:
        _stages(runner, module, report, checkpoint)
    if module.is_instance and runner.is_global_zero:
        best_weights, info = read_weights(folder / WEIGHTS_NAME)
        module.trained().load_state_dict(best_weights)
        vars(module.trained())["_fingerprints"] = info.fingerprints  # For `evaluate`.
    return folder / WEIGHTS_NAME
