"""Train a small denoiser in front of PAD through the EZF rate, and compare before and after.

python train/denoiser_before_pad.py
"""

import argparse

import torch
from torch import Tensor, nn

import padtorch as pt
from padtorch.channel import stream_generator
from padtorch.evaluation import Case, evaluate
from padtorch.functional import abs2, from_angle_delay, to_angle_delay
from padtorch.predictors import initialize

SCENARIO = pt.Scenario(speed_kmh=30.0)
SAMPLE_SNR_DB = 10.0
DOPPLER_BINS = 32


class Denoiser(nn.Module):
    """Masks each angle-delay bin's Doppler spectrum, with gains that start at one."""

    def __init__(self, array: pt.PanelArray, generator: torch.Generator) -> None:
        super().__init__()
        self.grid = array.grid
        layers = nn.Linear(2 * DOPPLER_BINS, 64), nn.SiLU(), nn.Linear(64, DOPPLER_BINS)
        self.mask = initialize(nn.Sequential(*layers), generator)
        nn.init.zeros_(layers[-1].weight)

    def forward(self, history: Tensor) -> Tensor:
        bins = to_angle_delay(history, self.grid).unflatten(-2, (self.grid[0], -1)).movedim(-5, -1)
        spectrum = torch.fft.fft(bins, DOPPLER_BINS)  # [..., rx, pol, beam, tap, Doppler]
        power = abs2(spectrum).mean((-5, -4), keepdim=True)
        overall = power.mean((-3, -2), keepdim=True)
        level = overall.amin(-1, keepdim=True)
        features = torch.cat([power, overall.expand_as(power)], -1).div(level).log1p() / 4
        masked = torch.fft.ifft(spectrum * (1 + self.mask(features)))[..., : history.shape[-4]]
        return from_angle_delay(masked.movedim(-1, -5).flatten(-3, -2), self.grid)


def main(steps: int, users: int) -> None:
    generator = stream_generator(0, "train")
    pad = pt.PAD(SCENARIO.bs_array, horizon=8)
    model = nn.Sequential(Denoiser(SCENARIO.bs_array, generator), pad)
    optimizer = torch.optim.Adam(model.parameters(), lr=2e-3)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, steps)
    for _ in range(steps):
        channel = pt.CDL(SCENARIO).sample(8, steps=24, generator=generator)
        history = pt.add_noise(channel[:, :16], SAMPLE_SNR_DB, generator=generator)
        loss = -pt.ezf_rate(model(history)[:, -1], channel[:, -1]).sum()
        optimizer.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        schedule.step()

    case = Case(scenario=SCENARIO, sample_snr_db=SAMPLE_SNR_DB, users=users)
    for row in evaluate([("before", pad), ("after", model)], case).rows:
        print(f"{row.method}: {row.sum_rate.value:.1f} bit/s/Hz, {row.rate_share.value:.1%} share")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=400, help="training steps")
    parser.add_argument("--users", type=int, default=256, help="test users")
    main(**vars(parser.parse_args()))
