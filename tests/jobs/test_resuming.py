"""An interrupted job keeps its finished blocks, and then gives the result of an unbroken one."""

import os
import signal
from pathlib import Path

import numpy as np
import pytest
import torch

import padtorch as pt
from padtorch.commands import generating
from padtorch.data.export import Export
from padtorch.evaluation import Results
from padtorch.io import writer
from tests.helpers import ARRAY, SMALL_FLAGS, channel
from tests.jobs.fragile import METHOD, calls

PREDICT = ["predict", "in.npy", "--method", METHOD, "--horizon", 2, "--chunk_mb", 0.01]
EVALUATE = ["evaluate", "--methods", "hold-last", METHOD, "--history", 6, "--horizon", 2]
EVALUATE += ["--users_per_drop", 2, "--chunk_mb", 0.01]


def folders():
    return list(Path().glob(".padtorch-*"))


def figures(folder):
    rows = Results.load(f"{folder}/results.json").rows
    return [(row.method, row.nmse_db, row.sum_rate, row.nmse_db_by_step) for row in rows]


def assert_same(found, expected):
    assert torch.equal(pt.read_channels(found), pt.read_channels(expected))


@pytest.mark.parametrize(
    ("fault", "name", "code"),
    [
        ("SIGKILL", "o.npy", -9),
        ("SIGKILL", "o.h5", -9),
        ("SIGKILL", "o.mat", -9),
        ("SIGKILL", "v73.mat", -9),
        ("SIGTERM", "o.npy", 143),
        ("SIGINT", "o.npy", 130),
        ("raise", "o.h5", 1),
        ("full", "o.npy", 1),
        ("full", "o.mat", 1),
    ],
)
def test_predict_goes_on_where_it_stopped(padtorch, apart, monkeypatch, fault, name, code):
    if name == "v73.mat":
        monkeypatch.setattr(writer, "_MAT_V5_BYTES", 0)
    found, errors = apart(*PREDICT, "--output", name, FAULT=f"{fault} leader 8")
    assert found == code
    assert not os.path.exists(name)
    assert fault == "SIGKILL" or "run the same command with --resume" in errors
    assert fault != "full" or f"cannot write {name}: File too large" in errors
    os.remove("calls")
    assert "Resuming with" in padtorch(*PREDICT, "--output", name, "--resume").out
    assert 5 <= len(calls()) <= 6
    padtorch(*PREDICT, "--output", f"whole-{name}")
    assert_same(name, f"whole-{name}")
    assert not folders()


def test_a_cut_line_of_the_journal_is_done_again(padtorch, apart):
    apart(*PREDICT, "--output", "o.npy", FAULT="raise leader 5")
    journal = folders()[0] / "finished.jsonl"
    os.truncate(journal, journal.stat().st_size - 4)
    apart(*PREDICT, "--output", "o.npy", "--resume", FAULT="raise leader 3")
    assert "with 5 of 12" in padtorch(*PREDICT, "--output", "o.npy", "--resume").out
    padtorch(*PREDICT, "--output", "whole.npy")
    assert_same("o.npy", "whole.npy")


def test_a_bad_user_may_be_mended_but_no_finished_one_changed(padtorch, source):
    good = np.load(source)
    bad = good.copy()
    bad[9, 3, 0, 0, 0] = np.nan
    np.save(source, bad)
    command = *PREDICT, "--axes", "batch time rx tx freq", "--output", "o.npy", "--resume"
    padtorch(*command, fails=["batch 9, time 3", "--resume once that user is mended"])
    changed = good.copy()
    changed[2, 4, 1, 3, 5] *= -1
    np.save(source, changed)
    padtorch(*command, fails=["cannot resume o.npy", "users that were finished have changed"])
    np.save(source, good)
    assert "with 9 of 12" in padtorch(*command).out
    expected = pt.VectorProny(2, order=2)(torch.from_numpy(good))
    assert pt.nmse(pt.read_channels("o.npy"), expected) < -80


def test_other_options_or_another_input_are_refused(padtorch, apart, source):
    command = *PREDICT, "--output", "o.npy", "--resume"
    apart(*command, FAULT="raise leader 4")
    padtorch(*command, "--history", 8, fails=["cannot resume", "history", "leave out --resume"])
    before = source.stat()
    pt.write_channels(source, channel(12, 10, seed=1), overwrite=True)
    padtorch(*command, fails=["cannot resume", "the input in.npy"])
    os.utime(source, ns=(before.st_atime_ns, before.st_mtime_ns))
    padtorch(*command, fails=["cannot resume", "have changed in the input"])
    assert len(folders()) == 1
    padtorch(*command[:-1], warns="starting afresh beside an unfinished job")
    assert not folders()


