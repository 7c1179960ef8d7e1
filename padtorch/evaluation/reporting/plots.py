"""Results as plots."""

import math
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import astuple
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from padtorch.core.checks import band_tones, typed_steps
from padtorch.evaluation.reporting.rows import Comparison, Row
from padtorch.evaluation.reporting.styles import styles
from padtorch.evaluation.reporting.sweeps import Sweep, find_sweeps
from padtorch.evaluation.reporting.tables import heading
from padtorch.io.figures import Picture, plain

_MAX_PANELS = 24
_MOST_SWEEPS = 6
_ERROR_CEILING_DB = 12.0  # A diverged method must not flatten the others.


def _finish(figure: Figure, panels: Sequence[Axes]) -> Figure:
    entries: dict[str, Any] = {}
    for axes in panels:
        axes.grid(alpha=0.3)
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    figure.legend(entries.values(), entries, loc="outside right center", frameon=False)
    return figure


def _cap_errors(axes: Axes) -> None:
    low, high = axes.get_ylim()
    lowest = axes.dataLim.y0
    if high > _ERROR_CEILING_DB > lowest:
        axes.set_ylim(max(low, lowest - 2), _ERROR_CEILING_DB)


def _panels(count: int) -> tuple[Figure, list[Axes]]:
    cols = count if count <= 3 else math.ceil(math.sqrt(count))
    rows = math.ceil(count / cols)
    figure = Picture(figsize=(4.2 * cols + 2.6, 3.5 * rows + 0.3), layout="constrained")
    return figure, [figure.add_subplot(rows, cols, at + 1) for at in range(count)]


def _by_case(
    results: Comparison, x_label: str, y_label: str, curve: Callable[[Row], tuple[Any, list[float]]]
) -> Figure:
    results = results.shown()
    cases = [case for case in results.cases if any(curve(row)[1] for row in results.of_case(case))]
    cases, looks = cases[:_MAX_PANELS], styles(results)
    figure, panels = _panels(len(cases))
    for axes, case in zip(panels, cases, strict=True):
        axes.set(xlabel=x_label, ylabel=y_label)
        axes.set_title(plain(case), fontsize="medium")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
        for row in results.of_case(case):
            x, y = curve(row)
            if any(math.isfinite(value) for value in y):
                axes.plot(x, y, **looks[row.method])
    return _finish(figure, figure.axes)


def _steps(results: Comparison, row: Row) -> tuple[float, ...]:
    return typed_steps(results.cases[row.case]["horizon"])


def rate_by_slot(results: Comparison) -> Figure:
    """Plot the rate share in each slot, for the cases that score all slots."""

    def curve(row: Row) -> tuple[Any, list[float]]:
        slots = results.cases[row.case].get("scored_steps") or _steps(results, row)
        return slots, [100 * share for share in row.rate_share_by_step or ()]

    return _by_case(results, "Slots after the newest sounding", "Rate share (%)", curve)


def error_against_distance(results: Comparison) -> Figure:
    """Plot the NMSE of each tone, for the cases with a target band. Sounded tones are at 0."""

    def curve(row: Row) -> tuple[Any, list[float]]:
        case = results.cases[row.case]
        tones = band_tones(case.get("target_band")) or range(0)
        last = (
            case.get("sounded_tones") or (case["scenario"] or {}).get("subcarriers") or tones.start
        ) - 1
        return [tone - min(max(tone, 0), last) for tone in tones], row.nmse_db_by_tone or []

    return _by_case(results, "Tones from the sounded band", "NMSE (dB)", curve)


def error_against_time(results: Comparison) -> Figure:
    """Plot the NMSE against the soundings for which users have been followed."""

    def curve(row: Row) -> tuple[Any, list[float]]:
        return results.cases[row.case].get("instants"), row.nmse_db_by_instant or []

    figure = _by_case(results, "Soundings since the user joined", "NMSE (dB)", curve)
    for axes in figure.axes:
        axes.set_xscale("log", base=2)
        axes.xaxis.set_major_formatter("{x:g}")
        _cap_errors(axes)
    return figure


def rate_against_snr(results: Comparison) -> Figure:
    """Plot the sum rate against the receiver SNR, one panel for each case."""
    snrs = results.curve_snrs_db
    return _by_case(results, "SNR (dB)", "Sum rate (bit/s/Hz)", lambda r: (snrs, r.sum_rate_by_snr))


def error_against_horizon(results: Comparison) -> Figure:
    """Plot the NMSE against the step."""
    figure = _by_case(
        results, "Steps ahead", "NMSE (dB)", lambda r: (_steps(results, r), r.nmse_db_by_step)
    )
    for axes in figure.axes:
        _cap_errors(axes)
    return figure


