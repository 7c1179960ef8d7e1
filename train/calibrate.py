"""Fit the weights of the regressions in SpectralPAD and OffGridPAD, on generated links.

python -m train.calibrate spectral  # SHRINKAGE and ERROR of functional/doppler/calibration.py
python -m train.calibrate off-grid  # _TRUST and _ERROR of functional/off_grid_pad.py; do it second.

It prints the weights, and how the present and the new ones do on users that the fit has not seen.
"""

import argparse
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain
from unittest import mock

import torch
from torch import Tensor

from common import links
from padtorch.channel import Hardware
from padtorch.core.elementary import abs2
from padtorch.core.precision import widen
from padtorch.functional.bins.delay_filter import keep_delay_subspace
from padtorch.functional.doppler import calibration
from padtorch.functional.doppler.bin_fit import fit_bins
from padtorch.functional.off_grid_pad import (
    _ERROR,
    _TRUST,
    error_ratio,
    is_dense,
    off_grid_candidates,
)
from padtorch.functional.repair.alignment import align
from padtorch.metrics.accuracy import turn_onto

MIX = replace(
    links.MIX,
    bs_arrays=((2, 8, 2), (2, 8, 2), (4, 4, 2), (2, 4, 2), (1, 4, 1)),
    ue_polarizations=(1, 2, 2),
    subcarriers=(1, 12, 32, 51, 51, 51),
    sample_periods_ms=(0.5, 0.5, 0.5, 1.0, 2.5),
)
KINDS = ("even", "even", "sounding", "even", "even", "random phases", "sounding")
STEPS, USERS = (1, 2, 4, 8), 4
_DENSE_SEEDS = 10**6  # Where the dense links start in a stream, far from the others.
UNDERSTATED_DB = 4.0  # An error that is this much above the stated one weighs seven times more.


def _on_real_hardware(link: links.Link, seed: int) -> links.Link:
    """Give a link a base station with small errors."""
    size = (0.3, 1.0)[seed % 2]
    hardware = Hardware(size, 10 * size, 2 * size, size / 2, seed=seed)
    history = link.history._replace(data=hardware.apply(link.history.data))
    return link._replace(history=history, target=hardware.apply(link.target))


def _links(stream: str, count: int) -> Iterator[links.Link]:
    for at in range(count):
        samples = (16, 16, 8, 16, 16, 32, 16, 4, 16, 16, 12)[at % 11]
        link = links.draw(KINDS[at % len(KINDS)], stream, at, USERS, STEPS, samples, MIX)
        if at % 13 == 4:  # An array that is not calibrated.
            generator = torch.Generator().manual_seed(at)
            turns = torch.randn(link.array.size, 1, dtype=torch.cfloat, generator=generator).sgn()
            history = link.history._replace(data=link.history.data * turns)
            link = link._replace(history=history, target=link.target * turns)
        if at % 13 in (2, 9):
            link = _on_real_hardware(link, at)
        yield link._replace(history=link.history.checked())


def _dense_links(stream: str, count: int) -> Iterator[links.Link]:
    """Yield NR links, mostly on the densest models. Two in three have handsets, and are aligned."""
    mix = replace(MIX, models=("A", "B", "B", "C", "C", "D"), faulty=0.15, subcarriers=(24, 51, 51))
    for at in range(count):
        kind = "nr" if at % 3 == 0 else "nr handsets"
        link = links.draw(kind, stream, _DENSE_SEEDS + 5 * at, USERS, (4, 8, 13, 20), mix=mix)
        link = _on_real_hardware(link, at) if at % 5 == 1 else link
        data, times, _ = history = link.history.checked()
        if kind == "nr handsets":
            history = history._replace(data=align(data, grid=link.array.grid, times=times))
        yield link._replace(history=history)


def _turned(target: Tensor, onto: Tensor) -> Tensor:
    """Give the target a prediction's phase and timing, which aligning leaves free."""
    turned = turn_onto(target, onto)
    sizes = (abs2(x).mean((2, 3, 4), keepdim=True) for x in (target, turned))
    return turned * torch.div(*sizes).sqrt()


