"""The time and the memory of the backward pass of each layer, for one drop of 8 users."""

from functools import partial

import torch
from torch import Tensor, nn

import padtorch as pt
from benchmarks.growth import METHODS
from benchmarks.timing import keep_pages, noisy_history, options
from padtorch.evaluation.running.timing import hardware, median_ms

USERS = 8


def _loss(layer: nn.Module, history: Tensor) -> Tensor:
    return torch.view_as_real(layer(history)).square().sum()


def kept_mb(layer: nn.Module, history: Tensor) -> float:
    """Return the memory that a forward pass keeps for the backward pass."""
    storages: dict[int, int] = {}

    def note(x: Tensor) -> Tensor:
        storages[x.untyped_storage().data_ptr()] = x.untyped_storage().nbytes()
        return x.detach()

    with torch.autograd.graph.saved_tensors_hooks(note, lambda x: x):
        _loss(layer, history)
    return sum(storages.values()) / 2**20


def main() -> None:
    settings = options(__doc__, rounds=3).parse_args()
    keep_pages()
    history = noisy_history(pt.Scenario(), USERS, settings.device)
    tracked = history.clone().requires_grad_()
    print(hardware(settings.device), end="\n\n")
    print("| For each user | No gradient (ms) | Forward and backward (ms) | Kept (MB) |")
    print("| --- | ---: | ---: | ---: |")
    rows = [(name, name, tracked) for name in (*METHODS, "rnn")]
    for label, name, given in [*rows, ("neural-pad, its weights alone", "neural-pad", history)]:
        layer = pt.build_predictor(name, pt.PanelArray(), [8]).to(settings.device)
        runs = {
            "plain": torch.no_grad()(partial(layer, history).__call__),
            "both": lambda layer=layer, given=given: _loss(layer, given).backward(),
        }
        plain, both = (
            x / USERS for x in median_ms(runs, settings.device, settings.rounds).values()
        )
        print(f"| {label} | {plain:.1f} | {both:.1f} | {kept_mb(layer, given) / USERS:.0f} |")


if __name__ == "__main__":
    main()
