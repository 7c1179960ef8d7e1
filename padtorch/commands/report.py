"""``padtorch report``."""

from pathlib import Path

from jsonargparse import ArgumentParser, Namespace

from padtorch.commands.results_folder import add_report_arguments, check_output, output_folder, show
from padtorch.evaluation.reporting.cells import DEFAULT_COLUMNS, LINK_COLUMNS
from padtorch.evaluation.reporting.results import Results, results_file

EXAMPLE = "padtorch report results results-2 --columns nmse_db --x scenario.speed_kmh"
COMMON = "output columns x where names width_in plot_formats"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "results", type=str, nargs="*", help="Results folders or their results.json, to be joined."
    )
    add_report_arguments(parser, "report")
    parser.add_argument(
        "--x",
        type=str | None,
        help="The setting against which across_cases plots the first of the columns, such as "
        "scenario.speed_kmh.",
    )
    parser.add_argument(
        "--where",
        type=dict,
        default={},
        help="Keep only these rows, as in {sample_snr_db: 20, method: [PAD, RNN]}.",
    )
    parser.add_argument(
        "--names",
        type=dict,
        default={},
        help="New names of methods or cases, as in {mine.npy: Ours}. --where takes the old ones.",
    )
    parser.add_argument(
        "--width_in",
        type=float | None,
        help="The width of the plots and of the LaTeX table in inches. A journal's column has 3.5, "
        "and its page 7.16.",
    )


def _columns(results: Results, asked: list[str]) -> list[str]:
    """Add to the default columns what else the results hold."""
    if asked != list(DEFAULT_COLUMNS):
        return asked
    of_link = [key for key in LINK_COLUMNS if any(row.figure(key) for row in results.rows)]
    return [*asked, *results.metric_names, *of_link]


def run(options: Namespace) -> None:
    if not options.results:
        raise ValueError("name the results to report, as in: padtorch report results")
    inputs: list[str | Path] = [*map(results_file, options.results)]
    folder = output_folder(options, "report")
    check_output(options, folder, [*inputs, *options.configs])
    results = Results.join(inputs).select(options.where).renamed(options.names)
    columns = _columns(results, options.columns)
    show(results, options, folder, columns, x=options.x, width_in=options.width_in)
