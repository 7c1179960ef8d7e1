"""The LaTeX table, read back without TeX."""

import math
import re
from dataclasses import replace

import pytest

from padtorch.core.notes import Note
from padtorch.evaluation import Case, Estimate
from tests.evaluation.made_up import grid, results_of, row


def lines(text):
    """Return each line's cells, with a heading once for each column that it spans."""
    found = []
    for line in (x.removesuffix(r"\\") for x in text.splitlines() if x.endswith(r"\\")):
        spans = (
            re.fullmatch(r"(?:\\multicolumn\{(\d+)\}\{c\}\{(.*)\}|(.*))", cell.strip())
            for cell in re.split(r"(?<!\\)&", line)
        )
        found.append([x[2] if x[1] else x[3] for x in spans for _ in range(int(x[1] or 1))])
    assert {len(cells) for cells in found} == {len(re.search(r"tabular\}\{(lr*)", text)[1])}
    return found


def test_cases_are_grouped_under_their_figure_with_one_figure_in_a_cell():
    text = grid({"Ours": -10, "Theirs": 0}).to_latex(["nmse_db", "rate_share"], width_in=12)
    figures, snrs, speeds, ours, theirs = lines(text)
    assert figures[1:] == ["NMSE (dB)"] * 6 + [r"Rate share (\%)"] * 6
    assert snrs[1:] == (["5 dB"] * 3 + ["20 dB"] * 3) * 2
    assert speeds == ["Method", *["60 km/h", "10 km/h", "30 km/h"] * 4]
    assert (ours[1], theirs[1]) == (
        r"$\mathbf{-6.5}{\scriptstyle\pm0.5}$",
        r"$3.5{\scriptstyle\pm0.5}$",
    )
    assert all("mathbf" in x for x in ours[1:])
    assert not any("mathbf" in x for x in theirs)
    assert r"\cmidrule(lr){2-4} \cmidrule(lr){5-7} \cmidrule(lr){8-10}" in text
    assert re.findall(r"\\(\w+)rule$|(hline)", text, re.M) == [
        (x, "") for x in ("top", "mid", "bottom")
    ]


def test_what_does_not_fit_a_column_goes_on_underneath_in_whole_groups():
    results = grid({"Ours": -10, "Theirs": 0})
    found = lines(results.to_latex(["nmse_db"]))
    assert [x[1:] for x in found if x[1].endswith(" dB")] == [["5 dB"] * 3, ["20 dB"] * 3]
    cells = [cell for x in found if x[0] == "Ours" for cell in x[1:]]
    assert cells == lines(results.to_latex(["nmse_db"], width_in=7.16))[3][1:]
    assert "too long" not in results.to_latex(["nmse_db"])
    assert "too long" in grid(dict.fromkeys("ABCDEFGHIJKL", 0)).to_latex()


def test_only_predictors_are_bold_and_all_that_look_equal():
    rows = [row("A", "Bound", -30, "bound"), row("A", "Broken", math.nan), row("A", "Far", -9.9)]
    rows += [row("A", "First", -10.01), row("A", "Second", -9.99)]
    rows += [row("A", "Perfect CSI", -math.inf, "reference", rate_share=Estimate(1, 1, 1))]
    columns = ["nmse_db", "p99_nmse_db", "parameters"]
    body = lines(results_of(rows, {"A": Case()}).to_latex(columns))[2:]
    assert [["mathbf" in cell for cell in x[1:]] for x in body] == [
        [x[0] in ("First", "Second")] * 2 + [False] for x in body
    ]
    assert [body[1][1], body[5][1], body[0][3]] == ["nan", "exact", "$15{,}056$"]


def test_the_spread_and_the_difference_have_their_own_columns_and_the_notes_wrap():
    name = "Coupling of -15 dB, 30 km/h"
    change = {"nmse_db": Estimate(-7.0, -7.2, -6.8)}
    runs = row(name, "GRU", -9.7, runs=3, spread={"nmse_db": 0.2}, differences=change)
    results = results_of([row(name, "Hold last", -2.7), runs], {name: Case()}, baseline="Hold last")
    text = results.to_latex(["nmse_db"])
    case, _, kinds, held, own = lines(text)
    assert "Coupling of $-$15 dB" in case[1]
    assert kinds[1:] == ["Mean", "sd", r"$\Delta$"]
    assert (own[2:], held[2:]) == (["$0.2$", r"$-7.0{\scriptstyle\pm0.2}$"], ["", ""])
    notes = text.partition(r"\end{tabular}")[2]
    assert re.search(r"parbox\{\\linewidth\}.*is the difference from Hold last.*3 in all", notes)
    assert text.isascii()


def test_a_method_that_lacks_a_case_leaves_its_cell_empty():
    results = grid({"Ours": -10, "Theirs": 0}, snrs_db=[20])
    *_, ours, theirs = lines(replace(results, rows=results.rows[1:]).to_latex(["nmse_db"]))
    assert (ours[0], theirs[:2]) == ("Theirs", ["Ours", ""])
    with pytest.raises(ValueError, match="width_in"):
        results.to_latex(width_in=0)


@pytest.mark.parametrize(
    ("names", "listed"), [(["GRU", "CNN"], "GRU, CNN"), (["GRU, wide", "CNN"], "GRU, wide; CNN")]
)
def test_a_note_keeps_names_apart_that_hold_commas(names, listed):
    rows = [row("Link", name, -9.0, adapter=Note("", "were resampled")) for name in names]
    assert f"were resampled: {listed}." in results_of(rows, {"Link": Case()}).to_latex()
