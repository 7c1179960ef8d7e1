"""What all predictors share, and how any module is called with a history."""

import copy
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch import Tensor, nn

from padtorch.channel.array import checked_array as checked_array
from padtorch.core.checks import Horizon, check_int, check_share, horizon_argument, horizon_steps
from padtorch.core.history import Forecast, History

Callee = nn.Module | Callable[..., Tensor]


class Layer(nn.Module):
    """A module that explains itself when it is given ``times`` or ``observed`` in vain."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        for name in ("times", "observed"):
            if name in kwargs and not (takes(self, name) or _takes_anything(self)):
                sounding_arguments(self, **{name: kwargs.pop(name)})  # Refuses all but None.
        return super().__call__(*args, **kwargs)

    @property
    def horizon(self) -> Any:
        """The steps to predict. Assigning to it changes them, here or in the wrapped predictor."""
        if "horizon" in vars(self):
            return vars(self)["horizon"]
        steps = getattr(self, "steps", None)
        return _wrapped(self).horizon if steps is None else horizon_argument(steps)

    @horizon.setter
    def horizon(self, horizon: Any) -> None:
        built = getattr(self, "steps", None) is not None or _wrapped(self) is not None
        if built and names_steps(type(self)):
            set_horizon(self, horizon)
        else:  # A class that takes no steps may mean anything by it.
            vars(self)["horizon"] = horizon

    def _check_steps(self, steps: Sequence[float]) -> None:
        """Raise if these steps cannot be predicted."""

    def inner(self) -> Callee | None:
        """Return the module that ``times`` and ``observed`` are passed on to, if any."""
        return None


class Wrapper(Layer):
    """A module that passes the sounding on to its ``predictor``."""

    def __init__(self, predictor: nn.Module) -> None:
        super().__init__()
        self.predictor = predictor

    def inner(self) -> nn.Module | None:
        return self.predictor


class Predictor(Layer):
    """Maps a history ``[..., time, rx, tx, freq]`` to its future ``[..., steps, rx, tx, freq]``.

    The result has the input's dtype and device. Subclassing is optional: any module with this
    call can be evaluated and trained. Ours also take ``steps``, a horizon for that call alone.

    Args:
        horizon: A count ``n`` for the steps ``1..n``, or a list of the wanted steps, which may be
            fractional.
    """

    def __init__(self, horizon: Horizon) -> None:
        super().__init__()
        self.steps = horizon_steps(horizon)

    def _steps(self, steps: Horizon | None) -> tuple[float, ...]:
        return self.steps if steps is None else horizon_steps(steps)

    def extra_repr(self) -> str:
        options = {k: v for k, v in vars(self).items() if k[0] != "_" and k != "training"}
        return ", ".join(f"{name}={value!r}" for name, value in options.items())


class SoundingLayer(Layer):
    """A module that takes a sounding and ``steps``, and works on a :class:`History`."""

    def forward(
        self,
        history: Tensor,
        times: Tensor | None = None,
        observed: Tensor | None = None,
        *,
        steps: Horizon | None = None,
    ) -> Tensor:
        return self._predict(History(history, times, observed), steps)

    def _predict(self, history: History, steps: Horizon | None) -> Tensor:
        raise NotImplementedError


class Forecaster(Predictor, SoundingLayer):
    """A predictor for any sounding that states its error."""

    def forecast(
        self,
        history: Tensor,
        times: Tensor | None = None,
        observed: Tensor | None = None,
        *,
        steps: Horizon | None = None,
    ) -> Forecast:
        """Return the prediction as ``mean``, and its expected squared ``error`` per entry."""
        return self._forecast(History(history, times, observed), self._steps(steps))

    def _predict(self, history: History, steps: Horizon | None) -> Tensor:
        options: dict[str, Any] = {} if steps is None else {"steps": steps}  # For subclasses too.
        return self.forecast(*history, **options).mean

    def _forecast(self, history: History, steps: Horizon) -> Forecast:
        raise NotImplementedError

    def _options(self, *names: str) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("max_doppler", "max_history", *names)}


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


def _wrapped(module: Any) -> Any:
    return getattr(module, "predictor", getattr(module, "module", None))


def set_horizon(module: Any, horizon: Horizon) -> None:
    """Give a predictor, or the one that it wraps, another horizon."""
    if not isinstance(module, Layer):
        raise TypeError(f"the horizon of {type(module).__name__} cannot be changed; build it anew")
    if getattr(module, "steps", None) is None:
        return set_horizon(_wrapped(module), horizon)
    module._check_steps(steps := horizon_steps(horizon))
    vars(module)["steps"] = steps


def _arguments(module: Callee) -> Mapping[str, inspect.Parameter]:
    return inspect.signature(getattr(module, "forward", module)).parameters


def _takes_anything(module: Callee) -> bool:
    return any(x.kind is x.VAR_KEYWORD for x in _arguments(module).values())


def takes(module: Callee, name: str) -> bool:
    """Tell whether a module can use ``times`` or the like: its ``forward`` must name it."""
    inner = module.inner() if isinstance(module, Layer) else None
    return name in _arguments(module) and (inner is None or takes(inner, name))


def names_steps(cls: type) -> bool:
    """Tell whether the ``forward`` of a class, or one that it overrides, takes ``steps``."""
    forwards = (vars(base)["forward"] for base in cls.__mro__ if "forward" in vars(base))
    return any("steps" in inspect.signature(forward).parameters for forward in forwards)


def _has_steps(module: Any) -> bool:
    return isinstance(module, Layer) and getattr(module, "steps", None) is not None


def takes_steps(module: Callee) -> bool:
    """Tell whether a module, or what it wraps, can be asked for any steps."""
    if isinstance(module, Layer) and not _has_steps(module) and _wrapped(module) is not None:
        return "steps" in _arguments(module) and takes_steps(_wrapped(module))
    return "steps" in _arguments(module) or (_has_steps(module) and names_steps(type(module)))


def holds_predictor(module: nn.Module) -> bool:
    """Tell whether a module is, or has inside it, a predictor that takes any steps."""
    return any(_has_steps(part) and takes_steps(part) for part in module.modules())


def first_steps(module: Callee) -> tuple[float, ...] | None:
    """Return the steps of the first predictor inside a module, if it has one."""
    parts = module.modules() if isinstance(module, nn.Module) else ()
    return next((vars(part)["steps"] for part in parts if _has_steps(part)), None)


def sounding_arguments(module: Callee, **given: Tensor | None) -> dict[str, Tensor]:
    """Return those of ``times`` and ``observed`` that are given, if the module can use them."""
    found = {name: value for name, value in given.items() if value is not None}
    for name in found:
        if not takes(module, name):
            raise TypeError(
                f"{type(module).__name__} needs even samples of the whole band, so it cannot use "
                f"{name}; SpectralPAD, NeuralPAD and OffGridPAD can, and Resampled adapts any other"
            )
    return found


def predicts_other_tones(module: nn.Module) -> bool:
    """Tell whether a module, or one inside it, was given ``frequencies`` to predict."""
    return any(getattr(part, "frequencies", None) is not None for part in module.modules())


def _with_steps(module: Callee, steps: Horizon) -> nn.Module:
    """Return a view of a user's module whose first predictor has these steps."""
    if not isinstance(module, nn.Module) or first_steps(module) is None:
        raise ValueError(
            f"these steps differ from call to call, which {type(module).__name__} cannot be told; "
            "give its forward an argument steps, or subclass padtorch.Predictor"
        )
    view = copy.copy(module)  # It shares the parameters, and leaves the module as it is.
    if _has_steps(module):
        vars(view)["steps"] = horizon_steps(steps)
    else:
        name, child = next(x for x in module.named_children() if first_steps(x[1]))
        view._modules = {**module._modules, name: _with_steps(child, steps)}
    return view


