"""Count the tensor operations of one call, and the share of products and solves in double."""

from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

import padtorch as pt
from benchmarks.timing import noisy_history
from padtorch.evaluation.running.flops import FORMULAS, count_flops

METHODS = ("pooled-pad", "hybrid", "spectral-pad", "neural-pad", "off-grid-pad")


class Counter(TorchDispatchMode):
    """Counts all operations, those that are no views, and the products and solves by precision."""

    def __init__(self) -> None:
        super().__init__()
        self.calls, self.kernels, self.flops = 0, 0, {False: 0.0, True: 0.0}

    def __torch_dispatch__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **kwargs or {})
        self.calls += 1
        self.kernels += not (func.is_view or func is torch.ops.aten._unsafe_view.default)
        if func.overloadpacket in FORMULAS and not any(x in str(func) for x in ("fft", "mul")):
            double = args[0].dtype in (torch.float64, torch.complex128)
            self.flops[double] += FORMULAS[func.overloadpacket](*args, out_val=result)
        return result

    def double_share(self) -> float:
        """Return the share of the products' and solves' FLOPs that are in double precision."""
        return self.flops[True] / sum(self.flops.values())


@torch.no_grad()
def main() -> None:
    history = noisy_history(pt.Scenario(), 1, torch.device("cpu"))
    print("| One user | Operations | Without views | MFLOPs | Products and solves in double |")
    print("| --- | ---: | ---: | ---: | ---: |")
    for name in METHODS:
        module = pt.build_predictor(name, pt.PanelArray(), [8])
        flops = count_flops(lambda module=module: module(history))
        with Counter() as counter:
            module(history)
        counts = f"{counter.calls:,} | {counter.kernels:,} | {flops / 1e6:,.0f}"
        print(f"| {name} | {counts} | {counter.double_share():.0%} |")


if __name__ == "__main__":
    main()
