"""The CDL channel generator."""

import math
import warnings
from collections.abc import Callable, Sequence
from functools import cached_property, partial

import torch
from torch import Tensor

from padtorch.channel.profile import Profile, scaled_profile
from padtorch.channel.rays import Rays, sample_rays
from padtorch.channel.scenario import Scenario
from padtorch.channel.synthesis import synthesize
from padtorch.channel.tables import RAYS_PER_CLUSTER, TABLES
from padtorch.core.checks import check_choice, check_int
from padtorch.core.chunks import seeded_chunk_size
from padtorch.core.limits import check_memory
from padtorch.core.notes import PadtorchWarning


class AliasingWarning(PadtorchWarning):
    """The Doppler shift exceeds half the sampling rate."""


class CDL:
    """Batched TR 38.901 clustered delay line channels.

    >>> generator = torch.Generator().manual_seed(0)
    >>> CDL(Scenario(speed_kmh=30.0)).sample(4, steps=24, generator=generator).shape
    torch.Size([4, 24, 2, 32, 51])

    Rays can be replayed at another speed, or on another array:

    >>> rays = CDL().rays(4, generator=generator)
    >>> CDL().synthesize(rays.at_speed(3.0), steps=2).shape
    torch.Size([4, 2, 2, 32, 51])
    """

    def __init__(self, scenario: Scenario | None = None) -> None:
        self.scenario = Scenario() if scenario is None else scenario
        if not isinstance(self.scenario, Scenario):
            raise TypeError(f"scenario must be a Scenario, found {scenario!r}")
        self.profile = scaled_profile(self.scenario)
        doppler = self.scenario.doppler_per_sample
        if doppler > 0.5:
            warnings.warn(
                f"the Doppler aliases: {self.scenario.speed_range_kmh[1]:g} km/h gives "
                f"{doppler:.2f} cycles per sample, above 0.5; a sample_period_ms below "
                f"{self.scenario.sample_period_ms * 0.5 / doppler:.3g} avoids it",
                AliasingWarning,
                stacklevel=2,
            )

    @cached_property
    def profile(self) -> Profile:
        """The model's clusters, scaled to the scenario."""
        return scaled_profile(self.scenario)

    def rays(
        self, users: int, *, generator: torch.Generator, device: torch.device | str | None = None
    ) -> Rays:
        """Draw the rays of independent users, by default on the generator's device."""
        _check_draw(users, generator)
        check_memory(users * 50_000, f"the rays of {users} users")
        return sample_rays(self.scenario, users, generator, device, self.profile)

    def synthesize(
        self, rays: Rays, steps: int, *, start: int = 0, dtype: torch.dtype = torch.complex64
    ) -> Tensor:
        """Return the noise-free channel ``[user, steps, rx, tx, freq]`` from sample ``start`` on.

        The rays give the speed, delays and angles; the scenario gives the arrays and the grid.
        """
        return self._fill(rays.__getitem__, len(rays), _run(start, steps, rays.power.device), dtype)

    def at(
        self,
        rays: Rays,
        times: Tensor | Sequence[float],
        frequencies: Tensor | Sequence[float] | None = None,
        *,
        dtype: torch.dtype = torch.complex64,
    ) -> Tensor:
        """Return the noise-free channel ``[user, time, rx, tx, freq]`` at any times and tones.

        Args:
            rays: The users' rays. Their Doppler, angles and phases are the same on all tones.
            times: ``[time]`` or ``[user, time]``, in sample periods.
            frequencies: In subcarrier spacings from the scenario's first tone; by default its own.
            dtype: The precision.
        """
        place = partial(torch.as_tensor, dtype=torch.float64, device=rays.power.device)
        when, tones = place(times), None if frequencies is None else place(frequencies)
        if when.shape[:-1] not in ((), (len(rays),)) or not when.ndim or not when.shape[-1]:
            raise ValueError(
                f"times must have shape [time] or [{len(rays)}, time], found {list(when.shape)}"
            )
        if tones is not None and (tones.ndim != 1 or not len(tones)):
            raise ValueError(
                f"frequencies must list at least one tone, found shape {list(tones.shape)}"
            )
        return self._fill(rays.__getitem__, len(rays), when, dtype, tones)

    def sample(
        self,
        users: int,
        steps: int,
        *,
        generator: torch.Generator,
        dtype: torch.dtype = torch.complex64,
        device: torch.device | str | None = None,
    ) -> Tensor:
        """Draw users and return their noise-free channels, ``[users, steps, rx, tx, freq]``."""
        _check_draw(users, generator)
        target = torch.device(generator.device if device is None else device)

        def draw(span: slice) -> Rays:
            count = span.stop - span.start
            return sample_rays(self.scenario, count, generator, target, self.profile)

        return self._fill(draw, users, _run(0, steps, target), dtype)

    def _fill(
        self,
        rays_of: Callable[[slice], Rays],
        users: int,
        times: Tensor,
        dtype: torch.dtype,
        tones: Tensor | None = None,
    ) -> Tensor:
        """Synthesise in blocks of users and samples, so that working memory stays bounded."""
        check_choice(dtype, "dtype", (torch.complex64, torch.complex128))
        rx, tx, freq = self.scenario.sample_shape
        steps, device, freq = times.shape[-1], times.device, freq if tones is None else len(tones)
        shape = (users, steps, rx, tx, freq)
        check_memory(math.prod(shape) * dtype.itemsize, f"a channel of shape {list(shape)}")
        channel = torch.empty(shape, dtype=dtype, device=device)

        clusters = len(TABLES[self.scenario.model].rows)
        ray_bytes = clusters * RAYS_PER_CLUSTER * dtype.itemsize
        step_bytes = rx * tx * max(freq, clusters) * dtype.itemsize + 2 * ray_bytes
        if self.scenario.dynamics.drift:  # Each sample has steering vectors of its own.
            step_bytes += (rx * tx + 16) * ray_bytes
        span = min(steps, max(16, seeded_chunk_size(step_bytes, device)))
        block = seeded_chunk_size(max(span * step_bytes, (rx * tx + 16) * ray_bytes) // 2, device)
        for first in range(0, users, block):
            group = slice(first, min(first + block, users))
            rays, when = rays_of(group), times[group] if times.ndim > 1 else times
            for step in range(0, steps, span):
                period = slice(step, step + span)
                synthesize(
                    rays, self.scenario, when[..., period], dtype, tones, channel[group, period]
                )
        return channel


def _run(start: int, steps: int, device: torch.device) -> Tensor:
    check_int(steps, "steps")
    check_memory(8 * steps, f"{steps} steps")
    return torch.arange(start, start + steps, dtype=torch.float64, device=device)


def _check_draw(users: int, generator: torch.Generator) -> None:
    check_int(users, "users", low=0)
    if not isinstance(generator, torch.Generator):
        raise TypeError(
            f"generator must be a torch.Generator, found {generator!r}; "
            "pass torch.Generator().manual_seed(0). For a DataLoader, whose workers would each "
            "repeat that generator's channels, use padtorch.data.ChannelDataset"
        )
