"""Finding steps of the gain in measured samples, as an AGC or a power command makes them."""

import torch
from torch import Tensor

from padtorch.core.elementary import abs2, nonzero

_SMALLEST_DB = 1.0  # That of a power command.
_FEWEST_SAMPLES = 8  # Fewer do not show the usual roughness.
_ALIKE = 1.5  # A step stands out from both neighbours alike, within this factor.
_OVER_USUAL = 8.0  # A step is this many times the usual roughness of its level.
# Among hundreds of fading levels, some change stands that far out by chance. So a single antenna's
# step is also this many times any other roughness of its level, and the usual one of all antennas.
_OVER_ANY, _OVER_ALL = 6.0, 12.0


def _largest_steps(level_db: Tensor, among_many: bool = False) -> Tensor:
    """Return the largest step of each ``[window, antenna, time]``, or 0. NaN marks what is unknown.

    A step is a change that its neighbours on both sides lack. Fading is smoother than that.
    """
    change = level_db.diff()
    before, after = change[..., 1:-1] - change[..., :-2], change[..., 1:-1] - change[..., 2:]
    # A lone outlier gives two opposite changes in a row, and no step.
    alone = (
        (before * after > 0)
        & (before.abs() < _ALIKE * after.abs())
        & (after.abs() < _ALIKE * before.abs())
    )
    size, at = torch.where(alone, (before + after).abs() / 2, 0).max(-1)
    roughness = change.diff().abs()
    least = _OVER_USUAL * roughness.nanmedian(-1).values
    if among_many:
        distance = (torch.arange(roughness.shape[-1], device=at.device) - at[..., None] - 0.5).abs()
        elsewhere = torch.where(distance > 1, roughness.nan_to_num(0), 0)  # The step makes two.
        of_all = roughness.flatten(1).nanmedian(1, keepdim=True).values
        least = least.maximum(_OVER_ANY * elsewhere.amax(-1)).maximum(_OVER_ALL * of_all)
    return torch.where(size > least.clamp(min=_SMALLEST_DB), size, 0)


def gain_steps(windows: Tensor) -> tuple[float, float]:
    """Return the size in dB of the steps of ``[window, time, rx, tx, freq]``, or 0 without any.

    The first is common to all antennas, and the second of single ones.
    """
    if windows.shape[1] < _FEWEST_SAMPLES:
        return 0.0, 0.0
    power = abs2(windows).mean(-1).flatten(2).mT.double()
    level_db = torch.where(power > 0, 10 * nonzero(power).log10(), torch.nan)
    common = level_db.diff().nanmedian(1, keepdim=True).values
    known = torch.nn.functional.pad(common.nan_to_num(0), (1, 0)).cumsum(-1)
    common_db = torch.where(level_db.isnan().all(1, keepdim=True), torch.nan, known)
    found = _largest_steps(common_db), _largest_steps(level_db - common_db, among_many=True)
    of_all, of_single = (x[x > 0].median().nan_to_num(0).item() for x in found)
    return of_all, of_single
