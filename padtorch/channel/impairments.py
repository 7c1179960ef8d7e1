"""What separates a channel estimate from the channel."""

from dataclasses import dataclass

import torch
from torch import Tensor

from padtorch.core.checks import check_channel, check_range
from padtorch.core.elementary import phasor


def add_noise(
    channel: Tensor,
    snr_db: float | Tensor,
    *,
    generator: torch.Generator,
    power: float | Tensor = 1.0,
) -> Tensor:
    """Add white complex Gaussian estimation noise of variance ``power * 10^(-snr_db / 10)``.

    Args:
        channel: ``[..., time, rx, tx, freq]``.
        snr_db: The sample SNR: a number, or a tensor with the channel's leading axes.
        generator: The source of randomness.
        power: The channel's power per entry, in the same form. The generator's is 1.
    """
    check_channel(channel, "channel")
    if not isinstance(snr_db, Tensor):
        check_range(snr_db, "snr_db", -100, 300)
    deviation = torch.as_tensor(power**0.5 * 10 ** (-snr_db / 20), dtype=channel.real.dtype)
    noise = torch.randn(
        channel.shape, dtype=channel.dtype, generator=generator, device=generator.device
    ).to(channel.device)
    return torch.addcmul(channel, noise, deviation.to(channel.device)[..., None, None, None, None])


@dataclass(frozen=True)
class Impairments:
    """The faults of a measured channel, drawn anew for each sample of each user.

    Args:
        phase_deg: A phase common to all antennas and subcarriers, uniform within plus or minus
            this; 180 is a fully random phase.
        timing_taps: A timing offset, uniform within plus or minus this many delay taps. One tap
            is one over the bandwidth: 54 ns in the reference scenario.
        loss: The probability that a sample is lost. A lost sample is zero.
    """

    phase_deg: float = 0.0
    timing_taps: float = 0.0
    loss: float = 0.0

    def __post_init__(self) -> None:
        check_range(self.phase_deg, "phase_deg", 0, 180)
        check_range(self.timing_taps, "timing_taps", 0, 1000, "a tap is one over the bandwidth")
        check_range(self.loss, "loss", 0, 0.9, "it is a probability")

    @property
    def active(self) -> bool:
        """Whether any fault is switched on."""
        return bool(self.phase_deg or self.timing_taps or self.loss)

    def apply(self, channel: Tensor, *, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Return the impaired ``[..., time, rx, tx, freq]`` and the lost mask ``[..., time]``."""
        check_channel(channel, "channel")
        draws = torch.rand(
            *channel.shape[:-3], 3, 1, generator=generator, device=generator.device
        ).to(channel.device, torch.float64)
        phase, timing, chance = draws.unbind(-2)
        count = channel.shape[-1]
        frequency = (torch.arange(count, device=channel.device).double() - count // 2) / count
        cycles = (2 * phase - 1) * self.phase_deg / 360
        cycles = cycles - (2 * timing - 1) * self.timing_taps * frequency
        lost = chance < self.loss
        return channel * (phasor(cycles, channel.dtype) * ~lost)[..., None, None, :], lost[..., 0]
