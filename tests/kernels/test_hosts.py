"""The public kernels, from a host's own compiled code."""

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose

from migcore import kernels
from tests import naive
from tests.systems import chain, cohort_rates

pytestmark = pytest.mark.twin
SHAPE = 2, 5, 4


@numba.njit
def host(people, survival, fertility, migration, steps):
    for _ in range(steps):
        status = kernels.step_cohorts(people, survival, fertility, migration, 1.0, 1.05, people)
        if status != kernels.DONE:
            return status
    return kernels.DONE


@pytest.mark.parametrize("leading", [(2, 5), (1, 5), (2, 1), (1, 1)])
def test_a_hosts_loop_gives_the_naive_projection(rng, leading):
    people, rates = rng.random(SHAPE), cohort_rates(rng, *SHAPE)
    rates |= {"migration": chain(rng, *leading, 4), "emigration": np.zeros(SHAPE), "immigration": np.zeros(SHAPE)}
    expected = naive.project(people, lambda _: rates, 6)["population"][-1]
    assert host(people, rates["survival"], rates["fertility"], rates["migration"], 6) == kernels.DONE
    assert_allclose(people, expected, rtol=1e-12)


@pytest.mark.parametrize("name", ["survival", "fertility", "migration"])
def test_a_bad_argument_gets_a_status_and_leaves_the_output(rng, name):
    people, rates = np.ones(SHAPE), cohort_rates(rng, *SHAPE)
    for spoilt, status in ((rates[name][..., :3].copy(), kernels.BAD_SHAPE), (-rates[name], kernels.BAD_VALUE)):
        arguments = rates | {name: spoilt}
        assert host(people, arguments["survival"], arguments["fertility"], arguments["migration"], 1) == status
    assert (people == 1).all()


def test_balancing_meets_the_totals_or_says_why_not(rng):
    call = numba.njit(lambda seed, rows, columns, a, b: kernels.balance_factors(seed, rows, columns, a, b, 1e-10, 500))
    seed, rows, columns, a, b = rng.random((3, 4)), np.full(3, 4.0), np.full(4, 3.0), np.zeros(3), np.zeros(4)
    assert call(seed, rows, columns, a, b) == kernels.DONE
    assert_allclose(a * (seed @ b), rows)
    assert_allclose(b * (a @ seed), columns)
    assert call(seed, rows, columns, b, a) == kernels.BAD_SHAPE
    assert call(seed, rows * 2, columns, a, b) == kernels.BAD_VALUE
    seed[0, 1:] = 0
    with np.errstate(all="ignore"):
        assert call(seed, rows, columns, a, b) == kernels.NOT_CONVERGED


def test_a_chain_steps_in_place(rng):
    call = numba.njit(lambda people, matrix: kernels.step_chain(people, matrix, people))
    people, matrix = rng.random(4), chain(rng, 4)
    expected = people @ matrix
    assert call(people, matrix) == kernels.DONE
    assert call(people, matrix * 1.01) == kernels.BAD_VALUE
    assert call(people, chain(rng, 3)) == kernels.BAD_SHAPE
    assert_allclose(people, expected)


def sound_arguments(rng):
    rates = cohort_rates(rng, *SHAPE)
    cohorts = np.ones(SHAPE), rates["survival"], rates["fertility"], rates["migration"], 1.0, 1.05, np.ones(SHAPE)
    return {
        "step_chain": (np.ones(4), chain(rng, 4), np.ones(4)),
        "balance_factors": (rng.random((4, 4)), *np.ones((4, 4)), 1e-9, 99),
        "step_cohorts": cohorts,
    }


@pytest.mark.parametrize(
    ("name", "position"), [("step_chain", 1), ("step_chain", 2), ("balance_factors", 0), ("step_cohorts", 6)]
)
def test_integers_and_arrays_in_another_order_are_refused(rng, name, position):
    arguments = sound_arguments(rng)[name]
    own = arguments[position]
    spoilt = [(own.astype(np.int64), kernels.BAD_VALUE), (own[None], kernels.BAD_SHAPE)]
    spoilt += [(np.asfortranarray(own), kernels.BAD_SHAPE)] * (own.ndim > 1)
    for values, status in spoilt:
        assert getattr(kernels, name)(*arguments[:position], values, *arguments[position + 1 :]) == status
        assert (arguments[2 if name == "step_chain" else -1 if name == "step_cohorts" else 3] == 1).all()


def test_a_hosts_own_code_gets_the_same_refusal_and_may_fill_a_column(rng):
    call = numba.njit(lambda people, matrix, out: kernels.step_chain(people, matrix, out))
    people, matrix, history = rng.random(4), chain(rng, 4), np.zeros((4, 3))
    assert call(people, matrix.T, people) == kernels.BAD_SHAPE
    assert call(people, matrix, history[:, 1]) == kernels.DONE
    assert_allclose(history[:, 1], people @ matrix)


def test_values_that_the_docstrings_name_are_bad(rng):
    *arrays, tol, sweeps = sound_arguments(rng)["balance_factors"]
    for settings in ((np.nan, sweeps), (np.inf, sweeps), (-tol, sweeps), (tol, -1)):
        assert kernels.balance_factors(*arrays, *settings) == kernels.BAD_VALUE
    assert kernels.balance_factors(*arrays, tol, 1) == kernels.NOT_CONVERGED
    with np.errstate(over="ignore"):
        assert kernels.step_chain(np.full(2, 1e308), np.array([[1.0, 0], [1, 0]]), np.ones(2)) == kernels.BAD_VALUE
