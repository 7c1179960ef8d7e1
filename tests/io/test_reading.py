"""Files written by other libraries, as users' tools write them."""

import pickle

import h5py
import numpy as np
import pytest
import safetensors.torch
import scipy.io
import torch
from hypothesis import given
from hypothesis import strategies as st

import padtorch as pt
from padtorch.io import Layout, blocks
from tests.helpers import QUADRIGA, QUADRIGA_AXES, needs_quadriga, white

AXES = "batch time rx tx freq"
H = white(3, 6, 2, 8, 5).numpy()


def save_v73(path, **variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            stored = np.empty(value.T.shape, [("real", "f8"), ("imag", "f8")])
            stored["real"], stored["imag"] = value.T.real, value.T.imag
            file.create_dataset(name, data=stored, compression="gzip")
    with path.open("rb+") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def save_nested(path, value):
    with h5py.File(path, "w") as file:
        file["run/1/csi"], file["run/1/times"], file["note"] = value, np.arange(6.0), "text"


def save_as_named(path, h):
    with path.open("wb") as file:
        np.save(file, h)


WRITERS = {
    "a.npy": np.save,
    "big endian.npy": lambda path, h: np.save(path, h.astype(">c16")),
    "fortran.NPY": lambda path, h: save_as_named(path, np.asfortranarray(h)),
    "données.npz": lambda path, h: np.savez_compressed(path, h=h, fc=3.5e9, grid=np.ones((4, 4))),
    "v5.mat": lambda path, h: scipy.io.savemat(path, {"H": h, "name": "x"}, do_compression=True),
    "struct.mat": lambda path, h: scipy.io.savemat(path, {"run": {"inner": {"H": h}, "fc": 1.0}}),
    "é v73.mat": lambda path, h: save_v73(path, **{"run/H": h}),
    "nested.h5": save_nested,
    "big.hdf5": lambda path, h: save_nested(path, h.astype(">c16")),
    "bare.pt": lambda path, h: torch.save(torch.tensor(h.conj()).conj(), path),
    "dict.pt": lambda path, h: torch.save({"data": [torch.tensor(h)], "seed": 1}, path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_formats(tmp_path, name):
    WRITERS[name](tmp_path / name, H)
    assert torch.equal(
        pt.read_channels(tmp_path / name, "Batch,TIME, rx  tx freq"), torch.tensor(H)
    )
    assert torch.equal(
        pt.ChannelFile(tmp_path / name, AXES).read(slice(1, 3), slice(2, 5)),
        torch.tensor(H[1:, 2:5]),
    )


@pytest.mark.parametrize("name", WRITERS)
def test_an_open_file_can_go_to_a_spawned_worker(tmp_path, name):
    WRITERS[name](tmp_path / name, H)
    sent = pickle.dumps(pt.ChannelFile(tmp_path / name, AXES))
    assert len(sent) < H.nbytes / 4
    assert torch.equal(pickle.loads(sent).read(slice(1, 3)), torch.tensor(H[1:]))


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("kept", [0.0, 0.01, 0.7])
def test_truncated_files(tmp_path, name, kept):
    path = tmp_path / name
    WRITERS[name](path, H)
    data = path.read_bytes()
    path.write_bytes(data[: int(kept * len(data))])
    with pytest.raises(ValueError, match=name):
        pt.read_channels(path, AXES)


def test_safetensors_complex_and_paired(tmp_path):
    single, path = torch.tensor(H).to(torch.complex64), tmp_path / "h.safetensors"
    safetensors.torch.save_file({"h": single, "pair": torch.view_as_real(single).bfloat16()}, path)
    assert torch.equal(pt.read_channels(path, AXES), single)
    assert torch.allclose(pt.read_channels(path, AXES + " complex"), single, atol=0.02)


@given(st.permutations(range(9)), st.integers(0, 5), st.integers(1, 6))
def test_any_axis_order(order, first, count):
    names = ["batch", "batch", "time", "rx", "pol", "col", "row", "freq", "complex"]
    order = [
        sorted((0, 1))[[a for a in order if a < 2].index(axis)] if axis < 2 else axis
        for axis in order
    ]
    h = white(6, 4, 2, 12, 5)
    stored = torch.view_as_real(h).reshape(2, 3, 4, 2, 2, 3, 2, 5, 2).permute(order).numpy()
    layout = Layout.fit(" ".join(names[axis] for axis in order), stored.shape, matlab=False)
    users = range(first, min(first + count, 6))
    indices = layout.blocks(users, slice(1, 3))
    parts = [layout.to_standard(stored[index]) for index in indices]
    assert np.array_equal(np.concatenate(parts), h[users, 1:3])
    for part, index in zip(parts, indices, strict=True):
        assert np.array_equal(layout.from_standard(part, index), stored[index])


@pytest.mark.parametrize("name", ["a.npy", "fortran.NPY"])
def test_small_mapping_windows(tmp_path, monkeypatch, name):
    monkeypatch.setattr(blocks, "WINDOW_BYTES", 700)
    WRITERS[name](tmp_path / name, H)
    assert np.array_equal(
        pt.ChannelFile(tmp_path / name, AXES).read(slice(1, 3), slice(1, 6)), H[1:, 1:]
    )


def test_missing_axes_and_the_implied_array(tmp_path):
    path = tmp_path / "h.mat"
    scipy.io.savemat(path, {"H": white(6, 5, 4, 3).numpy()})
    file = pt.ChannelFile(path, "time freq col row pol batch")  # MATLAB dropped the last two.
    assert file.read().shape == (1, 6, 1, 12, 5)
    assert file.panel_array() == pt.PanelArray(rows=3, cols=4, polarizations=1)
    assert pt.ChannelFile(path, "time freq tx rx").panel_array() is None
    with pytest.raises(ValueError, match="given array"):
        file.panel_array(pt.PanelArray(4, 3, 1))
    scipy.io.savemat(path, {"H": H[0, :, 0, 0, 0]})
    assert np.array_equal(pt.read_channels(path, "time").flatten(), H[0, :, 0, 0, 0])


def test_presets(tmp_path):
    h = torch.tensor(H)
    np.save(tmp_path / "s.npy", H.transpose(0, 2, 3, 1, 4)[None, :, :, None])
    assert torch.equal(pt.read_channels(tmp_path / "s.npy", "Sionna"), h)
    scipy.io.savemat(tmp_path / "q.mat", {"fr": H[0].transpose(1, 2, 3, 0)})
    assert torch.equal(pt.read_channels(tmp_path / "q.mat", "quadriga"), h[:1])

    theirs = H.reshape(3, 6, 2, 2, 2, 2, 5).transpose(0, 2, 1, 6, 4, 5, 3)
    save_v73(tmp_path / "both.mat", H_U_his_test=theirs[:, :, :4], H_U_pre_test=theirs[:, :, 4:])
    found = pt.read_channels(tmp_path / "both.mat", "llm4cp", target=tmp_path / "both.mat")
    assert torch.equal(found, h.transpose(1, 2).reshape(6, 6, 1, 8, 5))
    for name, part in zip(
        ("hist.pt", "pred.pt"), h[:, :, 0].transpose(1, 2).split(4, 2), strict=True
    ):
        torch.save(part, tmp_path / name)
    assert torch.equal(
        pt.read_channels(tmp_path / "hist.pt", "csi-4cast", target=tmp_path / "pred.pt"),
        h[:, :, :1],
    )


def test_sliding_windows(tmp_path):
    np.save(tmp_path / "h.npy", H)
    found = pt.read_channels(tmp_path / "h.npy", AXES, window=3, stride=2)
    assert np.array_equal(found, np.stack([H[u, t : t + 3] for u in range(3) for t in (0, 2)]))


def test_several_variables(tmp_path):
    path = tmp_path / "two.mat"
    cells = np.empty(2, object)
    cells[:] = [3 * H, 4 * H]
    scipy.io.savemat(path, {"up": H, "run": {"down": 2 * H}, "cells": cells})
    with pytest.raises(ValueError, match=r"up \[3, 6, 2, 8, 5\], run/down \[3, 6, 2, 8, 5\]"):
        pt.read_channels(path, AXES)
    assert np.array_equal(pt.read_channels(path, AXES, variable="run.down"), 2 * H)
    assert np.array_equal(pt.read_channels(path, AXES, variable="cells/1"), 4 * H)
    with pytest.raises(ValueError, match="no variable 'left'; found up"):
        pt.read_channels(path, AXES, variable="left")


def with_nan():
    h = H.copy()
    h[2, 4, 1, 3, 0] = np.nan
    return h


@pytest.mark.parametrize(
    ("value", "axes", "message"),
    [
        (H.real, AXES, "is real.*'complex'"),
        (H, "batch time complex tx freq", "already complex"),
        (H.real, "batch complex rx tx freq", "size 2, found 6"),
        (H[0], AXES, "ambiguous which are missing"),
        (H, "time tx freq", "3 names.*5 axes"),
        (H, None, "ambiguous; name the axes"),
        (H, "batch time rx ant freq", "unknown name 'ant'"),
        (H, "batch time time tx freq", "twice"),
        (H, "batch time pol tx freq", "either tx, or pol"),
        (H[:0], AXES, "empty"),
        (with_nan(), AXES, "batch 2, time 4, rx 1, tx 3, freq 0"),
    ],
)
def test_bad_content(tmp_path, value, axes, message):
    np.save(tmp_path / "h.npy", value)
    with pytest.raises(ValueError, match=message):
        pt.read_channels(tmp_path / "h.npy", axes)


def test_mislabelled_file(tmp_path):
    scipy.io.savemat(tmp_path / "h.npy", {"H": H}, appendmat=False)
    with pytest.raises(ValueError, match=r"named \.npy but holds MATLAB"):
        pt.read_channels(tmp_path / "h.npy", AXES)


class Marker:
    """Makes a file if it is ever unpickled."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return (open, (str(self.path), "w"))


@pytest.mark.parametrize("name", ["h.npy", "h.npz", "h.pt", "h.pkl"])
def test_nothing_is_unpickled(tmp_path, name):
    path, marker = tmp_path / name, Marker(tmp_path / "unpickled")
    {
        "h.npy": lambda: np.save(path, np.array([marker])),
        "h.npz": lambda: np.savez(path, h=np.array([marker])),
        "h.pt": lambda: torch.save(marker, path),
        "h.pkl": lambda: path.write_bytes(pickle.dumps(marker)),
    }[name]()
    with pytest.raises(ValueError, match=r"pickle|no numeric array"):
        pt.read_channels(path, AXES)
    assert not marker.path.exists()


@pytest.mark.parametrize(("users", "message"), [(10**6, "64 GiB"), (10**10, "4 TiB")])
def test_huge_headers(tmp_path, users, message):
    with h5py.File(tmp_path / "h.h5", "w") as file:
        file.create_dataset("H", (users, 24, 2, 32, 51), np.complex64, chunks=(1, 24, 2, 32, 51))
    with pytest.raises(ValueError, match=f"the limit is {message}"):
        pt.read_channels(tmp_path / "h.h5", AXES)


@needs_quadriga
def test_quadriga_file():
    found, stored = pt.read_channels(QUADRIGA, QUADRIGA_AXES), scipy.io.loadmat(QUADRIGA)["H"]
    assert found.shape == (30, 20, 1, 32, 48)
    assert found[3 * 4 + 2, 7, 0, (1 * 4 + 3) * 4 + 2, 11].item() == stored[4, 2, 7, 11, 3, 2, 1]
