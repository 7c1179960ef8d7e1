"""Building the model that a name, a class path or a weights file stands for, for a task."""

import torch
from torch import nn

from padtorch.channel.array import PanelArray
from padtorch.core.checks import Horizon, horizon_argument
from padtorch.predictors.base import arguments_of
from padtorch.predictors.horizon_only import built_for_steps, takes_fractions
from padtorch.predictors.loading import (
    Spec,
    construct,
    is_weights,
    load_predictor,
    module_class,
    split_spec,
)
from padtorch.predictors.wrappers.adapter import Adapter
from padtorch.task.task import Task


def build_model(
    spec: Spec, task: Task, array: PanelArray | None, to_train: bool = False
) -> tuple[nn.Module, Horizon | None]:
    """Return the model, and the ``horizon`` that its class was given; None for weights.

    A class gets the task's steps in the unit of its samples.
    """
    source, options, _ = split_spec(spec)
    if is_weights(source):
        return load_predictor(source, array, **options), None
    cls = module_class(source)
    arguments = arguments_of(cls)
    spacing = task.spacing if task.needs_grid(arguments) else None
    steps = task.in_units(task.steps, spacing)
    band = {} if task.frequencies is None else {"frequencies": list(task.frequencies)}

    def build(horizon: Horizon) -> nn.Module:
        return construct(source, options, array=array, horizon=horizon, **band)

    if takes_fractions(cls):
        return build(horizon_argument(steps)), horizon_argument(steps)
    whole = task.horizon if spacing in (None, 1) else None
    timed = spacing is None and "times" in arguments
    module, horizon, outputs = built_for_steps(build, steps, whole, timed, to_train)
    return module if outputs is None else Adapter(module, steps, outputs=outputs), horizon


def build_seeded(spec: Spec, task: Task, array: PanelArray | None, seed: int) -> nn.Module:
    """Return the model. An untrained one is the same in every process."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        return build_model(spec, task, array)[0]
