"""``padtorch selftest``: what the owner of a GPU runs, since we have none."""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import torch
from jsonargparse import ArgumentParser, Namespace
from torch import Tensor, nn

from padtorch.channel.array import PanelArray
from padtorch.channel.cdl import CDL
from padtorch.channel.impairments import add_noise
from padtorch.channel.scenario import Scenario
from padtorch.commands.shared import add_device_argument, add_precision_argument, checked_device
from padtorch.core.checks import check_int
from padtorch.evaluation.running.run import ALL_METHODS
from padtorch.evaluation.running.timing import captured, hardware, median_ms, yardstick
from padtorch.io.atomic import atomic_path, check_free, check_not_input
from padtorch.metrics.accuracy import nmse
from padtorch.metrics.rate import ezf_rate
from padtorch.predictors.loading import build_predictor, weights_files

_TOLERANCE_DB = 0.2
_SEARCH_TOLERANCE_DB = 1.5  # Rounding sends OffGridPAD's search to other, equally good paths.
_SEARCH_USERS = 16
_REPLAY_DB = -50.0
_SCENARIO = Scenario(speed_kmh=30.0)
_CELL = Scenario(
    speed_kmh=30.0, bs_array=PanelArray(4, 8, 2), subcarriers=137, subcarrier_spacing_hz=720e3
)
_CAPTURED = ("pad", "vector-prony", "pooled-pad", "hybrid", "spectral-pad", "neural-pad")
EXAMPLE = "padtorch selftest --device cuda"
COMMON = "device methods users rounds output"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--output", type=str | None, help="Also write the table to this file.")
    add_device_argument(parser)
    parser.set_defaults(device="auto")
    add_precision_argument(parser)
    parser.add_argument("--users", type=int, default=64, help="The batch that is timed.")
    parser.add_argument("--rounds", type=int, default=5, help="Timed runs of each predictor.")
    parser.add_argument(
        "--methods", type=list[str], default=[*ALL_METHODS[2:]], help="What to check."
    )


class _Checks:
    """The checks of one device against the CPU, and the names of what has failed them."""

    def __init__(self, options: Namespace, device: torch.device) -> None:
        self.device, self.users, self.rounds = device, options.users, options.rounds
        self.failed: list[str] = []
        self.clean, self.noisy, self.future = _draw(_SCENARIO, self.users, "cpu")

    def _ms(self, run: Callable[[], object]) -> float:
        return median_ms({"": run}, self.device, self.rounds)[""]

    def generator_and_rate(self) -> None:
        """Compare both with the CPU's."""
        if not nmse(_draw(_SCENARIO, self.users, self.device)[0].cpu(), self.clean) < -80:
            self.failed.append("the generator")
        known, actual = self.clean[:8, -1], self.future[:8, 0]
        rates = [ezf_rate(known.to(x), actual.to(x)).sum().item() for x in ("cpu", self.device)]
        if not math.isclose(*rates, rel_tol=1e-3):
            self.failed.append("the rate")

    def accuracy_table(self, methods: list[str]) -> Iterator[str]:
        """Compare each method with the CPU's, and time it."""
        history, array = self.noisy.to(self.device), _SCENARIO.bs_array
        fft_ms = self._ms(partial(yardstick, history, array)) / self.users
        errors = "Clean: CPU / here (dB) | 20 dB: CPU / here (dB)"
        yield f"| Method | {errors} | ms per user | x the FFT |"
        yield "| --- |" + " ---: |" * 4
        for name in methods:
            searches = name == "off-grid-pad"
            users, cells = slice(_SEARCH_USERS if searches else None), []
            on_cpu, here = (build_predictor(name, array, [8]).to(x) for x in ("cpu", self.device))
            for past in (self.clean[users], self.noisy[users]):
                expected = nmse(on_cpu(past), self.future[users]).item()
                found = nmse(here(past.to(self.device)).cpu(), self.future[users]).item()
                cells.append(f"{expected:.2f} / {found:.2f}")
                tolerance_db = _SEARCH_TOLERANCE_DB if searches else _TOLERANCE_DB
                if not abs(found - expected) <= tolerance_db:
                    self.failed.append(name)
            each = self._ms(partial(here, history[users])) / len(history[users])
            yield f"| {name} | {' | '.join(cells)} | {each:.3f} | {each / fft_ms:.1f} |"

    def _replay_ms(self, name: str, predictor: nn.Module, history: Tensor) -> str:
        """Capture a call as a CUDA graph, compare its replay on other data, and time that."""
        if self.device.type != "cuda" or name not in _CAPTURED:
            return ""
        try:
            replay = captured(predictor, history.flip(-1))
        except RuntimeError as error:
            self.failed.append(f"the CUDA graph of {name} ({str(error).splitlines()[0]})")
            return "failed"
        if not nmse(replay(history), predictor(history)) < _REPLAY_DB:
            self.failed.append(f"the CUDA graph of {name}")
        return f"{self._ms(partial(replay, history)):.2f}"

    def latency_table(self, methods: list[str]) -> Iterator[str]:
        """Time one user of a cell's size."""
        history = _draw(_CELL, 1, self.device)[1]
        yield "\nOne user on 64 antennas and 137 tones. NVIDIA Aerial allows 2.5 ms.\n"
        yield "| Method | ms | ms as a CUDA graph |\n| --- | ---: | ---: |"
        for name in methods:
            predictor = build_predictor(name, _CELL.bs_array, [8]).to(self.device)
            plain = self._ms(partial(predictor, history))
            yield f"| {name} | {plain:.2f} | {self._replay_ms(name, predictor, history)} |"


def _draw(scenario: Scenario, users: int, device: torch.device | str) -> tuple[Tensor, ...]:
    """Return a clean and a noisy history, and the eighth step after them."""
    generator = torch.Generator().manual_seed(0)
    h = CDL(scenario).sample(users, 24, generator=generator, device=device)
    return h[:, :16], add_noise(h[:, :16], 20.0, generator=generator), h[:, -1:]


@torch.no_grad()
def run(options: Namespace) -> None:
    if options.device == "auto":
        options.device = "cuda" if torch.cuda.is_available() else "cpu"
        if options.device == "cpu":
            print("torch finds no GPU, so this tests the CPU.")
    device = checked_device(options.device)
    check_int(options.users, "users")
    check_int(options.rounds, "rounds")
    if options.output:
        check_not_input(Path(options.output), [*options.configs, *weights_files(options.methods)])
        check_free(Path(options.output), options.overwrite)
    checks, lines = _Checks(options, device), []
    checks.generator_and_rate()
    tables = checks.accuracy_table(options.methods), checks.latency_table(options.methods)
    for line in itertools.chain([f"{hardware(device)}\n"], *tables):
        lines.append(line)
        print(line, flush=True)
    if options.output:
        with atomic_path(options.output, options.overwrite) as temporary:
            temporary.write_text("\n".join([*lines, ""]), encoding="utf-8")
    if checks.failed:
        raise ValueError(
            f"on {device}, these differ from the CPU: {', '.join(dict.fromkeys(checks.failed))}; "
            "use --device cpu for them"
        )
    print(f"\nThe generator, the rate and every predictor agree with the CPU on {device}.")
