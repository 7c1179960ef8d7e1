"""Count runaways and understated errors over random models, speeds, SNRs, changes and faults.

A runaway is a user whose error at step 8 is both 6 dB above the Kalman baseline's and above -15 dB.
The stated error is judged on the users whose channel does not jump after the history. Soundings and
random phases get a tenth as many users as even samples, and OffGridPAD a tenth of each.
"""

import argparse
import functools
from collections import defaultdict

import torch
from torch import Tensor

import padtorch as pt
from common import links
from padtorch.core.elementary import abs2
from padtorch.core.history import History
from padtorch.predictors.calling import call
from padtorch.predictors.loading import split_spec

METHODS = (
    "kalman",
    "vector-prony",
    "pad",
    "pooled-pad",
    "spectral-pad",
    "rnn",
    "hybrid",
    "neural-pad",
    "off-grid-pad",
)
ANY_SOUNDING = ("spectral-pad", "neural-pad", "off-grid-pad")
GROUP = 10  # Users that share a model, an SNR and their faults.
_FLOOR = 1e-6  # Errors below -60 dB are alike to any link.


_built = functools.cache(pt.build_predictor)


def run(name: str, link: links.Link, device: torch.device) -> Tensor:
    """Return each user's NMSE, and its real error over the stated one or NaN, both in dB."""
    module, target = _built(name, link.array, link.steps).to(device), link.target.to(device)
    history = History(*(None if x is None else x.to(device) for x in link.history))
    if hasattr(module, "forecast"):
        found, stated = module.forecast(*history)
    else:
        found = call(pt.Resampled(module), history)
        stated = torch.full((1, 1), torch.nan, device=device)
    real = abs2(found - target).mean((1, 2, 3, 4))
    offset = 10 * ((real + _FLOOR) / (stated[:, 0] + _FLOOR)).log10()
    return torch.stack([pt.nmse(found, target, per_user=True), offset], 1).cpu()


def row(name: str, kind: str, found: Tensor) -> str:
    error, offset, kalman, jumps = found.T
    runaways, offset = ((error > kalman + 6) & (error > -15)).sum(), offset[jumps == 0]
    honesty = (
        " | "
        if offset.isnan().all()
        else f"{(offset > 6).float().mean():.1%} | {offset.nanmedian():+.1f}"
    )
    figures = f"{error.nanmedian():.1f} | {error.nanquantile(0.99):.1f} | {runaways}"
    broken = (~error.isfinite()).sum()
    return f"| {split_spec(name)[2]} | {kind} | {len(error):,} | {figures} | {broken} | {honesty} |"


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--users", type=int, default=20_000)
    parser.add_argument("--methods", nargs="+", default=METHODS)
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--precision", choices=("mixed", "single"), default="mixed")
    settings = parser.parse_args()
    print(
        "| Method | Samples | Users | Median (dB) | 99th percentile (dB) | Runaways | Not finite | "
        "Real over stated error by 6 dB | Median offset (dB) |\n| --- | --- |" + " ---: |" * 7
    )
    for kind in links.KINDS:
        names = [x for x in settings.methods if kind == "even" or x in ANY_SOUNDING]
        results: dict[str, list[Tensor]] = defaultdict(list)
        for group in range(-(-settings.users // (GROUP if kind == "even" else 10 * GROUP))):
            link = links.draw(kind, "test", group, GROUP)
            kalman = run("kalman", link, settings.device)  # The yardstick keeps its precision.
            beside = torch.stack([kalman[:, 0], link.jumps.float()], 1)
            for name in names:
                if name == "off-grid-pad":  # One user of each group meets the most kinds of link.
                    data, times, observed = link.history
                    one = History(data[:1], None if times is None else times[:1], observed)
                    found = run(
                        name, link._replace(history=one, target=link.target[:1]), settings.device
                    )
                else:
                    with pt.precision(settings.precision):
                        found = run(name, link, settings.device)
                results[name].append(torch.cat([found, beside[: len(found)]], 1))
        for name, parts in results.items():
            print(row(name, kind, torch.cat(parts)), flush=True)


if __name__ == "__main__":
    main()
