"""What single precision loses against the default, and the time that it takes."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn

import padtorch as pt
from benchmarks.timing import keep_pages, options
from padtorch.evaluation.running.timing import median_ms

METHODS = (
    "kalman",
    "vector-prony",
    "pad",
    "pooled-pad",
    "spectral-pad",
    "rnn",
    "hybrid",
    "neural-pad",
)
LINKS = (("A", 3.0), ("A", 30.0), ("A", 120.0), ("C", 60.0), ("D", 30.0))  # The second is timed.
WIDE = pt.Scenario(speed_kmh=30.0, bs_array=pt.PanelArray(4, 8, 2), subcarriers=136)


def in_single(run: Callable[[], Tensor]) -> Tensor:
    with pt.precision("single"):
        return run()


def drawn(scenario: pt.Scenario, users: int, device: torch.device) -> Tensor:
    generator = torch.Generator().manual_seed(0)
    return pt.CDL(scenario).sample(users, 24, generator=generator, device=device)


def errors(model: nn.Module, h: Tensor, snr_db: float) -> tuple[float, float]:
    """Return the NMSE at step 8 by default, and in single precision. Aligned, it is the aligned."""
    run = partial(
        model, pt.add_noise(h[:, :16], snr_db, generator=torch.Generator().manual_seed(1))
    )
    score = pt.aligned_nmse if isinstance(model, pt.Aligned) else pt.nmse
    return score(run(), h[:, -1:]).item(), score(in_single(run), h[:, -1:]).item()


@torch.no_grad()
def main() -> None:
    parser = options(__doc__, rounds=5)
    parser.add_argument("--users", type=int, default=32, help="on each link")
    settings = parser.parse_args()
    keep_pages()
    device = settings.device
    links = [drawn(pt.Scenario(x, speed_kmh=kmh), settings.users, device) for x, kmh in LINKS]
    wide = drawn(WIDE, max(1, settings.users // 4), device)
    print(
        "| Method | Time over the default's | Most lost at 20 dB | At 30 dB | At 30 dB, wide | "
        "NMSE at 30 dB | Clean | Clean, by default |"
    )
    print("| --- |" + " ---: |" * 7)
    for name in (*METHODS, "aligned spectral-pad"):

        def build(array: pt.PanelArray, name: str = name) -> nn.Module:
            model = pt.build_predictor(name.split()[-1], array, [8]).eval().to(device)
            return pt.Aligned(model) if " " in name else model

        model = build(pt.PanelArray())
        at_20, at_30 = ([errors(model, h, snr_db) for h in links] for snr_db in (20.0, 30.0))
        cases = at_20, at_30, [errors(build(WIDE.bs_array), wide, 30.0)]
        lost = [f"{max(single - mixed for mixed, single in x):.2f}" for x in cases]
        levels = [f"{x:.1f}" for x in (at_30[1][1], *errors(model, links[1], 300.0)[::-1])]
        run = partial(model, pt.add_noise(links[1][:, :16], 20.0, generator=torch.Generator()))
        ms = median_ms({"mixed": run, "single": partial(in_single, run)}, device, settings.rounds)
        print(
            f"| {name} | {ms['single'] / ms['mixed']:.2f} | {' | '.join(lost + levels)} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
