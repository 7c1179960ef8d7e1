"""A user's model that logs its calls, and fails as the environment tells it to."""

import os
import resource
import signal
import time
from pathlib import Path

import torch

import padtorch as pt

METHOD = f"{__name__}.Fragile"


def calls():
    """List the process of each call that was made in this folder."""
    return Path("calls").read_text().split() if os.path.exists("calls") else []


def is_leader():
    told = (os.environ.get(name, "0") for name in ("PADTORCH_PROCESS", "NODE_RANK"))
    return all(text.split()[0] == "0" for text in told)


def fail(kind):
    if kind == "raise":
        raise ValueError("no such luck")
    if kind == "full":
        resource.setrlimit(resource.RLIMIT_FSIZE, (2000, resource.RLIM_INFINITY))
    else:
        os.kill(os.getpid(), getattr(signal, kind))


class Fragile(torch.nn.Module):
    """``FAULT=SIGKILL leader 3`` kills the leader at its third call.

    With ``TOGETHER`` set, the leader's second call waits until another process has made two.
    """

    def __init__(self, horizon):
        super().__init__()
        self.prony, self.count = pt.VectorProny(horizon, order=2), 0

    def forward(self, history):
        self.count += 1
        with open("calls", "a") as file:
            file.write(f"{os.getpid()}\n")
        while "TOGETHER" in os.environ and is_leader() and len(calls()) < self.count + 2 < 5:
            time.sleep(0.01)
        kind, who, when = os.environ.get("FAULT", "none none 0").split()
        if self.count == int(when) and is_leader() == (who == "leader"):
            fail(kind)
        return self.prony(history)
