"""Results as plots. A method keeps its colour and marker in all of them."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from padtorch.core.checks import band_tones, typed_steps
from padtorch.evaluation.rows import Comparison, Row
from padtorch.evaluation.tables import COLUMNS
from padtorch.io.figures import Picture, plain

_MAX_PANELS = 24
_HUES = (0, 1, 2, 3, 4, 5, 6, 9, 8)  # Grey is kept for the references.
_ERROR_CEILING_DB = 12.0  # A diverged method must not flatten the others.


def _styles(results: Comparison) -> dict[str, dict[str, Any]]:
    styles: dict[str, dict[str, Any]] = {}
    counts = {True: 0, False: 0}
    for method, kind in {row.method: row.kind for row in results.rows}.items():
        at = counts[kind == "predictor"]
        counts[kind == "predictor"] += 1
        if kind == "predictor":
            color = colormaps["tab10"](_HUES[at % len(_HUES)])
            look = {"color": color, "marker": "osD^vPX<>*h"[at % 11], "ms": 4}
        else:
            look = {"color": ("0", "0.35", "0.55")[at % 3], "linestyle": ("--", "-.", ":")[at % 3]}
        styles[method] = look | {"label": plain(method)}
    return styles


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


def _by_case(
    results: Comparison, x_label: str, y_label: str, curve: Callable[[Row], tuple[Any, list[float]]]
) -> Figure:
    cases = [case for case in results.cases if any(curve(row)[1] for row in results.of_case(case))]
    cases, styles = cases[:_MAX_PANELS], _styles(results)
    cols = len(cases) if len(cases) <= 3 else math.ceil(math.sqrt(len(cases)))
    rows = math.ceil(len(cases) / cols)
    figure = Picture(figsize=(4.6 * cols + 3.2, 3.8 * rows + 0.3), layout="constrained")
    for at, case in enumerate(cases, 1):
        axes = figure.add_subplot(rows, cols, at, xlabel=x_label, ylabel=y_label)
        axes.set_title(plain(case), fontsize="medium")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
        for row in results.of_case(case):
            x, y = curve(row)
            if any(math.isfinite(value) for value in y):
                axes.plot(x, y, **styles[row.method])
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
    """Plot the NMSE against the step, one panel for each case."""

    figure = _by_case(
        results, "Steps ahead", "NMSE (dB)", lambda r: (_steps(results, r), r.nmse_db_by_step)
    )
    for axes in figure.axes:
        _cap_errors(axes)
    return figure


def across_cases(results: Comparison, column: str) -> Figure:
    """Plot one figure of each method, with its interval, across the cases."""
    cases, factor = list(results.cases), 100 if column == "rate_share" else 1
    figure = Picture(figsize=(7.5 + 0.3 * min(len(cases), 60), 5), layout="constrained")
    axes = figure.add_subplot(ylabel=COLUMNS[column][0])
    for method, style in _styles(results).items():
        found = [
            (cases.index(r.case), getattr(r, column)) for r in results.rows if r.method == method
        ]
        if points := [(x, e) for x, e in found if e and math.isfinite(e.value)]:
            x = [at for at, _ in points]
            value, low, high = (
                [factor * getattr(e, k) for _, e in points] for k in ("value", "low", "high")
            )
            axes.plot(x, value, **style)
            axes.vlines(x, low, high, color=style["color"], alpha=0.5)
    axes.set_xticks(range(len(cases)), [plain(case) for case in cases], rotation=35, ha="right")
    if column == "nmse_db":
        _cap_errors(axes)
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
    if any(row.nmse_db_by_tone for row in results.rows):
        found["error_vs_distance"] = error_against_distance(results)
    if any(row.nmse_db_by_instant for row in results.rows):
        found["error_vs_time"] = error_against_time(results)
    return found
