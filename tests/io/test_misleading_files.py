"""Files that would give a wrong figure without a word."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch

import padtorch as pt
from padtorch.evaluation import diagnose
from tests.helpers import ARRAY, SMALL, assert_near, channel, seeded, white

AXES = "batch time rx tx freq"


@pytest.mark.parametrize("domain", [torch.clone, torch.fft.ifft2])
@pytest.mark.parametrize("top", [1, 255])
def test_parts_that_were_scaled_to_be_positive(domain, top):
    parts = torch.view_as_real(domain(channel()))
    scaled = top * (parts - parts.min()) / (parts.max() - parts.min())
    with pytest.warns(UserWarning, match=r"share a constant.*h - h.mean\(\)"):
        pt.ChannelFile(scaled, f"{AXES} complex")


def test_a_line_of_sight_or_a_static_channel_is_no_such_case():
    broadside = torch.full((3, 16, 1, 16, 20), 0.5 + 0.5j)
    channels = [broadside, broadside + 0.02 * white(*broadside.shape), broadside + 0.3 * channel()]
    channels += [channel(scenario=replace(SMALL, model=x, speed_kmh=0.0)) for x in "ADE"]
    turns = torch.tensor([1, 1j, -1]).view(3, 1, 1, 1, 1)
    channels.append(turns * (broadside + 0.02 * channel()))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for h in channels:
            pt.ChannelFile(torch.view_as_real(h), f"{AXES} complex")


@pytest.mark.parametrize("lowest", [-torch.pi, 0])
def test_amplitudes_and_phases(lowest, padtorch):
    h = channel()
    polar = torch.stack([h.abs(), (h.angle() - lowest) % (2 * torch.pi) + lowest], -1)
    np.save("h.npy", polar.numpy())
    with pytest.raises(ValueError, match="seems to hold amplitudes and phases; name it 'amp_phase"):
        pt.ChannelFile("h.npy", AXES)
    with pytest.warns(UserWarning, match="name it 'amp_phase'"):
        pt.ChannelFile("h.npy", f"{AXES} complex")
    axes = f"{AXES} amp_phase"
    assert_near(pt.read_channels("h.npy", axes), h, 1e-6)
    assert_near(pt.from_axes(pt.to_axes(h, axes, polar), axes), h, 1e-6)
    padtorch("predict", "h.npy", "--axes", axes, "--method=hold-last", "--output=held.npy")
    assert_near(np.load("held.npy")[:, 0, ..., 0], h[:, -1].abs(), 1e-5)


def test_other_pairs_get_other_advice():
    h = channel()
    with pytest.raises(ValueError, match="real and imaginary parts, name it 'complex'"):
        pt.ChannelFile(torch.view_as_real(h), AXES)
    with pytest.warns(UserWarning, match="from degrees to radians"):
        pt.ChannelFile(torch.stack([h.abs(), h.angle().rad2deg()], -1), f"{AXES} complex")
    with pytest.raises(ValueError, match="either complex or amp_phase"):
        pt.ChannelFile(h, "time complex amp_phase")


def test_a_folder_of_histories_and_targets(tmp_path):
    h = channel(2, 20)[:, :, 0].transpose(1, 2)
    parts = {"H_U_hist": h[:, :, :16], "H_U_pred": h[:, :, 16:], "H_D_pred": h[:, :, 16:].flip(0)}
    for name, part in parts.items():
        torch.save(part.clone(), tmp_path / f"{name}.pt")
    with pytest.raises(ValueError, match=r"read H_U_hist.pt alone.*--target H_U_pred.pt$"):
        pt.ChannelFile(tmp_path, "csi-4cast")
    with pytest.warns(UserWarning, match="joined along time.*--target H_U_pred.pt"):
        pt.ChannelFile(tmp_path, "csi-4cast", join="time")
    for name, number in zip(parts, "123", strict=True):
        (tmp_path / f"{name}.pt").rename(tmp_path / f"{number}.pt")
    with pytest.raises(ValueError, match=r"give it as the target.*join as time"):
        pt.ChannelFile(tmp_path, "csi-4cast")


def test_inspect_finds_antennas_that_are_copies():
    h = channel(2, 9)
    assert not [line for line in diagnose(h, ARRAY).lines() if "Copied" in line]
    h[:, :, :, 5:7] = h[:, :, :, 2:3]
    h[:, :, 1] = h[:, :, 0]
    assert "Copied antennas: rx 1; tx 5:6" in "".join(diagnose(h, ARRAY).lines())


def test_inspect_suggests_kalman_for_antennas_that_are_far_apart():
    """Each antenna sees the user from another side, so no two share a Doppler."""
    dopplers = 0.4 * (torch.rand(8, 1, 1, 16, 1, 1, generator=seeded()) - 0.5)
    paths = torch.exp(2j * torch.pi * dopplers * torch.arange(20).view(-1, 1, 1, 1, 1))
    h = (paths * white(8, 1, 1, 16, 1, 1, dtype=paths.dtype)).sum(-1)
    found = diagnose(pt.add_noise(h, 20.0, generator=seeded(1)), pt.PanelArray(1, 16, 1), horizon=4)
    assert found.method == "kalman"
    assert found.scores["kalman"] < found.scores["pooled-pad"] - 2
