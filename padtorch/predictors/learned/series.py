"""What the networks that regress the future see of a series, and how their answer is read."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from padtorch.core.elementary import as_real, nonzero, unit_phase
from padtorch.core.precision import widen
from padtorch.functional.doppler.grid import exponentials
from padtorch.functional.linalg.gram import forward_backward, lag_sums, mean_diagonal, time_gram

FEATURES = 7


def extend_series(
    network: Callable[[Tensor], Tensor],
    groups: Tensor,
    noise: Tensor,
    count: int,
    precision: torch.dtype,
) -> Tensor:
    """Continue ``[user, group, series, time]`` by ``count`` steps.

    Each series is stripped of its scale, phase and mean Doppler, which are put back afterwards.
    Beside its samples the network sees the SNR and the time correlation of its group.

    Args:
        network: Maps ``[user, group, series, time, FEATURES]`` to ``[..., series, 2 * count]``.
        groups: The series.
        noise: ``[user]``, their noise variance.
        count: The steps.
        precision: That of the network.
    """
    samples = groups.shape[-1]
    gram = forward_backward(time_gram(groups))
    power, sums = mean_diagonal(gram), lag_sums(gram)
    turn = exponentials(unit_phase(sums[..., 1]).angle() / math.tau, samples + count)
    unturn, level = turn[..., :samples].conj(), nonzero(power)[..., None]

    centred = groups * (unturn * level.rsqrt())[:, :, None]
    phase = unit_phase(centred[..., -1:])
    pairs = torch.arange(samples, 0, -1, device=groups.device)
    correlation = torch.stack([sums / pairs, gram[..., 0, :]], -1) * (unturn / level)[..., None]
    snr = (1 + power / noise[:, None]).log().clamp(max=12) / 4 - 1
    context = torch.cat(
        [
            as_real(correlation.flip(-2)).flatten(-2),
            snr[..., None, None].expand_as(turn[..., :samples, None]),
        ],
        -1,
    )
    context = context[:, :, None].expand(*groups.shape, -1).to(precision)
    features = torch.cat([as_real(centred * phase.conj()).to(precision), context], -1)

    outputs = network(features)
    future = torch.view_as_complex(widen(outputs).unflatten(-1, (-1, 2))) * phase
    return future * (turn[..., samples:] * level.sqrt() * (power > 0)[..., None])[:, :, None]
