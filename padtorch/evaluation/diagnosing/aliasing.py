"""Telling that the slots between soundings alias: from a known speed, or from the samples."""

import torch
from torch import Tensor

from padtorch.channel.array import PanelArray
from padtorch.channel.scenario import doppler_per_sample
from padtorch.core.checks import is_whole
from padtorch.core.elementary import nonzero
from padtorch.core.frame import map_histories
from padtorch.core.history import History
from padtorch.core.notes import Note
from padtorch.functional.doppler.band import resolved_band
from padtorch.functional.doppler.bin_fit import BinPlan, fit_bins
from padtorch.functional.doppler.grid import centred_points
from padtorch.task import Task
from padtorch.task.case import Case

_EDGE = 0.8  # Of the band that the soundings resolve: its edges begin here.
_EDGE_POWER = 0.05  # With this share of its power there, a spectrum fills the band.
_WINDOWS = 8  # No more are looked at.
FULL_BAND = (
    "the Doppler spectrum fills the band that these soundings resolve, so it may alias. Whole "
    "periods can still be predicted, but steps in between may be wrong, and their stated error too "
    "low; sound more often, or at uneven times"
)


def aliasing_note(case: Case, task: Task) -> Note | None:
    """Say in a sentence that a simulated case aliases on the steps that it scores, if it does."""
    sounding, scenario = case.sounding, case.scenario
    if is_whole(task.steps) or sounding.stagger_slots or task.history < 2:
        return None
    per_slot = doppler_per_sample(
        case.top_speed_kmh, scenario.carrier_hz, scenario.sample_period_ms
    )
    doppler, times = per_slot * sounding.period, sounding.planned_times(min(task.history, 32))
    probe = torch.ones(1, len(times), 1, 1, 1, dtype=torch.complex64, device="cpu")
    band = resolved_band(History(probe, times).checked()).item()
    if doppler <= band:
        return None
    return Note(
        "aliasing",
        f"At {case.top_speed_kmh:g} km/h, the soundings ({sounding.describe() or 'every slot'}) "
        f"alias: they resolve {case.top_speed_kmh * band / doppler:.0f} km/h, so the slots between "
        "them cannot be predicted.",
    )


def fills_band(windows: History, array: PanelArray | None) -> bool:
    """Tell whether the fitted spectrum of one in four of some windows reaches its band's edge."""
    windows = windows.checked().mapped(lambda x: x[:_WINDOWS])
    grid = (1, windows.data.shape[3], 1) if array is None else array.grid

    def edge_power(chunk: History) -> list[Tensor]:
        user = fit_bins(chunk, grid, plan=BinPlan(1, loaded_rounds=1, rounds=1)).user
        power = user.model.power[:, 0]
        dopplers = user.band[:, None] * centred_points(power.shape[-1], power.device)
        at_edge = dopplers.abs() >= _EDGE * resolved_band(chunk)[:, None]
        return [(power * at_edge).sum(-1) / nonzero(power.sum(-1))]

    found = map_histories(edge_power, windows, method="a spectrum", newest=32, degrees=(0,))[0]
    return bool((found >= _EDGE_POWER).double().mean() >= 0.25)
