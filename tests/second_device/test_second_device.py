"""Runs the files ``check_*.py``, each in a process of its own, since the emulation changes torch.

To work on one, name it: ``pytest tests/second_device/check_commands.py``.
"""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from torch.utils import backend_registration

from tests.helpers import ROOT

pytestmark = pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch cannot emulate a device",
)


@pytest.mark.parametrize("name", sorted(x.name for x in Path(__file__).parent.glob("check_*.py")))
def test_on_the_emulated_device(name):
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider"]
    done = subprocess.run(
        [*command, Path(__file__).with_name(name)],
        cwd=ROOT,
        env=os.environ | {"OMP_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