def _parabola(miss: Tensor, change: Tensor) -> Tensor:
    """Return the coefficients, on a last axis, of ``|miss + x change|^2``."""
    miss, change = widen(miss), widen(change)
    return torch.stack([abs2(miss), 2 * (miss.conj() * change).real, abs2(change)], -1)


def _at(parabola: Tensor, x: Tensor) -> Tensor:
    return parabola[..., 0] + x * parabola[..., 1] + x.square() * parabola[..., 2]


def _stacked(rows: list[tuple[Tensor, ...]]) -> list[Tensor]:
    return [torch.cat(column) for column in zip(*rows, strict=True)]


def offset_loss(
    stated: Tensor, real: Tensor, counts: Tensor, extra: Tensor | float = 6.0
) -> Tensor:
    """Return the mean absolute offset in dB, with ``extra`` weight on large understatements."""
    offset = 10 * (real.clamp(min=1e-7) / stated.clamp(min=1e-7)).log10()
    return (offset.abs() + extra * (offset - UNDERSTATED_DB).relu())[counts].mean()


def minimise(loss: Callable[[Tensor], Tensor], size: int, rounds: int = 400) -> Tensor:
    weights = torch.zeros(size, dtype=torch.float64, requires_grad=True)
    optimizer = torch.optim.Adam([weights], lr=0.15)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, rounds)
    for _ in range(rounds):
        optimizer.zero_grad()
        (loss(weights) + 1e-4 * weights.square().sum()).backward()
        optimizer.step()
        schedule.step()
    return weights.detach()


def minimise_by_lbfgs(loss: Callable[[Tensor], Tensor], size: int) -> Tensor:
    """Adam does not settle where the evidence is strongly correlated."""
    weights = torch.zeros(size, dtype=torch.float64, requires_grad=True)
    optimizer = torch.optim.LBFGS([weights], max_iter=400, line_search_fn="strong_wolfe")

    def closure() -> Tensor:
        optimizer.zero_grad()
        (found := loss(weights) + 1e-3 * weights.square().sum()).backward()
        return found

    optimizer.step(closure)
    return weights.detach()


class Spectral:
    """SpectralPAD's fits of some links. The filters of all users share one axis."""

    error_parts, rounds = 2, 400

    @torch.no_grad()
    def __init__(self, stream: str, count: int) -> None:
        self.fits, rows = [], []
        for link in _links(stream, count):
            model = fit_bins(link.history, link.array.grid)
            ahead = torch.tensor(link.steps).double()
            taps, error, signs = model.wiener(ahead)
            truth, found = model.shifted.to_bins(link.target), model.filter(taps, model.bins)
            found = keep_delay_subspace(found, model.bins, model.groups.stats.noise)
            terms = (
                _parabola(-truth, found)
                .reshape(*truth.shape[:2], model.groups.weak.shape[3], -1, 3)
                .sum(2)
            )
            strong = terms.gather(
                2, model.groups.places[:, None, :, None].expand(-1, len(ahead), -1, 3)
            )
            terms = torch.cat([strong, terms.sum(2, True) - strong.sum(2, True)], 2).transpose(1, 2)
            owner = (torch.arange(USERS)[:, None] + USERS * len(rows)).expand(error.shape[:2])
            rows.append(tuple(x.flatten(0, 1) for x in (signs, error, terms, owner)))
            self.fits.append((model, ahead, link))
        self.signs, self.error, self.terms, self.owner = _stacked(rows)
        self.steady = ~torch.cat([link.jumps for *_, link in self.fits])

    def _of_users(self, x: Tensor) -> Tensor:
        return x.new_zeros(len(self.steady), x.shape[1]).index_add(0, self.owner, x)

    def accuracy(self, weights: Tensor) -> Tensor:
        """Return the mean error in dB, over that without shrinkage. Above 0 dB it counts twice."""
        gains = calibration.gains(self.signs, weights)
        shrunk, plain = (
            self._of_users(_at(self.terms, x)) for x in (gains, torch.ones_like(gains))
        )
        power = self._of_users(self.terms[..., 0])
        change = ((shrunk + 1e-6 * power) / (plain + 1e-6 * power)).log10()
        return 10 * (change + (shrunk / power).log10().relu()).mean()

    @torch.no_grad()
    def honesty(self, shrinkage: Tensor) -> Callable[[Tensor], Tensor]:
        """Return the loss of the stated error, for predictions with this shrinkage."""
        with mock.patch.object(calibration, "SHRINKAGE", shrinkage.tolist()):
            misses = (model.forecast(ahead).mean - link.target for model, ahead, link in self.fits)
            real = torch.cat([abs2(miss).mean((2, 3, 4)) for miss in misses])

        def loss(weights: Tensor) -> Tensor:
            stated = self._of_users(calibration.stated_error(self.signs, weights, self.error))
            return offset_loss(stated, real, self.steady)

        return loss


