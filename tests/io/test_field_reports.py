"""Files as people in the field write them."""

import warnings

import numpy as np
import pytest
import torch

import padtorch as pt
from tests.helpers import ROOT, assert_near, channel, seeded, shared_data, white

OCTAVE = ROOT / "tests/io/octave"
ENTRIES = torch.arange(8).view(4, 2).T[None]
GRID = (
    1000 * torch.arange(1, 3).view(2, 1, 1, 1, 1)
    + 100 * torch.arange(1, 4).view(3, 1, 1, 1)
    + ENTRIES
) * (1 + 1j)
WIFI = pt.Scenario(
    speed_kmh=20.0, subcarriers=64, delay_spread_ns=100.0, bs_array=pt.PanelArray(1, 4, 1)
)
FLAGS = ["--axes", "batch time rx col freq"]


@pytest.mark.parametrize("kind", ["v7", "hdf5"])
def test_cells_keep_their_axes(kind):
    path = OCTAVE / f"grid_{kind}.mat"
    assert_near(pt.read_channels(path, "batch time rx tx freq"), GRID, 0)
    users = pt.read_channels(path, "batch rx tx freq")
    assert_near(users[:, 0], GRID.transpose(0, 1).flatten(0, 1), 0)
    with pytest.raises(ValueError, match=r"shape \[2, 3, 1, 2, 4\]"):
        pt.read_channels(path, "time rx tx freq")


@pytest.mark.parametrize("kind", ["v7", "hdf5"])
@pytest.mark.parametrize("variable", [None, "dataset.user.channel", "dataset.0.user.channel"])
def test_deepmimo(kind, variable):
    found = pt.read_channels(OCTAVE / f"deepmimo_{kind}.mat", "time rx tx freq", variable=variable)
    assert_near(found, GRID[:1], 0)


@pytest.mark.parametrize("kind", ["v7", "hdf5"])
def test_each_packet_has_its_time_on_a_clock_that_wraps(kind):
    path = OCTAVE / f"trace_{kind}.mat"
    with pytest.warns(UserWarning, match="counter that wraps at 4294967296"):
        file = pt.ChannelFile(path, "time rx tx freq", times="trace.timestamp_low", period=1000)
    assert_near(file.read(), GRID[:1], 0)
    assert file.times.tolist() == [[0, 1.5, 4]]


@pytest.mark.parametrize("dtype", [np.uint32, np.int32, np.uint16])
def test_a_counter_wraps_but_never_runs_backwards(tmp_path, dtype):
    def times(ticks):
        clock = (np.iinfo(dtype).max - 2 + np.array(ticks)).astype(dtype)
        np.savez(tmp_path / "h.npz", H=GRID[0].numpy(), t=clock)
        return pt.ChannelFile(tmp_path / "h.npz", "time rx tx freq", times="t").times

    with pytest.warns(UserWarning, match="counter that wraps"):
        assert times([0, 2, 5]).tolist() == [[0, 2, 5]]
    with pytest.raises(ValueError, match="times must"):
        times([0, 2, 1])


def test_an_octave_range():
    file = pt.ChannelFile(OCTAVE / "range_hdf5.mat", "rx tx freq time", times="t")
    assert file.times.tolist() == [[0, 0.5, 1]]


def wifi(guards=True):
    h = channel(2, 26, 25.0, WIFI)
    h = pt.Impairments(180, 0.5).apply(h, generator=seeded())[0]
    if guards:
        h[..., :6], h[..., 59:], h[..., 32] = 0, 0, 0
    return h


@pytest.mark.parametrize("guards", [True, False])
def test_fft_order_is_recognised(guards):
    h = wifi(guards)
    with pytest.warns(UserWarning, match="fft_order, or apply fftshift"):
        pt.ChannelFile(torch.fft.ifftshift(h, -1))
    assert torch.equal(pt.read_channels(torch.fft.ifftshift(h, -1), fft_order=True), h)
    for other in (h, white(1, 16, 1, 2, 64), channel(), shared_data("wifi_intel5300.npy")):
        assert not pt.ChannelFile(other).seems_fft_ordered


@pytest.mark.filterwarnings("ignore:.*which a tensor cannot hold")
def test_fft_order_is_kept_on_writing(padtorch):
    h = wifi()
    np.save("plain.npy", h), np.save("fft.npy", np.fft.ifftshift(h, -1))
    padtorch("predict", "plain.npy", *FLAGS, "--align", "--output", "a.npy")
    padtorch("predict", "fft.npy", *FLAGS, "--align", "--fft_order", "--output", "b.npy")
    assert_near(np.fft.fftshift(np.load("b.npy"), -1), np.load("a.npy"), 1e-6)
    assert pt.ChannelFile("b.npy").description["format_version"] == 3
    assert_near(pt.read_channels("b.npy"), pt.read_channels("a.npy"), 1e-6)
    pt.write_channels("c.h5", h, observed=h != 0, fft_order=True)
    assert torch.equal(pt.read_channels("c.h5"), h)
    text = padtorch("inspect", "fft.npy", *FLAGS, "--windows", 2, warns="FFT order").out
    assert "--fft_order" in text
    assert "--method hold-last" not in text


def test_axes_that_contradict_the_files_own(tmp_path):
    pt.write_channels(tmp_path / "h.npy", channel(steps=4))
    with pytest.warns(UserWarning, match="records the axes 'batch time rx tx freq'"):
        pt.ChannelFile(tmp_path / "h.npy", "time batch rx tx freq")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        pt.ChannelFile(tmp_path / "h.npy", "Batch, time, rx, tx, freq")


@pytest.mark.parametrize("suffix", ["npy", "mat", "h5"])
def test_predictions_in_a_data_folder_are_no_data(padtorch, suffix):
    pt.write_channels("data/a.npy", channel(2, 8))
    padtorch("predict", "data", "--method", "hold-last", "--output", f"data/future.{suffix}")
    with pytest.warns(UserWarning, match=f"left out future.{suffix}"):
        assert pt.ChannelFile("data").shape[0] == 2
