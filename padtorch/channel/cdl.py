"""The CDL channel generator."""

import math
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from padtorch.channel.profile import scaled_profile
from padtorch.channel.rays import Rays, sample_rays
from padtorch.channel.scenario import Scenario
from padtorch.channel.synthesis import synthesize
from padtorch.channel.tables import RAYS_PER_CLUSTER, TABLES
from padtorch.core.checks import check_choice, check_int
from padtorch.core.chunks import chunk_size
from padtorch.core.limits import check_memory


class AliasingWarning(UserWarning):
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
        self._profile = scaled_profile(self.scenario)
        doppler = self.scenario.doppler_per_sample
        if doppler > 0.5:
            warnings.warn(
                f"the Doppler aliases: {self.scenario.speed_range_kmh[1]:g} km/h gives "
                f"{doppler:.2f} cycles per sample, above 0.5; a sample_period_ms below "
                f"{self.scenario.sample_period_ms * 0.5 / doppler:.3g} avoids it",
                AliasingWarning,
                stacklevel=2,
            )

    def rays(
        self, users: int, *, generator: torch.Generator, device: torch.device | str | None = None
    ) -> Rays:
        """Draw the rays of independent users, by default on the generator's device."""
        _check_draw(users, generator)
        check_memory(users * 50_000, f"the rays of {users} users")
        return sample_rays(self.scenario, users, generator, device, self._profile)

    def synthesize(
        self, rays: Rays, steps: int, *, start: int = 0, dtype: torch.dtype = torch.complex64
    ) -> Tensor:
        """Return the noise-free channel ``[user, steps, rx, tx, freq]`` from sample ``start`` on.

        The rays give the speed, delays and angles; the scenario gives the arrays and the grid.
        """
        return self._fill(
            lambda span: rays[span], len(rays), steps, start, dtype, rays.power.device
        )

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
            return sample_rays(self.scenario, count, generator, target, self._profile)

        return self._fill(draw, users, steps, 0, dtype, target)

    def _fill(
        self,
        rays_of: Callable[[slice], Rays],
        users: int,
        steps: int,
        start: int,
        dtype: torch.dtype,
        device: torch.device,
    ) -> Tensor:
        """Synthesise in blocks of users and samples, so that working memory stays bounded."""
        check_int(steps, "steps")
        check_choice(dtype, "dtype", (torch.complex64, torch.complex128))
        rx, tx, freq = self.scenario.sample_shape
        shape = (users, steps, rx, tx, freq)
        check_memory(math.prod(shape) * dtype.itemsize, f"a channel of shape {list(shape)}")
        channel = torch.empty(shape, dtype=dtype, device=device)

        clusters = len(TABLES[self.scenario.model].rows)
        ray_bytes = clusters * RAYS_PER_CLUSTER * dtype.itemsize
        step_bytes = rx * tx * max(freq, clusters) * dtype.itemsize + 2 * ray_bytes
        if self.scenario.dynamics.drift:  # Each sample has steering vectors of its own.
            step_bytes += (rx * tx + 16) * ray_bytes
        span = min(steps, max(16, chunk_size(step_bytes, device)))
        block = chunk_size(max(span * step_bytes, (rx * tx + 16) * ray_bytes) // 2, device)
        times = torch.arange(start, start + steps, dtype=torch.float64, device=device)
        for first in range(0, users, block):
            group = slice(first, min(first + block, users))
            rays = rays_of(group)
            for step in range(0, steps, span):
                period = slice(step, step + span)
                channel[group, period] = synthesize(rays, self.scenario, times[period], dtype)
        return channel


def _check_draw(users: int, generator: torch.Generator) -> None:
    check_int(users, "users", low=0)
    if not isinstance(generator, torch.Generator):
        raise TypeError(
            f"generator must be a torch.Generator, found {generator!r}; "
            "pass torch.Generator().manual_seed(0)"
        )
