"""The last, differentiable solve for the paths' amplitudes, and the channel that they give."""

import math

import torch
from torch import Tensor

from padtorch.core.elementary import abs2, nonzero, rescale
from padtorch.functional.kernels.atoms import Aperture, correlate, overlap, superimpose
from padtorch.functional.kernels.gram import add_diagonal
from padtorch.functional.kernels.observation import Observation, from_series
from padtorch.functional.kernels.path_search import PathModel
from padtorch.functional.kernels.solvers import factorize, solve_factored
from padtorch.functional.kernels.transform import Grid

_SPREAD = 0.09  # In resolution cells: how far from its place a path of a cluster may lie.
_POINTS = 3
_GOLDEN_ANGLE = 2.39996  # Turns each path's points, so that no direction is preferred.
_LONELY = 0.02  # A path whose neighbours hold less than this share of its power is a point.
_EXACT = 1e-6  # Paths that leave less than this share of the power over are points too.
EARLIEST_DELAY = 0.1  # As a share of one over the subcarrier spacing, before delay zero.


def principal(place: Tensor) -> Tensor:
    """Wrap the frequencies over columns, rows and tones, which whole indices cannot tell apart."""
    doppler, sites, tones = place.split([1, 2, 1], 1)
    delay = (EARLIEST_DELAY - tones) % 1 - EARLIEST_DELAY
    return torch.cat([doppler, (sites + 0.5) % 1 - 0.5, -delay], 1)


def widened(model: PathModel, aperture: Aperture) -> PathModel:
    """Replace each path by a few around it, in Doppler and azimuth.

    In a cluster a path stands for several rays, and a point would be overconfident far ahead.
    """
    place, power, noise = model
    alike = abs2(overlap(aperture.waves(place))) / aperture.size()[:, None, None] ** 2
    others = ((alike @ power[..., None])[..., 0] - power).relu()
    radius = _SPREAD * others / nonzero(others + _LONELY * power)
    radius = radius * (1 - _EXACT * power.sum(1) / noise).relu()[:, None]
    noise = noise.maximum(_EXACT * power.sum(1))  # Less would let rounding part the points.
    # A slow user's cluster is narrower in Doppler than the window resolves.
    doppler = place[:, 0] * aperture.widths()[:, :1]
    apart = (alike.sqrt() * (doppler[..., None] - doppler[:, None]).square()) @ power[..., None]
    narrow = (apart / nonzero(alike.sqrt() @ power[..., None])).sqrt().clamp(max=2 * _SPREAD).mT / (
        2 * _SPREAD
    )
    turn = torch.arange(_POINTS, device=place.device)[:, None] * (math.tau / _POINTS)
    turn = turn + _GOLDEN_ANGLE * torch.arange(power.shape[1], device=place.device)
    offsets = (
        torch.stack(
            [
                turn.cos() * narrow,
                *(x.expand(len(place), -1, -1) for x in (turn.sin(), 0 * turn, 0 * turn)),
            ],
            1,
        )
        * radius[:, None, None]
    )
    points = place[:, :, None] + offsets / aperture.widths()[..., None, None]
    return PathModel(points.flatten(2), power.repeat(1, _POINTS) / _POINTS, noise)


def polarised_amplitudes(seen: Observation, model: PathModel, rough: Tensor) -> Tensor:
    """Return the amplitudes ``[user, path, series]``, given how the series share the power.

    Some combinations of the polarisations are far weaker than others, for all paths alike. They
    are found from the ``rough`` amplitudes of an earlier fit, and shrunk more.
    """
    rows = rough.detach() / nonzero(abs2(rough.detach()).sum(-1, keepdim=True)) ** 0.25
    shares, basis = torch.linalg.eigh((rows.mH @ rows).nan_to_num())
    shares = 0.05 + 0.95 * shares.relu() / nonzero(shares.mean(-1, keepdim=True))
    waves, root = seen.aperture.waves(model.place), (model.power / model.noise[:, None]).sqrt()
    gram = rescale(overlap(waves), root[..., None] * root[:, None])
    factor = factorize(add_diagonal(gram[:, None], 1 / shares))

    def estimate(matched: Tensor) -> Tensor:
        rhs = (matched * root[..., None] @ basis).mT[..., None]
        return solve_factored(factor, rhs)[..., 0].mT * root[..., None] @ basis.mH

    return estimate(correlate(seen.whole(waves, estimate, model.noise), waves))


def channel_at(
    amplitude: Tensor, place: Tensor, seen: Observation, times: Tensor, tones: Tensor, grid: Grid
) -> Tensor:
    """Return the paths' channel ``[user, time, rx, tx, freq]`` at any times and tones."""
    points = [times - seen.origin[:, :1], *seen.aperture.points[1:3], tones - seen.origin[:, 3:]]
    waves = Aperture(points, [torch.ones_like(x) for x in points]).waves(place)
    return from_series(superimpose(amplitude, waves, seen.data.dtype), grid)
