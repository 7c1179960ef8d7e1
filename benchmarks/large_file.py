"""Peak memory while a 4 GB file is generated and predicted from. It needs 6 GB of disk."""

import argparse
import os
import sys
import tempfile
import time
from pathlib import Path


def run(*arguments: str) -> str:
    """Run the command in a process of its own, and describe its time and its peak memory."""
    start = time.perf_counter()
    command = [sys.executable, "-m", "padtorch", *arguments]
    _, status, usage = os.wait4(os.posix_spawn(sys.executable, command, os.environ), 0)
    if status:
        sys.exit(f"padtorch {arguments[0]} failed")
    return f"{time.perf_counter() - start:.0f} s, {usage.ru_maxrss * 1024 / 1e9:.2f} GB"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", default=".", help="where the temporary files go")
    parser.add_argument("--users", default="6900", help="each takes 0.63 MB")
    settings = parser.parse_args()
    for suffix in ("h5", "npy"):
        with tempfile.TemporaryDirectory(dir=settings.folder) as folder:
            source, output = (Path(folder, f"{stem}.{suffix}") for stem in ("h", "future"))
            written = run("generate", f"--users={settings.users}", f"--output={source}")
            predicted = run("predict", str(source), f"--output={output}")
            size = source.stat().st_size / 1e9
            print(f"{size:.1f} GB .{suffix}: generate {written}; predict {predicted}", flush=True)


if __name__ == "__main__":
    main()
