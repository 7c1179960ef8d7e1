"""Letting a predictor for even samples of the whole band take part in any sounding."""

from torch import Tensor, nn

from padtorch.core.checks import check_channel
from padtorch.core.soundings import checked_times, readable
from padtorch.functional.repair.resampling import resample
from padtorch.functional.spectral_pad import check_sounded
from padtorch.predictors.base import Layer


class Resampled(Layer):
    """Gives a predictor even, whole samples, estimated from any ``times`` and ``observed``.

    Each entry is interpolated in time from its own observations, by a Wiener filter for the
    user's Doppler spectrum. So the gaps of a TDD pattern are filled, and each hop of the band
    stands alone. An entry that was never observed takes its nearest observed tone's values.

    Args:
        predictor: Any module that maps a history to its future. Its steps count periods.
        max_history: It gets one sample a period, back from the newest, and at most this many.
        max_doppler: As for :class:`SpectralPAD`.
    """

    def __init__(
        self, predictor: nn.Module, *, max_history: int = 48, max_doppler: float | None = None
    ) -> None:
        super().__init__()
        check_sounded(max_doppler, max_history)
        self.predictor, self.max_history, self.max_doppler = predictor, max_history, max_doppler

    def forward(
        self, history: Tensor, times: Tensor | None = None, observed: Tensor | None = None
    ) -> Tensor:
        if times is None and observed is None:
            return self.predictor(history)
        check_channel(history, "history")
        count, ages = history.shape[-4], checked_times(times, history)[..., 0]
        if readable(ages) and ages.numel():  # As far back as every user's soundings reach.
            count = max(2, round(-ages.max().item()) + 1)
        count = min(count, self.max_history)
        return self.predictor(resample(history, count, times, observed, self.max_doppler))
