"""The scripts that justify the heuristics and fit the constants still fit the code."""

import pkgutil

import pytest
import torch

import padtorch as pt
from benchmarks import ablation, csi_4cast, operations
from benchmarks.channels import Kind
from benchmarks.timing import noisy_history
from padtorch.channel.windows import Window
from tests.helpers import ARRAY, ROOT, channel
from train import calibrate


def test_every_switch_names_something_and_one_acts():
    manual = (ROOT / "docs/ablation.md").read_text("utf-8")
    for name, switch in ablation.SWITCHES.items():
        with ablation.switched_off(name):  # An unknown name raises.
            assert callable(pkgutil.resolve_name(f"padtorch.functional.{switch.function}"))
        assert f"| {switch.does} (`{switch.function}`) |" in manual
    h = channel(4, 17)
    kind = Kind(
        "", ARRAY, Window(h[:, :16], channel(4, 17, None)[:, 16:]), (1,), None, False, False
    )
    with ablation.switched_off("Delay filter"):
        without = ablation.figures("pooled-pad", kind, 4)
    assert without[0] > ablation.figures("pooled-pad", kind, 4)[0] + 0.1


def test_the_search_for_paths_runs_with_each_of_its_switches():
    h = channel(1, 17)
    kind = Kind("", ARRAY, Window(h[:, :16], h[:, 16:]), (1,), None, False, False)
    for name, switch in ablation.SWITCHES.items():
        if switch.method == "off-grid-pad":
            with ablation.switched_off(name):
                assert ablation.figures(switch.method, kind, 1)[0] < 0, name


@pytest.mark.parametrize("kind", [calibrate.Spectral, calibrate.OffGrid])
def test_the_fitted_weights_beat_none(kind):
    data = kind("train", 2)
    first, second = calibrate.fit(data)
    assert data.accuracy(first) < data.accuracy(0 * first) - 0.05
    assert data.honesty(first)(second) < data.honesty(first)(0 * second) - 0.3


@pytest.mark.parametrize(
    ("name", "calls", "double"), [("spectral-pad", 1_700, 0.4), ("off-grid-pad", 10_400, 0.3)]
)
def test_the_count_of_operations_and_the_share_in_double_precision(name, calls, double):
    module = pt.build_predictor(name, pt.PanelArray(), [8])
    history = noisy_history(pt.Scenario(), 1, torch.device("cpu"))
    with torch.no_grad(), operations.Counter() as counter:
        module(history)
    assert counter.kernels < calls  # How many views there are depends on the version of torch.
    assert counter.double_share() < double


@pytest.mark.filterwarnings("ignore::padtorch.channel.cdl.AliasingWarning")
def test_the_rebuilt_csi_4cast_has_its_published_baselines():
    found = csi_4cast.errors("C", "base station", 2, ["hold-last", csi_4cast.THEIR_PAD])
    held, prony = (x.mean().item() for x in found.values())
    assert (held, prony) == (pytest.approx(1.949, abs=0.25), pytest.approx(0.338, abs=0.07))
