"""Estimates of the noise variance, all from the noisy data itself."""

import torch
from torch import Tensor

from padtorch.core.elementary import abs2, nonzero
from padtorch.core.precision import by_precision, is_single, widen
from padtorch.functional.linalg.gram import add_diagonal, mean_diagonal, smooth
from padtorch.functional.linalg.solvers import inverse

_LOADING = 2e-14, 2e-5  # Of the power, in mixed and in single precision.
_FLOOR = 1e-16
ASSUMED_NOISE = 5e-5  # Single precision cannot fit the filters that less noise would allow.


def with_assumed_noise(gram: Tensor, power: Tensor, seen: Tensor | None = None) -> Tensor:
    """Add the noise that single precision assumes beside a ``power``, to the samples ``seen``."""
    if not is_single():
        return gram
    noise = ASSUMED_NOISE * power
    if seen is None:
        return add_diagonal(gram, noise)
    return gram + (noise[..., None] * seen).diag_embed()


def noise_power(
    gram: Tensor,
    series: int,
    *,
    bin_power: Tensor | None = None,
    min_window: int = 1,
    present: Tensor | None = None,
) -> Tensor:
    """Estimate the noise variance per entry, ``[...]``, from the noise subspace.

    Doppler fills only part of the band, so the smallest eigenvalues of the time Gram matrix ``G``
    are noise, as in Pisarenko's method. ``tr(G^-1) / tr(G^-2)`` averages them smoothly, where an
    eigen-decomposition would have no gradient at repeated values. When Doppler does fill the band,
    :func:`weak_bin_power` is a second estimate. Both can only err upwards, so the lower is used.

    Args:
        gram: ``[..., time, time]``, the mean over all of a user's series.
        series: How many series that is. Few series are cut into shorter windows.
        bin_power: ``[..., bins]``, the mean power of each angle-delay bin.
        min_window: The shortest window allowed. With a model's order plus one, nothing that the
            model explains counts as noise.
        present: ``[..., time]``, 0 for the samples that are lost, and so zero; otherwise 1.

    >>> gram = torch.ones(8, 8, dtype=torch.complex128) + 0.1 * torch.eye(8)
    >>> round(float(noise_power(gram, series=10_000)), 2)
    0.1
    """
    samples = gram.shape[-1]
    if present is not None:  # A lost sample must not pass for one without noise.
        share = nonzero(present.mean(-1, keepdim=True))
        lost_variance = (1 - present) * mean_diagonal(gram)[..., None] * samples / share
        gram = gram + lost_variance.diag_embed()
        bin_power = None if bin_power is None else bin_power / share
    longest = min(samples, series * (samples + 1) // (series + 3))
    # A window of one sample has no noise subspace, and would take all the power for noise.
    window = max(min_window, longest, 1 + (samples > 2))
    power = nonzero(mean_diagonal(gram))
    load = by_precision(*_LOADING) * power
    precision = inverse(add_diagonal(smooth(gram, window), load))
    level = window * mean_diagonal(precision) / abs2(precision).sum((-2, -1))
    # With few snapshots the noise eigenvalues spread (Marchenko-Pastur), and the ratio falls.
    fill = min(0.75, (window - 1) / (series * (samples - window + 1)))
    estimate = (level - load) / (1 - fill) ** 2
    if bin_power is not None:
        estimate = torch.minimum(estimate, weak_bin_power(bin_power))
    estimate = torch.maximum(estimate, _FLOOR * power)
    return estimate + ASSUMED_NOISE * power if is_single() else estimate


def known_noise_power(gram: Tensor, snr_db: float) -> Tensor:
    """Return the noise variance ``[...]`` of a noisy history whose sample SNR is known."""
    return mean_diagonal(gram) / (1 + 10 ** (snr_db / 10))


def weak_bin_power(bin_power: Tensor) -> Tensor:
    """Return the lower quartile of ``[..., bins]``: a sparse channel leaves only noise there."""
    return widen(bin_power.kthvalue((bin_power.shape[-1] + 3) // 4).values)


def noise_below_spectrum(gram: Tensor) -> Tensor:
    """Return a noise variance that can be taken off ``[..., n, n]`` and leave a valid covariance.

    ``1 / |G^-1|``, in the Frobenius norm, lies just below the smallest eigenvalue.
    """
    return 0.9 * abs2(inverse(gram)).sum((-2, -1)).rsqrt()


def noise_eigenvalue(eigenvalues: Tensor, share: float) -> Tensor:
    """Return the mean ``[..., 1]`` of this share of ascending eigenvalues, or 0 if that is none."""
    count = int(share * eigenvalues.shape[-1])
    return eigenvalues[..., :count].sum(-1, keepdim=True) / max(count, 1)
