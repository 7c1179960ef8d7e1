"""The settings of each case of some results, under the keys that they have in a config."""

import difflib
from collections.abc import Iterable, Mapping
from functools import cache
from types import MappingProxyType
from typing import Any

from padtorch.io.settings import flat_settings
from padtorch.task.case import Case
from padtorch.task.config import item_settings, with_flat_repairs

Settings = dict[str, Any]
"""One case's values by their dotted keys."""


def hashable(value: Any) -> Any:
    """Turn lists into tuples, so that a value is the same before and after it was stored."""
    if isinstance(value, Mapping):
        return tuple((key, hashable(x)) for key, x in value.items())
    return tuple(map(hashable, value)) if isinstance(value, list | tuple) else value


@cache
def default_settings() -> Mapping[str, Any]:
    """Return every setting with its default, which results of earlier releases may leave out."""
    of_case = item_settings(Case().record()) | {"users": None, "users_per_drop": None}
    of_case["align"] = of_case.pop("aligned")
    of_run = {"data": None, "split": "test", "random_drops": False, "seed": 0}
    return MappingProxyType(of_case | of_run)


def settings_of(record: Mapping[str, Any], seed: int = 0) -> Settings:
    """Return the settings in a case's record. A user's own file has none of a scenario.

    A record names a ``seed`` only if it differs from that of its run.
    """
    known = {"seed": seed} | flat_settings(with_flat_repairs(record))
    known |= {"align": known.get("aligned", False), "data": known.get("file")}
    if known.get("target_band") is None:
        known["sounded_tones"] = None
    has_scenario = record.get("scenario") is not None
    return {
        key: hashable(known.get(key, usual))
        for key, usual in default_settings().items()
        if has_scenario or not key.startswith("scenario.")
    }


def varying(cases: Iterable[Settings]) -> list[str]:
    """List the keys whose values differ among the cases that have them."""
    values: dict[str, set[Any]] = {}
    for case in cases:
        for key, value in case.items():
            values.setdefault(key, set()).add(value)
    return [key for key, found in values.items() if len(found) > 1]


def checked_key(key: Any, role: str, cases: Mapping[str, Settings]) -> str:
    """Return the key of a setting that some case has. ``role`` is the argument that names it."""
    known = dict.fromkeys(x for case in cases.values() for x in case)
    if (key := "align" if key == "aligned" else key) in known:
        return key
    varied = varying(cases.values())
    by_end = {x.rpartition(".")[2]: x for x in known}
    close = difflib.get_close_matches(str(key).rpartition(".")[2], by_end, n=1)
    guesses = [x for x in varied if str(key) in x] + [by_end[x] for x in close]
    advice = f"did you mean {guesses[0]}?" if guesses else f"those that vary are {varied}"
    raise ValueError(f"{role} must name a setting of these results, found {key!r}; {advice}")
