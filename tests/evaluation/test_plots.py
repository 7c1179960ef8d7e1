from padtorch.evaluation import Case, evaluate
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
