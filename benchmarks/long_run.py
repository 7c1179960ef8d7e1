"""Follow one user for long, and show the tracker's error, memory and time as the run goes on."""

import argparse
import time

import torch

import padtorch as pt


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--soundings", type=int, default=10_000)
    parser.add_argument("--align", action="store_true", help="a handset that loses its phase")
    settings = parser.parse_args()
    count, metric = settings.soundings // 5, pt.aligned_nmse if settings.align else pt.nmse
    handset = pt.Impairments(180.0, 0.5) if settings.align else pt.Impairments()
    # The user drives in a circle, so that the rays keep drifting and the scatterers stay near.
    dynamics = pt.Dynamics(drift=True, turn_deg_s=72.0)
    model, generator = pt.CDL(pt.Scenario(speed_kmh=30.0, dynamics=dynamics)), torch.Generator()
    rays, array = model.rays(1, generator=generator), model.scenario.bs_array
    tracker, spectral = pt.Tracker(array, [8], settings.align), pt.SpectralPAD(array, [8])
    per_bin = pt.Aligned(spectral) if settings.align else spectral
    print("| Soundings | NMSE (dB) | SpectralPAD's | State (MB) | Mean (ms) | Slowest push (ms) |")
    print("| --- |" + " ---: |" * 5)
    for first in range(0, 5 * count, count):
        clean = model.at(rays, torch.arange(first, first + count + 8))
        noisy = handset.measure(clean, 20.0, generator=generator)
        pushes, predictions, errors = [], [], []
        for at in range(count):
            start = time.perf_counter()
            tracker.push(noisy[:, at])
            pushes.append(time.perf_counter() - start)
            if at >= 16 and at % 25 == 0:
                start = time.perf_counter()
                found = tracker.predict()
                predictions.append(time.perf_counter() - start)
                pair = found, per_bin(noisy[:, at - 15 : at + 1])
                errors.append([metric(x, clean[:, at + 8, None], db=False) for x in pair])
        ours, theirs = 10 * torch.tensor(errors).mean(0).log10()
        size = sum(x.nbytes for x in tracker.state_dict().values()) / 1e6
        mean = 1e3 * (sum(pushes) / count + sum(predictions) / len(predictions))
        cells = f"{ours:.1f} | {theirs:.1f} | {size:.1f} | {mean:.0f} | {1e3 * max(pushes):.0f}"
        print(f"| to {first + count:,} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
