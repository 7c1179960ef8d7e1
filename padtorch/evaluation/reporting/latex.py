"""Results as a LaTeX table that fits a paper's column."""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from padtorch.core.checks import check_range
from padtorch.evaluation.reporting.cells import (
    DEFAULT_COLUMNS,
    change_text,
    figure_text,
    full_heading,
    is_cost,
    spread_text,
    table_columns,
)
from padtorch.evaluation.reporting.notes import table_notes
from padtorch.evaluation.reporting.rows import FIELDS, Comparison, Row
from padtorch.io.figures import COLUMN_IN

_ESCAPES = str.maketrans(
    {c: f"\\{c}" for c in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "*": "{*}"}
    | {"±": r"$\pm$", "\N{MINUS SIGN}": "$-$", "Δ": r"$\Delta$", "\n": " "}
)
_PT_PER_IN = 72
_NAMES_PT = 78  # Longer names of methods wrap.
_PADDING_PT = 3  # On each side of a cell.
# Widths at 8 pt, which is \footnotesize in a paper of 10 pt. Words are set in Times.
_DIGIT_PT, _CAPITAL_PT, _LETTER_PT = 4.3, 5.6, 3.7
_WIDTHS_PT = dict.fromkeys(".,/() il", 2.4) | dict.fromkeys("+-±%mw", 6.7)
_BOLD, _SMALL = 1.1, 0.86  # The width of a bold number and of an interval, over the usual one.
_MOST_LINES = 55  # About what a page holds, with the rules and the notes.
_TOO_LONG = "% It is too long for a page; choose fewer columns or cases, or a larger width_in."
_NUMBER = re.compile(r"([-+]?[\d,.]+)(?:e\+?(-?\d+))?(?: ±([\d.]+))?")


class _Column(NamedTuple):
    """A column's headings from the top down, its text for each method, and the best methods."""

    headings: tuple[str, ...]
    cells: dict[str, str]
    best: Sequence[str] = ()


def _text(words: str) -> str:
    """Escape a name or a note, and give it real minus signs and quotation marks."""
    signed = re.sub(r"(?<![^\s(])-(?=\d)", "\N{MINUS SIGN}", words)
    return re.sub(r'"(.*?)"', r"``\1''", signed.translate(_ESCAPES))


def _figure(cell: str, is_best: bool) -> str:
    """Set a number and its interval as maths."""
    if not (found := _NUMBER.fullmatch(cell)):
        return rf"\textbf{{{_text(cell)}}}" if is_best else _text(cell)
    value, exponent, margin = found[1].replace(",", "{,}"), found[2], found[3]
    value += rf"\cdot10^{{{int(exponent)}}}" if exponent else ""
    value = rf"\mathbf{{{value}}}" if is_best else value
    return rf"${value}{{\scriptstyle\pm{margin}}}$" if margin else f"${value}$"


def _width_pt(text: str) -> float:
    """Estimate the width of some text."""
    usual = (_DIGIT_PT if x.isdigit() else _CAPITAL_PT if x.isupper() else _LETTER_PT for x in text)
    return sum(map(_WIDTHS_PT.get, text, usual))


def _longest_word_pt(text: str) -> float:
    return max(map(_width_pt, text.split()), default=0)


def _boxed(text: str, room_pt: float, side: str, alignment: str) -> str:
    """Wrap a text if it is wider than the room."""
    room_pt = max(room_pt, _longest_word_pt(text))
    if _width_pt(text) <= room_pt + 1:
        return _text(text)
    return rf"\parbox[{side}]{{{room_pt:.0f}pt}}{{\{alignment} {_text(text)}\strut}}"


def _cell_pt(cell: str, is_best: bool) -> float:
    value, _, interval = cell.partition(" ")
    return _width_pt(value) * (_BOLD if is_best else 1) + _width_pt(interval) * _SMALL


def _column_pt(column: _Column) -> float:
    """Estimate a column's width. Its own heading wraps, so only the longest word counts."""
    cells = (_cell_pt(cell, method in column.best) for method, cell in column.cells.items())
    return max([*cells, _longest_word_pt(column.headings[-1])]) + 2 * _PADDING_PT


