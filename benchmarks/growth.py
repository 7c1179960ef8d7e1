"""How time and memory grow with users, antennas, subcarriers and history."""

import argparse
import math
import multiprocessing
import resource
from functools import partial

import torch

import padtorch as pt
from benchmarks.timing import noisy_history, options
from padtorch.evaluation.running.run import ALL_METHODS
from padtorch.evaluation.running.timing import hardware, median_ms

METHODS = ("vector-prony", "pad", "pooled-pad", "hybrid", "spectral-pad", "neural-pad")
METHODS += ("off-grid-pad",)
SIZES = {
    "64 users": (64, pt.Scenario()),
    "640 users": (640, pt.Scenario()),
    "128 antennas": (16, pt.Scenario(bs_array=pt.PanelArray(4, 16))),
    "2048 antennas": (4, pt.Scenario(bs_array=pt.PanelArray(16, 64))),
    "408 subcarriers": (8, pt.Scenario(subcarriers=408, subcarrier_spacing_hz=45e3)),
    "3276 subcarriers": (4, pt.Scenario(subcarriers=3276, subcarrier_spacing_hz=30e3)),
    "256 antennas, 3276 subcarriers": (
        1,
        pt.Scenario(bs_array=pt.PanelArray(8, 16), subcarriers=3276, subcarrier_spacing_hz=30e3),
    ),
}


def _n_log_n(scenario: pt.Scenario) -> float:
    entries = scenario.bs_array.size * scenario.subcarriers
    return entries * math.log(entries)


def _users(method: str, users: int) -> int:
    """Spare the slowest method most of the users."""
    return -(-users // 8) if method == "off-grid-pad" else users


def _peak_bytes(device: torch.device) -> int:
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024  # Linux counts kilobytes.


@torch.no_grad()
def working_mb(method: str, size: str, device: torch.device) -> float:
    """Return the peak memory beyond input and output. It needs a fresh process."""
    users, scenario = SIZES[size]
    generator = torch.Generator(device).manual_seed(0)
    if method == "generator":
        run = partial(pt.CDL(scenario).sample, users, 24, generator=generator)
    else:
        shape = (_users(method, users), 16, *scenario.sample_shape)
        history = torch.randn(shape, dtype=torch.complex64, generator=generator, device=device)
        run = partial(pt.build_predictor(method, scenario.bs_array, 8).to(device), history)
    before = _peak_bytes(device)
    output = run()
    return (_peak_bytes(device) - before - output.nbytes) / 2**20


@torch.no_grad()
def times(settings: argparse.Namespace) -> None:
    """Print ms per user, and in brackets its growth over that of n log n."""
    device, first = settings.device, {}
    for size, (users, scenario) in SIZES.items():
        history, runs = noisy_history(scenario, users, device), {}
        for name in METHODS:
            module = pt.build_predictor(name, scenario.bs_array, [8]).to(device)
            runs[name] = partial(module, history[: _users(name, users)])
        sample = pt.CDL(scenario).sample
        runs["generator"] = partial(sample, users, 24, generator=torch.Generator(device))
        cells = []
        for name, total in median_ms(runs, device, settings.rounds).items():
            each = total / _users(name, users)
            scaled = each / _n_log_n(scenario)
            cells.append(f"{each:.3g} ({scaled / first.setdefault(name, scaled):.2f})")
        print(f"| {size} | {' | '.join(cells)} |")


@torch.no_grad()
def history_growth(settings: argparse.Namespace) -> None:
    """Print each predictor's time for 160 samples over that for 16."""
    scenario, device = pt.Scenario(), settings.device
    long = noisy_history(scenario, 32, device, samples=160)
    histories, ratios = {"long": long, "short": long[:, -16:].contiguous()}, {}
    for name in ALL_METHODS[2:]:
        module = pt.build_predictor(name, scenario.bs_array, [8]).to(device)
        runs = {key: partial(module, x[: _users(name, 32)]) for key, x in histories.items()}
        ms = median_ms(runs, device, settings.rounds)
        ratios[name] = ms["long"] / ms["short"]
    print("\n| Method | Time for 160 samples over that for 16 |\n| --- | ---: |")
    print(*(f"| {name} | {ratio:.1f} |" for name, ratio in ratios.items()), sep="\n")


def main() -> None:
    settings = options(__doc__, rounds=3).parse_args()
    names = (*METHODS, "generator")
    rule = "| --- |" + " ---: |" * len(names)
    print(hardware(settings.device), end="\n\n")
    print(f"| Working memory (MB) | {' | '.join(names)} |\n{rule}")
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for size in ("640 users", "2048 antennas", "256 antennas, 3276 subcarriers"):
            found = [pool.apply(working_mb, (name, size, settings.device)) for name in names]
            print(f"| {size} | {' | '.join(f'{mb:.0f}' for mb in found)} |")
    print(f"\n| ms per user (over n log n) | {' | '.join(names)} |\n{rule}")
    times(settings)
    history_growth(settings)


if __name__ == "__main__":
    main()
