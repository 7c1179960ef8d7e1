"""Input checks. Each error says what was found and what is needed."""

import math
from collections.abc import Collection, Sequence
from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor

from padtorch.core.gradients import warn_of_gradient

Horizon = int | Sequence[float]
"""A count ``n`` for the steps ``1..n``, or the wanted steps themselves, which may be fractional."""

MAX_HORIZON = 10_000
MAX_TONE = 100_000


class FarHorizonError(ValueError):
    """A step lies beyond ``reach``, the furthest that a method predicts."""

    reach = 0.0


class BadUserError(ValueError):
    """One user of a file cannot be worked on. A job may go on once that user is mended."""


def error_line(error: BaseException) -> str:
    """Say in a line why a command ends."""
    if not isinstance(error, Exception):
        return "it was stopped"
    expected = isinstance(error, ValueError | TypeError | OSError)
    return str(error) if expected else f"{error!r}; --traceback shows where"


class ShortHistoryError(ValueError):
    """A history has fewer samples than a method needs."""


def check_channel(value: Any, name: str, axes: str = "time, rx, tx, freq") -> None:
    """Require a complex64 or complex128 tensor that ends in the named, non-empty axes."""
    if not isinstance(value, Tensor):
        raise TypeError(
            f"{name} must be a complex torch.Tensor, found {type(value).__name__}; "
            "convert it with torch.as_tensor"
        )
    if value.dtype not in (torch.complex64, torch.complex128):
        raise TypeError(
            f"{name} must be complex64 or complex128, found {value.dtype}; "
            "join real and imaginary parts with torch.complex"
        )
    count = axes.count(",") + 1
    if value.ndim < count or any(size == 0 for size in value.shape[-count:]):
        raise ValueError(
            f"{name} must have shape [..., {axes}] with at least 1 entry on each named axis, "
            f"found {list(value.shape)}"
        )


def check_samples(found: int, needed: int, method: str) -> None:
    """Require a history of at least ``needed`` samples."""
    if found < needed:
        raise ShortHistoryError(
            f"{method} needs at least {needed} samples of history, found {found}"
        )


def broadcasts(shape: Sequence[int], full: Sequence[int]) -> bool:
    """Tell whether a shape broadcasts to the ``full`` one, and adds nothing to it."""
    spare = len(full) - len(shape)
    return spare >= 0 and all(size in (1, full[spare + at]) for at, size in enumerate(shape))


def check_int(value: Any, name: str, low: int = 1, high: float = math.inf) -> None:
    """Require a whole number in ``[low, high]``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        span = f"of at least {low}" if high == math.inf else f"from {low} to {high}"
        raise ValueError(f"{name} must be a whole number {span}, found {value!r}")


def check_range(value: Any, name: str, low: float, high: float = math.inf, hint: str = "") -> None:
    """Require a finite number in ``[low, high]``."""
    number = isinstance(value, Real) and not isinstance(value, bool)
    if not (number and low <= value <= high and abs(value) < math.inf):
        span = f"of at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
        advice = f"; {hint}" if hint else ""
        raise ValueError(f"{name} must be a finite number {span}, found {value!r}{advice}")


def check_share(value: Any, name: str) -> None:
    """Require a share in ``(0, 1]``."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) <= 1:
        raise ValueError(f"{name} must be above 0 and at most 1, found {value!r}")


def check_choice(value: Any, name: str, choices: Collection[Any]) -> None:
    """Require one of ``choices``."""
    if value not in tuple(choices):
        listed = ", ".join(repr(choice) for choice in choices)
        raise ValueError(f"{name} must be one of {listed}, found {value!r}")


def horizon_steps(horizon: Horizon) -> tuple[float, ...]:
    """List the steps that a horizon stands for.

    >>> horizon_steps(3), horizon_steps([8.0, 2.5])
    ((1, 2, 3), (8, 2.5))
    """
    if hasattr(horizon, "tolist"):  # An array or a tensor.
        warn_of_gradient("steps get no gradient, so keep the newest sample's time fixed", horizon)
        listed = horizon.tolist()
        by_user = getattr(horizon, "ndim", 0) == 2 and listed  # As a DataLoader repeats them.
        horizon = listed[0] if by_user and all(row == listed[0] for row in listed) else listed
    if isinstance(horizon, float) and horizon > 0:
        raise ValueError(
            f"horizon must be a whole count or a list of steps, found {horizon}; "
            f"for that step alone, write [{horizon}]"
        )
    if not isinstance(horizon, Sequence) or isinstance(horizon, str):
        check_int(horizon, "horizon", high=MAX_HORIZON)
        return tuple(range(1, int(horizon) + 1))
    if len(horizon) == 0:
        raise ValueError("horizon must list at least one step, found an empty list")
    for step in horizon:
        if isinstance(step, bool) or not isinstance(step, Real) or not 0 < step <= MAX_HORIZON:
            raise ValueError(
                f"each step of horizon must be above 0 and at most {MAX_HORIZON}, found {step!r}"
            )
    return tuple(int(step) if step % 1 == 0 else float(step) for step in horizon)


def is_whole(horizon: Horizon) -> bool:
    """Tell whether no step of a horizon is fractional."""
    return all(step % 1 == 0 for step in horizon_steps(horizon))


def whole_steps(horizon: Horizon) -> tuple[int, ...]:
    """List the steps of a horizon that :func:`is_whole`."""
    return tuple(int(step) for step in horizon_steps(horizon))


def typed_steps(horizon: Horizon | float) -> tuple[float, ...]:
    """Do as :func:`horizon_steps` for an option, where a fraction alone means that one step."""
    if isinstance(horizon, float) and math.isfinite(horizon):
        return horizon_steps([horizon] if horizon % 1 else int(horizon))
    return horizon_steps(horizon)  # type: ignore[arg-type]


def band_tones(band: Sequence[int] | None) -> range | None:
    """List the tones of a target band, given as its first and its last."""
    if band is None:
        return None
    if not isinstance(band, Sequence) or len(band) != 2:
        raise ValueError(
            f"target_band must be a first and a last tone, such as [51, 101]; found {band!r}"
        )
    check_int(band[0], "the first tone of target_band", -MAX_TONE, MAX_TONE)
    check_int(band[1], "the last tone of target_band", band[0], MAX_TONE)
    return range(band[0], band[1] + 1)


def horizon_argument(steps: Sequence[float]) -> Horizon:
    """Write steps as the plain count where that says the same, as most modules expect."""
    return len(steps) if list(steps) == list(range(1, len(steps) + 1)) else list(steps)
