"""``export_onnx``: trace, rewrite, translate, check, and only then write."""

import copy
import importlib.util
import math
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from padtorch.core.precision import precision
from padtorch.io.atomic import atomic_path, check_free
from padtorch.onnx.signature import Inputs, Named, named_inputs, with_users
from padtorch.predictors import OffGridPAD

_OLDEST_TORCH = "2.9"
_LIBRARIES = ("onnx", "onnxscript", "onnxruntime")
# The file may differ from the module by this share of the power,
_ROUNDING = 1e-4
_OVER_SINGLE = 10  # and by this many times what single precision itself changes,
_MOST = 0.03  # but never by more than this.


def _check_setting(module: Any) -> None:
    if torch.__version__ < _OLDEST_TORCH:
        raise RuntimeError(
            f"export_onnx needs torch {_OLDEST_TORCH} or later, found {torch.__version__}"
        )
    if absent := [name for name in _LIBRARIES if importlib.util.find_spec(name) is None]:
        raise ImportError(
            f"export_onnx needs {', '.join(absent)}; install padtorch with its extra, as in "
            'pip install ".[onnx]"'
        )
    if not isinstance(module, nn.Module):
        raise TypeError(
            f"export_onnx takes a torch.nn.Module, found {type(module).__name__}; for a stream, "
            "export its predictor, and keep the window of soundings outside"
        )
    if any(isinstance(part, OffGridPAD) for part in module.modules()):
        raise ValueError(
            "OffGridPAD cannot be exported, since its search depends on the data; use NeuralPAD "
            "or SpectralPAD"
        )


def _share(found: Tensor, expected: Tensor) -> float:
    """Return the power of the difference over that of ``expected``. NaN must match NaN."""
    if found.shape != expected.shape or not torch.equal(found.isfinite(), expected.isfinite()):
        return math.inf
    found, expected = (x.double().nan_to_num(0, 0, 0) for x in (found, expected))
    difference = (found - expected).square().sum()
    return float(difference / expected.square().sum()) if difference else 0.0


def _check_agreement(content: bytes, module: Named, example: Mapping[str, Tensor]) -> None:
    from padtorch.onnx.lowering import as_stored
    from padtorch.onnx.translating import run_file

    def outputs(kind: Any) -> dict[str, Tensor]:
        with precision(kind):
            found = module(*(x.clone() for x in example.values()))
        return {name: as_stored(x) for name, x in found.items()}

    single, mixed = outputs("single"), outputs("mixed")
    in_file = run_file(content, {name: as_stored(x) for name, x in example.items()})
    for name, found in zip(single, in_file, strict=True):
        allowed = min(_MOST, _ROUNDING + _OVER_SINGLE * _share(mixed[name], single[name]))
        if (share := _share(found, single[name])) > allowed:
            size = f"{10 * math.log10(share):.0f} dB" if share < math.inf else "its shape or NaN"
            raise ValueError(
                f"in ONNX Runtime, the output {name} differs from the module's by {size}, so no "
                "file is written; the module must draw no random numbers, keep no state and need "
                "no double precision, and the example should be a real channel"
            )


def _file(module: Named, example: Mapping[str, Tensor], free: Mapping[str, bool]) -> bytes:
    from padtorch.onnx.lowering import Lowered, as_stored
    from padtorch.onnx.translating import translated

    users = torch.export.Dim("users")
    axes = tuple({0: users} if is_free else None for is_free in free.values())
    shapes = (axes,) if any(axes) else None
    inputs = tuple(example.values())
    with precision("single"):
        names = list(module(*map(Tensor.clone, inputs)))  # Its own checks see the values here.
        program = torch.export.export(module, inputs, dynamic_shapes=shapes)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*LeafSpec", FutureWarning)  # From torch's own copies.
        stored = tuple(map(as_stored, inputs))
        real = torch.export.export(Lowered(program), stored, dynamic_shapes=shapes)
        outputs = [f"{name}_out" if name in example else name for name in names]
        return translated(real, list(example), outputs)


def export_onnx(
    module: nn.Module,
    inputs: Inputs,
    path: str | os.PathLike[str],
    *,
    free_users: bool = False,
    overwrite: bool = False,
) -> None:
    """Write a module as an ONNX file in real arithmetic and single precision.

    The file has opset 18, standard operators and no DFT. Each complex input and output is float32,
    with the real and imaginary parts on a last axis of size 2. The file is first run on the example
    in ONNX Runtime, and is not written if it disagrees with the module.

    Args:
        module: Any that ``torch.export`` can trace, such as your own network around our layers. A
            copy is exported, in evaluation mode. Its output is named ``future``. If it states its
            error, its ``forecast`` is exported, which has the further output ``error``.
        inputs: An example: the history, and any further tensors such as ``times`` and
            ``observed``, in their order or by name. The file's inputs get their shapes, and the
            names of the module's arguments.
        path: The file to write.
        free_users: Let the first axis have any size, which takes two to three times as long.
        overwrite: Allow replacing the file.
    """
    _check_setting(module)
    check_free(Path(path), overwrite)
    example = named_inputs(module, inputs)
    named = Named(copy.deepcopy(module).cpu().eval(), list(example))
    with torch.inference_mode(False), torch.no_grad(), torch.device("cpu"):
        free = with_users(example) if free_users else dict.fromkeys(example, False)
        # A trace would take an axis of size 1 for one that broadcasts.
        doubled = {
            k: torch.cat([x, x]) if free[k] and len(x) == 1 else x for k, x in example.items()
        }
        content = _file(named, doubled, free)
        _check_agreement(content, named, example)
    with atomic_path(path, overwrite) as temporary:
        temporary.write_bytes(content)
