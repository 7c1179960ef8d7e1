"""When and where a base station hears its users: sounding reference signals (TS 38.211 6.4.1.4)."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from padtorch.core.checks import check_int
from padtorch.core.limits import check_memory


class Schedule(NamedTuple):
    """One run of soundings.

    Attributes:
        slots: ``[time]``, or ``[user, time]`` with a stagger: the slot of each sounding.
        times: The same in periods, for a predictor's ``times``.
        observed: ``[time, rx or 1, 1, freq or 1]`` for its ``observed``; None if all is sounded.
    """

    slots: Tensor
    times: Tensor
    observed: Tensor | None


@dataclass(frozen=True)
class Sounding:
    """A pattern of sounding reference signals (SRS). A slot is one sample of the scenario.

    Args:
        tdd_pattern: The slots of one TDD cycle, such as DDDSU. U and S slots can carry an SRS.
        period_slots: The SRS periodicity. By default every slot that can carry an SRS does, and
            time counts in slots; otherwise it counts in these periods.
        stagger_slots: Each sounding of each user comes up to this many slots late, at random
            among the slots that can carry one. Uneven times resolve a wider Doppler band.
        hops: Frequency hopping: a sounding covers one of this many parts of the band, in turn.
        comb: The transmission comb: a sounding covers every comb-th tone.
        comb_offset_hopping: Move the comb on by one tone each time that it comes round.
        antenna_switching: As in 1T2R: a sounding covers one of this many groups of the user's
            antennas, in turn.

    >>> Sounding("DDDUU").schedule(4, (2, 32, 51)).times.tolist()
    [3.0, 4.0, 8.0, 9.0]
    """

    tdd_pattern: str = "U"
    period_slots: int | None = None
    stagger_slots: int = 0
    hops: int = 1
    comb: int = 1
    comb_offset_hopping: bool = False
    antenna_switching: int = 1

    def __post_init__(self) -> None:
        pattern = self.tdd_pattern
        if not isinstance(pattern, str) or not re.fullmatch("[DSU]*[SU][DSU]*", pattern.upper()):
            raise ValueError(
                f"tdd_pattern must consist of D, S and U slots, with at least one S or U, as in "
                f"'DDDSU'; found {pattern!r}"
            )
        object.__setattr__(self, "tdd_pattern", pattern.upper())
        if self.period_slots is not None:
            check_int(self.period_slots, "period_slots", high=2560)
            cycle = range(0, len(pattern) * self.period_slots, self.period_slots)
            if not all(self._can_sound(self._first + slot) for slot in cycle):
                raise ValueError(
                    f"a period of {self.period_slots} slots meets downlink slots of {pattern}; "
                    f"make period_slots a multiple of {len(pattern)}"
                )
        check_int(
            self.stagger_slots,
            "stagger_slots, which must be below period_slots,",
            0,
            self.period - 1,
        )
        if self.stagger_slots and not any(
            self._can_sound(self._first + 1 + late) for late in range(self.stagger_slots)
        ):
            raise ValueError(
                f"no slot of {pattern} within stagger_slots can carry an SRS; raise it"
            )
        for name in ("hops", "comb", "antenna_switching"):
            check_int(getattr(self, name), name, high=272)

    def _can_sound(self, slot: int) -> bool:
        return self.tdd_pattern[slot % len(self.tdd_pattern)] != "D"

    @property
    def _first(self) -> int:
        return next(slot for slot in range(len(self.tdd_pattern)) if self._can_sound(slot))

    @property
    def period(self) -> int:
        """The slots in one unit of a predictor's time."""
        return self.period_slots or 1

    @property
    def usual_horizon(self) -> int:
        """The slots to predict if nothing else is asked: to the next sounding, or else 8."""
        return self.period if self.period > 1 else 8

    @property
    def even(self) -> bool:
        """Whether the soundings are one period apart."""
        return not self.stagger_slots and (bool(self.period_slots) or "D" not in self.tdd_pattern)

    @property
    def whole(self) -> bool:
        """Whether each sounding covers all antennas and tones."""
        return self.hops * self.comb * self.antenna_switching == 1

    def describe(self) -> str:
        """Name the pattern in a few words."""
        parts = {
            self.tdd_pattern: "D" in self.tdd_pattern,
            f"every {self.period} slots": self.period > 1,
            f"staggered by {self.stagger_slots}": self.stagger_slots,
            f"{self.hops} hops": self.hops > 1,
            f"{'hopping ' * self.comb_offset_hopping}comb {self.comb}": self.comb > 1,
            f"{self.antenna_switching} antenna groups": self.antenna_switching > 1,
        }
        return ", ".join(text for text, shown in parts.items() if shown)

    def _planned(self, count: int) -> list[int]:
        if self.period_slots:
            return [self._first + at * self.period for at in range(count)]
        return list(itertools.islice(filter(self._can_sound, itertools.count()), count))

    def span(self, count: int) -> int:
        """Return how many slots, from slot 0, hold ``count`` soundings at the most."""
        return self._planned(count)[-1] + self.stagger_slots + 1

    def _mask(self, count: int, rx: int, freq: int) -> Tensor:
        if self.antenna_switching > rx or self.hops * self.comb > freq:
            raise ValueError(
                f"this sounding needs {self.antenna_switching} user antennas and "
                f"{self.hops * self.comb} subcarriers, found {rx} and {freq}"
            )
        at = torch.arange(count, device="cpu").view(-1, 1, 1, 1)
        mask, tone = torch.ones_like(at, dtype=torch.bool), torch.arange(freq, device="cpu")
        if self.hops > 1:
            mask = mask & (tone * self.hops // freq == at % self.hops)
        if self.antenna_switching > 1:  # All hops of one group come before the next group.
            group = torch.arange(rx, device="cpu").view(-1, 1, 1) * self.antenna_switching // rx
            mask = mask & (group == at // self.hops % self.antenna_switching)
        if self.comb > 1:
            offset = at // (self.hops * self.antenna_switching) * self.comb_offset_hopping
            mask = mask & (tone % self.comb == offset % self.comb)
        return mask

    def schedule(
        self,
        count: int,
        sample_shape: Sequence[int],
        *,
        users: int = 1,
        generator: torch.Generator | None = None,
    ) -> Schedule:
        """Return the ``times`` and ``observed`` of ``count`` soundings, on the CPU.

        Args:
            count: The samples of history.
            sample_shape: The sizes of ``rx``, ``tx`` and ``freq``.
            users: How many users get a stagger of their own.
            generator: Draws the stagger.
        """
        check_int(count, "count")
        check_memory(
            64 * count * (users * (self.stagger_slots + 1) if self.stagger_slots else 1),
            "the schedule",
        )
        slots = torch.tensor(self._planned(count), device="cpu")
        if self.stagger_slots:
            if generator is None:
                raise ValueError("a stagger is random; pass generator=torch.Generator()")
            delays = torch.arange(self.stagger_slots + 1, device="cpu")
            usable = torch.tensor([kind != "D" for kind in self.tdd_pattern], device="cpu")
            shape = (users, count, len(delays))
            draws = 1 + torch.rand(shape, generator=generator, device=generator.device).cpu()
            slots = slots + (draws * usable[(slots[:, None] + delays) % len(usable)]).argmax(-1)
        observed = None if self.whole else self._mask(count, sample_shape[0], sample_shape[2])
        return Schedule(slots, slots.double() / self.period, observed)
