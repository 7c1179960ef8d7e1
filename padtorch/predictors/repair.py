"""Opt-in wrappers that mend a measured history before a predictor sees it."""

from torch import Tensor, nn

from padtorch.functional.repair.alignment import align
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
    """Removes each sample's common phase and timing offset, then predicts.

    See :func:`padtorch.functional.align`. The prediction is right only up to a phase on each
    subcarrier, so score it by SGCS or rate, not NMSE. To mend lost samples as well, use
    ``Aligned(FillGaps(predictor))``: lost samples are passed on as zeros.
    """

    def __init__(self, predictor: nn.Module) -> None:
        super().__init__()
        self.predictor = predictor

    def forward(self, history: Tensor, missing: Tensor | None = None) -> Tensor:
        return self.predictor(align(history, missing))


def with_repairs(predictor: nn.Module, *, align: bool, fill_gaps: bool) -> nn.Module:
    """Put the wanted repairs in front of a predictor."""
    predictor = FillGaps(predictor) if fill_gaps else predictor
    return Aligned(predictor) if align else predictor
