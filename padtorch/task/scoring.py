"""The entries of a target that count, and their error: for the loss, validation and tables."""

from torch import Tensor

from padtorch.channel.windows import Window
from padtorch.core.elementary import phasor, unit_phase, unit_power
from padtorch.functional.repair.live_tones import live_tones, tone_mask
from padtorch.functional.repair.timing import band_position, peak_timing
from padtorch.io.options import Repairs
from padtorch.metrics.accuracy import aligned_nmse, nmse
from padtorch.task.task import Task


def scored_entries(task: Task, window: Window) -> Tensor | None:
    """Return the mask of the target's entries that count, or None for all.

    Aligning leaves out the tones that are not live. Only a measurement has any unless told so.
    """
    repairs, tones = task.repairs, window.history.shape[-1]
    if not repairs.align or window.observed is not None or task.frequencies:
        return window.scored
    if repairs.tones is not None:
        return tone_mask(repairs.tones, tones, window.target.device)
    if not task.measured or repairs.per_tone:
        return window.scored
    return live_tones(window.history, per_antenna=repairs.per_antenna)[:, None, None, None]


def with_antenna_phases(predicted: Tensor, target: Tensor, repairs: Repairs) -> Tensor:
    """Give ``[user, steps, rx, tx, freq]`` the target's phase on each antenna or tone that jumps.

    The target's own jumps are new, so nobody can predict them.
    """
    if not (repairs.per_antenna or repairs.per_rx or repairs.per_tone):
        return predicted
    products = unit_power(predicted).conj() * unit_power(target)
    if repairs.per_tone:
        return predicted * unit_phase(products.sum(3 if repairs.per_rx else (2, 3), keepdim=True))
    products = products if repairs.per_antenna else products.sum(3, keepdim=True)
    slope = peak_timing(products.flatten(2, 3))[..., None, None, None]
    ramp = phasor(-slope * band_position(target.shape[-1], target.device), products.dtype)
    return predicted * unit_phase((products * ramp).sum(-1, keepdim=True))


def comparable(
    predicted: Tensor, target: Tensor, mask: Tensor | None, repairs: Repairs
) -> tuple[Tensor, Tensor]:
    """Return both as they are scored: zero outside the ``mask``, and with the same jumps."""
    exact = predicted is target
    if mask is not None:
        predicted, target = predicted * mask, target * mask
    return target if exact else with_antenna_phases(predicted, target, repairs), target


def user_errors(predicted: Tensor, target: Tensor, aligned: bool) -> Tensor:
    """Return each user's linear NMSE over these steps, as tables report it."""
    if aligned:
        return aligned_nmse(predicted, target, per_user=True, db=False)
    return nmse(predicted, target, per_step=True, per_user=True, db=False).mean(-1)
