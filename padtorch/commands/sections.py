"""Letting a config of evaluation describe the training of its task too."""

from dataclasses import fields
from typing import Any

from padtorch.io.options import FileOptions
from padtorch.task.case import CASE_KEYS
from padtorch.task.config import EVALUATION_KEYS, top_key, with_flat_repairs
from padtorch.task.config import for_evaluation as for_evaluation

# At the top of a config. `train` also has them in its section `data`.
TASK_KEYS = (*CASE_KEYS, *(option.name for option in fields(FileOptions)), "seed")


def in_section(key: str) -> str:
    """Return a key's name in the section ``data``, whose ``users`` are those of a drop."""
    return "test_users" if key == "users" else key


def for_training(content: dict[str, Any]) -> dict[str, Any]:
    """Move the task into the section ``data``, and leave out what only evaluation reads."""
    rest = {
        k: x for k, x in with_flat_repairs(content).items() if top_key(k) not in EVALUATION_KEYS
    }
    task = {in_section(key): rest.pop(key) for key in list(rest) if top_key(key) in TASK_KEYS}
    rest |= {f"model.{key}": rest.pop(key) for key in ("snr_db", "streams") if key in rest}
    data = rest.get("data") or {}
    if isinstance(data, str) and not data.endswith((".yaml", ".yml", ".json")):
        data = {"file": data}
    if isinstance(data, dict):
        return rest | {"data": task | data} if task or data else rest
    return rest | {f"data.{key}": x for key, x in task.items()}
