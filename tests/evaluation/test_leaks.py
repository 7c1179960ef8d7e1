"""Data that a network has seen, and users that overlap."""

import shutil
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import padtorch as pt
from padtorch.evaluation import Case, Results, evaluate
from padtorch.io import read_weights, write_weights
from padtorch.io.fingerprints import encoded, fingerprints, recognised, tracks
from padtorch.training import ChannelDataModule, fit
from tests.helpers import ARRAY, SMALL, SMALL_FLAGS, channel, seeded
from tests.training.test_fit import GRU, QUIET

TINY = replace(SMALL, subcarriers=4)
CASE = Case(history=8, horizon=2)


def data(h, **options):
    sizes = {"users": 2, "drops": 1, "epoch_batches": 1, "validation_drops": 1}
    return ChannelDataModule(file=h, array=ARRAY, history=8, horizon=2, **sizes | options)


def trained(h, folder, predictor=GRU):
    return fit({"predictor": predictor}, data(h), folder, trainer=QUIET | {"max_epochs": 1})


def compared(methods, h, **options):
    return evaluate(methods, CASE, file=h, array=ARRAY, **options)


def windows_of(count, samples=30):
    """Return overlapping windows of some tracks, each at a scale of its own, and those tracks."""
    whole = channel(count, samples, scenario=TINY)
    return pt.normalize_power(pt.sliding_windows(whole, 10).flatten(0, 1)), whole


def test_training_data_is_recognised_by_its_content(padtorch):
    h = channel(10, 10, scenario=TINY)
    weights = str(trained(h, "run"))
    pt.write_channels("other_name.mat", 1e-5 * h.flip(0).to(torch.complex128))
    flags = ["--data", "other_name.mat", "--history", 8, "--array.cols", 4]
    flags += ["--methods", "hold-last", weights]
    padtorch("evaluate", *flags, warns="was trained on 8 of these 10 windows")
    assert "was trained on 8 of these 10" in Path("results/results.md").read_text("utf-8")

    assert "was trained on" not in padtorch("evaluate", *flags, "--held_out", "--output=held").err
    found = Results.load("held/results.json")
    expected = compared("hold-last", h[data(h).split["validation"]])
    assert found.rows[0].nmse_db.value == pytest.approx(expected.rows[0].nmse_db.value, abs=1e-4)
    assert "held-out part alone: 2 of 10 windows" in found.to_markdown()


def test_fresh_and_ordinary_files_draw_no_warning(tmp_path):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*(trained on|overlap)")
        weights = trained(channel(10, 10, scenario=TINY), tmp_path)
        compared(weights, channel(10, 10, scenario=TINY, seed=1))
        compared("hold-last", channel(64, 10, None, replace(TINY, model="D", speed_kmh=0.0)))
        compared("hold-last", channel(2, 10, scenario=TINY), held_out=True)


def test_an_instance_and_fine_tuned_weights_remember_it(tmp_path):
    first, second = (channel(5, 10, scenario=TINY, seed=seed) for seed in (0, 1))
    module = pt.GRU(ARRAY, 2, hidden=4)
    tuned = trained(second, tmp_path / "b", str(trained(first, tmp_path / "a", module)))
    with pytest.warns(UserWarning, match="trained on 4 of these 5"):
        compared(module, first)
    with pytest.warns(UserWarning, match="trained on 8 of these 10"):
        compared(tuned, torch.cat([first, second]))
    with pytest.raises(ValueError, match="no window lies outside"):
        compared(module, first[data(first).split["train"]], held_out=True)


def test_weights_without_fingerprints_are_suspected_by_the_files_name(tmp_path):
    h = channel(5, 10, scenario=TINY)
    tensors, info = read_weights(path := trained(h, tmp_path))
    write_weights(path, tensors, replace(info, fingerprints=""), overwrite=True)
    with pytest.warns(UserWarning, match="a file of this name and shape"):
        compared(path, h)


def test_the_held_out_part_of_one_recording_is_its_end(tmp_path):
    h = channel(1, 100, scenario=TINY)
    found = compared(["hold-last", trained(h, tmp_path)], h, held_out=True).rows[0]
    assert found.nmse_db.value == compared("hold-last", h[:, 80:]).rows[0].nmse_db.value


