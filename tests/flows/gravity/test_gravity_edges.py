"""Sparse flows, empty zones, marks for no route, and unobserved pairs."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from migcore import InfeasibleError, MigcoreWarning, calibrate, zones
from migcore.errors import collect_warnings
from tests import sources
from tests.cases import KM, T

FORMS = list(
    itertools.product(
        ("power", "exponential", "tanner"),
        ("doubly", "origin", "destination", "none"),
        ("global", "origin", "destination"),
    )
)


def sparse_system(seed, size=16):
    rng = np.random.default_rng(seed)
    km = zones.distances(x=rng.uniform(0, 200, size), y=rng.uniform(0, 200, size))
    people = rng.lognormal(8, 1, size)
    expected = np.outer(people, people) * km**-1.5 * (1 - np.eye(size))
    flows = rng.poisson(expected / expected.sum() * 3 * size**2).astype(float)
    flows[rng.integers(size)] = flows[:, rng.integers(size)] = 0
    return flows, km, people


@pytest.mark.parametrize(("decay", "constraint", "beta"), FORMS)
def test_predict_on_the_fitted_totals_gives_the_fitted_flows(decay, constraint, beta):
    for seed in range(4):
        flows, km, people = sparse_system(seed)
        form = {"decay": decay, "constraint": constraint, "beta": beta}
        with collect_warnings():
            model = calibrate(flows, km, origin_mass=people, destination_mass=people, **form, max_iter=20_000)
            rows, columns = model.flows.sum(axis=1), model.flows.sum(axis=0)
            needed = rows if constraint in ("doubly", "origin") else None, columns if constraint[0] == "d" else None
            assert_allclose(model.predict(*needed), model.flows, rtol=1e-5, atol=1e-5)
            assert_allclose(model.predict(rows, columns), model.flows, rtol=1e-5, atol=1e-5)


def test_mississippi_sends_nobody_from_a_county_with_no_beta():
    rows, counties = (sources.table("us-counties", name) for name in ("flows", "zones"))
    counties = counties[counties.zone.str.startswith("28")].drop_duplicates("zone", keep="last").set_index("zone")
    rows = rows[(rows.year == 2011) & rows.origin.isin(counties.index) & rows.destination.isin(counties.index)]
    flows = rows.pivot(index="origin", columns="destination", values="flow").reindex(
        index=counties.index, columns=counties.index
    )
    masses = {"origin_mass": counties.population, "destination_mass": counties.population}
    km = zones.distances(lat=counties.lat, lon=counties.lon)
    with pytest.warns(MigcoreWarning, match="sends nobody"):
        model = calibrate(
            flows.fillna(0).rename_axis(index=None, columns=None), km, constraint="none", beta="origin", **masses
        )
    with pytest.warns(MigcoreWarning, match="There is no β for origin.*sends nobody"):
        assert_allclose(model.predict(), model.flows, rtol=1e-6)
    assert model.flows.values.sum() == pytest.approx(67_263)


@pytest.mark.parametrize("mark", [9999, 999_999, 1e9, 2**31 - 1, 1e30])
@pytest.mark.parametrize("beta", ["global", "origin"])
def test_a_mark_for_no_route_is_infinite(mark, beta):
    closed = np.isin(T, (4, 8))
    flows = np.where(closed, 0, T)
    expected = calibrate(flows, np.where(closed, np.inf, KM), decay="exponential", beta=beta)
    with pytest.warns(MigcoreWarning, match="mark for no route, so it is taken as infinite"):
        model = calibrate(flows, np.where(closed, mark, KM), decay="exponential", beta=beta)
    assert_allclose(model.beta, expected.beta)


def test_such_a_cost_stands_if_people_paid_it():
    with pytest.warns(MigcoreWarning, match="people moved there"):
        assert calibrate(T, np.where(T == 4, 99_999, KM)).flows[4, 0] > 0


def test_unobserved_pairs_are_counted():
    flows = T.copy()
    flows[[0, 0, 4, 1], [3, 4, 0, 1]] = np.nan
    model = calibrate(flows, KM)
    assert (model.unobserved, round(model.beta, 2)) == (3, 2.02)
    assert "3 unobserved pair(s)" in model.summary()
    assert calibrate([flows, T], KM).unobserved.tolist() == [3, 0]


@pytest.mark.parametrize("seed", range(40))
def test_no_finite_optimum_is_not_put_down_to_too_few_sweeps(seed):
    flows, km, _ = sparse_system(seed, size=7)
    with collect_warnings() as warnings:
        try:
            model = calibrate(flows // 2, km, beta="origin")
        except InfeasibleError as error:
            warnings.append(str(error))
        else:
            assert f"origins {np.flatnonzero(np.isnan(model.beta))[0]}" in warnings[0].replace("origin ", "origins ")
    assert any(words in warnings[0] for words in ("no finite optimum", "No finite β", "cannot be estimated"))
