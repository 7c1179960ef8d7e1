"""What ``padtorch predict`` costs beside its model, on two processes, and on ten times the users.

With the default of 4,000 users it needs 4 GB of disk.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import numpy as np

# A process of its own gives the model the same fresh start as the command.
IN_MEMORY = """
import sys, time, numpy, torch, padtorch
history = torch.from_numpy(numpy.load(sys.argv[1]))
model = padtorch.PooledPAD(padtorch.Scenario().bs_array, 8)
with torch.no_grad():
    start = time.perf_counter()
    model(history)
print(time.perf_counter() - start)
"""


def command(*arguments: object, **environment: str) -> tuple[float, float]:
    """Run the command in a process of its own, and return its seconds and its peak GB."""
    words = [sys.executable, "-m", "padtorch", *map(str, arguments)]
    silent = [(os.POSIX_SPAWN_OPEN, 1, os.devnull, os.O_WRONLY, 0)]
    start = time.perf_counter()
    process = os.posix_spawn(sys.executable, words, os.environ | environment, file_actions=silent)
    _, status, usage = os.wait4(process, 0)
    if status:
        sys.exit(f"padtorch {arguments[0]} failed")
    return time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9


def predict(source: Path, method: str, *flags: str, **environment: str) -> tuple[float, float]:
    output = source.with_stem("future")
    found = command(
        "predict", source, "--output", output, "--method", method, *flags, **environment
    )
    output.unlink()
    return found


def in_memory(source: Path) -> float:
    return float(subprocess.check_output([sys.executable, "-c", IN_MEMORY, source]))


def plain_write(source: Path) -> float:
    """Time writing and flushing as many bytes as the output has."""
    block, start = np.ones(8 << 20, np.uint8), time.perf_counter()
    with (path := source.with_stem("plain")).open("wb") as file:
        for _ in range(source.stat().st_size // 2 // len(block)):
            file.write(block.data)
        file.flush()
        os.fsync(file.fileno())
    seconds = time.perf_counter() - start
    path.unlink()
    return seconds


def measure(large: Path, small: Path, processes: bool) -> dict[str, float]:
    """Take each figure once."""
    found = {"model": in_memory(large), "start": command("predict", "--help")[0]}
    found |= {"write": plain_write(large), "hold": predict(large, "hold-last")[0]}
    found["large"], found["large GB"] = predict(large, "pooled-pad")
    found["small"], found["small GB"] = predict(small, "pooled-pad")
    for count in "12" if processes else ():
        found[count] = predict(large, "spectral-pad", "--devices", count, OMP_NUM_THREADS="1")[0]
    return found


def report(x: dict[str, float], users: int) -> None:
    print(f"PooledPAD in memory: {x['model']:.1f} s")
    print(
        f"Starting the command: {x['start']:.1f} s; writing its output plainly: {x['write']:.1f} s"
    )
    for name, key in (("hold last", "hold"), ("PooledPAD", "large")):
        ratios = x[key] / x["model"], (x[key] - x["start"]) / x["model"]
        over = "{:.2f} times that, and {:.2f} once started".format(*ratios)
        print(f"predict with {name}: {x[key]:.1f} s, {over}")
    for count, key in ((users // 10, "small"), (users, "large")):
        each_ms = 1e3 * (x[key] - x["start"]) / count
        print(f"{count} users: {each_ms:.1f} ms a user once started, {x[key + ' GB']:.2f} GB")
    if "2" in x:
        print(
            f"SpectralPAD on one thread a process: {x['1']:.0f} s on one, {x['2']:.0f} s on two, "
            f"{x['1'] / x['2']:.2f} times as fast"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", default=".", help="where the temporary files go")
    parser.add_argument("--users", type=int, default=4000, help="each takes 0.42 MB")
    parser.add_argument("--rounds", type=int, default=3, help="each figure is their median")
    parser.add_argument("--one_process", action="store_true", help="leave out SpectralPAD")
    settings, rounds = parser.parse_args(), defaultdict(list)
    with tempfile.TemporaryDirectory(dir=settings.folder) as folder:
        large, small = Path(folder, "large.npy"), Path(folder, "small.npy")
        for path, users in ((large, settings.users), (small, settings.users // 10)):
            flags = "--users", users, "--steps", 16, "--sample_snr_db", 20, "--output", path
            print(
                "generate, {} users: {:.1f} s, {:.2f} GB".format(
                    users, *command("generate", *flags)
                )
            )
        for _ in range(settings.rounds):
            for key, figure in measure(large, small, not settings.one_process).items():
                rounds[key].append(figure)
    report({key: statistics.median(x) for key, x in rounds.items()}, settings.users)


if __name__ == "__main__":
    main()
