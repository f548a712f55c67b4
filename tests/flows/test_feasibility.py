import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.linalg import block_diag
from scipy.optimize import linprog

from migcore import InfeasibleError, balance
from migcore.flows import _furness
from tests.systems import generators

BLOCKS = block_diag(np.ones((2, 2)), np.ones((5, 5)))


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
@pytest.mark.parametrize(
    ("seed", "rows", "columns", "message"),
    [
        ([[0, 0], [1, 1]], [5, 5], [5, 5], "row 0 must send 5, but the seed is positive nowhere"),
        ([[1, 0], [1, 0]], [5, 5], [5, 5], "column 1 must receive 5"),
        ([[0, 0], [0, 0]], [5, 5], [5, 5], "row 0 must send 5"),
        (1 - np.eye(3), [10, 1, 1], [10, 1, 1], "row 0 must send 10.* columns 1, 2, with room for 2"),
        (BLOCKS, [3, 3, 1, 1, 1, 1, 1], [2, 2, 1, 1, 1, 2, 2], "rows 0, 1 must send 6.* columns 0, 1, with room for 4"),
        (BLOCKS, [2, 2, 1, 1, 1, 2, 2], [3, 3, 1, 1, 1, 1, 1], "columns 0, 1 must receive 6.* rows 0, 1"),
        (BLOCKS, [3, 3, *[1e11] * 5], [2, 2, *[1e11] * 5], "rows 0, 1 must send 6"),
    ],
)
def test_names_the_zones_whose_totals_are_impossible(form, seed, rows, columns, message):
    with pytest.raises(InfeasibleError, match=message):
        balance(form(seed), rows, columns, strict=False)


@given(generators, st.integers(2, 7))
def test_refuses_just_what_linear_programming_finds_impossible(rng, size):
    seed = rng.lognormal(0, 1, (size, size)) * (rng.random((size, size)) < 0.6)
    rows, columns = rng.multinomial(4 * size, np.ones(size) / size, 2) / 10
    sums = np.vstack([np.kron(np.eye(size), np.ones(size)), np.kron(np.ones(size), np.eye(size))])
    bounds = [(0, None if cell else 0) for cell in seed.ravel()]
    if linprog(np.zeros(seed.size), A_eq=sums, b_eq=[*rows, *columns], bounds=bounds).success:
        assert_allclose(sums @ balance(seed, rows, columns).flows.ravel(), [*rows, *columns], rtol=1e-8)
    else:
        with pytest.raises(InfeasibleError):
            balance(seed, rows, columns)


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_empties_cells_whose_factors_would_leave_float64(rng, form):
    totals = rng.uniform(1, 2, 150)
    result = balance(form(np.triu(np.ones((150, 150)))), totals, totals)
    assert abs(result.flows - np.diag(totals)).max() < 1e-8
    assert len(result.emptied) == 150 * 149 // 2


def test_a_slow_but_possible_problem_keeps_all_its_cells(rng, monkeypatch):
    monkeypatch.setattr(_furness, "_PATIENCE", 1)
    flows = rng.lognormal(0, 4, (12, 12)) * (rng.random((12, 12)) < 0.4)
    result = balance(flows > 0, flows.sum(axis=1), flows.sum(axis=0))
    assert result.emptied.shape == (0, 2)
    assert ((result.flows > 0) == (flows > 0)).all()
