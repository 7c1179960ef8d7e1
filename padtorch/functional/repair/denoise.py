"""Denoising with second-order statistics."""

from __future__ import annotations

import torch
from torch import Tensor

from padtorch.core.checks import check_channel, check_share
from padtorch.core.elementary import nonzero
from padtorch.core.frame import map_users
from padtorch.core.precision import widen
from padtorch.functional.bins.noise import noise_eigenvalue


def spatial_covariance(channel: Tensor) -> Tensor:
    """Return the paper's ``R = E[H^H H]`` over time and frequency, ``[..., tx, tx]``.

    >>> h = torch.tensor([1, 2j]).view(1, 1, 2, 1)
    >>> spatial_covariance(h).tolist()
    [[(1+0j), 2j], [-2j, (4+0j)]]
    """
    check_channel(channel, "channel")
    rows = widen(channel).mT.flatten(-4, -2)
    return rows.mH @ rows * (1 / (channel.shape[-4] * channel.shape[-1]))


def lmmse_filter(covariance: Tensor, noise_share: float = 0.25) -> Tensor:
    """Return the filter ``W`` of the paper's Proposition 1 for ``[..., tx, tx]``.

    The weights ``(sigma_i - N_r sigma_n^2) / sigma_i`` are clamped at zero. The
    eigen-decomposition has no finite gradient at repeated values, and waits for the host on CUDA.

    Args:
        covariance: Of the noisy channel, as from :func:`spatial_covariance`.
        noise_share: The share of smallest eigenvalues whose mean is ``N_r sigma_n^2``.

    >>> covariance = torch.diag(torch.tensor([10, 2, 1, 1 + 0j]))  # The noise is 1.
    >>> lmmse_filter(covariance).diagonal().real
    tensor([0.9000, 0.5000, 0.0000, 0.0000])
    """
    check_channel(covariance, "covariance", "tx, tx")
    check_share(noise_share, "noise_share")
    finite = covariance.isfinite().flatten(-2).all(-1)[..., None, None]
    values, vectors = torch.linalg.eigh(torch.where(finite, covariance, 0))
    values = values.clamp(min=0)
    weights = (1 - noise_eigenvalue(values, noise_share) / nonzero(values)).clamp(min=0)
    return torch.where(finite, (vectors * weights[..., None, :]) @ vectors.mH, torch.nan)


def lmmse_denoise(
    history: Tensor, covariance: Tensor | None = None, noise_share: float = 0.25
) -> Tensor:
    """Return ``H W`` for ``[..., time, rx, tx, freq]``; see :func:`lmmse_filter`.

    Args:
        history: Noisy samples.
        covariance: Long-term statistics ``[..., tx, tx]``; by default the history's own.
        noise_share: As for :func:`lmmse_filter`.

    >>> h = (1j ** torch.arange(12)).view(12, 1, 1, 1).expand(12, 1, 4, 8)  # Quarter turns.
    >>> torch.allclose(lmmse_denoise(h), h, atol=1e-4)  # There is no noise to remove.
    True
    """

    def denoise(chunk: Tensor, given: Tensor | None = None) -> Tensor:
        weights = lmmse_filter(spatial_covariance(chunk) if given is None else given, noise_share)
        return weights.mT.to(chunk.dtype)[:, None, None] @ chunk

    check_channel(history, "history")
    extras = []
    if covariance is not None:
        shape = (*history.shape[:-4], history.shape[-2], history.shape[-2])
        if covariance.shape not in (shape, shape[-2:]):
            raise ValueError(
                f"covariance must have shape {list(shape)} for this history, "
                f"found {list(covariance.shape)}"
            )
        extras.append(covariance.expand(shape))
    return map_users(denoise, history, *extras, method="the LMMSE filter", needed=1)
