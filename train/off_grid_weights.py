"""Fit the ten weights with which OffGridPAD blends its two predictions and states its error.

It prints ``_TRUST`` and ``_ERROR`` for padtorch/functional/off_grid_pad.py, and how both the
present and the new weights do on users that the fit has not seen.
"""

import argparse
import warnings

import torch
from torch import Tensor

import padtorch as pt
from padtorch.channel import Mix, stream_generator
from padtorch.core.history import History
from padtorch.functional import abs2
from padtorch.functional.off_grid_pad import _ERROR, _TRUST, off_grid_candidates

MIX = Mix(
    ("A", "B", "C", "D", "E"),
    bs_arrays=((2, 8, 2), (2, 8, 2), (4, 4, 2), (2, 4, 2), (1, 4, 1)),
    ue_polarizations=(1, 2, 2),
    subcarriers=(12, 32, 51, 51),
    sample_periods_ms=(0.5, 0.5, 0.5, 1.0, 2.5),
    delay_spread_ns=(30, 1000),
    changing=0.3,
    faulty=0.3,
)
SNRS_DB = (0.0, 10.0, 20.0, 20.0, 30.0, 40.0, 100.0)
STEPS, USERS = [1, 2, 4, 8], 4


@torch.no_grad()
def examples(stream: str, drops: int) -> list[Tensor]:
    """Return, for each user and step, the evidence, the per-bin error, and the blend's error.

    The last is a parabola in the paths' share, given by its three coefficients.
    """
    rows = []
    for drop in range(drops):
        generator, samples = stream_generator(0, stream, drop), (16, 16, 8, 16, 32)[drop % 5]
        scenario = MIX.draw(pt.Scenario(speed_kmh=(0.0, 90.0)), generator)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Some users alias, on purpose.
            h = pt.CDL(scenario).sample(USERS, samples + max(STEPS), generator=generator)
        if drop % 9 == 4:  # An array that is not calibrated.
            h = h * torch.randn(h.shape[3], 1, dtype=h.dtype, generator=generator).sgn()
        faults, snr_db = MIX.draw_faults(pt.Impairments(), generator), SNRS_DB[drop % len(SNRS_DB)]
        history = faults.measure(h[:, :samples], snr_db, generator=generator)
        bins, paths, evidence = off_grid_candidates(History(history), scenario.bs_array.grid, STEPS)
        miss, change = bins.mean - h[:, [samples - 1 + step for step in STEPS]], paths - bins.mean
        terms = abs2(miss), 2 * (miss.conj() * change).real, abs2(change)
        rows.append((evidence, bins.error, torch.stack([x.mean((2, 3, 4)) for x in terms], -1)))
    return [torch.cat(column).flatten(0, 1).double() for column in zip(*rows, strict=True)]


def losses(data: list[Tensor], trust: Tensor, error: Tensor) -> tuple[Tensor, Tensor]:
    """Return the blend's mean error in dB over the per-bin model's, and the stated rms offset."""
    evidence, stated, parabola = data
    share = (evidence @ trust).sigmoid()
    real = parabola[:, 0] + share * parabola[:, 1] + share.square() * parabola[:, 2]
    offset_db = 10 * (stated * (evidence @ error).exp() / real.detach()).log10()
    return 10 * (real / parabola[:, 0]).log10().mean(), offset_db.square().mean().sqrt()


def fit(data: list[Tensor]) -> tuple[Tensor, Tensor]:
    trust, error = (torch.zeros(len(_TRUST), dtype=torch.float64, requires_grad=True) for _ in "te")
    optimizer = torch.optim.Adam([trust, error], lr=0.02)
    for _ in range(1500):
        optimizer.zero_grad()
        (sum(losses(data, trust, error)) + 1e-3 * trust.square().sum()).backward()
        optimizer.step()
    return trust.detach(), error.detach()


def main(drops: int) -> None:
    fitted, held_out = fit(examples("train", drops)), examples("validation", max(1, drops // 3))
    for name, weights in zip(("_TRUST", "_ERROR"), fitted, strict=True):
        print(f"{name} = {tuple(weights.round(decimals=2).tolist())}")
    for name, pair in (("Present", torch.tensor([_TRUST, _ERROR]).double()), ("New", fitted)):
        gain, offset = losses(held_out, *pair)
        print(f"{name} weights: {gain:.2f} dB over SpectralPAD; stated error {offset:.2f} dB rms")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--drops", type=int, default=180, help=f"of {USERS} users each")
    main(parser.parse_args().drops)
