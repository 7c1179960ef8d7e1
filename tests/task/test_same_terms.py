"""Whoever wrote a model, and whichever command runs it, the task is the same."""

import tempfile
from dataclasses import replace
from pathlib import Path
from unittest import mock

import pytest
import torch
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st

import padtorch as pt
from padtorch.cli import main
from padtorch.evaluation import Case, Results, evaluate, nr_link
from padtorch.evaluation.running import scores
from padtorch.io.options import Repairs
from padtorch.task import Entrant
from padtorch.task.building import build_model
from padtorch.training import ChannelDataModule, PredictorModule, fit
from tests.helpers import ROOT, assert_near, seeded
from tests.task import models
from tests.task.models import SEEN
from tests.training.test_fit import QUIET, curve

ARRAY = pt.PanelArray(1, 4, 1)
TINY = pt.Scenario(speed_kmh=20.0, bs_array=ARRAY, subcarriers=8)
TINY_FLAGS = ["--scenario.bs_array.rows", 1, "--scenario.bs_array.cols", 4]
TINY_FLAGS += ["--scenario.subcarriers", 8]
NR = nr_link().sounding
HISTORY = 9
SOUNDINGS = [
    NR,
    pt.Sounding(),
    pt.Sounding("DDDSU", 10, delay_slots=2),
    pt.Sounding("DDDSU", 20, offsets_slots=(3, 14)),
    pt.Sounding("DDDUU"),
    pt.Sounding("U", 4, 2),
    pt.Sounding("U", 6, offsets_slots=(0, 2), hops=2),
]
REPAIRS = [{}, {"align": True}, {"fill_gaps": True}, {"align": True, "per_rx": True}]
tasks = st.tuples(
    st.sampled_from(SOUNDINGS), st.sampled_from(REPAIRS), st.sampled_from([None, 7, [6, 12]])
)


def path(kind):
    return f"tests.task.models.{kind.__name__}"


def data_for(sounding, repairs, horizon, **options):
    sizes = {"users": 2, "drops": 1, "epoch_batches": 1, "validation_drops": 1}
    task = {"history": HISTORY, "horizon": horizon, "sounding": sounding, **repairs}
    return ChannelDataModule(**task | sizes | options)


def recording(sounding, horizon):
    """Return one window at physical scale, for each of three alike users."""
    length = data_for(sounding, {}, horizon).cutter.length
    return 1e-6 * pt.CDL(TINY).sample(1, length, generator=seeded()).expand(3, -1, -1, -1, -1)


def last_seen():
    history, times, observed = SEEN[-1]
    SEEN.clear()
    return [None if x is None else x[:1].to(torch.cdouble) for x in (history, times, observed)]


def assert_same(found, expected):
    for one, other in zip(found, expected, strict=True):
        assert (one is None) == (other is None)
        if one is not None:
            assert_near(one, other, 2e-3)


KINDS = [models.Counting, models.TimedCounting, models.Told, models.Overriding, models.Holding]


