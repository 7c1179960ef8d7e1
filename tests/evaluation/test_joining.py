"""Settings as columns, and joining, selecting, renaming and reporting saved results."""

import csv
import io
import json
from dataclasses import replace
from pathlib import Path

import pytest

import padtorch as pt
from padtorch.core.notes import Note
from padtorch.evaluation import Case, Results, evaluate
from padtorch.evaluation.reporting.tables import csv_table
from tests.evaluation.made_up import grid
from tests.helpers import ROOT, SMALL, channel

CASE = Case(scenario=SMALL, users=8, history=4, horizon=1, sample_snr_db=20.0)
FAST = replace(CASE, scenario=replace(SMALL, speed_kmh=60.0))


def stored(results, path):
    Path(path).write_text(results.to_json(), "utf-8")
    return Results.load(path)


def test_each_setting_that_varies_is_a_column_under_its_config_key(tmp_path):
    cases = [
        replace(CASE, sample_snr_db=None, user_speeds_kmh=(3.0, 9.0), name="=1"),
        replace(FAST, repairs=pt.Repairs(fill_gaps=True), aligned=True),
    ]
    results = evaluate("hold-last", cases)
    first, second = (
        {key: x for key, x in record.items() if key not in row.record()}
        for row, record in zip(results.rows, results.records(), strict=True)
    )
    keys = ["scenario.speed_kmh", "sample_snr_db", "user_speeds_kmh", "fill_gaps", "align"]
    assert first == dict(zip(keys, [30, None, (3, 9), False, False], strict=True))
    assert second == dict(zip(keys, [60, 20, (), True, True], strict=True))
    assert stored(results, tmp_path / "r.json").settings() == results.settings()
    head, line, _ = csv.reader(io.StringIO(csv_table(results)))
    assert (head[-5:], line[-5:]) == (keys, ["30.0", "", "[3.0, 9.0]", "False", "False"])
    assert (line[0], line[head.index("format_version")]) == ("'=1", "8")
    alone = csv_table(results.select({"case": "=1"})).splitlines()[0].split(",")
    assert alone == head[: len(alone)]
    with pytest.raises(ValueError, match="rename that metric"):
        evaluate("hold-last", CASE, metrics={"history": pt.nmse})


def test_joined_parts_are_the_whole(tmp_path):
    whole = evaluate(["hold-last", "kalman"], [CASE, FAST], baseline="hold-last")
    first = evaluate("hold-last", [CASE, FAST], baseline="hold-last")
    stored(evaluate(["hold-last", "kalman"], FAST, baseline="hold-last"), tmp_path / "r.json")
    last = evaluate(["kalman", "hold-last"], CASE, baseline="hold-last")
    joined = Results.join([first, tmp_path / "r.json", last])
    columns = ["nmse_db", "rate_share"]
    assert joined.to_markdown(columns) == whole.to_markdown(columns)
    assert [(x.case, x.method) for x in joined.rows] == [(x.case, x.method) for x in whole.rows]
    assert stored(joined, tmp_path / "r.json").to_json() == joined.to_json()


@pytest.mark.parametrize(
    ("changes", "options", "cause"),
    [
        ({}, {"seed": 1}, r"seed \(0 and 1\)"),
        ({"users": 16}, {}, r"users \(8 and 16\)"),
        ({"history": 5}, {}, r"history \(4 and 5\)"),
        ({}, {"snr_db": 10.0}, r"snr_db \(20.0 and 10.0\)"),
        ({}, {"streams": 2}, r"streams \(1 and 2\)"),
    ],
)
def test_rows_that_met_other_users_or_tasks_are_refused(changes, options, cause):
    case = replace(CASE, users_per_drop=4)
    other = evaluate("kalman", replace(case, **changes), **options)
    with pytest.raises(ValueError, match=cause):
        Results.join([evaluate("hold-last", case), other])


def test_other_channels_under_one_name_are_refused():
    case = Case(history=4, horizon=1)
    first, same, other = (
        evaluate({name: "hold-last"}, case, file=channel(4, 5, seed=seed))
        for name, seed in (("A", 0), ("B", 0), ("C", 1))
    )
    assert [row.method for row in Results.join([first, same]).rows] == ["A", "B"]
    with pytest.raises(ValueError, match=r"different users.*perfect CSI"):
        Results.join([first, other])


