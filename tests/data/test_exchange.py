"""A task goes out as a file, and predictions and runs come back as rows."""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import torch
import yaml
from safetensors.torch import save_file

import padtorch as pt
from padtorch.cli import main
from padtorch.data import ChannelDataset
from padtorch.evaluation import Case, Results, evaluate
from padtorch.io import writer
from padtorch.io.axes import STANDARD_AXES, Layout
from padtorch.io.weights import read_weights
from padtorch.training import fit
from tests.data.test_dataset import ARRAY, whole
from tests.helpers import ROOT, seeded
from tests.training.test_fit import curve

LINK = yaml.safe_load((ROOT / "configs/nr_link.yaml").read_text())
SMALL = {"speed_kmh": 30, "subcarriers": 12, "bs_array": {"rows": 1, "cols": 4}}
BASE = {"scenario": SMALL, "history": 8, "sample_snr_db": 20, "users": 24}
TASKS = {
    "plain": BASE | {"seed": 3},
    "link": LINK | BASE,
    "hops": BASE | {"sounding": {"hops": 2}, "align": True, "per_rx": True},
    "lossy": BASE | {"impairments": {"loss": 0.2, "missed": 0.1}, "fill_gaps": True},
    "lossy link": LINK | BASE | {"impairments": {"phase_deg": 180, "loss": 0.2}},
    "band": BASE | {"target_band": [12, 15]},
}
SHORT = ["--data.drops", 1, "--data.epoch_batches", 2, "--data.validation_drops", 1]
SHORT += ["--trainer.max_epochs", 2]


def config(name, folder="."):
    (path := Path(folder, "task.yaml")).write_text(yaml.safe_dump(TASKS[name]))
    return ["--config", str(path)]


def figures(folder):
    rows = Results.load(f"{folder}/results.json").rows
    return [x for row in rows for x in (*vars(row.nmse_db).values(), row.sum_rate.value)]


@pytest.mark.parametrize(
    ("task", "file", "flags"),
    [*((name, "t.h5", []) for name in TASKS), ("link", "t.mat", []), ("hops", "t.h5", ["--even"])],
)
def test_a_file_gives_the_figures_of_its_config(padtorch, task, file, flags):
    methods = ["--methods", "hold-last", "pooled-pad", "spectral-pad"]
    padtorch("generate", *config(task), "--split", "test", "--output", file, *flags)
    padtorch("evaluate", *config(task), *methods, "--output", "config")
    padtorch("evaluate", "--data", file, *methods, "--output", "file")
    assert figures("file") == pytest.approx(figures("config"), abs=5e-3)
    tables = [Path(x, "results.md").read_text().splitlines()[0] for x in ("file", "config")]
    assert tables[0] == tables[1]


@pytest.mark.parametrize("kind", ["h5", "mat", "large mat"])
def test_the_file_needs_no_padtorch(padtorch, monkeypatch, kind):
    monkeypatch.setattr(writer, "_MAT_V5_BYTES", 0 if "large" in kind else 1 << 30)
    name = f"t.{kind.split()[-1]}"
    padtorch("generate", *config("hops"), "--split", "train", "--users", 11, "--output", name)
    if kind == "mat":
        arrays = scipy.io.loadmat(name)
        about = arrays.pop("padtorch_channels").item()
    else:
        with h5py.File(name) as file:
            arrays, about = {k: x[()] for k, x in file.items()}, file.attrs["padtorch_channels"]
    if "large" in kind:
        arrays = {
            k: (x["real"] + 1j * x["imag"] if x.dtype.names else x).T for k, x in arrays.items()
        }
    items, again = whole(ChannelDataset("task.yaml", 11)), whole(ChannelDataset(name))
    assert {k for k in arrays if k[0] != "_"} == set(items) == set(again)
    assert len(items) == 5
    for key, values in items.items():
        assert np.array_equal(arrays[key], values.numpy()) and torch.equal(again[key], values)
    assert (json.loads(about)["format_version"], json.loads(about)["padtorch_task"]["split"]) == (
        4,
        "train",
    )


