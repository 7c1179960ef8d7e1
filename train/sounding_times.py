"""Learn when to sound, through the generator and SpectralPAD, and compare with other patterns.

python train/sounding_times.py
"""

import argparse

import torch
from torch import Tensor

import padtorch as pt
from padtorch.channel import stream_generator

SCENARIO = pt.Scenario(speed_kmh=60.0, bs_array=pt.PanelArray(2, 4, 2), subcarriers=24)
SAMPLE_SNR_DB = 20.0
SOUNDINGS, WINDOW_SLOTS = 12, 44  # Evenly spaced, they lie 2 ms apart and do not alias.
STEPS = (2, 4, 6, 8)
RANDOM_PATTERNS = 8


def times_of(logits: Tensor) -> Tensor:
    """Return times that fill the window, at least a slot apart. The newest stays at its end."""
    gaps = 1 + (WINDOW_SLOTS - len(logits)) * logits.softmax(0)
    return torch.nn.functional.pad(gaps.cumsum(0), (1, 0))


def errors(times: Tensor, users: int, generator: torch.Generator) -> Tensor:
    """Return the linear NMSE of new users who are sounded at these times."""
    model = pt.CDL(SCENARIO)
    rays = model.rays(users, generator=generator)
    history = pt.add_noise(model.at(rays, times), SAMPLE_SNR_DB, generator=generator)
    predicted = pt.SpectralPAD(SCENARIO.bs_array, STEPS)(history, times=times)
    future = model.at(rays, [WINDOW_SLOTS + step for step in STEPS])
    return pt.nmse(predicted, future, per_user=True, db=False)


def learned_times(steps: int) -> Tensor:
    generator = stream_generator(0, "train")
    logits = torch.zeros(SOUNDINGS - 1, dtype=torch.float64, requires_grad=True)
    optimizer = torch.optim.Adam([logits], lr=0.1)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, steps)
    for _ in range(steps):
        loss = errors(times_of(logits), 8, generator).log10().mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
    return times_of(logits.detach())


def main(steps: int, users: int) -> None:
    learned, draws = learned_times(steps), stream_generator(0, "validation")
    # Exponential shares of the window are those between points that are drawn uniformly.
    shares = torch.empty(RANDOM_PATTERNS, SOUNDINGS - 1).double().exponential_(generator=draws)
    patterns = {
        "even": [times_of(torch.zeros(SOUNDINGS - 1))],
        "random": [times_of(x.log()) for x in shares],
        "learned": [learned],
        "learned, in whole slots": [(learned + 0.5).floor()],
    }
    for name, kind in patterns.items():
        means = [errors(times, users, stream_generator(0, "test")).mean() for times in kind]
        nmse_db = 10 * torch.stack(means).log10()
        best = f", and the best of {len(kind)} {nmse_db.min():.1f} dB" * (len(kind) > 1)
        print(f"{name}: {nmse_db.mean():.1f} dB{best}")
    print("The learned slots are", " ".join(f"{time:.1f}" for time in learned))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=200, help="training steps")
    parser.add_argument("--users", type=int, default=256, help="test users")
    main(**vars(parser.parse_args()))
