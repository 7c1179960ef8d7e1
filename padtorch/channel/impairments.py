"""What separates a channel estimate from the channel."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from padtorch.core.checks import broadcasts, check_channel, check_range
from padtorch.core.elementary import abs2, item_rms, phasor, rescale


def normalize_power(channel: Tensor, like: Tensor | None = None) -> Tensor:
    """Scale each user of ``[..., time, rx, tx, freq]`` to a mean power of 1 for each entry.

    :func:`add_noise` and :func:`padtorch.ezf_rate` take their SNR against that power, so a channel
    with path loss needs this first. With ``like``, each user gets the factor that would normalise
    that channel, such as its own history. Gradients pass, and an all-zero user stays zero.

    >>> normalize_power(torch.full((1, 2, 1, 1, 1), 1e-7 + 0j)).real.flatten()
    tensor([1., 1.])
    """
    like = channel if like is None else like
    check_channel(channel, "channel")
    check_channel(like, "like")
    if like.shape[:-4] != channel.shape[:-4]:
        raise ValueError(
            f"like must have the channel's users {list(channel.shape[:-4])} before its last four "
            f"axes, found the shape {list(like.shape)}"
        )
    size = item_rms(like.reshape(-1, *like.shape[-4:]))
    return rescale(channel, 1 / size.view(*like.shape[:-4], 1, 1, 1, 1))


def _check_for_each_user(value: float | Tensor, name: str, channel: Tensor) -> None:
    lead = channel.shape[:-4]
    if isinstance(value, Tensor) and not broadcasts(value.shape, lead):
        raise ValueError(
            f"{name} must be a number, or have the shape {list(lead)} of the channel's users, "
            f"without its last four axes; found {list(value.shape)}"
        )


def add_noise(
    channel: Tensor,
    snr_db: float | Tensor,
    *,
    generator: torch.Generator | Sequence[torch.Generator],
    power: float | Tensor = 1.0,
) -> Tensor:
    """Add white complex Gaussian estimation noise of variance ``power * 10^(-snr_db / 10)``.

    Args:
        channel: ``[..., time, rx, tx, freq]``.
        snr_db: The sample SNR: a number, or a tensor with the channel's leading axes.
        generator: The source of randomness. Several share the first axis equally, in order.
        power: The channel's power per entry, in the same form. The generator's is 1, and
            :func:`normalize_power` makes it so for any other channel.

    >>> silence = torch.zeros(8, 2, 32, 51, dtype=torch.complex64)
    >>> noisy = add_noise(silence, 10.0, generator=torch.Generator().manual_seed(0))
    >>> round(float(noisy.var()), 2)
    0.1
    """
    check_channel(channel, "channel")
    if not isinstance(snr_db, Tensor):
        check_range(snr_db, "snr_db", -100, 300)
    for name, value in (("snr_db", snr_db), ("power", power)):
        _check_for_each_user(value, name, channel)
    power, snr_db = (x.to(channel.device) if isinstance(x, Tensor) else x for x in (power, snr_db))
    deviation = power**0.5 * 10 ** (-snr_db / 20)
    if not isinstance(deviation, Tensor):
        deviation = channel.real.new_full((), deviation)
    generators = [generator] if isinstance(generator, torch.Generator) else generator
    noise = torch.empty(channel.shape, dtype=channel.dtype, device=generators[0].device)
    for part, source in zip(noise.chunk(len(generators)), generators, strict=False):
        part.normal_(generator=source)
    noise = noise.to(channel.device)
    return torch.addcmul(channel, noise, deviation.to(channel.real)[..., None, None, None, None])


def _draw(
    sampler: Callable[..., Tensor], channel: Tensor, generator: torch.Generator, *shape: int
) -> Tensor:
    """Draw real numbers of ``shape`` for each user of a channel."""
    draws = sampler((*channel.shape[:-4], *shape), generator=generator, device=generator.device)
    return draws.to(channel.device, channel.real.dtype)


@dataclass(frozen=True)
class Impairments:
    """The faults of a measured channel, drawn anew for each sample of each user.

    Args:
        phase_deg: A phase common to all antennas and subcarriers, uniform within plus or minus
            this; 180 is a fully random phase.
        timing_taps: A timing offset, uniform within plus or minus this many delay taps. One tap
            is one over the bandwidth: 54 ns in the reference scenario.
        loss: The probability that a sample is lost. A lost sample is zero.
        gain_jitter_db: The standard deviation of a gain common to all antennas.
        phase_jitter_deg: The standard deviation of a common phase.
        gain_step_db: Once for each user, the common gain steps up or down by this much. The
            samples after the step have the true gain.
        antenna_gain_jitter_db: As gain_jitter_db, for each pair of antennas on its own.
        antenna_phase_jitter_deg: As phase_jitter_deg, for each pair of antennas.
        antenna_gain_step_db: As gain_step_db, for each pair of antennas at a moment of its own.
        burst_db: White interference on one sample of each user, at this power over the channel's.
        antenna_noise_spread_db: The standard deviation of the noise level across the base
            station's antennas. The mean noise power stays that of the sample SNR.
        tone_noise_spread_db: The same across subcarriers.
        missed: The probability that the handset does not send, so that a sample is noise alone.
    """

    phase_deg: float = 0.0
    timing_taps: float = 0.0
    loss: float = 0.0
    gain_jitter_db: float = 0.0
    phase_jitter_deg: float = 0.0
    gain_step_db: float = 0.0
    antenna_gain_jitter_db: float = 0.0
    antenna_phase_jitter_deg: float = 0.0
    antenna_gain_step_db: float = 0.0
    burst_db: float | None = None
    antenna_noise_spread_db: float = 0.0
    tone_noise_spread_db: float = 0.0
    missed: float = 0.0

    def __post_init__(self) -> None:
        check_range(self.phase_deg, "phase_deg", 0, 180)
        check_range(self.timing_taps, "timing_taps", 0, 1000, "a tap is one over the bandwidth")
        check_range(self.loss, "loss", 0, 0.9, "it is a probability")
        check_range(self.missed, "missed", 0, 0.9, "it is a probability")
        for name, value in vars(self).items():
            if name.endswith("jitter_deg"):
                check_range(value, name, 0, 360)
            elif name.endswith("_db") and value is not None:
                check_range(value, name, -100 if name == "burst_db" else 0, 60)

    @property
    def active(self) -> bool:
        """Whether any fault is switched on."""
        return self != Impairments()

    @property
    def white(self) -> bool:
        """Whether the noise is the same on all antennas and tones."""
        return not (self.antenna_noise_spread_db or self.tone_noise_spread_db)

    def measure(
        self, channel: Tensor, snr_db: float | Tensor | None, *, generator: torch.Generator
    ) -> Tensor:
        """Add noise, unequal if asked, to a channel of unit power, and then every other fault."""
        if self.missed:
            chance = _draw(torch.rand, channel, generator, channel.shape[-4], 1, 1, 1)
            channel = channel * (chance >= self.missed)
        if not self.white:
            if snr_db is None:
                raise ValueError("a noise spread needs noise; give a sample_snr_db")
            tx, freq = channel.shape[-2:]
            draws = _draw(torch.randn, channel, generator, 1, 1, tx + freq)
            level_db = self.antenna_noise_spread_db * draws[..., :tx, None]
            level = 10 ** ((level_db + self.tone_noise_spread_db * draws[..., None, tx:]) / 10)
            noise = add_noise(torch.zeros_like(channel), snr_db, generator=generator)
            channel = channel + noise * (level / level.mean((-2, -1), keepdim=True)).sqrt()
        elif snr_db is not None:
            channel = add_noise(channel, snr_db, generator=generator)
        return self.apply(channel, generator=generator)[0] if self.active else channel

    def _jitter(self, channel: Tensor, generator: torch.Generator) -> Tensor:
        samples, rx, tx = channel.shape[-4:-1]
        time = torch.arange(samples, device=channel.device).view(-1, 1, 1, 1)
        common = self.gain_jitter_db, self.phase_jitter_deg, self.gain_step_db
        each = self.antenna_gain_jitter_db, self.antenna_phase_jitter_deg, self.antenna_gain_step_db
        for (gain_db, phase_deg, step_db), shape in ((common, (1, 1, 1)), (each, (rx, tx, 1))):
            if gain_db or phase_deg or step_db:
                gain, phase = (
                    _draw(torch.randn, channel, generator, samples, *shape) for _ in "gp"
                )
                when, sign = (_draw(torch.rand, channel, generator, 1, *shape) for _ in "ws")
                step = (time <= when * (samples - 1)) * (sign - 0.5).sign()
                size = 10 ** ((gain_db * gain + step_db * step) / 20)
                channel = channel * torch.polar(size, math.radians(phase_deg) * phase)
        return channel

    def _burst(self, channel: Tensor, burst_db: float, generator: torch.Generator) -> Tensor:
        samples = channel.shape[-4]
        when = (_draw(torch.rand, channel, generator, 1, 1, 1, 1) * samples).long()
        power = abs2(channel).mean((-4, -3, -2, -1))
        silence = torch.zeros_like(channel[..., :1, :, :, :])
        burst = add_noise(silence, -burst_db, generator=generator, power=power)
        hit = torch.arange(samples, device=channel.device).view(-1, 1, 1, 1) == when
        return channel + burst * hit

    def apply(self, channel: Tensor, *, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Return the impaired ``[..., time, rx, tx, freq]`` and the lost mask ``[..., time]``.

        Only :meth:`measure` applies the noise spreads and ``missed``, which need the noise itself.
        """
        check_channel(channel, "channel")
        draws = torch.rand(*channel.shape[:-3], 3, 1, generator=generator, device=generator.device)
        draws = draws.to(channel.device, torch.float64)
        phase, timing, chance = draws.unbind(-2)
        count = channel.shape[-1]
        frequency = (torch.arange(count, device=channel.device).double() - count // 2) / count
        cycles = (2 * phase - 1) * self.phase_deg / 360
        cycles = cycles - (2 * timing - 1) * self.timing_taps * frequency
        lost = chance < self.loss
        if self.burst_db is not None:
            channel = self._burst(channel, self.burst_db, generator)
        channel = self._jitter(channel, generator)
        return channel * (phasor(cycles, channel.dtype) * ~lost)[..., None, None, :], lost[..., 0]
