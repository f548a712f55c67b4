import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import fractional_matrix_power
from scipy.optimize import brentq

from migcore import InputError, MigcoreWarning, markov
from migcore.kernels.markov.chains import project_rows
from tests import rees
from tests.systems import chain, generators


@pytest.mark.twin
@given(generators, st.integers(1, 7), st.integers(1, 12), st.sampled_from([0.01, 0.1, 0.3]))
def test_a_root_undoes_a_power_and_keeps_a_loss(rng, zones, n, leave):
    yearly = chain(rng, 2, zones, leave=leave) * [np.ones((zones, 1)), rng.uniform(0.9, 0.99, (zones, 1))]
    result = markov.root(np.linalg.matrix_power(yearly, n), n)
    assert_allclose(result.matrix, yearly, atol=1e-11)
    assert result.error.max() < 1e-13
    assert result.repaired.tolist() == [False, False]


def test_britains_five_year_matrix_has_scipys_root():
    matrix = rees.four_regions("1966-71")
    result = markov.root(matrix, 5)
    assert_allclose(result.matrix, fractional_matrix_power(matrix.to_numpy(), 0.2), atol=1e-14)
    assert isinstance(result.matrix, pd.DataFrame)
    assert repr(result).startswith("Converted((4, 4): exact")


def test_a_negative_entry_is_repaired_and_the_error_is_the_gap_of_the_power():
    matrix = np.array([[0.9, 0.1, 0], [0, 0.9, 0.1], [0, 0, 1]])
    assert fractional_matrix_power(matrix, 0.2).min() == pytest.approx(-0.000907, abs=5e-7)
    result = markov.root(matrix, 5)
    assert result.repaired
    assert result.matrix.min() == 0
    assert_allclose(result.matrix.sum(axis=1), 1, rtol=1e-15)
    assert result.error == pytest.approx(np.abs(np.linalg.matrix_power(result.matrix, 5) - matrix).max())
    assert 0.001 < result.error < 0.005


def test_no_real_root_gives_the_nearest_matrix_and_a_warning():
    with pytest.warns(MigcoreWarning, match="no real root.*error of 0.3"):
        result = markov.root([[0.2, 0.8], [0.8, 0.2]], 2)
    assert_allclose(result.matrix, 0.5)
    assert (result.error, result.repaired) == (pytest.approx(0.3), True)


def test_an_odd_root_of_a_negative_eigenvalue_is_real():
    stay = (1 - 0.6 ** (1 / 3)) / 2
    assert_allclose(markov.root([[0.2, 0.8], [0.8, 0.2]], 3).matrix, [[stay, 1 - stay], [1 - stay, stay]])


@pytest.mark.filterwarnings("ignore::migcore.MigcoreWarning")
@given(generators, st.integers(1, 5), st.integers(2, 7), st.booleans())
def test_any_matrix_gets_valid_probabilities_and_its_true_error(rng, zones, n, lossy):
    matrix = (
        rng.integers(0, 3, (zones, zones)) * (rng.random((zones, zones)) < 0.5) + np.eye(zones)[rng.permutation(zones)]
    )
    matrix = matrix / matrix.sum(axis=1, keepdims=True) * (rng.integers(0, 3, (zones, 1)) / 2 if lossy else 1)
    result = markov.root(matrix, n)
    assert result.matrix.min() >= 0
    assert result.matrix.sum(axis=1).max() <= 1 + 1e-14
    assert lossy or result.matrix.sum(axis=1).min() >= 1 - 1e-14
    assert result.error == pytest.approx(np.abs(np.linalg.matrix_power(result.matrix, n) - matrix).max(), abs=1e-12)
    assert result.repaired or result.error < 1e-6


@pytest.mark.twin
@given(generators, st.integers(1, 9))
def test_rows_move_to_the_nearest_valid_ones(rng, zones):
    rows = rng.normal(0.3, 0.4, (3, zones))
    totals = np.maximum(rows.sum(axis=1), 0) * [1, 0.5, 0]
    cuts = [
        brentq(lambda cut, row=row, total=total: np.maximum(row - cut, 0).sum() - total, -1, 9, xtol=1e-15)
        if total
        else 9
        for row, total in zip(rows, totals, strict=True)
    ]
    expected = np.maximum(rows - np.array(cuts)[:, None], 0)
    project_rows(rows, totals)
    assert_allclose(rows, expected, atol=1e-13)


@pytest.mark.parametrize("n", [0, 2.5, None])
def test_n_is_a_positive_whole_number(n):
    with pytest.raises(InputError, match=f"n is {n}"):
        markov.root(np.eye(2), n)
