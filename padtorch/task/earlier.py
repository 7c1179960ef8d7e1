"""The terms on which release 0.3 trained models, for its weights and checkpoints."""

from padtorch.predictors import CNN, GRU, LSTM, RNN, Hybrid, PooledPAD, Transformer
from padtorch.predictors.base import Callee
from padtorch.task.task import Task

# Only these, and no subclass, were trained on a grid finer than a period.
_ON_A_FINE_GRID = (CNN, GRU, LSTM, RNN, Hybrid, PooledPAD, Transformer)
_DENSE = 0.75  # Soundings further apart, in periods, got one sample a period.


def keeps_earlier_terms(model: Callee) -> bool:
    """Tell whether weights record no task, and were trained on another grid than today's."""
    info = getattr(model, "trained_for", None)
    if info is None or info.task is not None:
        return False
    return type(model) not in _ON_A_FINE_GRID or info.trained_unevenly


def earlier_spacing(model: Callee, task: Task, reach: float) -> float:
    """Return the spacing of the even samples that such a model was trained on, in periods."""
    spacing = max(task.gap or 1, max(task.horizon) / reach)
    return spacing if type(model) in _ON_A_FINE_GRID and spacing <= _DENSE else 1.0
