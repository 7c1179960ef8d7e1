"""A user's paths, drawn over the spectra that they explain."""

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from padtorch.channel.array import PanelArray
from padtorch.core.checks import check_channel
from padtorch.core.elementary import abs2, nonzero, phasor, unit_power
from padtorch.core.history import checked_observed, checked_times
from padtorch.functional.doppler.band import resolvable_band
from padtorch.functional.doppler.grid import centred_points
from padtorch.functional.linalg.gram import time_gram
from padtorch.functional.paths.observation import to_series
from padtorch.functional.paths.steering import EARLIEST_DELAY
from padtorch.io.figures import Picture
from padtorch.predictors.off_grid_pad import OffGridPAD, Paths

_OVERSAMPLING = 4
_RANGE_DB = 50


def _spectrum_db(power: Tensor) -> np.ndarray:
    return (10 * (power / nonzero(power.max())).clamp(min=1e-12).log10()).numpy(force=True)


@torch.no_grad()
def plot_paths(
    history: Tensor,
    array: PanelArray,
    paths: Paths | None = None,
    *,
    times: Tensor | None = None,
    observed: Tensor | None = None,
) -> Figure:
    """Show one user's paths over the angle-delay and the delay-Doppler spectrum.

    Args:
        history: ``[time, rx, tx, freq]``.
        array: The base station's array.
        paths: From :meth:`padtorch.OffGridPAD.paths`; by default they are found.
        times: As for the predictor; likewise ``observed``.

    >>> h = (1j ** torch.arange(8)).view(8, 1, 1, 1).expand(8, 1, 4, 8)
    >>> figure = plot_paths(h, PanelArray(1, 4, 1))
    >>> [axes.get_ylabel() for axes in figure.axes[:2]]
    ['Direction cosine along the columns', 'Doppler (cycles per period)']
    """
    check_channel(history, "history")
    if history.shape[:-4].numel() != 1:
        raise ValueError(f"plot_paths shows one user, found {list(history.shape)}; pass history[0]")
    paths = OffGridPAD(array, 1).paths(history, times, observed) if paths is None else paths
    delay, direction, _, doppler, power = (x.flatten().cpu() for x in paths)
    when = checked_times(times, history).flatten().cpu()
    seen = checked_observed(observed, history)
    sounded = torch.where(seen, history, 0).reshape(1, *history.shape[-4:])
    data = to_series(unit_power(sounded), array.grid)[0].cpu()

    tones, cols = data.shape[-1], _OVERSAMPLING * max(array.cols, 8)
    early = round(EARLIEST_DELAY * _OVERSAMPLING * tones)
    taper = torch.hann_window(tones + 2, periodic=False, device="cpu")[1:-1]
    taps = torch.fft.ifft(data * taper, _OVERSAMPLING * tones).roll(early, -1)
    beams = sum(abs2(torch.fft.fft(x, cols, dim=1)).sum((0, 2)) for x in taps.unbind(1))
    band = resolvable_band(when[None], torch.ones_like(when)[None, :, None]).item()
    dopplers = centred_points(256, when.device) * band
    probes = phasor(-dopplers[:, None] * when, taps.dtype)
    courses = taps.permute(4, 0, 2, 3, 1).flatten(1, 3)
    spectra = (probes.conj() @ time_gram(courses).to(taps.dtype) * probes).real.sum(-1).T

    figure, shown = Picture(figsize=(11, 4.2), layout="constrained"), power > 0
    sizes = 4 + 2 * (30 + 10 * (power[shown] / power.max()).log10()).clamp(min=0)
    delays = ((-early - 0.5) / _OVERSAMPLING, tones - (early + 0.5) / _OVERSAMPLING)
    views = (
        (
            "Direction cosine along the columns",
            torch.fft.fftshift(beams, 0),
            direction,
            0.5 / array.spacing[0],
            1 / cols,
        ),
        ("Doppler (cycles per period)", spectra, doppler, band, 0),
    )
    for axes, (label, spectrum, places, limit, shift) in zip(
        figure.subplots(1, 2), views, strict=True
    ):
        extent = (*delays, -limit * (1 + shift), limit * (1 - shift))
        look = {"origin": "lower", "aspect": "auto", "vmin": -_RANGE_DB, "cmap": "Greys"}
        image = axes.imshow(_spectrum_db(spectrum), extent=extent, **look)
        axes.scatter(
            delay[shown] * tones, places[shown], sizes, "none", edgecolors="tab:red", lw=0.8
        )
        axes.set(xlabel="Delay (taps)", ylabel=label, xlim=delays, ylim=extent[2:])
    figure.colorbar(image, ax=figure.axes, label="Power (dB below the peak)")
    figure.suptitle(f"{int(shown.sum())} paths; larger circles are stronger")
    return figure