@pytest.mark.parametrize("name", ["predict", "evaluate"])
def test_other_weights_are_refused(padtorch, apart, name):
    def save(seed):
        model = pt.RNN(ARRAY, 2, hidden=4)
        with torch.no_grad():
            next(model.parameters()).add_(seed)
        pt.save_predictor(model, "w.safetensors", overwrite=True)

    def die_at_the_fourth_call():
        forward, count = pt.RNN.forward, iter(range(99))

        def counted(self, history):
            return os._exit(9) if next(count) == 3 else forward(self, history)

        pt.RNN.forward = counted

    chosen = ["in.npy", "--method"] if name == "predict" else ["--data", "in.npy", "--methods"]
    command = [name, *chosen, "w.safetensors", "--history", 8, "--horizon", 2, "--array.cols", 4]
    command += ["--chunk_mb", 0.01, "--output", "o.npy", "--resume"]
    command += ["--users_per_drop", 2] * (name == "evaluate")
    save(0)
    assert apart(*command, prepare=die_at_the_fourth_call)[0] == 9
    save(1)
    padtorch(*command, fails=["cannot resume", "the weights"])


def test_two_runs_cannot_resume_one_job(padtorch, apart):
    import fcntl

    apart(*PREDICT, "--output", "o.npy", FAULT="raise leader 4")
    fcntl.flock(handle := os.open(folders()[0], os.O_RDONLY), fcntl.LOCK_EX)
    padtorch(*PREDICT, "--output", "o.npy", "--resume", fails="another run is still writing")
    os.close(handle)
    pt.write_channels("other.npy", channel())  # It clears only folders without finished work.
    assert "with 3 of 12" in padtorch(*PREDICT, "--output", "o.npy", "--resume").out


def killed_at(kind, name, number):
    def prepare():
        method, count = getattr(kind, name), iter(range(99))

        def counted(*arguments):
            if next(count) == number:
                os.kill(os.getpid(), signal.SIGKILL)
            return method(*arguments)

        setattr(kind, name, counted)

    return prepare


@pytest.mark.parametrize("block_bytes", [100_000, 30_000], ids=["users", "samples"])
def test_generate_draws_on_as_if_unbroken(padtorch, apart, monkeypatch, block_bytes):
    monkeypatch.setattr(generating, "BLOCK_BYTES", block_bytes)
    command = ["generate", *SMALL_FLAGS, "--users", 9, "--steps", 5, "--sample_snr_db", 10]
    command += ["--impairments.burst_db", 10, "--impairments.gain_jitter_db", 1]
    command += ["--impairments.tone_noise_spread_db", 2, "--impairments.missed", 0.1]
    command += ["--sounding.hops", 2, "--target_band", 12, 15, "--redraw_phases"]
    kill = killed_at(generating.Channels, "block", 4)
    assert apart(*command, "--output", "o.h5", prepare=kill)[0] == -9
    padtorch(
        *command, "--output", "o.h5", "--resume", "--seed", 1, fails="changed since it began: seed"
    )
    assert "Resuming with" in padtorch(*command, "--output", "o.h5", "--resume").out
    padtorch(*command, "--output", "whole.h5")
    assert Path("o.h5").read_bytes() == Path("whole.h5").read_bytes()


def test_generate_resumes_a_split(padtorch, apart):
    command = ["generate", *SMALL_FLAGS, "--split", "train", "--size", 11, "--users_per_drop", 2]
    command += ["--history", 4, "--horizon", 1, "--sample_snr_db", 10]
    kill = killed_at(Export, "arrays", 4)
    assert apart(*command, "--chunk_mb", 0.01, "--output", "o.h5", prepare=kill)[0] == -9
    assert " of 6 blocks" in padtorch(*command, "--output", "o.h5", "--resume").out
    padtorch(*command, "--output", "whole.h5")
    assert Path("o.h5").read_bytes() == Path("whole.h5").read_bytes()


@pytest.mark.parametrize(
    "channels",
    [["--data", "in.npy", "--stride", 5], [*SMALL_FLAGS, "--users", 12, "--output", "results"]],
    ids=["file", "generated"],
)
def test_evaluate_resumes(padtorch, apart, channels):
    command = *EVALUATE, *channels, "--sample_snr_db", 20
    assert apart(*command, FAULT="SIGKILL leader 6")[0] == -9
    assert not os.path.exists("results")
    padtorch(*command, "--resume", "--snr_db", 5, fails=["cannot resume", "snr_db"])
    os.remove("calls")
    assert " of 6 blocks" in padtorch(*command, "--resume", "--columns", "nmse_db").out
    assert len(calls()) <= 4  # One is the warm-up.
    padtorch(*command, "--output", "whole")
    assert figures("results") == figures("whole")
    assert not folders()
