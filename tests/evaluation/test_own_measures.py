"""A user's own metrics and losses, and several streams, in evaluation and training."""

import csv
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from torch import nn

import padtorch as pt
from padtorch.data import ChannelDataset
from padtorch.evaluation import Case, Results, evaluate, nr_link
from padtorch.training import PredictorModule, fit
from tests.data.test_dataset import whole
from tests.helpers import SMALL, SMALL_FLAGS
from tests.training.test_fit import GRU, QUIET, SHORT, curve, data

CASE = Case(scenario=SMALL, sample_snr_db=20.0, users=24, history=8, horizon=2)
HERE = "tests.evaluation.test_own_measures"


def similarity(predicted, actual):
    return pt.sgcs(predicted, actual, per_user=True)


def error(predicted, actual):
    return pt.nmse(predicted, actual, per_user=True, db=False)


def own_rate(predicted, actual):
    """It has a precoder of its own, and gives ``[user, steps]``."""
    precoder = pt.ezf_precoder(predicted.transpose(0, 1), streams=2)
    return pt.irc_rate(actual.transpose(0, 1), precoder).T


class Decibels(nn.Module):
    def __init__(self, floor=3e-5):
        super().__init__()
        self.floor = floor

    def forward(self, predicted, actual):
        return 10 * (error(predicted, actual) + self.floor).log10()


def test_an_own_metric_gets_what_ours_get(tmp_path):
    methods = {"Held": "hold-last", "Runs": ["pooled-pad", "pooled-pad"]}
    metrics = {"mine": similarity, "own rate": own_rate}
    results = evaluate(methods, CASE, metrics=metrics, streams=2, baseline="Held")
    for row in results.rows:
        assert vars(row.metrics["mine"]) == pytest.approx(vars(row.sgcs))
        assert vars(row.differences["mine"]) == pytest.approx(vars(row.differences["sgcs"]))
        assert 8 * row.metrics["own rate"].value == pytest.approx(row.sum_rate.value, rel=1e-5)
    assert results.rows[1].spread["mine"] == 0
    record = results.records()[1]
    assert record["mine_difference_low"] == pytest.approx(record["sgcs_difference_low"])
    _, _, cell = results.to_markdown(["mine"]).splitlines()[3].strip("| ").rpartition("| ")
    assert cell in results.to_markdown(["sgcs"])
    for text in (results.to_markdown(), results.to_latex(), results._repr_html_()):
        assert "own rate" in text
        assert "2 streams" in text
    (tmp_path / "r.json").write_text(results.to_json(), "utf-8")
    assert Results.load(tmp_path / "r.json").records() == results.records()
    assert '"format_version": 7' in results.to_json()
    assert "metrics" not in evaluate("hold-last", CASE).to_json()


def test_an_aligned_case_forgives_an_own_metric_the_same():
    case = replace(nr_link(Case(scenario=SMALL)), users=8, history=8)
    (row,) = evaluate("hold-last", case, metrics={"mine": error}).rows
    assert row.metrics["mine"].value == pytest.approx(10 ** (row.nmse_db.value / 10), rel=1e-4)


def test_a_config_brings_its_metrics_and_streams(tmp_path):
    text = f"{{users: 8, streams: 2, metrics: {{mine: {{class_path: {HERE}.Decibels}}}}}}"
    (tmp_path / "task.yaml").write_text(text)
    results = evaluate("hold-last", tmp_path / "task.yaml")
    assert (results.metric_names, results.run["streams"]) == (["mine"], 2)


def test_the_streams_of_a_table():
    future = whole(ChannelDataset(CASE, split="test"))["future"][:, -1].unflatten(0, (3, 8))
    expected = pt.ezf_rate(future, future, streams=2).sum(1).mean().item()
    assert evaluate("perfect", CASE, streams=2).rows[0].sum_rate.value == pytest.approx(expected)
    with pytest.raises(ValueError, match="serve at most 8 users"):
        evaluate("perfect", replace(CASE, users_per_drop=12), streams=2)


