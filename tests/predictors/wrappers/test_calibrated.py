"""Real arrays: the response is found from histories, and an ideal array is left alone."""

import io
from dataclasses import replace
from functools import cache

import pytest
import torch

import padtorch as pt
from tests.helpers import (
    ARRAY,
    SMALL,
    TWO_PATHS,
    UNEVEN,
    assert_near,
    channel,
    seeded,
    shared_data,
    waves,
    white,
)

UNCALIBRATED = pt.Hardware(1.0, 360.0, 5.0, 1.0).response(16, 20)
SMALL_ERRORS = pt.Hardware(1.0, 10.0).response(16, 20)
WIDE = replace(SMALL, model="C", bs_array=pt.PanelArray(1, 8, 2))  # It resolves more angles.


@cache
def users(model="A", count=16):
    return channel(count, 20, None, replace(SMALL, model=model), seed=3)


def heard(h, faults=pt.Impairments()):  # noqa: B008
    return faults.measure(h[:, :16], 25.0, generator=seeded(4))


def distance_db(found, true):
    """Compare two responses, but for their slopes and each polarisation's factor."""
    ratio = (found / true).unflatten(0, ARRAY.grid)
    plane = torch.fft.fftn(ratio, (128, 64, 512), (1, 2, 3)).abs().square().sum(0).max()
    return 10 * (1 - plane / (ratio.abs().square().sum() * ratio[0].numel())).log10()


def mean_db(predictor, h):
    return pt.nmse(predictor(heard(h)), h[:, -1:], per_user=True).mean()


def test_any_phases_are_found_from_other_users():
    h = users() * UNCALIBRATED
    found = pt.estimate_response(heard(h[8:]), ARRAY)
    assert distance_db(found, UNCALIBRATED) < -19
    predictor = pt.SpectralPAD(ARRAY, [4])
    ideal, plain = (mean_db(predictor, x[:8]) for x in (users(), h))
    assert mean_db(pt.Calibrated(predictor, found), h[:8]) < ideal + 0.5 < plain - 1


def test_more_users_give_a_better_response():
    history = heard(users("C", 32) * SMALL_ERRORS * pt.Hardware(ripple_db=1.0).response(16, 20))
    true = SMALL_ERRORS * pt.Hardware(ripple_db=1.0).response(16, 20)
    few, many = (distance_db(pt.estimate_response(history[:n], ARRAY), true) for n in (3, 32))
    assert many < min(few - 2, -24)


@pytest.mark.parametrize(
    "sounding", [pt.Sounding("U", 4, offsets_slots=(0, 1)), pt.Sounding(hops=2)]
)
def test_it_takes_handsets_and_uneven_or_partial_soundings(sounding):
    slots, times, observed = sounding.schedule(16, (2, 16, 20), generator=seeded())
    model = pt.CDL(SMALL)
    h = model.at(model.rays(8, generator=seeded()), slots) * UNCALIBRATED
    history = heard(h, pt.Impairments(180.0, 0.5, gain_jitter_db=1.0))
    history[2, 5], history[3] = torch.nan, 0  # A lost sample, and a user who was never heard.
    history = history if observed is None else history.masked_fill(~observed, 1e3)
    with torch.inference_mode():
        found = pt.estimate_response(history.unflatten(0, (2, 4)), ARRAY, times, observed, True)
    assert distance_db(found, UNCALIBRATED) < -15


@pytest.mark.parametrize(
    "history",
    [
        lambda: heard(users()),
        lambda: heard(users("D")[:1]),
        lambda: heard(users()[:2])[:, :2],
        lambda: users("D")[:1, :4, :1, :, :1],
        lambda: white(3, 8, 2, 16, 20),
        lambda: white(1, 1, 1, 16, 1).expand(1, 8, 1, 16, 20),  # One static user among scatterers.
        lambda: torch.zeros(2, 4, 2, 16, 20, dtype=torch.cfloat),
    ],
)
def test_an_ideal_array_or_little_evidence_gives_ones(history):
    assert (pt.estimate_response(history(), ARRAY) - 1).abs().square().mean() < 1e-3


def test_the_measured_array_gains_from_its_own_history():
    h, array = shared_data("leuven_64_antennas.npy"), pt.PanelArray(1, 64, 1)
    predictor = pt.Calibrated(pt.SpectralPAD(array, [4]), pt.estimate_response(h[:, :7], array))
    assert pt.nmse(predictor(h[:, :7]), h[:, -1:]) < -15.7


def test_off_grid_pad_absorbs_small_errors_by_itself(monkeypatch):
    h, predictor = channel(4, 20, None, WIDE), pt.OffGridPAD(WIDE.bs_array, [4])
    ideal, real = (mean_db(predictor, x) for x in (h, h * SMALL_ERRORS))
    monkeypatch.setattr("padtorch.functional.paths.rounds.stepped_response", lambda x, *_: x)
    assert ideal == pytest.approx(mean_db(predictor, h).item(), abs=0.2)
    assert real < min(ideal + 1, mean_db(predictor, h * SMALL_ERRORS) - 1)


def test_it_absorbs_a_handsets_filter_too(monkeypatch):
    h, predictor = (
        users("C")[:4] * (0.15 * white(4, 1, 1, 1, 20)).exp().cfloat(),
        pt.OffGridPAD(ARRAY, [4]),
    )
    found = mean_db(predictor, h)
    monkeypatch.setattr("padtorch.functional.paths.response._of_tones", lambda *_: 0)
    assert found < mean_db(predictor, h) - 1


