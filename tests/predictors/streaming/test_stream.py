import math
import re
import runpy
from functools import partial

import pytest
import torch

import padtorch as pt
from tests.helpers import (
    ARRAY,
    ROOT,
    UNEVEN,
    assert_near,
    channel,
    seeded,
)


def test_a_stream_equals_one_call_on_its_window():
    h, times = channel(steps=8), torch.stack([UNEVEN, UNEVEN + 3, 2 * UNEVEN])
    observed = torch.rand(3, 8, 1, 1, 20, generator=seeded()) < 0.8
    predictor = pt.SpectralPAD(ARRAY, [0.5, 1])
    stream = pt.Stream(predictor, history=6)
    for at in range(8):
        stream.push(h[:, at], times[:, at], observed[:, at])
        if at == 3:
            stream.reset(1)
            assert stream.predict()[1].isnan().all()
    found = stream.forecast()
    for user, first in enumerate((2, 4, 2)):
        expected = predictor.forecast(*(x[user, first:] for x in (h, times, observed)))
        assert_near(found.mean[user], expected.mean, 1e-4)
        assert_near(found.error[user], expected.error, 1e-4)
    assert stream.state_dict()["data"].shape[:2] == (3, 6)


def test_a_stream_of_any_predictor_refuses_without_loss():
    h, predictor = channel(), pt.PooledPAD(ARRAY, 2)
    stream, buffer = pt.Stream(predictor, history=8), torch.empty_like(h[:, 0])
    with pytest.raises(ValueError, match="push one first"):
        stream.predict()
    for at in range(16):
        stream.push(buffer.copy_(h[:, at]), time=at + 0.1)
    for arguments, message in (
        ((buffer, 15.1), "increasing"),
        ((buffer[:2],), "like those before"),
    ):
        with pytest.raises((ValueError, TypeError), match=message):
            stream.push(*arguments)
    assert torch.equal(stream.predict(), predictor(h[:, 8:]))


def test_the_running_link_example(tmp_path, capsys):
    runpy.run_path(str(ROOT / "examples/running_link.py"))["main"](1, tmp_path / "link.png", 4)
    perfect, tracked, predicted, held = map(
        float, re.findall(r": ([\d.]+)", capsys.readouterr().out)
    )
    assert held < 0.8 * perfect < 0.9 * perfect < predicted < tracked
    assert (tmp_path / "link.png").exists()


@pytest.fixture(params=["Stream", "Tracker"])
def make(request):
    """Both equal SpectralPAD on a user's first few soundings."""
    if request.param == "Tracker":
        return partial(pt.Tracker, ARRAY, [1.0], max_paths=8)
    return partial(pt.Stream, pt.SpectralPAD(ARRAY, [1.0]), 16)


def test_users_come_and_go_on_a_clock_in_nanoseconds(make):
    h, start, period = channel(3, 8), 1_700_000_000_000_000_001, 500_000
    stream, heard = make(period=period), {"a": [0, 1, 2, 4, 7], "b": [2, 3, 5], "c": [0, 1, 3, 6]}
    for at in range(8):
        users = [user for user, slots in heard.items() if at in slots]
        stream.push(h[["abc".index(user) for user in users], at], start + at * period, users=users)
    stream.reset(["c"])
    stream.push(h[2:, 0], start, users=["d"])
    found = stream.forecast(users=["b", "a", "c", "d"], at=[start + 9 * period])
    for place, user in enumerate("ba"):
        slots = heard[user]
        expected = pt.SpectralPAD(ARRAY, [9 - slots[-1]]).forecast(
            h["abc".index(user), slots], slots
        )
        assert_near(found.mean[place], expected.mean, 1e-4)
        assert_near(found.error[place], expected.error, 1e-4)
    assert found.mean[2:].isnan().all()
    assert stream.users == ["a", "b", "d"]


def test_old_soundings_are_forgotten_and_the_horizon_can_change(make):
    h, stream = channel(1, 8), make(max_age=3)
    for at in range(8):
        stream.push(h[:, at])
    stream.horizon = 2
    assert_near(stream.predict(), pt.SpectralPAD(ARRAY, 2)(h[:, 4:]), 1e-4)


def test_a_refused_push_changes_nothing(make):
    h, stream = channel(2, 3), make()
    stream.push(h[:, 0], 5, users=[1, 2])
    before = stream.state_dict()
    for sample, options, message in (
        (h[:, 1], {"time": [6, 5], "users": [3, 2]}, "increasing"),
        (h[:, 1], {"users": [3, 3]}, "an id of its own"),
        (h[:, 1], {"time": math.nan, "users": [3, 4]}, "finite"),
        (h[:, 1, ..., :5], {"users": [3, 4]}, "like those before"),
        (h[:, 1], {"observed": torch.ones(7, dtype=torch.bool), "users": [3, 4]}, "broadcast"),
    ):
        with pytest.raises(ValueError, match=message):
            stream.push(sample, **options)
    assert all(torch.equal(x, before[key]) for key, x in stream.state_dict().items())


def test_the_state_is_saved_without_pickle_and_moves(make, tmp_path):
    h, stream = channel(2, 24), make()
    for at in range(23):
        stream.push(h[:, at], users=["x", 4])
    stream.save(tmp_path / "state.safetensors")
    again = make().load(tmp_path / "state.safetensors")
    for each in (stream, again):
        each.push(h[:, 23])
    assert torch.equal(again.predict(), stream.predict())
    with pytest.raises(ValueError, match="build one like that"):
        make(period=2).load(tmp_path / "state.safetensors")
    assert again.to("meta").state_dict()["data"].is_meta
