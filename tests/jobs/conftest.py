import os
import signal
import sys
from pathlib import Path

import pytest

import padtorch as pt
from padtorch.cli import main
from tests.helpers import ROOT, channel, forked

collect_ignore_glob = ["*"] if os.name != "posix" else []  # The tests fork, and send signals.


@pytest.fixture
def source(padtorch, monkeypatch):
    """A file of 12 users, each of which is a block with ``--chunk_mb 0.01``."""
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    pt.write_channels("in.npy", channel(12, 10))
    return Path("in.npy")


@pytest.fixture
def apart(source):
    """Run the command in a process of its own, and return its exit code and its errors."""

    def run(*arguments, prepare=lambda: None, **environment):
        def command():
            os.environ.update(environment)
            os.dup2(os.open("errors", os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_APPEND), 2)
            sys.stderr = open(2, "w", buffering=1, closefd=False)  # noqa: SIM115
            signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell may ignore it.
            prepare()
            return main([str(x) for x in arguments])

        process = forked(command)
        process.join(120)
        process.kill()
        return process.exitcode, Path("errors").read_text()

    return run