class OffGrid:
    """OffGridPAD's two predictions of some links, and the evidence between them."""

    error_parts, rounds = 3, 600

    @torch.no_grad()
    def __init__(self, stream: str, count: int) -> None:
        rows = []
        for at, link in enumerate(chain(_links(stream, count), _dense_links(stream, count // 3))):
            bins, paths, signs = off_grid_candidates(link.history, link.array.grid, link.steps)
            share = (signs @ torch.tensor(_TRUST).double()).sigmoid().float()[..., None, None, None]
            blend = bins.mean + share * (paths - bins.mean)
            target = link.target if at < count else _turned(link.target, blend)
            terms = _parabola(bins.mean - target, paths - bins.mean).mean((2, 3, 4))
            rows.append((signs, bins.error, terms, ~link.jumps))
        self.signs, self.error, self.terms, self.steady = _stacked(rows)

    def _real(self, trust: Tensor) -> Tensor:
        return _at(self.terms, (self.signs @ trust).sigmoid())

    def accuracy(self, weights: Tensor) -> Tensor:
        """Return the mean error in dB over SpectralPAD's. A loss weighs five times a gain."""
        change = 10 * ((self._real(weights) + 1e-7) / (self.terms[..., 0] + 1e-7)).log10()
        return (change + 4 * change.relu()).mean()

    def honesty(self, trust: Tensor) -> Callable[[Tensor], Tensor]:
        """Return the loss of the stated error, for the blend with these weights."""
        real, share = self._real(trust), (self.signs @ trust).sigmoid()
        # A few dense users fail without any sign. Fearing that would overstate the error of all.
        extra = torch.where(is_dense(self.signs), 1.0, 6.0)
        return lambda w: offset_loss(
            self.error * error_ratio(self.signs, share, w), real, self.steady, extra
        )


def fit(data: Spectral | OffGrid) -> tuple[Tensor, Tensor]:
    first = minimise(data.accuracy, data.signs.shape[-1], data.rounds)
    search = minimise if isinstance(data, Spectral) else minimise_by_lbfgs
    return first, search(data.honesty(first), len(first) * data.error_parts)


def main(method: str, count: int | None) -> None:
    kind, usual, present = {
        "spectral": (Spectral, 600, (calibration.SHRINKAGE, calibration.ERROR)),
        "off-grid": (OffGrid, 240, (_TRUST, _ERROR)),
    }[method]
    fitted = fit(kind("train", count or usual))
    print(*(tuple(x.round(decimals=2).tolist()) for x in fitted), sep="\n", flush=True)
    held_out = kind("validation", (count or usual) // 4)
    for name, (first, second) in (
        ("Present", [torch.tensor(x).double() for x in present]),
        ("New", fitted),
    ):
        gain, offset = held_out.accuracy(first), held_out.honesty(first)(second)
        print(f"{name} weights: accuracy {gain:.2f} dB, offset of the stated error {offset:.2f} dB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("method", choices=("spectral", "off-grid"))
    parser.add_argument("--count", type=int, help=f"links of {USERS} users each")
    main(**vars(parser.parse_args()))
