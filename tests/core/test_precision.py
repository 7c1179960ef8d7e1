"""Single precision: no double in it, little loss, no NaN, and nothing changed outside it."""

import threading

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import padtorch as pt
from padtorch.core.precision import is_single
from padtorch.core.threads import run_on_workers
from padtorch.evaluation import Case, Results, evaluate
from tests.helpers import (
    ARRAY,
    PATHS,
    SMALL,
    SMALL_FLAGS,
    UNEVEN,
    channel,
    measured,
    seeded,
    waves,
    white,
)

NAMES = (
    "wiener",
    "kalman",
    "vector-prony",
    "pad",
    "pooled-pad",
    "spectral-pad",
    "hybrid",
    "neural-pad",
)
OTHERS = ("hold-last", "wiener-ar1", "scalar-prony", "rnn", "padtorch.CNN", "along-frequency")
HOPS = (torch.arange(20) < 10) == (torch.arange(8) % 2 == 0).view(8, 1, 1, 1)


class Doubles(TorchDispatchMode):
    """Finds the most entries that any result in double precision has."""

    largest = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        found = operation(*args, **(kwargs or {}))
        for x in tree_leaves(found):
            if isinstance(x, torch.Tensor) and x.dtype in (torch.float64, torch.complex128):
                self.largest = max(self.largest, x.numel())
        return found


def built(name, array=ARRAY, horizon=(8,)):
    return pt.build_predictor(name, array, list(horizon)).eval().requires_grad_(False)


def through_a_stream(history):
    stream = pt.Stream(built("spectral-pad"), 8)
    for sample, time in zip(history.unbind(1), UNEVEN, strict=True):
        stream.push(sample, time)
    return stream.predict()


RUNS = {name: lambda h, name=name: built(name, horizon=(2, 2.5))(h) for name in NAMES + OTHERS} | {
    "soundings": lambda h: pt.Aligned(built("neural-pad"))(h, times=UNEVEN, observed=HOPS),
    "repairs": lambda h: pt.Aligned(pt.FillGaps(built("pad")), per_antenna=True)(h),
    "resampling": lambda h: pt.Resampled(built("pooled-pad"))(h, UNEVEN, HOPS),
    "calibrating": lambda h: pt.Calibrated(
        built("pad"), pt.estimate_response(h, ARRAY, align=True)
    )(h),
    "stream": through_a_stream,
}


@pytest.mark.parametrize("name", RUNS)
def test_only_the_times_are_in_double_precision(name):
    history = channel(2, 8)
    with pt.precision("single"), Doubles() as doubles:
        found = RUNS[name](history)
    assert doubles.largest <= 2 * 8
    assert found.dtype == torch.complex64
    assert found.isfinite().all()


def test_by_default_there_is_more_also_after_a_block():
    predictor, history = built("pooled-pad"), channel(2, 8)
    before = predictor(history)
    with pytest.raises(ValueError, match="precision must be one of"), pt.precision("half"):
        pass
    with pt.precision("single"):
        assert not torch.equal(predictor(history), before)
        assert predictor(history.cdouble()).dtype == torch.complex128
        with pt.precision("mixed"), Doubles() as doubles:
            assert torch.equal(predictor(history), before)
    assert doubles.largest > 1000
    assert torch.equal(predictor(history), before)


