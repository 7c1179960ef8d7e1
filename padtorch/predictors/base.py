"""What all predictors share."""

from torch import nn

from padtorch.channel import PanelArray
from padtorch.core.checks import Horizon, check_int, check_share, horizon_steps


class Predictor(nn.Module):
    """Maps a history ``[..., time, rx, tx, freq]`` to its future ``[..., steps, rx, tx, freq]``.

    The result has the input's dtype and device. Subclassing is optional: any module with this
    call can be evaluated and trained.

    Args:
        horizon: A count ``n`` for the steps ``1..n``, or a list of the wanted steps.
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
