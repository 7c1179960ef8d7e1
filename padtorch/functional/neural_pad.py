"""SpectralPAD with spectra, gains and errors that two networks correct."""

from collections.abc import Callable

import torch
from torch import Tensor

from padtorch.core.checks import Horizon, check_channel, check_int, horizon_steps
from padtorch.core.elementary import abs2, constant, nonzero
from padtorch.core.frame import map_histories
from padtorch.core.history import Forecast, History, warn_of_units
from padtorch.core.precision import widen
from padtorch.functional.bins.grid_shift import MAX_GRIDS
from padtorch.functional.bins.selection import levelled_bins
from padtorch.functional.bins.transform import Grid, check_grid
from padtorch.functional.doppler import calibration
from padtorch.functional.doppler.band import without_stale
from padtorch.functional.doppler.bin_fit import BinModel, BinPlan, fit_planned
from padtorch.functional.doppler.features import (
    FEATURES,
    POOLED_POINTS,
    TIMING_FEATURES,
    last_round,
    resolution_cells,
    spectrum_features,
    timing_features,
)
from padtorch.functional.doppler.unknown import with_unknown
from padtorch.functional.spectral_pad import DEFAULT_MAX_HISTORY, check_sounded, fitting_cost

Network = Callable[[Tensor], Tensor]

_SPECTRA, _VARIANCES, _SUMMARY = 2, 3, 7  # The network's channels, in this order.
CORRECTIONS = _SPECTRA + _VARIANCES + _SUMMARY
HEAD_INPUTS = len(calibration.SHRINKAGE) + 2 * _SUMMARY + TIMING_FEATURES
HEAD_OUTPUTS = 4  # On the gain, and on the three parts of the error.
# On each grid. A filter for each beam makes up for the rest.
BUDGET, _FEWEST_BINS, _MOST_BINS = 0.04, 32, 192
_PLAN = BinPlan(0, by_beam=True, loaded_rounds=2, rounds=0, alias_rounds=4)
_LARGEST = 12.0  # Nepers that a correction can reach.
_CAPON_START, _ALIAS_START = -4.0, -8.0  # Nepers: both terms are negligible until they are learned.


def _bounded(x: Tensor) -> Tensor:
    return _LARGEST * (x / _LARGEST).tanh()


def _corrections(network: Network, features: Tensor) -> Tensor:
    """Run the network on ``[user, filter, FEATURES, doppler]``, and check what it returns."""
    found = network(features.flatten(0, 1))
    shape = (features.shape[0] * features.shape[1], CORRECTIONS, features.shape[3])
    if not isinstance(found, Tensor) or found.shape != shape or found.is_complex():
        kind = f"{found.dtype} {list(found.shape)}" if isinstance(found, Tensor) else type(found)
        raise ValueError(
            f"the network must map [spectra, {FEATURES}, doppler] to real [spectra, {CORRECTIONS}, "
            f"doppler], here {list(shape)}; found {kind}"
        )
    return found.unflatten(0, features.shape[:2])


def _corrected(model: BinModel, corrections: Tensor, capon: Tensor) -> BinModel:
    """Apply (1) and (2) of :func:`neural_pad`."""
    doppler = model.doppler
    coarse = _bounded(corrections[:, :, :_SPECTRA]).flatten(1, 2)
    fine = torch.nn.functional.interpolate(coarse, scale_factor=POOLED_POINTS, mode="linear")
    on_power, on_capon = fine.exp().unflatten(1, (-1, _SPECTRA)).unbind(2)
    per_point = resolution_cells(model) * (torch.e**_CAPON_START / capon.shape[-1])
    power = doppler.power * on_power + capon * per_point * on_capon
    means = corrections[:, :, _SPECTRA : _SPECTRA + _VARIANCES].mean(-1)
    on_noise, on_error, on_jumps = _bounded(means).exp().split(1, -1)
    doppler = doppler._replace(
        power=power,
        noise=doppler.noise * on_noise,
        model_error=doppler.model_error * on_error,
        jumps=doppler.jumps * on_jumps,
    )
    return model._replace(doppler=doppler)


def _head_inputs(model: BinModel, signs: Tensor, corrections: Tensor, timing: Tensor) -> Tensor:
    """Return ``[user, filter, steps, HEAD_INPUTS]``."""
    dtype = corrections.dtype
    summary = corrections[:, :, -_SUMMARY:].mean(-1)
    share = model.power() / model.power().sum(1, keepdim=True)
    of_user = share[:, None].to(dtype) @ summary
    parts = signs.asinh(), summary[:, :, None], of_user[:, :, None], timing
    return torch.cat([x.to(dtype).expand(*signs.shape[:3], -1) for x in parts], -1)