def _best(rows: Sequence[Row], key: str, cells: dict[str, str]) -> list[str]:
    """Name the best predictor, and those that the table's digits do not tell from it."""
    choose = FIELDS[key].best if key in FIELDS else None
    figures = {row.method: row.figure(key) for row in rows if row.kind == "predictor"}
    values = {name: getattr(x, "value", x) for name, x in figures.items() if x is not None}
    values = {name: x for name, x in values.items() if not math.isnan(x)}
    if choose is None or not values:
        return []
    printed = {name: cells[name].partition(" ")[0] for name in values}
    return [name for name in values if printed[name] == printed[choose(values, key=values.get)]]


def _figure_columns(
    results: Comparison, rows: Sequence[Row], key: str, headings: tuple[str, ...]
) -> list[_Column]:
    """Return the column of a figure, and those of its spread and its difference, if it has any."""
    own, spreads, changes = (
        {row.method: write(results, row, key) for row in rows}
        for write in (figure_text, spread_text, change_text)
    )
    beside = [_Column((*headings, name), x) for name, x in (("sd", spreads), ("Δ", changes))]
    beside = [column for column in beside if any(column.cells.values())]
    first = _Column((*headings, "Mean") if beside else headings, own, _best(rows, key, own))
    return [first, *beside] if any(own.values()) else []


def _case_headings(names: Sequence[str]) -> dict[str, tuple[str, ...]]:
    """Split names such as "30 km/h, 5 dB" into levels, as far as neighbours share their start."""
    parts = [name.split(", ") for name in names]
    shared = 0
    while shared + 1 < min(map(len, parts)) and any(
        left[: shared + 1] == right[: shared + 1] for left, right in itertools.pairwise(parts)
    ):
        shared += 1
    return {
        name: (*x[:shared], ", ".join(x[shared:])) for name, x in zip(names, parts, strict=True)
    }


def _columns(results: Comparison, keys: Sequence[str]) -> list[_Column]:
    """Group the cases under each figure, or the figures under a single case."""
    names, found = [*results.cases], []
    firsts = [*{row.method: row for row in reversed(results.rows)}.values()]
    for key in keys:
        if len(names) == 1:
            found += _figure_columns(results, results.rows, key, (*names, full_heading(key)))
        elif is_cost(key):
            found += _figure_columns(results, firsts, key, (full_heading(key),))
        else:
            for name, levels in _case_headings(names).items():
                rows = results.of_case(name)
                found += _figure_columns(results, rows, key, (full_heading(key), *levels))
    return found


def _groups(columns: Sequence[_Column], level: int) -> list[list[_Column]]:
    """Gather the neighbours that share their headings down to this level."""
    return [[*x] for _, x in itertools.groupby(columns, lambda x: x.headings[: level + 1])]


def _blocks(columns: Sequence[_Column], room_pt: float, level: int = 0) -> list[list[_Column]]:
    """Deal the columns out to blocks that fit the room. A group is split only if it is too wide."""

    def fits(block: Sequence[_Column]) -> bool:
        return len(block) == 1 or sum(map(_column_pt, block)) <= room_pt

    blocks: list[list[_Column]] = []
    for group in _groups(columns, level):
        if not fits(group):
            blocks += _blocks(group, room_pt, level + 1)
        elif blocks and fits(blocks[-1] + group):
            blocks[-1] += group
        else:
            blocks.append(group)
    return blocks


def _fitted_blocks(columns: Sequence[_Column], room_pt: float) -> list[list[_Column]]:
    """Blocks share the table's columns, so narrow them until their widest ones fit together."""
    for share in (1.0, 0.9, 0.8, 0.7):
        blocks = _blocks(columns, share * room_pt)
        widths = itertools.zip_longest(*(map(_column_pt, block) for block in blocks), fillvalue=0)
        if sum(map(max, widths)) <= room_pt:
            break
    return blocks


def _line(cells: Sequence[str]) -> str:
    return " & ".join(cells) + r" \\"


