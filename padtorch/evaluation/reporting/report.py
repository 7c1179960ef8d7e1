"""The folder of files that a comparison leaves."""

import itertools
import os
from collections.abc import Sequence
from pathlib import Path

from padtorch.core.checks import check_choice
from padtorch.evaluation.reporting.cells import is_cost
from padtorch.evaluation.reporting.plots import PLOTS, figures
from padtorch.evaluation.reporting.results import Results
from padtorch.evaluation.reporting.tables import (
    DEFAULT_COLUMNS,
    csv_table,
    latex_table,
    markdown_table,
)
from padtorch.io.atomic import atomic_path, check_free, replacing
from padtorch.io.figures import FORMATS, save_figure

_TABLES = ("results.json", "results.csv", "results.md", "results.tex")
REPORT_FILES = (*_TABLES, *(f"{name}.{kind}" for name in PLOTS for kind in FORMATS))


def check_folder(folder: Path, overwrite: bool) -> None:
    """Refuse a folder whose results would be replaced unasked, or that cannot be written."""
    blocker = next((x for x in (folder, *folder.parents) if os.path.exists(x)), Path())
    if not blocker.is_dir():
        raise NotADirectoryError(f"cannot write {folder}: {blocker} is a file; name a folder")
    if not os.access(blocker, os.W_OK):
        raise PermissionError(f"cannot write {folder}: permission denied; choose another place")
    for name in REPORT_FILES:
        check_free(folder / name, overwrite)


def write_report(
    results: Results,
    folder: str | os.PathLike[str],
    columns: Sequence[str] = DEFAULT_COLUMNS,
    *,
    overwrite: bool = False,
    plot_formats: Sequence[str] = ("png",),
    x: str | None = None,
    width_in: float | None = None,
) -> None:
    """Write the results as JSON, CSV, Markdown and LaTeX, and their plots as PNG, PDF or SVG.

    The plot across the cases shows the first of the ``columns`` that is no cost, against the
    setting ``x`` if one is named. ``width_in`` is the width of the plots and of the LaTeX table.

    >>> from tempfile import TemporaryDirectory
    >>> from padtorch.evaluation import Case, evaluate
    >>> results = evaluate("perfect", Case("Tiny", users=2, history=2, horizon=1))
    >>> with TemporaryDirectory() as folder:
    ...     write_report(results, folder, plot_formats=())
    ...     sorted(os.listdir(folder))
    ['results.csv', 'results.json', 'results.md', 'results.tex']
    """
    folder = Path(folder)
    for kind in plot_formats:
        check_choice(kind, "each entry of plot_formats", FORMATS)
    check_folder(folder, overwrite)
    tables = markdown_table(results, columns), latex_table(results, columns, width_in)
    plotted = next((column for column in columns if not is_cost(column)), "nmse_db")
    drawn = figures(results, plotted, x, width_in)
    with replacing(folder, REPORT_FILES) as new:
        for name, text in zip(
            _TABLES, (results.to_json(), csv_table(results), *tables), strict=True
        ):
            with atomic_path(new / name) as temporary:
                temporary.write_text(text, encoding="utf-8", newline="")
        for name, kind in itertools.product(drawn, set(plot_formats)):
            save_figure(drawn[name], new / f"{name}.{kind}")
