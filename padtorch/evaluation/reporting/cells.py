"""The text of a table's cells, whatever its format."""

import math
from collections.abc import Callable, Sequence
from dataclasses import astuple, replace
from functools import partial
from types import MappingProxyType
from typing import Any

from padtorch.core.checks import check_choice
from padtorch.evaluation.reporting.rows import FIELDS, Comparison, Estimate, Row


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
LINK_COLUMNS = ("throughput", "bler")
ALIGNED_COLUMNS = ("aligned_nmse_db", "sgcs", "sum_rate", "rate_share", "ms_per_user")


def heading(column: str) -> str:
    """Return that of one of ``COLUMNS``. A user's own metric goes by its name."""
    return COLUMNS[column][0] if column in COLUMNS else column


def full_heading(column: str) -> str:
    """Add the sum rate's unit, which the terminal gives below its table."""
    return heading(column) + " (bit/s/Hz)" * (column == "sum_rate")


def expanded(columns: Sequence[str], rows: Sequence[Row]) -> list[str]:
    """Let the preparation's cost follow the methods' own, and a user's metrics the default ones."""
    found = []
    for column in columns:
        beside = f"preparation_{column}"
        known = any(getattr(row, beside, None) is not None for row in rows)
        found += [column, beside] if known else [column]
    if tuple(columns) == DEFAULT_COLUMNS:
        found += [name for row in rows for name in row.metrics or ()]
    return list(dict.fromkeys(found))


def checked_columns(results: Comparison, columns: Sequence[str]) -> Sequence[str]:
    """Require columns that a table of these results can have."""
    for column in columns:
        check_choice(column, "each entry of columns", [*COLUMNS, *results.metric_names])
    return columns


def table_columns(results: Comparison, columns: Sequence[str]) -> list[str]:
    """Return the columns of a table of all cases."""
    return expanded(checked_columns(results, columns), results.of_case(next(iter(results.cases))))


def is_cost(column: str) -> bool:
    """Tell the counts and times, of which a table of all cases gives each method's first."""
    return column in COLUMNS and column.endswith(("per_user", "parameters"))


def _digits(results: Comparison, column: str) -> int:
    """Return the decimals that show three digits of the largest value of a user's own metric."""
    figures = (row.figure(column) for row in results.rows)
    largest = max((abs(x.value) for x in figures if x and math.isfinite(x.value)), default=0)
    return max(1, 2 - math.floor(math.log10(largest or 1)))


def _in_column(results: Comparison, row: Row, column: str, figure: Any) -> str:
    if column not in COLUMNS:
        return _interval(figure, _digits(results, column))
    return COLUMNS[column][1](replace(row, **{column: figure}))


def figure_text(results: Comparison, row: Row, column: str) -> str:
    """Write a figure, with its interval if it has one."""
    return _in_column(results, row, column, row.figure(column))


def spread_text(results: Comparison, row: Row, column: str) -> str:
    """Write a figure's standard deviation, if the row has several runs."""
    spread = (row.spread or {}).get(column)
    if spread is None or (row.runs or 0) < 2:
        return ""
    return _in_column(results, row, column, Estimate(spread, spread, spread))


def change_text(results: Comparison, row: Row, column: str) -> str:
    """Write a figure's difference from the baseline, if it has one."""
    change = (row.differences or {}).get(column)
    if change is None or not math.isfinite(change.value) or astuple(change) == (0, 0, 0):
        return ""
    return "+" * (change.value >= 0) + _in_column(results, row, column, change)