def _heading_cell(text: str, group: Sequence[_Column]) -> str:
    """Centre a heading over its columns."""
    content = _boxed(text, sum(map(_column_pt, group)) - 2 * _PADDING_PT, "b", "centering")
    return rf"\multicolumn{{{len(group)}}}{{c}}{{{content}}}"


def _lowered(column: _Column, depth: int) -> _Column:
    """Move a column's only heading down to the last line."""
    above = ("",) * (depth - 1) if len(column.headings) == 1 else ()
    return column._replace(headings=above + column.headings)


def _head(block: Sequence[_Column], width: int) -> Iterator[str]:
    """Yield a line for each level of headings, and rules under those that span others."""
    depth = max(len(column.headings) for column in block)
    block = [_lowered(column, depth) for column in block]
    for level in range(depth):
        cells, rules, first = ["Method" if level == depth - 1 else ""], [], 2
        for group in _groups(block, level):
            text, *below = group[0].headings[level:] or [""]
            cells.append(_heading_cell(text, group))
            if text and below:
                rules.append(rf"\cmidrule(lr){{{first}-{first + len(group) - 1}}}")
            first += len(group)
        yield _line(cells + [""] * (width - len(block)))
        if rules:
            yield " ".join(rules)


def _block(block: Sequence[_Column], methods: Sequence[str], width: int) -> list[str]:
    """Return the lines of some columns, in a table that has ``width`` of them."""
    body = [
        [
            _boxed(name, _NAMES_PT, "t", "raggedright"),
            *(_figure(x.cells.get(name, ""), name in x.best) for x in block),
        ]
        for name in methods
        if any(column.cells.get(name) for column in block)
    ]
    padded = (_line(cells + [""] * (width - len(block))) for cells in body)
    return [*_head(block, width), r"\midrule", *padded]


def _legend(columns: Sequence[_Column]) -> list[str]:
    has_intervals = any("±" in cell for column in columns for cell in column.cells.values())
    found = ["Bold marks the best predictor."] * any(column.best for column in columns)
    return found + ["± is the 95% interval."] * has_intervals


def latex_table(
    results: Comparison, columns: Sequence[str] = DEFAULT_COLUMNS, width_in: float | None = None
) -> str:
    """Return a table for LaTeX with ``booktabs``: methods down the side, and the notes below.

    Columns that do not fit into ``width_in``, by default a column of 3.5 inches, go on underneath.

    >>> from padtorch.evaluation import Case, evaluate
    >>> results = evaluate("perfect", Case("Tiny", users=2, history=2, horizon=1))
    >>> "Perfect CSI & $100.0$" in latex_table(results, ["rate_share"])
    True
    """
    check_range(width_in := COLUMN_IN if width_in is None else width_in, "width_in", 1, 100)
    results = results.shown()
    methods = [*dict.fromkeys(row.method for row in results.rows)]
    found = _columns(results, table_columns(results, columns))
    names_pt = max(max(min(_width_pt(x), _NAMES_PT), _longest_word_pt(x)) for x in methods)
    blocks = _fitted_blocks(found, width_in * _PT_PER_IN - names_pt - 2 * _PADDING_PT)
    width = max(map(len, blocks), default=0)
    body = "\n\\midrule\n".join("\n".join(_block(x, methods, width)) for x in blocks)
    notes = " ".join([*_legend(found), *table_notes(results, results.rows, "Δ is")])
    is_too_long = body.count("\\\\\n") > _MOST_LINES
    lines = [
        r"% This needs \usepackage{booktabs}.",
        _TOO_LONG if is_too_long else "",
        r"\begin{minipage}{\linewidth}",
        rf"\centering\footnotesize\setlength{{\tabcolsep}}{{{_PADDING_PT}pt}}",
        rf"\begin{{tabular}}{{l{'r' * width}}}",
        *(r"\toprule", body, r"\bottomrule"),
        r"\end{tabular}",
        rf"\par\smallskip\parbox{{\linewidth}}{{{_text(notes)}}}" if notes else "",
        r"\end{minipage}",
    ]
    return "".join(f"{line}\n" for line in lines if line)
