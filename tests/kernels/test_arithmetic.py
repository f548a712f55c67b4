import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import linprog

from migcore.flows._matrix import SeedMatrix
from migcore.kernels.arithmetic.anderson import accelerate, new_history
from migcore.kernels.arithmetic.elementary import exponentiate, probability_of, take_logs
from migcore.kernels.arithmetic.scans import first_outside, least_positive
from migcore.kernels.flows.existence import find_exchange
from migcore.kernels.flows.float32 import Copy, fill_copy, sweep_change
from migcore.kernels.options import OK
from tests.systems import generators

pytestmark = pytest.mark.twin


@given(generators, st.sampled_from([1e-3, 1, 700]))
def test_exponential_is_as_accurate_as_numpys(rng, reach):
    x = rng.uniform(-reach, reach, 101)
    values = x.copy()
    exponentiate(values)
    assert_allclose(values, np.exp(x), rtol=5e-16)


def test_exponential_flushes_caps_and_keeps_nan():
    values = np.array([-np.inf, -720.0, 0.0, 1e9, np.nan])
    exponentiate(values)
    assert_allclose(values, [0, 0, 1, np.exp(700), np.nan], rtol=5e-16)


@given(generators, st.sampled_from([1e-9, 1, 700]))
def test_logarithm_is_as_accurate_as_numpys(rng, reach):
    x = np.append(np.exp(rng.uniform(-reach, reach, 101)), [1, 5e-324, 1e-310, 1.7e308])
    values = x.copy()
    take_logs(values)
    assert_allclose(values, np.log(x), rtol=5e-16)


@numba.njit
def probabilities(hazards):
    return np.array([probability_of(hazard) for hazard in hazards])


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 2e-15), (np.float32, 2e-6)])
@given(generators, st.sampled_from([1e-12, 0.3, 50]))
def test_probabilities_are_as_accurate_as_numpys(dtype, rtol, rng, reach):
    hazards = np.append(rng.uniform(0, reach, 101), [0, 0.15, np.inf]).astype(dtype)
    found = probabilities(hazards)
    assert found.dtype == dtype
    assert found.max() <= 1
    assert_allclose(found, -np.expm1(-hazards.astype(float)), rtol=rtol)


def test_the_least_positive_value_passes_over_zeros():
    assert least_positive(np.array([0.5, 0, -0.0, 1e-200, 3])) == 1e-200
    assert least_positive(np.zeros(3)) == 1


@given(st.integers(0, 9000), st.sampled_from([np.nan, np.inf, -1e-300, 1.0000001]))
def test_scan_finds_the_first_bad_value(place, bad):
    values = np.full(9002, 0.5)
    assert first_outside(values, 0.0, 1.0) == OK
    values[[place, -1]] = bad
    assert first_outside(values, 0.0, 1.0) == place


@given(generators, st.integers(1, 11), st.integers(1, 40), st.booleans(), st.booleans())
def test_sweep_is_two_matrix_products(rng, rows, columns, divide, compress):
    matrix = rng.random((rows, columns)) * (rng.random((rows, columns)) < 0.6)
    matrix[:, 0] = 1
    x, scales = rng.uniform(1, 2, columns), rng.integers(0, 3, rows).astype(float)
    dots, sums = np.empty(rows), np.empty(columns)
    SeedMatrix(sparse.csr_array(matrix) if compress else matrix).sweep(x, scales, divide, dots, sums)
    assert_allclose(dots, matrix @ x)
    assert_allclose(sums, matrix.T @ (scales / dots if divide else scales * dots))


@given(generators)
def test_acceleration_solves_a_slow_linear_iteration(rng):
    curvature, target = np.geomspace(1e-3, 1, 5), rng.normal(size=5)
    point, history = np.zeros(5), new_history(5)
    for _ in range(40):  # Plain steps would still have 96% of the way to go.
        gap = target - point
        assert accelerate(history, point, curvature * gap, np.ones(5), curvature @ gap**2)
    assert_allclose(point, target, atol=1e-7)


def test_acceleration_shortens_a_plain_step_that_overshoots():
    point, history = np.ones(1), new_history(1)
    for _ in range(30):
        assert accelerate(history, point, -10 * point, np.ones(1), point[0] ** 2)
    assert abs(point[0]) < 1e-9


@given(generators, st.integers(2, 5), st.sampled_from([1.0, -1.0]), st.booleans())
def test_exchange_exists_just_when_linear_programming_does_better(rng, size, sign, optimal):
    cells = rng.random((size, size)) < 0.8
    flows = rng.integers(0, 3, cells.shape) * cells * 1.0
    cost = rng.integers(0, 6, cells.shape) * 1.0
    sums = np.vstack([np.kron(np.eye(size), np.ones(size)), np.kron(np.ones(size), np.eye(size))])
    bounds = [(0, None if allowed else 0) for allowed in cells.ravel()]
    best = linprog(sign * cost.ravel(), A_eq=sums, b_eq=sums @ flows.ravel(), bounds=bounds)
    flows = best.x.reshape(cells.shape).round() if optimal else flows
    can_improve = best.fun < sign * (cost * flows).sum() - 1e-6
    assert (find_exchange(flows, cells, cost, sign, 1e-12) != OK) == can_improve


@given(generators, st.integers(1, 9), st.integers(1, 35))
def test_float32_gives_a_small_change_in_a_sweep_to_ten_digits_of_the_whole(rng, rows, columns):
    matrix, before, totals = rng.uniform(0.1, 9, (rows, columns)), rng.uniform(0.1, 9, columns), rng.random(rows)
    after = before * rng.uniform(1 - 1e-4, 1 + 1e-4, columns)
    copy = Copy(np.full((rows, 48), np.nan, np.float32), np.zeros((1, 2, 48), np.float32))
    assert fill_copy(matrix, 0, rows, copy.values)
    dots = np.empty(rows)
    sweep_change(copy, 0, 0, rows, after - before, totals, matrix @ before, dots)
    sums = totals / (matrix @ before) @ matrix + copy.workspace[0, 1, :columns]
    assert_allclose(dots, matrix @ after, rtol=1e-10)
    assert_allclose(sums, totals / (matrix @ after) @ matrix, rtol=1e-10)