@pytest.mark.parametrize("kind", [*KINDS, models.TimedHolding])
@settings(max_examples=2, phases=[Phase.explicit, Phase.generate])
@example(task=(NR, {"align": True}, None), all_slots=True)
@given(task=tasks.filter(lambda x: not x[0].stagger_slots), all_slots=st.booleans())
def test_training_evaluation_and_prediction_agree(kind, task, all_slots):
    sounding, repairs, horizon = task
    h = recording(sounding, horizon)
    data = data_for(*task, file=h, array=ARRAY, all_slots=all_slots)
    case = Case(None, pt.Scenario(), HISTORY, horizon, sounding=sounding, all_slots=all_slots)
    where = {"file": h[:1], "array": ARRAY, "repairs": Repairs(**repairs)}
    with tempfile.TemporaryDirectory() as folder:
        trainer = QUIET | {"max_epochs": 1, "enable_checkpointing": False}
        weights = fit(path(kind), data, folder, trainer=trainer)
        in_training, best = last_seen(), min(curve(folder), key=lambda row: row["val_loss"])
        results = evaluate(str(weights), case, **where)
        assert_same(last_seen(), in_training)
        row = results.rows[0]
        figure = row.aligned_nmse_db if repairs.get("align") else row.nmse_db
        assert figure.value == pytest.approx(best["val_nmse_db"], abs=0.02)
        assert row.sum_rate.value == pytest.approx(best["val_sum_rate"], rel=2e-3)
        assert "notes" not in results.cases[row.case]

        slots, times, observed = sounding.schedule(HISTORY, h.shape[2:])
        beside = {"times": None if sounding.even else times, "observed": observed}
        pt.write_channels(Path(folder, "h.h5"), h[:1, slots], **beside)
        flags = [f"--{name}" for name in repairs] + ["--array.rows=1", "--array.cols=4"]
        flags += ["--array.polarizations=1", f"--horizon={list(data.task.steps)}"]
        flags += [f"--method={weights}", f"--output={folder}/future.h5"]
        assert main(["predict", f"{folder}/h.h5", *flags]) == 0
        assert_same(last_seen(), in_training)
        assert pt.read_channels(f"{folder}/future.h5").abs().max() < 1e-4  # The file's scale.
    evaluate(path(kind), case, **where)
    assert_same(last_seen(), in_training)
    if in_training[1] is not None:
        assert in_training[1][0, -1] == 0


@settings(max_examples=6, phases=[Phase.explicit, Phase.generate])
@example(task=(NR, {"align": True}, None))
@given(task=tasks)
def test_a_copy_scores_what_ours_scores(task):
    sounding, repairs, horizon = task
    own = data_for(*task).task
    on_grid = own.in_units(own.steps, own.spacing)
    even = {
        "subclass": path(models.Same),
        "subclass with a forward": path(models.Overriding),
        "plain module": path(models.Holding),
        "instance": models.Same(ARRAY, 1),
        "instance, for the horizon": models.Holding(ARRAY, list(own.horizon)),
        "function": lambda history: pt.PooledPAD(ARRAY, on_grid)(history),
        "told function": lambda history, steps: pt.PooledPAD(ARRAY, steps)(history),
    }
    spectral = pt.SpectralPAD(ARRAY, own.steps)
    timed = {
        "timed subclass": path(models.TimedSame),
        "timed plain module": path(models.TimedHolding),
        "timed instance": models.TimedHolding(ARRAY, list(own.horizon)),
        "timed function": lambda history, times=None, observed=None: spectral(
            history, times, observed
        ),
    }
    methods = {"even": "pooled-pad", "timed": "spectral-pad"} | even | timed
    case = Case(None, TINY, HISTORY, horizon, 20.0, users=2, users_per_drop=2, sounding=sounding)
    with mock.patch.object(scores, "_warm_up"):  # It would double the time of so few users.
        results = evaluate(methods, case, repairs=Repairs(**repairs))
    found = {row.method: row.mean_nmse.value for row in results.rows}
    for ours, copies in (("even", even), ("timed", timed)):
        assert {name: found[name] for name in copies} == pytest.approx(
            dict.fromkeys(copies, found[ours]), rel=1e-3
        )


def test_the_nr_link_in_numbers():
    data = ChannelDataModule(TINY, sounding=NR, all_slots=True)
    assert data.task.steps == tuple(slot / 40 for slot in (6, 7, 8, 11, 12, 13))
    entrant = Entrant(pt.PooledPAD(ARRAY, 1), data.task)
    assert entrant.describe() == (
        "16 even, whole samples 0.25 periods (5 ms) apart, and predicts steps 0.6, 0.7, 0.8, 1.1, "
        "1.2, 1.3 in that spacing"
    )


