"""Opt-in wrappers that mend a measured history before a predictor sees it."""

import torch
from torch import Tensor, nn

from padtorch.core.checks import check_channel
from padtorch.core.soundings import checked_observed
from padtorch.functional.repair.alignment import Tones, align_live
from padtorch.functional.repair.gaps import blank_missing, fill_gaps
from padtorch.predictors.base import Wrapper, sounding_arguments, takes


class FillGaps(Wrapper):
    """Interpolates lost samples, then predicts; see :func:`padtorch.functional.fill_gaps`.

    ``missing`` is a boolean ``[..., time]``. Without it, the samples that are all zero or hold
    NaN count as lost.
    """

    def forward(self, history: Tensor, missing: Tensor | None = None) -> Tensor:
        return self.predictor(fill_gaps(history, missing))


class Aligned(Wrapper):
    """Removes each sample's phase, timing offset and gain, then predicts.

    :func:`padtorch.functional.align` explains the options. The prediction is right only up to a
    phase on each subcarrier and a gain, so score it by SGCS, rate or :func:`aligned_nmse`. Tones
    that are not live are hidden from the predictor, and hold their newest value. To mend lost
    samples as well, use ``Aligned(FillGaps(predictor))``: lost samples are passed on as zeros.
    ``times`` and ``observed`` go on to the predictor. Parts of the band are matched only where
    neighbouring samples overlap.
    """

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
    ) -> Tensor:
        if observed is not None or takes(self.predictor, "observed"):
            check_channel(history, "history")
            observed = checked_observed(observed, history)
            history = torch.where(observed, history, 0)
            observed = observed & ~blank_missing(history, missing)[1][..., None, None, None]
        aligned, live = align_live(history, missing, self.tones, self.gain, self.per_antenna)
        extras = sounding_arguments(self.predictor, times=times, observed=observed)
        future, held = self.predictor(aligned, **extras), history[..., -1:, :, :, :]
        if any(getattr(m, "frequencies", None) is not None for m in self.predictor.modules()):
            return future
        if observed is not None:  # A tone that was never sounded is the predictor's to fill.
            live = live | ~observed.flatten(-4, -2).any(-2)
        return torch.where(
            live[..., None, None, None, :], future, torch.where(held.isfinite(), held, 0)
        )


def with_repairs(predictor: nn.Module, *, align: bool, fill_gaps: bool) -> nn.Module:
    """Put the wanted repairs in front of a predictor."""
    predictor = FillGaps(predictor) if fill_gaps else predictor
    return Aligned(predictor) if align else predictor
