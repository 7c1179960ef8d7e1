"""Detecting new paths in the residual of the known ones."""

import math
from functools import reduce

import torch
from torch import Tensor

from padtorch.core.constants import built_once
from padtorch.core.elementary import abs2, nonzero, phasor, rescale
from padtorch.core.precision import widen
from padtorch.functional.doppler.band import occupied_range, unaliased_delays
from padtorch.functional.doppler.grid import centred_points, packed_square
from padtorch.functional.paths.fit import strongest_paths
from padtorch.functional.paths.observation import Observation
from padtorch.functional.paths.steering import PathModel, beamform, take_paths

_SIDELOBE_MARGIN = 2.0  # A peak must stand this far above the Doppler side lobe of a higher one.
_CELLS_PER_PATH = 3  # Angle-delay cells whose Doppler spectrum is looked at, for each new path.
_DOPPLERS_PER_SAMPLE = 8
_FEW_SITES = 64  # Up to so many, the beams' powers come faster from each tap's covariance.
_SLICE_ENTRIES = 1 << 17  # Of one user's oversampled spectrum, held at once.
# Noise alone is expected to offer about this many peaks. The fit prunes those, and a stricter test
# would lose weak paths.
_CHANCE_PEAKS = 20
# Under a strict and under a relaxed detection threshold: the weakest new path beside the strongest,
# whose first side lobe is 0.05, and the largest squared correlation between two new paths.
_RANGE = (0.12, 0.02)
_COHERENCE = (0.03, 0.6)
_FEWEST_KNOWN = 24  # With room for so many paths, their Dopplers show where others lie.
_FAR_PRIOR = 0.4  # On a peak beyond those Dopplers. Its near aliases mostly reach more of it.
_PRIOR_CELLS = 1.5  # Over so many resolution cells, the prior falls to that.


def _fast_size(size: int) -> int:
    """Return about twice ``size``, as a length that FFTs are fast at."""
    unit = 2 ** max(0, size.bit_length() - 2)
    return 1 if size == 1 else unit * min(n for n in (2, 3, 4, 5, 6, 8) if unit * n >= 1.8 * size)


