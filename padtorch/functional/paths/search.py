"""The search for a user's paths: add peaks of the residual, move all paths, and again.

Each user's search goes on while its residual holds paths. A user's room for paths follows from its
own data alone, and users with the same room are worked on together.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from padtorch.core.chunks import chunk_size
from padtorch.core.constants import readable
from padtorch.core.elementary import nonzero
from padtorch.core.precision import widen
from padtorch.core.records import row_index
from padtorch.functional.doppler.band import NEAR_ALIAS, resolvable_band
from padtorch.functional.paths.detection import Detector
from padtorch.functional.paths.fit import doppler_spread, strongest_paths
from padtorch.functional.paths.gauss_newton import BLOCK
from padtorch.functional.paths.observation import Observation, mean_power
from padtorch.functional.paths.offsets import no_offsets
from padtorch.functional.paths.response import Evidence, no_response
from padtorch.functional.paths.rounds import USUAL_PATHS, Fit, Unknown, bin_power, fit_round
from padtorch.functional.paths.steering import PathModel

USUAL_ROUNDS = 8  # For the usual paths.
_FIRST_PATHS = 8  # Round n proposes at most n times this many.
_GROWTH = 3.0  # Each round proposes up to this many times its share of paths; many come to nothing.
WIDENING = 64  # A dense channel's room grows to the next multiple of this in each round,
DENSE_PROPOSALS = 96  # and so many paths are proposed.
_SPARSE_GAIN = 3.0  # While a round divides the residual by this, detection stays strict.
_RELAXATION = 0.5  # Otherwise it moves so far from strict to relaxed: all the way in two rounds.

# A round takes one Gauss-Newton step. The early ones take two and leave the offsets alone, so that
# clear paths settle before their misfit is taken for something else.
_EARLY_ROUNDS = 2
DENSE_BLOCK = 64  # The fewest paths in a block of a dense channel's steps.
# The blocks of the last round's steps, which have to converge. A high SNR needs exact ones, 0.
_LAST_STEPS, _LAST_DENSE_STEPS = (BLOCK, 0, BLOCK, 0, BLOCK), (USUAL_PATHS,)
_EXACTING_STEPS = (0, BLOCK, 0, BLOCK)  # More, for another band: a delay's error grows there.

# The residual's excess over the thermal noise: in all bins, and where the channel's power lies.
_EXHAUSTED = (1.03, 1.1)  # Below both, it holds no more paths,
_FEWEST_BINS = 128  # unless the bins are so few that paths may fill most of them evenly.
_DENSE = (1.1, 2.0)  # Above both, it holds more than the usual ones can explain, if also
_FULL = 0.9  # this share of the room is in use,
_RESOLVED = 1.5  # or the Dopplers spread over so many resolution cells,
_MANY_BINS = 3000  # or a large array and band tell more rays apart. Otherwise the fit is only slow.
_BAND_TOLERANCE = 1.05  # A band that ends at the first near alias is found only so exactly.
_STALLED = 1.003  # A dense search ends once a round divides the noise by less than this.
_BYTES_PER_PAIR = 50  # Of paths, in the terms of `chunk_size`.


class Found(NamedTuple):
    """Each user's paths, strongest first, and its soundings' offsets.

    ``room`` is on the CPU. ``response`` is the hardware's, with the last round's ``evidence``.
    """

    model: PathModel
    offsets: Tensor
    room: Tensor
    response: Tensor
    evidence: Evidence


def alike(room: Tensor, device: torch.device) -> Iterator[tuple[Tensor, Tensor | slice, int]]:
    """Yield the users of each ``room`` above 0, a few at a time; as an index too; and that room."""
    for size in room[room > 0].unique().tolist():
        rows = (room == size).nonzero()[:, 0]
        dense = size > USUAL_PATHS
        for some in rows.split(
            chunk_size(_BYTES_PER_PAIR * size**2, device) if dense else len(rows)
        ):
            yield some, row_index(some, device), size


def padded(x: Tensor, count: int, dim: int = -1) -> Tensor:
    """Append paths without power along an axis, up to ``count``."""
    return torch.nn.functional.pad(x.movedim(dim, -1), (0, count - x.shape[dim])).movedim(-1, dim)


def paths_of(model: PathModel, users: Tensor | slice, room: int) -> PathModel:
    """Return the strongest paths of some users."""
    return strongest_paths(PathModel(*(x[users] for x in model)), room)


def _exceeds(fit: Fit, limits: tuple[float, float]) -> Tensor:
    """Tell ``[user, 2]`` where the excess passes its limit, by more than noise alone would."""
    _, series, samples, *bins = fit.residual.shape
    averaged = series * samples
    chance = 1 + 1 / (2 * averaged) + 2 / math.sqrt(averaged * math.prod(bins))
    return torch.stack([fit.excess[:, at] > limit * chance for at, limit in enumerate(limits)], 1)


def is_crowded(fit: Fit) -> Tensor:
    """Tell ``[user]`` whether the room is in use, and the residual still holds many paths."""
    return _exceeds(fit, _DENSE).all(1) & (widen(fit.model.power > 0).mean(1) > _FULL)


def _is_dense(fit: Fit, observation: Observation, noise_before: Tensor) -> Tensor:
    """Tell ``[user]`` whether more than the usual paths would help.

    They do not in a band that holds near aliases: they would fit the history, and miss the future.
    """
    aperture, (times, *_) = observation.aperture, observation.aperture.points
    crowded = is_crowded(fit) & (noise_before < _SPARSE_GAIN * fit.model.noise)
    resolved = doppler_spread(fit.model, aperture) > _RESOLVED
    resolved |= math.prod(fit.residual.shape[3:]) > _MANY_BINS
    clear = resolvable_band(times, aperture.weights[0].sign()[..., None], NEAR_ALIAS)
    wanted = crowded | (resolved & _exceeds(fit, _DENSE).all(1))
    return wanted & (observation.band < _BAND_TOLERANCE * clear)


def _verdicts(fit: Fit, observation: Observation, noise_before: Tensor, deciding: bool) -> Tensor:
    """Tell ``[user, 2]`` on the CPU whether the search goes on, and whether with more room.

    A search of the usual size widens only in the round that is ``deciding``. Values that cannot be
    read give the usual search.
    """
    noise = fit.model.noise
    if not readable(noise):
        return torch.tensor([True, False], device="cpu").expand(len(noise), -1)
    holds = _exceeds(fit, _EXHAUSTED).any(1) | (math.prod(fit.residual.shape[3:]) < _FEWEST_BINS)
    if fit.model.power.shape[1] > USUAL_PATHS:
        gains = noise_before > _STALLED * noise
        return torch.stack([gains, gains & holds], 1).cpu()
    dense = _is_dense(fit, observation, noise_before) if deciding else torch.zeros_like(holds)
    return torch.stack([holds, dense], 1).cpu()


class _Search:
    """The state of all users' searches. ``model`` also holds the paths that were proposed last."""

    def __init__(self, raw: Observation, most: int, rounds: int, unknown: Unknown) -> None:
        self.raw, self.most, self.rounds, self.unknown = raw, most, rounds, unknown
        self.usual_paths, self.usual_rounds = min(most, USUAL_PATHS), min(rounds, USUAL_ROUNDS)
        self.profile, self.offsets = bin_power(raw.data), no_offsets(raw)
        self.response = no_response(raw)
        self.evidence = Evidence(no_response(raw), no_response(raw).real)
        noise = nonzero(mean_power(raw, raw.data))
        users, places = len(noise), max(most, USUAL_PATHS) + DENSE_PROPOSALS
        self.model = PathModel(
            noise.new_zeros(users, 4, places), noise.new_zeros(users, places), noise
        )
        self.relaxed = torch.zeros_like(noise)
        self.room = torch.full((users,), min(self._proposals(1), most), device="cpu")
        self.going = torch.full((users,), rounds > 1, device="cpu")
        self._propose(raw, slice(None), paths_of(self.model, slice(None), 0), raw.data, 1)

    def _proposals(self, at: int) -> int:
        return min(math.ceil(_GROWTH * self.usual_paths / self.usual_rounds), _FIRST_PATHS * at)

    def _keep(self, users: Tensor | slice, model: PathModel) -> None:
        parameters, power, noise = self.model
        parameters[users], power[users] = (padded(x, power.shape[1]) for x in model[:2])
        noise[users] = model.noise

    def _propose(
        self, seen: Observation, users: Tensor | slice, model: PathModel, residual: Tensor, at: int
    ) -> None:
        count = DENSE_PROPOSALS if model.power.shape[1] > USUAL_PATHS else self._proposals(at)
        self._keep(users, Detector(seen).add_paths(model, residual, count, self.relaxed[users]))

    def _fit(
        self, users: Tensor | slice, room: int, blocks: tuple[int, ...], unknown: Unknown
    ) -> tuple[Observation, Fit]:
        seen, model = self.raw.of_users(users), paths_of(self.model, users, room)
        errors = self.offsets[users], self.response[users]
        fit = fit_round(seen, self.profile[users], model, *errors, blocks, unknown)
        self.offsets[users], self.response[users] = fit.offsets, fit.response
        self.evidence.total[users], self.evidence.weight[users] = fit.evidence
        return seen, fit

    def round(self, at: int, rows: Tensor, users: Tensor | slice, room: int) -> None:
        """Take round ``at`` for users of one room, and choose what each does next."""
        early, widened = at <= _EARLY_ROUNDS, room > USUAL_PATHS
        blocks = (DENSE_BLOCK if widened else BLOCK,) * (1 + early)
        seen, fit = self._fit(users, room, blocks, self.unknown._replace(offsets=not early))
        before = self.model.noise[users]
        # Only the first round with all the usual paths tells a dense channel from a slow fit.
        first_full = sum(map(self._proposals, range(1, at))) < room == USUAL_PATHS < self.most
        holds, dense = _verdicts(fit, seen, before, first_full).unbind(1)
        change = torch.where(before > _SPARSE_GAIN * fit.model.noise, -_RELAXATION, _RELAXATION)
        self.relaxed[users] = (self.relaxed[users] + change).clamp(0, 1)
        self._propose(seen, users, fit.model, fit.residual, at + 1)

        usual = room if widened else min(room + self._proposals(at + 1), self.usual_paths)
        wider = min(self.most, (room // WIDENING + 1) * WIDENING)
        self.room[rows] = torch.where(dense, wider, torch.where(holds, usual, room))
        self.going[rows] = holds & (
            at + 1 < torch.where(dense | widened, self.rounds, self.usual_rounds)
        )

    def last_round(self, users: Tensor | slice, room: int, exacting: bool) -> None:
        """Let the paths of users of one room converge."""
        blocks = _LAST_DENSE_STEPS if room > USUAL_PATHS else _LAST_STEPS
        fit = self._fit(users, room, blocks + _EXACTING_STEPS * exacting, self.unknown)[1]
        self._keep(users, strongest_paths(fit.model, room))


@torch.no_grad()
def search_paths(raw: Observation, most: int, rounds: int, exacting: bool = False) -> Found:
    """Find up to ``most`` paths in up to so many ``rounds``. Those not needed have no power.

    Each round detects paths in the residual and refines all of them together, as Newtonized
    orthogonal matching pursuit does (Mamandipoor, Ramasamy and Madhow, 2016). A user's search ends
    once its residual is thermal noise, and after 8 rounds with 96 paths unless it is a dense one.
    ``exacting`` takes more steps at the end, for delays that must hold beyond the band. It fits no
    factors for the tones, since those could not be carried there.
    """
    search = _Search(
        raw._replace(data=raw.data.detach()), most, rounds, Unknown(tones=not exacting)
    )
    device = raw.data.device
    for at in range(1, rounds):
        for rows, users, room in alike(search.room * search.going, device):
            search.round(at, rows, users, room)
    for _, users, room in alike(search.room, device):
        search.last_round(users, room, exacting)
    parameters, power, noise = search.model
    widest = int(search.room.max())
    model = PathModel(parameters[..., :widest], power[:, :widest], noise)
    return Found(model, search.offsets, search.room, search.response, search.evidence)
