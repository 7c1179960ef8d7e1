"""The folder of files that a comparison leaves."""

import os
from collections.abc import Sequence
from pathlib import Path

from padtorch.evaluation.plots import across_cases, error_against_horizon, rate_against_snr
from padtorch.evaluation.results import ESTIMATES, Results
from padtorch.evaluation.tables import DEFAULT_COLUMNS, csv_table, markdown_table
from padtorch.io.atomic import atomic_path, check_free
from padtorch.io.figures import save_figure

_TABLES = ("results.json", "results.csv", "results.md")
_PLOTS = ("rate_vs_snr.png", "error_vs_horizon.png", "across_cases.png")


def check_folder(folder: Path, overwrite: bool) -> None:
    """Refuse a folder whose results would be replaced unasked."""
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file; name a folder for the results")
    for name in (*_TABLES, *_PLOTS):
        check_free(folder / name, overwrite)


def write_report(
    results: Results,
    folder: str | os.PathLike[str],
    columns: Sequence[str] = DEFAULT_COLUMNS,
    *,
    overwrite: bool = False,
) -> None:
    """Write the results as JSON, CSV and Markdown, and their plots."""
    folder = Path(folder)
    check_folder(folder, overwrite)
    texts = (results.to_json(), csv_table(results), markdown_table(results, columns))
    for name, text in zip(_TABLES, texts, strict=True):
        with atomic_path(folder / name, overwrite) as temporary:
            temporary.write_text(text, encoding="utf-8", newline="")
    figures = [rate_against_snr(results), error_against_horizon(results)]
    if len(results.cases) > 2:
        figures.append(
            across_cases(results, next((c for c in columns if c in ESTIMATES), "nmse_db"))
        )
    else:
        (folder / _PLOTS[-1]).unlink(missing_ok=True)  # One from an overwritten run would mislead.
    for name, figure in zip(_PLOTS, figures, strict=False):
        save_figure(figure, folder / name)
