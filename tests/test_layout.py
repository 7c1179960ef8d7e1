"""Imports point one way, without cycles, and those that a release showed keep working."""

import ast
import graphlib
import importlib
import re

import pytest

from tests.helpers import ROOT

# Each may import those before it.
LAYERS = ["core", *(f"functional.{x}" for x in ("linalg", "bins", "doppler", "paths", "repair"))]
LAYERS += ["functional.calibration", "functional", "channel", "metrics", "io", "jobs"]
LAYERS += ["predictors", "onnx", "task"]
LAYERS += ["data", *(f"evaluation.{x}" for x in ("reporting", "diagnosing", "running"))]
LAYERS += ["evaluation", "training", "commands", "cli"]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (x.name.rpartition(".")[::2] for x in node.names if "padtorch." in x.name)
        if isinstance(node, ast.ImportFrom) and node.module.startswith("padtorch"):
            yield from ((node.module, alias.name) for alias in node.names)


def layer(name):
    found = [x for x in LAYERS if f"{name}.".startswith(f"padtorch.{x}.")]
    return LAYERS.index(max(found, key=len))


def test_imports_point_one_way():
    for path in ROOT.glob("padtorch/*/**/*.py"):
        own = layer(".".join(path.relative_to(ROOT).with_suffix("").parts))
        for module, name in imports(path):
            if name not in ("__version__", "_moved"):
                assert layer(f"{module}.{name}") <= own, (path, module)


def test_no_modules_import_each_other():
    """Imports inside functions count too."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): path
        for path in ROOT.glob("padtorch/**/*.py")
    }
    graph = {
        own: {
            x for module, name in imports(path) for x in (module, f"{module}.{name}") if x in paths
        }
        for own, path in paths.items()
    }
    assert "padtorch.core.history" in graph["padtorch.core.frame"]
    graphlib.TopologicalSorter(graph).prepare()  # It raises on a cycle, and names it.


def inner_annotations(tree):
    functions = [x for x in ast.walk(tree) if isinstance(x, ast.FunctionDef)]
    inner = [y for x in functions for y in ast.walk(x) if y is not x and y in functions]
    arguments = [y for x in inner for y in ast.walk(x.args) if isinstance(y, ast.arg)]
    return [x.returns for x in inner] + [x.annotation for x in arguments]


def test_traced_code_postpones_annotations_that_torch_2_6_cannot_trace():
    """Python evaluates ``list[Tensor]`` on an inner function each time that the outer one runs."""
    for folder in ("core", "functional", "metrics", "predictors"):
        for path in ROOT.glob(f"padtorch/{folder}/**/*.py"):
            text = path.read_text("utf-8")
            found = inner_annotations(ast.parse(text))
            if any(isinstance(x, ast.Subscript | ast.BinOp) for x in found):
                assert "from __future__ import annotations" in text, path


def test_training_recipes_do_not_import_benchmarks():
    for path in ROOT.glob("train/*.py"):
        assert not re.search(r"^(from|import) benchmarks", path.read_text("utf-8"), re.MULTILINE)


def test_recipes_need_public_names_only():
    for path in [*ROOT.glob("train/*.py"), *ROOT.glob("examples/*.py")]:
        if path.name == "calibrate.py":  # It fits private constants, and is no recipe.
            continue
        for module, name in imports(path):
            assert name in getattr(importlib.import_module(module), "__all__", ["main"]), path


@pytest.mark.parametrize(
    "name",
    [
        "functional.elementary.abs2",
        "functional.solvers.time_gram",
        "functional.checks.Horizon",
        "functional.bins.energy_mask",
        "functional.kernels.aliasing.resolvable_band",
        "functional.kernels.real_form.solve_real_form",
        "core.soundings.Forecast",
        "evaluation.results.Estimate",
        "evaluation.run.evaluate",
        "evaluation.cases.nr_link",
        "evaluation.sources.FileSource",
        "evaluation.running.sources.GeneratedSource",
        "evaluation.running.exported.ExportedSource",
        "evaluation.running.timing.clock",
        "commands.config.read_config",
        "commands.sections.for_evaluation",
        "training.split.FileSplit",
        "training.export.unwrapped",
        "evaluation.timing.hardware",
        "evaluation.diagnosis.diagnose",
        "functional.doppler.rough.roughened",
        "functional.repair.autofocus.initial_turns",
        "predictors.hybrid.Hybrid",
        "predictors.base.call",
        "predictors.loading.TrainedModule",
        "channel.seeds.stream_generator",
        "predictors.learned.initialize",
        "predictors.loading.SHIPPED",
    ],
)
def test_released_imports(name):
    module, _, attribute = f"padtorch.{name}".rpartition(".")
    assert hasattr(importlib.import_module(module), attribute)
