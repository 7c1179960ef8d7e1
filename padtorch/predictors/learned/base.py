"""What the predictors with a network share."""

import copy
import inspect
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from padtorch.channel import PanelArray
from padtorch.core.checks import FarHorizonError, Horizon, check_channel, check_int
from padtorch.core.constants import is_traced
from padtorch.core.frame import map_users
from padtorch.functional.bins.transform import Grid, check_grid
from padtorch.predictors.base import Predictor, checked_array, checked_share
from padtorch.predictors.options_state import CarriesOptions


def check_served(steps: Sequence[float], max_horizon: float) -> None:
    """Require steps that the weights were made for."""
    if max(steps) > max_horizon:
        error = FarHorizonError(
            f"these weights predict up to {max_horizon} steps ahead, found step {max(steps)} in "
            "the horizon; shorten it, or train for a longer one"
        )
        error.reach = max_horizon
        raise error


def initialize(network: nn.Module, generator: torch.Generator | None) -> nn.Module:
    """Give a network built on the meta device its first weights, without the global RNG."""
    generator = torch.Generator().manual_seed(0) if generator is None else generator
    network.to_empty(device=torch.get_default_device())
    for module in network.modules():
        for name, parameter in module.named_parameters(recurse=False):
            if parameter.ndim == 1:
                scale = isinstance(module, nn.LayerNorm) and name == "weight"
                nn.init.constant_(parameter, float(scale))
            else:
                draw = torch.rand(parameter.shape, generator=generator, device=generator.device)
                fans = sum(parameter.shape[:2]) * math.prod(parameter.shape[2:])
                with torch.no_grad():
                    parameter.copy_((2 * draw - 1) / math.sqrt(fans / 6))
    return network


def _cast(module: nn.Module, dtype: torch.dtype) -> nn.Module:
    """Return a view of a module at another precision. Other threads may be using the module."""
    view = copy.copy(module)
    for name in ("_parameters", "_buffers"):
        tensors = vars(module)[name].items()
        vars(view)[name] = {
            k: x if x is None or not x.is_floating_point() else x.to(dtype) for k, x in tensors
        }
    vars(view)["_modules"] = {
        k: x if x is None else _cast(x, dtype) for k, x in module._modules.items()
    }
    return view


def run_at_precision(network: nn.Module, features: Tensor) -> Any:
    """Call a network at the precision of ``features``."""
    tensors = dict([*network.named_parameters(), *network.named_buffers()])
    others = {
        k: x for k, x in tensors.items() if x.is_floating_point() and x.dtype != features.dtype
    }
    if not others:
        return network(features)
    if not is_traced():
        return _cast(network, features.dtype)(features)
    cast = {name: x.to(features.dtype) for name, x in others.items()}
    return torch.func.functional_call(network, cast, (features,))


class NetworkPredictor(CarriesOptions, Predictor):
    """A predictor whose weights fit any array and horizon, and which knows its own options."""

    def options(self) -> dict[str, Any]:
        """Return the arguments that rebuild this module, less ``array`` and ``horizon``."""
        names = inspect.signature(type(self)).parameters
        return {
            k: getattr(self, k) for k in names if k not in ("array", "horizon") and hasattr(self, k)
        }

    def is_new(self) -> bool:
        """Tell whether all biases are still zero, as they are until the first step of training."""
        biases = [x for name, x in self.named_parameters() if "bias" in name]
        return bool(biases) and not any(x.any() for x in biases)


class LearnedPredictor(NetworkPredictor):
    """A predictor for even samples, whose weights are shared by all bins.

    The network runs at the precision of the input, also under autocast: the later steps of an
    extrapolation amplify half-precision rounding above the noise.

    Args:
        array: The base station's array.
        horizon: The steps to predict.
        max_horizon: The furthest step that the weights serve; by default the horizon's.
        min_history: A shorter history is refused.
        max_history: Of a longer history, only this many of the newest samples are used.
        budget: The share of angle-delay bins, strongest first, that the network sees one by one.
    """

    network: nn.Module
    _CARRIED: tuple[str, ...] = ("max_history", "budget")

    def __init__(
        self,
        array: PanelArray,
        horizon: Horizon,
        max_horizon: int | None,
        min_history: int,
        max_history: int,
        budget: float | None,
    ) -> None:
        super().__init__(horizon)
        self.max_horizon = math.ceil(max(self.steps)) if max_horizon is None else max_horizon
        check_int(self.max_horizon, "max_horizon")
        check_served(self.steps, self.max_horizon)
        check_int(min_history, "min_history", low=2)
        check_int(max_history, "max_history", low=min_history)
        self.min_history, self.max_history = min_history, max_history
        self.array, self.budget = checked_array(array), checked_share(budget, "budget")

    def _check_steps(self, steps: Sequence[float]) -> None:
        check_served(steps, self.max_horizon)

    def forward(
        self, history: Tensor, array: PanelArray | None = None, *, steps: Horizon | None = None
    ) -> Tensor:
        """Predict; ``array`` stands in for the module's own array in this call."""
        grid = (self.array if array is None else array).grid
        check_channel(history, "history")
        check_grid(history, grid)
        return self._at(history, grid, self._steps(steps))

    def _at(self, history: Tensor, grid: Grid, steps: Sequence[float]) -> Tensor:
        precision = history.real.dtype  # TF32 may widen the chunks, but does the network no harm.
        return map_users(
            lambda chunk: self._predict(chunk, grid, steps, precision),
            history,
            method=type(self).__name__,
            needed=self.min_history,
            newest=self.max_history,
            learnable=True,
            cost=self._cost(history[..., -self.max_history :, :, :, :], grid),
        )

    def _predict(
        self, history: Tensor, grid: Grid, steps: Sequence[float], precision: torch.dtype
    ) -> Tensor:
        raise NotImplementedError

    def _cost(self, history: Tensor, grid: Grid) -> float:
        return 2.0

    def _run(self, features: Tensor) -> Any:
        return run_at_precision(self.network, features)
