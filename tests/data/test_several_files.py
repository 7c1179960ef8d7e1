"""A grid of exported files, and of their predictions, makes one table."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

from padtorch.cli import main
from padtorch.evaluation import Results, evaluate
from padtorch.evaluation.running.pairing import runs_by_file
from tests.helpers import SMALL_FLAGS

POINTS = [(10, 5), (10, 20), (120, 20)]
TASK = [*SMALL_FLAGS, "--history", "4", "--horizon", "2", "--users", "8"]
FILES = [f"test_{speed}_{snr_db}.h5" for speed, snr_db in POINTS]


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    """Each file has the predictions of holding the last sample beside it."""
    folder = tmp_path_factory.mktemp("grid")
    for (speed, snr_db), name in zip(POINTS, FILES, strict=True):
        point = [f"--scenario.speed_kmh={speed}", f"--sample_snr_db={snr_db}"]
        assert not main(["generate", *TASK, *point, "--split=test", f"--output={folder / name}"])
        with h5py.File(folder / name) as file:
            np.save(folder / f"mine_{speed}_{snr_db}.npy", file["history"][:, -1:].repeat(2, 1))
    return folder


@pytest.fixture(autouse=True)
def grid(written, tmp_path, monkeypatch):
    shutil.copytree(written, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def assert_paired(results):
    records = results.records()
    assert [(x["scenario.speed_kmh"], x["sample_snr_db"], x["data"]) for x in records[::2]] == [
        (*point, name) for point, name in zip(POINTS, FILES, strict=True)
    ]
    held, mine = ([x["nmse_db"] for x in records[at::2]] for at in range(2))
    assert mine == pytest.approx(held)
    assert len(set(held)) == 3
    assert {(row.method, row.runs) for row in results.rows[1::2]} == {("Mine", None)}


@pytest.mark.parametrize("data", [FILES, ["test_*.h5"], ["."]])
def test_each_file_is_a_case_and_gets_its_own_predictions(padtorch, data):
    methods = "[hold-last, {name: Mine, class_path: mine_*.npy}]"
    padtorch("evaluate", "--data", *data, "--methods", methods)
    assert_paired(Results.load("results"))


def test_in_python_also_from_a_config_and_with_arrays():
    arrays = [np.load(name.replace("test", "mine").replace("h5", "npy")) for name in FILES]
    results = evaluate({"Hold last": "hold-last", "Mine": arrays}, file=FILES)
    assert_paired(results)
    Path("grid.yaml").write_text("data: test_*.h5\n")
    assert_paired(evaluate({"Hold last": "hold-last", "Mine": "mine_*.npy"}, "grid.yaml"))
    with pytest.raises(ValueError, match="one array for each of the 3 files"):
        evaluate(arrays[0], file=FILES)


def test_they_join_the_results_of_their_config_and_keep_their_seeds(padtorch):
    point = ["--scenario.speed_kmh", 10, "--sample_snr_db", 5]
    padtorch("evaluate", *TASK, *point, "--methods", "kalman")
    padtorch("generate", *TASK, *point, "--split", "test", "--seed", 3, "--output", "other.h5")
    joined = Results.join([evaluate("hold-last", file=FILES), "results"])
    assert [row.method for row in joined.rows[:2]] == ["Hold last", "Kalman AR"]
    records = evaluate("hold-last", file=[FILES[0], "other.h5"]).records()
    assert [(x["case"].rpartition(", ")[2], x["seed"]) for x in records] == [
        (FILES[0], 0),
        ("other.h5", 3),
    ]


def test_slips_are_refused(padtorch):
    grid = ["evaluate", "--data", "test_*.h5", "--methods"]
    padtorch(*grid, "hold-last", "--sample_snr_db", 20, fails=[FILES[0], "sample_snr_db"])
    padtorch(*grid, "mine_10_*.npy", fails="has no predictions for test_120_20.h5")
    Path("mine_10_5.npy").rename("mine.npy")
    padtorch(*grid, "mine.npy", fails="fit the name of no exported file")
    padtorch("evaluate", "--data", FILES[0], "mine.npy", fails="must hold exported ones")
    padtorch("evaluate", "--data", FILES[0], "test.h5", fails="no such exported file")


@pytest.mark.parametrize(
    ("files", "own", "others"),
    [
        (["v10/test.h5", "v30/test.h5"], ["v10/mine.npy"], ["v30/mine.npy"]),
        (["t1.h5", "t10.h5"], ["seed1/t1.npy", "seed10/t1.npy"], ["seed1/t10.npy"]),
        (["snr5.h5", "snr-5.h5", "snr5.5.h5"], ["a5.npy"], ["a-5.npy", "a5.5.npy"]),
        (["v10_s5.h5", "v30_s5.h5"], ["p/v10_s5.npy"], ["p/v10_s20.npy", "p/v30_s5.npy"]),
        (["slow.h5", "fast.h5"], ["b.npy"], ["a.npy"]),
        (["test.h5", "test_2.h5"], ["p/test.npy"], ["p/test_2.npy"]),
    ],
)
def test_names_pair_predictions_with_files(files, own, others):
    runs, *_ = runs_by_file([("Mine", own + others)], [*map(Path, files)])
    assert [run.method[1] if run.run_of else run.method[1][1] for run in runs] == own
    assert (runs[0].run_of is None) == (len(own) == 1)


def test_a_name_that_fits_two_files_is_refused():
    with pytest.raises(ValueError, match=r"could be for test_10_5\.h5 or for test_10_20\.h5"):
        runs_by_file(["a_10_5_b_10_20.npy"], [*map(Path, FILES)])
