"""What a model's prediction of one drop is worth: the losses, and the figures of validation."""

from types import MappingProxyType
from typing import NamedTuple

from torch import Tensor
from torch.nn.functional import smooth_l1_loss

from padtorch.core.elementary import abs2
from padtorch.metrics import aligned_nmse, ezf_rate, nmse, sgcs
from padtorch.task import Entrant
from padtorch.task.measures import Measure, measured
from padtorch.task.prepared import Prepared
from padtorch.task.scoring import comparable, user_errors

_NMSE_FLOOR = 3e-5  # Errors below -45 dB are not worth pursuing at the cost of other users.
_ERROR_FLOOR = 1e-6  # Errors below -60 dB are alike to any link.
_TAIL = 3.0  # The shape of the error's distribution: the smaller, the less a rare jump counts.
_FREE_LEVEL_DB = 1.0  # A good estimator shrinks what it is unsure of, so this much costs nothing.
_PER_DECIBEL = MappingProxyType({"nmse": 1.0, "rate": 0.2, "sgcs": 0.02})  # In each loss's unit.
_OWN_PER_DECIBEL = 0.2  # The unit of a user's loss is unknown, so it gets the middle weight.
LOSSES = tuple(_PER_DECIBEL)


class Outcome(NamedTuple):
    """A prediction and its target as they are scored, and the places of two sets of steps.

    ``stated`` is the stated error ``[user, steps]`` over the scored entries, if it is learned.
    """

    predicted: Tensor
    target: Tensor
    aligned: bool
    served: list[int]
    scored: list[int]
    stated: Tensor | None = None

    def _at(self, places: list[int]) -> tuple[Tensor, Tensor]:
        if len(places) == self.target.shape[1]:
            return self.predicted, self.target
        return self.predicted[:, places], self.target[:, places]

    def errors(self) -> Tensor:
        """Return each user's linear NMSE, as a table has it."""
        return user_errors(*self._at(self.scored), self.aligned)

    def rates(self, snr_db: float, streams: int = 1) -> Tensor:
        """Return each user's mean rate in the scored slots. No more are served than antennas."""
        users = max(1, self.target.shape[-2] // streams)
        predicted, target = (x[:users] for x in self._at(self.scored))
        return ezf_rate(predicted, target, snr_db, user_dim=0, streams=streams).mean(1)

    def _surprise(self, stated: Tensor) -> Tensor:
        """Return the negative log-likelihood of the real errors ``e``, for the stated ones ``s``.

        It is ``log s + (a + 1) log(1 + e / (a s))`` less ``log e``, which no model moves. That is a
        Lomax distribution: a complex Gaussian error whose variance is itself uncertain.
        """
        metric = aligned_nmse if self.aligned else nmse
        predicted, target = self._at(self.served)
        ratios = metric(predicted.detach(), target, per_step=True, per_user=True, db=False)
        real = ratios.nan_to_num(0.0) * abs2(target).mean((2, 3, 4))
        excess = (real + _ERROR_FLOOR) / (stated[:, self.served] + _ERROR_FLOOR)
        return ((_TAIL + 1) * (excess / _TAIL).log1p() - excess.log()).mean()

    def _wrong_level(self) -> Tensor:
        """Return a Huber loss on the users' mean level over the target's, in dB.

        An aligned loss forgives any gain, so the output's scale would wander. The target's gain is
        new with each sample, but on average it is that of the newest sounding.
        """
        predicted, target = (abs2(x).mean((1, 2, 3, 4)) for x in self._at(self.served))
        level_db = 10 * (predicted / target + _ERROR_FLOOR).log10().mean()
        excess = (level_db.abs() - _FREE_LEVEL_DB).relu()
        return smooth_l1_loss(excess, excess.new_zeros(()))

    def loss(self, name: str | Measure, snr_db: float, streams: int = 1) -> Tensor:
        """Return one of ``LOSSES`` or a user's, plus those of a free gain and of a stated error."""
        accuracy = (
            self._inaccuracy(name, snr_db, streams) if isinstance(name, str) else self._own(name)
        )
        if self.aligned:
            weight = _PER_DECIBEL[name] if isinstance(name, str) else _OWN_PER_DECIBEL
            accuracy = accuracy + weight * self._wrong_level()
        return accuracy if self.stated is None else accuracy + self._surprise(self.stated)

    def _own(self, function: Measure) -> Tensor:
        value = measured(function, "the loss", *self._at(self.served), self.aligned)
        if self.predicted.requires_grad and not value.requires_grad:
            raise ValueError("the loss has no gradient; compute it with torch, and detach nothing")
        return value.mean()

    def _inaccuracy(self, name: str, snr_db: float, streams: int) -> Tensor:
        if name == "rate":
            return -self.rates(snr_db, streams).mean()
        if name == "sgcs":
            return 1 - sgcs(*self._at(self.served))
        metric = aligned_nmse if self.aligned else nmse
        ratios = metric(*self._at(self.served), per_user=True, db=False)
        return 10 * (ratios + _NMSE_FLOOR).log10().mean()


def outcome(drop: Prepared, entrant: Entrant) -> Outcome:
    """Let a model predict a drop."""
    task, count, learns_error = (
        drop.task,
        drop.window.history.shape[1],
        entrant.abilities.learns_error,
    )
    predicted, *stated = entrant.predict(drop.given_to(entrant), drop.window.steps, learns_error)
    if stated and drop.mask is not None:
        stated = [stated[0] * drop.mask.expand(predicted.shape).float().mean((2, 3, 4))]
    pair = comparable(predicted, drop.window.target, drop.mask, task.repairs)
    return Outcome(*pair, task.repairs.align, task.served(count), task.scored(count), *stated)
