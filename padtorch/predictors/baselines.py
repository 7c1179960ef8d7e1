"""The baselines that need no training."""

from collections.abc import Sequence

import torch
from torch import Tensor

from padtorch.channel import Scenario, doppler_per_sample
from padtorch.channel.array import PanelArray
from padtorch.core.checks import Horizon, check_channel
from padtorch.core.elementary import constant
from padtorch.core.frame import map_users
from padtorch.functional.kalman import kalman_ar
from padtorch.functional.off_grid_pad import checked_frequencies
from padtorch.functional.pooled_pad import pooled_pad
from padtorch.functional.wiener import CorrelationModel, check_wiener, fir_wiener
from padtorch.predictors.base import Predictor, checked_array, checked_order


class HoldLast(Predictor):
    """Repeats the newest sample: what a base station does without prediction.

    >>> h = torch.tensor([1j, 2j, 3j]).view(3, 1, 1, 1)
    >>> HoldLast(horizon=2)(h).flatten().tolist()
    [3j, 3j]
    """

    def forward(self, history: Tensor, *, steps: Horizon | None = None) -> Tensor:
        def hold(chunk: Tensor) -> Tensor:
            return chunk[:, -1:].expand(-1, len(self._steps(steps)), -1, -1, -1)

        return map_users(hold, history, method="HoldLast", needed=1, newest=1)


class FIRWiener(Predictor):
    """One Wiener filter for each user; see :func:`padtorch.functional.fir_wiener`.

    ``speed_kmh``, ``carrier_hz`` and ``sample_period_ms`` give that function's ``doppler``.

    >>> predictor = FIRWiener(horizon=8, model="jakes", speed_kmh=60.0)
    """

    def __init__(
        self,
        horizon: Horizon,
        order: int | None = None,
        *,
        model: CorrelationModel = "estimated",
        speed_kmh: float | None = None,
        carrier_hz: float = Scenario.carrier_hz,
        sample_period_ms: float = Scenario.sample_period_ms,
        snr_db: float | None = None,
    ) -> None:
        super().__init__(horizon)
        self.order, self.snr_db = order, snr_db
        self.model: CorrelationModel = model
        self.doppler = (
            None
            if speed_kmh is None
            else doppler_per_sample(speed_kmh, carrier_hz, sample_period_ms)
        )
        check_wiener(order, model, self.doppler, snr_db)

    def forward(self, history: Tensor, *, steps: Horizon | None = None) -> Tensor:
        return fir_wiener(
            history,
            self._steps(steps),
            self.order,
            model=self.model,
            doppler=self.doppler,
            snr_db=self.snr_db,
        )


class KalmanAR(Predictor):
    """A Kalman filter on each user's AR model; see :func:`padtorch.functional.kalman_ar`.

    >>> h = (1j ** torch.arange(12)).view(12, 1, 1, 1).expand(12, 1, 4, 8)  # Quarter turns.
    >>> torch.allclose(KalmanAR(horizon=4)(h[:8]), h[8:], atol=0.01)
    True
    """

    def __init__(self, horizon: Horizon, order: int | None = None) -> None:
        super().__init__(horizon)
        self.order = checked_order(order)

    def forward(self, history: Tensor, *, steps: Horizon | None = None) -> Tensor:
        return kalman_ar(history, self._steps(steps), self.order)


class AlongFrequency(Predictor):
    """PooledPAD run along frequency, on angle-Doppler bins, and then along time.

    Args:
        array: The base station's array.
        horizon: The steps to predict.
        frequencies: Whole tones, from the history's first; by default the history's own.

    >>> h = (1j ** torch.arange(12)).view(12, 1, 1, 1).expand(12, 1, 4, 8)  # Quarter turns.
    >>> predictor = AlongFrequency(PanelArray(1, 4, 1), horizon=4, frequencies=range(8, 16))
    >>> torch.allclose(predictor(h[:8]), h[8:], atol=0.01)
    True
    """

    def __init__(
        self, array: PanelArray, horizon: Horizon, frequencies: Sequence[int] | None = None
    ) -> None:
        super().__init__(horizon)
        self.array, self.frequencies = checked_array(array), checked_frequencies(frequencies)
        if any(tone % 1 for tone in self.frequencies or ()):
            raise ValueError("AlongFrequency needs whole frequencies; OffGridPAD takes any")

    def forward(self, history: Tensor, *, steps: Horizon | None = None) -> Tensor:
        grid = self.array.grid
        if self.frequencies is None:
            return pooled_pad(history, grid, self._steps(steps))
        check_channel(history, "history")
        tones = history.transpose(-4, -1)
        low, high = int(min(self.frequencies)), int(max(self.frequencies))
        below, above = max(0, -low), max(0, high + 1 - history.shape[-1])
        parts = [pooled_pad(tones.flip(-4), grid, below).flip(-4)] if below else []
        parts += [tones, *([pooled_pad(tones, grid, above)] if above else [])]
        band = torch.cat(parts, -4).transpose(-4, -1)[..., low + below : high + below + 1]
        wanted = constant(self.frequencies, history.device).long() - low
        return pooled_pad(band, grid, self._steps(steps)).index_select(-1, wanted)
