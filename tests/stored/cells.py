"""Streams and trackers in mid-run, to be saved by a release and to go on today.

With release 0.3 first on the path, this writes its file. cells_v2.pt holds the tracker of 0.4.

python -m tests.stored.cells tests/stored/cells_v1.pt
"""

import sys

import torch

import padtorch as pt
from tests.stored.modules import ARRAY, SCENARIO

SAVED_AFTER, USERS = 26, ["car", 7]


def soundings():
    generator = torch.Generator().manual_seed(0)
    return pt.add_noise(
        pt.CDL(SCENARIO).sample(2, 29, generator=generator), 20.0, generator=generator
    )


def built():
    return {
        "tracker": pt.Tracker(ARRAY, [2], max_paths=8),
        "stream": pt.Stream(pt.SpectralPAD(ARRAY, [2]), 8, period=0.5),
    }


def go_on(cell, first, stop):
    for at in range(first, stop):
        observed = torch.arange(6) != 2 if at == 22 else None
        cell.push(soundings()[:, at], 100 + at * cell.period, observed, USERS)
    return cell


if __name__ == "__main__":
    saved = {}
    for (name, cell), twin in zip(built().items(), built().values(), strict=True):
        go_on(cell, 0, SAVED_AFTER)
        saved[name] = cell, cell.state_dict(), tuple(go_on(twin, 0, 29).forecast())
    torch.save(saved, sys.argv[1])
