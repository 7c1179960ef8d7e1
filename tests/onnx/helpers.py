import numpy as np
import pytest
import torch

onnxruntime = pytest.importorskip("onnxruntime")
onnx = pytest.importorskip("onnx")
pytest.importorskip("onnxscript")


def stored(x):
    x = torch.view_as_real(x) if x.is_complex() else x
    return (x.float() if x.is_floating_point() else x).contiguous().numpy()


def loaded(path):
    """Return a function that runs a file on tensors, and gives its outputs by name."""
    session = onnxruntime.InferenceSession(str(path))
    names = [x.name for x in session.get_outputs()]

    def run(**inputs):
        found = session.run(None, {name: stored(x) for name, x in inputs.items()})
        return {name: torch.from_numpy(np.asarray(x)) for name, x in zip(names, found, strict=True)}

    return run


def assert_portable(path):
    """Require opset 18, standard operators, float32, and nothing that TensorRT is known to lack."""
    onnx.checker.check_model(model := onnx.load(path), full_check=True)
    assert [(x.domain, x.version) for x in model.opset_import] == [("", 18)]
    used = {node.op_type for node in model.graph.node}
    assert not [x for x in used if x in ("DFT", "Loop", "If") or "Sequence" in x]
    graph = onnx.shape_inference.infer_shapes(model).graph
    types = {x.type.tensor_type.elem_type for x in (*graph.input, *graph.value_info, *graph.output)}
    types |= {x.data_type for x in graph.initializer}
    assert not types & {onnx.TensorProto.DOUBLE, onnx.TensorProto.COMPLEX64}
    return graph
