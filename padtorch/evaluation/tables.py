"""Results as tables: for the terminal, CSV and Markdown."""

import csv
import io
import math
from collections.abc import Callable, Sequence
from dataclasses import astuple
from types import MappingProxyType

from rich import box
from rich.table import Table
from rich.text import Text

from padtorch.evaluation.results import ESTIMATES, RESULTS_VERSION, Estimate, Results, Row


def _interval(estimate: Estimate, digits: int, factor: float = 1.0) -> str:
    """Write a figure with the wider side of its interval."""
    value, low, high = (factor * x for x in astuple(estimate))
    if value == -math.inf:
        return "exact"
    text = f"{value:.{digits}f}" if abs(value) < 1e6 else f"{value:.1e}"
    margin = max(value - low, high - value)
    return f"{text} ±{margin:.{digits}f}" if margin < 1e6 else text


COLUMNS: MappingProxyType[str, tuple[str, Callable[[Row], str]]] = MappingProxyType(
    {
        "nmse_db": ("NMSE (dB)", lambda row: _interval(row.nmse_db, 1)),
        "mean_nmse": ("Linear NMSE, all steps", lambda row: _interval(row.mean_nmse, 4)),
        "sgcs": ("SGCS", lambda row: _interval(row.sgcs, 3)),
        "sum_rate": ("Sum rate", lambda row: _interval(row.sum_rate, 1)),
        "rate_share": ("Rate share (%)", lambda row: _interval(row.rate_share, 1, 100)),
        "ms_per_user": ("ms per user", lambda r: f"{r.ms_per_user:.2f}" if r.ms_per_user else ""),
        "parameters": ("Parameters", lambda r: "" if r.parameters is None else f"{r.parameters:,}"),
    }
)
DEFAULT_COLUMNS = ("nmse_db", "sum_rate", "rate_share", "ms_per_user")


def terminal_table(results: Results, case: str, columns: Sequence[str] = DEFAULT_COLUMNS) -> Table:
    """Return one case's table for ``rich``."""
    settings = results.cases[case]
    caption = (
        f"{settings['users']} users, step {settings['horizon']}; ± is the 95% interval; sum rate "
        f"in bit/s/Hz for {settings['users_per_drop']} users at {results.snr_db:g} dB"
    )
    table = Table(title=Text(case, "bold"), caption=caption, box=box.SIMPLE_HEAD, pad_edge=False)
    table.add_column("Method", overflow="fold")
    for key in columns:
        table.add_column(COLUMNS[key][0].replace(" ", "\n", 1), justify="right", overflow="fold")
    for row in results.of_case(case):
        cells = (COLUMNS[key][1](row) for key in columns)
        table.add_row(Text(row.method), *cells, style="" if row.kind == "predictor" else "italic")
    return table


def markdown_table(results: Results, columns: Sequence[str] = DEFAULT_COLUMNS) -> str:
    """Return one table of methods against cases; whichever are more run down the side.

    Parameter counts and times, if among ``columns``, are those of the method's first case.
    """
    shared = [key for key in columns if key in ("ms_per_user", "parameters")]
    figures = [key for key in columns if key not in shared]
    corner = " / ".join(COLUMNS[key][0] for key in figures)
    lines = [[corner, *results.cases, *(COLUMNS[key][0] for key in shared)]]
    for method in dict.fromkeys(row.method for row in results.rows):
        rows = {row.case: row for row in results.rows if row.method == method}
        cells = [
            " / ".join(COLUMNS[key][1](rows[case]) for key in figures) if case in rows else ""
            for case in results.cases
        ]
        first = next(iter(rows.values()))
        lines.append([method, *cells, *(COLUMNS[key][1](first) for key in shared)])
    if len(results.cases) >= len(lines):
        lines = [list(column) for column in zip(*lines, strict=True)]
    lines.insert(1, ["---"] + ["---:"] * (len(lines[0]) - 1))
    escapes = str.maketrans({c: f"\\{c}" for c in "\\|<*_`["} | {"\n": " "})
    return "".join(f"| {' | '.join(c.translate(escapes) for c in line)} |\n" for line in lines)


def _text_cell(name: str) -> str:
    """Keep a spreadsheet from running a name as a formula."""
    return f"'{name}" if name.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r")) else name


def csv_table(results: Results) -> str:
    """Return the text of results.csv: one line for each case and method."""
    text = io.StringIO()
    writer = csv.writer(text)
    figures = [key + end for key in ESTIMATES for end in ("", "_low", "_high")]
    writer.writerow(
        ["case", "method", "kind", *figures, "ms_per_user", "parameters", "format_version"]
    )
    for row in results.rows:
        values = [value for key in ESTIMATES for value in astuple(getattr(row, key))]
        names = [_text_cell(row.case), _text_cell(row.method), row.kind]
        writer.writerow([*names, *values, row.ms_per_user, row.parameters, RESULTS_VERSION])
    return text.getvalue()
