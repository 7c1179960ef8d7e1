"""Detecting new paths in the residual of the known ones."""

import math
from functools import reduce

import torch
from torch import Tensor

from padtorch.core.elementary import abs2, as_real, nonzero, phasor, rescale
from padtorch.functional.bins.transform import MOST_DENSE_SITES
from padtorch.functional.doppler.band import unaliased_delays
from padtorch.functional.doppler.grid import centred_points
from padtorch.functional.paths.fit import strongest_paths
from padtorch.functional.paths.observation import Observation
from padtorch.functional.paths.steering import Aperture, PathModel, beamform, take_paths

_SIDELOBE_MARGIN = 2.0  # A peak must stand this far above the Doppler side lobe of a higher one.
_CELLS_PER_PATH = 3  # Angle-delay cells whose Doppler spectrum is looked at, for each new path.
_DOPPLERS_PER_SAMPLE = 8
_SLICE_ENTRIES = 1 << 17  # Of one user's oversampled spectrum, held at once.
# Noise alone is expected to offer about this many peaks. The fit prunes those, and a stricter test
# would lose weak paths.
_CHANCE_PEAKS = 20
# Under a strict and under a relaxed detection threshold: the weakest new path beside the strongest,
# whose first side lobe is 0.05, and the largest squared correlation between two new paths.
_RANGE = (0.12, 0.02)
_COHERENCE = (0.03, 0.6)


def _fast_size(size: int) -> int:
    """Return about twice ``size``, as a length that FFTs are fast at."""
    unit = 2 ** max(0, size.bit_length() - 2)
    return 1 if size == 1 else unit * min(n for n in (2, 3, 4, 5, 6, 8) if unit * n >= 1.8 * size)


