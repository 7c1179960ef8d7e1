"""The learned baselines: sequence networks that regress the future directly."""

from collections.abc import Sequence
from functools import partial
from typing import Literal

import torch
from torch import Tensor, nn

from padtorch.channel import PanelArray
from padtorch.core.checks import Horizon, check_choice, check_int, whole_steps
from padtorch.core.chunks import map_chunks
from padtorch.core.elementary import columns
from padtorch.core.frame import as_series
from padtorch.core.precision import widen
from padtorch.functional.bins.noise import noise_power
from padtorch.functional.bins.selection import bin_count, bin_power
from padtorch.functional.bins.transform import Grid, from_angle_delay, to_angle_delay
from padtorch.functional.doppler.interpolation import at_steps
from padtorch.functional.linalg.gram import time_gram
from padtorch.functional.linear_prediction import Solver
from padtorch.functional.pad import extend_bins
from padtorch.functional.vector_prony import half_the_history
from padtorch.predictors.learned.base import LearnedPredictor, check_served, initialize
from padtorch.predictors.learned.networks import AttentionNetwork, RecurrentNetwork
from padtorch.predictors.learned.series import FEATURES, extend_series


class SequencePredictor(LearnedPredictor):
    """One network, shared by all scalar series of the channel.

    Each series is stripped of its scale, phase and mean Doppler, which are put back afterwards.
    Beside its samples the network sees the SNR and the time correlation of the series' group:
    the antennas of its bin, or in the antenna domain the whole user.

    Args:
        array: The base station's array.
        horizon: The steps to predict.
        hidden: The network's width.
        layers: Its depth.
        domain: Work on angle-delay bins, or on antennas and subcarriers as most papers do.
        budget: The share of angle-delay bins that go through the network; by default a tenth.
            The others share one linear recurrence, as in :class:`padtorch.PAD`.
        max_horizon: See :class:`LearnedPredictor`, also for ``min_history`` and ``max_history``.
        generator: Draws the first weights; by default they are the same each time.
    """

    _CARRIED = (*LearnedPredictor._CARRIED, "domain")
    _cell: type[nn.RNNCell] | type[nn.GRUCell] | type[nn.LSTMCell] | None = None

    def __init__(
        self,
        array: PanelArray,
        horizon: Horizon,
        *,
        hidden: int = 64,
        layers: int = 1,
        domain: Literal["angle-delay", "antenna"] = "angle-delay",
        budget: float | None = None,
        max_horizon: int | None = None,
        min_history: int = 2,
        max_history: int = 64,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__(array, horizon, max_horizon, min_history, max_history, budget)
        check_int(hidden, "hidden", high=8192)
        check_int(layers, "layers", high=64)
        check_choice(domain, "domain", ("angle-delay", "antenna"))
        self.domain, self.hidden, self.layers = domain, hidden, layers
        sizes = (FEATURES, hidden, layers, 2 * self.max_horizon)
        with torch.device("meta"):
            cell = self._cell
            network = AttentionNetwork(*sizes) if cell is None else RecurrentNetwork(cell, *sizes)
        self.network = initialize(network, generator)

    def _at(self, history: Tensor, grid: Grid, steps: Sequence[float]) -> Tensor:
        check_served(steps, self.max_horizon)
        return at_steps(partial(super()._at, history, grid), history, steps, self.max_horizon)

    def _predict(
        self, history: Tensor, grid: Grid, steps: Sequence[float], precision: torch.dtype
    ) -> Tensor:
        steps = whole_steps(steps)
        users, samples, rx = history.shape[:3]
        shape = (users, len(steps), *history.shape[2:])

        def extend(groups: Tensor, noise: Tensor) -> Tensor:
            cost = self.hidden / FEATURES / 2
            run = partial(map_chunks, self._run, item_dims=2, cost=cost, learnable=True)
            return columns(extend_series(run, groups, noise, self.max_horizon, precision), steps)

        if self.domain == "antenna":
            series = as_series(widen(history))
            noise = noise_power(time_gram(series), series.shape[1])
            return extend(series[:, None], noise)[:, 0].mT.reshape(shape)
        bins = to_angle_delay(history, grid).reshape(users, samples, rx * grid[0], -1)
        own, order = bin_count(bins.shape[-1], self.budget), half_the_history(samples)
        future = extend_bins(bins, bin_power(bins), own, order, steps, extend, Solver())
        return from_angle_delay(future.reshape(shape), grid)


class RNN(SequencePredictor):
    """An Elman network; see :class:`SequencePredictor`.

    >>> network = RNN(PanelArray(), horizon=[4, 8], hidden=8)
    >>> network(torch.ones(3, 16, 2, 32, 12, dtype=torch.complex64)).shape
    torch.Size([3, 2, 2, 32, 12])
    """

    _cell = nn.RNNCell


class GRU(SequencePredictor):
    """A gated recurrent unit; see :class:`SequencePredictor`. The shipped ``"rnn"`` is one.

    >>> network = GRU(PanelArray(), horizon=[4, 8], hidden=8)
    >>> network(torch.ones(3, 16, 2, 32, 12, dtype=torch.complex64)).shape
    torch.Size([3, 2, 2, 32, 12])
    """

    _cell = nn.GRUCell


class LSTM(SequencePredictor):
    """A long short-term memory; see :class:`SequencePredictor`.

    >>> network = LSTM(PanelArray(), horizon=[4, 8], hidden=8)
    >>> network(torch.ones(3, 16, 2, 32, 12, dtype=torch.complex64)).shape
    torch.Size([3, 2, 2, 32, 12])
    """

    _cell = nn.LSTMCell


class Transformer(SequencePredictor):
    """A small Transformer encoder; see :class:`SequencePredictor`.

    >>> network = Transformer(PanelArray(), horizon=[4, 8], hidden=8)
    >>> network(torch.ones(3, 16, 2, 32, 12, dtype=torch.complex64)).shape
    torch.Size([3, 2, 2, 32, 12])
    """
