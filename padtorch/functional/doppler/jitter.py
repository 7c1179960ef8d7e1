"""Telling the jitter of a radio's gain from fading: fading is smooth in time, and jitter is not."""

import torch
from torch import Tensor

from padtorch.core.elementary import abs2, nonzero
from padtorch.core.precision import wide_complex, widen


def jitter_variance(log_gain: Tensor, times: Tensor, present: Tensor) -> Tensor:
    """Return the variance ``[user]`` of the white part of real or complex ``[user, time]``.

    This is the difference-based estimator of Gasser, Sroka and Jennen-Steinmetz (1986), of third
    order: the mean square of divided differences, each scaled to a noise gain of 1. They cancel any
    parabola, at any spacing. Only runs of four samples that are all ``present`` count.
    """
    if log_gain.shape[1] < 4:
        return torch.zeros_like(times[:, 0])
    runs, whole = times.unfold(1, 4, 1), widen(present).unfold(1, 4, 1).amin(-1)
    gaps = runs[..., None] - runs[..., None, :] + torch.eye(4, device=times.device)
    stencil = torch.nn.functional.normalize(
        1 / gaps.prod(-1), dim=-1, eps=torch.finfo(gaps.dtype).tiny
    )
    differences = abs2((log_gain.unfold(1, 4, 1) * stencil).sum(-1).to(wide_complex()))
    return (differences * whole).sum(1) / nonzero(whole.sum(1))


def jitter_share(variance: Tensor, threshold: Tensor | float) -> Tensor:
    """Return how much of the gains to take for jitter: a soft step from 0 to 1 at ``threshold``."""
    ratio = (variance / threshold).clamp(max=1e4) ** 4
    return ratio / (1 + ratio)
