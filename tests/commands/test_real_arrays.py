"""Calibrating, the order of the antennas and arrays without a grid, from the command line."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
import torch

import padtorch as pt
from padtorch.data import ChannelDataset
from padtorch.evaluation import Case, Results, diagnose, evaluate
from padtorch.io.axes import antenna_order
from padtorch.task import calibrating
from tests.data.test_dataset import whole
from tests.data.test_exchange import SHORT
from tests.helpers import ARRAY, SMALL, assert_near, channel

HARDWARE = pt.Hardware(1.0, 360.0, 5.0, 1.0)
RESPONSE = HARDWARE.response(16, 20)
REAL = Case(scenario=SMALL, sample_snr_db=20.0, users=16, horizon=4, hardware=HARDWARE)
CALIBRATE = pt.Repairs(calibrate=True)
FILE = ["--array.cols", 4, "--horizon", 4]


def spy():
    return mock.patch.object(calibrating, "blind_response", wraps=calibrating.blind_response)


def test_a_case_is_calibrated_once_on_other_users(tmp_path):
    np.save(tmp_path / "r.npy", RESPONSE.numpy())
    methods = ["hold-last", "hold-last@3", "pooled-pad", "spectral-pad"]
    with spy() as estimating:
        results = evaluate(methods, REAL, repairs=CALIBRATE)
    (history, *_), _ = estimating.call_args
    scored = whole(ChannelDataset(REAL, split="test"))["history"]
    assert (
        estimating.call_count == 1
        and not torch.isin(history.data[:, 0, 0, 0, 0].real, scored[:, 0, 0, 0, 0].real).any()
    )
    known = evaluate(methods, REAL, repairs=pt.Repairs(response=tmp_path / "r.npy"))
    found, exact, plain = (
        [row.nmse_db.value for row in x.rows] for x in (results, known, evaluate(methods, REAL))
    )
    assert found[:2] == pytest.approx(plain[:2], abs=1e-3)  # The real channel is what is scored.
    assert found[3] < exact[3] + 0.3 < plain[3] - 1
    assert "estimated from the histories of other users" in results.to_markdown()


def test_on_a_file_it_sees_no_target():
    h = channel(3, 40) * RESPONSE
    with spy() as estimating:
        evaluate("hold-last", Case(horizon=4), file=h, array=ARRAY, repairs=CALIBRATE)
    (history, *_), _ = estimating.call_args
    assert_near(pt.normalize_power(history.data), pt.normalize_power(h[:, :16]), 1e-5)


def test_a_dataset_training_and_the_tracker_get_the_ideal_channel(padtorch):
    np.save("r.npy", RESPONSE.numpy())
    known = replace(REAL, sample_snr_db=None, repairs=pt.Repairs(response="r.npy"))
    ideal = replace(known, hardware=pt.Hardware(), repairs=pt.Repairs())
    found, expected = (whole(ChannelDataset(case, 8)) for case in (known, ideal))
    for name in ("history", "future"):
        assert_near(found[name], expected[name], 1e-5)
    followed = (
        replace(x, followed=5, history=5, users=2, users_per_drop=2) for x in (known, ideal)
    )
    first, second = (evaluate("tracker", x).rows[0].nmse_db.value for x in followed)
    assert first == pytest.approx(second, abs=0.3)
    flags = [
        "--scenario.bs_array.cols",
        4,
        "--scenario.subcarriers",
        20,
        "--hardware.phase_deg",
        360,
    ]
    with spy() as estimating:
        padtorch("train", *flags, "--calibrate", *SHORT)
    assert estimating.call_count == 1


def test_inspect_says_when_calibrating_helps_and_predict_does_it(padtorch):
    h = channel(8, 20)
    for name, x in (
        ("ideal.npy", h),
        ("real.npy", h * RESPONSE),
        ("past.npy", (h * RESPONSE)[:, :16]),
    ):
        pt.write_channels(name, x)
    assert "alibrat" not in padtorch("inspect", "ideal.npy", *FILE).out
    assert "--calibrate" in padtorch("inspect", "real.npy", *FILE).out
    np.save("r.npy", RESPONSE.numpy())
    errors = []
    for flags in ([], ["--calibrate"], ["--response", "r.npy"]):
        padtorch("predict", "past.npy", *FILE, *flags, "--output", "next.npy", "--overwrite")
        errors.append(pt.nmse(pt.read_channels("next.npy"), (h * RESPONSE)[:, 16:]))
    assert errors[1] < errors[2] + 0.3 < errors[0]
    padtorch(
        "predict",
        "past.npy",
        "--method",
        "kalman",
        "--calibrate",
        "--output",
        "x.npy",
        fails="give array",
    )
    padtorch(
        "predict",
        "past.npy",
        *FILE,
        "--response",
        "real.npy",
        "--output",
        "x.npy",
        fails=["real.npy", "[tx, freq]"],
    )


@pytest.mark.parametrize("order", ["col row pol", "pol row col", "row col pol"])
def test_a_wrong_order_of_the_antennas_is_named_and_mended(padtorch, order):
    h = channel(6, 20, scenario=replace(SMALL, model="C"))
    stored = (
        h.unflatten(3, ARRAY.grid)
        .permute(0, 1, 2, *(3 + ("pol", "col", "row").index(x) for x in order.split()), 6)
        .flatten(3, 5)
    )
    assert torch.equal(stored[:, :, :, antenna_order(ARRAY, order)], h)
    pt.write_channels("h.npy", stored)
    warns = [] if order.startswith("pol") else "in another order"
    found = padtorch("inspect", "h.npy", *FILE, "--windows", 6, warns=warns)
    assert f'--antenna_order "{order}"' in found.out
    padtorch("predict", "h.npy", *FILE, "--antenna_order", order, "--output", "next.npy")
    assert_near(pt.read_channels("next.npy"), pt.PooledPAD(ARRAY, 4)(h), 1e-3)


@pytest.mark.parametrize("model", "ABD")
def test_the_right_order_is_left_alone(model):
    h = channel(2, 10, scenario=replace(SMALL, model=model))
    assert diagnose(h, ARRAY).antenna_order is None


def test_the_rows_and_columns_of_a_square_array_are_not_told_apart():
    square = pt.PanelArray(4, 4, 1)
    h = channel(8, 10, scenario=replace(SMALL, model="B", bs_array=square))
    assert diagnose(h, square).antenna_order is None


def test_an_array_without_a_grid(padtorch):
    pt.write_channels("h.npy", h := channel(2, 20))
    padtorch("evaluate", "--data", "h.npy", "--no_grid", "--methods", "pooled-pad")
    expected = evaluate("pooled-pad", file=h, array=pt.PanelArray(1, 1, 1, panels=(1, 16)))
    assert (
        Results.load("results/results.json").rows[0].nmse_db.value == expected.rows[0].nmse_db.value
    )
    padtorch("train", "--data", "h.npy", "--no_grid", *SHORT)
    padtorch("evaluate", "--data", "h.npy", "--no_grid", *FILE, fails="leave out array")


def test_an_exported_file_holds_calibrated_users(padtorch):
    task = ["--scenario.bs_array.cols", 4, "--scenario.subcarriers", 12, "--sample_snr_db", 20]
    task += ["--users", 8, "--hardware.phase_deg", 360, "--calibrate"]
    padtorch("generate", *task, "--split", "test", "--output", "t.h5")
    assert pt.ChannelFile("t.h5").description["format_version"] == 5
    padtorch("evaluate", *task, "--methods", "pooled-pad", "--output", "config")
    with spy() as estimating:
        padtorch("evaluate", "--data", "t.h5", "--methods", "pooled-pad", "--output", "file")
    found, expected = (Results.load(f"{x}/results.json").rows[0] for x in ("file", "config"))
    assert found.nmse_db.value == pytest.approx(expected.nmse_db.value, abs=0.05)
    assert not estimating.called