def test_a_users_own_description_may_speak_of_a_task(tmp_path):
    h, layout = (
        torch.ones(1, 2, 1, 4, 3).cfloat(),
        Layout.fit(STANDARD_AXES, (1, 2, 1, 4, 3), False),
    )
    with writer.channel_writer(
        tmp_path / "h.h5", layout, h.dtype, {"task": 1, "variable": 2}
    ) as put:
        put(h)
    assert pt.ChannelFile(tmp_path / "h.h5").description["format_version"] == 1


def test_training_on_a_file_is_training_on_its_config(padtorch):
    padtorch("generate", *config("link"), "--split", "train", "--size", 16, "--output", "t.h5")
    padtorch("train", *config("link"), "--data.size", 16, *SHORT, "--output", "config")
    padtorch("train", "--data", "t.h5", *SHORT, "--output", "file")
    for found, expected in zip(curve("file"), curve("config"), strict=True):
        assert found == pytest.approx(expected, rel=1e-4)
    tasks = [read_weights(f"{x}/weights.safetensors")[1].task for x in ("file", "config")]
    assert tasks[0] == tasks[1]
    trainer = {"max_steps": 1, "limit_val_batches": 1, "enable_progress_bar": False}
    assert fit(pt.GRU(ARRAY, 2), "t.h5", "instance", trainer=trainer).exists()
    flags = ["--data", "t.h5", "--methods", "file/weights.safetensors"]
    padtorch("evaluate", *flags, warns="holds the train split")


def test_other_settings_are_refused_and_its_own_are_not(padtorch):
    padtorch("generate", *config("link"), "--output", "t.h5", fails="add --split")
    padtorch("generate", *config("link"), "--split", "test", "--output", "t.npy", fails=".h5")
    padtorch("generate", *config("link"), "--split", "test", "--output", "t.h5")
    flags = ["--data", "t.h5", "--methods", "hold-last"]
    assert "8 users" in padtorch("evaluate", *config("link"), *flags, "--users", 8).out
    padtorch("evaluate", *flags, "--history", 5, "--fill_gaps", fails="history, fill_gaps")
    padtorch("train", "--data", "t.h5", "--sample_snr_db", 5, fails="sample_snr_db")


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    """The file of the NR link, and SpectralPAD's predictions for it."""
    folder = tmp_path_factory.mktemp("exported")
    path = folder / "t.h5"
    assert main(["generate", *config("link", folder), "--split=test", f"--output={path}"]) == 0
    items = whole(ChannelDataset(path))
    return path, pt.SpectralPAD(ARRAY, items["steps"][0])(items["history"], items["times"])


SAVERS = {
    "p.npy": lambda path, x: np.save(path, x.numpy()),
    "p.npz": lambda path, x: np.savez(path, mine=torch.view_as_real(x).numpy()),
    "p.mat": lambda path, x: scipy.io.savemat(path, {"P": x.numpy()}),
    "p.h5": pt.write_channels,
    "p.pt": lambda path, x: torch.save(x, path),
    "p.safetensors": lambda path, x: save_file({"p": torch.view_as_real(x)}, path),
}


