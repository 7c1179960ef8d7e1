"""Sionna as an independent oracle for the generator and the rate."""

import math
import random
from dataclasses import replace

import numpy as np
import pytest
import torch

import padtorch as pt
from tests.helpers import SMALL, assert_near, seeded, white

tr38901 = pytest.importorskip("sionna.phy.channel.tr38901")
mimo = pytest.importorskip("sionna.phy.mimo")

PLACE = {"precision": "double", "device": "cpu"}
BS = pt.PanelArray(2, 3, 2, slants=(-45.0, 45.0), panels=(2, 2), panel_spacing=(2.0, 2.5))
UE = pt.PanelArray(1, 2, 2, (0.5, 0.5), (0.0, 90.0), "omni")


def their_array(array):
    horizontal, vertical = array.panel_spacing or (None, None)
    return tr38901.PanelArray(
        array.rows,
        array.cols,
        "dual",
        "VH" if array.slants[0] == 0 else "cross",
        array.pattern,
        3.5e9,
        *array.panels,
        panel_vertical_spacing=vertical,
        panel_horizontal_spacing=horizontal,
        element_horizontal_spacing=array.spacing[0],
        element_vertical_spacing=array.spacing[1],
        **PLACE,
    )


def to_frequency(paths, delays, scenario):
    """From Sionna's ``[user, path, rx, tx, time]``, whose rows run downwards, to our layout."""
    index = torch.arange(scenario.subcarriers).double() - scenario.subcarriers // 2
    turn = torch.exp(-1j * math.tau * delays[..., None] * index * scenario.subcarrier_spacing_hz)
    array = scenario.bs_array
    h = torch.einsum("uprst,upf->utrsf", paths, turn)
    return h.unflatten(3, (*array.panels[::-1], -1, array.rows)).flip(4, 6).flatten(3, 6)


@pytest.mark.parametrize("rotated", [False, True])
@pytest.mark.parametrize("model", "ABCDE")
def test_coefficients_for_the_same_rays(model, rotated):
    scenario = pt.Scenario(model, subcarriers=5, bs_array=BS, ue_array=UE, normalize=False)
    if rotated:
        scenario = replace(
            scenario, bs_orientation_deg=(25, 12, -8), ue_orientation_deg=(140, -30, 50)
        )
    users, los = 2, int(model in "DE")
    rays = pt.CDL(scenario).rays(users, generator=seeded())
    if los:  # Sionna's line-of-sight phase follows from the distance, here zero.
        rays.phases[:, 0] -= rays.phases[:, 0, :, :1, :1].clone()
    ours = pt.CDL(scenario).synthesize(rays, 3, dtype=torch.complex128)

    def link(x):
        return x[:, None, None]

    power = rays.power.sum(-1)
    scattered = power[:, los:].sum(-1, keepdim=True)
    aod, aoa, zod, zoa = rays.angles.unbind(1)
    their_rays = tr38901.Rays(
        link(rays.delay_s[:, los:]),
        link(power[:, los:] / scattered),
        *(link(angle[:, los:]) for angle in (aoa, aod, zoa, zod)),
        xpr=link(rays.xpr[:, los:, None].expand(-1, -1, 20)),
        phases=link(rays.phases[:, los:].flatten(-2)),
    )
    direction = torch.stack([rays.heading.cos(), rays.heading.sin(), 0 * rays.heading], -1)
    topology = tr38901.Topology(
        (direction * 60 / 3.6)[:, None],
        "rx",
        *(link(angle[:, 0, 0]) for angle in (aoa, aod, zoa, zod)),
        los=torch.full((users, 1, 1), bool(los)),
        distance_3d=torch.zeros(users, 1, 1).double(),
        tx_orientations=torch.tensor(scenario.bs_orientation_deg)
        .double()
        .deg2rad()
        .expand(users, 1, 3),
        rx_orientations=rays.ue_orientation[:, None],
    )
    generator = tr38901.ChannelCoefficientsGenerator(
        3.5e9, their_array(BS), their_array(UE), subclustering=False, **PLACE
    )
    paths, delays = generator(
        3, 2000.0, link(los * power[:, 0] / scattered[:, 0]), their_rays, topology
    )
    assert_near(ours, to_frequency(paths[:, 0, 0], delays[:, 0, 0], scenario), 1e-9)


