"""Imports point one way, and those that a release showed keep working."""

import ast
import importlib

import pytest

from tests.helpers import ROOT

# Each may import those before it.
LAYERS = ["core", "functional.kernels", "functional.repair", "functional", "channel", "metrics"]
LAYERS += ["io", "predictors", "evaluation", "training", "commands", "cli"]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("padtorch"):
            yield from ((node.module, alias.name) for alias in node.names)


def layer(name):
    found = [x for x in LAYERS if f"{name}.".startswith(f"padtorch.{x}.")]
    return LAYERS.index(max(found, key=len))


def test_imports_point_one_way():
    for path in ROOT.glob("padtorch/*/**/*.py"):
        own = layer(".".join(path.relative_to(ROOT).with_suffix("").parts))
        for module, name in imports(path):
            assert name == "__version__" or layer(f"{module}.{name}") <= own, (path, module)


def test_recipes_need_public_names_only():
    for path in [*ROOT.glob("train/*.py"), *ROOT.glob("examples/*.py")]:
        for module, name in imports(path):
            assert name in getattr(importlib.import_module(module), "__all__", ["main"]), path


@pytest.mark.parametrize(
    "name",
    [
        "functional.elementary.abs2",
        "functional.solvers.time_gram",
        "functional.checks.Horizon",
        "channel.seeds.stream_generator",
        "predictors.learned.initialize",
        "predictors.loading.SHIPPED",
    ],
)
def test_released_imports(name):
    module, _, attribute = f"padtorch.{name}".rpartition(".")
    assert hasattr(importlib.import_module(module), attribute)
