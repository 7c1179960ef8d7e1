"""Wiener prediction from each bin's fitted Doppler spectrum, at any times and with any gaps."""

import math

from torch import Tensor

from padtorch.core.checks import Horizon, check_channel, check_int, check_range, horizon_steps
from padtorch.core.elementary import constant
from padtorch.core.frame import map_histories
from padtorch.core.history import Forecast, History, warn_of_units
from padtorch.functional.bins.transform import Grid, check_grid
from padtorch.functional.doppler.band import without_stale
from padtorch.functional.doppler.bin_fit import fit_bins, spectral_plan
from padtorch.functional.doppler.unknown import with_unknown
from padtorch.functional.doppler.user_fit import POINTS_PER_SAMPLE

DEFAULT_MAX_HISTORY = 32  # The cost grows with the cube of this; Tracker uses more for less.


def check_sounded(max_doppler: float | None, max_history: int) -> None:
    """Check the options that the predictors for any sample times share."""
    if max_doppler is not None:
        check_range(max_doppler, "max_doppler", 1e-9, 1e6, "the unit is cycles per period")
    check_int(max_history, "max_history", low=2, high=128)


def fitting_cost(given: History, filters: int, steps: int, max_history: int) -> float:
    """Return the ``cost`` for :func:`map_histories` of fitting so many filters for each user."""
    shape = given.data.shape
    samples, entries = min(shape[-4], max_history), math.prod(shape[-3:])
    tables = filters + (samples * (samples + 2 * steps) if given.sounding() else 0)
    memory = samples * (entries + 2 * filters * samples + POINTS_PER_SAMPLE * tables)
    return memory / (shape[-4] * entries)


def spectral_pad(
    history: Tensor,
    grid: Grid,
    horizon: Horizon,
    *,
    times: Tensor | None = None,
    observed: Tensor | None = None,
    max_doppler: float | None = None,
    budget: float | None = None,
    max_history: int = DEFAULT_MAX_HISTORY,
) -> Forecast:
    """Predict ``[..., time, rx, tx, freq]`` at any times, and state the expected error.

    Each angle-delay bin is a Gaussian process with the time covariance
    ``R = A diag(p) A^H o (1 + sum_k d_k m_k m_k^T) + diag(n + q)``. ``A`` holds a grid of Dopplers
    at the real sample times, ``n`` is the noise, ``q`` each sample's model error, and ``d_k`` what
    ended after sample ``k``. Sparse Bayesian learning (Wipf and Rao, 2007) fits ``p``, ``q`` and
    ``d``. The prediction is the Wiener estimate ``r^H R^-1 y``, and its error is
    ``sum(p) - r^H R^-1 r``; both are then corrected for the fit's own error.

    Args:
        history: At least 2 samples.
        grid: ``PanelArray.grid``.
        horizon: The steps to predict, in periods after the newest sample.
        times: ``[time]`` or ``[..., time]``, increasing, in periods; by default 0, 1, 2 ...
        observed: Boolean, broadcasting to the history. The rest is ignored, even NaN.
        max_doppler: In cycles per period; by default the data chooses, among the bands that
            the sounding resolves.
        budget: The share of bins that get a spectrum of their own; by default a tenth,
            which levels off at about 512.
        max_history: Of a longer history, only this many of the newest samples are used.

    >>> import torch
    >>> h = (1j ** torch.arange(12)).view(12, 1, 1, 1).expand(12, 1, 4, 8)  # Quarter turns.
    >>> times = [0, 1, 3, 4, 6, 7]
    >>> forecast = spectral_pad(h[times], (1, 4, 1), horizon=4, times=times)
    >>> torch.allclose(forecast.mean, h[8:], atol=0.01)
    True
    """
    ahead = horizon_steps(horizon)
    check_channel(history, "history")
    check_grid(history, grid)
    check_sounded(max_doppler, max_history)
    given = History(history, times, observed)
    warn_of_units(times, ahead)

    def predict(chunk: History) -> Forecast:
        model = fit_bins(without_stale(chunk), grid, max_doppler, plan)
        return with_unknown(model.forecast(constant(ahead, history.device)), chunk)

    beams = grid[1] * grid[2]
    plan = spectral_plan(beams * history.shape[-1], budget)
    cost = fitting_cost(given, plan.own + beams * plan.by_beam, len(ahead), max_history)
    found = map_histories(predict, given, method="SpectralPAD", newest=max_history, cost=cost)
    return Forecast(*found)
