import pytest
import torch

from padtorch.functional.linalg.gram import toeplitz
from padtorch.functional.linalg.unitary import (
    unitary_lag_sums,
    unitary_solve,
    unitary_toeplitz,
    unitary_transform,
    unitary_window_gram,
)
from tests.helpers import assert_near, white


@pytest.mark.parametrize("window", [1, 4, 7, 35])
def test_the_unitary_transform_equals_the_complex_algebra(window):
    series, rhs = white(max(7, window), 40), white(window, 2, seed=1)
    rows = torch.cat([series[at : at + window].T for at in range(len(series) + 1 - window)])
    plain = rows.mH @ rows / len(rows)
    gram = (plain + plain.flip(0, 1).conj()) / 2
    form = unitary_window_gram(series, window)
    assert_near(unitary_transform(plain), form, 1e-13)
    assert_near(gram @ unitary_solve(form, rhs), rhs, 1e-10)
    sums = torch.stack([gram.diagonal(lag).sum() for lag in range(window)])
    assert_near(unitary_lag_sums(form), sums, 1e-13)
    assert_near(unitary_toeplitz(sums), unitary_transform(toeplitz(sums)), 1e-13)
