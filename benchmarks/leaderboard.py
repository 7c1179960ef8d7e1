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
from padtorch.evaluation import Results, markdown_table
from padtorch.evaluation.reporting.layout import finish, panels
from padtorch.evaluation.reporting.plots import error_against_cost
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
    figure = replace(results, rows=rows).plot("nmse_db")
    figure.axes[0].set_xlabel("NMSE over Kalman's (dB)")
    figure.axes[0].autoscale(axis="x")
    return figure


def rate_against_time(results: Results) -> Figure:
    """Plot the rate share against the time for a user, aligning included, at the shorter delay."""
    results = results.select({"sounding.period_slots": 40, "sounding.delay_slots": 4})
    figure = panels([case.partition(",")[0] for case in results.cases], None)
    looks = styles(results, lines=False)
    for axes, case in zip(figure.axes, results.cases, strict=True):
        for row in results.of_case(case):
            ms = row.ms_per_user + row.preparation_ms_per_user
            axes.plot(ms, 100 * row.rate_share.value, **looks[row.method] | {"ms": 6})
        axes.set(xscale="log", ylabel="Rate share (%)")
        axes.set_xlabel("Time per user on one thread, with preparation (ms)")
        axes.set_xticks([30, 100, 300, 1000], ["30", "100", "300", "1000"])
        axes.tick_params(which="minor", labelbottom=False)
    return finish(figure)


def _first(results: Results, count: int) -> Results:
    return results.select({"case": [*results.cases][:count]})


# Each table's columns, and its plot.
LOOKS: dict[str, tuple[list[str], Callable[[Results], Figure] | None]] = {
    "headline": (["nmse_db", "rate_share"], lambda r: r.plot("rate_share")),
    "speed_and_snr": (["nmse_db"], lambda r: r.plot("across_cases")),
    "uma": (["nmse_db"], lambda r: r.plot("error_vs_horizon")),
    "faults": (["nmse_db", "p99_nmse_db"], lambda r: r.plot("across_cases")),
    "sounding": (["nmse_db", "rate_share"], lambda r: _first(r, 2).plot("rate_by_slot")),
    "fdd": (["nmse_db"], lambda r: r.plot("error_vs_distance")),
    "raytraced": (["nmse_db", "p99_nmse_db"], lambda r: r.plot("rate_vs_snr")),
    "wifi": (["aligned_nmse_db"], lambda r: r.plot("aligned_nmse_db")),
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
_GRID = "what a model receives", "training.md#what-a-model-receives"
LINKS = {  # By a note's code, where the manual explains it.
    "aligned": ("repairs", "repairs.md"),
    "aliasing": ("sounding patterns", "sounding.md#sample-times-and-masks"),
    "calibrated": ("real arrays", "real_arrays.md"),
    "gaps_filled": _GRID,
    "parts_filled": _GRID,
    "known_pattern": ("the shipped weights", "calling.md#the-shipped-weights"),
    "nearest_tone": ("another band", "sounding.md#another-band-fdd"),
}
HEADLINE = ("Hold last", "Vector Prony", "PAD", "PooledPAD", "SpectralPAD", "RNN", "NeuralPAD")


def load(name: str, folder: Path) -> Results:
    """Join the results of one table."""
    if not (paths := sorted(folder.glob(f"{name}/*/results.json"))):
        sys.exit(f"{folder / name} holds no results; make them with: run {name}")
    return Results.join(paths).select({"method": HEADLINE} if name == "headline" else {})


def place(name: str, table: Callable[[Path], str], root: Path = ROOT) -> None:
    """Put a table between its markers, on whichever page has them. It is written for that page."""
    marked = re.compile(rf"(<!-- table: {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    for page in (root / "README.md", *root.glob("docs/**/*.md")):
        if found := marked.search(text := page.read_text("utf-8")):
            before, after = text[: found.end(1)], text[found.start(2) :]
            page.write_text(f"{before}\n{table(page)}\n{after}", "utf-8")


def write(name: str, results: Results, root: Path = ROOT) -> None:
    """Write a table into the manual, and its plot to docs/figures. The CSV has the intervals."""
    columns, plot = LOOKS[name]

    def table(page: Path) -> str:
        folder = "docs/" if page.parent == root else ""
        links = {code: f"See [{words}]({folder}{to})." for code, (words, to) in LINKS.items()}
        return re.sub(r" ±[\d.]+", "", markdown_table(results, columns, links))

    place(name, table, root)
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
            text = "".join(line for line in lines if line.startswith("|"))
            place(study, lambda _, text=text: text)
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
