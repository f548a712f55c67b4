import pickle

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from migcore import ConvergenceError, InputError, balance, ipf
from tests import naive, sources
from tests.systems import distances, generators

ONES = np.ones((2, 2))


@pytest.fixture
def problem(rng):
    flows = rng.random((30, 30))
    return distances(rng, 30) ** -2.0, flows.sum(axis=1), flows.sum(axis=0)


@pytest.mark.parametrize(("case", "digits"), [("willekens_2x2", 0.005), ("zero_cell_3x3", 0.5), ("dense_4x4", 5e-4)])
def test_reproduces_teaching_tables(case, digits):
    rows = sources.table("ipf-examples", "cases").query("case == @case")
    seed, expected = sources.square(rows, "seed"), sources.square(rows, "expected")
    totals = (rows.groupby("origin").origin_total.first(), rows.groupby("destination").destination_total.first())
    assert_allclose(balance(seed, *totals).flows, expected, atol=digits, rtol=0)
    assert_allclose(ipf(seed, {(0,): totals[0], (1,): totals[1]}).table, expected, atol=digits, rtol=0)


@pytest.mark.twin
@given(generators, st.integers(1, 9), st.integers(1, 9), st.sampled_from([np.asarray, sparse.coo_array]))
def test_agrees_with_plain_scaling(rng, rows, columns, form):
    seed = rng.lognormal(0, 1, (rows, columns)) * (rng.random((rows, columns)) < 0.8)
    flows = seed * rng.lognormal(0, 1, seed.shape) * (rng.random((rows, 1)) < 0.9)
    totals = flows.sum(axis=1), flows.sum(axis=0)
    result = balance(form(seed), *totals, tol=1e-11)
    dense = result.flows.toarray() if sparse.issparse(result.flows) else result.flows
    assert_allclose(dense, naive.balance(seed, *totals), rtol=1e-7)
    assert_allclose(dense, result.row_factors[:, None] * seed * result.col_factors, rtol=1e-14)


@given(generators, st.integers(2, 25), st.floats(0.1, 1), st.floats(0, 10))
def test_meets_totals_from_wild_seeds_and_reports_its_true_error(rng, size, density, spread):
    pattern = rng.random((size, size)) < density
    flows = pattern * rng.lognormal(0, 3, pattern.shape)
    totals = np.concatenate([flows.sum(axis=1), flows.sum(axis=0)])
    result = balance(pattern * rng.lognormal(0, spread, pattern.shape), *np.split(totals, 2))
    sums = np.concatenate([result.flows.sum(axis=1), result.flows.sum(axis=0)])
    assert_allclose(sums, totals, rtol=1e-8)
    assert result.error == pytest.approx(np.abs(sums[totals > 0] / totals[totals > 0] - 1).max(initial=0), abs=1e-14)


@pytest.mark.parametrize(
    ("seed", "rows", "columns", "expected"),
    [
        (ONES, [0, 10], [4, 6], [[0, 0], [4, 6]]),
        (ONES, [0.3, 0.7], [0.5, 0.5], [[0.15, 0.15], [0.35, 0.35]]),
        (ONES, [0, 0], [0, 0], [[0, 0], [0, 0]]),
        ([[1, 1], [1, 0]], [1, 1], [1, 1], [[0, 1], [1, 0]]),
        (ONES * 1e-250, [2, 2], [2, 2], ONES),
        ([[1e200, 1e-100], [1e200, 1e-100]], [2, 2], [2, 2], ONES),
    ],
)
def test_awkward_cases(seed, rows, columns, expected):
    assert_allclose(balance(seed, rows, columns).flows, expected, atol=1e-8)


def test_acceleration_and_warm_starts_save_sweeps(problem):
    seed, rows, columns = problem
    cold = balance(seed, rows, columns)
    plain = seed.copy()
    for _ in range(5 * cold.iterations):
        plain *= columns / plain.sum(axis=0)
        plain *= (rows / plain.sum(axis=1))[:, None]
    assert np.abs(plain.sum(axis=0) / columns - 1).max() > 1e-8
    assert balance(seed, rows, columns, start=cold).iterations == 1
    assert balance(seed * (1 + 1e-5 * np.eye(30)), rows, columns, start=cold).iterations < cold.iterations


def test_warm_start_from_a_result_with_an_empty_column():
    earlier = balance(ONES, [1, 1], [0, 2])
    assert_allclose(balance(ONES, [1, 1], [1, 1], start=earlier).flows, ONES / 2)


