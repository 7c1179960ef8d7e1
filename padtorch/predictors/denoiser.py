"""The paper's LMMSE filter, and the long-term statistics that it can use."""

from torch import Tensor, nn

from padtorch.core.checks import check_share
from padtorch.core.gradients import warn_of_gradient
from padtorch.functional.repair.denoise import lmmse_denoise, spatial_covariance


class LMMSEDenoiser(nn.Module):
    """Filters a history across antennas; see :func:`padtorch.functional.lmmse_denoise`.

    Its eigen-decomposition has no finite gradient on zero or rank-deficient input, and waits for
    the host on CUDA.

    >>> import torch
    >>> h = (1j ** torch.arange(12)).view(12, 1, 1, 1).expand(12, 1, 4, 8)  # Quarter turns.
    >>> torch.allclose(LMMSEDenoiser()(h), h, atol=1e-4)  # There is no noise to remove.
    True
    """

    def __init__(self, noise_share: float = 0.25) -> None:
        super().__init__()
        check_share(noise_share, "noise_share")
        self.noise_share = noise_share

    def forward(self, history: Tensor, covariance: Tensor | None = None) -> Tensor:
        return lmmse_denoise(history, covariance, self.noise_share)


class LongTermCovariance:
    """Accumulates the spatial covariance of the same users over many windows.

    >>> import torch
    >>> statistics = LongTermCovariance()
    >>> windows = torch.ones(5, 3, 16, 2, 8, 12, dtype=torch.complex64)
    >>> for history in windows:
    ...     denoised = LMMSEDenoiser()(history, statistics.update(history))
    >>> statistics.samples
    80
    """

    def __init__(self) -> None:
        self.covariance: Tensor | None = None
        self.samples = 0

    def update(self, history: Tensor) -> Tensor:
        """Add ``[..., time, rx, tx, freq]`` and return the mean so far, ``[..., tx, tx]``."""
        warn_of_gradient("long-term statistics pass no gradient to the history", history)
        new, count = spatial_covariance(history).detach(), history.shape[-4]
        if self.covariance is not None:
            if new.shape != self.covariance.shape:
                raise ValueError(
                    f"the statistics have shape {list(self.covariance.shape)} and need the same "
                    f"users and antennas, found a history of shape {list(history.shape)}"
                )
            new = self.covariance + (new - self.covariance) * (count / (self.samples + count))
        self.covariance, self.samples = new, self.samples + count
        return new
