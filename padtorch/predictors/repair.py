"""Opt-in wrappers that mend a measured history before a predictor sees it."""

import torch
from torch import Tensor, nn

from padtorch.functional.repair.alignment import Tones, align_live
from padtorch.functional.repair.gaps import fill_gaps


class FillGaps(nn.Module):
    """Interpolates lost samples, then predicts; see :func:`padtorch.functional.fill_gaps`.

    ``missing`` is a boolean ``[..., time]``. Without it, the samples that are all zero or hold
    NaN count as lost.
    """

    def __init__(self, predictor: nn.Module) -> None:
        super().__init__()
        self.predictor = predictor

    def forward(self, history: Tensor, missing: Tensor | None = None) -> Tensor:
        return self.predictor(fill_gaps(history, missing))


class Aligned(nn.Module):
    """Removes each sample's phase, timing offset and gain, then predicts.

    :func:`padtorch.functional.align` explains the options. The prediction is right only up to a
    phase on each subcarrier and a gain, so score it by SGCS, rate or :func:`aligned_nmse`. Tones
    that are not live are hidden from the predictor, and hold their newest value. To mend lost
    samples as well, use ``Aligned(FillGaps(predictor))``: lost samples are passed on as zeros.
    """

    def __init__(
        self,
        predictor: nn.Module,
        *,
        tones: Tones | None = None,
        gain: bool = True,
        per_antenna: bool = False,
    ) -> None:
        super().__init__()
        self.predictor, self.tones, self.gain, self.per_antenna = (
            predictor,
            tones,
            gain,
            per_antenna,
        )

    def forward(self, history: Tensor, missing: Tensor | None = None) -> Tensor:
        aligned, live = align_live(history, missing, self.tones, self.gain, self.per_antenna)
        held = history[..., -1:, :, :, :]
        held = torch.where(held.isfinite(), held, 0)
        return torch.where(live[..., None, None, None, :], self.predictor(aligned), held)


def with_repairs(predictor: nn.Module, *, align: bool, fill_gaps: bool) -> nn.Module:
    """Put the wanted repairs in front of a predictor."""
    predictor = FillGaps(predictor) if fill_gaps else predictor
    return Aligned(predictor) if align else predictor
