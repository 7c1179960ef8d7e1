"""A dataset takes all that training takes, and no split holds what it should not."""

import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import pytest
import torch
import yaml
from torch.utils.data import DataLoader

import padtorch as pt
from padtorch.channel import Mix
from padtorch.data import ChannelDataset
from padtorch.evaluation import Case, Results, evaluate
from padtorch.training import ChannelDataModule, fit
from tests.data.test_dataset import ARRAY, LINK, PLAIN, SCENARIO, StopAfterAnEpoch, module_of, whole
from tests.data.test_exchange import SHORT, config, figures
from tests.helpers import ROOT, channel
from tests.training.test_fit import QUIET, curve

OWN = Case(history=8, horizon=2)
STORED = ROOT / "tests/stored/channels_v4.h5"  # At 30 km/h, with 4 samples, 20 dB and the seed 3.


def marks(x):
    """Return what tells users or windows apart, at any scale."""
    return [round(value, 4) for value in x[:, -1, 0, 0, :2].angle().sum(1).tolist()]


def test_a_range_of_snrs():
    clean = whole(ChannelDataset(replace(PLAIN, sample_snr_db=None), 64, "test"))["history"]
    case = replace(PLAIN, sample_snr_db=(0.0, 30.0), users=64)
    items = whole(ChannelDataset(case, split="test"))
    snr_db = -10 * (items["history"] - clean).flatten(1).var(1).log10()
    assert -0.5 < snr_db.min() < 3 and 27 < snr_db.max() < 30.5
    expected = pt.nmse(items["history"][:, -1:], items["future"][:, -1:]).item()
    assert evaluate("hold-last", case).rows[0].nmse_db.value == pytest.approx(expected, abs=1e-3)


def test_a_mix_gives_the_drops_of_training_in_whole_batches():
    paths = [ROOT / f"configs/{name}.yaml" for name in ("training_mix", "neural_pad")]
    case = replace(Case.from_config(*paths), users_per_drop=2)
    data, module = ChannelDataset(case, 23, seed=4), ChannelDataModule.from_case(case, seed=4)
    batches = list(DataLoader(data, batch_sampler=data.batch_sampler(), num_workers=1))
    assert [len(batch["history"]) for batch in batches] == [2] * 11 + [1]
    assert len({batch["history"].shape for batch in batches}) > 6
    for at, batch in enumerate(batches[:11]):
        drop = module.drop("train", at)
        assert torch.equal(batch["future"], drop.future[:, drop.task.places])
        assert batch["grid"][0].tolist() == list(drop.array.grid)
    assert len(ChannelDataset(paths[0])[0]["history"]) in Case.from_config(paths[0]).histories
    with pytest.raises(ValueError, match="without a mix"):
        evaluate("hold-last", file=data)


def test_several_cases_take_turns():
    cases = [replace(PLAIN, users_per_drop=4), replace(LINK, history=6)]
    data = ChannelDataset(cases, 24, "test")
    batches = list(DataLoader(data, batch_sampler=data.batch_sampler()))
    for at, case in enumerate(cases):
        own = torch.cat([batch["history"] for batch in batches[at::2]])
        assert torch.equal(own, whole(ChannelDataset(case, len(own), "test"))["history"])
    assert [x["users"] for x in evaluate("hold-last", file=data).cases.values()] == [8, 16]
    sampler = ChannelDataset(cases, 96).batch_sampler(shuffle=True)
    first, second = list(sampler), list(sampler)
    assert first != second and sorted(first) == sorted(second)
    assert sorted(index for batch in first for index in batch) == list(range(96))


@pytest.mark.parametrize("users", [1, 10])
def test_a_users_file_is_parted_as_in_training(users, tmp_path):
    h = channel(users, 60 if users == 1 else 12, scenario=SCENARIO)
    pt.write_channels(path := tmp_path / "own.h5", h)
    train, held = (ChannelDataset(OWN, None, x, file=path) for x in ("train", "validation"))
    found = [marks(whole(data)["history"]) for data in (train, held)]
    assert (
        [len(set(x)) for x in found]
        == [len(train), len(held)]
        == ([29, 3] if users == 1 else [24, 6])
    )
    module = ChannelDataModule(file=path, history=8, horizon=2)
    for stream, own in zip(("train", "validation"), found, strict=True):
        assert set(marks(module.drop(stream, 0).history)) <= set(own)
    assert not set(found[0]) & set(found[1])
    with pytest.warns(pt.LeakWarning, match="validation split"):
        (row,) = evaluate("hold-last", file=held, stride=1).rows
    items = whole(held)
    assert row.nmse_db.value == pytest.approx(
        pt.nmse(items["history"][:, -1:], items["future"][:, -1:]).item(), abs=1e-3
    )
    with pytest.raises(ValueError, match=r"no test split.*validation_share=0"):
        ChannelDataset(OWN, split="test", file=path)
    assert len(ChannelDataset(OWN, split="test", file=h, validation_share=0)) == users * (
        h.shape[1] - 9
    )
    with pytest.raises(ValueError, match="size, for the train split"):
        ChannelDataset(OWN, len(train) + 1, file=path)


