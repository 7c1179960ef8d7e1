"""A run's settings as plain values: saved in its folder, and compared when it is resumed."""

import os
from collections.abc import Mapping
from dataclasses import asdict, is_dataclass
from pathlib import Path
from typing import Any

import yaml

from padtorch.io.atomic import atomic_path
from padtorch.task.config import RUN_HEADING, is_run_config
from padtorch.training.data import FOR_EVALUATION

CONFIG_NAME = "config.yaml"
_FROM_THE_DATA = ("array", "horizon", "task")
_NOT_COMPARED = (".trainer", *(f"data.{key}" for key in FOR_EVALUATION))


def plain(value: Any) -> Any:
    """Return what YAML can hold of a value. Anything else is named in angle brackets."""
    if is_dataclass(value) and not isinstance(value, type):
        value = asdict(value)
    if isinstance(value, Mapping):
        return {str(key): plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if value is None or type(value) in (bool, int, float, str):
        return value
    shape = f" {list(value.shape)}" if hasattr(value, "shape") else ""
    return f"<{getattr(value, '__name__', type(value).__name__)}{shape}>"


def run_settings(
    model: Mapping[str, Any], data: Mapping[str, Any], trainer: Mapping[str, Any]
) -> dict[str, Any]:
    """Return the settings as ``padtorch train --config`` reads them."""
    simple = {k: v for k, v in trainer.items() if type(v) in (bool, int, float, str)}
    model = {key: value for key, value in model.items() if key not in _FROM_THE_DATA}
    found = plain({"model": model, "data": data, "trainer": simple})
    for key in ("file", "target", "response"):
        if isinstance(data.get(key), str | os.PathLike):
            found["data"][key] = os.path.abspath(data[key])
    return found


def settings_path(folder: Path) -> Path:
    """Return where a run's config lies. A user's own file of the usual name is left alone."""
    usual = folder / CONFIG_NAME
    if usual.is_file() and not is_run_config(usual):
        return folder / f"run_{CONFIG_NAME}"
    return usual


def save_settings(settings: dict[str, Any], folder: Path, name: str) -> None:
    """Write a config file."""
    with atomic_path(folder / name) as temporary:
        temporary.write_text(
            RUN_HEADING + yaml.safe_dump(settings, sort_keys=False), encoding="utf-8"
        )


def differences(before: Any, now: Any, name: str = "") -> list[str]:
    """Name each setting of the model or the data that has changed."""
    if isinstance(before, Mapping) and isinstance(now, Mapping):
        shared = name.count(".") < 2 and "predictor" not in name  # A later release may add keys.
        keys = [
            k
            for k in {**before, **now}
            if f"{name}.{k}" not in _NOT_COMPARED and ((k in before and k in now) or not shared)
        ]
        return [
            x
            for k in keys
            for x in differences(before.get(k), now.get(k), f"{name}.{k}".lstrip("."))
        ]
    return [] if before == now else [f"{name} was {before!r}, and is now {now!r}"]
