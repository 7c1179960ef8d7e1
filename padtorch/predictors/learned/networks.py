"""The networks that regress the future. The first two map ``[series, time, features]``."""

from typing import Any

import torch
from torch import Tensor, nn

from padtorch.core.constants import is_traced


def _head(hidden: int, outputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(hidden, 2 * hidden), nn.SiLU(), nn.Linear(2 * hidden, outputs))


def _step(cell: Any, value: Tensor, state: Any) -> Any:
    """Do what a cell does, in plain operations. Its fused kernel has no rule for ``vmap``."""
    zeros = value.new_zeros(value.shape[0], cell.hidden_size)
    hidden, memory = (
        state if isinstance(state, tuple) else (zeros if state is None else state, zeros)
    )
    new = nn.functional.linear(value, cell.weight_ih, cell.bias_ih)
    old = nn.functional.linear(hidden, cell.weight_hh, cell.bias_hh)
    if isinstance(cell, nn.RNNCell):
        return (new + old).tanh()
    if isinstance(cell, nn.LSTMCell):
        enter, forget, candidate, leave = (new + old).chunk(4, -1)
        memory = forget.sigmoid() * memory + enter.sigmoid() * candidate.tanh()
        return leave.sigmoid() * memory.tanh(), memory
    size = cell.hidden_size
    reset, keep = (new[:, : 2 * size] + old[:, : 2 * size]).sigmoid().chunk(2, -1)
    candidate = (new[:, 2 * size :] + reset * old[:, 2 * size :]).tanh()
    return candidate + keep * (hidden - candidate)


class RecurrentNetwork(nn.Module):
    """Stacked recurrent cells and a two-layer head.

    Cells stand in for ``nn.GRU`` and its kin, which ``torch.compile`` cannot capture. Thousands
    of series go through each step, so little is lost.
    """

    def __init__(
        self,
        cell: type[nn.RNNCell] | type[nn.GRUCell] | type[nn.LSTMCell],
        inputs: int,
        hidden: int,
        layers: int,
        outputs: int,
    ) -> None:
        super().__init__()
        self.cells = nn.ModuleList(cell(hidden if i else inputs, hidden) for i in range(layers))
        self.head = _head(hidden, outputs)

    def forward(self, features: Tensor) -> Tensor:
        sequence = list(features.unbind(1))
        for cell in self.cells:
            state = None
            for time, value in enumerate(sequence):
                state = _step(cell, value, state) if is_traced() else cell(value, state)
                sequence[time] = state[0] if isinstance(state, tuple) else state
        return self.head(sequence[-1])


class _AttentionBlock(nn.Module):
    """A pre-norm encoder layer, without the fused paths that differ between train and eval."""

    def __init__(self, hidden: int, heads: int) -> None:
        super().__init__()
        self.heads = heads
        self.project = nn.Sequential(nn.LayerNorm(hidden), nn.Linear(hidden, 3 * hidden))
        self.merge = nn.Linear(hidden, hidden)
        self.mix = nn.Sequential(nn.LayerNorm(hidden), _head(hidden, hidden))

    def forward(self, tokens: Tensor) -> Tensor:
        split = self.project(tokens).unflatten(-1, (3, self.heads, -1)).permute(2, 0, 3, 1, 4)
        query, key, value = split.unbind()  # Written out, attention has every derivative.
        attended = (query @ key.mT * key.shape[-1] ** -0.5).softmax(-1) @ value
        tokens = tokens + self.merge(attended.transpose(1, 2).flatten(2))
        return tokens + self.mix(tokens)


class AttentionNetwork(nn.Module):
    """A Transformer encoder, read out at the newest sample. Positions count back from it."""

    HEADS = 4

    def __init__(self, inputs: int, hidden: int, layers: int, outputs: int) -> None:
        super().__init__()
        if hidden % self.HEADS:
            raise ValueError(f"hidden must be a multiple of {self.HEADS}, found {hidden}")
        self.embed = nn.Linear(inputs, hidden)
        self.blocks = nn.Sequential(*(_AttentionBlock(hidden, self.HEADS) for _ in range(layers)))
        self.head = _head(hidden, outputs)

    def forward(self, features: Tensor) -> Tensor:
        tokens = self.embed(features)
        samples, half = tokens.shape[1], tokens.shape[2] // 2
        age = torch.arange(samples - 1, -1, -1, dtype=tokens.dtype, device=tokens.device)
        rates = 50.0 ** -(torch.arange(half, dtype=tokens.dtype, device=tokens.device) / half)
        angles = age[:, None] * rates
        return self.head(self.blocks(tokens + torch.cat([angles.sin(), angles.cos()], -1))[:, -1])


class ResidualNetwork(nn.Module):
    """Residual blocks of 3 x 3 convolutions on ``[image, beam, tap, channel]``, wrapping around."""

    def __init__(self, inputs: int, hidden: int, layers: int, outputs: int) -> None:
        super().__init__()
        self.embed, self.head = nn.Linear(inputs, hidden), _head(hidden, outputs)
        self.spread = nn.ModuleList(nn.Conv2d(hidden, hidden, 3) for _ in range(layers))
        self.mix = nn.ModuleList(nn.Conv2d(hidden, hidden, 1) for _ in range(layers))

    def forward(self, features: Tensor) -> Tensor:
        state = self.embed(features)
        for spread, mix in zip(self.spread, self.mix, strict=True):
            wrapped = nn.functional.silu(state)
            for axis in (1, 2):
                wrapped = torch.cat(
                    [wrapped.narrow(axis, -1, 1), wrapped, wrapped.narrow(axis, 0, 1)], axis
                )
            state = state + mix(nn.functional.silu(spread(wrapped.movedim(-1, 1)))).movedim(1, -1)
        return self.head(state)
