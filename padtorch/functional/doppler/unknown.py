"""The error on entries that no sounding covered, and that no model could fill."""

import torch

from padtorch.core.elementary import abs2, nonzero
from padtorch.core.history import Forecast, History

_FILLED = 0.7  # Antennas and tones do differ in power, so this share of it counts as all.


def with_unknown(forecast: Forecast, history: History) -> Forecast:
    """Raise the stated error of a chunk by the power that its prediction leaves out.

    A linear MMSE estimate errs by the true power less its own. Entries that were never observed
    have the power ``P`` of the others. If they make up the share ``u`` and are predicted with the
    power ``Q``, the error is at least ``u (P - Q / 0.7)``.
    """
    if not history.is_partial():
        return forecast
    power = abs2(forecast.mean)
    known = history.mask.any(1, keepdim=True).to(power.dtype)
    share = known.mean((2, 3, 4))
    of_known = (power * known).mean((2, 3, 4)) / nonzero(share)
    filled = (power * (1 - known)).mean((2, 3, 4))
    left_out = (1 - share) * of_known - filled / _FILLED
    return Forecast(forecast.mean, torch.maximum(forecast.error, left_out.to(forecast.error.dtype)))
