"""Lost samples."""

import torch
from torch import Tensor

from padtorch.core.checks import check_channel
from padtorch.core.users import apply_taps, as_series, map_users
from padtorch.functional.kernels.gram import mean_diagonal, time_gram
from padtorch.functional.kernels.solvers import regularize, solve
from padtorch.functional.kernels.spectra import estimate_correlation, toeplitz

MOST_REPAIRED_SAMPLES = 512  # The time grows with the cube, and is seconds for a user here.


def check_repairable(history: Tensor) -> None:
    """Refuse a history that would take hours to align or to fill."""
    if history.shape[-4] > MOST_REPAIRED_SAMPLES:
        raise ValueError(
            f"aligning and filling gaps take at most {MOST_REPAIRED_SAMPLES} samples, found "
            f"{history.shape[-4]}; shorten the history, or cut the recording into windows"
        )


def blank_missing(history: Tensor, missing: Tensor | None) -> tuple[Tensor, Tensor]:
    """Return the history with its lost samples zero, and their mask ``[..., time]``."""
    check_channel(history, "history")
    if missing is None:
        entries = history.detach().flatten(-3)
        missing = (entries == 0).all(-1) | ~entries.isfinite().all(-1)
    elif not isinstance(missing, Tensor) or missing.dtype != torch.bool:
        found = missing.dtype if isinstance(missing, Tensor) else type(missing).__name__
        raise TypeError(f"missing must be a tensor of torch.bool, found {found}")
    elif missing.shape not in (history.shape[:-3], history.shape[-4:-3]):
        raise ValueError(
            f"missing must have shape {list(history.shape[:-3])} ([..., time]) for this history, "
            f"found {list(missing.shape)}"
        )
    missing = missing.to(history.device).expand(history.shape[:-3])
    return torch.where(missing[..., None, None, None], 0, history), missing


def interpolation_taps(gram: Tensor, seen: Tensor) -> Tensor:
    """Return ``[..., time, time]`` taps that keep the seen samples and estimate the others."""
    model = toeplitz(estimate_correlation(gram, gram.shape[-1], seen))
    observed = model * seen[..., None]
    taps = solve(regularize(observed * seen[..., None, :], 1e-10 * mean_diagonal(model)), observed)
    return taps * (1 - seen[..., None, :]) + torch.diag_embed(seen)


def fill_gaps(history: Tensor, missing: Tensor | None = None) -> Tensor:
    """Replace the lost samples of ``[..., time, rx, tx, freq]`` by their Wiener estimates.

    Each user's Doppler spectrum is fitted to the samples that remain. A user with none left
    comes back as NaN.

    Args:
        history: What the lost samples hold makes no difference.
        missing: Boolean, ``[..., time]`` or ``[time]``; by default the samples that are all zero
            or hold NaN.
    """

    check_channel(history, "history")
    check_repairable(history)

    def fill(chunk: Tensor, lost: Tensor) -> Tensor:
        taps = interpolation_taps(time_gram(as_series(chunk)), 1 - lost.double())
        return apply_taps(
            chunk, torch.where(lost.double().amin(-1)[:, None, None] > 0, torch.nan, taps)
        )

    return map_users(fill, *blank_missing(history, missing), method="fill_gaps", needed=2)
