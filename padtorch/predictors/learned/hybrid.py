"""A network that steers a Wiener filter."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from padtorch.channel import PanelArray
from padtorch.core.checks import Horizon, check_choice, check_int
from padtorch.core.precision import widen
from padtorch.functional.bins.delay_filter import keep_delay_subspace
from padtorch.functional.bins.grid_shift import MAX_GRIDS, ShiftedGrid, over_grids
from padtorch.functional.bins.pooling import group_bins, working_memory
from padtorch.functional.bins.selection import bin_count
from padtorch.functional.bins.transform import Grid
from padtorch.functional.doppler.grid import exponentials, spectrum_correlation
from padtorch.functional.doppler.wiener import stationary_taps
from padtorch.predictors.learned.base import LearnedPredictor, initialize
from padtorch.predictors.learned.hybrid_features import (
    FAULT_FEATURES,
    LOG_SCALE,
    SCALARS,
    SPECTRA,
    Features,
    bin_features,
    doppler_offsets,
)

_BUDGET = (0.06, 48)  # A share of the bins, and a least count. A tenth gains only 0.1 dB.


class _SpectrumNetwork(nn.Module):
    """Maps features to a log spectrum, and to log corrections of the noise and the model error.

    Version 2 adds two layers for the model error, which stored weights name ``doubt``. The version
    is recognised in a ``state_dict`` as that loads.
    """

    pinned = False  # Whether loaded weights must leave the version as it is.

    def __init__(self, lines: int, hidden: int, layers: int) -> None:
        super().__init__()
        self.lines = lines
        self.embed = nn.Linear(SPECTRA * lines + SCALARS, hidden)
        self.blocks = nn.ModuleList(nn.Linear(hidden, hidden) for _ in range(layers))
        self.head = nn.Linear(hidden, lines + SPECTRA + 1)

    @property
    def version(self) -> int:
        """Which layers there are."""
        return 2 if "doubt" in self._modules else 1

    def set_version(self, version: int) -> None:
        """Add the layers of version 2, as zeros, or remove them."""
        if version > self.version:
            like = self.embed.weight
            shapes = {"embed": (len(like), FAULT_FEATURES), "head": (1, len(like))}
            self.doubt = nn.ParameterDict({k: like.new_zeros(size) for k, size in shapes.items()})
        elif version < self.version:
            del self.doubt

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        if f"{prefix}embed.weight" in state and not self.pinned:
            self.set_version(2 if f"{prefix}doubt.embed" in state else 1)
        elif self.version > 1:
            for name, weight in self.doubt.items():
                state.setdefault(f"{prefix}doubt.{name}", torch.zeros_like(weight))
        super()._load_from_state_dict(state, prefix, *rest)

    def forward(self, features: Tensor) -> tuple[Tensor, Tensor]:
        known = self.embed.in_features
        state = self.embed(features[..., :known])
        if self.version > 1:
            state = state + features[..., known:] @ self.doubt["embed"].T
        for block in self.blocks:
            state = state + block(nn.functional.silu(state))
        state = nn.functional.silu(state)
        shape, gates, noise = (self.head(state) * 0.25).split([self.lines, SPECTRA, 1], -1)
        model_error = state @ self.doubt["head"].T * 0.25 if self.version > 1 else noise
        # Sharp peaks pass straight through from the input spectra; the network sets their mix.
        spectra = features[..., : known - SCALARS].unflatten(-1, (SPECTRA, self.lines))
        mixed = spectra[..., 0, :] + (spectra * gates[..., None]).sum(-2)
        return LOG_SCALE * (mixed + shape), 6 * (torch.cat([noise, model_error], -1) / 2).tanh()


class Hybrid(LearnedPredictor):
    """A small network estimates each bin's Doppler spectrum, and a Wiener solve predicts from it.

    The bin's covariance is ``R = A diag(p) A^H + (a n + b q) I``, as in SpectralPAD, but the
    network gives the spectrum ``p`` and the factors on the noise ``n`` and the model error ``q``.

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
        grids: Average over this many (1 to 4) shifted DFT grids; by default 1, or as many as a
            loaded state dict says.
        budget: The share of bins that get a filter of their own; by default 6%, and a tenth in
            version 1.
        max_horizon: See :class:`LearnedPredictor`, also for ``min_history`` and ``max_history``.
        generator: Draws the first weights; by default they are the same each time.
        version: 2 also sees how far each bin departs from steady rays. By default it is 2
            until weights are loaded, and then theirs, so those of version 1 predict as they
            always did. Asking for 2 upgrades them instead.

    >>> network = Hybrid(PanelArray(), horizon=[4, 8], hidden=8)
    >>> network(torch.ones(3, 16, 2, 32, 12, dtype=torch.complex64)).shape
    torch.Size([3, 2, 2, 32, 12])
    """

    network: _SpectrumNetwork
    _CARRIED = (*LearnedPredictor._CARRIED, "grids")

    def __init__(
        self,
        array: PanelArray,
        horizon: Horizon,
        *,
        hidden: int = 192,
        layers: int = 3,
        lines: int = 80,
        grids: int | None = None,
        budget: float | None = None,
        max_horizon: int | None = None,
        min_history: int = 2,
        max_history: int = 32,
        generator: torch.Generator | None = None,
        version: int | None = None,
    ) -> None:
        super().__init__(array, horizon, max_horizon, min_history, max_history, budget)
        check_int(hidden, "hidden", high=8192)
        check_int(layers, "layers", high=64)
        check_int(lines, "lines", low=8, high=4096)
        self._chosen, grids = ((), 1) if grids is None else (("grids",), grids)
        check_int(grids, "grids", high=MAX_GRIDS)
        check_choice(version, "version", (None, 1, 2))
        self.hidden, self.layers, self.lines, self.grids = hidden, layers, lines, grids
        with torch.device("meta"):
            network = _SpectrumNetwork(lines, hidden, layers)
        initialize(network, generator)
        network.set_version(version or 2)
        network.pinned = version is not None
        self.network = network

    def _own(self, history: Tensor, grid: Grid) -> int:
        default = _BUDGET if self.network.version > 1 else ()
        return bin_count(grid[1] * grid[2] * history.shape[-1], self.budget, *default)

    def _cost(self, history: Tensor, grid: Grid) -> float:
        own, beams = 2 * self._own(history, grid), grid[1] * grid[2]
        return working_memory(history.shape, grid, own, history.shape[-4], beams)

    def _predict(
        self, history: Tensor, grid: Grid, steps: Sequence[float], precision: torch.dtype
    ) -> Tensor:
        offsets = doppler_offsets(self.lines, history.device)

        def on_grid(shifted: ShiftedGrid) -> Tensor:
            bins = shifted.to_bins(history)
            groups = group_bins(bins, grid, self._own(history, grid), by_beam=True)
            features = bin_features(groups.stats, offsets, self.network.version > 1, precision)
            taps = self._solve(
                features, offsets, history.shape[1], steps, *self._run(features.inputs)
            )
            future = keep_delay_subspace(groups.filter(taps), bins, groups.stats.noise)
            return shifted.from_bins(future)

        return over_grids(on_grid, history, grid, self.grids)

    def _solve(
        self,
        bins: Features,
        offsets: Tensor,
        samples: int,
        steps: Sequence[float],
        log_spectrum: Tensor,
        log_loads: Tensor,
    ) -> Tensor:
        """Return the Wiener taps ``[user, filter, samples, steps]`` for the network's answer."""
        spectrum, loads = widen(log_spectrum).softmax(-1), widen(log_loads).exp()
        load = bins.noise * loads[..., 0] + bins.model_error * loads[..., 1]

        def correlation(count: int, first: float) -> Tensor:
            centred = spectrum_correlation(spectrum, offsets, count, first)
            return centred * exponentials(bins.doppler, count, first)

        return stationary_taps(correlation, samples, steps, load)[0]
