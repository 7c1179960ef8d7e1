"""Writing the weights of any module, so that ``load_predictor`` and ``evaluate`` take them."""

import json
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from padtorch.io.fingerprints import NONE, encoded
from padtorch.io.weights import WeightsInfo, write_weights
from padtorch.predictors import arguments
from padtorch.predictors.base import abilities, own_steps
from padtorch.predictors.learned.base import NetworkPredictor
from padtorch.predictors.loading import construct, training_fingerprints
from padtorch.predictors.options_state import weights_only
from padtorch.predictors.wrappers.adapter import unwrapped

# The attributes of every module, an RNN's lists of parameters, and those on the weights' origin.
_NO_OPTIONS = frozenset({*vars(nn.Module()), "_flat_weights", "_flat_weight_refs"}) | {
    "trained_for",
    "_grid_limit",
    "_fingerprints",
    "_chosen",
}


def _same(first: Any, second: Any) -> bool:
    if isinstance(first, Tensor) and isinstance(second, Tensor):
        return first.shape == second.shape and torch.equal(first.to(second), second)
    if callable(first) and hasattr(first, "__code__"):  # Each instance has a lambda of its own.
        return first.__code__ is getattr(second, "__code__", None) and first.__closure__ is None
    return arguments.encoded(first) == arguments.encoded(second)


def _traits(module: nn.Module) -> dict[str, Any]:
    """Return all that makes a module what it is, but for its parameters."""
    found: dict[str, Any] = dict(module.named_buffers())
    for name, part in module.named_modules():
        own = {key: x for key, x in vars(part).items() if key not in _NO_OPTIONS}
        found |= {f"{name}:{key}": x for key, x in own.items()} | {f"{name}:": str(type(part))}
    return found


def _rebuilds(module: nn.Module, options: Mapping[str, Any]) -> bool:
    """Tell whether these arguments and the module's weights give the same module again."""
    try:
        with torch.random.fork_rng(devices=[]):  # A user's module draws its first weights.
            again = construct(arguments.class_path(module), json.loads(json.dumps(options)))
        again.load_state_dict(module.state_dict())
        own, other = _traits(module), _traits(again)
        return own.keys() == other.keys() and all(_same(x, other[key]) for key, x in own.items())
    except Exception:  # A user's class may refuse a wrong guess in any way.
        return False


def _described(module: nn.Module, init_args: Mapping[str, Any] | None) -> WeightsInfo:
    path, steps = arguments.class_path(module), own_steps(module) or ()
    steps = list(steps) if abilities(module).any_steps else []
    info = WeightsInfo(path, {}, steps, [], task={"mixed": True}, as_built=True)
    for optional_parts in (False, True):
        options = arguments.guessed(module, optional_parts) | arguments.encoded(init_args or {})
        if _rebuilds(module, options):
            return replace(info, init_args=options)
    if init_args is not None:
        raise ValueError(
            f"init_args do not build this {path} again; give all its arguments as plain values, "
            "and define the class in a file that can be imported. Or leave init_args out, and "
            "load the weights with load_predictor(..., into=module)"
        )
    return replace(info, trained_on={"instance": True})


def save_predictor(
    module: nn.Module,
    path: str | os.PathLike[str],
    *,
    data: Any = None,
    init_args: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> None:
    """Write the weights of any module as safetensors, for :func:`load_predictor` and ``evaluate``.

    The file rebuilds the module if its class can be imported, and its arguments are known. Those
    are read from its attributes of the same names, and checked by building it again. Any other
    module's weights are loaded with ``load_predictor(path, into=module)``.

    Args:
        module: What to save.
        path: A name that ends in ``.safetensors``.
        data: The :class:`padtorch.data.ChannelDataset` that it was trained on. Then ``evaluate``
            says when it meets another task, or users of a file that it has seen.
        init_args: The arguments that the module does not keep as attributes.
        overwrite: Allow replacing a file.

    >>> from tempfile import TemporaryDirectory
    >>> from padtorch import GRU, Aligned, PanelArray, load_predictor
    >>> with TemporaryDirectory() as folder:
    ...     save_predictor(Aligned(GRU(PanelArray(), 4)), f"{folder}/weights.safetensors")
    ...     load_predictor(f"{folder}/weights.safetensors").horizon
    4
    """
    if not isinstance(module, nn.Module):
        raise TypeError(f"module must be a torch.nn.Module, found {module!r:.60}")
    if not os.fspath(path).endswith(".safetensors"):
        raise ValueError(f"{path}: the name of a weights file must end in .safetensors")
    earlier, info = training_fingerprints(module), vars(module).get("trained_for")
    if isinstance(info, WeightsInfo) and not info.as_built and init_args is None:
        module = unwrapped(module)  # Loaded weights keep what they were made for.
        own = module.options() if isinstance(module, NetworkPredictor) else {}
        info, state = (
            replace(info, init_args=info.init_args | own),
            weights_only(module.state_dict()),
        )
    else:
        info, state = _described(module, init_args), module.state_dict()
    if others := [name for name, value in state.items() if not isinstance(value, Tensor)]:
        raise TypeError(f"a weights file holds tensors alone, but {others[0]} is none")
    seen = NONE
    if data is not None:
        task, about, seen = data.training_record()
        info = replace(
            info, trained_on=about | {"instance": info.trained_on.get("instance", False)}
        )
        info = replace(info, task=info.task and info.task | task)
    write_weights(
        path, state, replace(info, fingerprints=encoded(seen, earlier)), overwrite=overwrite
    )
