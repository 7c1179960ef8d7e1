"""What all predictors share."""

import inspect
from typing import Any

from torch import Tensor, nn

from padtorch.channel import PanelArray
from padtorch.core.checks import Horizon, check_int, check_share, horizon_steps


class Layer(nn.Module):
    """A module that explains itself when it is given ``times`` or ``observed`` in vain."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        for name in ("times", "observed"):
            if name in kwargs and not (takes(self, name) or _takes_anything(self)):
                sounding_arguments(self, **{name: kwargs.pop(name)})  # Refuses all but None.
        return super().__call__(*args, **kwargs)

    def inner(self) -> nn.Module | None:
        """Return the module that ``times`` and ``observed`` are passed on to, if any."""
        return None


class Wrapper(Layer):
    """A module that passes the sounding on to its ``predictor``."""

    def __init__(self, predictor: nn.Module) -> None:
        super().__init__()
        self.predictor = predictor

    def inner(self) -> nn.Module:
        return self.predictor


class Predictor(Layer):
    """Maps a history ``[..., time, rx, tx, freq]`` to its future ``[..., steps, rx, tx, freq]``.

    The result has the input's dtype and device. Subclassing is optional: any module with this
    call can be evaluated and trained.

    Args:
        horizon: A count ``n`` for the steps ``1..n``, or a list of the wanted steps, which may be
            fractional.
    """

    def __init__(self, horizon: Horizon) -> None:
        super().__init__()
        self.steps = horizon_steps(horizon)

    def extra_repr(self) -> str:
        options = {k: v for k, v in vars(self).items() if k[0] != "_" and k != "training"}
        return ", ".join(f"{name}={value!r}" for name, value in options.items())


def checked_array(array: PanelArray) -> PanelArray:
    """Return ``array`` if it is one."""
    if not isinstance(array, PanelArray):
        raise TypeError(f"array must be the base station's PanelArray, found {array!r}")
    return array


def checked_order(order: int | None) -> int | None:
    """Return ``order`` if it is a valid one, or None."""
    if order is not None:
        check_int(order, "order")
    return order


def checked_share(share: float | None, name: str) -> float | None:
    """Return ``share`` if it is in ``(0, 1]``, or None."""
    if share is not None:
        check_share(share, name)
    return share


def _takes_anything(module: nn.Module) -> bool:
    parameters = inspect.signature(module.forward).parameters.values()
    return any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters)


def takes(module: nn.Module, name: str) -> bool:
    """Tell whether a module can use ``times`` or ``observed``: its ``forward`` must name them."""
    if name not in inspect.signature(module.forward).parameters:
        return False
    inner = module.inner() if isinstance(module, Layer) else None
    return inner is None or takes(inner, name)


def sounding_arguments(module: nn.Module, **given: Tensor | None) -> dict[str, Tensor]:
    """Return those of ``times`` and ``observed`` that are given, if the module can use them."""
    found = {name: value for name, value in given.items() if value is not None}
    for name in found:
        if not takes(module, name):
            raise TypeError(
                f"{type(module).__name__} needs even samples of the whole band, so it cannot use "
                f"{name}; SpectralPAD and OffGridPAD can, and Resampled adapts any predictor"
            )
    return found
