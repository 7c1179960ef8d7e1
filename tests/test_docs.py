"""The manual's code runs, its commands parse, and its links and names exist."""

import importlib
import re
import shlex
from functools import partial

import pytest

import padtorch as pt
from padtorch import data, evaluation, functional, training
from padtorch.cli import COMMANDS
from padtorch.commands.options import parse
from tests.helpers import ROOT

HOW_TO = [ROOT / "docs/tutorial.md", *sorted(ROOT.glob("docs/howto/*.md"))]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.stem)


@each([page for page in PAGES if blocks(page, "python") and page not in HOW_TO])
@pytest.mark.usefixtures("quick_export")
def test_python_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if page.stem == "onnx":
        pytest.importorskip("onnxscript")
    names = {}
    for code in blocks(page, "python"):
        exec(compile(code, page.name, "exec"), names)
    assert names["pt"] is pt


@each(HOW_TO)
def test_a_how_to_ends_in_the_number_that_it_names(page, padtorch, capsys):
    text, names = page.read_text("utf-8"), {}
    if "from sionna" in text:
        pytest.importorskip("sionna")
    if "import onnxruntime" in text:
        pytest.importorskip("onnxscript")
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", text, re.M | re.S):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        for line in code.splitlines() if language == "sh" else ():
            padtorch(*shlex.split(line)[1:])
    printed = re.search(r"(-?[\d.]+) dB", capsys.readouterr().out.splitlines()[-1])
    named = re.search(r"(?:near|about)\s(-?[\d.]+) dB", text.rpartition("```")[2])
    assert float(printed[1]) == pytest.approx(float(named[1]), rel=0.3)


def test_the_leaderboard_writes_tables_from_results(tmp_path):
    from benchmarks import leaderboard

    page = tmp_path / "README.md"
    page.write_text("Before\n<!-- table: uma -->\nstale\n<!-- end -->\nAfter\n")
    leaderboard.write(
        "uma", evaluation.Results.load(ROOT / "tests/stored/results_v1.json"), tmp_path
    )
    assert re.fullmatch(r"Before\n.*\| Hold last \| 5\.1 \|.*After\n", page.read_text(), re.S)
    assert "stale" not in page.read_text()
    assert (tmp_path / "docs/figures/uma.png").exists()
    text = "".join(page.read_text("utf-8") for page in PAGES)
    assert set(re.findall(r"<!-- table: (\w+) -->\n\n\|", text)) == {
        *leaderboard.LOOKS,
        *leaderboard.STUDIES,
    }


def assert_parses(words):
    command = importlib.import_module(f"padtorch.commands.{words[0]}")
    read = partial(parse, words[0], "", command.add_arguments)
    assert getattr(command, "read_options", lambda read, x: read(x))(read, words[1:])


@each([page for page in PAGES if blocks(page, "sh")])
def test_commands_parse(page, monkeypatch):
    monkeypatch.chdir(ROOT)
    for line in "".join(blocks(page, "sh")).splitlines():
        program, *words = shlex.split(line.removeprefix("./bootstrap "), comments=True)
        if program in ("padtorch", "torchrun", "srun"):
            assert_parses(words[[program, *words].index("padtorch") :])
        elif program == "python":
            script = words[1].replace(".", "/") + ".py" if words[0] == "-m" else words[0]
            assert (ROOT / script).is_file()
        else:
            assert program in ("pytest", "pip", "sphinx-build", "tensorboard")


@each(PAGES)
def test_links(page):
    for path, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.is_file()
        if heading:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.M)
            assert heading in [re.sub(r"[^\w -]", "", x).replace(" ", "-") for x in titles]


def test_the_sionna_how_to_takes_other_sizes():
    pytest.importorskip("sionna")
    code, names = "".join(blocks(ROOT / "docs/howto/sionna.md", "python")), {}
    exec(code.replace("rows, cols = 1, 2, 4", "rows, cols = 2, 2, 8"), names)
    assert names["future"].shape == (4, 1, 2, 32, 48)
    assert names["gain"] > 6


def test_each_commands_example_parses(monkeypatch):
    monkeypatch.chdir(ROOT)
    for name in COMMANDS:
        assert_parses(shlex.split(importlib.import_module(f"padtorch.commands.{name}").EXAMPLE)[1:])


def test_every_public_name_has_a_docstring_for_the_reference():
    for package in (pt, data, evaluation, training, functional):
        things = [getattr(package, name) for name in package.__all__]
        assert [x for x in things if callable(x) and not x.__doc__] == []


def test_the_sources_that_the_code_cites_are_listed():
    code = " ".join(path.read_text("utf-8") for path in ROOT.glob("padtorch/**/*.py"))
    cited = re.findall(r"([A-Z][\w-]+)(?:,\s+| \()((?:19|20)\d\d)\)", code)
    sources = (ROOT / "docs/methods.md").read_text("utf-8").partition("## Sources")[2]
    assert len(cited) >= 10
    assert [x for x in cited if not re.search(".*".join(x), sources)] == []
