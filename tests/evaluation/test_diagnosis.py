import re
from pathlib import Path

import numpy as np
import pytest
import torch

import padtorch as pt
from padtorch.evaluation import diagnose, plot_paths
from padtorch.evaluation.diagnosing.gain_steps import gain_steps
from padtorch.task.case import nr_link
from tests.helpers import (
    ARRAY,
    PATHS,
    SMALL,
    assert_near,
    channel,
    seeded,
    shared_data,
    waves,
    white,
)


def test_the_plot_marks_each_path():
    axes = plot_paths(waves(PATHS, range(16)), ARRAY).axes[1]
    expected = [[-20 * path[3], path[0]] for path in PATHS]
    assert_near(np.array(axes.collections[0].get_offsets()), np.array(expected), 1e-4)
    image = axes.images[0]
    row, col = np.unravel_index(image.get_array().argmax(), image.get_array().shape)
    left, right, low, high = image.get_extent()
    peak = [left + (right - left) * (col + 0.5) / 80, low + (high - low) * (row + 0.5) / 256]
    assert peak == pytest.approx(expected[0], rel=0.1)


def test_a_sound_channel_needs_no_repair():
    found = diagnose(channel(3, 17), ARRAY)
    assert found.snr_db == pytest.approx(20, abs=2.5)
    assert 0.002 < found.doppler_spread < SMALL.doppler_per_sample
    assert max(found.gain_jitter_db, found.phase_jitter_deg / 10) < 0.2
    assert (found.junk_tones, found.empty_tones, found.repairs.align) == ([], [], False)
    assert found.method != "hold-last"


def test_inspect_finds_each_fault(padtorch):
    h = pt.Impairments(180, 1, gain_jitter_db=1.0).apply(channel(3, 17), generator=seeded())[0]
    h[..., 7], h[..., :2], h[:, :, :, 5], h[0, 3] = 30, 0, 0, torch.nan
    pt.write_channels("h.npy", h)
    text = padtorch("inspect", "h.npy", "--array.cols", 4).out
    for part in (
        "phase random",
        "Empty tones: 0:1",
        "Junk tones: 7",
        "tx 5",
        "--align --fill_gaps",
    ):
        assert part in text
    assert float(re.search(r"gain ([\d.]+) dB", text)[1]) == pytest.approx(1, abs=0.3)
    assert Path("inspect.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("jitter_db", [0.0, 0.2])
def test_fast_uneven_samples_are_not_taken_for_jitter(jitter_db):
    model = pt.CDL(SMALL)
    slots, times, _ = pt.Sounding("U", 4, 1).schedule(
        17, SMALL.sample_shape, users=2, generator=seeded()
    )
    h = model.at(model.rays(2, generator=seeded()), slots)
    h = pt.Impairments(gain_jitter_db=jitter_db).measure(h, 25.0, generator=seeded())
    found = diagnose(h, ARRAY, times=times)
    assert found.gain_jitter_db == pytest.approx(jitter_db, abs=0.08)
    assert found.phase_jitter_deg < 1


def test_independent_samples_cannot_be_predicted():
    text = "\n".join(diagnose(white(2, 17, 2, 16, 20), ARRAY).lines())
    assert "Nothing can be predicted" in text
    assert "Jitter: unknown" in text
    assert "Suggested" not in text


def test_quarter_turns_on_each_antenna_lead_to_per_antenna():
    array = pt.PanelArray(1, 3, 1)
    h = channel(3, 17, 25.0, pt.Scenario(speed_kmh=5.0, bs_array=array, subcarriers=30))[:, :, :1]
    h = pt.Impairments(180, 0.5).apply(h, generator=seeded())[0]
    turns = 1j ** torch.randint(4, (3, 17, 1, 3, 1), generator=seeded())
    assert diagnose(h * turns, array).repairs.per_antenna
    assert not diagnose(h, array).repairs.per_antenna


def test_an_nr_link_needs_aligning_though_its_samples_are_uncorrelated():
    model, link = pt.CDL(SMALL), nr_link()
    slots, times, _ = link.sounding.schedule(17, SMALL.sample_shape)
    h = link.impairments.measure(
        model.at(model.rays(2, generator=seeded()), slots), 20.0, generator=seeded()
    )
    found = diagnose(h, ARRAY, times=times)
    assert found.repairs.align
    assert found.scores[found.method] < found.scores["hold-last"] - 5


def test_the_radar_frame_is_ranked_at_the_horizon(padtorch):
    np.save("radar.npy", shared_data("radar_8_antennas.npy"))
    text = padtorch("inspect", "radar.npy", "--axes", "batch time rx col freq", "--windows", 3).out
    assert "8 samples ahead" in text
    scores = {name: float(db) for name, db in re.findall(r"([a-z-]+) (-\d+\.\d)", text)}
    assert scores["off-grid-pad"] < scores["spectral-pad"] < scores["pooled-pad"] - 1
    # The search for paths gains about as much as a slower method must, on any processor.
    assert re.search("--method (off-grid|spectral)-pad", text)


@pytest.mark.parametrize(
    ("fault", "sizes"),
    [({}, (0, 0)), ({"gain_step_db": 6}, (6, 0)), ({"antenna_gain_step_db": 3}, (0, 3))],
)
def test_gain_steps_are_found(fault, sizes):
    h = pt.Impairments(**fault).apply(channel(3, 24), generator=seeded())[0]
    found = diagnose(h, ARRAY, horizon=8)
    assert (found.gain_step_db, found.antenna_gain_step_db) == pytest.approx(sizes, abs=0.5)
    assert found.repairs.align or not sizes[0]


def test_inspect_spreads_its_windows_over_the_recording(padtorch):
    h = channel(8, 68)
    h[:, 17:] = white(8, 51, 2, 16, 20)
    pt.write_channels("h.npy", h[..., :4, :4])
    text = padtorch("inspect", "h.npy", "--horizon=1").out
    assert float(re.search(r"spectral-pad (-?[\d.]+)", text)[1]) > -2


@pytest.mark.parametrize(
    "times", [10.0 * torch.arange(24), 40 * nr_link().sounding.planned_times(24)]
)
@pytest.mark.parametrize("model", "ABCD")
def test_fading_between_distant_samples_is_no_gain_step(times, model):
    for tones, snr_db in ((51, 20.0), (4, None)):
        cdl = pt.CDL(pt.Scenario(model=model, speed_kmh=30.0, subcarriers=tones))
        h = cdl.at(cdl.rays(8, generator=seeded()), times)
        assert gain_steps(pt.Impairments().measure(h, snr_db, generator=seeded(1))) == (0, 0)
