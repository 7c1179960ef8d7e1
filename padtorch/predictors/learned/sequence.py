"""The learned baselines: sequence networks that regress the future directly."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor, nn

from padtorch.channel import PanelArray
from padtorch.core.checks import Horizon, check_choice, check_int, whole_steps
from padtorch.core.chunks import map_chunks
from padtorch.core.elementary import as_real, columns, nonzero, unit_phase, widen
from padtorch.core.frame import as_series
from padtorch.functional.bins.noise import noise_power
from padtorch.functional.bins.selection import bin_count, bin_power
from padtorch.functional.bins.transform import Grid, from_angle_delay, to_angle_delay
from padtorch.functional.doppler.grid import exponentials
from padtorch.functional.doppler.interpolation import at_steps
from padtorch.functional.linalg.gram import forward_backward, lag_sums, mean_diagonal, time_gram
from padtorch.functional.linear_prediction import Solver
from padtorch.functional.pad import extend_bins
from padtorch.functional.vector_prony import half_the_history
from padtorch.predictors.learned.base import LearnedPredictor, check_served, initialize
from padtorch.predictors.learned.networks import AttentionNetwork, RecurrentNetwork

_FEATURES = 7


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
        sizes = (_FEATURES, hidden, layers, 2 * self.max_horizon)
        with torch.device("meta"):
            cell = self._cell
            network = AttentionNetwork(*sizes) if cell is None else RecurrentNetwork(cell, *sizes)
        self.network = initialize(network, generator)

    def __setstate__(self, state: dict[str, Any]) -> None:
        stack = next(x for x in state["_modules"]["network"].children() if hasattr(x, "__len__"))
        super().__setstate__({"layers": len(stack)} | state)  # Release 0.1 did not keep its depth.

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
            return columns(self._extend(groups, noise, precision), steps)

        if self.domain == "antenna":
            series = as_series(widen(history))
            noise = noise_power(time_gram(series), series.shape[1])
            return extend(series[:, None], noise)[:, 0].mT.reshape(shape)
        bins = to_angle_delay(history, grid).reshape(users, samples, rx * grid[0], -1)
        own, order = bin_count(bins.shape[-1], self.budget), half_the_history(samples)
        future = extend_bins(bins, bin_power(bins), own, order, steps, extend, Solver())
        return from_angle_delay(future.reshape(shape), grid)

    def _extend(self, groups: Tensor, noise: Tensor, precision: torch.dtype) -> Tensor:
        """Map ``[user, group, series, time]`` to all steps that the weights serve."""
        samples = groups.shape[-1]
        gram = forward_backward(time_gram(groups))
        power, sums = mean_diagonal(gram), lag_sums(gram)
        turn = exponentials(unit_phase(sums[..., 1]).angle() / math.tau, samples + self.max_horizon)
        unturn, level = turn[..., :samples].conj(), nonzero(power)[..., None]

        centred = groups * (unturn * level.rsqrt())[:, :, None]
        phase = unit_phase(centred[..., -1:])
        pairs = torch.arange(samples, 0, -1, device=groups.device)
        correlation = torch.stack([sums / pairs, gram[..., 0, :]], -1) * (unturn / level)[..., None]
        snr = (1 + power / noise[:, None]).log().clamp(max=12) / 4 - 1
        context = torch.cat(
            [
                as_real(correlation.flip(-2)).flatten(-2),
                snr[..., None, None].expand_as(turn[..., :samples, None]),
            ],
            -1,
        )
        context = context[:, :, None].expand(*groups.shape, -1).to(precision)
        features = torch.cat([as_real(centred * phase.conj()).to(precision), context], -1)

        outputs = map_chunks(self._run, features, item_dims=2, cost=self.hidden / _FEATURES / 2)
        future = torch.view_as_complex(outputs.double().unflatten(-1, (-1, 2))) * phase
        return future * (turn[..., samples:] * level.sqrt() * (power > 0)[..., None])[:, :, None]


class RNN(SequencePredictor):
    """An Elman network; see :class:`SequencePredictor`."""

    _cell = nn.RNNCell


class GRU(SequencePredictor):
    """A gated recurrent unit; see :class:`SequencePredictor`. The shipped ``"rnn"`` is one."""

    _cell = nn.GRUCell


class LSTM(SequencePredictor):
    """A long short-term memory; see :class:`SequencePredictor`."""

    _cell = nn.LSTMCell


class Transformer(SequencePredictor):
    """A small Transformer encoder; see :class:`SequencePredictor`."""
