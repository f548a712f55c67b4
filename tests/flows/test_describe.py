import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from migcore import InputError, MigcoreWarning
from migcore.flows import components, describe
from tests import stillwell

FLOWS = np.array([[900, 10, 30], [5, 900, 15], [0, 40, 900]])


def test_a_small_system_by_hand():
    summary = describe(FLOWS, [100, 200, 200], [[0, 1, 2], [1, 0, 3], [np.inf, 3, 0]])
    expected = {
        "total": 100,
        "inflow": [5, 50, 45],
        "outflow": [40, 20, 40],
        "gross": [45, 70, 85],
        "net": [-35, 30, 5],
        "net_flows": [[0, 5, 30], [-5, 0, -25], [-30, 25, 0]],
        "gross_flows": [[0, 15, 30], [15, 0, 55], [30, 55, 0]],
        "gross_rate": [0.45, 0.35, 0.425],
        "net_rate": [-0.35, 0.15, 0.025],
        "zone_effectiveness": [-3500 / 45, 3000 / 70, 500 / 85],
        "crude_intensity": 20,
        "effectiveness": 35,
        "aggregate_net_rate": 7,
        "mean_cost": 2.4,
        "mean_cost_out": [1.75, 2.5, 3],
        "mean_cost_in": [1, 2.6, 105 / 45],
    }
    for name, values in expected.items():
        assert_allclose(getattr(summary, name), values, err_msg=name)
    assert "100 moves between 3 zones, effectiveness 35%" in repr(summary)


def test_rates_are_those_of_stillwells_table_4():
    summary = describe(stillwell.matrix("flows_1966_71_estimated"), stillwell.by_region("populations")[1966][::-1])
    printed = stillwell.by_region("table4_rates")
    assert_allclose(
        [1000 * summary.in_rate, 1000 * summary.out_rate], [printed.in_1966_71, printed.out_1966_71], atol=0.25
    )


def test_what_is_undefined_or_not_given_says_so():
    summary = describe(np.triu(FLOWS), cost=np.ones((3, 3)))
    with pytest.warns(MigcoreWarning, match="mean_cost_out is NaN at zone 2"):
        assert_allclose(summary.mean_cost_out, [1, 1, np.nan])
    with pytest.raises(InputError, match="Pass population"):
        _ = summary.in_rate


def test_components_multiply_back_and_keep_a_change_of_level_apart():
    series = xr.DataArray([FLOWS, 2 * FLOWS], {"year": [1981, 1982], "origin": list("abc"), "destination": list("abc")})
    parts = components(series)
    assert_allclose(parts.level * parts.generation * parts.distribution, series * (1 - np.eye(3)))
    assert parts.level.to_series().to_dict() == {1981: 100, 1982: 200}
    assert_allclose(parts.generation, [[0.4, 0.2, 0.4]] * 2)
    assert_allclose(describe(series, [100, 200, 200]).crude_intensity.sel(year=1982), 40)
