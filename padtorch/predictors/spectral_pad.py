"""The predictor for real sounding."""

from torch import Tensor

from padtorch.channel.array import PanelArray
from padtorch.core.checks import Horizon
from padtorch.core.soundings import Forecast
from padtorch.functional.spectral_pad import DEFAULT_MAX_HISTORY, check_sounded, spectral_pad
from padtorch.predictors.base import Predictor, checked_array, checked_share


class SpectralPAD(Predictor):
    """Predicts at any times from any soundings; see :func:`padtorch.functional.spectral_pad`.

    It needs no training, speed or SNR.

    >>> import torch
    >>> history = torch.ones(3, 4, 2, 32, 51, dtype=torch.complex64)
    >>> predictor = SpectralPAD(PanelArray(), horizon=[0.1, 1.0])
    >>> predictor.forecast(history, times=[0.0, 1.2, 2.0, 3.4]).error.shape
    torch.Size([3, 2])
    """

    def __init__(
        self,
        array: PanelArray,
        horizon: Horizon,
        *,
        max_doppler: float | None = None,
        budget: float | None = None,
        max_history: int = DEFAULT_MAX_HISTORY,
    ) -> None:
        super().__init__(horizon)
        check_sounded(max_doppler, max_history)
        self.array, self.budget = checked_array(array), checked_share(budget, "budget")
        self.max_doppler, self.max_history = max_doppler, max_history

    def forecast(
        self, history: Tensor, times: Tensor | None = None, observed: Tensor | None = None
    ) -> Forecast:
        """Return the prediction as ``mean``, and its expected squared ``error`` per entry."""
        return spectral_pad(
            history,
            self.array.grid,
            self.steps,
            times=times,
            observed=observed,
            max_doppler=self.max_doppler,
            budget=self.budget,
            max_history=self.max_history,
        )

    def forward(
        self, history: Tensor, times: Tensor | None = None, observed: Tensor | None = None
    ) -> Tensor:
        return self.forecast(history, times, observed).mean