@pytest.mark.parametrize("loss", ["nmse", "sgcs", "rate"])
def test_the_loss_covers_the_served_slots_alone(loss):
    class Free(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.bias = torch.nn.Parameter(torch.zeros(18, 1, 4, 1))

        def forward(self, history):
            return history[:, -1:] + self.bias

    data, free = ChannelDataModule(TINY, sounding=NR, all_slots=True, users=2), Free()
    PredictorModule(loss=loss, instance=free).batch_loss([data.drop("train", 0)]).backward()
    assert (free.bias.grad.flatten(1).any(1).nonzero()[:, 0] + 1).tolist() == [6, 7, 8, 11, 12, 13]


def test_a_class_that_only_counts_keeps_working_and_the_table_says_what_it_loses():
    case = replace(nr_link(Case(scenario=TINY)), users=2, users_per_drop=2)
    assert "predicts whole periods" in evaluate(path(models.Storing), case).to_markdown()
    task = ChannelDataModule(TINY, sounding=NR).task
    learner, horizon = build_model(path(models.TimedCounting), task, ARRAY, to_train=True)
    assert (horizon, learner.outputs) == (6, task.steps)


def test_one_config_serves_both_commands_and_another_task_is_named(padtorch):
    config = ["--config", ROOT / "configs/nr_link.yaml", *TINY_FLAGS]
    short = ["--data.users", 2, "--data.drops", 1, "--data.validation_drops", 1]
    model = ["--model.predictor", path(models.Counting), "--trainer.max_steps", 1]
    lines = padtorch("train", *config, *short, *model).out.splitlines()
    assert "16 even, aligned whole samples 0.25 periods (5 ms) apart" in lines[1]
    flags = [*config, "--users", 2, "--methods", "runs/latest/weights.safetensors", "--overwrite"]
    text = padtorch("evaluate", *flags).out
    assert "steps 0.15, 0.175, 0.2, 0.275, 0.3, 0.325 in periods" in text.splitlines()[0]
    assert "another task" not in Path("results/results.md").read_text()
    (row,) = Results.load("results/results.json").rows
    served = [at + 1 for at, value in enumerate(row.nmse_db_by_step) if value == value]
    assert (served, len(row.nmse_db_by_step)) == ([6, 7, 8, 11, 12, 13], 18)
    padtorch("evaluate", *flags, "--history", 20, "--sounding.delay_slots", 2)
    table = Path("results/results.md").read_text()
    assert all(x in table for x in ("another task", "a history of 16 (here 20)", "here DDDSU"))


def test_a_config_may_hold_the_sections_of_both(padtorch):
    Path("both.yaml").write_text(
        "methods: [hold-last]\nusers: 8\nhistory: 5\nmodel: {loss: sgcs}\n"
        "data: {drops: 1, sample_snr_db: 7}\n"
    )
    assert "5 samples" in padtorch("evaluate", "--config", "both.yaml", *TINY_FLAGS).out
    assert "7 dB samples" in Path("results/results.md").read_text()
    short = ["--trainer.max_steps", 1, "--data.validation_drops", 1]
    text = padtorch("train", "--config", "both.yaml", *TINY_FLAGS, *short).out
    assert "SNR of 7 dB" in text and "5 samples" in text


def test_align_and_aligned_are_one_option(padtorch):
    faulty = pt.Impairments(180.0, 0.5).apply(recording(pt.Sounding(), 12), generator=seeded())[0]
    pt.write_channels("h.npy", faulty)
    array = ["--array.rows", 1, "--array.cols", 4, "--array.polarizations", 1, "--per_rx"]
    short = ["--history", 9, "--trainer.max_steps", 1, "--data.validation_drops", 1]
    found = []
    for flag in ("--align", "--aligned"):
        flags = [*array, flag, "--overwrite"]
        padtorch("evaluate", "--data", "h.npy", "--history", 9, "--methods", "pooled-pad", *flags)
        padtorch("predict", "h.npy", "--output", "future.npy", *flags)
        padtorch("train", "--data", "h.npy", "--all_slots", *short, *flags)
        (row,) = Results.load("results/results.json").rows
        found.append(
            (row.aligned_nmse_db.value, curve("runs/latest"), Path("future.npy").read_bytes())
        )
    assert found[0] == found[1]
    assert found[0][0] < -12
