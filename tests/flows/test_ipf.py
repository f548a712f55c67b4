import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from migcore import ConvergenceError, InfeasibleError, InputError, ipf
from tests import naive
from tests.systems import generators


def margins_of(table, *keys):
    return {key: np.einsum(table, range(table.ndim), key) for key in keys}


@pytest.mark.twin
@given(generators, st.lists(st.integers(1, 4), min_size=1, max_size=4), st.data())
def test_agrees_with_plain_scaling(rng, shape, data):
    key = st.sets(st.integers(0, len(shape) - 1)).map(lambda axes: tuple(sorted(axes)))
    keys = data.draw(st.lists(key, min_size=1, max_size=4, unique=True))
    seed, truth = rng.lognormal(0, 1, (2, *shape))
    if shape[0] > 1 and data.draw(st.booleans()):
        seed[0] = truth[0] = 0
    margins = margins_of(truth, *keys)
    assert_allclose(ipf(seed, margins, tol=1e-11).table, naive.ipf(seed, margins), rtol=1e-7)


def test_a_key_gives_the_order_of_its_margins_axes(rng):
    seed, truth = rng.random((2, 3, 3, 3))
    turned = ipf(seed, margins_of(truth, (2, 0), (1, 2, 0))).table
    assert_allclose(turned, truth)
    assert_allclose(ipf(seed, margins_of(truth, (2, 0), (1,))).table.sum(axis=1), truth.sum(axis=1))


@pytest.mark.parametrize("shape", [(2, 2), (2, 2, 1)])
def test_goes_on_when_only_the_last_margin_is_met(shape):
    seed = np.ones(shape)
    table = ipf(seed, {(0,): [1, 3], (1,): [2, 2]}).table
    assert_allclose(table.reshape(2, 2), [[0.5, 0.5], [1.5, 1.5]])
    assert_array_equal(seed, 1)


def test_reaches_a_solution_on_the_boundary():
    table = ipf([[[1], [1]], [[1], [0]]], {(0,): [1, 1], (1,): [1, 1]}).table
    assert_allclose(table[..., 0], [[0, 1], [1, 0]], atol=1e-7)


def test_matches_xarray_margins_by_name_and_label(rng):
    truth = xr.DataArray(rng.random((2, 3, 2)), {"sex": ["F", "M"], "age": [0, 5, 10], "zone": ["a", "b"]})
    margins = {("sex", "zone"): truth.sum("age").T.sel(zone=["b", "a"]), (1,): truth.sum(["sex", "zone"])[::-1]}
    table = ipf(xr.ones_like(truth), margins).table
    xr.testing.assert_allclose(table.sum("age"), truth.sum("age"))
    xr.testing.assert_allclose(table.sum(["sex", "zone"]), truth.sum(["sex", "zone"]))


def test_margins_that_agree_in_pairs_but_have_no_table_do_not_converge():
    alike, opposed = [[9, 1], [1, 9]], [[1, 9], [9, 1]]
    with pytest.raises(ConvergenceError, match="no table") as caught:
        ipf(np.ones((2, 2, 2)), {(0, 1): alike, (1, 2): alike, (0, 2): opposed})
    assert np.isfinite(caught.value.result.table).all()


@pytest.mark.parametrize(
    ("shape", "message"), [((2, 2), "row 0 must send 1"), ((2, 2, 1), r"margin \(0,\) asks for 1")]
)
def test_names_a_target_with_only_zeros_beneath_it(shape, message):
    with pytest.raises(InfeasibleError, match=message):
        ipf(np.reshape([0, 0, 1, 1], shape), {(0,): [1, 1], (1,): [1, 1]})


@pytest.mark.parametrize(
    ("margins", "message"),
    [
        (
            {(0, 1): [[1, 1], [2, 2]], (1, 2): [[1, 1], [2, 2]]},
            r"\(0, 1\) and margin \(1, 2\) disagree on axis 1.*3 and 2",
        ),
        ({(0,): [1, 1], (2,): [1, 2]}, "grand total: they sum to 2 and 3"),
        ({(3,): [1, 1]}, "axes 0 to 2"),
        ({(0, 0): np.ones((2, 2))}, "twice"),
        ({(0,): [1, 1, 1]}, "length 3"),
        ({(0,): [1, np.inf]}, "inf at axis 0 position 1"),
        ({}, "must be a dict"),
    ],
)
def test_refusals(margins, message):
    with pytest.raises(InputError, match=message):
        ipf(np.ones((2, 2, 2)), margins)
