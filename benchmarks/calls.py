"""Calls that any release can time. As a script, this times one with the padtorch on the path."""

import os
import statistics
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import torch

import padtorch as pt

CARRIER = pt.Scenario(
    speed_kmh=30.0, bs_array=pt.PanelArray(4, 8, 2), subcarriers=1632, subcarrier_spacing_hz=60e3
)


class Call(NamedTuple):
    """A method on some users, and how many times as fast as in release 0.3 it shall be."""

    method: str
    users: int
    speed_up: float | None
    scenario: pt.Scenario = pt.Scenario()
    aligned: bool = False


REFERENCE = {
    "PooledPAD": Call("pooled-pad", 64, 1.0),
    "Hybrid": Call("hybrid", 64, 1.3),
    "SpectralPAD": Call("spectral-pad", 64, 1.3),
    "NeuralPAD": Call("neural-pad", 64, None),
    "Aligned SpectralPAD": Call("spectral-pad", 32, 1.3, aligned=True),
    "OffGridPAD": Call("off-grid-pad", 16, 1.3),
}
CALLS = REFERENCE | {
    "PooledPAD, 64 x 1632": Call("pooled-pad", 4, 1.8, CARRIER),
    "SpectralPAD, 64 x 1632": Call("spectral-pad", 4, 3.5, CARRIER),
    "NeuralPAD, 64 x 1632": Call("neural-pad", 4, None, CARRIER),
}


@torch.no_grad()
def ms_per_user(name: str, rounds: int) -> float:
    """Return the median time of a call, after an untimed one."""
    call, generator = CALLS[name], torch.Generator().manual_seed(0)
    clean = pt.CDL(call.scenario).sample(call.users, 16, generator=generator)
    faults = pt.Impairments(180.0, 0.5) if call.aligned else pt.Impairments()
    history = faults.measure(clean, 20.0, generator=generator)
    predictor = pt.build_predictor(call.method, call.scenario.bs_array, [8])
    predictor, seconds = pt.Aligned(predictor) if call.aligned else predictor, []
    for _ in range(rounds + 1):
        start = time.perf_counter()
        predictor(history)
        seconds.append(time.perf_counter() - start)
    return 1e3 * statistics.median(seconds[1:]) / call.users


def in_process(name: str, rounds: int, package: Path) -> float:
    """Do :func:`ms_per_user` in a fresh process, with the padtorch in this folder."""
    environment = os.environ | {"PYTHONPATH": str(package)}
    command = [sys.executable, __file__, name, str(rounds)]
    return float(subprocess.check_output(command, env=environment, text=True))


if __name__ == "__main__":
    print(ms_per_user(sys.argv[1], int(sys.argv[2])))
