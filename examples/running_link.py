"""Plot the sum rate of a running link, slot by slot, with and without prediction.

python examples/running_link.py
"""

import argparse

import torch
from matplotlib.figure import Figure

import padtorch as pt

PERIOD = 10  # Slots of 0.5 ms between soundings.
WARM_UP = 24  # Soundings before the plot starts.
COLOURS = {
    "Perfect CSI": "0.6",
    "Tracker": "#882255",
    "SpectralPAD": "#0072B2",
    "No prediction": "0",
}


def main(periods: int, output: str, users: int = 8) -> None:
    scenario, generator = pt.Scenario(speed_kmh=30.0), torch.Generator().manual_seed(0)
    h = pt.CDL(scenario).sample(users, (WARM_UP + periods) * PERIOD + 1, generator=generator)
    slots = [slot / PERIOD for slot in range(1, PERIOD + 1)]
    streams = {
        "Tracker": pt.Tracker(scenario.bs_array, slots),
        "SpectralPAD": pt.Stream(pt.SpectralPAD(scenario.bs_array, slots), history=16),
        "No prediction": pt.Stream(pt.HoldLast(slots), history=1),
    }
    rates: dict[str, list[float]] = {name: [] for name in ("Perfect CSI", *streams)}
    for at in range(WARM_UP + periods):
        sounding = pt.add_noise(h[:, at * PERIOD, None], 20.0, generator=generator)[:, 0]
        actual = h[:, at * PERIOD + 1 : (at + 1) * PERIOD + 1].transpose(0, 1)
        for stream in streams.values():
            stream.push(sounding, time=at)
        if at >= WARM_UP:
            futures = {name: s.predict().transpose(0, 1) for name, s in streams.items()}
            for name, future in {"Perfect CSI": actual, **futures}.items():
                rates[name] += pt.ezf_rate(future, actual).sum(-1).tolist()

    figure = Figure(figsize=(8, 3.2), layout="constrained")
    axes = figure.add_subplot(xlabel="Time (ms)", ylabel="Sum rate (bit/s/Hz)")
    for name, curve in rates.items():
        axes.plot(0.5 * torch.arange(1, len(curve) + 1), curve, label=name, color=COLOURS[name])
        print(f"{name}: {sum(curve) / len(curve):.1f} bit/s/Hz")
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(output, dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--periods", type=int, default=10, help="sounding periods to show")
    parser.add_argument("--output", default="running_link.png", help="the plot")
    main(**vars(parser.parse_args()))
