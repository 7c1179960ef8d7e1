"""Head-to-head runs of predictors on the same channels."""

from padtorch.evaluation.cases import Case, default_cases, nr_link, reference_cases
from padtorch.evaluation.diagnosis import Diagnosis, diagnose
from padtorch.evaluation.flops import count_flops
from padtorch.evaluation.path_plot import plot_paths
from padtorch.evaluation.report import write_report
from padtorch.evaluation.results import Results
from padtorch.evaluation.rows import Estimate, Row
from padtorch.evaluation.run import DEFAULT_METHODS, evaluate
from padtorch.evaluation.tables import latex_table, markdown_table

__all__ = [
    "DEFAULT_METHODS",
    "Case",
    "Diagnosis",
    "Estimate",
    "Results",
    "Row",
    "count_flops",
    "default_cases",
    "diagnose",
    "evaluate",
    "latex_table",
    "markdown_table",
    "nr_link",
    "plot_paths",
    "reference_cases",
    "write_report",
]