def test_a_file_with_times_gives_each_window_its_steps(padtorch):
    sounding = ["--sounding", "{period_slots: 8, offsets_slots: [0, 3]}", "--scenario.speed_kmh", 3]
    padtorch("generate", *sounding, "--users", 2, "--steps", 20, "--output", "own.h5")
    items = whole(ChannelDataset(Case(history=8, horizon=1), file="own.h5"))
    assert set(items["steps"].flatten().tolist()) == {3 / 8, 5 / 8}
    assert torch.equal(items["steps"][:, 0] - items["times"][:, -2], torch.ones(12).double())
    assert len(ChannelDataset("own.h5")) == 1


def test_a_size_on_a_file_holds_distinct_users():
    h = channel(100, 10, scenario=SCENARIO)
    data = ChannelDataModule(file=h, history=8, horizon=2, size=64)
    assert len({x for at in range(8) for x in marks(data.drop("train", at).history)}) == 64
    with pytest.warns(pt.PadtorchWarning, match="only 80"):
        assert (
            "80 users in all" in ChannelDataModule(file=h, history=8, horizon=2, size=99).summary()
        )


def two_tracks():
    long, short = (channel(1, n + 9, scenario=SCENARIO, seed=n) for n in (95, 5))
    return torch.cat([pt.sliding_windows(x, 10)[0] for x in (long, short)])


@pytest.mark.filterwarnings("ignore::padtorch.LeakWarning")
@pytest.mark.filterwarnings("ignore:.*cannot be told apart")
def test_the_validation_share_counts_users_and_an_old_run_keeps_its_split(tmp_path):
    def data(seed):
        sizes = {"drops": 1, "epoch_batches": 1, "validation_drops": 1, "validation_seed": seed}
        return ChannelDataModule(file=two_tracks(), array=ARRAY, history=8, horizon=2, **sizes)

    modules = [data(seed) for seed in range(4)]
    assert [len(x.split["validation"]) for x in modules] == [5] * 4
    for module in modules:
        module.set_by_tracks(True)
    old = next(x for x in modules if len(x.split["validation"]) == 95)
    trainer = QUIET | {"max_epochs": 2}
    fit("padtorch.GRU", old, tmp_path, trainer=trainer | {"callbacks": [StopAfterAnEpoch()]})
    saved = torch.load(tmp_path / "last.ckpt", weights_only=True)
    del saved["callbacks"]["Report"]["by_tracks"]  # As release 0.5 wrote it.
    torch.save(saved, tmp_path / "last.ckpt")
    fit("padtorch.GRU", data(old.validation_seed), tmp_path, trainer=trainer, ckpt_path="last")
    assert len({row["val_pooled_pad_nmse_db"] for row in curve(tmp_path)}) == 1


@pytest.mark.parametrize("kind", ["one case", "mixed", "exported"])
def test_a_run_with_a_size_validates_on_other_users(padtorch, kind):
    data = module_of(size=16, mix=Mix(("A", "B")) if kind == "mixed" else Mix())
    if kind == "exported":
        padtorch("generate", *config("link"), "--split", "train", "--size", 16, "--output", "t.h5")
        data = ChannelDataModule(file="t.h5")
    trained = {x for at in range(2) for x in marks(data.drop("train", at).future)}
    held = data.drop("validation", 0).future
    assert len(trained) == 16 and not trained & set(marks(held))
    if kind != "mixed":
        assert torch.equal(held, whole(ChannelDataset(LINK, 8, "validation"))["future"])


