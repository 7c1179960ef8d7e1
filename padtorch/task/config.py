"""Finding the settings of a task's cases in a config, whichever command it was written for."""

import itertools
import json
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Any

from padtorch.core.checks import check_int
from padtorch.io.channel_file import ChannelFile
from padtorch.io.config import read_config
from padtorch.io.options import ALIGNING, FileOptions, Repairs
from padtorch.io.parts import TASK_KEY, blame
from padtorch.io.settings import flat_settings
from padtorch.io.variables import read_description

MAX_CASES = 10_000
USUAL_SNR_DB = 20.0  # Training adds this much noise to generated channels, unless told otherwise.
# What a config may hold beside its task. These are the options of evaluation alone,
EVALUATION_KEYS = (
    *("methods", "methods+", "baseline", "columns", "plot_formats", "throughput"),
    *("stride", "noise_draws", "held_out", "metrics"),
)
# these those of training alone, at the top and in its section `data`,
_TRAINING_KEYS = ("model", "trainer", "ckpt_path")
PARTING_KEYS = ("validation_share", "validation_seed")
_BATCH_KEYS = (
    *("users", "drops", "epoch_batches", "validation_drops", "size", "memory_mb"),
    *PARTING_KEYS,
)
# and these say where the channels lie, and how the run goes.
_RUN_KEYS = (
    *("data", *(option.name for option in fields(FileOptions)), "cases", "sweep", "seed"),
    *("snr_db", "output", "overwrite", "device", "devices", "num_nodes", "chunk_mb", "resume"),
    *("precision", "streams"),
)
FREE_KEYS = ("name", "users", "users_per_drop")  # These settings change no item.
RUN_HEADING = "# The settings of this run, written by padtorch; format 1.\n"
_OUTSIDE_THE_SECTION = {"file": "data", "test_users": "users"}
_REPAIRS = tuple(option.name for option in fields(Repairs))


def top_key(key: Any) -> str:
    """Return the first part of a dotted key."""
    return str(key).partition(".")[0]


def with_flat_repairs(content: Mapping[str, Any]) -> dict[str, Any]:
    """Make keys of the ``repairs``, which a case's record holds as a section."""
    repairs = content.get("repairs")
    if not isinstance(repairs, Mapping):
        return dict(content)
    rest = {key: x for key, x in content.items() if key != "repairs"}
    return rest | {key: x for key, x in repairs.items() if key not in rest}


def training_section(content: Mapping[str, Any]) -> dict[str, Any]:
    """Return the section ``data`` of a config, with the dotted keys that belong in it."""
    section = content["data"] if isinstance(content.get("data"), dict) else {}
    dotted = {k[5:]: x for k, x in content.items() if str(k).startswith("data.")}
    return section | dotted


def item_settings(record: Mapping[str, Any]) -> dict[str, Any]:
    """Return the record of a case by its keys in a config, less those that change no item."""
    settings = flat_settings(with_flat_repairs(record))
    return {key: x for key, x in settings.items() if key not in (*FREE_KEYS, "align")}


def exported_settings(file: object) -> dict[str, Any]:
    """Return the settings that a path or an open file brings; none unless it is exported.

    They stand in for the defaults, so that any option which differs from them is noticed.
    """
    about = file.description.get(TASK_KEY) if isinstance(file, ChannelFile) else None
    if isinstance(file, str | os.PathLike) and os.path.isfile(file):
        with suppress(ValueError, OSError), blame(Path(file)):  # Opening it will say what is wrong.
            about = json.loads(read_description(Path(file)) or "{}").get(TASK_KEY)
    return {} if about is None else item_settings(about["case"] | {"repairs": about["repairs"]})


def is_run_config(path: Path) -> bool:
    """Tell whether training wrote this file."""
    with path.open("rb") as file:
        return file.read(40) == RUN_HEADING[:40].encode()


def task_config(path: Path) -> dict[str, Any]:
    """Read a config. Runs of release 0.5 on an exported file wrote defaults that were not used."""
    content = read_config(path)
    if path.is_file() and is_run_config(path):
        section = training_section(content)
        if brought := exported_settings(section.get("file")):
            unused = {"align", *map(top_key, brought)}
            content["data"] = {key: x for key, x in section.items() if key not in unused}
    return content


