"""Estimating the noise in a history from the history itself."""

import torch
from torch import Tensor

from padtorch.core.elementary import abs2, nonzero
from padtorch.functional.kernels.gram import add_diagonal, mean_diagonal, smooth
from padtorch.functional.kernels.solvers import inverse

_LOADING = 2e-14
_FLOOR = 1e-16


def noise_power(
    gram: Tensor, series: int, *, bin_power: Tensor | None = None, min_window: int = 1
) -> Tensor:
    """Estimate the noise variance per entry, ``[...]``.

    Doppler fills only part of the band, so the smallest eigenvalues of the time Gram matrix are
    noise. ``tr(G^-1) / tr(G^-2)`` averages them smoothly, where an eigen-decomposition would
    have no gradient at repeated values. When Doppler does fill the band, the weak angle-delay
    bins give a second estimate. Both can only err upwards, so the lower is used.

    Args:
        gram: ``[..., time, time]``, the mean over all of a user's series.
        series: How many series that is. Few series are cut into shorter windows.
        bin_power: ``[..., bins]``, the mean power of each angle-delay bin.
        min_window: The shortest window allowed. With a model's order plus one, nothing that the
            model explains counts as noise.
    """
    samples = gram.shape[-1]
    window = max(min_window, min(samples, series * (samples + 1) // (series + 3)), 1)
    power = nonzero(mean_diagonal(gram))
    load = _LOADING * power
    precision = inverse(add_diagonal(smooth(gram, window), load))
    level = window * mean_diagonal(precision) / abs2(precision).sum((-2, -1))
    # With few snapshots the noise eigenvalues spread (Marchenko-Pastur), and the ratio falls.
    fill = min(0.75, (window - 1) / (series * (samples - window + 1)))
    estimate = (level - load) / (1 - fill) ** 2
    if bin_power is not None:
        quartile = bin_power.kthvalue((bin_power.shape[-1] + 3) // 4).values
        estimate = torch.minimum(estimate, quartile.double())
    return torch.maximum(estimate, _FLOOR * power)


def known_noise_power(gram: Tensor, snr_db: float) -> Tensor:
    """Return the noise variance ``[...]`` of a noisy history whose sample SNR is known."""
    return mean_diagonal(gram) / (1 + 10 ** (snr_db / 10))
