"""When and where a base station hears its users: sounding reference signals (TS 38.211 6.4.1.4)."""

import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from padtorch.channel.scenario import Scenario
from padtorch.core.checks import check_int
from padtorch.core.limits import check_memory
from padtorch.core.notes import Note

_BLOCK_HZ = 180e3  # The narrowest resource block.
_WIDE_SUBCARRIERS_HZ = 52.6e9  # Only above this carrier are NR's subcarriers as wide as that.
_GOLD_START = 1600
_SYMBOLS = 14  # In a slot.
_HOPPING_CYCLE_SLOTS = 128 * 20  # The sequence starts again every 128 frames, at 30 kHz.


class Schedule(NamedTuple):
    """One run of soundings.

    Attributes:
        slots: ``[time]``, or ``[user, time]`` with a stagger: the slot of each sounding.
        times: The same in periods, for a predictor's ``times``.
        observed: ``[time, rx or 1, 1, freq or 1]`` for its ``observed``; None if all is sounded.
            A staggered comb that hops has users on a further first axis.
    """

    slots: Tensor
    times: Tensor
    observed: Tensor | None


def _gold_sequence(length: int, seed: int) -> np.ndarray:
    """Return the pseudo-random bits ``c(n)`` of TS 38.211 5.2.1."""
    first, second = np.zeros((2, _GOLD_START + length + 59), np.uint8)
    first[0], second[:31] = 1, (seed >> np.arange(31)) & 1
    for n in range(0, _GOLD_START + length, 28):  # So many bits depend only on earlier ones.
        x, y = (
            np.lib.stride_tricks.sliding_window_view(z[n : n + 31], 28) for z in (first, second)
        )
        first[n + 31 : n + 59], second[n + 31 : n + 59] = x[3] ^ x[0], y[3] ^ y[2] ^ y[1] ^ y[0]
    return (first ^ second)[_GOLD_START : _GOLD_START + length]


def _hopping_bytes(slots: Tensor, seed: int) -> Tensor:
    """Return the eight pseudo-random bits, as a number, of each slot's last symbol."""
    symbols = slots.numpy() % _HOPPING_CYCLE_SLOTS * _SYMBOLS + _SYMBOLS - 1
    bits = _gold_sequence(8 * (int(symbols.max()) + 1), seed).reshape(-1, 8)
    return torch.from_numpy(bits[symbols] @ (1 << np.arange(8)))


