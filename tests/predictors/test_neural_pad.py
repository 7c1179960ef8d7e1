from dataclasses import replace

import pytest
import torch

import padtorch as pt
from padtorch.channel.mix import Link, Mix
from padtorch.evaluation import Case, evaluate, nr_link
from padtorch.training import ChannelDataModule, fit
from tests.helpers import ARRAY, ROOT, SMALL, UNEVEN, assert_near, channel, measured, seeded


def shipped(horizon=(8,), array=ARRAY):
    return pt.load_predictor("neural-pad", array, list(horizon))


def own_network():
    network = torch.nn.Conv1d(pt.NeuralPAD.FEATURES, pt.NeuralPAD.CORRECTIONS, 1)
    for parameter in network.parameters():
        torch.nn.init.zeros_(parameter)
    return network


@torch.no_grad()
def test_untrained_it_is_spectral_pad_and_trained_it_is_better():
    (history, target), array = measured(8, speed_kmh=60.0), pt.PanelArray()
    methods = pt.SpectralPAD(array, [8]), pt.NeuralPAD(array, [8]), shipped(array=array)
    spectral, untrained, trained = (pt.nmse(method(history), target) for method in methods)
    assert abs(untrained - spectral) < 0.5
    assert trained < spectral - 0.5


def test_it_wins_on_the_nr_link_of_a_model_that_it_never_saw():
    link = replace(nr_link(Case(scenario=pt.Scenario("C"))), users=8)
    spectral, neural = (
        x.rate_share.value for x in evaluate(["spectral-pad", "neural-pad"], link).rows
    )
    assert neural > spectral + 0.05


@torch.no_grad()
@pytest.mark.parametrize(("speed_kmh", "error_db"), [(20.0, -21.5), (45.0, 2.5)])
def test_the_stated_error_rises_where_the_doppler_aliases(speed_kmh, error_db):
    model, generator = pt.CDL(pt.Scenario("C", speed_kmh=speed_kmh)), seeded(1)
    slots = torch.cat([10 * torch.arange(16), torch.tensor([155])])
    h = model.at(model.rays(4, generator=generator), slots)
    history = pt.add_noise(h[:, :16], 20.0, generator=generator)
    mean, error = shipped([0.5], pt.PanelArray()).forecast(history)
    assert abs(pt.nmse(mean, h[:, 16:]) - error_db) < 2
    assert abs(10 * error.mean().log10() - error_db) < 5


@torch.no_grad()
def test_it_works_inside_aligned_and_stream():
    h = channel(2, 17)
    lost = pt.Impairments(180.0, 0.5).apply(h[:, :16], generator=seeded())[0]
    predictor = pt.Aligned(shipped([1]))
    stream = pt.Stream(predictor, 16)
    for sounding in lost.unbind(1):
        stream.push(sounding)
    mean, error = stream.forecast()
    assert_near(mean, predictor(lost), 1e-3)
    assert pt.aligned_nmse(mean, channel(2, 17, None)[:, 16:]) < -18
    assert (error > 0).all()


def test_zeros_from_your_own_network_change_nothing_and_it_gets_gradients():
    history, network = channel(2, 8), own_network()
    found = pt.NeuralPAD(ARRAY, [0.5, 2], network)(history, UNEVEN)
    assert_near(found.detach(), pt.NeuralPAD(ARRAY, [0.5, 2])(history, UNEVEN).detach(), 1e-6)
    found.abs().square().mean().backward()
    assert (network.weight.grad[0] != 0).all()  # Each feature can move the spectrum.


def test_a_network_of_another_shape_is_refused():
    wrong = torch.nn.Conv1d(pt.NeuralPAD.FEATURES, 1, 1)
    with pytest.raises(ValueError, match=r"to real \[spectra, 12, doppler\].*found torch.float32"):
        pt.NeuralPAD(ARRAY, 1, wrong)(channel(1))
    with pytest.raises(TypeError, match=r"network must be a torch\.nn\.Module"):
        pt.NeuralPAD(ARRAY, 1, torch.sin)


@pytest.mark.parametrize("through_input", [False, True])
def test_the_fit_has_a_graph_only_if_the_input_needs_one(through_input):
    seen, network = [], own_network()
    network.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0].requires_grad))
    pt.NeuralPAD(ARRAY, 1, network)(channel(1).requires_grad_(through_input))
    assert set(seen) == {through_input}


def test_it_fine_tunes_on_a_mix_of_links_and_learns_its_error(tmp_path):
    links = [Link(), Link(sounding=pt.Sounding(period_slots=4, stagger_slots=2))]
    sizes = {"users": 2, "drops": 2, "epoch_batches": 8, "validation_drops": 2}
    data = ChannelDataModule(SMALL, history=8, mix=Mix(links=links), **sizes)
    model = pt.NeuralPAD(ARRAY, 8, grids=1)
    torch.nn.init.constant_(model.head[-1].bias[1:3], 2.0)  # It overstates its error by 9 dB.
    weights = fit(
        {"predictor": model, "learning_rate": 0.02}, data, tmp_path, trainer={"max_epochs": 1}
    )
    history = channel(4, 8)
    with torch.no_grad():
        mean, error = pt.load_predictor(weights, ARRAY, [4]).forecast(history)
        plain = pt.NeuralPAD(ARRAY, [4], grids=1).forecast(history).error
        assert_near(mean, model(history, steps=[4]), 1e-5)
    assert abs(10 * (error / plain).log10().mean()) < 4


def test_the_weights_are_small():
    assert (ROOT / "padtorch/predictors/weights/neural-pad.safetensors").stat().st_size < 1e5


def test_the_weights_of_your_own_network_load_into_it(tmp_path):
    sizes = {"users": 2, "drops": 1, "epoch_batches": 4, "validation_drops": 1}
    model, fresh = (pt.NeuralPAD(ARRAY, 8, own_network(), grids=1) for _ in range(2))
    data = ChannelDataModule(SMALL, history=8, **sizes)
    weights = fit(
        {"predictor": model, "learning_rate": 0.01}, data, tmp_path, trainer={"max_epochs": 1}
    )
    pt.load_predictor(weights, into=fresh)
    assert fresh.network.weight.any() and torch.equal(fresh.network.weight, model.network.weight)
    with pytest.raises(ValueError, match="into="):
        pt.load_predictor(weights, ARRAY, 8)