def _points(results: Comparison, method: str, column: str, places: Mapping[str, float]) -> Any:
    """Return a method's places, figures and interval ends, in the order of the places."""
    factor = 100 if column in ("rate_share", "bler") else 1
    found = [
        (places[row.case], *(factor * x for x in astuple(estimate)))
        for row in results.shown().rows
        if row.method == method and row.case in places and (estimate := row.figure(column))
    ]
    return list(zip(*sorted(x for x in found if math.isfinite(x[1])), strict=True))


def _along_sweeps(results: Comparison, column: str, sweeps: list[Sweep]) -> Figure:
    figure, panels = _panels(len(sweeps))
    for axes, sweep in zip(panels, sweeps, strict=True):
        axes.set(xlabel=plain(sweep.label), ylabel=plain(heading(column)))
        axes.set_title(plain(sweep.title), fontsize="medium")
        for method, look in styles(results).items():
            if points := _points(results, method, column, sweep.values):
                axes.plot(*points[:2], **look)
                axes.vlines(points[0], *points[2:], color=look["color"], alpha=0.5)
        if column == "nmse_db":
            _cap_errors(axes)
    return _finish(figure, panels)


def _side_by_side(results: Comparison, column: str) -> Figure:
    """Give each case a strip, in which each method has a height of its own."""
    cases, looks = list(results.cases), styles(results)
    height = min(1.0 + len(cases) * max(0.4, 0.1 * len(looks)), 40)
    figure = Picture(figsize=(9, max(height, 0.6 + 0.24 * len(looks))), layout="constrained")
    axes = figure.add_subplot(xlabel=plain(heading(column)), ylim=(len(cases) - 0.5, -0.5))
    for at, (method, look) in enumerate(looks.items()):
        shift = 0.8 * ((at + 0.5) / len(looks) - 0.5)
        if points := _points(results, method, column, {x: n + shift for n, x in enumerate(cases)}):
            marked = {"marker": {"--": "|", "-.": "1"}.get(look.get("linestyle", ""), "+")}
            axes.plot(points[1], points[0], **marked | look | {"linestyle": "none"})
            axes.hlines(points[0], *points[2:], color=look["color"], alpha=0.5)
    for at in range(0, len(cases), 2):
        axes.axhspan(at - 0.5, at + 0.5, color="0.95", zorder=0)
    axes.set_yticks(range(len(cases)), [textwrap.fill(plain(case), 26) for case in cases])
    if column == "nmse_db" and axes.get_xlim()[1] > _ERROR_CEILING_DB > axes.dataLim.x0:
        axes.set_xlim(axes.dataLim.x0 - 2, _ERROR_CEILING_DB)
    _finish(figure, [axes])
    axes.grid(False, axis="y")
    return figure


def across_cases(results: Comparison, column: str) -> Figure:
    """Plot one figure of each method, with its interval. Lines join the cases of a sweep alone."""
    sweeps = find_sweeps(results.cases)
    if 0 < len(sweeps) <= _MOST_SWEEPS:
        return _along_sweeps(results, column, sweeps)
    return _side_by_side(results, column)


def error_against_cost(results: Comparison) -> Figure:
    """Plot the first case's NMSE against the time for a user."""
    figure, (axes,) = _panels(1)
    axes.set(xlabel="Time per user (ms)", ylabel="NMSE (dB)", xscale="log")
    looks, first = styles(results), next(iter(results.cases))
    for row in results.shown().rows:
        if row.case == first and row.ms_per_user:
            look = looks[row.method] | {"linestyle": "none", "ms": 7}
            axes.plot(row.ms_per_user, row.nmse_db.value, **look)
    return _finish(figure, [axes])


PLOTS = (
    "rate_vs_snr",
    "error_vs_horizon",
    "across_cases",
    "rate_by_slot",
    "error_vs_distance",
    "error_vs_time",
)


def figures(results: Comparison, column: str = "nmse_db") -> dict[str, Figure]:
    """Return those of ``PLOTS`` that the results allow. ``column`` is plotted across the cases."""
    found = {
        "rate_vs_snr": rate_against_snr(results),
        "error_vs_horizon": error_against_horizon(results),
    }
    if len(results.cases) > 2:
        found["across_cases"] = across_cases(results, column)
    if any(row.rate_share_by_step for row in results.rows):
        found["rate_by_slot"] = rate_by_slot(results)
    if any(row.nmse_db_by_tone for row in results.shown().rows):
        found["error_vs_distance"] = error_against_distance(results)
    if any(row.nmse_db_by_instant for row in results.rows):
        found["error_vs_time"] = error_against_time(results)
    return found
