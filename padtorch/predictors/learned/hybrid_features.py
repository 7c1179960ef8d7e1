"""What the hybrid's network sees of each bin. Nothing here depends on scale, phase or array."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from padtorch.core.elementary import abs2, rescale, unit_phase
from padtorch.core.precision import by_precision, wide_real
from padtorch.functional.bins.model_error import ModelError, estimate_model_error
from padtorch.functional.bins.pooling import BinStatistics
from padtorch.functional.doppler.grid import exponentials, lag_spectrum
from padtorch.functional.linalg.gram import add_diagonal, mean_diagonal
from padtorch.functional.linalg.solvers import inverse, relative_ridge
from padtorch.functional.linalg.unitary import unitary_lag_sums, unitary_transform
from padtorch.functional.pooled_pad import DEFAULT_POOLING

SPECTRA = 5
SCALARS = 5
FAULT_FEATURES = 11
LOG_SCALE = 4.0  # Logarithms are divided by this on the way into the network.
_MIN_NOISE = 1e-12  # Relative to a bin's power.
_MIN_MODEL_ERROR = 1e-6  # Likewise: less looks the same to the network.


class Features(NamedTuple):
    """The network's inputs, and what the solve needs to make use of its answer.

    Attributes:
        inputs: ``[user, filter, SPECTRA * lines + SCALARS]``, then ``FAULT_FEATURES`` more from
            version 2.
        doppler: ``[user, filter]``, the mean Doppler, on which the spectra are centred.
        noise: ``[user, filter]``, relative to the bin's power.
        model_error: Likewise; zero in version 1.
    """

    inputs: Tensor
    doppler: Tensor
    noise: Tensor
    model_error: Tensor


def doppler_offsets(lines: int, device: torch.device) -> Tensor:
    """Return offsets from a bin's mean Doppler: they span the band, most densely near zero."""
    even = (torch.arange(lines, dtype=wide_real(), device=device) - lines // 2) / lines
    return even * (0.35 + 2.6 * even.square())


def _fault_features(stats: BinStatistics, model_error: ModelError, power: Tensor) -> list[Tensor]:
    """Return the signs of a fault: the bin's and the user's model error, and the power's trend."""
    weight = stats.series / stats.series.sum(-1, keepdim=True)

    def of_user(x: Tensor) -> Tensor:
        return (x * weight).sum(-1, keepdim=True).expand_as(x)

    levels = model_error.variance, model_error.excess
    shares = [x / power for x in levels] + [of_user(x) / of_user(power) for x in levels]
    weak = stats.weak_gram.diagonal(dim1=-2, dim2=-1).real
    course = torch.cat([abs2(stats.strong).mean(-1), weak], 1) + stats.noise[:, None, None]
    course = course + _MIN_MODEL_ERROR * course.mean(-1, keepdim=True)
    change = course.log().diff(dim=-1)
    bend = change.diff(dim=-1, prepend=change[..., :1])
    roughness = bend.square().mean(-1)
    return [
        *((share / _MIN_MODEL_ERROR).log1p() / 2 for share in shares),
        model_error.gain.log(),
        2 * (course[..., -1] / course.mean(-1)).log(),
        2 * (course[..., 0] / course.mean(-1)).log(),
        4 * (2 * change[..., -1]).tanh(),
        4 * (4 * bend[..., -1]).tanh(),
        (roughness / _MIN_MODEL_ERROR).log1p() / 2 - 4,
        (of_user(roughness * power) / of_user(power) / _MIN_MODEL_ERROR).log1p() / 2 - 4,
    ]


def bin_features(
    stats: BinStatistics, offsets: Tensor, with_faults: bool, precision: torch.dtype
) -> Features:
    """Describe each bin by its spectra at these Doppler ``offsets``, and by a few scalars."""
    samples, floor = stats.strong.shape[-2], stats.noise[:, None]
    pool = stats.pooling(stats.noise.new_full((3,), DEFAULT_POOLING))
    own, user = stats.covariance(samples), unitary_transform(stats.user_gram)[:, None]
    own_sums = unitary_lag_sums(own)
    pooled_sums = torch.view_as_complex(pool(torch.view_as_real(own_sums)))
    power = mean_diagonal(own) + floor
    pooled_power = pooled_sums.real[..., 0] / samples + floor
    user_power, noise = mean_diagonal(user) + floor, floor / power + _MIN_NOISE
    own_sums = rescale(own_sums, 1 / power[..., None])
    pooled_sums = rescale(pooled_sums, 1 / pooled_power[..., None])
    doppler = unit_phase(own_sums[..., 1] + 0.1 * pooled_sums[..., 1]).angle() / math.tau
    uncentre = exponentials(-doppler, samples)
    model_error = estimate_model_error(stats, pool) if with_faults else None
    relative = (
        torch.zeros_like(power) if model_error is None else model_error.variance / pooled_power
    )

    least = by_precision(_MIN_NOISE, 2 * relative_ridge(samples))

    def capon(form: Tensor, load: Tensor, level: Tensor) -> Tensor:
        size = form.shape[-1]
        sums = unitary_lag_sums(inverse(add_diagonal(form, load + least * level)))
        sums = rescale(sums, level[..., None] / size).expand(*power.shape, -1)
        return torch.nn.functional.pad(sums, (0, samples - size))

    def periodogram(sums: Tensor) -> Tensor:
        sums = sums * (1 / samples)
        return torch.cat([sums[..., :1] + noise[..., None], sums[..., 1:]], -1)

    pooled = pool(stats.covariance(max(2, 3 * samples // 4 + 1)))
    sums = [
        capon(pooled, 0.3 * floor + relative * pooled_power, pooled_power),
        capon(own, (noise + relative) * power, power),
        capon(user, floor, user_power),
        periodogram(own_sums),
        periodogram(pooled_sums),
    ]
    centred = torch.stack(sums, -2) * uncentre[..., None, :]
    rounding = by_precision(0, 2e-7) * centred.real[..., :1]  # A valley may come out below zero.
    spectra = lag_spectrum(centred, offsets).maximum(rounding)
    inverted = 1 - 2 * (torch.arange(SPECTRA, device=offsets.device)[:, None] < 3)  # Capon's are.
    spectra = spectra.to(precision).clamp(min=1e-14).log() * (inverted.to(precision) / LOG_SCALE)
    scalars = [
        noise.log(),
        (pooled_power / power).log(),
        (power / user_power).log(),
        (stats.series + 1).log(),
        torch.full_like(power, 4 * math.log(samples / 16)),
        *([] if model_error is None else _fault_features(stats, model_error, pooled_power)),
    ]
    inputs = torch.cat(
        [spectra.flatten(-2), torch.stack(scalars, -1).to(precision) / LOG_SCALE], -1
    )
    return Features(inputs, doppler, noise, relative)