def test_batch_axes_broadcast_and_lead_the_results(rng):
    seeds, flows = rng.random((3, 4, 5)), rng.random((2, 1, 4, 5))
    result = balance(seeds, flows.sum(axis=-1), flows.sum(axis=-2))
    assert result.iterations.shape == result.error.shape == result.converged.shape == (2, 3)
    for i, j in np.ndindex(2, 3):
        assert_array_equal(result.flows[i, j], balance(seeds[j], flows[i, 0].sum(1), flows[i, 0].sum(0)).flows)
    assert (balance(seeds, flows.sum(axis=-1), flows.sum(axis=-2), start=result).iterations == 1).all()


@pytest.mark.parametrize("shape", [(1003, 1001), (5, 120, 120)])
def test_threads_change_nothing(rng, on_one_thread_and_two, shape):
    seed, flows = rng.random((2, *shape)) ** 8
    one, two = on_one_thread_and_two(lambda: balance(seed, flows.sum(axis=-1), flows.sum(axis=-2)).flows)
    assert_array_equal(one, two)
    assert_allclose(two.sum(axis=-2), flows.sum(axis=-2), rtol=1e-8)


@pytest.mark.parametrize(("side", "total"), [("rows", 101), ("cols", 100), ("mean", 100.5)])
def test_rescales_the_named_side(side, total):
    flows = balance(ONES, [40, 60], [50, 51], rescale=side).flows
    assert_allclose(flows, np.outer([0.4, 0.6], [50 / 101, 51 / 101]) * total)


def test_grand_totals_may_differ_by_less_than_the_tolerance(problem):
    seed, rows, columns = problem
    assert balance(seed, rows, columns * (1 + 0.9e-8)).error <= 1e-8


def test_unconverged_result_is_raised_or_flagged(problem):
    with pytest.raises(ConvergenceError, match=r"After 2 sweeps.*max_iter") as caught:
        balance(*problem, max_iter=2)
    lenient = balance(*problem, max_iter=2, strict=False)
    assert not lenient.converged
    assert "NOT converged" in repr(lenient)
    assert_array_equal(pickle.loads(pickle.dumps(caught.value)).result.flows, lenient.flows)


@pytest.mark.parametrize(
    "form", [np.asfortranarray, np.float32, np.uint8, lambda a: a.astype(">f8"), lambda a: a[::-1].copy()[::-1], list]
)
def test_takes_any_layout_and_type(form):
    seed = np.array([[5, 2, 1], [1, 7, 3]])
    assert_array_equal(balance(form(seed), [9, 6], [5, 5, 5]).flows, balance(seed * 1.0, [9, 6], [5, 5, 5]).flows)


@pytest.mark.parametrize("form", [np.array, sparse.csr_array, sparse.csc_matrix])
def test_neither_changes_nor_keeps_its_inputs(problem, form):
    seed, rows, columns = form(problem[0]), problem[1].copy(), problem[2].copy()
    result = balance(seed, rows, columns)
    assert abs(seed - problem[0]).max() == 0
    before = pickle.dumps(result)
    for array in (seed.data, seed.indices) if sparse.issparse(seed) else (seed,):
        array[...] = 0
    rows[:] = columns[:] = 0
    assert pickle.dumps(result) == before


def test_flows_can_be_skipped_or_written_in_place(problem, tmp_path):
    seed, rows, columns = problem
    expected = balance(*problem)
    bare = balance(*problem, flows=False)
    assert bare.flows is None
    assert_array_equal(bare.row_factors, expected.row_factors)
    for out in np.empty((30, 30)), np.empty((30, 30), order="F"):
        assert balance(*problem, out=out).flows is out
        assert_array_equal(out, expected.flows)
    with h5py.File(tmp_path / "stack.h5", "w") as file:
        file["seed"] = [seed, seed * 2]
        balance(file["seed"], rows, columns, out=file.create_dataset("flows", (2, 30, 30), "f8"))
        assert_allclose(file["flows"], [expected.flows] * 2, rtol=1e-12)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -1])
