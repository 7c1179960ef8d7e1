"""Laying out a figure at the width at which it is printed."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from padtorch.core.checks import check_range
from padtorch.io.figures import COLUMN_IN, PAGE_IN, Picture, plain

FONT_PT = 8  # That of a caption in IEEE's journals.
_DPI = 200
_LINE_IN = 1.4 * FONT_PT / 72
_LETTER_IN = 0.58 * FONT_PT / 72  # On average.
_NARROWEST_IN = 2.3  # A panel with its labels.
_LABELS_IN = 0.6  # What the y axis takes of that.
_KEY_IN = 0.35  # A legend's line and marker, and the gap between two of its columns.
_TALLEST_IN = 40


def _picture(width_in: float, height_in: float) -> Figure:
    check_range(width_in, "width_in", 2, 100)
    return Picture(figsize=(width_in, height_in), dpi=_DPI, layout="constrained")


def _wrapped(text: str, width_in: float) -> str:
    return textwrap.fill(text, max(8, int(width_in / _LETTER_IN)), break_on_hyphens=False)


def panels(titles: Sequence[str], width_in: float | None) -> Figure:
    """Return a figure with a panel for each title, and as many side by side as stay legible."""
    count = len(titles)
    width_in = (COLUMN_IN if count == 1 else PAGE_IN) if width_in is None else width_in
    wanted = count if count <= 3 else math.ceil(math.sqrt(count))
    cols = max(1, min(wanted, int(width_in / _NARROWEST_IN)))
    rows, panel_in = math.ceil(count / cols), width_in / cols
    titles = [_wrapped(plain(title), panel_in - _LABELS_IN) for title in titles]
    title_in = _LINE_IN * max(len(title.splitlines()) for title in titles)
    figure = _picture(width_in, rows * (min(1.3 + 0.3 * panel_in, 3.2) + title_in))
    for at, title in enumerate(titles, 1):
        axes = figure.add_subplot(rows, cols, at)
        axes.set_title(title, fontsize=FONT_PT)
        axes.grid(color="0.88", linewidth=0.5)
    return figure


def strips(names: Sequence[str], marks: int, width_in: float | None) -> Figure:
    """Return a figure with a strip for each name, in which so many marks fit above each other."""
    width_in = PAGE_IN if width_in is None else width_in
    labels = [_wrapped(plain(name), 0.3 * width_in) for name in names]
    strip_in = max(0.075 * marks, _LINE_IN * max(len(x.splitlines()) + 0.5 for x in labels))
    figure = _picture(width_in, min(0.6 + len(names) * strip_in, _TALLEST_IN))
    axes = figure.add_subplot(ylim=(len(names) - 0.5, -0.5))
    axes.set_yticks(range(len(names)), labels)
    axes.grid(axis="x", color="0.85", linewidth=0.5)
    for at in range(0, len(names), 2):
        axes.axhspan(at - 0.5, at + 0.5, color="0.95", zorder=0)
    return figure


def _entry_in(label: str) -> float:
    """Return the width of a legend's entry."""
    font = FontProperties(size=FONT_PT)
    sizes = (text_to_path.get_text_width_height_descent(x, font, False) for x in label.splitlines())
    return _KEY_IN + max((size[0] for size in sizes), default=0) / 72


def _legend_columns(labels: Sequence[str], width_in: float) -> list[list[int]]:
    """Deal the labels' numbers out as Matplotlib does, to as many columns as fit."""
    widths = np.array([*map(_entry_in, labels)])
    ways = (np.array_split(np.arange(len(labels)), x) for x in range(len(labels), 0, -1))
    fitting = (x for x in ways if len(x) == 1 or sum(widths[at].max() for at in x) <= width_in)
    return [column.tolist() for column in next(fitting)]


def finish(figure: Figure) -> Figure:
    """Size the text, and make the figure taller for one legend below all its panels."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        axes.set_axisbelow(True)
        axes.tick_params(which="both", labelsize=FONT_PT)
        for axis in (axes.xaxis, axes.yaxis):
            axis.label.set_fontsize(FONT_PT)
        handles, names = axes.get_legend_handles_labels()
        entries |= dict(zip(names, handles, strict=True))
    if not entries:
        return figure
    width_in = figure.get_figwidth()
    labels = [_wrapped(name, 0.85 * width_in - _KEY_IN) for name in entries]
    columns = _legend_columns(labels, width_in)
    lines = max(sum(len(labels[at].splitlines()) for at in column) for column in columns)
    figure.set_figheight(figure.get_figheight() + _LINE_IN * (lines + 0.5))
    spacing: Any = {"columnspacing": 0.8, "handletextpad": 0.4, "labelspacing": 0.3, "borderpad": 0}
    place: Any = {"loc": "outside lower center", "ncols": len(columns), "frameon": False}
    figure.legend(entries.values(), labels, fontsize=FONT_PT, **spacing, **place)
    return figure