@pytest.mark.parametrize("name", SAVERS)
def test_predictions_score_as_their_model_does(padtorch, exported, name):
    SAVERS[name](name, exported[1])
    flags = ["--methods", "spectral-pad", "--methods+", name, "--baseline", "spectral-pad"]
    assert "warning" not in padtorch("evaluate", "--data", exported[0], *flags).err
    ours, theirs = Results.load("results/results.json").rows
    assert (theirs.method, theirs.ms_per_user) == (name, None)
    assert theirs.rate_share.value == pytest.approx(ours.rate_share.value, abs=1e-4)
    assert max(map(abs, vars(theirs.differences["nmse_db"]).values())) < 0.01


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x: x[torch.randperm(24, generator=seeded())], "another order"),
        (lambda x: x[[*range(22), 23, 22]], "entry 22 continues user 23"),
        (lambda x: x * 2**0.5, "another scale, about 1."),
        (lambda x: x * 2e-3, "another scale, about 0.00"),
        (lambda x: x.index_fill(0, torch.tensor(9), torch.nan), "1 of 24 users, first for user 9"),
    ],
)
def test_slips_are_named(exported, spoil, message):
    with pytest.warns(UserWarning, match=message):
        results = evaluate({"Mine": spoil(exported[1]), "Held": "hold-last"}, file=exported[0])
    assert message in results.to_markdown()
    for figure in (results.rows[0].nmse_db, results.rows[0].sum_rate):
        assert np.isnan(figure.value) == ("first for" in message)


def test_poor_predictions_are_no_slip(exported):
    held = whole(ChannelDataset(exported[0]))["history"][:, -1:].expand_as(exported[1])
    noise = torch.randn(held.shape, dtype=held.dtype, generator=seeded())
    results = evaluate({"Held": held, "Noise": noise, "Shy": 0.3 * noise}, file=exported[0])
    assert "seems" not in results.to_markdown()


def test_a_wrong_shape_or_no_file_is_refused(padtorch, exported):
    for wrong in (exported[1][:, :4], exported[1][:, :, 0], exported[1].transpose(0, 1)):
        np.save("p.npy", wrong.numpy())
        padtorch("evaluate", "--data", exported[0], "--methods", "p.npy", fails="[24, 6, 2, 8, 12]")
    padtorch("evaluate", "--methods", "p.npy", fails="generate --split test")


def test_a_pattern_of_runs_is_one_row(padtorch):
    for seed in range(3):
        model = ["--model.predictor.init_args.hidden", 4, "--model.learning_rate", 0.05]
        padtorch("train", *config("plain"), *SHORT, *model, "--seed", seed, "--output", f"r{seed}")
    assert read_weights("r2/weights.safetensors")[1].init_args["hidden"] == 4
    pattern, singles = "r*/weights.safetensors", [f"r{x}/weights.safetensors" for x in range(3)]
    flags = ["--methods", pattern, *singles, "--baseline", pattern]
    text = padtorch("evaluate", *config("plain"), *flags).out
    joined, *rows = Results.load("results/results.json").rows[:4]
    values = [row.nmse_db.value for row in rows]
    assert (joined.method, joined.runs, " sd " in text) == (pattern, 3, True)
    assert joined.nmse_db.value == pytest.approx(np.mean(values))
    assert joined.spread["nmse_db"] == pytest.approx(np.std(values, ddof=1)) != 0
    assert rows[0].differences["nmse_db"].value == pytest.approx(values[0] - np.mean(values))
    assert "nmse_db_spread" in Path("results/results.csv").read_text()
    with pytest.raises(FileNotFoundError, match="no file matches"):
        evaluate("none*/weights.safetensors", Case(users=8))


def test_tensorboard_gets_each_steps_loss_and_the_learning_rate(padtorch):
    events = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    flags = ["--trainer.logger", "true", "--trainer.log_every_n_steps", 1]
    padtorch("train", *config("plain"), *SHORT, *flags)
    log = events.EventAccumulator("runs/latest/lightning_logs/version_0").Reload()
    losses, rates = (
        [x.value for x in log.Scalars(k)] for k in ("train_loss_step", "learning_rate")
    )
    assert np.mean(losses[:2]) == pytest.approx(curve("runs/latest")[1]["train_loss"], rel=1e-4)
    assert rates == pytest.approx([2e-3, 2e-3, 2e-3 * 0.5 / 0.7, 2e-3 * 0.25 / 0.7])


