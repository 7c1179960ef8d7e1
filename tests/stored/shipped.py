"""What the shipped weights predicted in release 68e8738. Run there, this writes shipped.npz."""

from pathlib import Path

import numpy as np
import torch

import padtorch as pt

PATH = Path(__file__).with_name("shipped.npz")
ARRAY = pt.PanelArray(rows=2, cols=4, polarizations=2)


@torch.no_grad()
def outputs(history):
    """Double precision keeps rounding from changing which bins count as strong."""
    history, found = history.to(torch.complex128), {}
    for name in ("rnn", "hybrid", "neural-pad"):
        found[name] = pt.load_predictor(name, ARRAY, [2, 8])(history)
    times = torch.arange(12) + 0.3 * (torch.arange(12) % 2)
    mean, error = pt.load_predictor("neural-pad", ARRAY, [0.5, 4]).forecast(history, times)
    return found | {"neural-pad, uneven": mean, "neural-pad, its error": error}


if __name__ == "__main__":
    generator = torch.Generator().manual_seed(0)
    scenario = pt.Scenario("C", speed_kmh=45.0, bs_array=ARRAY, subcarriers=12)
    noisy = pt.add_noise(
        pt.CDL(scenario).sample(1, 12, generator=generator), 20, generator=generator
    )
    np.savez(PATH, history=noisy.numpy(), **{k: x.numpy() for k, x in outputs(noisy).items()})
