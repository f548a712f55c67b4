import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from migcore import InputError, markov
from tests.sources import published
from tests.systems import chain, generators


@pytest.fixture
def rees():
    return published("rees1976_fig18_19_matrices")


def test_fifth_power_matches_rees_1976_figure_19(rees):
    assert_allclose(markov.power(rees["H1_1970_71"].unstack(), 5), rees["H1_power5"].unstack(), atol=6e-5, rtol=0)


def test_one_year_rates_match_rees_1976_figure_18(rees):
    accounts = published("rees1976_fig17_four_region_accounts")["1970-71"].unstack()
    population = accounts.pop("start_population")
    gap = markov.transition_matrix(accounts, population) - rees["H1_1970_71"].unstack()
    assert np.abs(gap.to_numpy()[~np.eye(4, dtype=bool)]).max() < 5e-5  # His stayers exclude those who died.


@pytest.mark.twin
@given(generators, st.integers(1, 8))
def test_transitions_are_flows_over_population(rng, zones):
    flows, population = rng.uniform(0, 10, (2, zones, zones)), rng.uniform(80, 200, zones)
    expected = flows * (1 - np.eye(zones)) / population[:, None]
    expected += np.eye(zones) * (1 - expected.sum(axis=-1, keepdims=True))
    assert_allclose(markov.transition_matrix(flows, population), expected)


def test_a_zone_may_be_empty_or_lose_everybody():
    matrix = markov.transition_matrix([[0, 0, 0], [0.1, 0, 0.2], [0, 0, 0]], [0, 0.3, 5])
    assert_allclose(matrix, [[1, 0, 0], [1 / 3, 0, 2 / 3], [0, 0, 1]])


def test_names_the_zone_with_more_leavers_than_residents():
    with pytest.raises(InputError, match="1,500 people leave zone 1, which has 1,000"):
        markov.transition_matrix([[0, 5], [1500, 0]], [100, 1000])


@pytest.mark.twin
@given(generators, st.integers(1, 6), st.integers(0, 40))
def test_powers_and_paths_are_repeated_products_and_keep_a_loss(rng, zones, k):
    matrices = chain(rng, 3, zones) * np.array([1, 0.97, 1])[:, None, None]
    population = rng.uniform(0, 100, zones)
    product, path = np.broadcast_to(np.eye(zones), matrices.shape), [[population] * 3]
    for _ in range(k):
        product = product @ matrices
        path.append(population @ product)
    assert_allclose(markov.power(matrices, k), product, rtol=1e-12)
    assert_allclose(markov.project(population, matrices, k), np.swapaxes(path, 0, 1), rtol=1e-12)


def test_rounding_in_the_input_does_not_grow(rng):
    matrix = chain(rng, 20).astype(np.float32)
    assert_allclose(markov.power(matrix, 10**12), [markov.equilibrium(matrix)] * 20, rtol=1e-10)
    assert markov.project(np.ones(20), matrix, 5000)[-1].sum() == pytest.approx(20, rel=1e-11)


def test_high_powers_have_no_subnormal_numbers():
    assert_array_equal(markov.power([[0.5, 0.5], [0, 1]], 1030), [[0, 1], [0, 1]])


def test_first_power_is_a_copy(rng):
    matrix = chain(rng, 3)
    assert not np.shares_memory(markov.power(matrix, 1), matrix)


@pytest.mark.parametrize(
    ("matrix", "k", "message"),
    [
        ([[0.9, 0.3], [0.1, 0.7]], 2, "sums to 1.2 at origin 0.*transpose"),
        ([[90, 10], [20, 80]], 2, "sums to 100 at origin 0.*transition_matrix"),
        ([[1.1, -0.1], [0, 1]], 2, "-0.1 at origin 0, destination 1"),
        ([[0.5, 0.5, 0], [0, 0.5, 0.5]], 2, "destination axis has length 3"),
        (np.eye(2), -1, "k is -1"),
        (np.eye(2), 0.5, "k is 0.5"),
    ],
)
def test_refusals(matrix, k, message):
    with pytest.raises(InputError, match=message):
        markov.power(matrix, k)


@pytest.mark.parametrize("k", [2, 3, 50])
def test_the_power_of_a_large_sparse_chain_is_numpys(rng, k):
    matrix = rng.random((601, 601)) * (rng.random((601, 601)) < 0.02) + 20 * np.eye(601)
    matrix /= matrix.sum(axis=1, keepdims=True)
    assert_allclose(markov.power(matrix, k), np.linalg.matrix_power(matrix, k), rtol=1e-12)
