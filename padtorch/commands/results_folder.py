"""What ``evaluate`` and ``report`` share: the folder of results, and how they are shown."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jsonargparse import ArgumentParser, Namespace
from rich.console import Console

from padtorch.commands.shared import next_free
from padtorch.evaluation.reporting.cells import COLUMNS, DEFAULT_COLUMNS
from padtorch.evaluation.reporting.report import REPORT_FILES, check_folder, write_report
from padtorch.evaluation.reporting.results import Results
from padtorch.evaluation.reporting.tables import terminal_table
from padtorch.io.atomic import check_not_input


def add_report_arguments(parser: ArgumentParser, usual: str) -> None:
    """Add the folder, the columns and the plots' formats. The ``usual`` folder gets a number."""
    parser.add_argument(
        "--output",
        type=str | None,
        help=f"The folder to write; by default the next free {usual}-N.",
    )
    parser.add_argument(
        "--columns",
        type=list[str],
        default=list(DEFAULT_COLUMNS),
        help=f"The table's columns, from {', '.join(COLUMNS)}. JSON and CSV hold all that are "
        "known. With evaluate --align, the default shows the aligned NMSE and SGCS.",
    )
    parser.add_argument(
        "--plot_formats", type=list[str], default=["png"], help="Of png, pdf and svg."
    )


def output_folder(options: Namespace, usual: str) -> Path:
    """Return the folder that is named, or else the usual one."""
    return Path(options.output or (usual if options.overwrite else next_free(usual)))


def check_output(options: Namespace, folder: Path, inputs: Sequence[str | Path]) -> None:
    """Refuse a folder in which an input would be replaced, or earlier results unasked."""
    for name in REPORT_FILES:
        check_not_input(folder / name, inputs)
    check_folder(folder, options.overwrite)


def show(
    results: Results, options: Namespace, folder: Path, columns: list[str], **looks: Any
) -> None:
    """Print each case's table, and write the folder. ``looks`` go to :func:`write_report`."""
    console = Console()
    if not console.is_terminal:
        console.width = max(console.width, 140)
    for case in results.cases:
        console.print(terminal_table(results, case, columns))
    formats = options.plot_formats
    write_report(
        results, folder, columns, overwrite=options.overwrite, plot_formats=formats, **looks
    )
    print(f"Wrote results.json, .csv, .md, .tex and the plots to {folder}")
