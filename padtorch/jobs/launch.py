"""Starting the processes of a job, or joining those that torchrun or SLURM has started."""

import os
import socket
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from datetime import timedelta
from typing import Any, NamedTuple

import torch
from torch import distributed

from padtorch.core.checks import check_int
from padtorch.core.threads import limited_threads
from padtorch.jobs.team import ARRIVAL_SECONDS, SILENCE_SECONDS, Group, Team

_CHILD = "PADTORCH_PROCESS"  # Holds the fields of a `Place`, for a process that we have started.
_LOOPBACK = "127.0.0.1"
_LAST_SECONDS = 5
_ALONE = "to run each process by itself, give --devices 1"


class Place(NamedTuple):
    """A process's number in the job and on its machine, and where all processes meet."""

    rank: int
    size: int
    local_rank: int
    host: str
    port: int


def _meeting_point(why: str) -> tuple[str, int]:
    if not {"MASTER_ADDR", "MASTER_PORT"} <= set(os.environ):
        raise ValueError(f"{why} needs MASTER_ADDR and MASTER_PORT: the first machine, and a port")
    return os.environ["MASTER_ADDR"], int(os.environ["MASTER_PORT"])


def _slurm_place(wanted: int | None) -> Place | None:
    """A batch script and an interactive shell have SLURM's variables too, but they are alone."""
    env = os.environ
    size, rank = int(env.get("SLURM_NTASKS", 1)), int(env.get("SLURM_PROCID", 0))
    interactive = "SLURM_PTY_PORT" in env or env.get("SLURM_JOB_NAME") in ("bash", "interactive")
    in_step = "SLURM_STEP_ID" in env or rank > 0
    if size == 1 or interactive or not (in_step or wanted == size):
        return None
    from lightning.fabric.plugins.environments import SLURMEnvironment

    slurm = SLURMEnvironment()
    return Place(rank, size, int(env.get("SLURM_LOCALID", 0)), slurm.main_address, slurm.main_port)


def _launched_place(wanted: int | None) -> Place | None:
    """Return the place that a launcher has given this process among several, if it has."""
    env = os.environ
    if "RANK" not in env or int(env.get("WORLD_SIZE", 1)) == 1:
        return _slurm_place(wanted)
    rank, size, local_rank = (int(env.get(x, 0)) for x in ("RANK", "WORLD_SIZE", "LOCAL_RANK"))
    return Place(rank, size, local_rank, *_meeting_point("a process with RANK and WORLD_SIZE"))


def _store(place: Place, hosts: bool, **options: Any) -> Any:
    patience = timedelta(seconds=ARRIVAL_SECONDS)
    try:
        store = distributed.TCPStore(
            place.host, place.port, None, hosts, patience, wait_for_workers=False, **options
        )
    except distributed.DistError as error:
        raise ConnectionError(
            f"the processes cannot meet at {place.host}:{place.port} ({error}); check MASTER_ADDR "
            "and MASTER_PORT"
        ) from error
    return store


def _joined(place: Place, purpose: str) -> Any:
    """Return the store of launched processes, or None if this one has a job of its own."""
    has_agent = os.environ.get("TORCHELASTIC_USE_AGENT_STORE") == "True"
    whole = _store(place, place.rank == 0 and not has_agent)
    # torchrun's store outlives a command, so each attempt and each command gets its own keys.
    attempt = f"padtorch/{os.environ.get('TORCHELASTIC_RESTART_COUNT', 0)}"
    store = distributed.PrefixStore(f"{attempt}/{whole.add(f'{attempt}/{place.rank}', 1)}", whole)
    ranks = range(place.size)
    try:
        store.set(f"purpose/{place.rank}", purpose)
        purposes = [store.get(f"purpose/{rank}").decode() for rank in ranks]
        store.set(f"met/{place.rank}", "")
        if place.rank == 0:
            store.wait([f"met/{rank}" for rank in ranks])
    except distributed.DistError as error:
        raise ConnectionError(f"not all {place.size} processes have come; {_ALONE}") from error
    if 1 < purposes.count(purpose) < place.size:
        raise ValueError(f"only some of the {place.size} processes name this output; {_ALONE}")
    return store if purposes.count(purpose) > 1 else None


def _own_device(device: torch.device, local_rank: int) -> torch.device:
    """Give each process of a machine a GPU. SLURM may show it only its own."""
    if device.type != "cuda":
        return device
    return torch.device("cuda", ((device.index or 0) + local_rank) % torch.cuda.device_count())


