"""The channels of a case, drop by drop, from the generator or from a file."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from padtorch.channel import CDL, PanelArray, Rays, add_noise
from padtorch.channel.seeds import stream_generator
from padtorch.core.chunks import ACCELERATOR_CHUNK_BYTES
from padtorch.core.elementary import unit_power
from padtorch.core.limits import check_memory
from padtorch.evaluation.cases import Case
from padtorch.io import ChannelFile
from padtorch.metrics.rate import check_users


@dataclass(frozen=True)
class Piece:
    """Some users, ``[user, time, rx, tx, freq]``: what predictors see, and what they aim at."""

    history: Tensor
    target: Tensor
    rays: Rays | None

    @staticmethod
    def join(pieces: list["Piece"]) -> "Piece":
        """Concatenate the users of several pieces."""
        if len(pieces) == 1:
            return pieces[0]
        rays = None
        if pieces[0].rays is not None:
            parts = ([getattr(p.rays, field.name) for p in pieces] for field in fields(Rays))
            rays = Rays(*map(torch.cat, parts))
        history, target = (
            torch.cat([getattr(p, n) for p in pieces]) for n in ("history", "target")
        )
        return Piece(history, target, rays)


class Source(ABC):
    """Makes any drop from its number alone, so results do not depend on who computes which.

    Attributes:
        groups: How many sets of users are served together.
        repeats: How many drops each group gives: a file's windows, or its draws of noise.
    """

    def __init__(
        self,
        case: Case,
        seed: int,
        array: PanelArray | None,
        horizon: int,
        sample_shape: tuple[int, ...],
        users: int,
    ) -> None:
        self.case, self.seed, self.array, self.horizon = case, seed, array, horizon
        self.per_drop = case.users_per_drop or min(8, sample_shape[1], users)
        check_users(self.per_drop, sample_shape[1])
        self.users, self.groups, self.repeats = users, -(-users // self.per_drop), 1
        self.user_bytes = 8 * (case.history + horizon) * math.prod(sample_shape)
        check_memory(self.user_bytes, "one user's channel")

    @abstractmethod
    def describe(self) -> str:
        """Name the channels in a few words."""

    @abstractmethod
    def _channel(self, drop: int, part: slice, device: torch.device) -> tuple[Tensor, Rays | None]:
        """Return the clean, unit-power channel of some of a drop's users."""

    def drop_users(self, drop: int) -> int:
        """Return how many users a drop has; a file's last group may be short."""
        return min(self.per_drop, self.users - drop // self.repeats * self.per_drop)

    def pieces(self, drop: int, device: torch.device) -> Iterator[Piece]:
        """Yield a drop's users, in several pieces if they are large."""
        case, users = self.case, self.drop_users(drop)
        size = max(1, ACCELERATOR_CHUNK_BYTES // self.user_bytes)
        for first in range(0, users, size):
            channel, rays = self._channel(drop, slice(first, min(first + size, users)), device)
            history, target = channel[:, : case.history], channel[:, case.history :]
            generator = stream_generator(self.seed, "test", drop, 1, first)
            history = case.impairments.measure(history, case.sample_snr_db, generator=generator)
            if case.noisy_target and case.sample_snr_db is not None:
                target = add_noise(target, case.sample_snr_db, generator=generator)
            yield Piece(history, target, rays)


class GeneratedSource(Source):
    """CDL channels. Cases that differ only in speed, SNR or arrays get the same rays."""

    def __init__(self, case: Case, seed: int) -> None:
        scenario = case.scenario
        shape, horizon = scenario.sample_shape, case.horizon or 8
        super().__init__(case, seed, scenario.bs_array, horizon, shape, case.users or 256)
        self.users = self.groups * self.per_drop
        speeds = case.top_speed_kmh if case.user_speeds_kmh else scenario.speed_kmh
        self.model = CDL(replace(scenario, speed_kmh=speeds))

    def describe(self) -> str:
        speeds = self.case.user_speeds_kmh or self.case.scenario.speed_range_kmh
        joined = ("/" if self.case.user_speeds_kmh else "-").join(
            f"{speed:g}" for speed in dict.fromkeys(speeds)
        )
        return f"CDL-{self.case.scenario.model}, {joined} km/h"

    def _channel(self, drop: int, part: slice, device: torch.device) -> tuple[Tensor, Rays | None]:
        generator = stream_generator(self.seed, "test", drop, 0)
        rays = self.model.rays(self.per_drop, generator=generator, device=device)
        if speeds := self.case.user_speeds_kmh:
            rays = rays.at_speed(torch.tensor(speeds * self.per_drop)[: self.per_drop])
        return self.model.synthesize(rays[part], self.case.history + self.horizon), rays[part]


class FileSource(Source):
    """A user's channels, cut into windows and scaled to unit power for each user and window."""

    def __init__(
        self,
        case: Case,
        seed: int,
        file: ChannelFile,
        array: PanelArray | None,
        stride: int | None,
        noise_draws: int,
    ) -> None:
        horizon = file.fit_horizon(case.history, case.horizon)
        users = min(case.users or file.shape[0], file.shape[0])
        super().__init__(case, seed, file.panel_array(array), horizon, file.shape[2:], users)
        if self.per_drop > users:
            raise ValueError(f"{file.path}: users_per_drop is {self.per_drop}, found {users} users")
        self.file, length = file, case.history + horizon
        step = horizon if stride is None else stride
        starts = range(0, file.window_count(length, step) * step, step)
        if file.target_start is not None:  # The present is where the two files meet.
            start = file.target_start - case.history
            if start < 0 or start + length > file.shape[1]:
                raise ValueError(
                    f"{file.path}: it has {file.target_start} samples and its target "
                    f"{file.shape[1] - file.target_start}, but history is {case.history} and "
                    f"horizon {horizon}"
                )
            starts = range(start, start + 1)
        self.starts: list[Sequence[int]] = [starts] * users
        if file.allow_nan:
            self.starts = [self._with_whole_target(user, starts) for user in range(users)]
        self.windows = min(map(len, self.starts))
        self.repeats = self.windows * noise_draws

    def _with_whole_target(self, user: int, starts: range) -> list[int]:
        """Keep the windows that lost no sample of their target."""
        lost, history = self.file.lost_samples(user).tolist(), self.case.history
        kept = [at for at in starts if not any(lost[at + history : at + history + self.horizon])]
        if not kept:
            raise ValueError(
                f"{self.file.path}: batch {user} has no window with {self.horizon} whole samples "
                "to predict; shorten the horizon or the stride, or leave that user out"
            )
        return kept

    def describe(self) -> str:
        return self.file.path.name

    def _channel(self, drop: int, part: slice, device: torch.device) -> tuple[Tensor, Rays | None]:
        group, repeat = divmod(drop, self.repeats)
        users = [group * self.per_drop + at for at in range(part.start, part.stop)]
        starts = [self.starts[user][repeat % self.windows] for user in users]
        windows = self.file.read_windows(users, starts, self.case.history, self.horizon)
        return unit_power(windows.to(device)), None
