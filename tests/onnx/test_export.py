"""Predictors and users' networks in ONNX Runtime. `pytest -m onnx` runs the slow ones."""

import importlib.util

import pytest
import torch
from torch import nn

import padtorch as pt
from padtorch.onnx import rules
from padtorch.onnx.pairs import Pair
from tests.helpers import ARRAY, SMALL, assert_near, channel, seeded, waves, white
from tests.onnx.helpers import assert_portable, loaded

slow = pytest.mark.onnx
TIMES = torch.tensor([0, 1.3, 1.9, 3.2, 4.0, 5.1, 5.6, 7.0]).double()


def built(name, horizon=(2,)):
    return pt.build_predictor(name, ARRAY, list(horizon))


def future_of(found):
    return torch.view_as_complex(found["future"])


@pytest.mark.parametrize(
    "name",
    [
        *("hold-last", "pooled-pad", "rnn"),
        *(
            pytest.param(name, marks=slow)
            for name in (
                *("wiener", "wiener-ar1", "kalman", "scalar-prony", "vector-prony", "pad"),
                *("spectral-pad", "hybrid", "neural-pad"),
                *(f"padtorch.{x}" for x in ("GRU", "LSTM", "CNN", "Transformer")),
            )
        ),
    ],
)
def test_a_predictor_is_as_good_on_other_users(name, tmp_path):
    predictor, path = built(name), tmp_path / "model.onnx"
    pt.export_onnx(predictor, (channel(4, 8),), path)
    graph, run = assert_portable(path), loaded(path)
    assert [x.name for x in graph.input] == ["history"]
    assert [x.name for x in graph.output] == ["future", "error"][
        : 1 + hasattr(predictor, "forecast")
    ]
    h = channel(4, 10, None, seed=1) * 1e-6
    noisy = pt.add_noise(h[:, :8], 20.0, generator=seeded(), power=1e-12)
    found, expected = future_of(run(history=noisy)), predictor(noisy)
    assert pt.nmse(found, h[:, -1:]) == pytest.approx(pt.nmse(expected, h[:, -1:]).item(), abs=0.05)
    assert pt.nmse(found, expected) < -40

    wave, still = waves([[0.11, 0.2, 0.1, -0.1]], range(10)).to(h), torch.ones_like(h[0])
    exact = torch.stack([h[0] * 1e6, still, wave, 0 * still])
    found = future_of(run(history=exact[:, :8]))
    with pt.precision("single"):
        errors = (
            pt.nmse(x[:3], exact[:3, -1:], per_user=True) for x in (found, predictor(exact[:, :8]))
        )
    assert (next(errors) < next(errors).clamp(min=-35) + 1).all()
    assert not found[3].any()


def sounded(seed, hops=1):
    """Return handsets' soundings through a response, their times and mask, and the future."""
    model, generator = pt.CDL(SMALL), seeded(seed)
    times = TIMES + 0.2 * torch.rand(2, 8, generator=generator)
    h = model.at(model.rays(2, generator=generator), torch.cat([times, times[:, -1:] + 2], 1))
    h = h * RESPONSE
    observed = (torch.arange(8) != 2 + seed).view(1, 8, 1, 1, 1).repeat(2, 1, 1, 1, 1)
    if hops > 1:
        observed = observed & (
            (torch.arange(20) < 10) == (torch.arange(8) % 2 == 0).view(8, 1, 1, 1)
        )
    history = pt.Impairments(phase_deg=180.0).measure(h[:, :8], 20.0, generator=generator)
    return {"history": history * observed, "times": times, "observed": observed}, h[:, 8:]


RESPONSE = torch.polar(torch.ones(16, 20), white(16, 1).real.float().expand(16, 20))


