"""``padtorch selftest``: what the owner of a GPU runs, since we have none."""

import math
from functools import partial
from pathlib import Path

import torch
from jsonargparse import ArgumentParser, Namespace
from torch import Tensor

from padtorch.channel.cdl import CDL
from padtorch.channel.impairments import add_noise
from padtorch.channel.scenario import Scenario
from padtorch.commands.shared import add_device_argument, checked_device
from padtorch.core.checks import check_int
from padtorch.evaluation.run import ALL_METHODS
from padtorch.evaluation.timing import hardware, median_ms, yardstick
from padtorch.io.atomic import atomic_path, check_free, check_not_input
from padtorch.metrics.accuracy import nmse
from padtorch.metrics.rate import ezf_rate
from padtorch.predictors.loading import build_predictor, weights_files

_TOLERANCE_DB = 0.2
_SEARCH_TOLERANCE_DB = 1.5  # Rounding sends OffGridPAD's search to other, equally good paths.
_SEARCH_USERS = 16


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--output", type=str | None, help="Also write the table to this file.")
    add_device_argument(parser)
    parser.set_defaults(device="auto")
    parser.add_argument("--users", type=int, default=64, help="The batch that is timed.")
    parser.add_argument("--rounds", type=int, default=5, help="Timed runs of each predictor.")
    parser.add_argument(
        "--methods", type=list[str], default=[*ALL_METHODS[2:]], help="What to check."
    )


@torch.no_grad()
def run(options: Namespace) -> None:
    if options.device == "auto":
        options.device = "cuda" if torch.cuda.is_available() else "cpu"
        if options.device == "cpu":
            print("torch finds no GPU, so this tests the CPU.")
    device, scenario = checked_device(options.device), Scenario(speed_kmh=30.0)
    check_int(options.users, "users")
    check_int(options.rounds, "rounds")
    if options.output:
        check_not_input(Path(options.output), [*options.configs, *weights_files(options.methods)])
        check_free(Path(options.output), options.overwrite)
    lines: list[str] = []

    def say(line: str) -> None:
        lines.append(line)
        print(line, flush=True)

    say(f"{hardware(device)}\n")

    def draw(where: torch.device | str) -> tuple[Tensor, Tensor, Tensor]:
        generator = torch.Generator().manual_seed(0)
        h = CDL(scenario).sample(options.users, 24, generator=generator, device=where)
        return h[:, :16], add_noise(h[:, :16], 20.0, generator=generator), h[:, -1:]

    clean, noisy, future = draw("cpu")
    drawn, history, _ = draw(device)
    pair = clean[:8, -1], future[:8, 0]
    rates = [
        ezf_rate(pair[0].to(where), pair[1].to(where)).sum().item() for where in ("cpu", device)
    ]
    failed = ["the generator"] * bool(not nmse(drawn.cpu(), clean) < -80)
    failed += ["the rate"] * (not math.isclose(*rates, rel_tol=1e-3))

    fft = median_ms({"": partial(yardstick, history, scenario.bs_array)}, device, options.rounds)[
        ""
    ]
    say("| Method | Clean: CPU / here (dB) | 20 dB: CPU / here (dB) | ms per user | x the FFT |")
    say("| --- |" + " ---: |" * 4)
    for name in options.methods:
        searches = name == "off-grid-pad"
        users, cells = slice(_SEARCH_USERS if searches else None), []
        ours, theirs = (
            build_predictor(name, scenario.bs_array, [8]).to(x) for x in ("cpu", device)
        )
        for x in (clean[users], noisy[users]):
            expected, found = (
                nmse(y.cpu(), future[users]).item() for y in (ours(x), theirs(x.to(device)))
            )
            cells.append(f"{expected:.2f} / {found:.2f}")
            if not abs(found - expected) <= (_SEARCH_TOLERANCE_DB if searches else _TOLERANCE_DB):
                failed.append(name)
        each = median_ms({"": partial(theirs, history[users])}, device, options.rounds)[""] / len(
            history[users]
        )
        say(f"| {name} | {' | '.join(cells)} | {each:.3f} | {each * options.users / fft:.1f} |")
    if options.output:
        with atomic_path(options.output, options.overwrite) as temporary:
            temporary.write_text("\n".join([*lines, ""]), encoding="utf-8")
    if failed:
        raise ValueError(
            f"on {device}, these differ from the CPU: {', '.join(dict.fromkeys(failed))}; "
            "use --device cpu for them"
        )
    print(f"\nThe generator, the rate and every predictor agree with the CPU on {device}.")
