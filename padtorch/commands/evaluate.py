"""``padtorch evaluate``."""

import os
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch
from jsonargparse import ArgumentParser, Namespace

from padtorch.channel import Scenario
from padtorch.commands.jobs import add_job_arguments, processes, said_once, terms_of
from padtorch.commands.results_folder import add_report_arguments, check_output, output_folder, show
from padtorch.commands.sections import for_evaluation
from padtorch.commands.shared import (
    add_file_arguments,
    add_precision_argument,
    add_repair_arguments,
    open_file,
    progress_bar,
)
from padtorch.core.checks import check_choice
from padtorch.data.exported import exported_files
from padtorch.data.request import Request
from padtorch.evaluation import DEFAULT_METHODS, Case
from padtorch.evaluation.reporting.cells import (
    ALIGNED_COLUMNS,
    COLUMNS,
    DEFAULT_COLUMNS,
    LINK_COLUMNS,
)
from padtorch.evaluation.running.comparison import Comparison
from padtorch.evaluation.running.resuming import comparison_terms, planned_blocks, score_as_job
from padtorch.evaluation.running.run import expand_all
from padtorch.evaluation.running.runs import runs_of
from padtorch.io import ChannelFile
from padtorch.io.figures import FORMATS
from padtorch.io.options import FileOptions, Repairs, chosen
from padtorch.io.settings import flat_settings, from_settings
from padtorch.jobs.checksums import files_checksum
from padtorch.jobs.folder import Terms, unfinished
from padtorch.jobs.job import job_of
from padtorch.jobs.team import Team
from padtorch.predictors.loading import NAMED, SHIPPED, weights_files
from padtorch.task.case import CASE_KEYS, default_cases
from padtorch.task.config import case_settings

EXAMPLE = "padtorch evaluate --methods hold-last pad --scenario.speed_kmh 30 --sample_snr_db 20"
COMMON = """methods output scenario.speed_kmh scenario.model sample_snr_db history horizon users
data axes align fill_gaps calibrate baseline columns sweep seed device resume"""
_COMPARISON_KEYS = (
    "stride",
    "noise_draws",
    "snr_db",
    "throughput",
    "baseline",
    "held_out",
    "streams",
    "metrics",
)


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--methods",
        type=list[str | dict],
        default=list(DEFAULT_METHODS),
        help=f"What to compare: {', '.join([*NAMED, *SHIPPED])}, tracker, all, a weights file, "
        "a quoted pattern of such files, a file of predictions, "
        "a class path, or {class_path, init_args, name}; and the references perfect, bound, "
        "wiener-jakes and hold-last@SPEED. --methods+ adds to the list.",
    )
    add_report_arguments(parser, "results")
    parser.add_argument(
        "--baseline",
        type=str | None,
        help="One of the methods. Each figure is followed by its difference from that one, with a "
        "paired interval.",
    )
    parser.add_argument("--snr_db", type=float, default=20.0, help="The table's receiver SNR.")
    parser.add_argument("--streams", type=int, default=1, help="Each user's streams in the rate.")
    parser.add_argument(
        "--metrics",
        type=dict,
        default={},
        help="Your own metrics by name, as in {gain: my_package.gain}. Each is the path of a "
        "function(predicted, actual) that gives a value for each user.",
    )
    parser.add_argument(
        "--throughput",
        action="store_true",
        help="Add the delivered bits per resource element and the BLER, with link adaptation over "
        "12 soundings. It needs Sionna, and takes that many times longer.",
    )
    parser.add_argument(
        "--seed",
        type=int | None,
        help="The seed of the test channels and noise; by default 0, or that of an exported file.",
    )
    parser.add_argument(
        "--cases",
        type=list[dict],
        default=[],
        help="Cases, each given by the options of a case (below) that differ. Without cases, a "
        "sweep, a speed or a sample SNR, the three default cases run.",
    )
    parser.add_argument(
        "--sweep",
        type=dict,
        default={},
        help="Run each case for all combinations, as in {scenario.speed_kmh: [30, 60]}.",
    )
    add_job_arguments(parser)
    add_precision_argument(parser)
    parser.add_argument(
        "--data",
        type=list[str] | str | None,
        help="Evaluate on this file, folder or pattern. Of several exported files, each is a case.",
    )
    parser.add_argument(
        "--stride",
        type=int | None,
        help="Samples between a file's windows; by default the horizon.",
    )
    parser.add_argument(
        "--noise_draws", type=int, default=1, help="Uses of each window, with fresh noise."
    )
    parser.add_argument(
        "--held_out",
        action="store_true",
        help="Score all methods only on the part of the file that none of them was trained on.",
    )
    add_file_arguments(parser, target=True)
    add_repair_arguments(parser)
    parser.add_class_arguments(Case, skip={"repairs"}, instantiate=False)
    parser.set_defaults({"scenario.speed_kmh": None})  # To tell whether the user gave one.


