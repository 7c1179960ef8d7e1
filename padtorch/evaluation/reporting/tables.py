"""Results as tables: for the terminal, CSV, Markdown, LaTeX and notebooks."""

import csv
import html
import io
import math
from collections.abc import Callable, Sequence
from dataclasses import astuple, replace
from functools import partial
from types import MappingProxyType
from typing import Any

from rich import box
from rich.table import Table
from rich.text import Text

from padtorch.core.checks import check_choice, typed_steps
from padtorch.core.notes import Note
from padtorch.evaluation.reporting.rows import CSV_VERSION, FIELDS, Comparison, Estimate, Row
from padtorch.task.wording import adapted_methods, fills_gaps


def _interval(estimate: Estimate | None, digits: int, factor: float = 1.0) -> str:
    """Write a figure with the wider side of its interval, rounded up."""
    if estimate is None:
        return ""
    value, low, high = (factor * x for x in astuple(estimate))
    if value == -math.inf:
        return "exact"
    text = f"{value:.{digits}f}" if abs(value) < 1e6 else f"{value:.1e}"
    margin = max(value - low, high - value)
    if not 1e-9 < margin < 1e6:
        return text
    return f"{text} ±{math.ceil(margin * 10**digits - 1e-9) / 10**digits:.{digits}f}"


def _written(key: str, row: Row) -> str:
    """Write one field of a row, as its column says."""
    column, value = FIELDS[key], getattr(row, key)
    if value is None or column.kind == "estimate":
        return _interval(value, column.digits, column.factor)
    if key.endswith("_db"):
        return _interval(Estimate(value, value, value), column.digits)
    return f"{value * column.factor:,.{column.digits}f}"


COLUMNS: MappingProxyType[str, tuple[str, Callable[[Row], str]]] = MappingProxyType(
    {key: (x.heading, partial(_written, key)) for key, x in FIELDS.items() if x.heading}
)
DEFAULT_COLUMNS = ("nmse_db", "p99_nmse_db", "sum_rate", "rate_share", "ms_per_user")
ALIGNED_COLUMNS = ("aligned_nmse_db", "sgcs", "sum_rate", "rate_share", "ms_per_user")
_ALIGNED_NOTE = (
    "{} soundings were aligned before predicting: each one's random phase, timing and gain were "
    "removed. Nobody can predict those, so the NMSE does not count them."
)
_RUNS_NOTE = "{} is the mean over runs ({} in all), and sd is the standard deviation between them."
_ABOVE_ALL_NOTE = (
    "A rate share is above 100% because zero-forcing on the true channel is not the best precoder: "
    "where users are hard to tell apart, or the SNR is low, its nulls cost more than they gain, "
    "and a wrong channel may do better."
)
_ALL = 1.0005  # A larger share is printed as more than 100.0.
_GRID_NOTE = (
    "Filling the gaps costs about 3 dB on the NR link. To get the soundings as they are, a model "
    "names times in its forward, and also observed if they are partial."
)
_MARKDOWN = str.maketrans({c: f"\\{c}" for c in "\\|<*_`[$"} | {"\n": " "})
_LATEX = str.maketrans(
    {c: f"\\{c}" for c in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "*": "{*}"}
    | {"±": r"$\pm$", "\n": " "}
)


def heading(column: str) -> str:
    """Return that of one of ``COLUMNS``. A user's own metric goes by its name."""
    return COLUMNS[column][0] if column in COLUMNS else column


def _expanded(columns: Sequence[str], rows: Sequence[Row]) -> list[str]:
    """Let the preparation's cost follow the methods' own, and a user's metrics the default ones."""
    found = []
    for column in columns:
        beside = f"preparation_{column}"
        known = any(getattr(row, beside, None) is not None for row in rows)
        found += [column, beside] if known else [column]
    if tuple(columns) == DEFAULT_COLUMNS:
        found += [name for row in rows for name in row.metrics or ()]
    return list(dict.fromkeys(found))


def _digits(results: Comparison, column: str) -> int:
    """Return the decimals that show three digits of the largest value of a user's own metric."""
    figures = (row.figure(column) for row in results.rows)
    largest = max((abs(x.value) for x in figures if x and math.isfinite(x.value)), default=0)
    return max(1, 2 - math.floor(math.log10(largest or 1)))


def _cell(results: Comparison, row: Row, column: str) -> str:
    """Write a figure, its spread over runs, and in brackets its difference from the baseline."""

    def write(figure: Any) -> str:
        if column not in COLUMNS:
            return _interval(figure, _digits(results, column))
        return COLUMNS[column][1](replace(row, **{column: figure}))

    text = write(row.figure(column))
    if (row.runs or 0) > 1 and (spread := (row.spread or {}).get(column)) is not None:
        text += f" sd {write(Estimate(spread, spread, spread))}"
    change = (row.differences or {}).get(column)
    if change is None or not math.isfinite(change.value) or astuple(change) == (0, 0, 0):
        return text
    return f"{text} ({'+' * (change.value >= 0)}{write(change)})"


