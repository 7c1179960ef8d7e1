"""Each check finds its kind of file, with the right figure after its remedy, and no other file."""

import itertools
import json
import re
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.interpolate import CubicSpline, interp1d

import padtorch as pt
from padtorch.channel.sionna import isolated_sionna
from padtorch.evaluation import Case, Results, evaluate
from padtorch.io.checks import sample, table
from tests.helpers import (
    ARRAY,
    QUADRIGA,
    QUADRIGA_AXES,
    ROOT,
    SMALL,
    assert_near,
    channel,
    needs_quadriga,
    seeded,
    white,
)
from tests.training.test_fit import GRU

AXES = "batch time rx tx freq"
pytestmark = pytest.mark.filterwarnings("ignore:^tensor. ")


def codes(*arguments, **options):
    return [finding.code for finding in pt.ChannelFile(*arguments, **options).findings]


def rounded(h, kind):
    parts = torch.view_as_real(h)
    scale = {"int8": 20, "int16": 3000}.get(kind)
    parts = (scale * parts).round() if scale else parts.to(getattr(torch, kind)).float()
    return torch.view_as_complex(parts)


def as_sionna(h):
    return h.permute(0, 2, 3, 1, 4)[:, None, :, None]


def test_the_manual_has_the_table_of_the_checks():
    assert table.markdown_table() in (ROOT / "docs/files.md").read_text("utf-8")
    assert len({check.code for check in table.CHECKS}) == len(table.CHECKS)


@pytest.mark.parametrize("model", "ACD")
def test_generated_channels_pass(model):
    for speed, snr_db, kind in itertools.product(
        (0.0, 0.5, 3.0, 60.0), (None, 10.0), ("float32", "float16", "int8")
    ):
        h = rounded(channel(8, 40, snr_db, replace(SMALL, model=model, speed_kmh=speed)), kind)
        assert codes(h, array=ARRAY) == []
        assert codes(as_sionna(h), "sionna") == []
        assert codes(torch.stack([h.abs(), h.angle()], -1), f"{AXES} amp_phase") == []


@needs_quadriga
def test_real_files_pass():
    assert codes(QUADRIGA, QUADRIGA_AXES) == []
    assert {x.name: codes(x, AXES) for x in QUADRIGA.parent.glob("*.npy") if codes(x, AXES)} == {}


def test_every_command_runs_the_checks_once(padtorch, monkeypatch):
    pt.write_channels("h.npy", channel(4, 12).abs().to(torch.complex64))
    calls, findings = [], table.findings
    monkeypatch.setattr(
        "padtorch.io.channel_file.findings", lambda *x: calls.append(1) or findings(*x)
    )
    short = ["--data.epoch_batches=1", "--data.validation_drops=1", "--trainer.max_epochs=1"]
    for command in (
        ["inspect", "h.npy", "--windows=1"],
        ["predict", "h.npy", "--output=p.npy"],
        ["evaluate", "--data=h.npy", "--methods", "hold-last"],
        ["train", "--data=h.npy", "--model.predictor", json.dumps(GRU), *short],
    ):
        calls.clear()
        padtorch(*command, "--history=8", "--array.cols=4", warns="have no phase")
        assert len(calls) == 1
    (note,) = next(iter(Results.load("results/results.json").cases.values()))["notes"][-1:]
    assert note.code == "no_phase"


def test_the_sample_is_bounded(monkeypatch):
    read, entries = pt.ChannelFile.read, []
    monkeypatch.setattr(
        pt.ChannelFile, "read", lambda *x: entries.append((h := read(*x)).numel()) or h
    )
    pt.ChannelFile(white(1, 1, 2, 32, 64, dtype=torch.complex64).expand(5000, 5000, -1, -1, -1))
    assert 0 < sum(entries) <= 2 * sample.MOST_ENTRIES