def states_error(module: Callee) -> bool:
    """Tell whether a module's ``forecast`` works: it has one, and so has what it wraps."""
    inner = _wrapped(module)
    if getattr(module, "outputs", None) is not None:  # Its steps are picked or interpolated.
        return False
    return hasattr(module, "forecast") and (
        inner is None or not isinstance(module, Layer) or states_error(inner)
    )


def _required(module: Callee, history: History) -> dict[str, Tensor]:
    """Return ``times`` and ``observed`` for a module that needs them on even, whole samples too."""
    arguments = _arguments(module)
    needed = [x for x in list(arguments.values())[1:] if x.default is x.empty]
    names = {x.name for x in needed} & {"times", "observed"}
    if not names:
        return {}
    checked = history.checked()
    return {name: checked.sample_times() if name == "times" else checked.mask for name in names}


def call(
    module: Callee,
    history: History,
    steps: Horizon | None = None,
    forecast: bool = False,
    **options: Any,
) -> Any:
    """Call any module, or its ``forecast``, with a history's sounding and for other ``steps``."""
    if forecast and not states_error(module):
        raise TypeError(
            f"{type(module).__name__} states no error; SpectralPAD, NeuralPAD and OffGridPAD do"
        )
    options |= _required(module, history) | sounding_arguments(module, **history.sounding())
    if steps is not None and "steps" in _arguments(module):
        options["steps"] = steps
    elif steps is not None:
        module = _with_steps(module, steps)
    return (module.forecast if forecast else module)(history.data, **options)  # type: ignore[union-attr, operator]
