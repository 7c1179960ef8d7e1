"""Running an exported graph on real tensors in single precision, by each operation's rule."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, fx, nn
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only

from padtorch.onnx import rules, solves
from padtorch.onnx.pairs import Pair, Planes, both_parts, narrowed

_CHECKS = ("_assert_tensor_metadata", "_linalg_check_errors")  # They have no result.


def no_rule(operation: object, on_complex: bool = False) -> ValueError:
    """Return the error for an operation that cannot be exported."""
    advice = "write it on the real and imaginary parts" if on_complex else "use other operations"
    return ValueError(
        f"export_onnx has no rule for {operation}{' on complex tensors' * on_complex}; {advice}, "
        "or leave it outside the exported module"
    )


def as_stored(x: Tensor) -> Tensor:
    """Return a tensor as the file has it: float32, with any real and imaginary parts last."""
    x = torch.view_as_real(x.resolve_conj()) if x.is_complex() else x
    return x.detach().to("cpu", narrowed(x.dtype)).contiguous()


def _is_complex(value: Any) -> bool:
    leaves = tree_leaves(value)
    return any(x.is_complex() if isinstance(x, Tensor) else isinstance(x, Pair) for x in leaves)


def _joined(values: Any) -> Any:
    return tree_map_only(Planes, operator.attrgetter("stacked"), values)


def _on_parts(operation: Callable[..., Any], places: Sequence[int], args: Any, kwargs: Any) -> Any:
    """Apply an operation that is linear in some of its arguments to each of their parts."""
    split = {
        at: tree_map(lambda x: Pair(*both_parts(x)), args[at]) for at in places if at < len(args)
    }

    def on(part: str) -> Any:
        taken = tree_map_only(Pair, operator.attrgetter(part), split)
        return operation(*(taken.get(at, x) for at, x in enumerate(args)), **kwargs)

    return tree_map(Pair, on("re"), on("im"))


def _has_rule(name: str, args: Any, kwargs: Any, on_complex: bool) -> bool:
    """Tell whether an operation may run on the parts, or as it is. None may read raw memory."""
    if name.startswith("as_strided") or any(isinstance(x, torch.dtype) for x in args):
        return False
    return not on_complex or (name in rules.LINEAR and "reduce" not in kwargs)


def _lowered(target: Any, args: Any, kwargs: Any, gives_complex: bool) -> Any:
    """Do one operation of ATen."""
    name = target.overloadpacket.__name__
    shortcut = rules.PLANES.get(name) if any(isinstance(x, Planes) for x in args) else None
    if shortcut is not None and (found := shortcut(*args, **kwargs)) is not NotImplemented:
        return found
    args, kwargs = _joined((args, kwargs))
    if name in rules.SOLVES:
        return rules.SOLVES[name](*args, **kwargs)
    on_complex = gives_complex or _is_complex((args, kwargs))
    if on_complex and name in rules.COMPLEX and not kwargs.get("rounding_mode"):
        return rules.COMPLEX[name](*args, **kwargs)
    if not _has_rule(name, args, kwargs, on_complex):
        raise no_rule(target, on_complex)
    real, kwargs = rules.REAL.get(name, target), tree_map_only(torch.dtype, narrowed, kwargs)
    return (
        _on_parts(real, rules.LINEAR[name], args, kwargs) if on_complex else real(*args, **kwargs)
    )


def _factored_matrix(node: fx.Node) -> Any:
    """If a node solves a lower Cholesky factor for a few columns, return the factored matrix."""
    aten = torch.ops.aten
    if node.target is not aten.linalg_solve_triangular.default or node.kwargs != {"upper": False}:
        return None
    factor, rhs = node.all_input_nodes[0], node.all_input_nodes[-1]
    source: Any = factor.args[0] if factor.target is operator.getitem else factor
    if source.target is not aten.linalg_cholesky_ex.default or source.kwargs.get("upper"):
        return None
    rows, columns = rhs.meta["val"].shape[-2:]
    return source.args[0] if columns <= 2 * rows else None


class Lowered(nn.Module):
    """An exported program whose inputs and outputs are :func:`as_stored`."""

    def __init__(self, program: torch.export.ExportedProgram) -> None:
        super().__init__()
        table = torch.export.default_decompositions()
        for kept in (torch.ops.aten.matmul.default, torch.ops.aten.unbind.int):
            table.pop(kept)
        module = program.run_decompositions(table).module(check_guards=False)
        module.graph.eliminate_dead_code()
        self.nodes = list(module.graph.nodes)
        for node in module.graph.find_nodes(op="get_attr"):
            if not isinstance(found := operator.attrgetter(node.target)(module), Tensor):
                raise no_rule(next(iter(node.users)).target)
            self.register_buffer(f"stored_{node.name}", as_stored(found))

    def _call(self, node: fx.Node, values: dict[fx.Node, Any]) -> Any:
        args, kwargs = fx.node.map_arg((node.args, node.kwargs), values.__getitem__)
        target: Any = node.target
        if not hasattr(target, "overloadpacket"):  # Indexing a result, or arithmetic on sizes.
            return target(*args, **kwargs)
        if target.overloadpacket.__name__ in _CHECKS:
            return None
        if (matrix := _factored_matrix(node)) is not None:
            return solves.whitened(*_joined((values[matrix], args[1])))
        return _lowered(target, tuple(args), dict(kwargs), _is_complex(node.meta.get("val")))

    def forward(self, *inputs: Tensor) -> list[Tensor]:
        values, given = dict[fx.Node, Any](), iter(inputs)
        for node in self.nodes[:-1]:
            if node.op == "call_function":
                values[node] = self._call(node, values)
                continue
            x = getattr(self, f"stored_{node.name}") if node.op == "get_attr" else next(given)
            values[node] = Pair.unstacked(x) if _is_complex(node.meta["val"]) else x
        outputs = (values[node] for node in self.nodes[-1].args[0])
        return [x.stacked if isinstance(x, Pair) else x for x in outputs]