@pytest.mark.parametrize("model", "ABCDE")
def test_statistics(model):
    from sionna.phy import config

    config.seed = 1
    bs = pt.PanelArray(2, 2, 2, slants=(-45.0, 45.0))
    fixed = {"azimuth_offset_deg": 0, "ue_orientation_deg": (180, 0, 0), "heading_deg": 0}
    scenario = pt.Scenario(model, subcarriers=8, bs_array=bs, normalize=False, **fixed)
    arrays = (their_array(scenario.ue_array), their_array(bs))
    theirs = tr38901.CDL(model, 300e-9, 3.5e9, *arrays, ut_velocity=[60 / 3.6, 0, 0], **PLACE)
    paths, delays = theirs(500, 6, 2000.0)
    expected = to_frequency(paths[:, 0, :, 0].movedim(3, 1), delays[:, 0, 0], scenario)
    found = pt.CDL(scenario).sample(500, 6, generator=seeded(), dtype=torch.complex128)
    for axis in (1, 2, 3, 4):
        a, b = (h.movedim(axis, 0).flatten(1) for h in (found, expected))
        assert_near(a @ a.mH, b @ b.mH, 0.12)


@pytest.mark.parametrize("rx", [1, 2, 4])
def test_rate(rx):
    users, snr_db = 3, 13.0
    actual = white(users, rx, 8, 5)
    predicted = actual + 0.3 * white(users, rx, 8, 5, seed=1)
    beams = torch.linalg.svd(predicted.permute(3, 0, 1, 2))[2][:, :, 0]
    precoder = mimo.rzf_precoding_matrix(beams, alpha=0.0, precision="double") / users**0.5
    expected = []
    for user in range(users):
        streams = actual[user].permute(2, 0, 1) @ precoder
        others = streams[..., [k for k in range(users) if k != user]]
        covariance = others @ others.mH + 10 ** (-snr_db / 10) * torch.eye(rx).double()
        _, noise = mimo.lmmse_equalizer(
            streams[..., user], streams[..., [user]], covariance, precision="double"
        )
        expected.append(torch.log2(1 + 1 / noise).mean())
    assert_near(pt.ezf_rate(predicted, actual, snr_db), torch.stack(expected), 1e-8)


def test_uma_names_the_settings_that_it_cannot_honour():
    array = pt.PanelArray(slants=(30, 120))
    scenario = pt.Scenario(
        heading_deg=0.0, normalize=False, bs_orientation_deg=(0, 10, 0), bs_array=array
    )
    with pytest.warns(UserWarning, match="slants.*bs_orientation_deg.*heading_deg.*normalize"):
        pt.SionnaUMa(scenario)


def test_uma_neither_feels_nor_changes_global_state(monkeypatch):
    from sionna.phy import config

    def states():
        every = [
            torch.get_rng_state(),
            config.torch_rng("cpu").get_state(),
            *torch.cuda.get_rng_state_all(),
        ]
        return [x.tolist() for x in every], random.getstate(), np.random.get_state()[1].tolist()

    expected = pt.SionnaUMa(SMALL)(2, 3, generator=seeded())
    monkeypatch.setattr(config, "precision", "double")
    torch.rand(3), torch.rand(3, generator=config.torch_rng("cpu"))
    before = states()
    assert torch.equal(pt.SionnaUMa(SMALL)(2, 3, generator=seeded()), expected)
    assert (states(), config.precision) == (before, "double")


def test_uma_keeps_its_release_whatever_sionnas_default(monkeypatch):
    uma = pytest.importorskip("sionna.phy.channel.tr38901").UMa
    draw = pt.SionnaUMa(pt.Scenario(subcarriers=4))
    before = draw(2, 2, generator=torch.Generator().manual_seed(0))
    defaults = tuple("16.1" if x == "19.2" else x for x in uma.__init__.__defaults__)
    assert "16.1" in defaults
    monkeypatch.setattr(uma.__init__, "__defaults__", defaults)
    assert torch.equal(draw(2, 2, generator=torch.Generator().manual_seed(0)), before)
