"""Shrinking a prediction that cannot be trusted, so that it does no worse than zero."""

from collections.abc import Sequence

import torch
from torch import Tensor

from padtorch.core.elementary import abs2, nonzero
from padtorch.functional.linalg.gram import lag_sums, mean_diagonal, toeplitz

_SCATTER_WEIGHT = 6.0  # A filter's estimation error over its model error and the Gram's scatter.
# A series that misses its past by this many times its power is halved. Without skill, by once.
_TOLERATED_ERROR = 6.0
_CHANCE_SKILL = (
    0.35  # A user's filters show about this much skill on a channel they cannot predict.
)
_FULL_SKILL = 0.8  # From this correlation with the truth on, the user is not shrunk.
_EXACT = 1e-6  # Below this share of noise the equations are exact, and may hold damped terms.


def scatter_shrinkage(gram: Tensor, error: Tensor) -> Tensor:
    """Return a gain ``[..., steps]`` for a filter that was fitted to ``gram``.

    A few strong fading paths make a Gram matrix scatter around its Toeplitz mean, and a filter
    takes that scatter for structure. With the relative scatter ``s`` and the error ``e``, the gain
    is ``(1 - e)^2 / ((1 - e)^2 + 6 s e^4)``: it matters where the filter explains little.

    Args:
        gram: ``[..., time, time]``.
        error: ``[..., steps]``, the share of the power that the filter expects to miss.
    """
    size = gram.shape[-1]
    pairs = torch.arange(size, 0, -1, device=gram.device)
    deviation = abs2(gram - toeplitz(lag_sums(gram) / pairs)).mean((-2, -1))
    scatter = (deviation / nonzero(mean_diagonal(gram).square()))[..., None]
    error = error.clamp(0, 1)
    explained = (1 - error).square()
    return explained / nonzero(explained + _SCATTER_WEIGHT * scatter * error**4)


def backtest_shrinkage(series: Tensor, filters: Tensor, noise: Tensor) -> Tensor:
    """Return gains ``[user, ..., step]`` from how well each filter predicts its series backwards.

    The reversed conjugate of a series has the same Doppler, and the fit has not used it, so
    this is hold-out validation. The gain falls with the series' own error, and with the correlation
    that all of the user's filters reach.

    Args:
        series: ``[user, ..., time]``.
        filters: ``[user, ..., order, step]``, for all steps from 1 on.
        noise: The noise variance; it broadcasts to ``[user, ...]``.
    """
    order, count = filters.shape[-2:]
    past = series.flip(-1).conj()
    truth = past[..., order : order + count]
    found = (past[..., :order, None] * filters[..., : truth.shape[-1]]).sum(-2)
    power = nonzero(abs2(series).mean(-1, keepdim=True))
    missed = (abs2(found - truth) - noise[..., None]).relu() / power
    before = torch.nn.functional.pad(missed, (1, -1))  # Two samples are steadier than one.
    # The share of the user's power that the filters, within their guard, would have explained.
    found = found * (power * 2 / torch.maximum(abs2(found), power * 2)).sqrt()
    match = (found * truth.conj()).real.flatten(1, -2).sum(1)
    ours = abs2(found).flatten(1, -2).sum(1)
    theirs = abs2(truth).flatten(1, -2).sum(1)
    skill = match / nonzero(ours * theirs).sqrt()
    user = ((skill - _CHANCE_SKILL) / (_FULL_SKILL - _CHANCE_SKILL)).clamp(0, 1).cummin(-1).values
    user = user.view(user.shape[0], *[1] * (missed.ndim - 2), -1)
    tolerated = 1 + (_TOLERATED_ERROR - 1) * user.square()
    gain = user / (1 + ((missed + before) / (2 * tolerated)).square())
    gain = torch.cat([gain, gain[..., -1:].expand(*gain.shape[:-1], count - gain.shape[-1])], -1)
    noisy = noise[..., None] / (noise[..., None] + _EXACT * power)
    return 1 - noisy * (1 - gain)


def recurrence_error(filters: Tensor, residual: Tensor) -> Tensor:
    """Return the error ``[..., step]`` of filters ``[..., order, step]`` for the steps from 1 on.

    The one-step ``residual`` ``[...]`` builds up along the recurrence's impulse response.
    """
    response = torch.nn.functional.pad(abs2(filters[..., -1, :]), (1, -1), value=1)
    return residual[..., None] * response.cumsum(-1)


def wiener_error(correlation: Tensor, taps: Tensor, steps: Sequence[int]) -> Tensor:
    """Return the share ``[..., steps]`` of the power that taps miss, given the correlation."""
    order = taps.shape[-2]
    targets = torch.stack([correlation[..., step : step + order] for step in steps], -1).flip(-2)
    twice = toeplitz(correlation[..., :order]) @ taps - 2 * targets
    return 1 + (taps.conj() * twice).real.sum(-2) / nonzero(correlation.real[..., :1])
