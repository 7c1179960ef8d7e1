"""One name stands for one number in every output, and a model is billed for its own work."""

import csv
import json
from dataclasses import replace

import numpy as np
import pytest
import torch

import padtorch as pt
from padtorch.data.sources import GeneratedSource
from padtorch.evaluation import Case, Estimate, Results, evaluate, nr_link, write_report
from padtorch.io.options import Repairs
from tests.helpers import ARRAY, SMALL, channel

LINK = replace(nr_link(Case(scenario=SMALL)), users=12, users_per_drop=4)


def copy_last(history):
    return history[:, -1:].expand(-1, 6, -1, -1, -1)


@pytest.fixture(scope="module")
def results():
    methods = ["perfect", "hold-last", "neural-pad", copy_last]
    return evaluate(methods, LINK, baseline="hold-last", flops=True)


def test_every_output_has_the_aligned_nmse(results, tmp_path):
    write_report(results, tmp_path, ["nmse_db", "p99_nmse_db"], plot_formats=())
    _, held, row, _ = results.rows
    value, gain = row.aligned_nmse_db.value, row.aligned_nmse_db.value - held.aligned_nmse_db.value
    assert value < -12
    with (tmp_path / "results.csv").open() as file:
        line = list(csv.DictReader(file))[2]
    for record in (line, results.records()[2]):
        assert float(record["nmse_db"]) == value
        assert float(record["nmse_db_difference"]) == pytest.approx(gain)
        assert value < float(record["p99_nmse_db"]) < 0
        assert 10 * np.log10(float(record["mean_nmse"])) == pytest.approx(value, abs=0.1)
    stored = json.loads((tmp_path / "results.json").read_text())
    assert (stored["format_version"], stored["rows"][2]["nmse_db"]["value"]) == (5, value)
    assert Results.load(tmp_path / "results.json").to_json() == results.to_json()
    assert f"| NeuralPAD | {value:.1f} ±" in (tmp_path / "results.md").read_text("utf-8")
    assert rf"NeuralPAD & $\mathbf{{{value:.1f}}}" in (tmp_path / "results.tex").read_text()
    curves = {x.get_label(): x.get_ydata() for x in results.plot().axes[0].lines}
    mean = np.nanmean(10 ** (np.array(curves["NeuralPAD"]) / 10))
    assert 10 * np.log10(mean) == pytest.approx(value, abs=0.1)


def test_the_percentile_and_the_steps_are_those_of_the_metric():
    case = Case(scenario=SMALL, users=8, horizon=2, aligned=True)
    row = evaluate("hold-last", case).rows[0]
    history, target, *_ = next(GeneratedSource(case, 0).pieces([0], "cpu")).window
    held = history[:, -1:].expand_as(target)
    expected = pt.aligned_nmse(held, target, per_step=True)
    assert row.nmse_db_by_step == pytest.approx(expected.tolist(), abs=0.01)
    worst = pt.aligned_nmse(held[:, 1:], target[:, 1:], per_user=True).max()
    assert row.p99_nmse_db == pytest.approx(worst.item(), abs=0.01)


@pytest.mark.parametrize("repairs", [Repairs(), Repairs(True), Repairs(True, per_rx=True)])
def test_perfect_knowledge_is_exact(repairs):
    results = evaluate("perfect", Case(scenario=SMALL, users=4, horizon=1), repairs=repairs)
    table = results.to_markdown(["nmse_db", "aligned_nmse_db", "p99_nmse_db"])
    assert "| Perfect CSI | exact | exact | exact |" in table


def test_a_plain_nmse_that_an_earlier_release_stored_is_not_shown(results):
    plain = {"nmse_db": Estimate(3.5, 3.0, 4.0), "nmse_db_by_step": [3.5] * 40, "p99_nmse_db": 6.0}
    old = replace(results, rows=[replace(results.rows[2], **plain)])
    assert old.records()[0]["nmse_db"] == results.rows[2].aligned_nmse_db.value
    assert old.records()[0]["p99_nmse_db"] is None
    assert not old.plot().axes[0].lines
    assert '"p99_nmse_db": 6.0' in old.to_json()


def test_the_preparation_is_billed_apart(results):
    _, held, neural, copied = results.rows
    assert copied.flops_per_user == held.flops_per_user == 0
    aligning = neural.preparation_flops_per_user
    assert copied.preparation_flops_per_user > aligning + 1e6 > 2e6  # It is resampled too.
    assert copied.ms_per_user < copied.preparation_ms_per_user
    assert "| ms per user | Preparation (ms) |" in results.to_markdown()
    even = evaluate("hold-last", Case(scenario=SMALL, users=2))
    assert "reparation" not in even.to_markdown() + even.to_json()


def test_the_notes_say_where_the_terms_are_unequal(results):
    text = results.to_markdown()
    assert "- These methods need even samples, and got the soundings with their gaps filled" in text
    assert "3 dB on" not in text
    assert "NeuralPAD was trained on this sounding pattern" in text
    assert "No trained weights" not in text
    other = replace(LINK, users=2, sounding=replace(LINK.sounding, offsets_slots=(4, 13, 29, 33)))
    assert "was trained on" not in evaluate("neural-pad", other).to_markdown()


def test_an_untrained_network_is_noted():
    methods = {"Built": "padtorch.GRU", "New": pt.GRU(ARRAY, 8), "Shipped": "rnn"}
    methods["Own"] = "tests.task.models.Counting"
    text = evaluate(methods, Case(scenario=SMALL, users=2)).to_markdown()
    assert "No trained weights were loaded for these networks: Built, New, Own." in text


def test_draws_of_noise_do_not_shrink_the_intervals_of_throughput():
    pytest.importorskip("sionna")
    case = Case(history=2, horizon=6, sample_snr_db=30.0, users_per_drop=2)
    options = {"file": channel(10, 19, None), "throughput": True, "baseline": "hold-last"}
    widths = []
    for draws in (1, 6):
        row = evaluate(
            ["hold-last", "perfect"], case, snr_db=10.0, noise_draws=draws, **options
        ).rows[1]
        figures = row.throughput, row.differences["throughput"]
        widths.append(torch.tensor([x.high - x.low for x in figures]))
    assert (widths[1] > 0.55 * widths[0]).all()
