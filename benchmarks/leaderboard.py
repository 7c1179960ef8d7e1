"""Run the leaderboard's configs, and write the manual's tables and plots from their results.

python -m benchmarks.leaderboard run [NAME ...]    # Writes results/NAME.
python -m benchmarks.leaderboard write [NAME ...]  # Rewrites what stands between the markers.
"""

import argparse
import re
import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from matplotlib.figure import Figure

from padtorch.cli import main as padtorch
from padtorch.evaluation import Results
from padtorch.evaluation.reporting.plots import across_cases, error_against_cost
from padtorch.evaluation.reporting.rows import Estimate
from padtorch.evaluation.reporting.styles import styles
from padtorch.io.figures import save_figure

ROOT = Path(__file__).parents[1]


def config(name: str, *flags: str) -> list[str]:
    return [f"--config={ROOT / 'configs' / name}.yaml", *flags]


def runs(data: Path) -> dict[str, list[list[str]]]:
    """Return, for each table, the flags of the ``padtorch evaluate`` calls that it joins."""
    plain = ("speed_and_snr", "uma", "faults", "sounding", "fdd", "cost", "losses")
    plain += (
        "nr_link",
        "nr_throughput",
        "nr_followed",
        "carrier",
        "tracker",
        "3gpp",
        "real_arrays",
    )
    traces = (
        ("Intel 5300", "wifi_intel5300.npy", "--array.cols=3"),
        ("Nexmon", "wifi_nexmon.npy", "--array.cols=1"),
        ("Moving robot", "wifi_moving_robot.npy", "--array.cols=3"),
        ("5G SRS", "srs_one_antenna.npy", "--history=15"),  # No window ends on the missed sounding.
    )
    return {name: [config(f"leaderboard/{name}")] for name in plain} | {
        "headline": [[]],
        "repairs": [config("studies/impairments")],
        "radar": [config("leaderboard/radar", f"--data={data / 'radar_8_antennas.npy'}")],
        "leuven": [config("leaderboard/leuven", f"--data={data / 'leuven_64_antennas.npy'}")],
        "raytraced": [config("leaderboard/raytraced", f"--data={data / 'tracks.npy'}")],
        "wifi": [
            config("leaderboard/wifi", f"--name={name}", f"--data={data / file}", flag)
            for name, file, flag in traces
        ],
    }


def against_kalman(results: Results) -> Figure:
    base = {row.case: row.nmse_db.value for row in results.rows if row.method == "Kalman AR"}
    rows = [
        replace(row, nmse_db=Estimate(*[row.nmse_db.value - base[row.case]] * 3))
        for row in results.rows
        if row.method != "Hold last"
    ]
    figure = across_cases(replace(results, rows=rows), "nmse_db")
    figure.axes[0].set_xlabel("NMSE over Kalman's (dB)")
    figure.axes[0].autoscale(axis="x")
    return figure


def rate_against_time(results: Results) -> Figure:
    """Plot the rate share against the time for a user, aligning included, at the shorter delay."""
    soundings = {name: x["sounding"] for name, x in results.cases.items()}
    cases = [k for k, x in soundings.items() if (x["period_slots"], x["delay_slots"]) == (40, 4)]
    figure, looks = Figure(figsize=(9, 6), layout="constrained"), styles(results)
    for axes, case in zip(figure.subplots(2, 2, sharex=True).flat, cases, strict=True):
        for row in results.of_case(case):
            ms = row.ms_per_user + row.preparation_ms_per_user
            axes.plot(
                ms, 100 * row.rate_share.value, **looks[row.method] | {"linestyle": "none", "ms": 8}
            )
        axes.set(title=case.partition(",")[0], xscale="log")
        axes.grid(alpha=0.3, which="both")
        axes.set_xticks([30, 100, 300, 1000], ["30", "100", "300", "1000"])
        axes.tick_params(which="minor", labelbottom=False)
    figure.supxlabel("Time per user on one thread, with aligning and resampling (ms)")
    figure.supylabel("Rate share (%)")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center", frameon=False)
    return figure


def _first(results: Results, count: int) -> Results:
    cases = dict(list(results.cases.items())[:count])
    return replace(results, cases=cases, rows=[row for row in results.rows if row.case in cases])


