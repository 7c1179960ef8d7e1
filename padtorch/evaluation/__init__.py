"""Head-to-head runs of predictors on the same channels."""

from padtorch.evaluation.cases import Case, reference_cases
from padtorch.evaluation.results import Estimate, Results, Row
from padtorch.evaluation.run import DEFAULT_METHODS, evaluate

__all__ = ["DEFAULT_METHODS", "Case", "Estimate", "Results", "Row", "evaluate", "reference_cases"]
