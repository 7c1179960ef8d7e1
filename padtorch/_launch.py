"""What the ``padtorch`` command must set before torch loads. Importing the package sets nothing."""

import os
import sys
from pathlib import Path


def _is_command() -> bool:
    """Tell whether this process runs the ``padtorch`` script, or ``python -m padtorch``."""
    if sys.argv[:1] == ["-m"]:  # The interpreter is still looking for the module.
        return sys.orig_argv[-len(sys.argv)] in ("padtorch", "-mpadtorch")
    return bool(sys.argv) and Path(sys.argv[0]).name in ("padtorch", "padtorch.exe")


# Training needs threads inside its operations. If those spin while they wait for each other, one
# other busy process on the machine makes it several times slower.
if _is_command():
    os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