@slow
@pytest.mark.parametrize(
    ("build", "hops"),
    [
        (lambda: pt.Aligned(built("spectral-pad")), 1),
        (lambda: pt.Aligned(built("neural-pad")), 1),
        (lambda: pt.Aligned(pt.Resampled(built("pooled-pad"), samples=8)), 1),
        (lambda: pt.Aligned(built("spectral-pad")), 2),
    ],
    ids=["spectral", "neural", "resampled", "hops"],
)
def test_aligned_and_calibrated_with_a_sounding(build, hops, tmp_path):
    predictor = pt.Calibrated(build(), RESPONSE)
    pt.export_onnx(predictor, tuple(sounded(0, hops)[0].values()), tmp_path / "model.onnx")
    assert_portable(tmp_path / "model.onnx")
    given, future = sounded(1, hops)
    found = loaded(tmp_path / "model.onnx")(**given)
    assert pt.aligned_nmse(future_of(found), future) < (-15 if hops == 1 else -5)
    with pt.precision("single"):
        assert pt.nmse(future_of(found), predictor(**given)) < -40
        if "error" in found:
            assert_near(found["error"], predictor.forecast(**given).error, 0.01)


@slow
@pytest.mark.parametrize(
    "build",
    [
        lambda: built("pooled-pad", [0.5, 2]),
        lambda: pt.Aligned(pt.FillGaps(built("pooled-pad"))),
        lambda: built("spectral-pad"),
    ],
    ids=["fractions", "filled", "spectral"],
)
def test_a_free_number_of_users(build, tmp_path):
    predictor, history = build(), channel(5, 8, seed=1)
    pt.export_onnx(predictor, channel(1, 8), tmp_path / "model.onnx", free_users=True)
    assert (
        pt.nmse(future_of(loaded(tmp_path / "model.onnx")(history=history)), predictor(history))
        < -35
    )


@slow
@pytest.mark.parametrize(
    "build",
    [
        lambda: pt.AlongFrequency(ARRAY, 2, frequencies=range(20, 24)),
        lambda: pt.Calibrated(pt.NearestTone(pt.HoldLast(1), [3.2, 25]), RESPONSE),
        lambda: pt.PAD(ARRAY, 2, energy=0.99),
        lambda: pt.VectorProny(2, fit="subcarrier"),
        lambda: pt.FIRWiener(2, model="jakes", speed_kmh=30.0),
        lambda: pt.PooledPAD(ARRAY, 2, learnable=True, grids=2),
        lambda: pt.Aligned(pt.HoldLast(1), per_antenna=True),
        lambda: pt.Aligned(pt.HoldLast(1), per_rx=True, tones=range(2, 18)),
        lambda: pt.Aligned(pt.HoldLast(1), per_tone=True),
    ],
    ids=["along", "nearest", "energy", "fit", "jakes", "grids", "antenna", "rx", "tone"],
)
def test_other_predictors_and_options(build, tmp_path):
    predictor, history = build(), channel(2, 8, seed=1)
    pt.export_onnx(predictor, channel(2, 8), tmp_path / "model.onnx")
    assert_portable(tmp_path / "model.onnx")
    found = future_of(loaded(tmp_path / "model.onnx")(history=history))
    assert pt.nmse(found, predictor(history)) < -35


class Mine(nn.Module):
    """A user's network, with a complex weight, dropout, and a second input and output."""

    def __init__(self):
        super().__init__()
        self.hold, self.gain = pt.HoldLast(1), nn.Parameter(white(20, dtype=torch.complex64))
        layers = nn.Conv2d(2, 2, 3, padding=1), nn.BatchNorm2d(2), nn.GELU(), nn.Dropout()
        self.net, self.norm = nn.Sequential(*layers), nn.LayerNorm(20)

    def forward(self, history, speed):
        held = self.hold(history)[:, 0] * self.gain
        weight = self.norm(self.net(held.abs())).softmax(-1) * speed[:, None, None, None]
        return {"beam": held * weight, "power": weight.sum((1, 2, 3))}


def test_a_users_network_with_a_free_number_of_users(tmp_path):
    mine, path = Mine(), tmp_path / "mine.onnx"
    example = {"speed": torch.ones(1).double(), "history": channel(1, 3)}
    pt.export_onnx(mine, example, path, free_users=True)
    assert mine.training
    assert {x.type.tensor_type.shape.dim[0].dim_param for x in assert_portable(path).output} == {
        "users"
    }
    given = {"history": channel(5, 3, seed=1), "speed": torch.arange(5.0)}
    found, expected = loaded(path)(**given), mine.eval()(**given)
    assert_near(torch.view_as_complex(found["beam"]), expected["beam"], 1e-5)
    assert_near(found["power"], expected["power"], 1e-5)


