"""Telling that a file's antennas are copies, or lie in another order than the array says."""

import itertools
import math
from collections.abc import Mapping

from torch import Tensor

from padtorch.channel.array import PanelArray
from padtorch.core.history import History
from padtorch.functional.calibration.sharpness import beam_sharpness
from padtorch.io.axes import ANTENNA_AXES, antenna_order

# In nepers. A wrong order loses 0.3 to 1.5, and by chance one gains up to a third of this.
_SHARPER = 0.15


def likelier_order(history: History, array: PanelArray) -> str | None:
    """Return the order of the tx axis, slowest first, under which the beams are clearly sharper."""
    distinct: dict[tuple[int, ...], str] = {}
    for axes in itertools.permutations(ANTENNA_AXES):  # Ours comes first.
        distinct.setdefault(tuple(antenna_order(array, " ".join(axes)).tolist()), " ".join(axes))
    if array.rows == array.cols:  # Then the array itself has the same beams, at other angles.
        distinct = {k: x for k, x in distinct.items() if x.index("col") < x.index("row")}
    if len(distinct) == 1:
        return None
    own, *others = sharpness = beam_sharpness(history, array.grid, list(distinct)).tolist()
    if math.isnan(own) or max(others) < own + _SHARPER:
        return None
    return list(distinct.values())[sharpness.index(max(others))]


def copies(windows: Tensor) -> dict[str, list[int]]:
    """List the ``"rx"`` and ``"tx"`` antennas that are not all zero, and equal an earlier one."""

    def along(axis: int) -> list[int]:
        first: dict[bytes, int] = {}
        antennas = enumerate(windows.transpose(0, axis).numpy(force=True))
        return [at for at, x in antennas if x.any() and first.setdefault(x.tobytes(), at) != at]

    return {"rx": along(2), "tx": along(3)}


def as_runs(indices: list[int]) -> str:
    """Write ascending indices as flags take them.

    >>> as_runs([1, 4, 5, 6])
    '1 4:6'
    """
    groups = itertools.groupby(enumerate(indices), lambda pair: pair[1] - pair[0])
    runs = ([x for _, x in run] for _, run in groups)
    return " ".join(f"{run[0]}:{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


def listed(antennas: Mapping[str, list[int]]) -> str:
    """Name some antennas of each axis."""
    return "; ".join(f"{axis} {as_runs(found)}" for axis, found in antennas.items() if found)