def test_calibrated_predicts_the_real_channel_with_its_sounding_and_error():
    ideal = waves(TWO_PATHS, UNEVEN) + 0.01 * white(8, 2, 16, 20)
    inner, response = pt.SpectralPAD(ARRAY, 2), 2 * UNCALIBRATED
    expected = inner.forecast(ideal, UNEVEN, steps=[0.5])
    found = pt.Calibrated(inner, response).forecast(ideal * response, UNEVEN, steps=[0.5])
    assert_near(found.mean, expected.mean * response, 1e-5)
    assert_near(found.error, 4 * expected.error, 1e-4)


@pytest.mark.parametrize("known", [20, 30])
def test_in_another_band_each_chains_delay_goes_on(known):
    wide = pt.Hardware(1.0, 360.0, 20.0).response(16, 20, tones=range(30))
    h = waves(TWO_PATHS, range(9), tones=range(30)) * wide
    predictor = pt.OffGridPAD(ARRAY, 1, frequencies=range(20, 30), rounds=3)
    found = pt.Calibrated(predictor, wide[:, :known])(h[:8, ..., :20])
    assert pt.nmse(found, h[8:, ..., 20:]) < -50


def test_gradients_pass_to_the_history_and_the_response():
    history, response = white(4, 1, 4, 3).requires_grad_(), (2 + white(4, 3)).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda x, r: pt.Calibrated(pt.PooledPAD(pt.PanelArray(1, 4, 1), 1), r)(x),
        (history, response),
        atol=1e-4,
        fast_mode=True,
    )
    learnable = pt.Calibrated(pt.HoldLast(1), response.detach(), learnable=True)
    assert [name for name, _ in learnable.named_parameters()] == ["response_parts"]


def test_it_is_saved_moved_and_cast(tmp_path):
    module, history = pt.Calibrated(pt.Aligned(pt.GRU(ARRAY, 2)), UNCALIBRATED), channel(1)
    pt.save_predictor(module, tmp_path / "w.safetensors")
    torch.save(module, whole := io.BytesIO())
    again = torch.load(io.BytesIO(whole.getvalue()), weights_only=False)
    for other in (pt.load_predictor(tmp_path / "w.safetensors"), again):
        assert torch.equal(other(history), module(history))
    assert_near(again.double().response.cfloat(), UNCALIBRATED, 1e-7)
    assert again.to("meta")(history.to("meta")).shape == (1, 2, 2, 16, 20)
    assert pt.estimate_response(history.to("meta").expand(2, -1, -1, -1, -1), ARRAY).is_meta


def test_bad_responses_are_refused():
    with pytest.raises(ValueError, match="finite and not zero"):
        pt.Calibrated(pt.HoldLast(1), torch.zeros(16, 20))
    for shape in ((8, 20), (16, 12), (16, 24)):
        with pytest.raises(ValueError, match="estimate it on the same"):
            pt.Calibrated(pt.HoldLast(1), torch.ones(shape))(channel(1))


@pytest.mark.parametrize(
    "build",
    [
        lambda **x: pt.Stream(pt.SpectralPAD(ARRAY, 2), 8, **x),
        lambda **x: pt.Tracker(ARRAY, 2, **x),
    ],
)
def test_streams_and_trackers_take_a_response(build):
    ideal, real = build(), build(response=UNCALIBRATED)
    for sample in heard(users()[:1])[:, :13].unbind(1):
        ideal.push(sample)
        real.push(sample * UNCALIBRATED)
    assert_near(real.predict(), ideal.predict() * UNCALIBRATED, 0.03)
    again = build(response=UNCALIBRATED)
    again.load_state_dict(real.state_dict())
    assert torch.equal(again.predict(), real.predict())
    with pytest.raises(ValueError, match="build one like that"):
        ideal.load_state_dict(real.state_dict())


def followed(h, faults, **options):
    tracker, history = (
        pt.Tracker(WIDE.bs_array, [4], **options),
        faults.measure(h[:, :-4], 25.0, generator=seeded()),
    )
    for sample in history.unbind(1):
        tracker.push(sample)
    return tracker, pt.aligned_nmse(tracker.predict(), h[:, -1:], per_user=True).mean(), history


def test_the_tracker_absorbs_small_errors(monkeypatch):
    h = channel(2, 36, None, WIDE) * SMALL_ERRORS
    found = followed(h, pt.Impairments())[1]
    monkeypatch.setattr("padtorch.functional.paths.rounds.stepped_response", lambda x, *_: x)
    assert found < followed(h, pt.Impairments())[1] - 2


def test_the_tracker_removes_a_soundings_gain():
    h = channel(2, 40, None, WIDE)
    tracker, found, history = followed(
        h, pt.Impairments(180.0, 0.5, gain_jitter_db=3.0), align=True
    )
    plain = pt.Aligned(pt.SpectralPAD(WIDE.bs_array, [4]))(history[:, -16:])
    assert found < pt.aligned_nmse(plain, h[:, -1:], per_user=True).mean() - 3
    levels = (x.abs().square().mean((1, 2, 3, 4)) for x in (tracker.predict(), plain))
    assert (
        10 * torch.div(*levels).log10()
    ).abs().max() < 1  # Both have the newest sounding's gain.
