"""The convolutional baseline."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor, nn

from padtorch.channel.array import PanelArray
from padtorch.core.checks import Horizon, check_int, whole_steps
from padtorch.core.elementary import columns
from padtorch.core.frame import as_series
from padtorch.core.precision import widen
from padtorch.functional.bins.noise import noise_power
from padtorch.functional.bins.selection import bin_power
from padtorch.functional.bins.transform import Grid, from_angle_delay, to_angle_delay
from padtorch.functional.doppler.interpolation import at_steps
from padtorch.functional.linalg.gram import time_gram
from padtorch.predictors.learned.base import LearnedPredictor, initialize
from padtorch.predictors.learned.networks import ResidualNetwork
from padtorch.predictors.learned.series import FEATURES, extend_series


class CNN(LearnedPredictor):
    """A residual CNN over the angle-delay grid, with time as channels.

    An image is the column beams against the delay taps, for one receive antenna, polarisation and
    row beam. The kernels are shared by all bins, so the weights serve any array and band. A bin's
    channels are what :class:`GRU` sees of it over time; unlike that, the CNN sees its neighbours.

    Args:
        array: The base station's array.
        horizon: The steps to predict.
        hidden: The channels of each block.
        layers: The residual blocks.
        samples: How many of the newest samples are channels. A shorter history is padded.
        max_horizon: See :class:`LearnedPredictor`, also for ``min_history`` and ``max_history``.
        generator: Draws the first weights; by default they are the same each time.

    >>> network = CNN(PanelArray(), horizon=[4, 8], hidden=8)
    >>> network(torch.ones(3, 16, 2, 32, 12, dtype=torch.complex64)).shape
    torch.Size([3, 2, 2, 32, 12])
    """

    def __init__(
        self,
        array: PanelArray,
        horizon: Horizon,
        *,
        hidden: int = 40,
        layers: int = 3,
        samples: int = 16,
        max_horizon: int | None = None,
        min_history: int = 2,
        max_history: int = 64,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__(array, horizon, max_horizon, min_history, max_history, None)
        check_int(hidden, "hidden", high=8192)
        check_int(layers, "layers", high=64)
        check_int(samples, "samples", low=2, high=1024)
        self.hidden, self.layers, self.samples = hidden, layers, samples
        with torch.device("meta"):
            network = ResidualNetwork(FEATURES * samples, hidden, layers, 2 * self.max_horizon)
        self.network = initialize(network, generator)

    def _at(self, history: Tensor, grid: Grid, steps: Sequence[float]) -> Tensor:
        self._check_steps(steps)
        return at_steps(partial(super()._at, history, grid), history, steps, self.max_horizon)

    def _cost(self, history: Tensor, grid: Grid) -> float:
        return 6.0

    def _predict(
        self, history: Tensor, grid: Grid, steps: Sequence[float], precision: torch.dtype
    ) -> Tensor:
        history = history[:, -self.samples :]
        (_, samples, rx, tx, taps), (pols, cols, rows) = history.shape, grid
        bins = to_angle_delay(history, grid).unflatten(3, (pols, -1)).flatten(2, 3).flatten(3)
        noise = noise_power(time_gram(as_series(bins)), rx * tx * taps, bin_power=bin_power(bins))

        def run(features: Tensor) -> Tensor:
            channels = nn.functional.pad(features, (0, 0, self.samples - samples, 0)).flatten(-2)
            images = channels.unflatten(1, (cols, rows, taps)).permute(0, 2, 4, 1, 3, 5)
            found = self._run(images.flatten(0, 2)).unflatten(0, (-1, rows, rx * pols))
            return found.permute(0, 3, 1, 4, 2, 5).flatten(1, 3)

        future = extend_series(
            run, widen(bins.permute(0, 3, 2, 1)), noise, self.max_horizon, precision
        )
        future = columns(future, whole_steps(steps)).permute(0, 3, 2, 1)
        return from_angle_delay(future.reshape(-1, len(steps), rx, tx, taps), grid)