@pytest.mark.parametrize(
    ("metrics", "message"),
    [
        ({"sgcs": similarity}, "rename that metric"),
        ({"mean": pt.nmse}, r"a value for each user, \[8\]"),
        ({"complex": torch.sub}, "must return a real tensor"),
        ({"absent": "no_such.function"}, "cannot import no_such.function"),
        ({"other": {"class_path": "os.system", "init_args": {"command": "x"}}}, "torch.nn.Module"),
    ],
)
def test_a_wrong_metric_is_named(metrics, message):
    with pytest.raises(ValueError, match=message):
        evaluate("hold-last", CASE, metrics=metrics)


@pytest.mark.pictures
def test_the_command_takes_paths(padtorch):
    flags = [*SMALL_FLAGS, "--users=16", "--streams=2", "--methods", "hold-last", "pad"]
    flags += ["--metrics", f"{{gain: {HERE}.similarity}}", "--baseline=pad", "--columns", "gain"]
    assert "gain" in padtorch("evaluate", *flags, "--sweep={scenario.speed_kmh: [3, 30, 60]}").out
    with Path("results/results.csv").open() as file:
        first = next(csv.DictReader(file))
    assert float(first["gain_difference"]) == pytest.approx(float(first["sgcs_difference"]))
    assert "gain" in Path("results/results.tex").read_text("utf-8")
    assert Results.load("results/results.json").run["streams"] == 2


def test_an_own_loss_trains_as_ours_does(tmp_path):
    def losses(name, loss):
        fit(
            {"predictor": GRU, "loss": loss},
            data(),
            tmp_path / name,
            trainer=QUIET | {"max_epochs": 1},
        )
        return [row["val_loss"] for row in curve(tmp_path / name)]

    ours = losses("ours", "nmse")
    for at, loss in enumerate([Decibels(), f"{HERE}.Decibels", Decibels().forward]):
        assert losses(str(at), loss) == pytest.approx(ours, abs=1e-4)
        assert torch.load(tmp_path / str(at) / "last.ckpt", weights_only=True)


def test_a_loss_with_weights_of_its_own_is_trained_too(tmp_path):
    class Level(nn.Module):
        def __init__(self):
            super().__init__()
            self.level = nn.Parameter(torch.zeros(()))

        def forward(self, predicted, actual):
            return error(predicted, actual) + (self.level - 1) ** 2

    fit(
        {"predictor": GRU, "loss": (loss := Level())},
        data(),
        tmp_path,
        trainer=QUIET | {"max_epochs": 1},
    )
    assert loss.level > 1e-3


def test_the_command_trains_on_a_path_and_on_streams(padtorch):
    flags = [*SHORT, "--trainer.max_epochs=1", "--model.predictor.init_args.hidden=4"]
    padtorch("train", *flags, f"--model.loss={HERE}.error", "--output=own")
    padtorch("train", "--output=own", "--ckpt_path=last", "--trainer.max_epochs=2")
    assert len(curve("own")) == 3
    Path("two.yaml").write_text("streams: 2\n")
    padtorch("train", *flags, "--model.loss=rate", "--config=two.yaml", "--output=two")
    one, two = (curve(name)[0] for name in ("own", "two"))
    assert two["val_pooled_pad_sum_rate"] > 1.1 * one["val_pooled_pad_sum_rate"]
    assert -2 * two["val_loss"] == pytest.approx(two["val_sum_rate"], rel=1e-4)
    padtorch("train", "--model.loss=mse", fails="'nmse', 'rate', 'sgcs'")


def test_a_loss_without_a_gradient_is_refused():
    source = data()
    module = PredictorModule(
        instance=pt.GRU(source.array, 8, hidden=4), loss=lambda *pair: error(*pair).detach()
    )
    with pytest.raises(ValueError, match="the loss has no gradient"):
        module.batch_loss([source.drop("train", 0)])
