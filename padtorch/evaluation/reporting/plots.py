"""Results as plots."""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import astuple
from types import MappingProxyType
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from padtorch.core.checks import band_tones, check_choice, typed_steps
from padtorch.evaluation.reporting.cells import COLUMNS, full_heading
from padtorch.evaluation.reporting.layout import finish, panels, strips
from padtorch.evaluation.reporting.rows import FIELDS, Comparison, Estimate, Row
from padtorch.evaluation.reporting.styles import styles
from padtorch.evaluation.reporting.sweeps import Sweep, find_sweeps, sweeps_along
from padtorch.io.figures import plain

_MAX_PANELS = 24
_MOST_SWEEPS = 6
_MOST_TICKS = 7  # Up to so many values of a setting each get a tick.
_MOST_MARKERS = 20  # On a curve. More would hide its line.
_ERROR_CEILING_DB = 12.0  # A diverged method must not flatten the others.
_ERRORS = ("nmse_db", "aligned_nmse_db", "p99_nmse_db")


def _cap_errors(axes: Axes) -> None:
    low, high = axes.get_ylim()
    lowest = axes.dataLim.y0
    if high > _ERROR_CEILING_DB > lowest:
        axes.set_ylim(max(low, lowest - 2), _ERROR_CEILING_DB)


def _by_case(
    results: Comparison,
    labels: tuple[str, str],
    curve: Callable[[Row], tuple[Any, list[float]]],
    width_in: float | None,
) -> Figure:
    results = results.shown()
    cases = [case for case in results.cases if any(curve(row)[1] for row in results.of_case(case))]
    cases, looks = cases[:_MAX_PANELS], styles(results)
    figure = panels(cases, width_in)
    for axes, case in zip(figure.axes, cases, strict=True):
        axes.set(xlabel=labels[0], ylabel=labels[1])
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
        for row in results.of_case(case):
            x, y = curve(row)
            if any(math.isfinite(value) for value in y):
                axes.plot(x, y, **looks[row.method], markevery=math.ceil(len(y) / _MOST_MARKERS))
    return finish(figure)


def _steps(results: Comparison, row: Row) -> tuple[float, ...]:
    return typed_steps(results.cases[row.case]["horizon"])


def rate_by_slot(results: Comparison, width_in: float | None = None) -> Figure:
    """Plot the rate share in each slot, for the cases that score all slots."""

    def curve(row: Row) -> tuple[Any, list[float]]:
        slots = results.cases[row.case].get("scored_steps") or _steps(results, row)
        return slots, [100 * share for share in row.rate_share_by_step or ()]

    return _by_case(results, ("Slots after the newest sounding", "Rate share (%)"), curve, width_in)


def error_against_distance(results: Comparison, width_in: float | None = None) -> Figure:
    """Plot the NMSE of each tone, for the cases with a target band. Sounded tones are at 0."""

    def curve(row: Row) -> tuple[Any, list[float]]:
        case = results.cases[row.case]
        tones = band_tones(case.get("target_band")) or range(0)
        last = (
            case.get("sounded_tones") or (case["scenario"] or {}).get("subcarriers") or tones.start
        ) - 1
        return [tone - min(max(tone, 0), last) for tone in tones], row.nmse_db_by_tone or []

    return _by_case(results, ("Tones from the sounded band", "NMSE (dB)"), curve, width_in)


def error_against_time(results: Comparison, width_in: float | None = None) -> Figure:
    """Plot the NMSE against the soundings for which users have been followed."""

    def curve(row: Row) -> tuple[Any, list[float]]:
        return results.cases[row.case].get("instants"), row.nmse_db_by_instant or []

    figure = _by_case(results, ("Soundings since the user joined", "NMSE (dB)"), curve, width_in)
    for axes in figure.axes:
        axes.set_xscale("log", base=2)
        axes.xaxis.set_major_formatter("{x:g}")
        _cap_errors(axes)
    return figure