def test_a_logger_may_be_given_by_its_class(padtorch):
    logger = ["--trainer.logger", "CSVLogger", "--trainer.logger.save_dir", "logs"]
    padtorch("train", *config("plain"), *SHORT, *logger, "--trainer.log_every_n_steps", 1)
    assert "learning_rate" in Path("logs/lightning_logs/version_0/metrics.csv").read_text()


@pytest.mark.parametrize(
    ("task", "even"), [*((task, False) for task in TASKS), ("link", True), ("lossy", True)]
)
def test_predict_follows_the_task_of_an_exported_file(padtorch, task, even):
    flags = [*config(task), "--split", "test", "--users", 8, *["--even"] * even]
    padtorch("generate", *flags, "--output", "t.h5")
    for method in ("spectral-pad", "pooled-pad"):
        padtorch("predict", "t.h5", "--method", method, "--output", f"{method}.h5")
        stored, direct = evaluate([f"{method}.h5", method], file="t.h5").rows
        assert stored.nmse_db.value == pytest.approx(direct.nmse_db.value, abs=0.01)


def test_predictions_for_other_steps_or_another_task_are_told(padtorch, exported):
    flags = ["--horizon", 6, "--output", "p.h5"]
    padtorch("predict", exported[0], *flags, warns="is not followed, because of horizon")
    padtorch("evaluate", "--data", exported[0], "--methods", "p.h5", fails="records the steps [1,")
    flags = [*config("link"), "--split", "test", "--sample_snr_db", 30]
    padtorch("generate", *flags, "--output", "other.h5")
    padtorch("predict", "other.h5", "--output", "q.h5")
    with pytest.warns(pt.PadtorchWarning, match="a file of another task, split or seed"):
        evaluate("q.h5", file=exported[0])


@pytest.mark.parametrize(
    ("slip", "said"),
    [
        (torch.conj, "conjugated"),
        (lambda x: torch.complex(x.imag, x.real), "parts swapped"),
        (
            lambda x: x * (torch.arange(24) < 16).view(-1, 1, 1, 1, 1),
            "8 of 24 users, first for user 16",
        ),
    ],
)
def test_further_slips(exported, slip, said):
    with pytest.warns(pt.PadtorchWarning, match=said):
        evaluate(slip(exported[1]), file=exported[0])


def test_predictions_for_other_users(padtorch):
    for seed in (0, 1):
        flags = ["--split", "test", "--seed", seed, "--scenario.subcarriers", 24]
        padtorch("generate", *config("plain"), *flags, "--output", f"{seed}.h5")
    with pytest.warns(pt.PadtorchWarning, match="seems to be for another file"):
        evaluate(whole(ChannelDataset("1.h5"))["future"], file="0.h5")


@pytest.mark.parametrize("parts", [torch.clone, torch.view_as_real])
def test_predictions_in_a_copy_of_the_exported_file(padtorch, exported, parts):
    shutil.copy(exported[0], "copy.h5")
    padtorch("evaluate", "--data", exported[0], "--methods", "copy.h5", fails="0 further arrays")
    with h5py.File("copy.h5", "a") as file:
        file["mine"] = parts(exported[1]).numpy()
    named = {"class_path": "copy.h5", "init_args": {"variable": "mine"}}
    rows = evaluate(["copy.h5", named, exported[1]], file=exported[0]).rows
    assert len({row.nmse_db.value for row in rows}) == 1


def test_runs_of_different_models_are_told(tmp_path):
    for kind in (pt.GRU, pt.LSTM):
        pt.save_predictor(kind(ARRAY, 8, hidden=4), tmp_path / f"{kind.__name__}.safetensors")
    case = Case.from_config(config("plain", tmp_path)[1])
    with pytest.warns(pt.PadtorchWarning, match="averages different models: GRU with .*; LSTM"):
        results = evaluate(str(tmp_path / "*.safetensors"), case)
    assert "averages different models" in results.to_markdown()
