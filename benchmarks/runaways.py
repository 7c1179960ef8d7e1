"""Count runaways over random models, speeds, SNRs, changes and faults.

A runaway is a user whose error at step 8 is both 6 dB above the Kalman baseline's and above -15 dB.
"""

import argparse

import torch
from torch import Tensor

import padtorch as pt
from padtorch.channel import Mix, stream_generator
from padtorch.predictors.loading import split_spec

METHODS = ("kalman", "vector-prony", "pad", "pooled-pad", "spectral-pad", "rnn", "hybrid")
MIX = Mix(("A", "B", "C", "D", "E"), delay_spread_ns=(30, 1000), changing=0.3, faulty=0.4)
SNRS_DB = (0.0, 10.0, 20.0, 30.0, 40.0, 100.0)
GROUP = 10  # Users that share a model, an SNR and their faults.


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--users", type=int, default=20_000)
    parser.add_argument("--methods", nargs="+", default=METHODS)
    parser.add_argument("--device", type=torch.device, default="cpu")
    settings = parser.parse_args()
    base, device = pt.Scenario(speed_kmh=(0.0, 120.0)), settings.device
    names = dict.fromkeys(["kalman", *settings.methods])
    predictors = {name: pt.build_predictor(name, base.bs_array, [8]).to(device) for name in names}
    errors: dict[str, list[Tensor]] = {name: [] for name in names}
    for group in range(-(-settings.users // GROUP)):
        generator = stream_generator(0, "test", group)
        h = pt.CDL(MIX.draw(base, generator)).sample(GROUP, 24, generator=generator, device=device)
        faults, snr_db = MIX.draw_faults(pt.Impairments(), generator), SNRS_DB[group % len(SNRS_DB)]
        history = faults.measure(h[:, :16], snr_db, generator=generator)
        for name, predictor in predictors.items():
            errors[name].append(pt.nmse(predictor(history), h[:, -1:], per_user=True).cpu())

    kalman = torch.cat(errors["kalman"])
    print(f"| {len(kalman):,} users | Median (dB) | 99th percentile (dB) | Runaways | Not finite |")
    print("| --- |" + " ---: |" * 4)
    for name, parts in errors.items():
        found = torch.cat(parts)
        runaways, broken = ((found > kalman + 6) & (found > -15)).sum(), (~found.isfinite()).sum()
        figures = f"{found.nanmedian():.1f} | {found.nanquantile(0.99):.1f} | {runaways} | {broken}"
        print(f"| {split_spec(name)[2]} | {figures} |")


if __name__ == "__main__":
    main()
