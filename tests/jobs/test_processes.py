"""Two processes on loopback: started by the command, by torchrun, or as SLURM would."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from padtorch.cli import main
from padtorch.jobs import team
from tests.helpers import SMALL_FLAGS, forked
from tests.jobs.fragile import calls
from tests.jobs.test_resuming import EVALUATE, PREDICT, figures, folders

TWO = [*PREDICT, "--output", "two.npy"]


def assert_as_one(padtorch):
    assert len(set(calls())) >= 2
    padtorch(*PREDICT, "--output", "one.npy")
    assert Path("two.npy").read_bytes() == Path("one.npy").read_bytes()
    assert not folders()


def assert_ended(process):
    status = Path(f"/proc/{process}/status")
    assert not status.exists() or "zombie" in status.read_text()


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return str(listener.getsockname()[1])


def started_as(*ranks):
    """Run a command in each of some environments at once, and return the exit codes."""

    def run(arguments, environment):
        os.environ.update(environment)
        return main([str(x) for x in arguments])

    processes = [forked(lambda rank=rank: run(*rank)) for rank in ranks]
    for process in processes:
        process.join(120)
        process.kill()
    return [process.exitcode for process in processes]


def test_torchrun_writes_the_file_of_one_process(padtorch, source):
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc_per_node", "2"]
    launcher += ["--master_addr", "127.0.0.1", "--master_port", free_port()]
    done = subprocess.run(
        [*launcher, "-m", "padtorch", *map(str, TWO)], capture_output=True, text=True, timeout=200
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Wrote") == done.stdout.count(" gets ") == 1
    assert len(calls()) == 12
    assert_as_one(padtorch)


def test_slurms_tasks_share_a_job(padtorch, source):
    shared = {"SLURM_NTASKS": "2", "SLURM_STEP_ID": "0", "SLURM_NODELIST": "127.0.0.1"}
    shared |= {"MASTER_PORT": free_port(), "SLURM_NTASKS_PER_NODE": "2"}
    assert started_as(*((TWO, shared | {"SLURM_PROCID": x}) for x in "01")) == [0, 0]
    assert_as_one(padtorch)


def test_a_batch_script_alone_waits_for_nobody(padtorch, source, monkeypatch):
    monkeypatch.setenv("SLURM_NTASKS", "2")
    monkeypatch.setenv("SLURM_PROCID", "0")
    assert "Wrote" in padtorch(*TWO).out


def test_ranks_with_outputs_of_their_own_work_alone(source):
    shared = {"WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port()}
    ranks = (([*PREDICT, "--output", f"{x}.npy"], shared | {"RANK": x}) for x in "01")
    assert started_as(*ranks) == [0, 0]
    assert Path("0.npy").read_bytes() == Path("1.npy").read_bytes()


def on_two_machines(*arguments, **environment):
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port(), **environment}
    return started_as(*(([*arguments, "--num_nodes", 2], shared | {"NODE_RANK": x}) for x in "01"))


@pytest.mark.parametrize(
    "flags",
    [
        ["--steps", 4],
        ["--split", "test", "--history", 4, "--users_per_drop", 2, "--chunk_mb", 0.01],
    ],
    ids=["channels", "split"],
)
def test_two_machines_generate_the_file_of_one(padtorch, monkeypatch, flags):
    monkeypatch.setattr("padtorch.commands.generating.BLOCK_BYTES", 60_000)
    command = "generate", *SMALL_FLAGS, "--users", 8, "--sample_snr_db", 10, *flags
    assert on_two_machines(*command, "--output", "two.h5") == [0, 0]
    padtorch(*command, "--output", "one.h5")
    assert Path("two.h5").read_bytes() == Path("one.h5").read_bytes()


def test_an_evaluation_resumes_on_two(padtorch, apart):
    command = *EVALUATE, *SMALL_FLAGS, "--users", 12, "--sample_snr_db", 20
    apart(*command, "--output", "two", FAULT="SIGKILL leader 4")
    assert on_two_machines(*command, "--output", "two", "--resume") == [0, 0]
    assert len(set(calls())) == 3
    padtorch(*command, "--output", "one")
    assert figures("two") == figures("one")


@pytest.mark.parametrize(
    ("fault", "said"),
    [
        ("raise other 2", "the process of rank 1 failed: in.npy: no such luck"),
        ("SIGKILL other 2", "the process of rank 1 failed: it was killed by signal 9"),
        ("raise leader 2", "error: in.npy: no such luck"),
    ],
)
def test_a_failure_ends_all_and_one_process_goes_on(padtorch, apart, fault, said):
    code, errors = apart(*TWO, "--devices", 2, FAULT=fault, TOGETHER="")
    (line,) = (line for line in errors.splitlines() if "padtorch: " in line)
    assert code == 1
    assert said in line
    assert "--resume" in line
    assert "Traceback" not in errors
    for process in set(calls()):
        assert_ended(process)
    assert "Resuming with" in padtorch(*TWO, "--resume").out
    assert_as_one(padtorch)


@pytest.mark.parametrize(("who", "codes"), [("leader", [-9, 1]), ("other", [1, -9])])
def test_a_machine_that_dies_hangs_no_other(padtorch, source, monkeypatch, who, codes):
    monkeypatch.setattr(team, "SILENCE_SECONDS", 2)
    monkeypatch.setattr(team, "_PARTING_SECONDS", 0.2)
    assert on_two_machines(*TWO, FAULT=f"SIGKILL {who} 2", TOGETHER="") == codes
    assert on_two_machines(*TWO, "--resume") == [0, 0]
    assert_as_one(padtorch)


def test_what_several_machines_need_is_named(padtorch, source, monkeypatch):
    padtorch(*TWO, "--num_nodes", 2, fails="NODE_RANK")
    monkeypatch.setenv("NODE_RANK", "0")
    padtorch(*TWO, "--num_nodes", 2, fails="MASTER_ADDR")
    padtorch(*TWO, "--devices", 0, fails="devices")
