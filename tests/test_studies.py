"""The scripts that justify the heuristics and fit the constants still fit the code."""

import runpy

import torch

from benchmarks import ablation
from benchmarks.channels import Kind
from padtorch.channel.windows import Window
from tests.helpers import ARRAY, ROOT, channel


def test_every_switch_names_something_and_one_acts():
    for name in ablation.SWITCHES:
        with ablation.switched_off(name):  # An unknown name raises.
            pass
    h = channel(4, 17)
    kind = Kind(
        "", ARRAY, Window(h[:, :16], channel(4, 17, None)[:, 16:]), (1,), None, False, False
    )
    with ablation.switched_off("Delay filter"):
        without = ablation.figures("pooled-pad", kind, 4)
    assert without[0] > ablation.figures("pooled-pad", kind, 4)[0] + 0.1


def test_the_blend_is_fitted_towards_the_better_prediction():
    script = runpy.run_path(str(ROOT / "train/off_grid_weights.py"))
    data = script["examples"]("train", 2)
    zero = torch.zeros(data[0].shape[1]).double()
    before, after = script["losses"](data, zero, zero), script["losses"](data, *script["fit"](data))
    assert after[0] < before[0] - 0.05
    assert after[1] < before[1] - 0.3