# Each table's columns, and its plot.
LOOKS: dict[str, tuple[list[str], Callable[[Results], Figure] | None]] = {
    "headline": (["nmse_db", "rate_share"], lambda r: across_cases(r, "rate_share")),
    "speed_and_snr": (["nmse_db"], lambda r: r.plot("across_cases")),
    "uma": (["nmse_db"], lambda r: r.plot("error_vs_horizon")),
    "faults": (["nmse_db", "p99_nmse_db"], lambda r: r.plot("across_cases")),
    "sounding": (["nmse_db", "rate_share"], lambda r: _first(r, 2).plot("rate_by_slot")),
    "fdd": (["nmse_db"], lambda r: r.plot("error_vs_distance")),
    "raytraced": (["nmse_db", "p99_nmse_db"], lambda r: r.plot("rate_vs_snr")),
    "wifi": (["aligned_nmse_db"], lambda r: across_cases(r, "aligned_nmse_db")),
    "cost": (["nmse_db", "ms_per_user"], error_against_cost),
    "losses": (["nmse_db"], against_kalman),
    "nr_link": (["rate_share"], rate_against_time),
    "nr_throughput": (["throughput", "bler"], None),
    "nr_followed": (["rate_share", "throughput"], None),
    "real_arrays": (["nmse_db", "rate_share"], None),
    "3gpp": (["sgcs", "flops_per_user"], None),
    "carrier": (["nmse_db", "rate_share"], None),
    "tracker": (["nmse_db"], lambda r: _first(r, 3).plot("error_vs_time")),
    "radar": (["nmse_db"], lambda r: r.plot("error_vs_horizon")),
    "leuven": (["nmse_db"], None),
    "repairs": (["rate_share"], None),
}
STUDIES = ("runaways", "ablation", "baselines", "csi_4cast", "epochs")  # These print their table.
HEADLINE = ("Hold last", "Vector Prony", "PAD", "PooledPAD", "SpectralPAD", "RNN", "NeuralPAD")


def load(name: str, folder: Path) -> Results:
    """Join the results of one table."""
    parts = [Results.load(path) for path in sorted(folder.glob(f"{name}/*/results.json"))]
    if not parts:
        sys.exit(f"{folder / name} holds no results; make them with: run {name}")
    rows = [
        row for part in parts for row in part.rows if name != "headline" or row.method in HEADLINE
    ]
    return replace(
        parts[0], rows=rows, cases={k: v for part in parts for k, v in part.cases.items()}
    )


def place(name: str, table: str, root: Path = ROOT) -> None:
    """Put a table between its markers, on whichever page has them."""
    marked = re.compile(rf"(<!-- table: {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    for page in (root / "README.md", *root.glob("docs/**/*.md")):
        text, count = marked.subn(lambda m: f"{m[1]}\n{table}\n{m[2]}", page.read_text("utf-8"))
        if count:
            page.write_text(text, "utf-8")


def write(name: str, results: Results, root: Path = ROOT) -> None:
    """Write a table into the manual, and its plot to docs/figures. The CSV has the intervals."""
    columns, plot = LOOKS[name]
    place(name, re.sub(r" ±[\d.]+", "", results.to_markdown(columns)), root)
    if plot is not None:
        save_figure(plot(results), root / "docs" / "figures" / f"{name}.png")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("action", choices=("run", "write"))
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"by default all: {' '.join(LOOKS)}"
    )
    parser.add_argument("--results", type=Path, default=Path("results"), help="their folder")
    parser.add_argument("--data", type=Path, default=Path(), help="the folder of the recordings")
    settings = parser.parse_args()
    if unknown := set(settings.names) - set(LOOKS):
        parser.error(f"no table is named {', '.join(unknown)}")
    for study in STUDIES if settings.action == "write" else ():
        if (table := settings.results / f"{study}.md").exists():
            lines = table.read_text("utf-8").splitlines(keepends=True)
            place(study, "".join(line for line in lines if line.startswith("|")))
    for name in settings.names or LOOKS:
        if settings.action == "write":
            write(name, load(name, settings.results))
            continue
        for at, flags in enumerate(runs(settings.data)[name]):
            if padtorch(
                ["evaluate", *flags, f"--output={settings.results / name / str(at)}", "--overwrite"]
            ):
                sys.exit(f"{name} failed")


if __name__ == "__main__":
    main()
