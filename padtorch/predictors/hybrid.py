"""A network that steers a Wiener filter."""

import math
from functools import partial

import torch
from torch import Tensor, nn

from padtorch.channel import PanelArray
from padtorch.core.checks import Horizon, check_int
from padtorch.core.elementary import rescale, unit_phase
from padtorch.functional.kernels.bins import bin_count
from padtorch.functional.kernels.gram import add_diagonal, mean_diagonal
from padtorch.functional.kernels.pooling import MAX_GRIDS, BinStatistics, filter_bins, filter_cost
from padtorch.functional.kernels.real_form import real_form, real_form_lag_sums
from padtorch.functional.kernels.solvers import inverse
from padtorch.functional.kernels.spectra import lag_spectrum, line_correlation, tones
from padtorch.functional.kernels.transform import Grid
from padtorch.functional.pooled_pad import DEFAULT_POOLING
from padtorch.functional.wiener import wiener_taps
from padtorch.predictors.learned import LearnedPredictor, initialize

_SPECTRA = 5
_SCALARS = 5
_LOG_SCALE = 4.0  # Logarithms are divided by this on the way into the network.
_MIN_NOISE = 1e-12  # Relative to a bin's power.


def _doppler_grid(lines: int, device: torch.device) -> Tensor:
    """Return offsets from a bin's mean Doppler: they span the band, most densely near zero."""
    even = (torch.arange(lines, dtype=torch.float64, device=device) - lines // 2) / lines
    return even * (0.35 + 2.6 * even.square())


def _log_spectra(sums: Tensor, size: int, centre: Tensor, offsets: Tensor) -> Tensor:
    """Return the log spectrum around ``centre`` of a matrix of ``size`` with these lag sums."""
    return (lag_spectrum(sums * centre[..., :size].conj(), offsets) / size).clamp(min=1e-14).log()


class _SpectrumNetwork(nn.Module):
    """Maps spectra and scalars to a log spectrum and a log correction of the noise level."""

    def __init__(self, lines: int, hidden: int, layers: int) -> None:
        super().__init__()
        self.lines = lines
        self.embed = nn.Linear(_SPECTRA * lines + _SCALARS, hidden)
        self.blocks = nn.ModuleList(nn.Linear(hidden, hidden) for _ in range(layers))
        self.head = nn.Linear(hidden, lines + _SPECTRA + 1)

    def forward(self, features: Tensor) -> tuple[Tensor, Tensor]:
        state = self.embed(features)
        for block in self.blocks:
            state = state + block(nn.functional.silu(state))
        outputs = self.head(nn.functional.silu(state)) * 0.25
        shape, gates, correction = outputs.split([self.lines, _SPECTRA, 1], -1)
        # Sharp peaks pass straight through from the input spectra; the network sets their mix.
        spectra = features[..., :-_SCALARS].unflatten(-1, (_SPECTRA, self.lines))
        mixed = spectra[..., 0, :] + (spectra * gates[..., None]).sum(-2)
        return _LOG_SCALE * (mixed + shape), 6 * (correction[..., 0] / 2).tanh()


class Hybrid(LearnedPredictor):
    """A small network estimates each bin's Doppler spectrum, and a Wiener solve predicts from it.

    The network sees the Capon spectra and periodograms of the bin and of its neighbourhood, and
    the Capon spectrum of the whole user, all centred on the bin's mean Doppler and relative to
    its power. So the result follows the input's scale and phase, and no weight depends on the
    array. ``load_predictor("hybrid", ...)`` gives trained weights.

    Args:
        array: The base station's array.
        horizon: The steps to predict.
        hidden: The network's width.
        layers: Its residual layers.
        lines: Points on the Doppler grid.
        grids: Average over this many (1 to 4) shifted DFT grids.
        budget: The share of bins that get a filter of their own; by default a tenth.
        max_horizon: See :class:`LearnedPredictor`, also for ``min_history`` and ``max_history``.
        generator: Draws the first weights; by default they are the same each time.
    """

    def __init__(
        self,
        array: PanelArray,
        horizon: Horizon,
        *,
        hidden: int = 192,
        layers: int = 3,
        lines: int = 80,
        grids: int = 1,
        budget: float | None = None,
        max_horizon: int | None = None,
        min_history: int = 2,
        max_history: int = 32,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__(array, horizon, max_horizon, min_history, max_history, budget)
        check_int(hidden, "hidden", high=8192)
        check_int(layers, "layers", high=64)
        check_int(lines, "lines", low=8, high=4096)
        check_int(grids, "grids", high=MAX_GRIDS)
        self.lines, self.grids = lines, grids
        with torch.device("meta"):
            network = _SpectrumNetwork(lines, hidden, layers)
        self.network = initialize(network, generator)

    def _own(self, history: Tensor, grid: Grid) -> int:
        return bin_count(grid[1] * grid[2] * history.shape[-1], self.budget)

    def _cost(self, history: Tensor, grid: Grid) -> float:
        return filter_cost(history, grid, 2 * self._own(history, grid), history.shape[-4])

    def _predict(self, history: Tensor, grid: Grid) -> Tensor:
        design = partial(self._design, precision=history.real.dtype)
        own = self._own(history, grid)
        return filter_bins(history, grid, own, design, self.grids, by_beam=True)

    def _design(self, stats: BinStatistics, precision: torch.dtype) -> Tensor:
        samples = stats.strong.shape[-2]
        lags, window = samples + max(self.steps), max(2, 3 * samples // 4 + 1)
        offsets = _doppler_grid(self.lines, stats.noise.device)
        weights, floor = stats.noise.new_full((3,), DEFAULT_POOLING), stats.noise[:, None]
        own, user = stats.covariance(samples), real_form(stats.user_gram)[:, None]
        own_sums = real_form_lag_sums(own)
        pooled_sums = torch.view_as_complex(stats.pool(torch.view_as_real(own_sums), weights))
        power = mean_diagonal(own) + floor
        pooled_power = pooled_sums.real[..., 0] / samples + floor
        user_power, noise = mean_diagonal(user) + floor, floor / power + _MIN_NOISE
        own_sums = rescale(own_sums, 1 / power[..., None])
        pooled_sums = rescale(pooled_sums, 1 / pooled_power[..., None])
        mean_doppler = unit_phase(own_sums[..., 1] + 0.1 * pooled_sums[..., 1]).angle() / math.tau
        centre = tones(mean_doppler, lags)

        def capon(form: Tensor, load: Tensor, level: Tensor) -> Tensor:
            sums = real_form_lag_sums(inverse(add_diagonal(form, load + _MIN_NOISE * level)))
            return -_log_spectra(rescale(sums, level[..., None]), form.shape[-1], centre, offsets)

        def periodogram(sums: Tensor) -> Tensor:
            padded = torch.cat([sums[..., :1] + samples * noise[..., None], sums[..., 1:]], -1)
            return _log_spectra(padded, samples, centre, offsets)

        spectra = [
            capon(stats.pool(stats.covariance(window), weights), 0.3 * floor, pooled_power),
            capon(own, noise * power, power),
            capon(user, floor, user_power),
            periodogram(own_sums),
            periodogram(pooled_sums),
        ]
        scalars = [
            noise.log(),
            (pooled_power / power).log(),
            (power / user_power).log(),
            (stats.series + 1).log(),
            torch.full_like(power, 4 * math.log(samples / 16)),
        ]
        features = torch.cat([*spectra, torch.stack(scalars, -1)], -1).to(precision) / _LOG_SCALE
        log_spectrum, correction = self._run(features)

        correlation = line_correlation(log_spectrum.double().softmax(-1), offsets, lags) * centre
        return wiener_taps(correlation, samples, self.steps, noise * correction.double().exp())
