"""The paths under which release 0.1 had the modules that live elsewhere, for its programs."""

import importlib
import sys
from types import MappingProxyType, ModuleType

_CORE = ("checks", "chunks", "elementary", "limits", "users")
_KERNELS = ("bins", "grid_shift", "noise", "pooling", "real_form", "spectra", "transform")
_HOMES = MappingProxyType(
    {name: [f"core.{name}"] for name in _CORE}
    | {name: [f"functional.kernels.{name}"] for name in _KERNELS}
    | {name: [f"functional.repair.{name}"] for name in ("alignment", "gaps")}
    | {"denoise": ["functional.repair.denoise", "functional.kernels.delay_filter"]}
    | {"solvers": ["functional.kernels.solvers", "functional.kernels.gram"]}
)


def register(package: str) -> None:
    """Make ``package.NAME`` importable for each old name."""
    for name, homes in _HOMES.items():
        alias = ModuleType(f"{package}.{name}")
        for home in homes:
            found = vars(importlib.import_module(f"padtorch.{home}"))
            vars(alias).update({key: value for key, value in found.items() if key[0] != "_"})
        sys.modules[alias.__name__] = alias
        setattr(sys.modules[package], name, alias)
