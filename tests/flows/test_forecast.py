import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from migcore import InputError, flows
from migcore.study import backtest
from tests import sources


@pytest.fixture
def years(rng):
    """Twelve years of counts whose affinities drift, the mean of a thirteenth, and the distances."""
    points, sizes = rng.uniform(0, 100, (2, 25)), rng.lognormal(3, 0.8, 25)
    km = np.hypot(*(points[:, :, None] - points[:, None]))
    drift = rng.normal(0, 0.05, (13, 25, 25)).cumsum(axis=0) + rng.normal(0, 0.4, (25, 25))
    means = np.outer(sizes, sizes) * (km + 1) ** -1.3 * np.exp(drift) * (1 - np.eye(25))
    return rng.poisson(means[:-1]).astype(float), means[-1], km


def misplaced(forecast, truth):
    return 50 * np.abs(forecast - truth).sum() / truth.sum()


@pytest.mark.parametrize("with_cost", [True, False])
def test_it_beats_the_last_year_and_the_plain_sum(years, with_cost):
    history, truth, km = years
    totals = truth.sum(axis=1), truth.sum(axis=0)
    ours = flows.forecast(history, *totals, cost=km if with_cost else None)
    assert_allclose([ours.sum(axis=1), ours.sum(axis=0)], totals)
    assert not ours.diagonal().any()
    for base in history[-1], history.sum(axis=0):
        assert misplaced(ours, truth) < misplaced(flows.distribute(base, *totals, method="blend", cost=km), truth)


def test_one_year_is_the_blend(years):
    history, truth, km = years
    totals = truth.sum(axis=1), truth.sum(axis=0)
    expected = flows.distribute(history[-1], *totals, method="blend", cost=km)
    assert_allclose(flows.forecast(history[-1:], *totals, cost=km), expected, rtol=1e-4)


def test_an_unobserved_flow_is_not_a_zero(years):
    history, truth, km = years
    totals, pair = (truth.sum(axis=1), truth.sum(axis=0)), np.unravel_index(truth.argmax(), truth.shape)
    expected = flows.forecast(history, *totals, cost=km)
    history[(slice(-1, None), *pair)] = history[:, 0, 1] = np.nan
    ours = flows.forecast(history, *totals, cost=km)
    assert ours[pair] == pytest.approx(expected[pair], rel=0.1)
    assert ours[0, 1] > 0


def test_labels_are_matched_and_years_must_rise(years):
    history, truth, km = years
    zones = [f"z{k}" for k in range(25)]
    labelled = xr.DataArray(history, {"year": range(2000, 2012), "origin": zones, "destination": zones})
    totals = [xr.DataArray(truth.sum(axis=axis), {"zone": zones})[::-1] for axis in (1, 0)]
    ours = flows.forecast(labelled.transpose("origin", "year", "destination"), *totals, cost=km)
    assert ours.dims == ("origin", "destination")
    assert_allclose(ours, flows.forecast(history, truth.sum(axis=1), truth.sum(axis=0), cost=km))
    with pytest.raises(InputError, match="oldest first"):
        flows.forecast(labelled[::-1], *totals)
    with pytest.raises(InputError, match=r"needs the axes \(year, origin, destination\)"):
        flows.forecast(history[0], *totals)


def test_finlands_municipalities():
    rows, zones = (sources.table("finland-municipalities", name) for name in ("flows", "zones"))
    zones = zones.query("year == 2017").set_index("zone")
    stack = np.zeros((29, 311, 311))
    stack[rows.year - 1990, zones.index.get_indexer(rows.origin), zones.index.get_indexer(rows.destination)] = rows.flow
    metres = np.hypot(*(zones[axis].to_numpy()[:, None] - zones[axis].to_numpy() for axis in "xy"))
    scores = []
    for base, target in ((2002, 2007), (2007, 2017), (2013, 2018), (2017, 2018)):
        truth = stack[target - 1990]
        ours = flows.forecast(stack[: base - 1989], truth.sum(axis=1), truth.sum(axis=0), cost=metres)
        scores.append(misplaced(ours, truth))
    assert np.mean(scores) <= 12.2


def test_it_leads_the_league_table_where_there_are_years_to_pool():
    league = backtest(sources.dataset("finland-municipalities"), base_year=2002, target_year=2007).distribution
    assert league.index[0] == "Pooled years"
