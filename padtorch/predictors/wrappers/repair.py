"""Opt-in wrappers that mend a measured history before a predictor sees it."""

import torch
from torch import Tensor, nn

from padtorch.core.checks import Horizon
from padtorch.core.history import History
from padtorch.functional.repair.alignment import Tones, align_live
from padtorch.functional.repair.resampling import fill_gaps
from padtorch.predictors.base import Wrapper, call, predicts_other_tones, takes


class FillGaps(Wrapper):
    """Interpolates lost samples, then predicts; see :func:`padtorch.functional.fill_gaps`.

    ``missing`` is a boolean ``[..., time]``. Without it, the samples that are all zero or hold
    NaN count as lost.
    """

    def forward(
        self, history: Tensor, missing: Tensor | None = None, *, steps: Horizon | None = None
    ) -> Tensor:
        return call(self.predictor, History(fill_gaps(history, missing)), steps)


class Aligned(Wrapper):
    """Removes each sample's phase, timing offset and gain, then predicts.

    :func:`padtorch.functional.align` explains the options. The prediction is right only up to a
    phase on each subcarrier and a gain, so score it by SGCS, rate or :func:`aligned_nmse`. Tones
    that are not live are hidden from the predictor, and hold their newest value. To mend lost
    samples as well, use ``Aligned(FillGaps(predictor))``: lost samples are passed on as zeros.
    ``times`` and ``observed`` go on to the predictor. Parts of the band are matched only where
    neighbouring samples overlap.
    """

    # A module that release 0.1 saved has none of these.
    tones: Tones | None = None
    gain, per_antenna = True, False

    def __init__(
        self,
        predictor: nn.Module,
        *,
        tones: Tones | None = None,
        gain: bool = True,
        per_antenna: bool = False,
    ) -> None:
        super().__init__(predictor)
        self.tones, self.gain, self.per_antenna = tones, gain, per_antenna

    def forward(
        self,
        history: Tensor,
        missing: Tensor | None = None,
        times: Tensor | None = None,
        observed: Tensor | None = None,
        *,
        steps: Horizon | None = None,
    ) -> Tensor:
        if observed is not None or takes(self.predictor, "observed"):
            given = History(history, observed=observed).checked()
            history, observed = given.masked().data, given.without_lost(missing).observed
        aligned, live = align_live(history, missing, self.tones, self.gain, self.per_antenna)
        future = call(self.predictor, History(aligned, times, observed), steps)
        held = history[..., -1:, :, :, :]
        if predicts_other_tones(self.predictor):
            return future
        if observed is not None:  # A tone that was never sounded is the predictor's to fill.
            live = live | ~observed.flatten(-4, -2).any(-2)
        return torch.where(
            live[..., None, None, None, :], future, torch.where(held.isfinite(), held, 0)
        )