def for_evaluation(content: dict[str, Any]) -> dict[str, Any]:
    """Lift the task out of the section ``data``, and leave out what only training reads."""
    found = {k: x for k, x in content.items() if top_key(k) not in (*_TRAINING_KEYS, "data")}
    if not isinstance(content.get("data", {}), dict):
        found["data"] = content["data"]
    task = {key: x for key, x in training_section(content).items() if key not in _BATCH_KEYS}
    if "seed" in task and exported_settings(task.get("file")):
        del task["seed"]  # It only ordered the file's users.
    found = with_flat_repairs(found | {_OUTSIDE_THE_SECTION.get(k, k): x for k, x in task.items()})
    if found.get("sample_snr_db") == "auto":
        found["sample_snr_db"] = None if found.get("data") else USUAL_SNR_DB
    if isinstance(found.get("align"), bool):
        found.setdefault("aligned", found["align"])
    return found


def _dotted(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Name all settings with dots, but for those whose mappings are values."""
    whole = {key: settings[key] for key in ("sweep", "array", "metrics") if key in settings}
    return flat_settings({k: x for k, x in settings.items() if k not in whole}) | whole


def read_task(*paths: str | os.PathLike[str], file: object = None) -> dict[str, Any]:
    """Return the dotted settings of some config files, of which the later ones win.

    An exported ``file``, or one that they name, brings their defaults.
    """
    if not paths:
        raise TypeError("name at least one config file")
    found: dict[str, Any] = {}
    for path in paths:
        content = task_config(Path(path))
        parting = {k: x for k, x in training_section(content).items() if k in PARTING_KEYS}
        found |= _dotted(for_evaluation(content)) | parting
    return exported_settings(found.get("data") if file is None else file) | found


def setting_label(key: str, value: Any) -> str:
    """Put a setting's value into a few words, such as "30 km/h"."""
    shown = f"{value:g}" if isinstance(value, float) else "none" if value is None else value
    units = {"speed_kmh": "{} km/h", "sample_snr_db": "{} dB", "model": "CDL-{}"}
    units |= {"delay_spread_ns": "{} ns", "sample_period_ms": "{} ms", "history": "{} samples"}
    units |= {"delay_slots": "delay of {} slots"}
    name = key.rpartition(".")[2]
    clean = (name, value) == ("sample_snr_db", None)
    return "clean" if clean else units.get(name, f"{name} {{}}").format(shown)


def _changed(common: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Apply one case's changes, and gather its repairs.

    A case may switch aligning off, and then loses the common options of aligning too.
    """
    was_aligned = common.get("align") or common.get("aligned")
    aligned = changes.get("aligned", changes.get("align", was_aligned or False))
    if was_aligned and not aligned:
        common = {key: x for key, x in common.items() if key not in ALIGNING}
    settings = common | changes | {"align": aligned, "aligned": aligned}
    return {f"repairs.{key}" if key in _REPAIRS else key: x for key, x in settings.items()}


def case_settings(settings: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Apply each entry of ``cases``, and each point of ``sweep``, to the common settings."""
    others = (*EVALUATION_KEYS, *PARTING_KEYS, *_RUN_KEYS)
    common = flat_settings({key: x for key, x in settings.items() if top_key(key) not in others})
    entries, sweep = settings.get("cases") or [{}], flat_settings(settings.get("sweep") or {})
    if not isinstance(entries, list) or not all(isinstance(x, Mapping) for x in entries):
        raise ValueError(f"cases must be a list of mappings, found {entries!r:.60}")
    count = len(entries)
    for key, points in sweep.items():
        if not isinstance(points, list) or not points:
            raise ValueError(f"sweep needs a list of values for {key}, found {points!r}")
        count *= len(points)
    check_int(count, "the number of cases", high=MAX_CASES)
    found = []
    for entry, *values in itertools.product(entries, *sweep.values()):
        point = dict(zip(sweep, values, strict=True))
        labels = [str(entry["name"])] if "name" in entry else []
        labels += itertools.starmap(setting_label, point.items())
        name = ", ".join(labels) or common.get("name")
        changes = flat_settings(with_flat_repairs(entry)) | point | {"name": name}
        found.append(_changed(common, changes))
    return found
