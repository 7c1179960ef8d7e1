import pytest
import torch
from torch.nn.functional import scaled_dot_product_attention

import padtorch as pt
from padtorch.evaluation import Case, count_flops, evaluate
from tests.helpers import SMALL, white


def test_the_formulas_give_the_textbook_counts():
    a, b = white(3, 8, 8), white(3, 8, 2)
    assert count_flops(lambda: a @ b) == 3 * 8 * 8 * 2 * 8
    assert count_flops(lambda: a.real @ b.real) == 3 * 8 * 8 * 2 * 2
    assert count_flops(lambda: a * a) == 6 * a.numel()
    assert count_flops(lambda: torch.fft.fft2(a)) == 3 * 5 * 64 * 6
    assert count_flops(lambda: torch.linalg.solve(a, b)) == pytest.approx(
        3 * 8 * (8**3 / 3 + 2 * 8**2), abs=1
    )


TALL, SQUARE, SIDES = white(3, 12, 6), white(3, 6, 6) + 9 * torch.eye(6), white(3, 6, 2)
GRAM = TALL.mH @ TALL


@pytest.mark.parametrize(
    ("run", "multiply_adds"),
    [
        (lambda: torch.linalg.cholesky(GRAM), 6**3 / 6),
        (lambda: torch.cholesky_solve(SIDES, SQUARE), 2 * 6**2),
        (lambda: torch.linalg.solve_triangular(SQUARE, SIDES, upper=True), 6**2),
        (lambda: torch.linalg.solve_triangular(SQUARE, SIDES[0], upper=True), 6**2),
        (lambda: torch.linalg.inv(SQUARE), 6**3),
        (lambda: torch.linalg.qr(TALL), 2 * 12 * 6**2 - 2 * 6**3 / 3),
        (lambda: torch.linalg.lstsq(TALL, TALL[..., :1]), 12 * 6**2 - 6**3 / 3 + 2 * 12 * 6),
        (lambda: torch.linalg.svd(TALL), 10 * 12 * 6**2),
        (lambda: torch.linalg.pinv(TALL), 11 * 12 * 6**2),
        (lambda: torch.linalg.eigh(GRAM), 4.5 * 6**3),
        (lambda: torch.linalg.eig(SQUARE), 12.5 * 6**3),
    ],
)
@pytest.mark.filterwarnings("error")
def test_factorisations(run, multiply_adds):
    assert count_flops(run) == pytest.approx(3 * 8 * multiply_adds, abs=1)


@pytest.mark.parametrize("training", [False, True])
@pytest.mark.filterwarnings("error")
@torch.no_grad()
def test_sequence_layers(training):
    x, tokens = torch.ones(2, 5, 8), 10
    lstm = torch.nn.LSTM(8, 16, 2, batch_first=True).train(training)
    assert count_flops(lambda: lstm(x)) == 2 * tokens * 4 * 16 * (8 + 16 + 16 + 16)
    attention = 2 * tokens * 2 * 5 * 8
    heads = x.view(2, 2, 5, 4)
    assert count_flops(lambda: scaled_dot_product_attention(heads, heads, heads)) == attention
    layer = torch.nn.TransformerEncoderLayer(8, 2, 32, 0.0, batch_first=True).train(training)
    expected = attention + 2 * tokens * (4 * 8 * 8 + 2 * 8 * 32)
    assert count_flops(lambda: layer(x)) == expected
    own = layer.self_attn
    weights = own.in_proj_weight, own.in_proj_bias, own.out_proj.weight, own.out_proj.bias
    fused = count_flops(lambda: torch._native_multi_head_attention(x, x, x, 8, 2, *weights))
    assert fused == attention + 2 * tokens * 4 * 8 * 8


def test_a_heavy_operation_without_a_formula_is_named():
    def own(history):
        torch.linalg.matrix_exp(SQUARE)
        return history[:, :8]

    with pytest.warns(UserWarning, match="leaves out linalg_matrix_exp"):
        count_flops(lambda: own(SIDES))
    table = evaluate(own, Case(scenario=SMALL, users=8), flops=True).to_markdown()
    assert r"The FLOPs of own leave out linalg\_matrix\_exp" in table


def test_a_users_own_method_is_counted():
    def own(history):
        return (history.movedim(1, -1) @ torch.ones(16, 8, dtype=history.dtype)).movedim(-1, 1)

    results = evaluate([own, "perfect"], Case(scenario=SMALL, users=8), flops=True)
    assert [row.flops_per_user for row in results.rows] == [2 * 16 * 20 * 16 * 8 * 8, None]
    assert "0.7" in results.to_markdown(["flops_per_user"])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["kalman", "spectral-pad", "neural-pad", "hybrid"])
def test_nothing_of_our_predictors_is_left_out(name):
    predictor = pt.build_predictor(name, pt.PanelArray(1, 2, 2), 1)
    assert count_flops(lambda: predictor(torch.ones(8, 1, 4, 8, dtype=torch.complex64))) > 0
