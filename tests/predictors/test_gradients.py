"""A tensor that requires a gradient gets the true one, or a warning that it does not."""

from dataclasses import replace

import pytest
import torch

import padtorch as pt
from padtorch.functional import resample
from padtorch.metrics.accuracy import turn_onto
from tests.helpers import assert_near, seeded, white

ARRAY = pt.PanelArray(1, 4, 1)
MODEL = pt.CDL(pt.Scenario(speed_kmh=60.0, bs_array=ARRAY, subcarriers=8))
RAYS = MODEL.rays(1, generator=seeded())
TIMES = torch.tensor([0, 1.33, 1.9, 3.17, 4.02, 5.15, 5.64, 7.45]).double()  # No gaps are equal.
HOPS = pt.Sounding(hops=2).schedule(8, (2, 4, 8)).observed


def heard(times, faults=pt.Impairments()):  # noqa: B008
    return faults.measure(MODEL.at(RAYS, times, dtype=torch.cdouble), 15.0, generator=seeded(1))


def spectral():
    return pt.SpectralPAD(ARRAY, [1.5])


@pytest.mark.parametrize("observed", [None, HOPS], ids=["whole", "hops"])
@pytest.mark.parametrize(
    "build",
    [
        spectral,
        lambda: pt.load_predictor("neural-pad", ARRAY, [1.5]).double(),
        lambda: pt.Resampled(pt.PooledPAD(ARRAY, 2), samples=5),
        lambda: pt.Calibrated(pt.Aligned(spectral()), white(4, 8)),
    ],
    ids=["spectral", "neural", "resampled", "aligned"],
)
def test_gradcheck_of_the_times_through_the_generator(build, observed):
    module = build()
    faults = pt.Impairments(180, 0.5, gain_jitter_db=1.0)
    faults = faults if isinstance(module, pt.Calibrated) else pt.Impairments()

    def predicted(times):
        return module(heard(times, faults), times=times, observed=observed)

    times = TIMES.clone().requires_grad_()
    assert torch.autograd.gradcheck(predicted, times, rtol=1e-3, fast_mode=True)


@pytest.mark.parametrize("options", [{"per_rx": True}, {"per_antenna": True}])
def test_gradcheck_of_an_aligned_history(options):
    module, history = pt.Aligned(spectral(), **options), heard(TIMES, pt.Impairments(180, 0.5))
    assert torch.autograd.gradcheck(
        lambda x: module(x, times=TIMES, observed=HOPS),
        history.requires_grad_(),
        rtol=1e-3,
        fast_mode=True,
    )


def test_gradcheck_of_a_turned_prediction():
    truth = heard(TIMES)[:, :2]
    estimate = (truth + 0.3 * white(*truth.shape)).requires_grad_()
    assert torch.autograd.gradcheck(turn_onto, (estimate, truth), fast_mode=True)


def test_a_sounding_on_the_grid_that_moves_leaves_the_resampled_channel_in_place():
    times = torch.arange(12.0, dtype=torch.float64, requires_grad=True)
    slow = pt.CDL(replace(MODEL.scenario, speed_kmh=20.0))
    h, probe = slow.at(RAYS, times, dtype=torch.cdouble), white(1, 12, 2, 4, 8)
    moved, resampled = (
        torch.autograd.grad((x * probe).real.sum(), times, retain_graph=True)[0][:-1]
        for x in (h, resample(h, 12, times))
    )
    assert resampled.norm() < 0.05 * moved.norm()
    assert_near(resample(h, 12, times).detach(), h.detach(), 1e-12)


def pushed(sample, time=0.0):
    stream = pt.Stream(pt.HoldLast(1), 4)
    stream.push(sample, time)
    return stream


@pytest.mark.parametrize(
    ("call", "value"),
    [
        (lambda x: spectral()(heard(TIMES), steps=x), TIMES[1:2]),
        (lambda x: pt.PooledPAD(ARRAY, x), TIMES[1:2]),
        (lambda x: pt.OffGridPAD(ARRAY, 1, frequencies=x), TIMES),
        (lambda x: pt.OffGridPAD(ARRAY, 1, rounds=1)(x), heard(TIMES)),
        (lambda x: pt.OffGridPAD(ARRAY, 1, rounds=1)(heard(TIMES), x), TIMES),
        (lambda x: pt.estimate_response(x, ARRAY), heard(TIMES)),
        (lambda x: pt.Calibrated(spectral(), x, learnable=True), white(4, 8)),
        (lambda x: pt.LongTermCovariance().update(x), heard(TIMES)),
        (pushed, white(2, 4, 8)),
        (lambda x: pushed(white(2, 4, 8), x), TIMES[1]),
        (lambda x: pushed(white(2, 4, 8)).predict(at=x), TIMES[1:2]),
    ],
)
@pytest.mark.filterwarnings("error")
def test_what_gets_no_true_gradient_says_so(call, value):
    with pytest.warns(pt.GradientWarning, match="gradient"):
        call(value.clone().requires_grad_())
    with torch.no_grad():
        call(value.clone().requires_grad_())


@pytest.mark.parametrize("name", ["snr_db", "power"])
def test_noise_levels_have_the_shape_of_the_users(name):
    h, levels = white(4, 3, 2, 4, 8), torch.tensor([1.0, 2, 3, 4])
    assert pt.add_noise(h, **{"snr_db": 9.0, name: levels}, generator=seeded()).shape == h.shape
    for wrong in (levels.view(4, 1, 1, 1, 1), levels.view(4, 1), levels[:3]):
        with pytest.raises(ValueError, match=rf"{name} must be a number, or have the shape \[4\]"):
            pt.add_noise(h, **{"snr_db": 9.0, name: wrong}, generator=seeded())
