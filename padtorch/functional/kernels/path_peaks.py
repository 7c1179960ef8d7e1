"""Finding new paths in what the known ones leave over."""

import math
from functools import reduce

import torch
from torch import Tensor

from padtorch.core.elementary import abs2, as_real, nonzero, phasor, rescale
from padtorch.functional.kernels.atoms import Aperture, beamform, overlap
from padtorch.functional.kernels.completion import unaliased_delays
from padtorch.functional.kernels.spectra import centred_band
from padtorch.functional.kernels.transform import MOST_DENSE_SITES

_COPY_MARGIN = 2.0  # A peak must stand this far above the copy that a higher one throws there.
_CELLS_PER_PATH = 3  # Angle-delay cells whose Doppler spectrum is looked at, for each new path.
_DOPPLER_LINES_PER_SAMPLE = 8
_SLICE_ENTRIES = 1 << 17  # Of one user's oversampled spectrum, held at once.
# Noise alone is expected to offer about this many peaks. The fit prunes those, and a stricter test
# would lose weak paths.
_CHANCE_PEAKS = 20
# Without haste and with it: the weakest new path beside the strongest, whose first side lobe is
# 0.05, and the largest squared correlation between two new paths.
_RANGE = (0.12, 0.02)
_DISTINCT = (0.03, 0.6)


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


def threshold(cells: int, series: int) -> float:
    """Return the power over the noise that one of so many cells of noise rarely reaches."""
    level, ratio = max(math.log(cells / _CHANCE_PEAKS), 2.0) / series, 2.0
    for _ in range(8):  # Chernoff's bound on the mean of exponentials.
        ratio = 1 + level + math.log(ratio)
    return ratio


def new_paths(
    residual: Tensor,
    aperture: Aperture,
    noise: Tensor,
    band: Tensor,
    window: Tensor,
    count: int,
    haste: Tensor,
) -> tuple[Tensor, Tensor]:
    """Return the places and powers of ``count`` peaks; those that are no path have no power.

    Args:
        residual: ``[user, series, time, col, row, freq]``, weighted as the aperture is.
        aperture: Its sampling.
        noise: ``[user]``.
        band: ``[user]``, the largest Doppler.
        window: ``[user, 1]``, the delay taps that can be told apart.
        count: At most.
        haste: ``[user]``, from 0 for a few clear peaks to 1 for as many as may be paths.
    """
    series, samples, *_, tones = residual.shape[1:]
    power = cell_power(residual)
    cycles = [torch.arange(n, device=power.device).double() / n for n in power.shape[1:]]
    usable = unaliased_delays(-cycles[2] * tones, window, tones)[:, None, None]
    score = (power * (usable & _is_peak(power, 2) & _is_peak(power, 3))).flatten(1)
    top, index = score.topk(min(_CELLS_PER_PATH * count, score.shape[1]))
    cells = torch.cartesian_prod(*cycles)[index].mT
    place = torch.nn.functional.pad(cells, (0, 0, 1, 0))

    dopplers = centred_band(_DOPPLER_LINES_PER_SAMPLE * samples, band.device) * band[:, None]
    probes = phasor(-dopplers[..., None] * aperture.points[0][:, None], residual.dtype)
    probes = rescale(probes, aperture.weights[0][:, None].to(power.dtype))
    beams = beamform(residual, aperture.waves(place, residual.dtype))
    size = aperture.size()[:, None]
    spectrum = abs2(probes[:, None] @ beams).mean(1).double() / size[..., None]
    least = threshold(math.prod(residual.shape[2:]), series) * noise[:, None, None]
    # Uneven times give a peak strong copies, which must not pass for further paths.
    highest, line = spectrum.max(1, keepdim=True)
    copies = abs2(probes @ probes.mH).double()
    copies = (
        copies / nonzero(copies[:, :1, :1]) * (1 - torch.eye(copies.shape[1], device=copies.device))
    )
    least = least.maximum(_COPY_MARGIN * highest * copies.gather(2, line.expand_as(spectrum)))
    peaks = spectrum * (_is_peak(spectrum, 1) & (spectrum > least) & (top > 0)[:, None])
    height, at = peaks.flatten(1).topk(min(_CELLS_PER_PATH * count, peaks[0].numel()))
    doppler = dopplers.gather(1, at // index.shape[1])[:, None]
    place = torch.cat(
        [doppler, cells.gather(2, (at % index.shape[1])[:, None].expand(-1, 3, -1))], 1
    )

    weakest, distinct = (a * (b / a) ** haste[:, None] for a, b in (_RANGE, _DISTINCT))
    alike = abs2(overlap(aperture.waves(place, residual.dtype))) > (distinct * size**2)[..., None]
    height = height * ~alike.triu(1).any(1) * (height > weakest * height[:, :1])
    height, at = height.topk(min(count, height.shape[1]))
    return place.gather(2, at[:, None].expand(-1, 4, -1)), height / size
