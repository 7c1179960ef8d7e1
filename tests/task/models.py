"""Models of every kind that a user hands in. Each notes what it is given in ``SEEN``."""

import torch
from torch import nn

import padtorch as pt

SEEN = []


def note(history, times=None, observed=None):
    SEEN.append((history.detach().clone(), times, observed))


def held(history, count):
    return history[:, -1:].expand(-1, count, -1, -1, -1)


class Counting(nn.Module):
    """It knows only a count, and has weights for each step."""

    def __init__(self, horizon: int):
        super().__init__()
        self.gain = nn.Parameter(torch.linspace(1, 0.5, horizon))

    def forward(self, history):
        note(history)
        return held(history, len(self.gain)) * self.gain.view(-1, 1, 1, 1)


class TimedCounting(Counting):
    def forward(self, history, times, observed=None):
        note(history, times, observed)
        return held(history, len(self.gain)) * self.gain.view(-1, 1, 1, 1)


class Told(nn.Module):
    def __init__(self):
        super().__init__()
        self.decay = nn.Parameter(torch.tensor(0.1))

    def forward(self, history, times, steps, observed=None):
        note(history, times, observed)
        gain = (-self.decay * torch.tensor(steps)).exp()
        return held(history, len(steps)) * gain.view(-1, 1, 1, 1)


class Storing(nn.Module):
    """It keeps its count for ``forward``, which a list would break."""

    def __init__(self, horizon):
        super().__init__()
        self.horizon = horizon

    def forward(self, history, times=None):
        return held(history, self.horizon)


class Same(pt.PooledPAD):
    pass


class Overriding(pt.PooledPAD):
    def __init__(self, array, horizon):
        super().__init__(array, horizon, learnable=True)

    def forward(self, history):
        note(history)
        return super().forward(history)


class Holding(nn.Module):
    def __init__(self, array, horizon):
        super().__init__()
        self.inner = pt.PooledPAD(array, horizon, learnable=True)

    def forward(self, history):
        note(history)
        return self.inner(history)


class TimedSame(pt.SpectralPAD):
    pass


class TimedHolding(nn.Module):
    def __init__(self, array, horizon):
        super().__init__()
        self.inner, self.gain = pt.SpectralPAD(array, horizon), nn.Parameter(torch.ones(()))

    def forward(self, history, times=None, observed=None):
        note(history, times, observed)
        return self.gain * self.inner(history, times, observed)
