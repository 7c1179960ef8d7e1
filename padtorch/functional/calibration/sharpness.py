"""A first estimate of any phases and delays: those that make the users' spectra sharpest."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from padtorch.core.constants import readable
from padtorch.core.elementary import abs2, nonzero, phasor, rescale, unit_power
from padtorch.core.frame import map_histories
from padtorch.core.history import History
from padtorch.core.precision import widen
from padtorch.functional.bins.transform import Grid
from padtorch.functional.doppler.grid import centred_points
from padtorch.functional.repair.timing import band_position

_FLOOR = 1e-3  # Of a cell's mean power. Below it, nothing counts as sharper.
_CELLS = (
    24,
    64,
)  # The fewest Doppler cells that are wanted, and the most that are worth their time.
_STARTS = 12  # The strongest taps, of which one is likely to hold a single path.
_ITERATIONS = 60
_RIPPLE_MODES = 12  # Half cycles over the band, in the phase that all chains share.
# Any spectrum can be sharpened a little. Uncalibrated chains give 2 to 3 nepers where the power
# lies, and an ideal array up to 0.5; but one user alone, whose wavefront may be any, up to 1.1.
_LEAST_GAIN, _ONE_USERS_GAIN = 0.9, 0.5
_LEAST_EVIDENCE = 3.0  # The gain over all beams and taps, for each phase that was fitted.
_COST_UNIT = 100.0  # It keeps the optimiser's tolerances far below the gains that matter.


def _hann(count: int, like: Tensor) -> Tensor:
    ones = like.real.new_ones(count)
    return ones if count <= 2 else (math.pi * ones.cumsum(0) / (count + 1)).sin().square()


def cosines(tones: int, count: int, like: Tensor) -> Tensor:
    """Return the first ``count`` vectors ``[freq, mode]`` of the orthonormal cosine basis."""
    place, mode = (widen(torch.arange(n, device=like.device)) for n in (tones, min(count, tones)))
    basis = (math.pi * (place[:, None] + 0.5) * mode / tones).cos()
    return torch.nn.functional.normalize(basis, dim=0).to(like.real.dtype)


def _doppler_cells(history: History, count: int) -> list[Tensor]:
    """Return each user's ``count`` strongest Doppler cells, ``[user, cell, rx, tx, freq]``."""
    data, times = history.data, history.sample_times()
    dopplers = centred_points(data.shape[1], data.device) / (2 * times.diff().mean(1, True))
    probes = phasor(-dopplers[..., None] * times[:, None], data.dtype)
    cells = rescale(probes, _hann(data.shape[1], data)) @ data.flatten(2)
    strongest = abs2(cells).sum(2).topk(count).indices
    cells = cells.gather(1, strongest[..., None].expand(-1, -1, cells.shape[2]))
    return [cells.unflatten(2, data.shape[2:])]


def _strong_cells(history: History) -> Tensor:
    """Return ``[cell, rx, tx, freq]``: the strongest Doppler cells of some users, at unit power."""
    history = history.mapped(lambda x: x[: _CELLS[1] // 2])
    users, samples = history.data.shape[:2]
    count = min(max(2, -(-_CELLS[0] // users)), samples // 2)
    cells = map_histories(
        partial(_doppler_cells, count=count), history, method="sharpness", degrees=(0,)
    )
    return unit_power(cells[0].flatten(0, 1).nan_to_num(0, 0, 0))


def _spectra(cells: Tensor, grid: Grid) -> Tensor:
    """Return the power ``[cell, beam, tap]``, with beams at half their width."""
    window = (_hann(grid[1], cells)[:, None, None] * _hann(cells.shape[-1], cells)).sqrt()
    sizes = [size * (1 + (size > 1)) for size in grid[1:]]
    tapered = rescale(cells.unflatten(2, grid), window)
    transformed = torch.fft.fftn(tapered, (*sizes, cells.shape[-1]), (3, 4, 5))
    return abs2(transformed).mean((1, 2)).flatten(1, 2)


def beam_sharpness(history: History, grid: Grid, orders: Sequence[Sequence[int]]) -> Tensor:
    """Return for each order of the antennas how far the beams are from a flat spectrum, in nepers.

    That is the log of their arithmetic over their geometric mean, where the channel's power lies.
    """
    cells = _strong_cells(history)
    spectra = torch.stack([_spectra(cells[:, :, list(order)], grid) for order in orders])
    power = spectra.mean(2, True)
    flatness = (spectra / nonzero(power) + _FLOOR).log().mean(2, True)
    return -(flatness * power).sum((1, 2, 3)) / nonzero(power.sum((1, 2, 3)))


def _starts(cells: Tensor) -> Tensor:
    """Return phases ``[start, tx]``: zero, and those of the strongest taps."""
    taps = torch.fft.ifft(cells).mT.flatten(0, 2)
    strongest = abs2(taps).sum(1).topk(min(_STARTS, len(taps))).indices
    return torch.nn.functional.pad(taps[strongest].angle(), (0, 0, 1, 0))


def _minimise(cost: Callable[[], Tensor], values: list[Tensor]) -> None:
    """Move the values to a minimum of the cost, in place."""
    optimizer = torch.optim.LBFGS(values, max_iter=_ITERATIONS, line_search_fn="strong_wolfe")

    def closure() -> Tensor:
        optimizer.zero_grad()
        (found := _COST_UNIT * cost()).backward()
        return found

    for value in values:
        value.requires_grad_()
    optimizer.step(closure)


def sharpest_phases(history: History, grid: Grid) -> Tensor:
    """Return the phase ``[tx, freq]`` of the response, or zeros if the users show none clearly.

    A phase and a delay for each chain, and a smooth phase over the band, minimise ``sum log P``
    over the angle-delay spectra ``P`` of some Doppler cells. That is Whittle's likelihood for
    spectra that are unknown, and the sharpness metric of radar autofocus (Fienup and Miller, 2003).
    Gains stay out of it, since they would become a taper.
    """
    cells = _strong_cells(history)
    tx, tones = cells.shape[2:]
    plain = _spectra(cells, grid)
    floor = _FLOOR * nonzero(plain.mean((1, 2), True))
    ramp = math.tau * band_position(tones, cells.device).to(plain.dtype)
    ripple = cosines(tones, _RIPPLE_MODES, cells)[:, 1:] * math.sqrt(tones)

    def phases(of_chains: Tensor, delays: Tensor, of_tones: Tensor) -> Tensor:
        return of_chains[:, None] + (delays - delays.mean())[:, None] * ramp + ripple @ of_tones

    def log_spectra(*values: Tensor) -> Tensor:
        return (_spectra(cells * torch.exp(-1j * phases(*values)), grid) + floor).log()

    rest, starts = [plain.new_zeros(tx), plain.new_zeros(ripple.shape[1])], _starts(cells)
    costs = torch.stack([log_spectra(start, *rest).mean() for start in starts])
    values = [starts.index_select(0, costs.argmin(0, True))[0], *rest]
    if readable(cells):
        _minimise(lambda: log_spectra(*values).mean(), values)

    gain, power = ((plain + floor).log() - log_spectra(*values)).mean(1), plain.mean(1)
    least = _LEAST_GAIN + _ONE_USERS_GAIN / len(history.data)
    is_large = (gain * power).sum() > least * power.sum()
    is_sure = gain.sum() * grid[1] * grid[2] > _LEAST_EVIDENCE * sum(map(len, values))
    return torch.where(is_large & is_sure, phases(*values), 0)
