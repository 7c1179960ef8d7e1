"""Logs as base stations and capture tools write them."""

import h5py
import numpy as np
import pytest
import torch

import padtorch as pt
from padtorch.evaluation import Results
from tests.helpers import channel, seeded

AXES = "time rx tx freq"
LOG = channel(1, 24)[0].numpy()


def saved(tmp_path, **arrays):
    np.savez(tmp_path / "log.npz", H=LOG, **arrays)
    return tmp_path / "log.npz"


def test_hops_stored_as_zeros(padtorch):
    h, observed = channel(2, 24), pt.Sounding(hops=2).schedule(24, (2, 16, 20)).observed
    pt.write_channels("masked.h5", h, observed=observed[None])
    pt.write_channels("zeros.h5", h * observed)
    flags = "--array.cols=4", "--methods=[spectral-pad]", "--overwrite"
    found = []
    for data in (["--data=masked.h5"], ["--data=zeros.h5", "--fill_gaps"]):
        padtorch("evaluate", *data, *flags)
        found.append(Results.load("results/results.json").rows[0].nmse_db.value)
    assert found[1] == pytest.approx(found[0], abs=0.01)
    assert "--fill_gaps" in padtorch("inspect", "zeros.h5", "--array.cols=4", "--windows=1").out
    with pytest.warns(UserWarning, match="as hops are.*fill_gaps"):
        pt.ChannelFile("zeros.h5")


@pytest.mark.parametrize(
    ("modulus", "step"), [(1024, 1), (1024, 4), (20480, 40), (20, 5), (160, 9)]
)
def test_a_usual_counter_is_unwrapped(tmp_path, modulus, step):
    ticks = step * (np.arange(24) + (np.arange(24) > 15))
    path = saved(tmp_path, slot=(ticks - 3 * step) % modulus)
    with pytest.warns(UserWarning, match=f"taken for a counter that wraps at {modulus};"):
        file = pt.ChannelFile(path, AXES, variable="H", times="slot", period=1)
    assert file.times[0].tolist() == ticks.tolist()


def test_another_counter_needs_its_modulus_and_disorder_is_no_wrap(tmp_path):
    ticks = np.arange(24) + (np.arange(24) > 15)
    path = saved(tmp_path, slot=(ticks + 690) % 700, swapped=np.r_[0, 2, 1, 3:24])
    for name in ("slot", "swapped"):
        with pytest.raises(ValueError, match="give its modulus"):
            pt.ChannelFile(path, AXES, variable="H", times=name)
    file = pt.ChannelFile(path, AXES, variable="H", times="slot", modulus=700)
    assert file.times[0].tolist() == ticks.tolist()
    with pytest.raises(ValueError, match="cannot wrap at 500"):
        pt.ChannelFile(path, AXES, variable="H", times="slot", modulus=500)


def test_dates_count_in_seconds(tmp_path):
    ms = 5 * np.arange(24) + np.arange(24) % 2
    path = saved(
        tmp_path, when=np.datetime64("2024-05-01T12:00:00.000000000") + ms.astype("m8[ms]")
    )
    file = pt.ChannelFile(path, AXES, times="when", period=0.005)
    np.testing.assert_allclose(file.times[0], ms / 5)


@pytest.mark.parametrize("suffix", ["npy", "npz", "h5"])
def test_records_and_compounds(tmp_path, suffix):
    parts = [("real", "f4"), ("imaginary", "f4")]
    records = np.zeros(24, [("tick", "i4"), ("csi", parts, LOG.shape[1:])])
    records["tick"] = np.arange(24) + (np.arange(24) > 5)
    records["csi"]["real"], records["csi"]["imaginary"] = LOG.real, LOG.imag
    path = tmp_path / f"log.{suffix}"
    if suffix == "h5":
        with h5py.File(path, "w") as stored:
            stored["log"] = records
    else:
        np.save(path, records) if suffix == "npy" else np.savez(path, log=records)
    file = pt.ChannelFile(path, AXES, times="tick" if suffix == "npy" else "log.tick")
    assert np.array_equal(file.read(times=slice(3, 9))[0], LOG[3:9])
    assert file.times[0].tolist() == records["tick"].tolist()


def test_files_join_along_time(tmp_path, padtorch):
    for folder in ("snapshots", "parts"):
        (tmp_path / folder).mkdir()
    for at, snapshot in enumerate(LOG):
        np.save(tmp_path / "snapshots" / f"{at}.npy", snapshot)
    ticks = (np.arange(24) + (np.arange(24) > 5) + 1014) % 1024
    for name, part in (("a", slice(9)), ("b", slice(9, None))):
        np.savez(tmp_path / "parts" / name, H=LOG[part], frame=ticks[part])
    assert np.array_equal(pt.read_channels(tmp_path / "snapshots", AXES, join="time")[0], LOG)
    file = pt.ChannelFile(tmp_path / "parts", AXES, times="frame", join="time", modulus=1024)
    assert np.array_equal(file.read(times=slice(5, 12))[0], LOG[5:12])
    assert file.times[0, -1] == 24
    padtorch(
        "predict", "snapshots", "--axes", AXES, "--join=time", "--array.cols=4", "--output=p.npy"
    )
    assert np.load("p.npy").shape == (8, *LOG.shape[1:])


def test_read_channels_says_what_it_drops(tmp_path):
    times, observed = torch.tensor([0, 1, 2.5, 3]), torch.rand(1, 4, 1, 1, 20, generator=seeded())
    pt.write_channels(tmp_path / "h.h5", channel(1, 4), times=times, observed=observed > 0.5)
    with pytest.warns(UserWarning, match="uneven times and a mask.*ChannelFile"):
        pt.read_channels(tmp_path / "h.h5")


@pytest.mark.filterwarnings("error")
def test_signed_integers_saved_as_unsigned():
    pairs = (1000 * np.stack([LOG.real, LOG.imag], -1)).astype(np.int16)
    pt.ChannelFile(pairs, f"{AXES} complex")
    with pytest.warns(UserWarning, match="looks like int16 saved as uint16"):
        pt.ChannelFile(pairs.view(np.uint16), f"{AXES} complex")


@pytest.mark.parametrize("start", [21_000_000, 3_000_000_000])
@pytest.mark.parametrize(("at", "stamp"), [(21, 0), (5, 4_200_000_000), (1, 7)])
@pytest.mark.parametrize("modulus", [None, 2**32])
def test_a_bad_stamp_is_named_and_is_no_wrap(tmp_path, start, at, stamp, modulus):
    stamps = (start + 1000 * np.arange(24)).astype(np.uint32)
    stamps[at] = stamp
    with pytest.raises(ValueError, match=f"stamp at sample {at} is {stamp}, .* no wrap"):
        pt.ChannelFile(saved(tmp_path, t=stamps), AXES, times="t", period=1000, modulus=modulus)


@pytest.mark.parametrize("start", [21_000_000, 3_000_000_000])
def test_a_bad_first_or_last_stamp_and_a_restart(tmp_path, start):
    def opened(at, values):
        stamps = (start + 1000 * np.arange(24)).astype(np.uint32)
        stamps[at] = values
        return pt.ChannelFile(saved(tmp_path, t=stamps), AXES, times="t", period=1000)

    with pytest.warns(UserWarning, match="the first sample lies very far"):
        opened(0, 0)
    for at, values in ((23, 0), (slice(20, None), 1000 * np.arange(4))):
        with pytest.raises(ValueError, match="run backwards at sample 2"):
            opened(at, values)
