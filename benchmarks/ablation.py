"""Switch off each safeguard, shrinkage and special case in turn, and show what it gains.

Every row is the largest gain in dB over the kinds of channel of benchmarks/channels.py: of the mean
NMSE, of the worst user's, and of the rms offset of the predicted MSE. One that stays under 0.2 dB
in all three should be deleted. benchmarks/switches.py lists them.
"""

import argparse
import re
import sys
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import torch
from torch import Tensor

import padtorch as pt
from benchmarks.channels import Kind, kinds
from benchmarks.followed import Followed, followed_kinds, tracked_figures
from benchmarks.switches import SWITCHES
from padtorch.core.elementary import abs2
from padtorch.core.history import History
from padtorch.functional.repair.live_tones import live_tones
from padtorch.io.options import Repairs
from padtorch.task import Entrant, Task
from padtorch.task.task import mean_gap

WORTHWHILE_DB = 0.2
_PLAIN = "^(?!sounding|fdd|A far|.*phases|.*hops)"
_SHOWN = {  # What the manual calls the kinds of channel.
    "uma: ": "UMa, ",
    "fdd: ": "Next band, ",
    r"\w+: ": "",
    r"tracks\.npy": "Ray-traced tracks",
    r"radar\w+\.npy": "Radar frame",
    r"wifi\w+\.npy": "WiFi link",
}


def figures(method: str, kind: Kind | Followed, users: int) -> Tensor:
    """Return the mean and the worst NMSE, and the stated error's rms offset, all in dB."""
    if isinstance(kind, Followed):
        return tracked_figures(kind)
    window, tones = kind.window, kind.tones
    times = None if window.times is None else window.times[:users]
    past, target = History(window.history[:users], times, window.observed), window.target[:users]
    module, offset = pt.build_predictor(method, kind.array, kind.steps, tones), torch.zeros(())
    if hasattr(module, "forecast") and not (kind.align or kind.fill_gaps):
        found, error = module.forecast(*past)
        real = abs2(found - target).mean((1, 2, 3, 4))
        offset = (10 * (error.mean(1) / real).log10()).square().mean().sqrt()
    else:
        count, repairs = past.data.shape[1], Repairs(kind.align, kind.fill_gaps)
        gap = None if times is None else mean_gap(times, count)
        partial = past.observed is not None
        task = Task(count, kind.steps, gap, partial, repairs, tones and tuple(tones))
        found = Entrant(module, task).predict(task.repaired(past, kind.array))[0]
    live = live_tones(past.data)[:, None, None, None] if kind.align else 1
    metric = pt.aligned_nmse if kind.align else pt.nmse
    ratios = metric(found * live, target * live, per_user=True, db=False)
    return torch.stack([10 * ratios.mean().log10(), 10 * ratios.max().log10(), offset])


def switched_off(name: str) -> ExitStack:
    """Return a block within which this heuristic has no effect."""
    stack = ExitStack()
    for path, value in SWITCHES[name].replacements.items():
        module, _, attribute = f"padtorch.functional.{path}".rpartition(".")
        stack.enter_context(mock.patch.object(sys.modules[module], attribute, value))
    return stack


def _shown(kind: str) -> str:
    for pattern, words in _SHOWN.items():
        kind = re.sub(f"^{pattern}", words, kind)
    return kind


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--users", type=int, default=32, help="methods of paths get a quarter")
    parser.add_argument("--only", default="", help="a pattern for the heuristics or the methods")
    parser.add_argument("--everywhere", action="store_true", help="meet every kind of channel")
    parser.add_argument("--data", type=Path, default=Path(), help="the folder of the recordings")
    settings = parser.parse_args()
    channels, plain = list(kinds(settings.users, data=settings.data)), {}
    runs = followed_kinds(max(1, settings.users // 4))
    print("| What it does | Method | Mean | Worst user | Predicted MSE | Gains most on |")
    print("| --- | --- | ---: | ---: | ---: | --- |")
    for name, (method, pattern, _, function, does) in SWITCHES.items():
        if not re.search(settings.only, f"{name} {does} {function} {method}"):
            continue
        users, gains = max(1, settings.users // (4 if method == "off-grid-pad" else 1)), {}
        for kind in runs if method == "tracker" else channels:
            usual = re.search(pattern or _PLAIN, kind.name)
            if usual or settings.everywhere:
                if (method, kind.name) not in plain:
                    plain[method, kind.name] = figures(method, kind, users)
                with switched_off(name):
                    without = figures(method, kind, users).nan_to_num(99.0)
                gains[kind.name] = without - plain[method, kind.name]
        best = torch.stack([*gains.values()]).amax(0)
        where = max(gains, key=lambda k: gains[k].max())
        where = _shown(where) if best.max() >= WORTHWHILE_DB else "nothing"
        cells = " | ".join(f"{max(0.0, gain):.1f}" for gain in best.tolist())
        print(f"| {does} (`{function}`) | {method} | {cells} | {where} |", flush=True)


if __name__ == "__main__":
    main()
