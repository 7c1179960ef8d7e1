"""LLM4CP's protocol on a file in its layout, speed by speed: 16 in, 4 out, 18 dB on both."""

import argparse
import tempfile
from pathlib import Path

import padtorch as pt
from padtorch.evaluation import Case, Results, evaluate

SPEEDS_KMH = range(10, 101, 10)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "file", help="axes: speed (10 to 100 km/h), user, time, freq, col, row, pol"
    )
    parser.add_argument("--speeds", type=int, nargs="+", choices=SPEEDS_KMH, default=[10, 50, 100])
    parser.add_argument("--noise_draws", type=int, default=32)
    settings = parser.parse_args()
    file = pt.ChannelFile(settings.file, "llm4cp")
    by_speed = pt.read_channels(settings.file, "llm4cp").unflatten(0, (len(SPEEDS_KMH), -1))
    parts = []
    with tempfile.TemporaryDirectory() as folder:
        for speed in settings.speeds:
            path = Path(folder, f"{speed}.npy")
            pt.write_channels(path, by_speed[SPEEDS_KMH.index(speed)], overwrite=True)
            case = Case(f"{speed} km/h", horizon=4, sample_snr_db=18.0, noisy_target=True)
            reading = {"array": file.panel_array(None), "noise_draws": settings.noise_draws}
            parts.append(evaluate(["all"], case, file=pt.ChannelFile(path), **reading))
    print(Results.join(parts).to_markdown(["mean_nmse"]), end="")


if __name__ == "__main__":
    main()
