"""Runs that repeat, outputs that keep their scale, and errors that name their cause."""

import pytest
import torch
from torch import nn

import padtorch as pt
from padtorch.io import read_weights
from padtorch.training import fit
from tests.helpers import ARRAY, channel
from tests.training.test_fit import QUIET, Crash, curve, data

ONE_EPOCH = QUIET | {"max_epochs": 1}


class Taps(nn.Module):
    """A filter over the history. ``mix`` maps the weights and the times to its taps."""

    def __init__(self, dtype=torch.float32, start=1 / 16):
        super().__init__()
        self.weight = nn.Parameter(torch.full((8, 16), start, dtype=dtype))

    def forward(self, history, times):
        return torch.einsum("st,utrxf->usrxf", self.mix(history, times), history)

    def mix(self, history, times):
        return self.weight + 0j


class Dropping(Taps):
    def mix(self, history, times):
        return nn.functional.dropout(self.weight, 0.5, self.training) + 0j


def test_dropout_follows_the_seed_also_in_a_resumed_run(tmp_path):
    def run(name, seed=1, callbacks=(), **resume):
        torch.rand(1)  # The caller's state differs each time.
        state, trainer = torch.get_rng_state(), QUIET | {"max_epochs": 2, "callbacks": [*callbacks]}
        fit(f"{__name__}.Dropping", data(seed=seed), tmp_path / name, trainer=trainer, **resume)
        assert torch.equal(torch.get_rng_state(), state)
        return curve(tmp_path / name)

    first, other = run("first"), run("other", seed=2)
    with pytest.raises(RuntimeError, match="power cut"):
        run("resumed", callbacks=[Crash()])
    assert run("second") == run("resumed", ckpt_path="last") == first
    assert other[0]["val_loss"] == first[0]["val_loss"]  # The same set, before the first step.
    assert other[1]["val_loss"] != first[1]["val_loss"]


def test_a_run_of_an_earlier_release_keeps_its_validation_set(tmp_path):
    fit(Taps(), data(seed=3, validation_seed=3), tmp_path, trainer=ONE_EPOCH)
    checkpoint = torch.load(tmp_path / "last.ckpt", weights_only=True)
    del checkpoint["callbacks"]["Report"]["settings"]["data"]["validation_seed"]
    torch.save(checkpoint, tmp_path / "last.ckpt")
    fit(Taps(), data(seed=3), tmp_path, trainer=QUIET | {"max_epochs": 2}, ckpt_path="last")
    fit(Taps(), data(seed=3), tmp_path / "new", trainer=ONE_EPOCH)
    (resumed,) = {row["val_pooled_pad_nmse_db"] for row in curve(tmp_path)}
    assert curve(tmp_path / "new")[0]["val_pooled_pad_nmse_db"] != resumed


class Loud(nn.Module):
    def __init__(self):
        super().__init__()
        self.log_gain = nn.Parameter(torch.tensor(1.45))  # 12.6 dB.

    def forward(self, history):
        return self.log_gain.exp() * history[:, -1:].expand(-1, 8, -1, -1, -1)


@pytest.mark.parametrize("loss", ["nmse", "sgcs", "rate"])
def test_an_aligned_output_gets_the_scale_of_the_newest_sounding(loss, tmp_path):
    model = {"predictor": (module := Loud()), "loss": loss, "learning_rate": 0.09}
    fit(model, data(align=True, epoch_batches=26, users=2), tmp_path, trainer=ONE_EPOCH)
    assert abs(20 * module.log_gain.exp().log10()) < 1.5


class Root(Taps):
    def mix(self, history, times):
        return (self.weight * (times[0] < 0)).sqrt() + 0j


def test_a_nan_gradient_stops_the_run_at_once(tmp_path):
    with pytest.raises(ValueError, match=r"at step 1 the loss is finite.*of weight.*exact zero"):
        fit(module := Root(), data(), tmp_path, trainer=ONE_EPOCH)
    assert module.weight.isfinite().all()


def test_complex_weights_train_in_double_precision(tmp_path):
    module, trainer = Taps(torch.complex64), ONE_EPOCH | {"precision": "64-true"}
    weights = read_weights(fit(module, data(), tmp_path, trainer=trainer))[0]
    assert weights["weight"].imag.any()


class Halves(Taps):
    def mix(self, history, times):
        return torch.complex(*[nn.functional.linear(self.weight, torch.eye(16))] * 2)


class Timed(Taps):
    def mix(self, history, times):
        return nn.functional.linear(times, self.weight)


@pytest.mark.parametrize(
    ("module", "precision", "advice"),
    [(Halves(), "bf16-mixed", r"call \.float\(\)"), (Timed(), "32-true", r"times\.to\(history")],
)
def test_a_clash_of_precisions_names_its_cause(module, precision, advice, tmp_path):
    with pytest.raises(ValueError, match=advice):
        fit(module, data(), tmp_path, trainer=ONE_EPOCH | {"precision": precision})


@pytest.mark.parametrize(
    "use",
    [
        lambda x: pt.PooledPAD(x, 1),
        lambda x: pt.Scenario(bs_array=x),
        lambda x: pt.ChannelFile(channel(), array=x),
    ],
)
def test_sionnas_array_is_told_from_ours(use):
    theirs = type("PanelArray", (), {"__module__": "sionna.phy.channel.tr38901.antenna"})()
    with pytest.raises(TypeError, match=r"a padtorch\.PanelArray, found sionna\.phy.*build one"):
        use(theirs)
    use(ARRAY)
