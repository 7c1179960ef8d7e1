"""Baselines that carry a predictor over to tones that were not sounded."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from padtorch.channel.array import PanelArray
from padtorch.core.checks import Horizon, check_channel
from padtorch.core.elementary import constant
from padtorch.functional.off_grid_pad import checked_frequencies
from padtorch.functional.pooled_pad import pooled_pad
from padtorch.predictors.base import Predictor, Wrapper, checked_array, sounding_arguments


class NearestTone(Wrapper):
    """Predicts the sounded band, and gives each wanted tone the value of the nearest sounded one.

    ``frequencies`` count subcarrier spacings from the history's first tone.
    """

    def __init__(self, predictor: nn.Module, frequencies: Sequence[float]) -> None:
        super().__init__(predictor)
        self.frequencies = checked_frequencies(frequencies) or ()

    def forward(
        self, history: Tensor, times: Tensor | None = None, observed: Tensor | None = None
    ) -> Tensor:
        sounding = sounding_arguments(self.predictor, times=times, observed=observed)
        future = self.predictor(history, **sounding)
        nearest = constant(self.frequencies, future.device).round().long()
        return future.index_select(-1, nearest.clamp(0, future.shape[-1] - 1))


class AlongFrequency(Predictor):
    """PooledPAD run along frequency, on angle-Doppler bins, and then along time.

    Args:
        array: The base station's array.
        horizon: The steps to predict.
        frequencies: Whole tones, from the history's first; by default the history's own.
    """

    def __init__(
        self, array: PanelArray, horizon: Horizon, frequencies: Sequence[int] | None = None
    ) -> None:
        super().__init__(horizon)
        self.array, self.frequencies = checked_array(array), checked_frequencies(frequencies)
        if any(tone % 1 for tone in self.frequencies or ()):
            raise ValueError("AlongFrequency needs whole frequencies; OffGridPAD takes any")

    def forward(self, history: Tensor) -> Tensor:
        grid = self.array.grid
        if self.frequencies is None:
            return pooled_pad(history, grid, self.steps)
        check_channel(history, "history")
        tones = history.transpose(-4, -1)
        low, high = int(min(self.frequencies)), int(max(self.frequencies))
        below, above = max(0, -low), max(0, high + 1 - history.shape[-1])
        parts = [pooled_pad(tones.flip(-4), grid, below).flip(-4)] if below else []
        parts += [tones, *([pooled_pad(tones, grid, above)] if above else [])]
        band = torch.cat(parts, -4).transpose(-4, -1)[..., low + below : high + below + 1]
        wanted = constant(self.frequencies, history.device).long() - low
        return pooled_pad(band, grid, self.steps).index_select(-1, wanted)
