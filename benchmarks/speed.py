"""Speeds, on the reference scenario with 64 users, on a shared machine, and on a whole carrier.

With ``--beside FOLDER``, the times of a call are also taken with the padtorch in that folder, such
as a checkout of an earlier release.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

import padtorch as pt
from benchmarks import calls
from benchmarks.timing import keep_pages, noisy_history, options
from padtorch.evaluation.running.timing import hardware, median_ms, yardstick
from tests import paper_loops

SCENARIO = pt.Scenario()
USERS = 64

Line = tuple[str, float, str, float, float | None]
"""What was timed, its ms per user, and its ratio: to what, how large, and the target.

A negative target is a lower limit.
"""


def _soundings(history: Tensor, array: pt.PanelArray) -> Iterator[tuple[str, partial, float]]:
    spectral, place = pt.SpectralPAD(array, [8]), {"device": history.device}
    comb = torch.arange(51, **place) % 2 == torch.arange(16, **place).view(-1, 1, 1, 1) % 2
    yield "SpectralPAD, alternating comb", partial(spectral, history, None, comb), 5.0
    lost = pt.Impairments(180.0, 0.5).apply(history, generator=torch.Generator(history.device))[0]
    yield "Aligned SpectralPAD", partial(pt.Aligned(spectral), lost), 3.0
    times = torch.arange(16) + 0.3 * (torch.arange(16) % 2)
    uneven = partial(pt.Aligned(spectral), lost, times=times)
    yield "Aligned SpectralPAD, uneven times", uneven, 5.0


def predictors(settings: argparse.Namespace) -> Iterator[Line]:
    """Time the predictors against the FFT, PooledPAD against itself, and PAD against its loop."""
    array, device = SCENARIO.bs_array, settings.device
    history, pooled = noisy_history(SCENARIO, USERS, device), pt.PooledPAD(array, [8])
    modules = {
        "PooledPAD": (pooled, 6.0),
        "PAD": (pt.PAD(array, [8]), None),
        "VectorProny, order 8": (pt.VectorProny([8], order=8), None),
        "Hybrid": (pt.load_predictor("hybrid", array, [8]).to(device), 28.0),
        "SpectralPAD": (pt.SpectralPAD(array, [8]), 36.0),
        "NeuralPAD": (pt.load_predictor("neural-pad", array, [8]).to(device), None),
        "KalmanAR": (pt.KalmanAR([8]), None),
        "RNN": (pt.load_predictor("rnn", array, [8]).to(device), None),
    }
    if settings.compile:
        modules["PooledPAD, compiled"] = (torch.compile(pooled, fullgraph=True), None)

    @torch.enable_grad()
    def forward_and_backward() -> None:
        torch.view_as_real(pooled(history.detach().requires_grad_())).square().sum().backward()

    runs = {"FFT": partial(yardstick, history, array)}
    runs |= {name: partial(module, history) for name, (module, _) in modules.items()}
    runs |= {"both": forward_and_backward, "one": lambda: [pooled(user) for user in history]}
    ms = {name: total / USERS for name, total in median_ms(runs, device, settings.rounds).items()}
    yield "FFT", ms["FFT"], "the FFT", 1.0, None
    for name, (_, target) in modules.items():
        if name != "NeuralPAD":
            yield name, ms[name], "the FFT", ms[name] / ms["FFT"], target
    yield "NeuralPAD", ms["NeuralPAD"], "SpectralPAD", ms["NeuralPAD"] / ms["SpectralPAD"], 1.2
    batched = ms["PooledPAD"]
    yield "PooledPAD, forward and backward", ms["both"], "its forward", ms["both"] / batched, 4.0
    yield "PooledPAD, one user", ms["one"], "its batch", ms["one"] / batched, 3.0

    few, runs = history[:16], {}
    runs["OffGridPAD"] = partial(pt.OffGridPAD(array, [8]), few)
    runs["OffGridPAD, 48 paths in 4 rounds"] = partial(
        pt.OffGridPAD(array, [8], max_paths=48, rounds=4), few
    )
    slow_ms = median_ms(runs, device, min(settings.rounds, 5))
    for name, target in zip(runs, (300.0, None), strict=True):
        each = slow_ms[name] / len(few)
        yield name, each, "the FFT", each / ms["FFT"], target

    for name, run, target in _soundings(few, array):
        pair = median_ms({"it": run, "plain": partial(pt.SpectralPAD(array, [8]), few)}, device, 3)
        yield name, pair["it"] / len(few), "SpectralPAD", pair["it"] / pair["plain"], target

    loop = partial(paper_loops.pad, history[0].numpy(force=True), array.grid, 8)
    slow = median_ms({"loop": loop}, device, min(settings.rounds, 3))["loop"]
    yield "PAD as a NumPy loop", slow, "PAD", slow / ms["PAD"], None


@contextmanager
def busy_process() -> Iterator[None]:
    """Keep one other process busy."""
    process = subprocess.Popen([sys.executable, "-c", "while True: pass"])
    try:
        yield
    finally:
        process.kill()
        process.wait()


def _command_ms(*words: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        command = [sys.executable, "-m", "padtorch", *words, f"--output={folder}/out"]
        subprocess.run(command, check=True, capture_output=True)
        return 1e3 * (time.perf_counter() - start)


def shared(settings: argparse.Namespace) -> Iterator[Line]:
    """Time the predictors and two commands beside one busy process, against a quiet machine."""
    timers = {name: partial(calls.ms_per_user, name, settings.rounds) for name in calls.REFERENCE}
    timers["`evaluate`"] = lambda: _command_ms("evaluate", "--users=32") / (3 * 32)
    timers["`train`"] = lambda: _command_ms("train", "--trainer.max_steps=50") / (50 * 16)
    for name, timer in timers.items():
        quiet = timer()
        with busy_process():
            busy = timer()
        yield f"{name}, beside a busy process", busy, "alone", busy / quiet, 2.5


def sizes(settings: argparse.Namespace) -> Iterator[Line]:
    """Time calls on the reference scenario and on a whole carrier, each in a process of its own."""
    for name, call in calls.CALLS.items():
        now = calls.in_process(name, settings.rounds, Path(pt.__file__).parents[1])
        if settings.beside is None or call.speed_up is None:
            yield name, now, "", 0.0, None
        else:
            before = calls.in_process(name, settings.rounds, settings.beside)
            yield name, now, f"as fast as {settings.beside.name}", before / now, -call.speed_up


def deployment(settings: argparse.Namespace) -> Iterator[Line]:
    """Time one user through an exported PooledPAD, and through the module."""
    history = noisy_history(SCENARIO, 2, settings.device)
    pooled = pt.PooledPAD(SCENARIO.bs_array, [8])
    batch = {0: torch.export.Dim("users", min=1, max=4096)}
    program = torch.export.export(pooled, (history,), dynamic_shapes=[batch]).module()
    runs = {"program": partial(program, history[:1]), "module": partial(pooled, history[:1])}
    ms = median_ms(runs, settings.device, 10 * settings.rounds)
    name = "PooledPAD, exported, one user"
    yield name, ms["program"], "the module", ms["program"] / ms["module"], None


def generator(settings: argparse.Namespace) -> Iterator[Line]:
    """Time 24 samples of the CDL generator against Sionna's at its best batch size."""
    from sionna.phy.channel import cir_to_ofdm_channel, subcarrier_frequencies, tr38901

    device, carrier_hz = settings.device, SCENARIO.carrier_hz
    place = {"device": "cuda:0" if str(device) == "cuda" else str(device)}
    ue = tr38901.PanelArray(1, 1, "dual", "VH", "omni", carrier_hz, **place)
    bs = tr38901.PanelArray(
        2, 8, "dual", "cross", "38.901", carrier_hz, element_vertical_spacing=0.8, **place
    )
    theirs = tr38901.CDL("A", 300e-9, carrier_hz, ue, bs, min_speed=60 / 3.6, **place)
    grid = subcarrier_frequencies(SCENARIO.subcarriers, SCENARIO.subcarrier_spacing_hz, **place)

    def sionna(batch: int) -> list[Tensor]:
        return [cir_to_ofdm_channel(grid, *theirs(batch, 24, 2e3)) for _ in range(USERS // batch)]

    trials = median_ms({str(2**n): partial(sionna, 2**n) for n in range(7)}, device, 2)
    best = int(min(trials, key=trials.__getitem__))
    ours = partial(pt.CDL(SCENARIO).sample, USERS, 24, generator=torch.Generator(device))
    ms = median_ms({"ours": ours, "theirs": partial(sionna, best)}, device, settings.rounds)
    yield "Generator", ms["ours"] / USERS, "", 0.0, None
    name = f"Sionna's CDL and OFDM channel, batches of {best}"
    yield name, ms["theirs"] / USERS, "the generator", ms["theirs"] / ms["ours"], -8.0


def plain_rate(predicted: Tensor, actual: Tensor, snr_db: float = 20.0) -> Tensor:
    """Return ``ezf_rate`` as one would first write it, with ``svd`` and ``pinv``."""
    users, rx = actual.shape[-4:-2]
    beams = torch.linalg.svd(predicted.movedim(-1, -4), full_matrices=False).Vh[..., 0, :]
    precoder = torch.linalg.pinv(beams)
    precoder = precoder / precoder.norm(dim=-2, keepdim=True) / users**0.5
    streams = actual.movedim(-1, -4) @ precoder[..., None, :, :]
    wanted = streams.diagonal(dim1=-3, dim2=-1).mT[..., None]
    noise = 10 ** (-snr_db / 10) * torch.eye(rx, device=actual.device)
    covariance = streams @ streams.mH - wanted @ wanted.mH + noise
    sinr = (wanted.mH @ torch.linalg.solve(covariance, wanted)).real[..., 0, 0]
    return torch.log2(1 + sinr).mean(-2)


def rate(settings: argparse.Namespace) -> Iterator[Line]:
    """Time the rate of 8 drops of 8 users against the plain form, once they are seen to agree."""
    history = noisy_history(SCENARIO, USERS, settings.device).unflatten(0, (-1, 8))
    pair = history[:, :, 0].contiguous(), history[:, :, 1].contiguous()
    torch.testing.assert_close(pt.ezf_rate(*pair), plain_rate(*pair), rtol=1e-3, atol=1e-3)
    runs = {"ours": partial(pt.ezf_rate, *pair), "plain": partial(plain_rate, *pair)}
    ms = median_ms(runs, settings.device, settings.rounds)
    yield "`ezf_rate`", ms["ours"] / USERS, "", 0.0, None
    ratio = ms["plain"] / ms["ours"]
    yield "The rate by `svd` and `pinv`", ms["plain"] / USERS, "`ezf_rate`", ratio, -3.0


@torch.no_grad()
def main() -> None:
    parts = {
        part.__name__: part for part in (predictors, sizes, shared, deployment, generator, rate)
    }
    parser = options(__doc__)
    parser.add_argument("--only", choices=parts, help="run one part")
    parser.add_argument("--beside", type=Path, help="the folder of another padtorch")
    parser.add_argument("--compile", action="store_true", help="also time torch.compile")
    parser.add_argument("--check", action="store_true", help="fail if a target is missed")
    settings = parser.parse_args()
    keep_pages()
    print(hardware(settings.device), end="\n\n")
    print("| What | ms per user | Ratio |\n| --- | ---: | --- |")
    verdicts = []
    for part in [parts[settings.only]] if settings.only else parts.values():
        for name, ms, basis, ratio, target in part(settings):
            print(f"| {name} | {ms:.3g} | {basis and f'{ratio:.2f} x {basis}'} |", flush=True)
            if target is not None and not (ratio <= target if target > 0 else ratio >= -target):
                verdicts.append(f"{name} misses its target of {abs(target):g} x {basis}")
    if settings.check:
        sys.exit("\n".join(verdicts) or None)


if __name__ == "__main__":
    main()