@pytest.mark.parametrize(
    ("parts", "said"),
    [
        (lambda h: (20 * h.abs().log10(), h.angle()), "amplitudes seem to be in dB"),
        (lambda h: (20 * h.abs().log10() + 45, h.angle()), "amplitudes seem to be in dB"),
        (lambda h: (20 * h.abs().log10().clamp(min=-2) + 45, h.angle()), "in dB"),
        (lambda h: (h.abs(), h.angle().rad2deg()), "phases seem to be in degrees"),
        (lambda h: (h.angle(), h.abs()), "phases seem to come first"),
        (lambda h: (h.real, h.imag), "seem to be real and imaginary parts"),
    ],
)
def test_values_that_contradict_amp_phase(tmp_path, parts, said):
    first, second = parts(channel())
    np.savez(tmp_path / "h.npz", amplitude=first, phase=second)
    with pytest.warns(pt.PadtorchWarning, match=said):
        pt.ChannelFile(tmp_path / "h.npz", AXES)
    (found,) = pt.ChannelFile(torch.stack([first, second], -1), f"{AXES} amp_phase").findings
    assert said in found


def test_decibels_on_an_axis_named_complex():
    h = channel()
    polar = torch.stack([20 * h.abs().log10(), h.angle()], -1)
    (found,) = pt.ChannelFile(polar, f"{AXES} complex").findings
    assert "name it 'amp_phase', and convert the amplitudes from dB" in found


@pytest.mark.parametrize("names", [("amp", "phase"), ("H_abs", "H_angle"), ("magCSI", "phaseCSI")])
def test_amplitudes_and_phases_in_two_variables(tmp_path, names):
    h = channel()
    parts = dict(zip(names, (h.abs(), h.angle()), strict=True))
    np.savez(tmp_path / "h.npz", **parts)
    assert_near(pt.read_channels(tmp_path / "h.npz", AXES), h, 1e-6)
    np.savez(tmp_path / "h.npz", whole=2 * h, **parts)
    assert_near(pt.read_channels(tmp_path / "h.npz", AXES), 2 * h, 0)


def test_no_phase():
    sizes = channel().abs()
    assert codes(sizes * (1 + 0j)) == codes(sizes * (1 - 2j)) == ["no_phase"]
    with pytest.raises(ValueError, match="amplitudes alone cannot be predicted"):
        pt.ChannelFile(sizes, AXES)


SYMBOLS = np.arange(168)
PILOTS = SYMBOLS[np.isin(SYMBOLS % 14, (2, 11))]


def filled(how, kept=PILOTS):
    h = channel(1, 168, 15.0, replace(SMALL, sample_period_ms=0.05))[0].numpy()[kept]
    if how == "spline":
        values = CubicSpline(kept, h)(SYMBOLS)
    elif how == "polar":
        parts = (abs(h), np.unwrap(np.angle(h), axis=0))
        size, phase = (interp1d(kept, x, axis=0, fill_value="extrapolate")(SYMBOLS) for x in parts)
        values = size * np.exp(1j * phase)
    else:
        values = interp1d(kept, h, how, axis=0, fill_value="extrapolate")(SYMBOLS)
    return torch.from_numpy(values.astype(np.complex64))[None]


@pytest.mark.parametrize("how", ["nearest", "linear", "polar", "spline"])
def test_samples_between_pilots(padtorch, how):
    pt.write_channels("h.npy", filled(how))
    text = padtorch("inspect", "h.npy", "--array.cols=4", warns="filled in and not measured").out
    assert float(re.search(r"SNR of a sample: (\S+)", text)[1]) == pytest.approx(15, abs=1.5)


@pytest.mark.parametrize("how", ["nearest", "linear"])
def test_few_lost_packets_few_pilots_and_rounded_values(how):
    assert codes(filled(how, SYMBOLS[SYMBOLS % 20 != 7])) == ["filled_samples"]
    assert codes(filled(how, PILOTS[:2])[:, :14]) == ["filled_samples"]
    for kind in ("float16", "int16"):
        assert codes(rounded(filled(how), kind)) == ["filled_samples"]


def test_inspect_gives_no_snr_without_enough_measured_samples(padtorch):
    pt.write_channels("h.npy", filled("linear", PILOTS[:2])[:, :14])
    assert "sample: unknown" in padtorch("inspect", "h.npy", warns="filled in").out


