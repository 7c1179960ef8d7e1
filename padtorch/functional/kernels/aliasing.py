"""Which Doppler band a set of sample times can resolve. Frequencies are in cycles per period."""

import torch
from torch import Tensor

from padtorch.core.elementary import nonzero, phasor, widen

_ALIAS = 0.9  # Two tones whose samples have this squared correlation cannot be told apart.
_WIDEST = 3  # Times the band of even samples at the same mean rate; beyond it, noise finds room.
_POINTS_PER_CELL = 8


def resolvable_band(times: Tensor, seen: Tensor) -> Tensor:
    """Return the largest Doppler ``[user]`` below which no two tones look alike.

    Args:
        times: ``[user, time]``.
        seen: ``[user, time, entry]``, 1 where an entry was observed. Each entry counts on its own.
    """
    samples = times.shape[-1]
    rate = (samples - 1) / nonzero(times[:, -1:] - times[:, :1])
    points = _POINTS_PER_CELL * samples
    shifts = torch.arange(1, _WIDEST * points + 2, device=times.device).double() * (rate / points)
    visits = seen / nonzero(seen.sum(1, keepdim=True))
    pairs = visits @ visits.mT / nonzero(visits.sum((1, 2)))[:, None, None]
    waves = phasor(shifts[..., None] * times[:, None], torch.complex128)
    alike = (waves @ widen(pairs) * waves.conj()).real.sum(-1)
    inner = alike[:, 1:-1] + 1e-9
    alias = (inner > _ALIAS) & (inner >= alike[:, :-2]) & (inner >= alike[:, 2:])
    return torch.where(alias, shifts[:, 1:-1], _WIDEST * rate).amin(1) / 2