def rate_against_snr(results: Comparison, width_in: float | None = None) -> Figure:
    """Plot the sum rate against the receiver SNR, one panel for each case."""
    snrs, labels = results.curve_snrs_db, ("SNR (dB)", "Sum rate (bit/s/Hz)")
    return _by_case(results, labels, lambda row: (snrs, row.sum_rate_by_snr), width_in)


def error_against_horizon(results: Comparison, width_in: float | None = None) -> Figure:
    """Plot the NMSE against the step."""
    labels = "Steps ahead", "NMSE (dB)"
    figure = _by_case(results, labels, lambda x: (_steps(results, x), x.nmse_db_by_step), width_in)
    for axes in figure.axes:
        _cap_errors(axes)
    return figure


def _points(results: Comparison, method: str, column: str, places: Mapping[str, float]) -> Any:
    """Return a method's places, figures and interval ends, in the order of the places."""
    factor = FIELDS[column].factor if column in FIELDS else 1
    rows = (row for row in results.rows if row.method == method and row.case in places)
    found = [
        (places[row.case], *(factor * y for y in astuple(_estimate(figure))))
        for row in rows
        if (figure := row.figure(column)) is not None
    ]
    return list(zip(*sorted(x for x in found if math.isfinite(x[1])), strict=True))


def _estimate(figure: Estimate | float) -> Estimate:
    return figure if isinstance(figure, Estimate) else Estimate(figure, math.nan, math.nan)


def _apart(places: Mapping[str, float], at: int, count: int) -> dict[str, float]:
    """Move whole-numbered places for method ``at`` of ``count``, so that no two coincide."""
    return {case: x + 0.8 * ((at + 0.5) / count - 0.5) for case, x in places.items()}


def _along(results: Comparison, column: str, sweep: Sweep, axes: Axes) -> None:
    """Draw one sweep. Lines join numbers alone."""
    axes.set(xlabel=plain(sweep.label), ylabel=plain(full_heading(column)))
    looks = styles(results, lines=not sweep.ticks)
    for at, (method, look) in enumerate(looks.items()):
        places = _apart(sweep.values, at, len(looks)) if sweep.ticks else sweep.values
        if points := _points(results, method, column, places):
            x, y, low, high = points
            axes.plot(x, y, **look)
            axes.vlines(x, low, high, color=look["color"], linewidth=0.8)
            if not sweep.ticks:
                axes.fill_between(x, low, high, color=look["color"], alpha=0.15, linewidth=0)
    values = sorted(set(sweep.values.values()))
    gaps = [right - left for left, right in itertools.pairwise(values)]
    if sweep.ticks:
        axes.set_xticks(range(len(sweep.ticks)), [*map(plain, sweep.ticks)])
    elif not gaps or sum(gaps) <= 2 * _MOST_TICKS * min(gaps):
        axes.set_xticks(values if len(values) <= _MOST_TICKS else values[::2])
    if column in _ERRORS:
        _cap_errors(axes)


def _side_by_side(results: Comparison, column: str, width_in: float | None) -> Figure:
    """Give each case a strip, in which each method has a height of its own."""
    looks, places = styles(results, lines=False), {x: at for at, x in enumerate(results.cases)}
    figure = strips([*results.cases], len(looks), width_in)
    (axes,) = figure.axes
    axes.set(xlabel=plain(full_heading(column)))
    for at, (method, look) in enumerate(looks.items()):
        if points := _points(results, method, column, _apart(places, at, len(looks))):
            y, x, low, high = points
            axes.plot(x, y, **look)
            axes.hlines(y, low, high, color=look["color"], linewidth=0.8)
    if column in _ERRORS and axes.get_xlim()[1] > _ERROR_CEILING_DB > axes.dataLim.x0:
        axes.set_xlim(axes.dataLim.x0 - 2, _ERROR_CEILING_DB)
    return finish(figure)


