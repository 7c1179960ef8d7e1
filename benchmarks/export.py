"""The time, the size and the accuracy of an export to ONNX, and one user's time in ONNX Runtime."""

import statistics
import tempfile
import time
import timeit
from collections.abc import Callable
from functools import partial
from pathlib import Path

import onnxruntime
import torch
from torch import Tensor

import padtorch as pt
from benchmarks.timing import options

SCENARIO = pt.Scenario(speed_kmh=30.0)


def in_runtime(session: onnxruntime.InferenceSession, history: Tensor) -> Tensor:
    found = session.run(["future"], {"history": torch.view_as_real(history).numpy()})[0]
    return torch.view_as_complex(torch.from_numpy(found))


def milliseconds(runs: list[Callable[[], object]], rounds: int) -> list[float]:
    """Take turns of five calls. The runtime's threads spin for a while after its own, so pause."""
    times: list[list[float]] = [[] for _ in runs]
    for _ in range(rounds):
        for run, own in zip(runs, times, strict=True):
            time.sleep(0.2)
            own += timeit.repeat(run, number=1, repeat=6)[1:]
    return [1e3 * statistics.median(own) for own in times]


@torch.no_grad()
def main() -> None:
    parser = options(__doc__)
    parser.add_argument(
        "--methods", nargs="+", default=["rnn", "pooled-pad", "spectral-pad", "neural-pad"]
    )
    settings, generator = parser.parse_args(), torch.Generator().manual_seed(0)
    h = pt.CDL(SCENARIO).sample(65, 24, generator=generator)
    example, *others = pt.add_noise(h[:, :16], 20.0, generator=generator).split(1)
    print(
        "| Method | Export (s) | File (MB) | NMSE lost (dB) | ONNX Runtime (ms) | Over the module |"
    )
    print("| --- |" + " ---: |" * 5)
    for name in settings.methods:
        model = pt.build_predictor(name, SCENARIO.bs_array, [8]).eval()
        with tempfile.TemporaryDirectory() as folder:
            start = time.perf_counter()
            pt.export_onnx(model, (example,), path := Path(folder, "model.onnx"))
            seconds, size = time.perf_counter() - start, path.stat().st_size / 1e6
            runners = partial(in_runtime, onnxruntime.InferenceSession(path)), model
        exported, own = (pt.nmse(torch.cat([*map(run, others)]), h[1:, -1:]) for run in runners)
        ms = milliseconds([partial(run, example) for run in runners], settings.rounds)
        cells = (
            f"{seconds:.0f} | {size:.1f} | {exported - own:.2f} | {ms[0]:.1f} | {ms[0] / ms[1]:.1f}"
        )
        print(f"| {name} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