def test_gives_the_place_of_a_bad_number(bad):
    seed = np.ones((2, 3, 3))
    seed[1, 2, 0] = bad
    with pytest.raises(InputError, match=r"seed is \S+ at batch item 1, row 2, column 0"):
        balance(seed, [1, 1, 1], [1, 1, 1])
    with pytest.raises(InputError, match=r"seed is \S+ at row 2, column 0"):
        balance(sparse.csr_array(seed[1]), [1, 1, 1], [1, 1, 1])
    with pytest.raises(InputError, match=r"row_totals is \S+ at row 1"):
        balance(ONES, [1, bad], [1, 1])
    with pytest.raises(InputError, match=r"col_totals is \S+ at column 0"):
        balance(ONES, [1, 1], [bad, 1])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"row_totals": [40, 60], "col_totals": [50, 51]}, "sum to 100 and col_totals to 101.*rescale"),
        ({"row_totals": [0, 0], "rescale": "rows"}, "all zero"),
        ({"row_totals": [1, 1, 0]}, "row axis has length 3, where seed calls for 2"),
        ({"row_totals": [2]}, "row axis has length 1"),
        ({"row_totals": [1e308, 1e308], "col_totals": [1e308, 1e308]}, "too large"),
        ({"seed": np.ones((3, 2, 2)), "row_totals": ONES}, "batch axis has length 2"),
        ({"seed": [1, 1]}, r"needs the axes \(..., origin, destination\)"),
        ({"seed": np.ones((0, 2))}, "empty"),
        ({"seed": [[1, 1], [1]]}, "rectangular"),
        ({"seed": [["1", "1"], ["1", "1"]]}, "real numbers"),
        ({"seed": ONES * 1j}, "real numbers"),
        ({"seed": np.ma.array(ONES, mask=np.eye(2))}, "NaN at row 0, column 0"),
        ({"seed": sparse.csr_array(ONES), "row_totals": ONES}, "sparse seed takes one set"),
        ({"tol": 0}, "tol is 0"),
        ({"max_iter": 2.5}, "whole number"),
        ({"rescale": "columns"}, "Choose from"),
        ({"start": ONES}, "earlier result"),
        ({"out": np.empty((2, 3))}, r"shape \(2, 2\)"),
        ({"out": np.empty((2, 2), int)}, "float64"),
        ({"out": ONES.T}, "overlaps seed"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(InputError, match=message):
        balance(**{"seed": ONES, "row_totals": [1, 1], "col_totals": [1, 1]} | change)


@pytest.mark.parametrize("scale", [1, 1e-60, 1e60])
@pytest.mark.parametrize("tol", [1e-8, 1e-13])
def test_early_sweeps_in_float32_cost_no_accuracy(rng, scale, tol):
    seed, totals = rng.random((1750, 1750)) ** 40 * scale, rng.uniform(1, 9, 1750)
    result = balance(seed, totals, totals[::-1], tol=tol)
    assert_allclose(result.flows.sum(axis=0), totals[::-1], rtol=tol + 1e-14)
    assert_allclose(result.flows.sum(axis=1), totals, rtol=1e-13)
    assert_allclose(result.flows[7], result.row_factors[7] * seed[7] * result.col_factors, rtol=1e-14)


@pytest.mark.parametrize("shape", [(101, 113), (3, 4001), (4001, 3)])
@pytest.mark.parametrize(("cells", "people"), [(1, 1), (1e-60, 1), (1, 1e-44), (1, 1e60)])
def test_float32_sweeps_on_a_middling_seed_cost_nothing_whatever_its_units(rng, shape, cells, people):
    seed = rng.lognormal(0, 1, shape) * (rng.random(shape) < 0.9)
    flows = seed * rng.lognormal(0, 1, shape) * (np.arange(shape[0]) != 1)[:, None]
    rows, columns = flows.sum(axis=1), flows.sum(axis=0)
    result = balance(seed * cells, rows * people, columns * people, tol=1e-12)
    assert_allclose(result.flows / people, naive.balance(seed, rows, columns), rtol=1e-9)
    assert result.iterations <= 2 + balance(sparse.csr_array(seed), rows, columns, tol=1e-12).iterations


def test_a_seed_that_is_balanced_already_keeps_every_digit(rng):
    seed = rng.random((120, 120))
    assert_allclose(balance(seed, seed.sum(axis=1), seed.sum(axis=0)).flows, seed, rtol=1e-14)


@pytest.mark.parametrize("bad", [-1e-300, np.nan, np.inf])
def test_the_float32_copy_hides_no_bad_cell(bad):
    seed = np.ones((120, 120))
    seed[119, 118] = bad
    with pytest.raises(InputError, match="row 119, column 118"):
        balance(seed, np.ones(120), np.ones(120))


@pytest.mark.parametrize("size", [9, 120])
def test_plain_arrays_take_a_short_cut_to_the_same_result(rng, size):
    seed, totals = rng.random((size, size)), rng.uniform(1, 9, size)
    quick, listed = balance(seed, totals, totals), balance(seed.tolist(), totals, totals)
    for name, value in vars(listed).items():
        assert type(getattr(quick, name)) is type(value)
        assert_allclose(getattr(quick, name), value, rtol=1e-12, atol=1e-14)


def test_a_bad_cell_of_a_large_seed_is_found_by_whichever_thread_has_it():
    seed = np.ones((1000, 1000))
    seed[[700, 999], [3, 999]] = -1
    with pytest.raises(InputError, match="-1 at row 700, column 3"):
        balance(seed, np.ones(1000), np.ones(1000))
