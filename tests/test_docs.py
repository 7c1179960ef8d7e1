"""The manual's code runs, its commands parse, and its links and names exist."""

import importlib
import inspect
import re
import shlex

import pytest

import padtorch as pt
from padtorch import evaluation, functional, training
from padtorch.commands.options import parse
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.stem)


@each([page for page in PAGES if blocks(page, "python")])
def test_python_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for code in blocks(page, "python"):
        exec(compile(code, page.name, "exec"), names)
    assert names["pt"] is pt


@each([page for page in PAGES if blocks(page, "sh")])
def test_commands_parse(page, monkeypatch):
    monkeypatch.chdir(ROOT)
    for line in "".join(blocks(page, "sh")).splitlines():
        program, *words = shlex.split(line.removeprefix("./bootstrap "), comments=True)
        if program == "padtorch":
            command = importlib.import_module(f"padtorch.commands.{words[0]}")
            assert parse(words[0], "", command.add_arguments, words[1:])
        elif program == "python":
            script = words[1].replace(".", "/") + ".py" if words[0] == "-m" else words[0]
            assert (ROOT / script).is_file()
        else:
            assert program in ("pytest", "pip")


@each(PAGES)
def test_links(page):
    for path, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.is_file()
        if heading:
            assert f"# {heading.replace('-', ' ')}\n" in target.read_text("utf-8").lower()


def test_the_api_page_matches_the_code():
    text = (ROOT / "docs/api.md").read_text("utf-8")
    public = {
        name: getattr(module, name)
        for module in (functional, evaluation, training, pt)
        for name in module.__all__
    }
    assert [name for name in public if not re.search(rf"[`.]{name}[`(]", text)] == []
    for name, arguments in re.findall(r"`(\w+)\(([\w, .]+)\)`", text):
        known = inspect.signature(public[name]).parameters
        assert set(re.findall(r"\w+", arguments)) <= set(known), name
