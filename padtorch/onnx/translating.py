"""From a real-valued module to a small ONNX model, and running that model."""

import logging
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from padtorch.onnx.kernels import translations
from padtorch.onnx.lowering import no_rule

_OPSET = 18
_LARGEST_FOLDED = 1 << 16  # Entries. The runtime builds larger tables when it loads the file.
_UNWANTED = ("DFT", "STFT")


@contextmanager
def _unlogged(name: str, text: str) -> Iterator[None]:
    """Drop a library's messages about something that does not concern the user."""
    logger = logging.getLogger(name)
    logger.addFilter(keeps := lambda record: text not in record.getMessage())
    try:
        yield
    finally:
        logger.removeFilter(keeps)


def _failed_operation(error: BaseException | None) -> str | None:
    """Find the operation that the exporter names in an error or in its causes."""
    if error is None:
        return None
    found = re.search(r"(?:op='|target=torch\.ops\.)(\w+\.\w+)", str(error))
    return _failed_operation(error.__cause__) or (found[1] if found else None)


def _tidy(model: Any) -> None:
    """Fold constants and drop notes. The exporter's whole optimiser would take minutes."""
    from onnx_ir.passes import common
    from onnxscript.optimizer import fold_constants

    common.InlinePass()(model)
    with _unlogged("onnxscript.optimizer._constant_folding", "Skipping constant folding"):
        fold_constants(model, output_size_limit=_LARGEST_FOLDED)
    for tidy in (
        common.RemoveUnusedNodesPass(),
        common.LiftConstantsToInitializersPass(lift_all_constants=True, size_limit=0),
        common.DeduplicateInitializersPass(size_limit=_LARGEST_FOLDED),
        common.CommonSubexpressionEliminationPass(),
        common.RemoveUnusedNodesPass(),
        common.RemoveUnusedOpsetsPass(),
        common.ClearMetadataAndDocStringPass(),
    ):
        with _unlogged(type(tidy).__module__, "Skipped"):
            tidy(model)


def _rename(graph: Any) -> None:
    """Number the inner values, whose shapes a runtime infers anew. Call a free axis ``users``."""
    ends, made = [*graph.inputs, *graph.outputs], [x for node in graph for x in node.outputs]
    for number, value in enumerate([*graph.initializers.values(), *made]):
        value.name = value.name if value in ends else f"v.{number}"
    for value in set(made).difference(ends):
        value.shape = value.type = None
    symbols = {size for x in graph.inputs for size in x.shape if not isinstance(size, int)}
    for value in ends:
        value.shape = type(value.shape)(["users" if x in symbols else x for x in value.shape])


def translated(
    program: torch.export.ExportedProgram, inputs: Sequence[str], outputs: Sequence[str]
) -> bytes:
    """Return the ONNX file of a real-valued program, whose inputs and outputs get these names."""
    options = {"opset_version": _OPSET, "custom_translation_table": translations()}
    options |= {"input_names": inputs, "output_names": outputs}
    try:
        with _unlogged("torch.onnx._internal.exporter._registration", "torchvision"):
            exported: Any = torch.onnx.export(program, optimize=False, verbose=False, **options)  # type: ignore[arg-type]
    except torch.onnx.OnnxExporterError as error:
        if (operation := _failed_operation(error)) is None:
            raise
        raise no_rule(operation) from error
    _tidy(exported.model)
    _rename(exported.model.graph)
    for node in exported.model.graph.all_nodes():
        if node.domain or node.op_type in _UNWANTED:
            raise no_rule(f"what would become ONNX's {node.op_type}")
    return exported.model_proto.SerializeToString()


def run_file(content: bytes, inputs: Mapping[str, Tensor]) -> list[Tensor]:
    """Run an ONNX file in ONNX Runtime, on the CPU."""
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.log_severity_level = 3
    try:
        session = onnxruntime.InferenceSession(content, options, ["CPUExecutionProvider"])
        found = session.run(None, {x.name: inputs[x.name].numpy() for x in session.get_inputs()})
    except Exception as error:  # The runtime's errors share no other class.
        raise ValueError(
            f"ONNX Runtime cannot run the export, so it is not written: {error}"
        ) from error
    return [torch.as_tensor(x, device="cpu") for x in found]
