"""Where earlier releases had modules, for their programs and for what they saved whole."""

import importlib
import sys
from types import MappingProxyType, ModuleType

# Each earlier module, and the modules that hold its names.
_KERNELS = {
    "aliasing": "doppler.band",
    "bins": "bins.selection",
    "grid_shift": "bins.grid_shift",
    "noise": "bins.noise",
    "pooling": "bins.pooling",
    "transform": "bins.transform",
    "delay_filter": "bins.delay_filter",
    "gram": "linalg.gram",
    "real_form": "linalg.unitary",
    "recurrence": "linalg.recurrence",
    "solvers": "linalg.solvers linalg.gram",
    "spectra": "doppler.grid doppler.model linalg.gram",
    "wiener_hopf": "doppler.wiener",
}
_FUNCTIONAL = {
    "kernels": "linalg",
    "alignment": "repair.alignment repair.live_tones",
    "repair.alignment": "repair.following",
    "denoise": "repair.denoise bins.delay_filter",
    "repair.matching": "repair.live_tones",
    "gaps": "repair.resampling",
    "repair.gaps": "repair.resampling",
    "repair.autofocus": "repair.first_phases repair.centring",
    "doppler.rough": "doppler.loading",
}
_PREDICTORS = {
    **dict.fromkeys(("hold_last", "fir_wiener", "kalman_ar"), "baselines"),
    **dict.fromkeys(("scalar_prony", "vector_prony", "pad"), "prony"),
    **dict.fromkeys(("adapting", "own_modules"), "wrappers.adapter"),
    **{name: f"learned.{name}" for name in ("hybrid", "networks", "sequence")},
    **{name: f"wrappers.{name}" for name in ("repair", "resampled")},
    "stream": "streaming.stream",
    "other_band": "wrappers.resampled baselines",
    "learned": "learned.base",
    "loading": "loading",
    "base": "calling",
}
_FUNCTIONAL |= {f"{folder}{k}": v for folder in ("", "kernels.") for k, v in _KERNELS.items()}
_HOMES = MappingProxyType(
    {f"functional.{k}": [f"functional.{x}" for x in v.split()] for k, v in _FUNCTIONAL.items()}
    | {f"predictors.{k}": [f"predictors.{x}" for x in v.split()] for k, v in _PREDICTORS.items()}
    | {
        f"functional.{name}": [f"core.{name}"]
        for name in ("checks", "chunks", "elementary", "limits")
    }
    | {
        "functional.users": ["core.frame"],
        "core.users": ["core.frame"],
        "functional.repair.neighbours": ["core.neighbours"],
        "core.soundings": ["core.history"],
        "evaluation.cases": ["task.case"],
        "evaluation.running.sources": ["data.sources", "data.recorded"],
        "evaluation.sources": ["data.sources", "data.recorded"],
        "evaluation.running.exported": ["data.exported"],
        "io.symptoms": ["io.checks.values", "io.checks.holes"],
        "io.tone_order": ["io.checks.tone_order"],
        "evaluation.diagnosing.antennas": ["io.checks.antennas"],
        "commands.config": ["io.config"],
        "training.split": ["data.split"],
    }
)
_EVALUATION = MappingProxyType(
    {
        "running": "methods run scores summary intervals throughput flops timing",
        "reporting": "rows results report tables plots styles sweeps",
        "diagnosing": "diagnosis aliasing gain_steps path_plot",
    }
)
_RENAMED = MappingProxyType(
    {
        "TrainedModule": "Adapter",
        "Interpolated": "Adapter",
        "roughened": "with_loading",
        "resumed": "without_loading",
        "real_form": "unitary_transform",
        "window_real_form": "unitary_window_gram",
        "toeplitz_real_form": "unitary_toeplitz",
        "solve_real_form": "unitary_solve",
        "real_form_lag_sums": "unitary_lag_sums",
    }
)


def register(*packages: str) -> None:
    """Make each earlier module of these packages importable, once they are imported."""
    for old, homes in _HOMES.items():
        if old.partition(".")[0] not in packages:
            continue
        parent, _, name = f"padtorch.{old}".rpartition(".")
        module = sys.modules.setdefault(f"padtorch.{old}", ModuleType(f"padtorch.{old}"))
        loaded = [importlib.import_module(f"padtorch.{home}") for home in homes]
        found = {k: v for home in loaded for k, v in vars(home).items()}
        found |= {was: found[now] for was, now in _RENAMED.items() if now in found}
        vars(module).update(
            {k: v for k, v in found.items() if not k.startswith("__")} | vars(module)
        )
        vars(sys.modules[parent])[name] = module


def register_evaluation() -> None:
    """Do the same for ``padtorch.evaluation``, which is imported only on demand."""
    register("evaluation")
    for folder, names in _EVALUATION.items():
        for name in names.split():
            module = importlib.import_module(f"padtorch.evaluation.{folder}.{name}")
            sys.modules[f"padtorch.evaluation.{name}"] = module
            vars(sys.modules["padtorch.evaluation"])[name] = module
