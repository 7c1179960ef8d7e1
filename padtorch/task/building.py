"""Building the model that a name, a class path or a weights file stands for, for a task."""

import inspect
import math
from collections.abc import Callable, Sequence
from contextlib import suppress

from torch import nn

from padtorch.channel.array import PanelArray
from padtorch.core.checks import Horizon, horizon_argument, is_whole
from padtorch.predictors.base import holds_predictor
from padtorch.predictors.loading import (
    Spec,
    construct,
    is_weights,
    load_predictor,
    module_class,
    split_spec,
    takes_fractions,
)
from padtorch.predictors.wrappers.adapter import Adapter
from padtorch.task.task import Task


def needs_grid(task: Task, takes: Callable[[str], bool]) -> bool:
    """Tell whether a model needs even, whole samples, from which arguments it ``takes``."""
    uneven = task.gap is not None and not takes("times")
    return uneven or (task.partial and not takes("observed"))


def _for_list(build: Callable[[Horizon], nn.Module], steps: Sequence[float]) -> nn.Module | None:
    """Offer a class the list of steps. One that refuses it, or only stores it, may need a count."""
    offered = list(steps)
    try:
        module = build(offered)
    except (TypeError, ValueError, AssertionError):
        return None
    stored = any(value is offered for part in module.modules() for value in vars(part).values())
    return None if stored else module


def build_model(
    spec: Spec, task: Task, array: PanelArray | None, to_train: bool = False
) -> tuple[nn.Module, Horizon | None]:
    """Return the model, and the ``horizon`` that its class was given; None for weights.

    A class gets the task's steps in the unit of its samples. One that knows only a count predicts
    whole steps, which are interpolated. If such a class takes ``times`` and is ``to_train``, it
    learns one output for each step instead: whole periods may lie far from them.
    """
    source, options, _ = split_spec(spec)
    if is_weights(source):
        return load_predictor(source, array, **options), None
    cls = module_class(source)
    arguments = inspect.signature(cls.forward).parameters
    spacing = task.spacing if needs_grid(task, arguments.__contains__) else None
    steps = task.in_units(task.steps, spacing)
    band = {} if task.frequencies is None else {"frequencies": list(task.frequencies)}

    def build(horizon: Horizon) -> nn.Module:
        return construct(source, options, array=array, horizon=horizon, **band)

    if takes_fractions(cls):
        return build(horizon_argument(steps)), horizon_argument(steps)
    if is_whole(task.horizon) and spacing in (None, 1):
        with suppress(TypeError):  # It may know only a count.
            return build(horizon_argument(task.horizon)), horizon_argument(task.horizon)
    count, timed = math.ceil(max(steps)), spacing is None and "times" in arguments
    module = build(count)
    if (timed or holds_predictor(module)) and (listed := _for_list(build, steps)) is not None:
        return listed, list(steps)
    if timed and to_train and not holds_predictor(module):
        return Adapter(build(len(steps)), steps, outputs=steps), len(steps)
    return Adapter(module, steps, outputs=count), count
