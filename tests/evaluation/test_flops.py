import pytest
import torch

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


def test_a_users_own_method_is_counted():
    def own(history):
        return (history.movedim(1, -1) @ torch.ones(16, 8, dtype=history.dtype)).movedim(-1, 1)

    results = evaluate([own, "perfect"], Case(scenario=SMALL, users=8), flops=True)
    assert [row.flops_per_user for row in results.rows] == [2 * 16 * 20 * 16 * 8 * 8, None]
    assert "0.7" in results.to_markdown(["flops_per_user"])
