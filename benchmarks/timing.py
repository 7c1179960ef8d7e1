"""What the benchmarks share: options, and the channels to predict."""

import argparse
import ctypes
from contextlib import suppress

import torch
from torch import Tensor

import padtorch as pt


def options(description: str | None, rounds: int = 15) -> argparse.ArgumentParser:
    """Return a parser with ``--device`` and ``--rounds``."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--device", type=torch.device, default="cpu", help="cpu, cuda, cuda:1 ...")
    parser.add_argument("--rounds", type=int, default=rounds, help="timed runs of each contender")
    return parser


def keep_pages() -> None:
    """Have glibc keep freed memory, so that no time goes to mapping fresh pages."""
    with suppress(OSError, AttributeError, TypeError):
        for option in (-1, -3):  # M_TRIM_THRESHOLD and M_MMAP_THRESHOLD.
            ctypes.CDLL(None).mallopt(option, 1 << 30 if option == -1 else 1 << 25)


def noisy_history(
    scenario: pt.Scenario, users: int, device: torch.device, samples: int = 16
) -> Tensor:
    """Return a history at 20 dB."""
    generator = torch.Generator(device).manual_seed(0)
    clean = pt.CDL(scenario).sample(users, samples, generator=generator)
    return pt.add_noise(clean, 20.0, generator=generator)
