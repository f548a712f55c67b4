import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from migcore import InfeasibleError, InputError, markov
from tests import naive
from tests.systems import chain, generators


@pytest.mark.twin
@given(generators, st.sampled_from([1, 2, 5, 49, 50, 60]))
def test_is_the_leading_left_eigenvector(rng, zones):
    matrices = chain(rng, 2, zones)
    assert_allclose(markov.equilibrium(matrices), [naive.stationary(matrix) for matrix in matrices], rtol=1e-10)


@pytest.mark.parametrize(
    ("matrix", "shares"),
    [
        ([[0, 1], [1, 0]], [0.5, 0.5]),
        ([[0.5, 0.5, 0], [0, 0.9, 0.1], [0, 0.3, 0.7]], [0, 0.75, 0.25]),
        ([[1, 1e-20], [3e-20, 1]], [0.75, 0.25]),
    ],
    ids=["periodic", "a zone that drains", "barely linked"],
)
def test_awkward_chains(matrix, shares):
    assert_allclose(markov.equilibrium(matrix), shares, rtol=1e-14)


def test_tiny_shares_keep_their_digits_and_large_ratios_do_not_overflow():
    matrix = np.eye(200, k=1) * 1e-3 + np.eye(200, k=-1) * 0.1
    matrix += np.diag(1 - matrix.sum(axis=1))
    assert_allclose(markov.equilibrium(matrix)[:100], 0.99 * 0.01 ** np.arange(100), rtol=1e-12)


def test_lists_the_closed_groups():
    with pytest.raises(InfeasibleError, match=r"3 closed groups.*\[0\], \[1\], \[2\]"):
        markov.equilibrium(np.eye(3))
    with pytest.raises(InfeasibleError, match=r"\[0, 1\], \[2\]"):
        markov.equilibrium(block_diag(np.full((2, 2), 0.5), 1))


@given(generators)
def test_a_starting_population_settles_closed_groups(rng):
    matrix = chain(rng, 8)
    matrix[3:] = block_diag(np.eye(3), chain(rng, 2), chain(rng, 2), 1)[3:]
    population = rng.random(8)
    limit = population @ np.linalg.matrix_power(matrix, 5000) / population.sum()
    assert_allclose(markov.equilibrium(matrix, population=population), limit, atol=1e-10)
    assert_allclose(markov.equilibrium(np.eye(8), population=population), population / population.sum())


def test_refuses_a_chain_that_loses_people():
    with pytest.raises(InputError, match=r"sums to 0\.98 at origin 1"):
        markov.equilibrium([[0.9, 0.1], [0.08, 0.9]])