def cell_power(data: Tensor) -> Tensor:
    """Return the twice oversampled spectrum ``[user, col, row, freq]``, summed over the rest."""
    sizes, sites = [_fast_size(size) for size in data.shape[3:]], math.prod(data.shape[3:5])

    def power(part: Tensor) -> Tensor:
        taps = torch.fft.fft(part, sizes[2])
        if sites > MOST_DENSE_SITES:
            spectrum = torch.fft.fftn(taps, sizes[:2], dim=(2, 3))
        else:
            eye = torch.eye(sites, dtype=data.dtype, device=data.device)
            beams = torch.fft.fft2(eye.view(sites, *data.shape[3:5]), sizes[:2]).flatten(1).T
            spectrum = torch.bmm(
                beams.expand(len(part) * part.shape[1], -1, -1), taps.view(-1, sites, sizes[2])
            )
        planes = as_real(spectrum).reshape(*part.shape[:2], -1)
        return (planes * planes).sum(1).view(-1, *sizes, 2).sum(-1)

    parts = data.flatten(1, 2).split(max(1, _SLICE_ENTRIES // math.prod(sizes)), 1)
    return reduce(torch.add, map(power, parts))


def _is_peak(x: Tensor, axis: int) -> Tensor:
    return (x >= x.roll(1, axis)) & (x >= x.roll(-1, axis))


def _noise_threshold(cells: int, series: int) -> float:
    """Return the power over the noise that one of so many cells of noise rarely reaches."""
    level, ratio = max(math.log(cells / _CHANCE_PEAKS), 2.0) / series, 2.0
    for _ in range(8):  # Chernoff's bound on the mean of exponentials.
        ratio = 1 + level + math.log(ratio)
    return min(ratio, 0.9 * cells)  # Even a path that holds all the power reaches only `cells`.


def _peak_cells(residual: Tensor, window: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Return the highest angle-delay peaks ``[user, 3, cell]``, and which of them exist."""
    power, tones = cell_power(residual), residual.shape[-1]
    cycles = [torch.arange(n, device=power.device).double() / n for n in power.shape[1:]]
    usable = unaliased_delays(-cycles[2] * tones, window, tones)[:, None, None]
    score = (power * (usable & _is_peak(power, 2) & _is_peak(power, 3))).flatten(1)
    top, index = score.topk(min(count, score.shape[1]))
    return torch.cartesian_prod(*cycles)[index].mT, top > 0


def _periodogram(
    residual: Tensor, aperture: Aperture, cells: Tensor, dopplers: Tensor
) -> tuple[Tensor, Tensor]:
    """Return it as ``[user, doppler, cell]``, and the side lobes of each cell's highest peak."""
    probes = phasor(-dopplers[..., None] * aperture.points[0][:, None], residual.dtype)
    probes = rescale(probes, aperture.weights[0][:, None].to(residual.real.dtype))
    parameters = torch.nn.functional.pad(cells, (0, 0, 1, 0))
    beams = beamform(residual, aperture.steering(parameters, residual.dtype))
    spectrum = abs2(probes[:, None] @ beams).mean(1).double() / aperture.size()[:, None, None]
    window = abs2(probes @ probes.mH).double()
    window = (
        window / nonzero(window[:, :1, :1]) * (1 - torch.eye(window.shape[1], device=window.device))
    )
    highest, at = spectrum.max(1, keepdim=True)
    return spectrum, highest * window.gather(2, at.expand_as(spectrum))


def add_paths(
    model: PathModel, residual: Tensor, seen: Observation, count: int, relaxed: Tensor
) -> PathModel:
    """Add ``count`` peaks of the residual to a model; those that are no path get no power.

    This is the detection step of orthogonal matching pursuit, with several paths at a time as in
    its stagewise form (Donoho, Tsaig, Drori and Starck, 2012). For a steering vector ``s``::

        P = |s^H r|^2 / |s|^2             (1) the periodogram, as a mean over the series
        P > threshold n                   (2) a local peak that noise rarely reaches,
        P > margin sidelobe               (3) which is no Doppler side lobe of a higher one,
        P > range max(P)                  (4) is not far below the highest,
        |s^H s'|^2 < coherence |s|^4      (5) and is distinct from each higher peak s'
        p = P / |s|^2                     (6)

    Args:
        model: The known paths, and the noise ``n``.
        residual: ``r``, laid out as ``seen.data``.
        seen: Its sampling.
        count: At most.
        relaxed: ``[user]``: the detection threshold in (4) and (5), from 0 for a few clear peaks
            to 1 for as many as may be paths.
    """
    aperture, (series, samples), most = seen.aperture, residual.shape[1:3], _CELLS_PER_PATH * count
    cells, exists = _peak_cells(residual, seen.window, most)
    dopplers = centred_points(_DOPPLERS_PER_SAMPLE * samples, cells.device) * seen.band[:, None]
    spectrum, sidelobe = _periodogram(residual, aperture, cells, dopplers)  # (1)
    least = _noise_threshold(math.prod(residual.shape[2:]), series) * model.noise[:, None, None]
    peak = exists[:, None] & _is_peak(spectrum, 1) & (spectrum > least)  # (2)
    peak = peak & (spectrum > _SIDELOBE_MARGIN * sidelobe)  # (3)
    height, at = (spectrum * peak).flatten(1).topk(min(most, peak[0].numel()))
    doppler = take_paths(dopplers[:, None], at // cells.shape[2])
    found = torch.cat([doppler, take_paths(cells, at % cells.shape[2])], 1)

    weakest, coherence = (a * (b / a) ** relaxed[:, None] for a, b in (_RANGE, _COHERENCE))
    height = height * (height > weakest * height[:, :1])  # (4)
    close = aperture.coherence(found, residual.dtype) > coherence[..., None]
    height = height * ~close.triu(1).any(1)  # (5)
    new = strongest_paths(
        PathModel(found, height / aperture.size()[:, None], model.noise), count
    )  # (6)
    return PathModel(
        torch.cat([model.parameters, new.parameters], 2),
        torch.cat([model.power, new.power], 1),
        model.noise,
    )
