"""The FIR Wiener baseline."""

from torch import Tensor

from padtorch.channel import Scenario, doppler_per_sample
from padtorch.core.checks import Horizon
from padtorch.functional.wiener import CorrelationModel, check_wiener, fir_wiener
from padtorch.predictors.base import Predictor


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

    def forward(self, history: Tensor) -> Tensor:
        return fir_wiener(
            history,
            self.steps,
            self.order,
            model=self.model,
            doppler=self.doppler,
            snr_db=self.snr_db,
        )
