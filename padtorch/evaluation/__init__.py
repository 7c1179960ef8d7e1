"""Head-to-head runs of predictors on the same channels."""

from padtorch.evaluation.cases import Case, reference_cases
from padtorch.evaluation.report import write_report
from padtorch.evaluation.results import Estimate, Results, Row
from padtorch.evaluation.run import DEFAULT_METHODS, evaluate
from padtorch.evaluation.tables import markdown_table

__all__ = [
    "DEFAULT_METHODS",
    "Case",
    "Estimate",
    "Results",
    "Row",
    "evaluate",
    "markdown_table",
    "reference_cases",
    "write_report",
]
