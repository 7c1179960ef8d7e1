import io
from dataclasses import replace

import matplotlib
import numpy as np
import pytest
from matplotlib.text import Text

from padtorch import Sounding
from padtorch.evaluation import Case, evaluate
from tests.evaluation.made_up import grid, results_of, row
from tests.helpers import SMALL, hold


def cases(*pairs):
    return [Case(scenario=SMALL, users=8, history=count, sample_snr_db=snr) for count, snr in pairs]


def looks(figure):
    return {x.get_label(): (x.get_color(), x.get_marker()) for x in figure.axes[0].lines}


def test_a_method_keeps_its_look_whatever_stands_beside_it():
    few, many = (
        looks(evaluate(methods, cases((8, 20))).plot("rate_vs_snr"))
        for methods in ([hold, "pad"], ["hold-last", "pad", "pooled-pad", hold])
    )
    assert few.items() < many.items()
    assert len(set(many.values())) == 4


def test_lines_join_one_sweep_on_a_numeric_axis():
    two = evaluate([hold], cases((4, 20), (16, 20), (8, 20), (8, 0), (8, 40))).plot("across_cases")
    found = {axes.get_xlabel(): list(axes.lines[0].get_xdata()) for axes in two.axes}
    assert found == {"Samples of history": [4, 8, 16], "Sample SNR (dB)": [0, 20, 40]}
    none = evaluate([hold], cases((4, 0), (8, 20), (16, 40))).plot("across_cases")
    assert none.axes[0].lines[0].get_linestyle() == "None"


def test_the_nearest_tone_is_named_as_such():
    results = evaluate(["pad"], Case(scenario=SMALL, users=8, target_band=(20, 24)))
    assert list(looks(results.plot("error_vs_distance"))) == ["Nearest tone of PAD"]


def drawn(axes):
    return {x.get_label(): np.transpose(x.get_data()).tolist() for x in axes.lines}


def test_a_metric_against_a_setting_with_its_intervals():
    results = grid({"A": 0, "B": -4}, np.array([5.0, 20.0]))
    figure = results.plot("nmse_db", x="scenario.speed_kmh", where={"sample_snr_db": 20})
    (axes,) = figure.axes
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("Speed (km/h)", "NMSE (dB)")
    assert drawn(axes) == {
        "A": [[10, -9], [30, -7], [60, -4]],
        "B": [[10, -13], [30, -11], [60, -8]],
    }
    assert axes.collections[0].get_segments()[0].tolist() == [[10, -9.5], [10, -8.5]]
    (axes,) = results.plot("rate_share", "sample_snr_db", where={"scenario.speed_kmh": 10}).axes
    assert np.allclose(drawn(axes)["A"], [[5, 51.5], [20, 59]])


def test_other_settings_that_vary_get_panels_unless_they_follow():
    figure = grid({"A": 0}).plot("p99_nmse_db", x="scenario.speed_kmh")
    assert {x.get_title(): drawn(x)["A"][0] for x in figure.axes} == {
        "5 dB": [10, 1.5],
        "20 dB": [10, -6],
    }
    links = {
        f"{period}, {delay}": Case(sounding=Sounding(period_slots=period, delay_slots=delay))
        for period in (5, 10)
        for delay in (0, 4)
    }
    results = results_of([row(name, "A", -3) for name in links], links)
    for name, case in links.items():
        results.cases[name] |= {"horizon": case.sounding.usual_horizon, "users": len(name)}
    assert len(results.plot("nmse_db", x="sounding.delay_slots").axes) == 2


def test_values_that_are_no_numbers_get_ticks_and_no_lines():
    (axes,) = grid({"A": 0}, (None, 20, 5), [10]).plot("nmse_db", x="sample_snr_db").axes
    assert [x.get_text() for x in axes.get_xticklabels()] == ["5", "20", "clean"]
    assert drawn(axes)["A"] == [[0, -1.5], [1, -9], [2, -19]]
    assert axes.lines[0].get_linestyle() == "None"


@pytest.mark.parametrize("name", ["nmse_db", "error_vs_horizon", "strips"])
def test_a_column_holds_all_text_at_8_pt_and_grey_tells_the_methods_apart(name):
    methods = ["PAD", "Hybrid", "runs/a-long-name-of-a-folder-*/of-weights.safetensors", *"ABCDEF"]
    results = grid(dict(zip(methods, range(9), strict=True)), [20], [10, 30])
    references = [row(x, y, 1, "reference") for x in results.cases for y in ("Slow", "Slower")]
    results = replace(results, rows=results.rows + references)
    x = "scenario.speed_kmh" if name == "nmse_db" else None
    figure = results.plot("rate_share" if name == "strips" else name, x, width_in=3.5)
    figure.draw_without_rendering()
    inside = figure.get_tightbbox()
    assert figure.get_figwidth() == 3.5
    assert 0 <= inside.x0 < inside.x1 <= 3.5
    assert {x.get_fontsize() for x in figure.findobj(Text) if x.get_text()} == {8}
    assert figure.legends[0].get_window_extent().y1 < figure.axes[-1].get_tightbbox().y0
    assert figure.axes[0].get_window_extent().width > 1.9 * figure.dpi
    lines = figure.axes[0].lines
    shapes = {(x.get_marker(), x.get_mfc() == "white", str(x._dash_pattern)) for x in lines}
    assert len(shapes) == len(lines) == 11


def test_no_plot_is_wider_than_a_page():
    results = grid({"A": 0}, (0, 5, 10, 20))
    assert {x.get_figwidth() for x in results.figures().values()} == {7.16}


def test_pdfs_have_no_type_3_fonts_and_matplotlib_stays_as_it_was():
    figure, file = grid({"A": 0}, [5], [10]).plot(), io.BytesIO()
    figure.savefig(file, format="pdf")
    assert b"/CIDFontType2" in file.getvalue()
    assert b"/Type3" not in file.getvalue()
    assert matplotlib.rcParams["pdf.fonttype"] == 3


def test_what_cannot_be_drawn_is_named():
    results = grid({"A": 0})
    for arguments, advice in (
        (("throughput",), "one of 'rate_vs_snr'"),
        (("rate_vs_snr", "history"), "the metric to plot against x"),
        (("nmse_db", "speed_kmh"), "did you mean scenario.speed_kmh"),
    ):
        with pytest.raises(ValueError, match=advice):
            results.plot(*arguments)
    twice = results_of([row(x, "A", 0) for x in "12"], dict.fromkeys("12", Case()))
    with pytest.raises(ValueError, match="two figures at one history"):
        twice.plot("nmse_db", "history")