@built_once
def _beam_table(cols: int, rows: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Return what maps a packed covariance of the sites to the oversampled beams' powers."""
    eye = torch.eye(cols * rows, dtype=dtype, device=device).view(-1, cols, rows)
    beams = torch.fft.fft2(eye, (_fast_size(cols), _fast_size(rows))).flatten(1)
    return packed_square(beams.mH[..., None]).flatten(1).T


def cell_power(data: Tensor) -> Tensor:
    """Return the twice oversampled spectrum ``[user, col, row, freq]``, summed over the rest."""
    (cols, rows), sizes = data.shape[3:5], [_fast_size(size) for size in data.shape[3:]]
    if cols * rows <= _FEW_SITES:
        taps = torch.fft.fft(data, sizes[2]).reshape(len(data), -1, cols * rows, sizes[2])
        covariance = packed_square(taps.transpose(1, 3).contiguous().flatten(0, 1)).flatten(1)
        power = covariance.mm(_beam_table(cols, rows, data.dtype, data.device))
        return power.view(-1, sizes[2], *sizes[:2]).movedim(1, 3)
    parts = data.flatten(1, 2).split(max(1, _SLICE_ENTRIES // math.prod(sizes)), 1)
    return reduce(torch.add, (abs2(torch.fft.fftn(x, sizes, (2, 3, 4))).sum(1) for x in parts))


def _is_peak(x: Tensor, axis: int) -> Tensor:
    return (x >= x.roll(1, axis)) & (x >= x.roll(-1, axis))


def _noise_threshold(cells: int, series: int) -> float:
    """Return the power over the noise that one of so many cells of noise rarely reaches."""
    level, ratio = max(math.log(cells / _CHANCE_PEAKS), 2.0) / series, 2.0
    for _ in range(8):  # Chernoff's bound on the mean of exponentials.
        ratio = 1 + level + math.log(ratio)
    return min(ratio, 0.9 * cells)  # Even a path that holds all the power reaches only `cells`.


class Detector:
    """Finds peaks in residuals that are laid out and sampled as the data of ``observation``."""

    def __init__(self, observation: Observation) -> None:
        aperture, (_, series, samples, *sizes) = observation.aperture, observation.data.shape
        dtype, device = observation.data.dtype, observation.data.device
        cycles = [widen(torch.arange(n, device=device)) / n for n in map(_fast_size, sizes)]
        usable = unaliased_delays(-cycles[2] * sizes[2], observation.window, sizes[2])
        self.aperture, self.usable = aperture, usable[:, None, None]
        self.cells = torch.nn.functional.pad(torch.cartesian_prod(*cycles), (1, 0))
        self.threshold = _noise_threshold(samples * math.prod(sizes), series)
        points = centred_points(_DOPPLERS_PER_SAMPLE * samples, device)
        self.dopplers = points * observation.band[:, None]
        probes = phasor(-self.dopplers[..., None] * aperture.points[0][:, None], dtype)
        self.probes = rescale(probes, aperture.weights[0][:, None].to(dtype.to_real()))
        window = widen(abs2(self.probes @ self.probes.mH))
        others = 1 - torch.eye(window.shape[1], device=device)
        self.sidelobes = window / nonzero(window[:, :1, :1]) * others

    def _peak_cells(self, residual: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """Return the highest angle-delay peaks as parameters, and which of them exist.

        A peak stands above its neighbours along rows and delay, but need not along columns. A
        cluster spreads in azimuth, so its rays form one ridge there. They differ in Doppler, which
        this spectrum sums over, and test (5) of :meth:`add_paths` drops those that are the same.
        """
        power = cell_power(residual)
        score = (power * (self.usable & _is_peak(power, 2) & _is_peak(power, 3))).flatten(1)
        top, index = score.topk(min(count, score.shape[1]))
        return self.cells[index].mT, top > 0

    def _prior(self, model: PathModel) -> Tensor | float:
        """Return ``[user, doppler, 1]``: 1 among the known paths' Dopplers, and less beyond them.

        Uneven times give each path near aliases, and a crowded cell may peak at one of those.
        """
        if model.power.shape[1] < _FEWEST_KNOWN:
            return 1.0
        low, high = occupied_range(model.parameters[:, 0], model.power.sqrt())
        beyond = torch.maximum(low - self.dopplers, self.dopplers - high).relu()
        near = (beyond * self.aperture.widths[:, :1] / _PRIOR_CELLS).square().neg().exp()
        return (_FAR_PRIOR + (1 - _FAR_PRIOR) * near)[..., None]

    def _periodogram(
        self, residual: Tensor, cells: Tensor, prior: Tensor | float
    ) -> tuple[Tensor, Tensor]:
        """Return it as ``[user, doppler, cell]``, and the side lobes of each cell's top peak."""
        beams = beamform(residual, self.aperture.steering(cells, residual.dtype).sample)
        spectrum = abs2(self.probes[:, None] @ beams).mean(1) / self.aperture.size[:, None, None]
        highest, at = (spectrum := spectrum * prior).max(1, keepdim=True)
        return spectrum, highest * prior * self.sidelobes.gather(2, at.expand_as(spectrum))

    def add_paths(
        self, model: PathModel, residual: Tensor, count: int, relaxed: Tensor
    ) -> PathModel:
        """Add ``count`` peaks of the residual to a model; those that are no path get no power.

        This is the detection step of orthogonal matching pursuit, with several paths at a time as
        in its stagewise form (Donoho, Tsaig, Drori and Starck, 2012). For a steering vector ``s``::

            P = prior |s^H r|^2 / |s|^2       (1) the periodogram, as a mean over the series
            P > threshold n                   (2) a local peak that noise rarely reaches,
            P > margin sidelobe               (3) which is no Doppler side lobe of a higher one,
            P > range max(P)                  (4) is not far below the highest,
            |s^H s'|^2 < coherence |s|^4      (5) and is distinct from each higher peak s'
            p = P / |s|^2                     (6)

        Args:
            model: The known paths, and the noise ``n``.
            residual: ``r``.
            count: At most.
            relaxed: ``[user]``: the detection threshold in (4) and (5), from 0 for a few clear
                peaks to 1 for as many as may be paths.
        """
        aperture, most = self.aperture, _CELLS_PER_PATH * count
        cells, exists = self._peak_cells(residual, most)
        spectrum, sidelobe = self._periodogram(residual, cells, self._prior(model))  # (1)
        least = self.threshold * model.noise[:, None, None]
        peak = exists[:, None] & _is_peak(spectrum, 1) & (spectrum > least)  # (2)
        peak = peak & (spectrum > _SIDELOBE_MARGIN * sidelobe)  # (3)
        height, at = (spectrum * peak).flatten(1).topk(min(most, math.prod(peak.shape[1:])))
        found = take_paths(cells, at % cells.shape[2])
        found[:, 0] = self.dopplers.gather(1, at // cells.shape[2])

        weakest, coherence = (a * (b / a) ** relaxed[:, None] for a, b in (_RANGE, _COHERENCE))
        height = height * (height > weakest * height[:, :1])  # (4)
        close = aperture.coherence(found, residual.dtype) > coherence[..., None]
        height = height * ~close.triu(1).any(1)  # (5)
        power = height / aperture.size[:, None]  # (6)
        new = strongest_paths(PathModel(found, power, model.noise), count)
        parameters = torch.cat([model.parameters, new.parameters], 2)
        return PathModel(parameters, torch.cat([model.power, new.power], 1), model.noise)