def read_options(read: Callable[..., Namespace], flags: Sequence[str]) -> Namespace:
    """Parse the flags. A config may also hold the sections of training."""
    options = read(flags, arrange=for_evaluation)
    # Each of several exported files brings its own defaults.
    options.with_data = lambda file: read([*flags, f"--data={file}"], arrange=for_evaluation)
    return options


def read_cases(options: Namespace, defaults: bool = True) -> list[Case]:
    """Return the cases of some options. If those choose none, the ``defaults`` may stand in."""
    values = options.as_dict()
    settings = flat_settings({key: values[key] for key in CASE_KEYS})
    speed_given = settings["scenario.speed_kmh"] is not None
    if not speed_given:
        del settings["scenario.speed_kmh"]
    variants = case_settings(settings | {"cases": options.cases, "sweep": options.sweep})
    cases = [from_settings(Case, x, "in cases or sweep: ") for x in variants]
    chosen = speed_given or options.sample_snr_db is not None or options.user_speeds_kmh
    if defaults and not (chosen or options.cases or options.sweep or options.data):
        return default_cases(cases[0])
    return cases


def _columns(options: Namespace, methods: list[Any]) -> list[str]:
    """Return the table's columns, which aligning and the throughput may change."""
    for column in options.columns:
        check_choice(column, "each entry of columns", [*COLUMNS, *options.metrics])
    aligns = options.align or options.aligned
    aligns = aligns or any(isinstance(x, dict) and x.get("align") for x in methods)
    is_default = options.columns == list(DEFAULT_COLUMNS)
    columns = list(ALIGNED_COLUMNS) if aligns and is_default else options.columns
    columns = [*columns, *(name for name in options.metrics if name not in columns)]
    lacks_link = options.throughput and not set(LINK_COLUMNS) & set(columns)
    return [*columns, *LINK_COLUMNS] if lacks_link else columns


def _data(options: Namespace, cases: list[Case]) -> ChannelFile | None:
    if options.data is not None:
        return open_file(options.data, options, any(x.repairs.fill_gaps for x in cases))
    if given := [key for key in ("stride", *chosen(FileOptions, options)) if options[key]]:
        raise ValueError(f"{given[0]} describes a file; name one with --data")
    return None


def _job_place(options: Namespace, folder: Path) -> Path:
    """Return what the job's folder lies beside. A new results folder appears only with results."""
    if options.output is None:
        return Path("results")
    beside = Path(os.path.abspath(folder))
    return folder / "results" if os.path.isdir(folder) and not unfinished(beside) else beside


def _request(options: Namespace) -> Request:
    cases = read_cases(options)
    options["scenario.speed_kmh"] = Scenario.speed_kmh
    return Request.of(cases, _data(options, cases), None, options.seed, Repairs())


def _evaluate(options: Namespace, team: Team) -> None:
    methods, folder = expand_all(options.methods), output_folder(options, "results")
    of_each_file = [*map(options.with_data, exported_files(options.data))] or [options]
    columns = _columns(of_each_file[0], methods)
    options.throughput |= bool(set(LINK_COLUMNS) & set(columns))
    for kind in options.plot_formats:
        check_choice(kind, "each entry of plot_formats", FORMATS)
    with said_once(team):
        requests = [*map(_request, of_each_file)]
        files = [x.origin for x in requests if isinstance(x.origin, ChannelFile)]
        of_methods = weights_files(run for method in methods for run in runs_of(method)[1])
        if team.leads:
            of_data = (path for file in files for path in file.paths)
            check_output(options, folder, [*options.configs, *of_methods, *of_data])
        settings = {key: options[key] for key in _COMPARISON_KEYS}
        comparison = Comparison(methods, requests, team.device, **settings)
        comparison.announce(partial(print, flush=True))

    def terms() -> Terms:
        found = comparison_terms(comparison)
        found["the methods' files"] = files_checksum(of_methods)
        return terms_of(options, planned_blocks(comparison), files, found)

    place, is_named = _job_place(options, folder), options.output is not None
    with job_of(team, place, terms, options.resume, supersedes=is_named) as job:
        with progress_bar("Evaluating") as progress:
            score_as_job(comparison, job, progress)
        if team.leads:
            with job.concluding():
                results = comparison.results(any("flops" in column for column in columns))
            show(results, options, folder, columns)


@torch.no_grad()
def run(options: Namespace) -> None:
    with processes(options) as team:
        _evaluate(options, team)
