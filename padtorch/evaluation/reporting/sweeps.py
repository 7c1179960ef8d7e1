"""Finding the sweeps among cases: those that differ in one setting alone."""

from collections.abc import Mapping
from numbers import Real
from types import MappingProxyType
from typing import Any, NamedTuple

from padtorch.channel.sounding import Sounding
from padtorch.evaluation.reporting.settings import Settings, checked_key, settings_of, varying
from padtorch.task.config import setting_label, top_key

_LABELS = MappingProxyType(
    {
        "scenario.speed_kmh": "Speed (km/h)",
        "scenario.delay_spread_ns": "Delay spread (ns)",
        "scenario.sample_period_ms": "Sample period (ms)",
        "scenario.model": "Channel model",
        "sounding.delay_slots": "Processing delay (slots)",
        "sounding.period_slots": "Sounding period (slots)",
        "sample_snr_db": "Sample SNR (dB)",
        "history": "Samples of history",
        "horizon": "Steps ahead",
    }
)


class Sweep(NamedTuple):
    """The label of a setting, its value in each case, and the other settings that tell it apart.

    If the values are not all numbers, they are places on an axis that has these ``ticks``.
    """

    label: str
    values: dict[str, float]
    title: str
    ticks: tuple[str, ...] = ()


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _label(key: str) -> str:
    return _LABELS.get(key, key.removeprefix("scenario."))


def _has_usual_horizon(case: Settings) -> bool:
    sounding = {k.removeprefix("sounding."): x for k, x in case.items() if top_key(k) == "sounding"}
    return case["horizon"] == Sounding(**sounding).usual_horizon


def _factors(cases: Mapping[str, Settings]) -> list[str]:
    """List the settings that vary, less those that only choose a sample or follow from others."""
    all_simulated = all("scenario.model" in case for case in cases.values())
    sampling = ["users", "seed", "split"] + (["data"] if all_simulated else [])
    implied = ["horizon"] if all(map(_has_usual_horizon, cases.values())) else []
    return [key for key in varying(cases.values()) if key not in (*sampling, *implied)]


def _grouped(cases: Mapping[str, Settings], key: str, others: list[str]) -> list[Sweep]:
    """Return a sweep along ``key`` for each combination of the ``others``."""
    groups: dict[tuple[Any, ...], dict[str, Any]] = {}
    for name, case in cases.items():
        groups.setdefault(tuple(map(case.get, others)), {})[name] = case[key]
    return [
        Sweep(_label(key), values, ", ".join(map(setting_label, others, fixed)))
        for fixed, values in groups.items()
    ]


def find_sweeps(cases: Mapping[str, Mapping[str, Any]]) -> list[Sweep]:
    """Return sweeps of three numbers or more that cover all cases, or else none."""
    flat = {name: settings_of(record) for name, record in cases.items()}
    factors, sweeps, covered = _factors(flat), [], set[str]()
    for key in factors:
        numeric = {name: case for name, case in flat.items() if _is_number(case.get(key))}
        for sweep in _grouped(numeric, key, [x for x in factors if x != key]):
            values = sweep.values
            if len(set(values.values())) == len(values) > 2 and not set(values) <= covered:
                sweeps.append(sweep)
                covered |= set(values)
    return sweeps if covered == set(cases) else []


def _go_together(cases: Mapping[str, Settings], key: str, other: str) -> bool:
    """Tell whether each of two settings follows from the other."""
    pairs = {(case[key], case.get(other)) for case in cases.values()}
    return all(len(set(values)) == len(pairs) for values in zip(*pairs, strict=True))


def _on_ticks(sweep: Sweep, key: str, values: list[Any]) -> Sweep:
    """Put all ``values`` on an axis at even distances, with the numbers first."""
    ordered = sorted(filter(_is_number, values)) + [x for x in values if not _is_number(x)]
    places = {name: float(ordered.index(value)) for name, value in sweep.values.items()}
    ticks = (f"{x:g}" if _is_number(x) else setting_label(key, x) for x in ordered)
    return sweep._replace(values=places, ticks=tuple(ticks))


def sweeps_along(cases: Mapping[str, Settings], key: str) -> list[Sweep]:
    """Return the sweeps along one setting: one for each combination of the others that vary."""
    key = checked_key(key, "x", cases)
    cases = {name: case for name, case in cases.items() if key in case}
    for others in (_factors(cases), varying(cases.values())):
        sweeps = _grouped(cases, key, [x for x in others if not _go_together(cases, key, x)])
        if all(len(set(x.values.values())) == len(x.values) for x in sweeps):
            break
    values = [*dict.fromkeys(case[key] for case in cases.values())]
    return sweeps if all(map(_is_number, values)) else [_on_ticks(x, key, values) for x in sweeps]
