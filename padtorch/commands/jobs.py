"""What ``predict``, ``generate`` and ``evaluate`` share: their processes, and resuming."""

import io
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, redirect_stdout
from typing import Any

import torch
from jsonargparse import ArgumentParser, Namespace

from padtorch.commands.options import BESIDE_OPTIONS
from padtorch.commands.shared import add_device_argument, checked_device
from padtorch.core.chunks import chunk_size
from padtorch.io.channel_file import BLOCK_BYTES, ChannelFile
from padtorch.jobs.checksums import files_checksum, stamps
from padtorch.jobs.folder import Terms
from padtorch.jobs.launch import launched
from padtorch.jobs.team import Team
from padtorch.predictors.loading import weights_files

# These options say where and how a job runs, or how its result is shown. They may change.
_FREE = frozenset(
    {
        *("resume", "devices", "num_nodes", "device", "chunk_mb", "output", "overwrite"),
        *("columns", "plot_formats", *BESIDE_OPTIONS),
    }
)
_CPU_PIECES = 4  # In a block. Threads can share those, and the allocator still reuses its memory.


def add_job_arguments(parser: ArgumentParser) -> None:
    """Add the device, the processes and ``--resume``."""
    add_device_argument(parser)
    parser.add_argument(
        "--devices",
        type=int | None,
        help="Processes on each machine; by default one, or those of torchrun or srun.",
    )
    parser.add_argument("--num_nodes", type=int, default=1, help="Machines.")
    parser.add_argument(
        "--resume", action="store_true", help="Go on with an interrupted job for this output."
    )


@contextmanager
def processes(options: Namespace) -> Iterator[Team]:
    """Start or join the processes that the options ask for."""
    device, arguments = checked_device(options.device), options.arguments
    purpose = ascii(options.output or arguments)
    with launched(device, options.devices, options.num_nodes, arguments, purpose) as team:
        yield team


@contextmanager
def said_once(team: Team) -> Iterator[None]:
    """Let only the leader speak in this block, since all processes would say the same."""
    with ExitStack() as held:
        if not team.leads:
            held.enter_context(redirect_stdout(io.StringIO()))
            held.enter_context(warnings.catch_warnings())
            warnings.simplefilter("ignore")
        yield


def block_items(options: Namespace, item_bytes: int, device: torch.device, scattered: bool) -> int:
    """Return how many items make a block. A ``scattered`` file is swept once for each block."""
    size = chunk_size(item_bytes // (_CPU_PIECES if device.type == "cpu" else 1), device)
    return max(size, BLOCK_BYTES // item_bytes) if scattered and not options.chunk_mb else size


def terms_of(
    options: Namespace,
    plan: Any,
    files: Sequence[ChannelFile] = (),
    found: Mapping[str, Any] | None = None,
) -> Terms:
    """Return the terms of a command's job, with what it has ``found`` out about its work."""
    settings = {key: x for key, x in options.as_dict().items() if key not in _FREE}
    settings["the response"] = files_checksum(weights_files([options.get("response")]))
    settings["the input's shape"] = [size for file in files for size in file.shape]
    inputs = stamps(path for file in files for path in file.paths)
    return Terms(settings | dict(found or {}), inputs, plan)