def test_it_follows_the_work_into_threads(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    both, seen = threading.Barrier(2, timeout=20), []
    with pt.precision("single"):
        run_on_workers([lambda: seen.append(both.wait() >= 0 and is_single())] * 2)
    assert seen == [True, True]


@pytest.mark.parametrize("name", NAMES)
def test_at_30_db_little_is_lost_and_clean_samples_do_better(name):
    predictor, (clean, future) = built(name, pt.PanelArray()), measured(4, snr_db=None)
    noisy = pt.add_noise(clean, 30.0, generator=seeded())
    with pt.precision("single"):
        at_30, at_clean = (pt.nmse(predictor(x), future) for x in (noisy, clean))
    assert at_30 < pt.nmse(predictor(noisy), future) + 0.25
    assert at_clean < at_30 - 1


def exact(samples):
    """Return static users, waves on and off the grid, and several paths, with 8 more samples."""
    cycles = [[[doppler, 0, 0, 0]] for doppler in (0, 0.002, 0.03, 0.25)]
    return torch.stack([waves(x, range(samples + 8)) for x in (*cycles, PATHS[:1], PATHS)]).cfloat()


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("samples", [16, 40])
def test_exact_waves_are_no_worse_than_noisy_ones(name, samples):
    h, predictor = exact(samples), built(name)
    noisy = pt.add_noise(h[:, :samples], 30.0, generator=seeded())
    with pt.precision("single"):
        errors = [pt.nmse(predictor(x), h[:, -1:], per_user=True) for x in (h[:, :samples], noisy)]
    assert (errors[0] < errors[1].clamp(min=-35) + 1).all()


@pytest.mark.parametrize("name", [*NAMES, "rnn", "repairs", "soundings"])
def test_gradients_stay_finite(name):
    spike = torch.zeros(1, 8, 2, 16, 20, dtype=torch.complex64)
    spike[0, -1, 0, 0, 0] = 1
    burst = channel(1, 8) * torch.tensor([1] * 7 + [1e4]).view(8, 1, 1, 1)
    odd = exact(0)[[0, 3, 5]], spike, 0 * spike, burst, white(1, 8, 2, 16, 20).cfloat()
    history = torch.cat(odd).requires_grad_()
    with pt.precision("single"):
        future = RUNS[name](history)
    heard = future.isfinite().flatten(1).all(1)
    assert heard.sum() >= 7 - 2 * (name not in NAMES)  # To a repair, all-zero samples are lost.
    future[heard].abs().square().sum().backward()
    assert history.grad[heard].isfinite().all()


def test_what_keeps_its_double_precision_gives_the_same():
    def results():
        h, tracker = channel(2, 13), pt.Tracker(ARRAY, 1, max_paths=8)
        for sample in h.unbind(1):
            tracker.push(sample)
        searched = pt.OffGridPAD(ARRAY, 1, max_paths=8, rounds=1)(h[:, :8], UNEVEN)
        case = Case(scenario=SMALL, users=2, sample_snr_db=20.0, history=4, horizon=2)
        bound = torch.tensor(evaluate("bound", case).rows[0].sum_rate.value)
        scores = pt.ezf_rate(h[:, 0], h[:, 1]), pt.aligned_nmse(h[:, :1], h[:, 1:2])
        return h, tracker.predict(), searched, bound, *scores, pt.sgcs(h[:, :1], h[:, 1:2])

    with pt.precision("single"):
        found = results()
    assert [torch.equal(*pair) for pair in zip(found, results(), strict=True)] == [True] * 7


def test_rounded_products_are_refused(monkeypatch):
    monkeypatch.setattr("padtorch.core.precision.reduced_products", lambda on_cpu: True)
    with pt.precision("single"), pytest.raises(ValueError, match="set_float32_matmul_precision"):
        built("pad")(channel())


def test_the_commands_take_it(padtorch):
    pt.write_channels("in.npy", history := channel(2, snr_db=None))
    single = "--precision", "single"
    padtorch("predict", "in.npy", "--output", "o.npy", "--array.cols", 4, *single)
    found, predictor = torch.from_numpy(np.load("o.npy")), pt.PooledPAD(ARRAY, 8)
    with pt.precision("single"):
        expected = predictor(history)
    assert pt.nmse(found, expected) < pt.nmse(found, predictor(history)) - 10
    task = *SMALL_FLAGS, "--users", 2, "--scenario.speed_kmh", 30, "--methods", "pooled-pad"
    for name, flags in (("single", single), ("mixed", ())):
        padtorch("evaluate", *task, "--output", name, *flags)
    single_run, mixed_run = (Results.load(f"{name}/results.json") for name in ("single", "mixed"))
    assert single_run.rows[0].nmse_db.value > mixed_run.rows[0].nmse_db.value + 10
    assert (single_run.run["precision"], "precision" in mixed_run.run) == ("single", False)
    padtorch(
        "train",
        *SMALL_FLAGS,
        "--model.predictor",
        f"{__name__}.OnlyInSingle",
        "--trainer.max_steps",
        1,
        "--data.validation_drops",
        1,
        *single,
    )


class OnlyInSingle(torch.nn.Module):
    def __init__(self, horizon):
        super().__init__()
        self.hold, self.gain = pt.HoldLast(horizon), torch.nn.Parameter(torch.ones(()))

    def forward(self, history):
        assert is_single()
        return self.gain * self.hold(history)
