"""A tracker's prediction: its paths, blended with the per-bin model's, and their stated error."""

import torch
from torch import Tensor

from padtorch.core.elementary import abs2, nonzero, rescale
from padtorch.core.history import Forecast
from padtorch.functional.bins.transform import Grid
from padtorch.functional.paths.tracks import Phase, Tracks

_PATHS_ALONE = 0.75  # From this share on, the per-bin model adds too little to be worth its time.
_EDGE_ERROR = 5.0  # A fit's error at the end of its window, over its mean error.
_NOISE_MARGIN = 1.1  # The thermal noise is about this uncertain.
_GROWTH = 3  # Beyond the backtest, the error grows with this power of the time.
_UNTESTED_SHARE = 0.8  # The most that paths count before their first backtest.
_UNTESTED_GAIN = 0.5  # Of the per-bin model's error, they remove this times their share.


def tested_share(tracks: Tracks) -> Tensor:
    """Return the paths' least-squares weight ``[user]`` in the blend, from the backtest.

    For the errors ``p`` of the paths and ``b`` of the bins, it minimises ``|b + w (p - b)|^2``::

        w = (|b|^2 - Re(conj(p) b)) / |p - b|^2
    """
    of_paths, of_both, of_bins = tracks.backtest.unbind(1)
    share = (of_bins - of_both) / nonzero(of_paths - 2 * of_both + of_bins)
    share = share.nan_to_num(0).clamp(0, 1)
    return torch.where(share > _PATHS_ALONE, 1, share)


def path_error(tracks: Tracks, ahead: Tensor, entries: int) -> Tensor:
    """Return the paths' error ``[user, steps]`` in the square of the scale.

    ``K`` paths with the residual ``r``, of which ``n`` is thermal, are fitted to ``N`` entries of a
    series. The backtest gave the error ``e1`` at the lead ``L``. At the time ``t``::

        e0 = 5 r K / N + (r - 1.1 n)    at 0: the noise that the fit lets through, and its misfit
        e0 (e1 / e0)^(t / L)            up to L
        e1 (t / L)^3                    beyond, up to the channel's power

    Args:
        tracks: In the phase ``TESTED``.
        ahead: ``[user, steps]``.
        entries: Those of one series in one sounding.
    """
    fitted = tracks.span.to(ahead.device, non_blocking=True) * entries
    passed = _EDGE_ERROR * tracks.noise * (tracks.power > 0).sum(1) / fitted
    first = (passed + (tracks.noise - _NOISE_MARGIN * tracks.thermal).relu())[:, None]
    at_lead = (tracks.backtest[:, :1] - tracks.thermal[:, None]).maximum(first)
    leads = ahead / tracks.lead[:, None]
    error = first * (at_lead / first) ** leads.clamp(max=1) * leads.clamp(min=1) ** _GROWTH
    return error.minimum(tracks.level[:, None])


def blended(tracks: Tracks, bins: Forecast, ahead: Tensor, grid: Grid) -> Forecast:
    """Move the per-bin model's forecast, or zeros where paths count alone, towards the paths'.

    Without a backtest, the weight follows from the bins' stated error ``e``. If the two err
    independently, it is ``e / |paths - bins|^2``.
    """
    scale, real = tracks.scale.view(-1, 1), bins.error.dtype
    paths = tracks.channel(ahead, bins.mean, grid).to(bins.mean.dtype)
    change = rescale(paths, scale.to(real)[..., None, None, None]) - bins.mean
    difference = abs2(change).mean((2, 3, 4))
    untested_share = (bins.error / nonzero(difference)).clamp(max=_UNTESTED_SHARE)
    untested_error = bins.error * (1 - _UNTESTED_GAIN * untested_share)

    share = tested_share(tracks)[:, None]
    entries = paths[0, 0].numel() // tracks.amplitude.shape[-1]
    error = bins.error + (path_error(tracks, ahead, entries) * scale.square() - bins.error) * share
    tested = (tracks.phase == Phase.TESTED)[:, None].to(ahead.device, non_blocking=True)
    share = torch.where(tested, share, untested_share).to(real)
    error = torch.where(tested, error, untested_error).to(real)
    return Forecast(bins.mean + rescale(change, share[..., None, None, None]), error)