def test_two_methods_of_one_name_are_refused_until_one_is_renamed():
    first, second = (evaluate({"Mine": x}, CASE) for x in ("hold-last", "kalman"))
    with pytest.raises(ValueError, match="two different methods are named 'Mine'"):
        Results.join([first, second])
    joined = Results.join([first, second.renamed({"Mine": "New"})])
    assert [row.method for row in joined.rows] == ["Mine", "New"]
    counted = evaluate({"Mine": "kalman"}, CASE, flops=True)
    (row,) = Results.join([second, counted]).rows
    assert row == replace(second.rows[0], flops_per_user=counted.rows[0].flops_per_user)


def test_cases_of_other_seeds_keep_theirs_and_one_baseline_stays():
    first = evaluate(["hold-last", "kalman"], CASE, baseline="kalman")
    second = evaluate(["hold-last", "kalman"], FAST, seed=7, baseline="hold-last")
    second = replace(second, run=second.run | {"device": "cuda"})
    with pytest.warns(pt.PadtorchWarning, match="not those from Hold last"):
        joined = Results.join([first, second])
    assert [x["seed"] for x in joined.records()] == [0, 0, 7, 7]
    assert [x.differences is None for x in joined.rows] == [False, False, True, True]
    assert "several devices: cpu, cuda" in joined.to_markdown()
    turned = Results.join([joined.select({"seed": 7}), first])
    assert [x["seed"] for x in turned.records()] == [7, 7, 0, 0]


@pytest.mark.parametrize("version", [1, 2])
def test_results_of_earlier_releases_join_new_ones(version):
    old = Results.load(ROOT / f"tests/stored/results_v{version}.json")
    name, record = next(iter(old.cases.items()))
    case = replace(Case.from_record(record), name=name)
    joined = Results.join([old, evaluate({"New": "hold-last"}, case, seed=old.run["seed"])])
    assert joined.of_case(name)[-1].method == "New"
    assert len(joined.rows) == len(old.rows) + 1


def test_select():
    results = grid({"A": 0, "B": 1})
    chosen = results.select({"sample_snr_db": 20.0, "scenario.speed_kmh": [10, 60], "method": "B"})
    assert [(x.method, x.nmse_db.value) for x in chosen.rows] == [("B", -3), ("B", -8)]
    assert [*chosen.cases] == ["20 dB, 60 km/h", "20 dB, 10 km/h"]
    assert results.select({"aligned": False, "user_speeds_kmh": []}) == results
    for where, advice in (
        ({"speed_kmh": 10}, "did you mean scenario.speed_kmh"),
        ({"sample_snr_db": 10}, "choose from 5, 20"),
        ({"method": ["A", "C"]}, "one of 'A', 'B', found 'C'"),
    ):
        with pytest.raises(ValueError, match=advice):
            results.select(where)


def test_renaming_reaches_the_baseline_and_the_notes():
    results = grid({"PAD": 0, "NeuralPAD": 1}, [5], [10])
    results.cases["5 dB, 10 km/h"]["notes"] = [Note("mine", "PAD is not NeuralPAD.")]
    results.run["baseline"] = "PAD"
    renamed = results.renamed({"PAD": "Prony", "5 dB, 10 km/h": "Slow"})
    assert renamed.to_markdown().splitlines()[-2:] == [
        "- Brackets hold the difference from Prony, with its paired interval.",
        "- Prony is not NeuralPAD.",
    ]
    assert renamed.cases["Slow"]["notes"][0].code == "mine"
    with pytest.raises(ValueError, match="would have one name"):
        results.renamed({"PAD": "NeuralPAD"})


def test_the_command_joins_selects_and_typesets(padtorch):
    Path("first").mkdir()
    stored(grid({"A": 0}, [5]), "first/results.json")
    stored(grid({"A": 0, "B": 1}, [20]), "second.json")
    flags = ["--where", "{scenario.speed_kmh: [10, 30]}", "--names", "{B: Ours}"]
    flags += ["--columns", "nmse_db", "--x", "sample_snr_db", "--plot_formats", "pdf", "svg"]
    assert "Ours" in padtorch("report", "first", "second.json", *flags).out
    assert len(Results.load("report").rows) == 6
    assert r"Ours &  &  & $-8.0" in Path("report/results.tex").read_text()
    assert {x.suffix for x in Path("report").glob("across_cases.*")} == {".pdf", ".svg"}
    padtorch("report", "first", "--output", "first", "--overwrite", fails="would be lost")
    padtorch("report", "first", "--x", "speed", fails="did you mean scenario.speed_kmh")
    padtorch("report", "first", "--columns", "nmse", fails="each entry of columns")
    padtorch("report", "missing", fails="no such file")
    Path("other.json").write_text(json.dumps([1]))
    padtorch("report", "other.json", fails="holds no whole results")
    padtorch("report", fails="name the results")
    assert not Path("report-2").exists()
