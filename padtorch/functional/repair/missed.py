"""Finding the soundings that hold no signal: the handset did not send, and noise was estimated."""

import torch
from torch import Tensor

from padtorch.core.chunks import map_chunks
from padtorch.core.constants import may_take_shortcut
from padtorch.core.elementary import abs2, as_real, item_scale, nonzero, rescale
from padtorch.core.history import History, Screened

# In standard deviations of the statistic under noise.
_NOISE_BELOW = 4.0
_SIGNAL_ABOVE = 30.0  # If a user's good soundings show less, its paths cannot be told from noise.
_GLANCE = 160  # Entries of a sounding that are enough to show most signals.
_PLAIN_Z = 12.0
_BY_CHANCE = 30.0  # Noise has ``n |rho|^2`` above this once in ``exp(30)`` soundings.


def _plainly_signal(data: Tensor) -> Tensor:
    """Mark ``[..., time]`` the soundings whose first entries show that ``z`` is far above 4.

    A correlation ``rho`` between neighbouring tones adds ``2 |rho|^2`` to the kurtosis, by
    Parseval's theorem. That takes no transform.
    """
    antennas = max(1, _GLANCE // data.shape[-1])
    glance = data[..., 0, :antennas, :_GLANCE].flatten(-2)
    energy = torch.linalg.vector_norm(as_real(glance).flatten(-2), dim=-1).square()
    rho = torch.linalg.vecdot(glance[..., 1:], glance[..., :-1]).abs() / energy
    seen = (glance.real != 0).sum(-1)
    entries = seen / glance.shape[-1] * data.shape[-3:].numel()
    return (rho.square() * entries.sqrt() > _PLAIN_Z) & (rho.square() * seen > _BY_CHANCE)


def _sparsity(samples: Tensor) -> Tensor:
    """Return the ``z`` of :func:`missed_soundings` for ``[sample, rx, tx, freq]``."""
    samples = rescale(samples, 1 / item_scale(samples))
    power = abs2(torch.fft.ifft2(samples, norm="ortho")).flatten(2)
    fourth_moment = power.square().mean(-1).sum(-1)
    kurtosis = fourth_moment / nonzero(power.mean(-1).square().sum(-1))
    entries = (samples != 0).flatten(1).sum(-1).to(kurtosis.dtype)
    return (kurtosis - 2) * entries.sqrt() / 2


def missed_soundings(history: History) -> Tensor:
    """Mark ``[..., time]`` the soundings of a checked, masked history that hold only noise.

    Paths gather in a few bins of beam and delay, whatever a sounding's gain, phase and timing.
    Noise is Gaussian in all of them, so that its kurtosis ``k = E|x|^4 / (E|x|^2)^2`` is 2, with a
    variance of ``4 / N`` over ``N`` entries. This is the test of the spectral kurtosis (Antoni,
    2006). A sounding is missed if ``z = (k - 2) sqrt(N) / 2`` is below 4, where the upper quartile
    of the user's is above 30.
    """
    data, present = history.data.detach(), history.present > 0
    if not may_take_shortcut(data) or history.is_partial():
        return _by_kurtosis(data, present)
    doubtful, missed = (present & ~_plainly_signal(data)).any(-1), torch.zeros_like(present)
    if doubtful.all():
        return _by_kurtosis(data, present)
    if doubtful.any():
        missed[doubtful] = _by_kurtosis(data[doubtful], present[doubtful])
    return missed


def _by_kurtosis(data: Tensor, present: Tensor) -> Tensor:
    z = map_chunks(_sparsity, data, item_dims=3, cost=4)
    ranked = torch.where(present, z, -torch.inf).sort(-1, descending=True).values
    upper_quartile = ranked.gather(-1, (present.sum(-1, keepdim=True) - 1).clamp(min=0) // 4)
    return present & (z < _NOISE_BELOW) & (upper_quartile > _SIGNAL_ABOVE)


def without_noise(kept: History) -> Screened:
    """Mark the :func:`missed_soundings` as lost, in a history whose lost samples are marked."""
    return Screened(*kept.without_lost(missed_soundings(kept)))


def without_missed(history: History, missing: Tensor | None = None) -> History:
    """Do :meth:`History.without_lost`. Unless ``missing`` is given, missed soundings are lost."""
    kept = history.without_lost(missing)
    if missing is not None or isinstance(history, Screened):
        return kept
    return without_noise(kept)
