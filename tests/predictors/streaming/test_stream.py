import re
import runpy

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
    assert len(stream._samples) == 6


def test_a_stream_of_any_predictor_refuses_without_loss():
    h, predictor = channel(), pt.PooledPAD(ARRAY, 2)
    stream, buffer = pt.Stream(predictor, history=8), torch.empty_like(h[:, 0])
    with pytest.raises(ValueError, match="push one first"):
        stream.predict()
    for at in range(16):
        stream.push(buffer.copy_(h[:, at]), time=at + 0.1)
    for arguments, message in (
        ((buffer, 15.1), "increasing"),
        ((buffer, 17.0), "SpectralPAD"),
        ((buffer[:2],), "like those before"),
    ):
        with pytest.raises((ValueError, TypeError), match=message):
            stream.push(*arguments)
    assert torch.equal(stream.predict(), predictor(h[:, 8:]))


def test_the_running_link_example(tmp_path, capsys):
    runpy.run_path(str(ROOT / "examples/running_link.py"))["main"](1, tmp_path / "link.png")
    perfect, predicted, held = map(float, re.findall(r": ([\d.]+)", capsys.readouterr().out))
    assert held < 0.8 * perfect < 0.9 * perfect < predicted
    assert (tmp_path / "link.png").exists()
