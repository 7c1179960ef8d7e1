"""A user's own metric or loss: a function of a prediction and its target."""

import pkgutil
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from padtorch.core.chunks import map_chunks
from padtorch.metrics.accuracy import turn_onto
from padtorch.predictors.loading import construct, split_spec

Measure = Callable[[Tensor, Tensor], Any]
"""It gets ``predicted`` and ``actual``, each ``[user, steps, rx, tx, freq]`` for one drop."""
MeasureSpec = Measure | str | Mapping[str, Any]
"""A function or a module, its importable path, or a module's ``class_path`` and ``init_args``."""


def build_measure(spec: MeasureSpec, what: str) -> Measure:
    """Return the function. Of classes, only modules are built, so a config can run no other."""
    if isinstance(spec, type):
        raise TypeError(f"{what} is the class {spec.__name__}; pass an instance, or its path")
    if callable(spec):
        return spec
    advice = f"{what} must be a function(predicted, actual), or a path such as my_package.my_name"
    if not isinstance(spec, str | Mapping):
        raise TypeError(f"{advice}; found {spec!r:.60}")
    path, options, _ = split_spec(spec)
    try:
        found = pkgutil.resolve_name(path)
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(f"{advice}; cannot import {path}: {error}") from error
    if isinstance(found, type) or options:
        return construct(path, options)
    if not callable(found):
        raise ValueError(f"{advice}; found {path}, which cannot be called")
    return found


def measured(
    measure: Measure, what: str, predicted: Tensor, actual: Tensor, aligned: bool
) -> Tensor:
    """Call a function on copies of one drop, and require real numbers.

    If the task is ``aligned``, each predicted sample gets the phase, timing and gain that fit best.
    """
    if aligned:
        predicted = map_chunks(turn_onto, predicted, actual, item_dims=4)
    value = measure(predicted.clone(), actual.clone())
    if isinstance(value, np.ndarray):
        value = torch.tensor(value, device=actual.device)
    if not isinstance(value, Tensor) or value.is_complex():
        found = value.dtype if isinstance(value, Tensor) else type(value).__name__
        raise ValueError(f"{what} must return a real tensor, found {found}")
    return value
