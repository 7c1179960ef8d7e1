"""Accuracy against time as the bin budget varies, at 30 km/h with 20 dB samples."""

from functools import partial
from pathlib import Path

import torch
from matplotlib.figure import Figure

import padtorch as pt
from benchmarks.timing import noisy_history, options
from padtorch.evaluation import Case, evaluate
from padtorch.evaluation.running.timing import hardware, median_ms
from padtorch.predictors.loading import split_spec

BUDGETS = (0.005, 0.01, 0.02, 0.04, 0.08, 0.16, 0.32, 1.0)
SCENARIO = pt.Scenario(speed_kmh=30.0)


@torch.no_grad()
def main() -> None:
    parser = options(__doc__, rounds=5)
    parser.add_argument("--output", type=Path, default="budget.png", help="the plot")
    settings = parser.parse_args()
    device, array = settings.device, SCENARIO.bs_array
    print(hardware(device))
    history, case = noisy_history(SCENARIO, 64, device), Case(scenario=SCENARIO, sample_snr_db=20.0)
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.add_subplot(xlabel="ms per user", ylabel="NMSE (dB)", xscale="log")
    for method in ("pad", "pooled-pad", "hybrid"):
        specs = [{"class_path": method, "init_args": {"budget": budget}} for budget in BUDGETS]
        errors = [row.nmse_db.value for row in evaluate(specs, case, device=device).rows]
        runs = {
            str(spec): partial(pt.build_predictor(spec, array, [8]).to(device), history)
            for spec in specs
        }
        times = [ms / len(history) for ms in median_ms(runs, device, settings.rounds).values()]
        axes.plot(times, errors, "o-", ms=4, label=split_spec(method)[2])
        for budget, ms, error in zip(BUDGETS, times, errors, strict=True):
            print(f"{method}, budget {budget:g}: {ms:.2f} ms per user, {error:.1f} dB")
            offset = {"xytext": (4, 4), "textcoords": "offset points"}
            axes.annotate(f"{100 * budget:g}%", (ms, error), fontsize=7, **offset)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.grid(alpha=0.3, which="both")
    axes.legend(frameon=False)
    figure.savefig(settings.output, dpi=110)


if __name__ == "__main__":
    main()