@dataclass(frozen=True)
class Sounding:
    """A pattern of sounding reference signals (SRS). A slot is one sample of the scenario.

    Args:
        tdd_pattern: The slots of one TDD cycle, such as DDDSU. U and S slots can carry an SRS.
        period_slots: The SRS periodicity. By default every slot that can carry an SRS does, and
            time counts in slots; otherwise it counts in these periods.
        stagger_slots: Each sounding of each user comes up to this many slots late, at random
            among the slots that can carry one. Uneven times resolve a wider Doppler band. In
            the standard this takes an aperiodic trigger for each sounding.
        hops: Frequency hopping: a sounding covers one of this many parts of the band, in the
            standard's order: 0, 2, 1, 3 for four.
        comb: The transmission comb: a sounding covers every comb-th tone. A real one skips
            subcarriers, so make the scenario's tones as narrow as those.
        comb_offset_hopping: Draw each sounding's comb offset from the standard's pseudo-random
            sequence.
        antenna_switching: As in 1T2R: a sounding covers one of this many groups of the user's
            antennas, in turn. Each group has a resource of its own, and hops on its own.
        offsets_slots: Several periodic resources: their slots within the period. By default there
            is one, in the first slot that can carry it.
        delay_slots: A sounding serves only the slots that come more than this many after it.
        hopping_id: The seed of the comb offsets, from 0 to 1023.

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
    offsets_slots: tuple[int, ...] = ()
    delay_slots: int = 0
    hopping_id: int = 0

    def __post_init__(self) -> None:
        pattern = self.tdd_pattern
        if not isinstance(pattern, str) or not re.fullmatch("[DSU]*[SU][DSU]*", pattern.upper()):
            raise ValueError(
                f"tdd_pattern must consist of D, S and U slots, with at least one S or U, as in "
                f"'DDDSU'; found {pattern!r}"
            )
        object.__setattr__(self, "tdd_pattern", pattern.upper())
        object.__setattr__(self, "offsets_slots", tuple(self.offsets_slots or ()))
        if self.period_slots is not None:
            check_int(self.period_slots, "period_slots", high=2560)
            self._check_resources()
        elif self.offsets_slots:
            raise ValueError("offsets_slots count within a period; give period_slots")
        gaps = self._gaps() if self.period_slots else [1]
        check_int(
            self.stagger_slots,
            "stagger_slots, which must be below period_slots and the gaps of offsets_slots,",
            0,
            min(gaps) - 1,
        )
        late = itertools.product(self._offsets, range(1, self.stagger_slots + 1))
        if self.stagger_slots and not any(self._can_sound(sum(pair)) for pair in late):
            raise ValueError(
                f"no slot of {pattern} within stagger_slots can carry an SRS; raise it"
            )
        check_int(self.delay_slots, "delay_slots", 0, 2560)
        check_int(self.hopping_id, "hopping_id", 0, 1023)
        for name in ("hops", "comb", "antenna_switching"):
            check_int(getattr(self, name), name, high=272)

    def _check_resources(self) -> None:
        pattern = self.tdd_pattern
        for offset in self.offsets_slots:
            check_int(offset, "each entry of offsets_slots", 0, self.period - 1)
            if not self._can_sound(offset):
                raise ValueError(
                    f"offset {offset} is a downlink slot of {pattern}; choose an S or a U slot"
                )
        if len(set(self.offsets_slots)) < len(self.offsets_slots):
            raise ValueError(f"offsets_slots must differ, found {list(self.offsets_slots)}")
        if not all(map(self._can_sound, self._planned(len(pattern) * len(self._offsets)))):
            raise ValueError(
                f"a period of {self.period_slots} slots meets downlink slots of {pattern}; "
                f"make period_slots a multiple of {len(pattern)}"
            )

    def _can_sound(self, slot: int) -> bool:
        return self.tdd_pattern[slot % len(self.tdd_pattern)] != "D"

    @property
    def _offsets(self) -> list[int]:
        return sorted(self.offsets_slots) or [next(filter(self._can_sound, itertools.count()))]

    def _gaps(self) -> list[int]:
        return [b - a for a, b in itertools.pairwise(self._planned(len(self._offsets) + 1))]

    @property
    def period(self) -> int:
        """The slots in one unit of a predictor's time."""
        return self.period_slots or 1

    @property
    def usual_horizon(self) -> int:
        """The slots to predict if nothing else is asked: all that a sounding serves, or else 8."""
        return (
            max(self._gaps()) + self.delay_slots
            if self.period > 1
            else max(8, self.delay_slots + 1)
        )

    def served(self, count: int, steps: Sequence[float]) -> list[int]:
        """Return the places in ``steps`` of the slots that the last of ``count`` soundings serves.

        They come after the delay, and are downlink slots if the pattern has any, however late the
        sounding came. With several resources, they end where the next one takes over. If no step
        is such a slot, all count.
        """
        newest, following = self._planned(count + 1)[-2:]
        last = following - newest + self.delay_slots if len(self.offsets_slots) > 1 else math.inf
        starts = list(filter(self._can_sound, range(newest, newest + self.stagger_slots + 1)))

        def serves(step: float) -> bool:
            downlink = not any(self._can_sound(start + math.ceil(step)) for start in starts)
            return self.delay_slots < step <= last and (downlink or "D" not in self.tdd_pattern)

        return [at for at, step in enumerate(steps) if serves(step)] or list(range(len(steps)))

    @property
    def even(self) -> bool:
        """Whether the soundings are one period apart."""
        if self.stagger_slots or len(self.offsets_slots) > 1:
            return False
        return bool(self.period_slots) or "D" not in self.tdd_pattern

    @property
    def whole(self) -> bool:
        """Whether each sounding covers all antennas and tones."""
        return self.hops * self.comb * self.antenna_switching == 1

    def comb_note(self, scenario: Scenario) -> Note | None:
        """Say that the comb is no real one, if the scenario's tones are whole resource blocks."""
        spacing_hz = scenario.subcarrier_spacing_hz
        if self.comb == 1 or spacing_hz < _BLOCK_HZ or scenario.carrier_hz > _WIDE_SUBCARRIERS_HZ:
            return None
        return Note(
            "wide_comb",
            f"The comb skips tones of {spacing_hz / 1e3:g} kHz, which are whole resource blocks. A "
            "real comb skips subcarriers, and covers every block; leave out comb, or set "
            "scenario.subcarrier_spacing_hz to a subcarrier's, such as 30000.",
        )

    def describe(self) -> str:
        """Name the pattern in a few words."""
        resources = len(self.offsets_slots)
        parts = {
            self.tdd_pattern: "D" in self.tdd_pattern,
            f"{resources} soundings in {self.period} slots": resources > 1,
            f"every {self.period} slots": self.period > 1 and resources < 2,
            f"{self.delay_slots} slots of delay": self.delay_slots,
            f"staggered by {self.stagger_slots}": self.stagger_slots,
            f"{self.hops} hops": self.hops > 1,
            f"{'hopping ' * self.comb_offset_hopping}comb {self.comb}": self.comb > 1,
            f"{self.antenna_switching} antenna groups": self.antenna_switching > 1,
        }
        return ", ".join(text for text, shown in parts.items() if shown)

    def _planned(self, count: int) -> list[int]:
        if self.period_slots:
            offsets = self._offsets
            return [
                at // len(offsets) * self.period + offsets[at % len(offsets)] for at in range(count)
            ]
        return list(itertools.islice(filter(self._can_sound, itertools.count()), count))

    def planned_times(self, count: int) -> Tensor:
        """Return the times of ``count`` soundings in periods, without a stagger."""
        return torch.tensor(self._planned(count), dtype=torch.float64, device="cpu") / self.period

    def span(self, count: int) -> int:
        """Return how many slots, from slot 0, hold ``count`` soundings at the most."""
        return self._planned(count)[-1] + self.stagger_slots + 1

    def _mask(self, slots: Tensor, rx: int, freq: int) -> Tensor:
        if self.antenna_switching > rx or self.hops * self.comb > freq:
            raise ValueError(
                f"this sounding needs {self.antenna_switching} user antennas and "
                f"{self.hops * self.comb} subcarriers, found {rx} and {freq}"
            )
        at = torch.arange(slots.shape[-1], device="cpu").view(-1, 1, 1, 1)
        mask, tone = torch.ones_like(at, dtype=torch.bool), torch.arange(freq, device="cpu")
        # Each offset and group of antennas is a resource of its own, and counts its own soundings.
        offsets = len(self._offsets) if self.period_slots else 1
        sent = at // math.lcm(offsets, self.antenna_switching)
        if self.hops > 1:
            # F_b of 6.4.1.4.3, for a tree of one level.
            hop = self.hops // 2 * sent + (sent % self.hops // 2 if self.hops % 2 == 0 else 0)
            mask = mask & (tone * self.hops // freq == hop % self.hops)
        if self.antenna_switching > 1:
            group = torch.arange(rx, device="cpu").view(-1, 1, 1) * self.antenna_switching // rx
            mask = mask & (group == at % self.antenna_switching)
        if self.comb > 1:
            offset = 0 * at
            if self.comb_offset_hopping:
                offset = _hopping_bytes(slots, self.hopping_id)[..., None, None, None]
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
        observed = None if self.whole else self._mask(slots, sample_shape[0], sample_shape[2])
        return Schedule(slots, slots.double() / self.period, observed)