def test_threads_get_their_own_users(monkeypatch):
    both_write, save = threading.Barrier(2, timeout=60), torch.save

    def in_step(tensors, file):
        both_write.wait()
        save(tensors, file)
        both_write.wait()

    expected, data = whole(ChannelDataset(PLAIN, 16)), ChannelDataset(PLAIN, 16, memory_mb=0)
    monkeypatch.setattr(torch, "save", in_step)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(data.__getitem__, (0, 8)))
    assert torch.equal(whole(data)["history"], expected["history"])
    assert ChannelDataset(PLAIN, memory_mb=None)._store is None


def test_an_exported_file_has_only_its_own_split_and_seed():
    assert len(ChannelDataset(STORED)) == len(ChannelDataset(STORED, split="test", seed=3)) == 4
    assert ChannelDataset(STORED).task.repairs == pt.Repairs(align=True, per_rx=True)
    with pytest.raises(ValueError, match="holds the test split, and no validation split"):
        ChannelDataset(STORED, split="validation")
    for refused in (lambda: ChannelDataset(STORED, seed=0), lambda: evaluate(file=STORED, seed=0)):
        with pytest.raises(ValueError, match="other settings for seed"):
            refused()


@pytest.mark.parametrize(
    ("flags", "key"),
    [
        (["--scenario.speed_kmh", 60], "scenario.speed_kmh"),
        (["--history", 16], "history"),
        (["--sample_snr_db", "null"], "sample_snr_db"),
        (["--sweep", "{scenario.speed_kmh: [30, 60]}"], "scenario.speed_kmh"),
        (["--cases", "[{aligned: false}]"], "aligned"),
        (["--seed", 0], "seed"),
    ],
)
def test_a_default_is_a_setting_too(padtorch, flags, key):
    padtorch(
        "evaluate", "--data", STORED, "--methods", "hold-last", *flags, fails=["settings", key]
    )
    if flags[0] == f"--{key}" != "--seed":
        padtorch("train", "--data", STORED, *flags, fails=f"for {key}")


def test_so_it_is_in_python():
    own = ChannelDataset(STORED).source.case
    for fine in (own, Case(users=2), Case(history=4), [Case("A"), Case("B")]):
        assert evaluate("hold-last", fine, file=STORED).rows
    faster = replace(own, scenario=replace(own.scenario, speed_kmh=60.0))
    for wrong in (faster, Case(scenario=pt.Scenario(speed_kmh=60.0)), [Case(history=4), Case()]):
        with pytest.raises(ValueError, match=r"other settings for .*speed_kmh"):
            evaluate("hold-last", wrong, file=STORED)


def test_an_old_run_on_an_exported_file_resumes_and_is_evaluated(padtorch):
    padtorch("generate", *config("link"), "--split", "train", "--size", 8, "--output", "t.h5")
    padtorch("train", "--data", "t.h5", *SHORT, "--output", "run")
    heading, text = Path("run/config.yaml").read_text().split("\n", 1)
    settings = yaml.safe_load(text)
    settings["data"] |= {
        "history": 16,
        "align": False,
        "scenario": {"speed_kmh": 60.0},
        "sample_snr_db": "auto",
    }
    Path("run/config.yaml").write_text(f"{heading}\n{yaml.safe_dump(settings)}")
    flags = ["--config", "run/config.yaml", "--methods", "hold-last"]
    padtorch("evaluate", *flags, warns="holds the train split")
    padtorch("train", "--output", "run", "--ckpt_path", "last", "--trainer.max_epochs", 3)
    assert len(curve("run")) == 4


def test_a_test_file_has_the_users_of_evaluate_and_says_if_it_was_trained_on(padtorch):
    users, held = ["--users", 20], ["--methods", "hold-last"]
    padtorch("generate", *config("plain"), "--split", "test", *users, "--output", "t.h5")
    padtorch("evaluate", *config("plain"), *users, *held, "--output", "config")
    padtorch("evaluate", "--data", "t.h5", *users, *held, "--output", "file")
    assert len(ChannelDataset("t.h5")) == 24
    assert figures("file") == pytest.approx(figures("config"), abs=1e-3)
    padtorch("train", "--data", "t.h5", *SHORT, "--output", "run", warns="holds the test split")
    with pytest.warns(pt.LeakWarning, match="was trained on these users, the test split"):
        results = evaluate("run/weights.safetensors", file="t.h5")
    Path("r.json").write_text(results.to_json(), "utf-8")
    (leak,) = next(iter(Results.load("r.json").cases.values()))["leaks"]
    assert leak.code == "trained_on_file"