@pytest.mark.parametrize("kind", ["float32", "int8"])
@pytest.mark.parametrize(
    "absent", [np.s_[:, 2, :], np.s_[1, :, :], np.s_[1, 0, :], np.s_[:, :, 10:]]
)
def test_zeros_that_stand_for_what_is_absent(absent, kind):
    h = rounded(channel(1, 120, 25.0, replace(SMALL, bs_array=pt.PanelArray(1, 3, 1))), kind)
    observed = torch.ones(h.shape, dtype=torch.bool)
    for at in range(19, 120, 10):
        observed[0, at][absent] = False
    assert codes(h * observed) == ["holes"]
    file = pt.ChannelFile(h * observed, "batch time rx col freq", allow_nan=True)
    assert (file.observed != observed).float().mean() < 1e-3
    whole, mended = (
        evaluate("pooled-pad", Case(horizon=4), file=x, array=file.panel_array()).rows[0].nmse_db
        for x in (h, file)
    )
    assert mended.value < whole.value + 2


def street():
    angles = torch.linspace(-0.4, 0.4, 128).view(-1, 1, 1, 1, 1)
    dopplers = 0.2 * torch.rand(128, 1, 1, 1, 1, generator=seeded()) - 0.1
    cycles = dopplers * torch.arange(20).view(-1, 1, 1, 1) + angles * torch.arange(32).view(-1, 1)
    return torch.exp(2j * torch.pi * cycles) + 0.02 * white(128, 20, 1, 32, 6).cfloat()


def test_neighbours_that_cannot_be_told_apart(padtorch):
    np.save("street.npy", street())
    flags = ["--data=street.npy", "--axes=batch time rx col freq", "--sample_snr_db=20"]
    flags += ["--horizon=4", "--methods", "hold-last", "pooled-pad", "--overwrite"]
    padtorch("evaluate", *flags, warns="cannot be told apart")
    consecutive = Results.load("results/results.json")
    padtorch("evaluate", *flags, "--random_drops")
    drawn = Results.load("results/results.json")
    assert consecutive.rows[1].rate_share.value < 0.6 < 0.9 < drawn.rows[1].rate_share.value
    assert drawn.rows[1].nmse_db.value == pytest.approx(consecutive.rows[1].nmse_db.value, abs=0.5)
    padtorch("evaluate", *flags, "--random_drops", "--users=16")
    few = Results.load("results/results.json").rows[1]
    assert few.sum_rate.value > 3 * consecutive.rows[1].sum_rate.value


def test_a_share_above_all_has_its_reason():
    results = evaluate("hold-last", Case(scenario=SMALL, users=8))
    assert "above 100%" not in results.to_markdown()
    (row,) = results.rows
    row = replace(row, rate_share=replace(row.rate_share, value=1.001))
    assert "above 100% because" in replace(results, rows=[row]).to_markdown()


@pytest.mark.parametrize("model", "ACD")
def test_sionnas_other_arrays(model):
    sionna = pytest.importorskip("sionna.phy.channel")
    with isolated_sionna(0):
        array = sionna.tr38901.AntennaArray(1, 4, "dual", "cross", "38.901", 3.5e9)
        handset = sionna.tr38901.AntennaArray(1, 1, "single", "V", "omni", 3.5e9)
        cdl = sionna.tr38901.CDL(model, 300e-9, 3.5e9, handset, array, "downlink", min_speed=10.0)
        gains, delays = cdl(4, 28, 28e3)
        taps = sionna.cir_to_time_channel(2e6, gains, delays, -6, 12)
        tones = sionna.cir_to_ofdm_channel(sionna.subcarrier_frequencies(48, 30e3), gains, delays)
    assert [codes(x, "sionna") for x in (gains, taps, tones)] == [["path_gains"], ["taps"], []]
    assert codes(gains[0], "batch rx batch tx time freq") == ["path_gains"]


def test_refusals_name_the_remedy(tmp_path):
    h = channel()
    with pytest.raises(ValueError, match=r"ray tracer.*'batch rx batch tx time freq'"):
        pt.ChannelFile(as_sionna(h)[0], "sionna")
    interleaved = torch.view_as_real(h).flatten(-2)
    for axes in (AXES, f"{AXES} complex", "batch time rx tx complex"):
        with pytest.raises(ValueError, match=r"alternate along one axis.*reshape"):
            pt.ChannelFile(interleaved, axes)
    (tmp_path / "h.mat").write_text("# Created by Octave 8.4.0\n# name: H\n")
    with pytest.raises(ValueError, match="save -v7"):
        pt.ChannelFile(tmp_path / "h.mat", AXES)


def test_copied_antennas():
    h = channel()
    h[:, :, 1] = h[:, :, 0]
    (found,) = pt.ChannelFile(h).findings
    assert "exactly (rx 1)" in found
