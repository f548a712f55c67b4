import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from numpy.testing import assert_allclose

from migcore import InputError, zones
from tests.sources import published
from tests.systems import generators

FLOWS = np.array([[0, 10, 30], [5, 0, 15], [2, 40, 0]])


def test_rees_1979_weights_keep_the_census_total():
    weights = published("rees1979_table1b_conversion").unstack().fillna(0.0).drop(index="NI")
    people = published("rees1979_table2_census_1971").droplevel("variable")[weights.index[::-1]]
    converted = zones.convert_stocks(people, weights)
    assert converted.sum() == pytest.approx(people.sum(), rel=1e-14)
    assert converted["N"] == pytest.approx(0.9184 * 3296 + 0.0152 * people["NW"] / 1.0001)


@given(generators)
def test_each_end_of_a_flow_is_spread_like_the_stocks(rng):
    flows, weights = rng.random((2, 4, 4)), rng.dirichlet(np.ones(3), 4)
    converted = zones.convert_flows(flows, weights)
    assert_allclose(converted, np.einsum("tij,ik,jl->tkl", flows, weights, weights))
    assert_allclose(converted.sum(axis=2), zones.convert_stocks(flows.sum(axis=2), weights))


def test_aggregation_goes_by_label():
    flows = xr.DataArray(FLOWS, {"origin": list("abc"), "destination": list("abc")})
    merged = zones.aggregate_flows(flows, {"c": "north", "b": "south", "a": "south"})
    assert merged.to_pandas().to_dict("index") == {
        "north": {"north": 0, "south": 42},
        "south": {"north": 45, "south": 15},
    }
    assert_allclose(zones.aggregate_stocks([[1, -2, 4]], [7, 3, 7]), [[-2, 5]])
    assert_allclose(zones.aggregate_stocks([1, -2, 4], {2: "x", 1: "y", 0: "x"}), [5, -2])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: zones.convert_stocks([1, 2], [[0.5, 0.4], [0, 1]]), "weights sum to 0.9 at zone 0"),
        (lambda: zones.convert_flows(np.eye(2), [[0.5, 0], [0.5, 1]]), "old zones must be rows"),
        (lambda: zones.convert_stocks([1, 2], np.eye(3)), "zone axis has length 3"),
        (lambda: zones.aggregate_stocks(pd.Series([1, 2], ["a", "b"]), {"a": 1}), "lacks 'b'"),
        (lambda: zones.aggregate_stocks([1, 2], ["a", None]), "a group for every zone"),
        (lambda: zones.reallocate(FLOWS, FLOWS, [3]), "zones has 3"),
        (lambda: zones.reallocate(FLOWS, 0 * FLOWS), "pattern is 0"),
        (lambda: zones.gravity_pattern([1, 1, 1], FLOWS, 1), "cost is 0 at origin 0, destination 0"),
        (lambda: zones.share_unstated(np.zeros((2, 2)), [0, 3]), "unstated is 3 at destination 1"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_reallocates_as_stillwell_did_for_durham_and_the_north_riding():
    table = published("stillwell1980_tableA2_boundary_flows")["Yorkshire North Riding", "Durham"].unstack()
    names = "unadjusted_1966_71", "observed_1961_66", "reallocated_1966_71"
    flows, earlier, printed = (table[name].to_numpy().reshape(2, 2) for name in names)
    assert_allclose(zones.reallocate(flows, (earlier / earlier.sum()).round(3)), printed, atol=0.5)


def test_reallocating_by_gravity_leaves_other_zones_alone():
    pattern = zones.gravity_pattern([1, 2, 9], 1 + (FLOWS > 0), 2, end_population=[2, 2, 9])
    flows = zones.reallocate(pd.DataFrame(FLOWS, *[list("abc")] * 2), pattern, ["b", "a"])
    assert_allclose(flows, [[4, 1, 30], [2, 8, 15], [2, 40, 0]])


def test_unstated_origins_follow_the_stated_ones():
    shared = zones.share_unstated(FLOWS * [0, 1, 1], [11, 5, 0])
    assert_allclose(shared, [[0, 11, 30], [3, 0, 15], [8, 44, 0]])