class Stating(nn.Module):
    """A user's forecaster, with the order of arguments that ``Aligned`` has."""

    def forward(self, history, missing=None, times=None, observed=None):
        return self.forecast(history, times, observed).mean

    def forecast(self, history, times=None, observed=None):
        return pt.Forecast((history * observed).sum(1, keepdim=True), times[-1:] - times[:1])


@pytest.mark.parametrize("skipped", [(), (None,)])
def test_a_sounding_follows_the_history_and_the_error_comes_out(tmp_path, skipped):
    history, observed = channel(8, 8), (TIMES > 2).view(8, 1, 1, 1)
    pt.export_onnx(
        Stating(), (history, *skipped, TIMES, observed), tmp_path / "m.onnx", free_users=True
    )
    found = loaded(tmp_path / "m.onnx")(history=history[:3], times=2 * TIMES, observed=~observed)
    assert_near(future_of(found), history[:3, :3].sum(1, keepdim=True), 1e-6)
    assert found["error"].tolist() == [14]


class Applying(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, history):
        return self.function(history)


@pytest.mark.parametrize(
    ("function", "named"),
    [
        (torch.tanh, "aten.tanh.default on complex"),
        (torch.linalg.svdvals, "aten._linalg_svd.default on complex"),
        (lambda x: torch.linalg.eigvalsh(x.real[..., :16]), "aten._linalg_eigh"),
        (lambda x: x.real.contiguous().view(torch.int32), "aten.view.dtype"),
        (lambda x: x.real + torch.randn(20), "output future differs from the module's"),
        (lambda x: x.real.double() + 1e9 - 1e9, "output future differs from the module's"),
    ],
)
def test_nothing_is_guessed(tmp_path, function, named):
    with pytest.raises(ValueError, match=named), torch.random.fork_rng(devices=[]):
        pt.export_onnx(Applying(function), (channel(1, 2),), tmp_path / "m.onnx")
    assert not list(tmp_path.iterdir())


def test_a_wrong_rule_keeps_the_old_file(tmp_path, monkeypatch):
    wrong = rules.COMPLEX | {"_conj": lambda x: Pair(x.re, -0.97 * x.im)}
    monkeypatch.setattr(rules, "COMPLEX", wrong)
    (path := tmp_path / "m.onnx").write_text("precious")
    module = Applying(lambda x: 2 * x.conj())
    with pytest.raises(FileExistsError, match="overwrite"):
        pt.export_onnx(module, (channel(1, 2),), path)
    with pytest.raises(ValueError, match=r"differs from the module's by -3\d dB"):
        pt.export_onnx(module, (channel(1, 2),), path, overwrite=True)
    assert path.read_text() == "precious"


def test_what_cannot_be_exported_is_named(tmp_path, monkeypatch):
    history, path, hold = channel(1, 8), tmp_path / "m.onnx", pt.HoldLast(1)
    for module, inputs, text in (
        (pt.Aligned(pt.OffGridPAD(ARRAY, 1)), history, "OffGridPAD cannot be exported"),
        (pt.Tracker(ARRAY, 1), history, "found Tracker"),
        (hold, (history, TIMES), "put Resampled around it"),
        (hold, history.numpy(), "inputs must be a tuple of tensors"),
        (hold, history.real, "must be complex64"),
        (built("spectral-pad"), (history, [0, 1]), "times must be a tensor"),
    ):
        with pytest.raises((TypeError, ValueError), match=text):
            pt.export_onnx(module, inputs, path)
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: name != "onnxscript" or None)
    with pytest.raises(ImportError, match=r"needs onnxscript; .*\[onnx\]"):
        pt.export_onnx(hold, history, path)
    monkeypatch.setattr(torch, "__version__", torch.torch_version.TorchVersion("2.6.0"))
    with pytest.raises(RuntimeError, match=r"needs torch 2\.9 or later, found 2\.6"):
        pt.export_onnx(hold, history, path)