@contextmanager
def _children(
    first: Place, devices: int, arguments: Sequence[str], threads: int
) -> Iterator[dict[int, subprocess.Popen[bytes]]]:
    """Start the other processes of this machine, and leave none of them behind."""
    children, patience = {}, _LAST_SECONDS
    try:
        for local_rank in range(1, devices):
            place = first._replace(rank=first.rank + local_rank, local_rank=local_rank)
            usual = {"OMP_NUM_THREADS": str(threads)}
            env = usual | dict(os.environ) | {_CHILD: " ".join(map(str, place))}
            command = [sys.executable, "-m", "padtorch", *arguments]
            children[place.rank] = subprocess.Popen(command, env=env, stdin=subprocess.DEVNULL)
        yield children
        for child in children.values() if first.rank else ():  # The leader knows theirs is done.
            child.wait()
    except BaseException:
        patience = 0
        raise
    finally:
        for child in children.values():
            with suppress(subprocess.TimeoutExpired):
                child.wait(patience)
            child.kill()
            child.wait()


def _first_place(devices: int, nodes: int) -> tuple[Place, Any]:
    """Return the place and the store of the process that a user has started on this machine."""
    if nodes == 1:  # The store would otherwise listen on every network.
        listener = socket.create_server((_LOOPBACK, 0))
        place = Place(0, devices, 0, *listener.getsockname())
        # In torch 2.6, a store on libuv cannot take over a socket.
        return place, _store(place, True, master_listen_fd=listener.detach(), use_libuv=False)
    if not os.environ.get("NODE_RANK", "").isdigit() or int(os.environ["NODE_RANK"]) >= nodes:
        raise ValueError(
            f"num_nodes needs NODE_RANK, from 0 to {nodes - 1}, on each machine; or start the "
            "command with torchrun or srun"
        )
    rank = int(os.environ["NODE_RANK"]) * devices
    place = Place(rank, devices * nodes, 0, *_meeting_point("num_nodes"))
    return place, _store(place, rank == 0)


def _wanted(devices: int | None, nodes: int) -> int | None:
    """Return how many processes the options ask for, if they say."""
    check_int(nodes, "num_nodes")
    if devices is None:
        return None if nodes == 1 else nodes
    check_int(devices, "devices", high=1024)
    return devices * nodes


@contextmanager
def launched(
    device: torch.device, devices: int | None, nodes: int, arguments: Sequence[str], purpose: str
) -> Iterator[Team]:
    """Yield this process's part in a job.

    Args:
        device: The kind to work on, and for GPUs the first one.
        devices: Processes on each machine. By default one, or those of a launcher.
        nodes: Machines.
        arguments: Those of the command, for further processes.
        purpose: What a launcher's processes must share to be one job, such as the output's name.
    """
    wanted, store = _wanted(devices, nodes), None
    children: dict[int, subprocess.Popen[bytes]] = {}
    with ExitStack() as held:
        if told := os.environ.get(_CHILD):
            rank, size, local_rank, host, port = told.split()
            place: Any = Place(int(rank), int(size), int(local_rank), host, int(port))
            store = _store(place, False)
        elif wanted != 1 and (place := _launched_place(wanted)) is not None:
            if devices is not None and wanted != place.size:
                raise ValueError(
                    f"{place.size} processes were started, but devices times num_nodes is "
                    f"{wanted}; leave both out"
                )
            store = _joined(place, purpose)
            place = place if device.index is None else place._replace(local_rank=0)
        elif wanted not in (None, 1):
            devices = devices or 1
            if device.type == "cuda" and (device.index or 0) + devices > torch.cuda.device_count():
                raise ValueError(
                    f"devices is {devices}, but torch finds {torch.cuda.device_count()} GPUs"
                )
            place, store = _first_place(devices, nodes)
            threads = torch.get_num_threads()
            threads = threads if "OMP_NUM_THREADS" in os.environ else max(1, threads // devices)
            children = held.enter_context(_children(place, devices, arguments, threads))
            held.enter_context(limited_threads(threads))
        if store is None:
            yield Team(device)
            return
        store.set_timeout(timedelta(seconds=SILENCE_SECONDS))
        device = _own_device(device, place.local_rank)
        if device.type == "cuda":
            held.enter_context(torch.cuda.device(device))
        group = Group(device, place.rank, place.size, store, children, is_child=bool(told))
        with group.watched():
            yield group
