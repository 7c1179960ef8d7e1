"""The names of a module's inputs and outputs."""

import itertools
import operator
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten_with_path

from padtorch.core.history import Forecast
from padtorch.predictors.base import abilities, arguments_of

Inputs = Tensor | Sequence[Tensor | None] | Mapping[str, Tensor | None]
_SOUNDING = {"missing", "times", "observed"}


def _sounding_name(x: Tensor, history: Tensor, may_be_missing: bool) -> str:
    if x.dtype != torch.bool:
        return "times"
    return "missing" if may_be_missing and x.ndim <= history.ndim - 3 else "observed"


def _positions(module: nn.Module, count: int) -> list[str]:
    """Name the positional arguments of a module. One with ``*args`` has at least ``count``."""
    arguments = arguments_of(module).values()
    names = [x.name for x in arguments if x.kind in (x.POSITIONAL_ONLY, x.POSITIONAL_OR_KEYWORD)]
    is_open = any(x.kind is x.VAR_POSITIONAL for x in arguments)
    return names + [f"input_{at}" for at in range(len(names), count) if is_open]


def _by_position(module: nn.Module, given: Sequence[Any]) -> list[tuple[str, Any]]:
    """Some wrappers take ``missing`` before ``times``, so there a sounding goes by its types."""
    names, (history, *rest) = _positions(module, len(given)), given
    are_tensors = all(isinstance(x, Tensor | None) for x in given)
    if names[1:] == ["missing", "times", "observed"] and are_tensors:
        sounding = [(at, x) for at, x in enumerate(rest) if x is not None]
        return [
            (names[0], history),
            *((_sounding_name(x, history, not at), x) for at, x in sounding),
        ]
    if len(given) > len(names):
        raise TypeError(
            f"{type(module).__name__} takes {', '.join(names)}, but got {len(given)} inputs; for "
            "times and observed, use SpectralPAD or NeuralPAD, or put Resampled around it"
        )
    return list(zip(names, given, strict=False))


def _by_name(module: nn.Module, given: Mapping[str, Any]) -> list[tuple[str, Any]]:
    """Put them in the order of the module's arguments."""
    ordered = {name: given[name] for name in arguments_of(module) if name in given}
    return list((ordered | dict(given)).items())


def named_inputs(module: nn.Module, inputs: Inputs) -> dict[str, Tensor]:
    """Return the example's tensors by the names of the module's arguments."""
    inputs = [inputs] if isinstance(inputs, Tensor) else inputs
    if not isinstance(inputs, Mapping | list | tuple) or not inputs:
        raise TypeError(
            f"inputs must be a tuple of tensors, such as (history,), found {inputs!r:.60}"
        )
    named = (
        _by_name(module, inputs) if isinstance(inputs, Mapping) else _by_position(module, inputs)
    )
    found = {name: x for name, x in named if x is not None}
    for name, x in found.items():
        if not isinstance(x, Tensor):
            raise TypeError(f"the input {name} must be a tensor, found {type(x).__name__}")
    return {
        name: x.detach().cpu().clone(memory_format=torch.contiguous_format)
        for name, x in found.items()
    }


def with_users(example: Mapping[str, Tensor]) -> dict[str, bool]:
    """Tell which inputs have the first one's first axis. A sounding may be shared by all users."""
    history = next(iter(example.values()))
    ranks = {"times": history.ndim - 3, "missing": history.ndim - 3, "observed": history.ndim}
    return {
        name: x.shape[:1] == history.shape[:1] and x.ndim == ranks.get(name, x.ndim)
        for name, x in example.items()
    }


class Named(nn.Module):
    """Calls a module with tensors of these ``names``, and returns its results by name.

    If the module states its error, its ``forecast`` is called.
    """

    def __init__(self, module: nn.Module, names: Sequence[str]) -> None:
        super().__init__()
        self.module, self.names = module, list(names)
        usual = _positions(module, len(names))
        in_place = itertools.takewhile(bool, map(operator.eq, names, usual))
        self.forecasts = abilities(module).states_error and set(self.names[1:]) <= _SOUNDING
        self.by_position = 1 if self.forecasts else len(list(in_place))

    def forward(self, *inputs: Tensor) -> dict[str, Tensor]:
        count = self.by_position
        leading, named = inputs[:count], dict(zip(self.names[count:], inputs[count:], strict=True))
        call: Any = self.module.forecast if self.forecasts else self.module
        found = call(*leading, **named)
        return _named_outputs(Forecast(*found) if self.forecasts else found)


def _named_outputs(found: Any) -> dict[str, Tensor]:
    if isinstance(found, Tensor):
        return {"future": found}
    if isinstance(found, Forecast):
        return {"future": found.mean, "error": found.error}
    outputs = {}
    for path, x in tree_flatten_with_path(found)[0]:
        name = "_".join(str(key).strip(".[]'") for key in path)
        if isinstance(x, Tensor):
            outputs[f"output_{name}" if name[:1].isdigit() else name] = x
    if not outputs:
        raise TypeError(f"the module must return tensors, found {type(found).__name__}")
    return outputs