def _notes(results: Comparison, rows: Sequence[Row]) -> list[str]:
    """Say how methods were fitted to a sounding or a band, and what was skipped."""
    methods: dict[Note, dict[str, None]] = {}
    for row in rows:
        if row.adapter:
            methods.setdefault(row.adapter, {})[row.method] = None
    aligned = dict.fromkeys(row.case for row in rows if results.cases[row.case].get("aligned"))
    names = [f'"{case}"' for case in aligned]
    named = " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
    where = "The" if len(aligned) == len({row.case for row in rows}) else f"In {named}, the"
    notes = [_ALIGNED_NOTE.format(where)] if aligned else []
    if baseline := results.run.get("baseline"):
        notes.append(f"Brackets hold the difference from {baseline}, with its paired interval.")
    if streams := results.run.get("streams"):
        notes.append(f"Each user gets {streams} streams.")
    notes += dict.fromkeys(_RUNS_NOTE.format(row.method, row.runs) for row in rows if row.runs)
    notes += [_ABOVE_ALL_NOTE] * any(row.rate_share.value >= _ALL for row in rows)
    cases = dict.fromkeys(row.case for row in rows)
    for kind in ("leaks", "notes"):
        notes += dict.fromkeys(x for case in cases for x in results.cases[case].get(kind, ()))
    notes += [f"{adapted_methods(note)}: {', '.join(names)}." for note, names in methods.items()]
    return notes + [_GRID_NOTE] * any(map(fills_gaps, methods))


def terminal_table(
    results: Comparison, case: str, columns: Sequence[str] = DEFAULT_COLUMNS
) -> Table:
    """Return one case's table for ``rich``."""
    settings, rows = results.cases[case], results.shown().of_case(case)
    columns = _expanded(columns, rows)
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
        caption=Text("\n".join([caption, *_notes(results, results.of_case(case))])),
        box=box.SIMPLE_HEAD,
        pad_edge=False,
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
    for column in columns:
        check_choice(column, "each entry of columns", [*COLUMNS, *results.metric_names])
    results = results.shown()
    columns = _expanded(columns, results.of_case(next(iter(results.cases))))
    shared = [key for key in columns if key in COLUMNS and key.endswith(("per_user", "parameters"))]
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


def markdown_table(results: Comparison, columns: Sequence[str] = DEFAULT_COLUMNS) -> str:
    """Return one Markdown table of methods against cases; whichever are more run down the side.

    >>> from padtorch.evaluation import Case, evaluate
    >>> results = evaluate("perfect", Case("Tiny", users=2, history=2, horizon=1))
    >>> print(markdown_table(results, ["rate_share"]).splitlines()[2])
    | Perfect CSI | 100.0 |
    """
    lines = _cells(results, columns)
    lines.insert(1, ["---"] + ["---:"] * (len(lines[0]) - 1))
    table = "".join(f"| {' | '.join(c.translate(_MARKDOWN) for c in line)} |\n" for line in lines)
    notes = " ".join(_notes(results, results.rows)).translate(_MARKDOWN)
    return f"{table}\n{notes}\n" if notes else table


def latex_table(results: Comparison, columns: Sequence[str] = DEFAULT_COLUMNS) -> str:
    """Return the same table as a LaTeX ``tabular``.

    >>> from padtorch.evaluation import Case, evaluate
    >>> results = evaluate("perfect", Case("Tiny", users=2, history=2, horizon=1))
    >>> print(latex_table(results, ["rate_share"]).splitlines()[0][1:])
    begin{tabular}{lr}
    """
    cells = _cells(results, columns)
    head, *body = (" & ".join(cell.translate(_LATEX) for cell in line) + r" \\" for line in cells)
    width = len(cells[0])
    notes = [
        rf"\multicolumn{{{width}}}{{l}}{{{n.translate(_LATEX)}}} \\"
        for n in _notes(results, results.rows)
    ]
    begin = rf"\begin{{tabular}}{{l{'r' * (width - 1)}}}"
    lines = [begin, r"\hline", head, r"\hline", *body, r"\hline", *notes, r"\end{tabular}", ""]
    return "\n".join(lines)


def html_table(results: Comparison) -> str:
    """Return one table for each case, as a notebook shows them."""

    def line(tag: str, cells: Sequence[str]) -> str:
        return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

    parts = []
    for case, settings in results.cases.items():
        one = replace(results, rows=results.of_case(case), cases={case: settings})
        head, *body = _cells(one, DEFAULT_COLUMNS)
        parts += ["<table>", line("th", head), *(line("td", cells) for cells in body), "</table>"]
        parts += [f"<p>{html.escape(note)}</p>" for note in _notes(one, one.rows)]
    # Jupyter would otherwise typeset what stands between two dollar signs.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _text_cell(name: str) -> str:
    """Keep a spreadsheet from running a name as a formula."""
    return f"'{name}" if name.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r")) else name


def csv_table(results: Comparison) -> str:
    """Return the text of results.csv: one line for each case and method."""
    text = io.StringIO()
    version = max([CSV_VERSION, *(row.version for row in results.rows)])  # The oldest that serves.
    records = [record | {"format_version": version} for record in results.records()]
    # The columns of earlier versions keep their places.
    since = {key: x for row in results.rows for key, _, x in row.entries()} | {"format_version": 1}
    writer = csv.DictWriter(text, sorted(since, key=since.__getitem__))
    writer.writerow({key: _text_cell(key) for key in since})
    writer.writerows(r | {key: _text_cell(r[key]) for key in ("case", "method")} for r in records)
    return text.getvalue()
