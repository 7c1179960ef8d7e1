"""``padtorch generate`` and ``padtorch predict``, and the files that they write."""

import errno
import os
import signal
import time
from dataclasses import replace

import h5py
import numpy as np
import pytest
import scipy.io
import torch

import padtorch as pt
from padtorch.cli import main
from padtorch.commands import generating
from padtorch.io import Layout, channel_writer, writer
from padtorch.io.atomic import has_finished_work
from tests.helpers import ARRAY, SMALL, SMALL_FLAGS, assert_near, channel, forked, seeded

AXES = "batch time rx tx freq"


def load(path):
    """Read with the format's own library."""
    if path.suffix == ".npy":
        return np.load(path)
    if not h5py.is_hdf5(path):
        return scipy.io.loadmat(path)["H"]
    with h5py.File(path) as file:
        stored = file["H"][()]
    if path.suffix == ".h5":
        return stored
    with path.open("rb") as file:
        assert scipy.io.matlab.matfile_version(file) == (2, 0)
    return (stored["real"] + 1j * stored["imag"]).T


@pytest.fixture(params=["out.npy", "out é.h5", "out.mat", "v73.mat"])
def output(request, tmp_path, monkeypatch):
    if request.param == "v73.mat":
        monkeypatch.setattr(writer, "_MAT_V5_BYTES", 0)
    return tmp_path / request.param


@pytest.mark.parametrize("block_bytes", [1 << 30, 30_000])
def test_generate(padtorch, output, monkeypatch, block_bytes):
    monkeypatch.setattr(generating, "BLOCK_BYTES", block_bytes)
    padtorch("generate", "--output", output, "--users", 3, "--steps", 9, "--seed", 5, *SMALL_FLAGS)
    scenario = replace(SMALL, subcarriers=12, speed_kmh=60.0)
    expected = pt.CDL(scenario).sample(3, 9, generator=seeded(5))
    assert_near(load(output), expected, 1e-6)
    file = pt.ChannelFile(output)
    assert_near(file.read(), expected, 1e-6)
    assert file.panel_array() == ARRAY
    assert [file.description[key] for key in ("format_version", "seed", "axes")] == [1, 5, AXES]


def test_predict_keeps_the_inputs_axes_and_scale(padtorch, output):
    h = channel(6, 12) * 4e-6
    order = (7, 1, 6, 2, 5, 0, 3, 4)

    def theirs(x):
        return x.reshape(3, 2, -1, 2, 2, 4, 2, 20).transpose(0, 1).permute(order).numpy()

    np.save("in.npy", theirs(h))
    axes = "freq batch row time col batch rx pol"
    padtorch("predict", "in.npy", "--axes", axes, "--output", output, "--horizon", 3)
    assert_near(load(output), theirs(pt.PooledPAD(ARRAY, 3)(h)), 1e-4)


def test_predict_keeps_real_and_imaginary_pairs(padtorch, output):
    h = channel(1, 9, dtype=torch.complex128)[0]
    np.save("in.npy", torch.view_as_real(h).movedim(-1, 0))
    output = output.with_suffix(".npy") if output.stem == "v73" else output
    padtorch(
        "predict",
        "in.npy",
        "--axes",
        "complex time rx tx freq",
        "--output",
        output,
        "--method",
        "vector-prony",
    )
    assert_near(load(output), torch.view_as_real(pt.VectorProny(8)(h)).movedim(-1, 0), 1e-9)


@pytest.mark.parametrize("chunk_mb", [1000, 0.04, 0.001])
@pytest.mark.parametrize("stride", [3, 10])
def test_predict_sliding_windows(padtorch, chunk_mb, stride):
    h = channel(3, 30)
    pt.write_channels("in.h5", h)
    array = ["--array.rows", 2, "--array.cols", 4, "--chunk_mb", chunk_mb]
    padtorch(
        "predict",
        "in.h5",
        "--output",
        "o.npy",
        "--history",
        8,
        "--stride",
        stride,
        "--horizon",
        "[2]",
        *array,
    )
    assert_near(np.load("o.npy"), pt.PooledPAD(ARRAY, [2])(pt.sliding_windows(h, 8, stride)), 1e-4)


def test_predict_with_lost_samples(padtorch):
    h = channel(2, 17, None)
    h[1, 5, 0, 0, 3] = torch.nan
    pt.write_channels("in.npy", h[:, :16])
    command = ("predict", "in.npy", "--output", "o.npy", "--method", "vector-prony", "--horizon", 1)
    padtorch(*command, fails=["in.npy", "batch 1, time 5", "fill_gaps"])
    assert os.listdir() == ["in.npy"]
    padtorch(*command, "--fill-gaps")
    assert pt.nmse(pt.read_channels("o.npy"), h[:, 16:]) < -30


def test_predict_errors(padtorch):
    pt.write_channels("in.npy", channel(1, 3))
    command = ("predict", "in.npy", "--output", "o.npy")
    padtorch(*command, fails="needs the base station's array")
    padtorch(*command, "--history", 16, fails=["in.npy", "3 samples", "needs 16"])
    padtorch(*command, "--method", "hybrid", "--array.cols", 4, fails=["in.npy", "at least 4"])
    padtorch(*command, "--array.cols", 5, fails="16 antennas")
    padtorch("predict", "in.npy", fails="output is required")
    padtorch("predict", "gone.mat", "--output", "o.npy", fails="gone.mat: no such file")
    padtorch("predict", "in.npy", "--method", "hold-last", "--output", "o.txt", fails="must end in")


def test_nothing_is_overwritten_unasked(padtorch, output):
    output.write_text("precious")
    command = ("generate", "--output", output, "--users", 1, *SMALL_FLAGS)
    padtorch(*command, fails=[output.name, "exists"])
    assert output.read_text() == "precious"
    padtorch(*command, "--overwrite")
    assert load(output).shape[0] == 1


def test_a_full_disk_keeps_the_old_file(output, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    output.write_text("precious")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=f"cannot write .*{output.name}: No space"):
        pt.write_channels(output, channel(), overwrite=True)
    assert output.read_text() == "precious"
    assert list(output.parent.iterdir()) == [output]


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGKILL])
def test_a_kill_leaves_no_half_file(tmp_path, stop):
    command = ["generate", "--output", str(tmp_path / "h.npy"), "--users", "99999"]
    process = forked(lambda: main([*command, "--steps", "2", "--scenario.subcarriers", "1"]))
    while process.is_alive() and not list(tmp_path.glob(".padtorch-*/part")):
        time.sleep(0.02)
    os.kill(process.pid, stop)
    process.join()
    assert process.exitcode in (-signal.SIGKILL, 128 + signal.SIGTERM)
    assert not (tmp_path / "h.npy").exists()
    assert stop == signal.SIGKILL or all(map(has_finished_work, tmp_path.iterdir()))


def test_a_later_format_is_refused(tmp_path):
    layout = Layout.fit("time", (2,), matlab=False)
    with channel_writer(tmp_path / "h.h5", layout, torch.complex64, {"format_version": 2}):
        pass
    with pytest.raises(ValueError, match=r"format 2.*upgrade padtorch"):
        pt.read_channels(tmp_path / "h.h5")