def _check_points(results: Comparison, sweeps: list[Sweep], x: str) -> None:
    """Require few enough panels, and one figure for each point of a line."""
    if len(sweeps) > _MAX_PANELS:
        raise ValueError(
            f"the other settings have {len(sweeps)} combinations, such as {sweeps[0].title}; "
            f"choose at most {_MAX_PANELS} with where"
        )
    for sweep in sweeps:
        cases: dict[tuple[str, float], str] = {}
        for row in (row for row in results.rows if row.case in sweep.values):
            other = cases.setdefault((row.method, sweep.values[row.case]), row.case)
            if other != row.case:
                raise ValueError(
                    f"the cases {other!r} and {row.case!r} have the same settings, so "
                    f"{row.method} has two figures at one {x}; choose the cases with where"
                )


def across_cases(
    results: Comparison, column: str, x: str | None = None, width_in: float | None = None
) -> Figure:
    """Plot one figure of each method, with its interval, against the setting ``x``.

    Without one, lines join the cases of any sweeps that are found, or each case gets a strip.
    """
    results = results.shown()
    if x is not None:
        _check_points(results, sweeps := sweeps_along(results.settings(), x), x)
    elif not 0 < len(sweeps := find_sweeps(results.cases)) <= _MOST_SWEEPS:
        return _side_by_side(results, column, width_in)
    figure = panels([sweep.title for sweep in sweeps], width_in)
    for axes, sweep in zip(figure.axes, sweeps, strict=True):
        _along(results, column, sweep, axes)
    return finish(figure)


def error_against_cost(results: Comparison, width_in: float | None = None) -> Figure:
    """Plot the first case's NMSE against the time for a user."""
    figure = panels([""], width_in)
    (axes,) = figure.axes
    axes.set(xlabel="Time per user (ms)", ylabel="NMSE (dB)", xscale="log")
    looks = styles(results, lines=False)
    for row in results.shown().of_case(next(iter(results.cases))):
        if row.ms_per_user:
            axes.plot(row.ms_per_user, row.nmse_db.value, **looks[row.method] | {"ms": 6})
    return finish(figure)


# Each plot of curves, and the field of a row that holds them.
_CURVES: Mapping[str, tuple[Callable[[Comparison, float | None], Figure], str]] = MappingProxyType(
    {
        "rate_vs_snr": (rate_against_snr, "sum_rate_by_snr"),
        "error_vs_horizon": (error_against_horizon, "nmse_db_by_step"),
        "rate_by_slot": (rate_by_slot, "rate_share_by_step"),
        "error_vs_distance": (error_against_distance, "nmse_db_by_tone"),
        "error_vs_time": (error_against_time, "nmse_db_by_instant"),
    }
)
PLOTS = (*_CURVES, "across_cases")


def _curve_plots(results: Comparison) -> list[str]:
    rows = results.shown().rows
    return [name for name, (_, key) in _CURVES.items() if any(getattr(x, key) for x in rows)]


def plot(results: Comparison, name: str, x: str | None, width_in: float | None) -> Figure:
    """Do :meth:`Results.plot`."""
    columns = [*COLUMNS, *results.metric_names]
    metrics = [key for key in columns if any(row.figure(key) is not None for row in results.rows)]
    if x is not None:
        check_choice(name, "the metric to plot against x", ["across_cases", *metrics])
    elif name in (curves := _curve_plots(results)):
        return _CURVES[name][0](results, width_in)
    else:
        check_choice(name, "the plot's name", [*curves, "across_cases", *metrics])
    return across_cases(results, "nmse_db" if name == "across_cases" else name, x, width_in)


def figures(
    results: Comparison,
    column: str = "nmse_db",
    x: str | None = None,
    width_in: float | None = None,
) -> dict[str, Figure]:
    """Return those of ``PLOTS`` that the results allow. ``column`` is plotted across the cases."""
    found = {name: _CURVES[name][0](results, width_in) for name in _curve_plots(results)}
    if len(results.cases) > 2 or x is not None:
        found["across_cases"] = across_cases(results, column, x, width_in)
    return found