def _forecast(
    model: BinModel, ahead: Tensor, network: Network, head: Network, precision: torch.dtype
) -> Forecast:
    """Predict on one grid."""
    model, last = last_round(model)
    corrections = _corrections(network, spectrum_features(model, last, precision))
    model = _corrected(model, corrections, last.capon)
    taps, parts, signs = model.wiener(ahead)
    timing = timing_features(model, ahead)
    learned = widen(_bounded(head(_head_inputs(model, signs, corrections, timing))))
    gain = calibration.gains(signs, constant(calibration.SHRINKAGE, signs.device), learned[..., 0])
    weights = constant(calibration.ERROR, signs.device)
    error = calibration.stated_error(signs, weights, parts * learned[..., 1:3].exp())
    fullness = signs[..., -1]  # A narrow band holds no alias.
    exposed = model.power()[..., None] * timing[..., 0] * fullness**4
    aliased = exposed * (2 * learned[..., 3] + _ALIAS_START).sigmoid() * 8
    return Forecast(model.predict(taps, gain), (error + aliased).sum(1))


def _averaged(forecasts: list[Forecast]) -> Forecast:
    """Average the grids. The error of a mean is the mean error less the spread around that mean."""
    if len(forecasts) == 1:
        return forecasts[0]
    means = torch.stack([x.mean for x in forecasts])
    mean, error = means.mean(0), torch.stack([x.error for x in forecasts]).mean(0)
    spread = abs2(means - mean).mean((0, 3, 4, 5))
    return Forecast(mean, error.square() / nonzero(error + spread))  # Nearly that, and above zero.


def neural_pad(
    history: Tensor,
    grid: Grid,
    horizon: Horizon,
    network: Network,
    head: Network,
    *,
    times: Tensor | None = None,
    observed: Tensor | None = None,
    max_doppler: float | None = None,
    budget: float | None = None,
    max_history: int = DEFAULT_MAX_HISTORY,
    grids: int = 2,
) -> Forecast:
    """Predict as :func:`spectral_pad` does, from spectra that a network has corrected.

    Each bin's model is fitted as there. From it, the network gives ``c`` along the Doppler grid::

        p' = p exp(c0) + exp(c1 - 4) cells / (points a^H R^-1 a)     (1)
        n', q', d' = n exp(mean c2), q exp(mean c3), d exp(mean c4)  (2)

    The second term of (1) is a Capon spectrum, which fills what the fit left empty. The Wiener
    filter of that model predicts. The means of the remaining channels go to the head, which
    corrects each filter's gain and its stated error at each step. That error has a term for
    aliases, which is zero at the times of even soundings.

    Args:
        history: As for :func:`spectral_pad`; likewise all that is not listed.
        network: Maps ``[spectra, FEATURES, doppler]`` to ``[spectra, CORRECTIONS, doppler]``.
        head: Maps ``[..., HEAD_INPUTS]`` to ``[..., HEAD_OUTPUTS]``. Zeros change nothing.
        budget: The share of bins with a spectrum of their own, on each grid; by default 4%.
        grids: How many predictions, with beams in between each other's, are averaged.

    >>> from padtorch import NeuralPAD, PanelArray
    >>> h = (1j ** torch.arange(12)).view(12, 1, 1, 1).expand(12, 1, 4, 8)  # Quarter turns.
    >>> new = NeuralPAD(PanelArray(1, 4, 1), horizon=4)
    >>> forecast = neural_pad(h[:8], (1, 4, 1), 4, new.network, new.head)
    >>> torch.allclose(forecast.mean, h[8:], atol=0.01)
    True
    """
    ahead = horizon_steps(horizon)
    check_channel(history, "history")
    check_grid(history, grid)
    check_sounded(max_doppler, max_history)
    check_int(grids, "grids", high=MAX_GRIDS)
    given, beams = History(history, times, observed), grid[1] * grid[2]
    warn_of_units(times, ahead)
    own = levelled_bins(beams * history.shape[-1], budget, BUDGET, _FEWEST_BINS, _MOST_BINS)[0]
    plan = _PLAN._replace(own=own, grids=grids if beams > 1 else 1)
    precision = history.real.dtype  # TF32 may widen the chunks, but does the networks no harm.

    def predict(chunk: History) -> Forecast:
        models = fit_planned(without_stale(chunk), grid, plan, max_doppler)
        at = constant(ahead, history.device)
        found = _averaged([_forecast(x, at, network, head, precision) for x in models])
        return with_unknown(found, chunk)

    cost = fitting_cost(given, own + beams, len(ahead), max_history)
    how = {"newest": max_history, "cost": cost, "learnable": True}
    return Forecast(*map_histories(predict, given, method="NeuralPAD", **how))  # type: ignore[arg-type]
