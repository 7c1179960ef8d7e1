"""Files that a release wrote must open in every later one. Add to tests/stored; never replace."""

import numpy as np
import pytest
import torch

import padtorch as pt
from padtorch.evaluation import Results
from tests.helpers import ARRAY, ROOT, channel

STORED = ROOT / "tests" / "stored"


@pytest.mark.parametrize("suffix", ["npy", "mat", "h5"])
def test_channels(suffix):
    file = pt.ChannelFile(STORED / f"channels_v1.{suffix}")
    assert torch.equal(file.read(), torch.from_numpy(np.load(STORED / "channels_v1.npy")))
    assert (file.panel_array().grid, file.description["seed"]) == ((2, 1, 2), 0)


def test_weights():
    predictor = pt.load_predictor(STORED / "weights_v1.safetensors", ARRAY)
    assert (type(predictor), predictor.trained_for.history) == (pt.GRU, [16, 16])
    assert predictor(channel()).isfinite().all()


def test_results():
    path = STORED / "results_v1.json"
    assert Results.load(path).to_json() == path.read_text("utf-8")