def test_windows_of_one_track_are_found_in_any_order():
    order = torch.randperm(84, generator=seeded())
    found = tracks(fingerprints(pt.ChannelFile(windows_of(4)[0][order]), range(84)))
    track = (order // 21).numpy()
    assert np.array_equal(found[:, None] == found, track[:, None] == track)


@pytest.mark.parametrize(("count", "samples"), [(4, 30), (1, 90)])
def test_overlapping_users_stay_on_one_side_of_the_split(count, samples):
    h = windows_of(count, samples)[0]
    order = torch.randperm(len(h), generator=seeded())
    with pytest.warns(UserWarning, match=f"{len(h)} users overlap.*only {count} track"):
        split = data(h[order]).split
    train, held = (order[split[name]] for name in ("train", "validation"))
    starts = [x // (samples - 9) * 1000 + x % (samples - 9) for x in (train, held)]
    assert (starts[0][:, None] - starts[1]).abs().min() >= 9  # One sample at most is shared.
    assert len(train) > 2 * len(held) > 20


@pytest.mark.filterwarnings("ignore:.*cannot be told apart")
def test_overlapping_users_count_once_in_the_intervals():
    windows, whole = windows_of(6, 25)
    with pytest.warns(UserWarning, match="96 users overlap.*only 6 tracks"):
        cut = compared("hold-last", windows).rows[0]
    uncut = compared("hold-last", whole, stride=1).rows[0]
    assert vars(cut.nmse_db) == pytest.approx(vars(uncut.nmse_db), abs=1e-3)
    noisy = pt.add_noise(windows, 60.0, generator=seeded())  # Now no sample is shared.
    naive = compared("hold-last", noisy).rows[0]
    assert cut.sum_rate.high - cut.sum_rate.low > 1.2 * (naive.sum_rate.high - naive.sum_rate.low)


def test_two_generated_files_of_one_seed_share_their_users(padtorch):
    flags = [*SMALL_FLAGS, "--steps", 10]
    padtorch("generate", *flags, "--users", 10, "--output", "clean.h5")
    padtorch("generate", *flags, "--users", 12, "--sample_snr_db", 10, "--output", "noisy.h5")
    padtorch("generate", *flags, "--users", 12, "--seed", 1, "--output", "fresh.h5")
    weights = trained("clean.h5", "run")
    with pytest.warns(pt.LeakWarning, match="on 8 of these 12 windows.*with the same seed"):
        compared(weights, "noisy.h5")
    held = compared(["hold-last", weights], "noisy.h5", held_out=True).rows[0]
    unseen = pt.read_channels("noisy.h5")[[*data("clean.h5").split["validation"], 10, 11]]
    assert held.nmse_db.value == pytest.approx(compared("hold-last", unseen).rows[0].nmse_db.value)
    compared(weights, "fresh.h5")


def test_an_exported_file_is_known_by_its_users_and_not_by_its_name(padtorch):
    flags = [*SMALL_FLAGS, "--history", 8, "--horizon", 2, "--scenario.speed_kmh", 30, "--size", 8]
    for folder, split in (("tr", "train"), ("te", "test")):
        padtorch("generate", *flags, "--split", split, "--output", f"{folder}/data.h5")
    weights = trained("tr/data.h5", "run")
    evaluate(weights, file="te/data.h5")
    with pytest.warns(pt.LeakWarning, match="train split, which .*safetensors was trained on"):
        evaluate(weights, file=shutil.copy("tr/data.h5", "renamed.h5"))
    with pytest.warns(pt.LeakWarning, match="holds the test split"):
        weights = trained("te/data.h5", "wrong")
    with pytest.warns(pt.LeakWarning, match="was trained on these users"):
        evaluate(weights, file=shutil.copy("te/data.h5", "other.h5"))


def test_a_rounded_or_normalised_copy_is_held_out_alike(tmp_path):
    h = channel(40, 10, scenario=TINY)
    weights, unseen = trained(h, tmp_path), data(h).split["validation"]
    halved = torch.view_as_complex(torch.view_as_real(h).half().float())
    for copy in (halved, h / h.abs().square().mean((2, 3, 4), keepdim=True).sqrt()):
        found = compared(["hold-last", weights], copy, held_out=True)
        expected = compared("hold-last", copy[unseen]).rows[0].nmse_db.value
        assert found.rows[0].nmse_db.value == pytest.approx(expected, abs=1e-4)
        assert "8 of 40 windows, in which no fingerprint" in found.to_markdown()


def test_held_out_says_what_it_could_not_check(tmp_path):
    h = channel(5, 10, scenario=TINY)
    methods = {"Known": trained(h, tmp_path), "Own": pt.GRU(ARRAY, 2, hidden=4)}
    text = compared(methods, pt.add_noise(h, 10.0, generator=seeded()), held_out=True).to_markdown()
    assert "No fingerprint of a training sample was found" in text
    assert "added noise" in text
    assert "were not checked: Own." in text


def test_the_fingerprints_of_earlier_weights_are_still_found():
    """This is what release 0.5 stored for the first two samples."""
    h = torch.arange(1.0, 25).view(1, 3, 1, 2, 4) * (1 + 2j) + 1j
    assert recognised(fingerprints(pt.ChannelFile(h), [0]), ["vbJvGD1ev8E="]).tolist() == [
        [True, False]
    ]


@pytest.mark.parametrize("speed_kmh", [0.0, 3.0, 60.0])
def test_coarse_users_of_one_entry_are_independent_unless_they_overlap(speed_kmh):
    single = pt.PanelArray(1, 1, 1)
    scenario = pt.Scenario(speed_kmh=speed_kmh, bs_array=single, ue_array=single, subcarriers=1)
    h = channel(1000, 60, None if speed_kmh < 10 else 20.0, scenario)
    h = torch.view_as_complex((20 * torch.view_as_real(h)).round())

    def keys(users):
        return fingerprints(pt.ChannelFile(users), range(len(users)))

    assert len(set(tracks(keys(h[:, :24])))) == 1000
    assert not recognised(keys(h[:500]), [encoded(keys(h[500:]))]).any()
    if speed_kmh > 10:
        windows = pt.sliding_windows(h[:20], 24, 4).flatten(0, 1)
        assert len(set(tracks(keys(windows)))) == 20
