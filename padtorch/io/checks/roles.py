"""Telling that an axis holds something else than its name says, or that users are too alike."""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from padtorch.core.elementary import abs2, nonzero, unit_power
from padtorch.metrics.eigenbeam import eigenbeam

_PATHS_SPAN_DB = 12.0  # The strongest path lies this far above the weakest,
_PATHS_STEP_DB = 0.5  # most differ by this much from the next,
_UNRELATED = 0.5  # and they are less coherent than this with it.
_FEWEST_TAPS = 8
_TAIL = 0.1  # Most taps have less than this share of the mean power.
_FEWEST_ANTENNAS = 4  # With fewer, or with fewer users, neighbours are alike by chance.
FEWEST_USERS = 8
_TONES = 8  # No more are compared.
_ALIKE = 0.7  # The squared cosine between two users' beams; zero-forcing then loses 5 dB.
_MOST = 0.75  # So many neighbours are alike. Some independent users are, by chance.


def _coherence(runs: Tensor, axis: int) -> Tensor:
    """Return how alike the neighbours along an axis of ``[run, ...]`` are, from 0 to 1."""
    slices = normalize(runs.movedim(axis, 1).flatten(2), dim=2, eps=1e-30)
    return (slices[:, 1:] * slices[:, :-1].conj()).sum(2).mean(1).abs().mean()


def paths_along_time(runs: Tensor) -> bool:
    """Tell whether the samples of ``[run, time, rx, tx, freq]`` are unrelated and of unequal power.

    So are the gains of paths. Their last axis is time, and smoother.
    """
    runs = unit_power(runs)
    power = abs2(runs).mean((0, 2, 3, 4))
    level_db = 10 * power[power > 0].log10()  # Some models leave paths empty.
    if len(level_db) < 3 or level_db.max() - level_db.min() < _PATHS_SPAN_DB:
        return False
    if level_db.diff().abs().median() < _PATHS_STEP_DB or runs[:, 0, :, :, 0].numel() == 1:
        return False
    along_time = _coherence(runs, 1)
    is_smoother = runs.shape[4] == 1 or _coherence(runs, 4) > along_time
    return bool(along_time < _UNRELATED and is_smoother)


def taps_along_tones(runs: Tensor) -> bool:
    """Tell whether few places on the last axis hold the power, as in an impulse response."""
    power = abs2(unit_power(runs)).mean((1, 2, 3))
    power = torch.where(power > 0, power, torch.nan)  # Guard bands are zero.
    tail = power.nanmedian(1).values / nonzero(power.nanmean(1))
    return runs.shape[4] >= _FEWEST_TAPS and bool((tail < _TAIL).all())


def alike_neighbours(neighbours: Tensor, distant: Tensor) -> bool:
    """Tell whether consecutive ``[user, rx, tx, freq]`` share a beam, unlike the ``distant`` one.

    Zero-forcing cannot serve such users together.
    """
    users, _, antennas, _ = neighbours.shape
    tones = neighbours.flatten(0, 2).any(0).nonzero()[:, 0]
    if users < FEWEST_USERS or antennas < _FEWEST_ANTENNAS or not len(tones):
        return False
    compared = torch.cat([neighbours, distant[None]])[..., tones[:: max(1, len(tones) // _TONES)]]
    beams = eigenbeam(compared.movedim(-1, 1))

    def likeness(first: Tensor, second: Tensor) -> Tensor:
        return abs2(torch.linalg.vecdot(first, second)).mean(-1)

    near, far = likeness(beams[:-2], beams[1:-1]), likeness(beams[: users // 2], beams[-1])
    are_alike = (near > _ALIKE).double().mean() >= _MOST
    return bool(are_alike and 2 * (1 - near.median()) + 1e-4 < 1 - far.median())
