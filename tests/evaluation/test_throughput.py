from dataclasses import replace

import pytest
import torch

from padtorch.evaluation import Case, Results, evaluate, nr_link
from padtorch.evaluation.running.throughput import adapt_links
from tests.helpers import SMALL


def test_the_outer_loop_reaches_its_target_near_capacity():
    pytest.importorskip("sionna")
    sinr = torch.tensor([10.0, 100.0]).view(1, 2, 1).expand(300, 2, 20)
    bits, bler = adapt_links(sinr, 5 * sinr, seed=0)  # The promise is 7 dB too high.
    assert bler.tolist() == pytest.approx([0.1, 0.1], abs=0.02)
    assert (bits / (1 + sinr[0, :, 0]).log2()).tolist() == pytest.approx([0.72, 0.76], abs=0.08)


def test_the_outer_loop_corrects_a_promise_that_is_35_db_too_high():
    pytest.importorskip("sionna")
    sinr = torch.full((100, 1, 20), 3.0)
    assert adapt_links(sinr, 3000 * sinr, seed=0)[1].item() == pytest.approx(0.1, abs=0.03)


def test_a_weak_link_delivers_with_the_two_lowest_mcs():
    pytest.importorskip("sionna")
    sinr = (10 ** (torch.tensor([-5.5, -3.0]) / 10)).view(1, 2, 1).expand(200, 2, 51)
    bits, bler = adapt_links(sinr, sinr, seed=0)
    assert bler.tolist() == pytest.approx([0.1, 0.1], abs=0.02)
    assert bits.tolist() == pytest.approx([0.9 * 0.2344, 0.9 * 0.377], rel=0.1)


def test_two_streams_carry_their_bits_together():
    pytest.importorskip("sionna")
    case = Case(scenario=SMALL, users=2, history=2, horizon=1)
    (row,) = evaluate(
        "perfect", replace(case, users_per_drop=2), throughput=True, streams=2, snr_db=10.0
    ).rows
    assert row.throughput.value / row.sum_rate.value == pytest.approx(0.65, abs=0.15)


def test_the_nr_link_with_throughput(tmp_path):
    pytest.importorskip("sionna")
    case, state = replace(nr_link(Case(scenario=SMALL)), users=4, history=12), torch.get_rng_state()
    results = evaluate(
        ["perfect", "hold-last", "spectral-pad"], case, throughput=True, baseline="spectral-pad"
    )
    perfect, held, predicted, informed = results.rows
    assert informed.method == "SpectralPAD, MCS from its error"
    assert 1.2 * held.throughput.value < predicted.throughput.value < perfect.throughput.value
    gain = informed.throughput.value - predicted.throughput.value
    assert gain > 0.02 * predicted.throughput.value
    assert informed.differences["throughput"].value == pytest.approx(gain)
    assert all(0.05 < row.bler.value < 0.15 for row in (held, predicted, informed))
    assert len(held.rate_share_by_step) == 6
    assert torch.equal(torch.get_rng_state(), state)
    (tmp_path / "r.json").write_text(results.to_json())
    assert Results.load(tmp_path / "r.json").to_json() == results.to_json()


def test_without_sionna_one_line_says_what_to_install(padtorch, monkeypatch):
    monkeypatch.setattr("importlib.util.find_spec", lambda *_: None)
    padtorch("evaluate", "--throughput", fails="pip install sionna-no-rt")
