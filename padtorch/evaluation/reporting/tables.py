"""Results as tables: for the terminal, CSV, Markdown and notebooks."""

import csv
import html
import io
import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from rich import box
from rich.table import Table
from rich.text import Text

from padtorch.core.checks import typed_steps
from padtorch.evaluation.reporting.cells import ALIGNED_COLUMNS as ALIGNED_COLUMNS
from padtorch.evaluation.reporting.cells import (
    COLUMNS,
    DEFAULT_COLUMNS,
    change_text,
    checked_columns,
    expanded,
    figure_text,
    heading,
    is_cost,
    spread_text,
    table_columns,
)
from padtorch.evaluation.reporting.latex import latex_table as latex_table
from padtorch.evaluation.reporting.notes import table_notes
from padtorch.evaluation.reporting.rows import CSV_VERSION, SETTINGS_VERSION, Comparison, Row

_NOTE_WIDTH = 64  # A terminal wraps the notes to the table, however few columns that has.
_MARKDOWN = str.maketrans({c: f"\\{c}" for c in "\\|<*_`[$"} | {"\n": " "})


def _cell(results: Comparison, row: Row, column: str) -> str:
    """Write a figure, its spread over runs, and in brackets its difference from the baseline."""
    spread, change = spread_text(results, row, column), change_text(results, row, column)
    parts = figure_text(results, row, column), spread and f"sd {spread}", change and f"({change})"
    return " ".join(filter(None, parts))


def terminal_table(
    results: Comparison, case: str, columns: Sequence[str] = DEFAULT_COLUMNS
) -> Table:
    """Return one case's table for ``rich``."""
    settings, rows = results.cases[case], results.shown().of_case(case)
    columns = expanded(checked_columns(results, columns), rows)
    every = typed_steps(settings["horizon"])
    scored = settings.get("scored_steps") or every[0 if settings.get("all_slots") else -1 :]
    steps = f"step{'s' * (len(scored) > 1)} {', '.join(f'{step:g}' for step in scored)}"
    steps = f"all steps to {every[-1]:g}" if len(scored) == len(every) > 1 else steps
    skipped = f" ({count} all-zero skipped)" if (count := settings.get("skipped_users")) else ""
    users = f"{settings['users']} user{'s' * (settings['users'] > 1)}"
    caption = (
        f"{users}{skipped}, {steps}; ± is the 95% interval; sum rate "
        f"in bit/s/Hz for {settings['users_per_drop']} users at {results.snr_db:g} dB"
    )
    table = Table(
        title=Text(case, "bold"),
        caption=Text("\n".join([caption, *table_notes(results, rows)])),
        box=box.SIMPLE_HEAD,
        pad_edge=False,
        min_width=_NOTE_WIDTH,
    )
    table.add_column("Method", overflow="fold")
    for key in columns:
        table.add_column(Text(heading(key).replace(" ", "\n", 1)), justify="right", overflow="fold")
    for row in rows:
        cells = (_cell(results, row, key) for key in columns)
        table.add_row(Text(row.method), *cells, style="" if row.kind == "predictor" else "italic")
    return table


def _cells(results: Comparison, columns: Sequence[str]) -> list[list[str]]:
    """Return one table of methods against cases; whichever are more run down the side.

    Counts and times, if among ``columns``, are those of the method's first case.
    """
    results = results.shown()
    columns = table_columns(results, columns)
    shared = [key for key in columns if is_cost(key)]
    figures = [key for key in columns if key not in shared]
    corner = " / ".join(heading(key) for key in figures)
    lines = [[corner, *results.cases, *(heading(key) for key in shared)]]
    for method in dict.fromkeys(row.method for row in results.rows):
        rows = {row.case: row for row in results.rows if row.method == method}
        cells = [
            " / ".join(_cell(results, rows[case], key) for key in figures) if case in rows else ""
            for case in results.cases
        ]
        first = next(iter(rows.values()))
        lines.append([method, *cells, *(COLUMNS[key][1](first) for key in shared)])
    if len(results.cases) == 1 and len(figures) > 1:  # There is room for a column each.
        lines = [[*results.cases, *(heading(key) for key in columns)]]
        lines += [[r.method, *(_cell(results, r, key) for key in columns)] for r in results.rows]
    elif len(results.cases) >= len(lines):
        lines = [list(column) for column in zip(*lines, strict=True)]
    return lines


def markdown_table(
    results: Comparison,
    columns: Sequence[str] = DEFAULT_COLUMNS,
    links: Mapping[str, str] | None = None,
) -> str:
    """Return one Markdown table of methods against cases; whichever are more run down the side.

    Each note is one line below it. ``links`` gives, by a note's code, some Markdown to follow it.

    >>> from padtorch.evaluation import Case, evaluate
    >>> results = evaluate("perfect", Case("Tiny", users=2, history=2, horizon=1))
    >>> print(markdown_table(results, ["rate_share"]).splitlines()[2])
    | Perfect CSI | 100.0 |
    """
    lines = _cells(results, columns)
    lines.insert(1, ["---"] + ["---:"] * (len(lines[0]) - 1))
    table = "".join(f"| {' | '.join(c.translate(_MARKDOWN) for c in line)} |\n" for line in lines)
    notes = [
        f"- {note.translate(_MARKDOWN)} {(links or {}).get(getattr(note, 'code', ''), '')}".rstrip()
        for note in table_notes(results, results.rows)
    ]
    return "\n".join([table, *notes, ""]) if notes else table


def html_table(results: Comparison) -> str:
    """Return one table for each case, as a notebook shows them."""

    def line(tag: str, cells: Sequence[str]) -> str:
        return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

    parts = []
    for case, settings in results.cases.items():
        one = replace(results, rows=results.of_case(case), cases={case: settings})
        head, *body = _cells(one, DEFAULT_COLUMNS)
        parts += ["<table>", line("th", head), *(line("td", cells) for cells in body), "</table>"]
        parts += [f"<p>{html.escape(note)}</p>" for note in table_notes(one, one.rows)]
    # Jupyter would otherwise typeset what stands between two dollar signs.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _csv_cell(value: Any) -> Any:
    """Write a list as a config has it, and keep a spreadsheet from running a name as a formula."""
    if isinstance(value, tuple):
        return json.dumps(value)
    is_formula = isinstance(value, str) and value.lstrip(" ").startswith((*"=+-@", "\t", "\r"))
    return f"'{value}" if is_formula else value


def csv_table(results: Comparison) -> str:
    """Return the text of results.csv: one line for each case and method."""
    text, records = io.StringIO(), results.records()
    since = {key: x for row in results.rows for key, _, x in row.entries()} | {"format_version": 1}
    settings = {key: SETTINGS_VERSION for record in records for key in record if key not in since}
    versions = [CSV_VERSION, *(row.version for row in results.rows), *settings.values()]
    since |= settings
    # The columns of earlier versions keep their places.
    writer = csv.DictWriter(text, sorted(since, key=since.__getitem__))
    writer.writerow({key: _csv_cell(key) for key in since})
    for record in records:
        cells = {key: _csv_cell(value) for key, value in record.items()}
        writer.writerow(cells | {"format_version": max(versions)})  # The oldest that serves.
    return text.getvalue()
