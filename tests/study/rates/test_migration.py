"""Flows, from counts to probabilities, and what a run finds out about them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from migcore import InputError, calibrate
from migcore.markov import intervals
from migcore.study._rates import _bands
from tests import naive, sources
from tests.studies import AGES, ZONES, long


@pytest.fixture
def level_schedule(monkeypatch):
    """Flows with no ages are then the same at every age, as those of one age group are."""
    monkeypatch.setattr(_bands, "migration_schedule", np.ones_like)


def by_age(function, ages=AGES, **more):
    rows = long("flow", function, origin=ZONES, destination=ZONES, year=[2020], age=ages, **more)
    return rows[rows.origin != rows.destination]


def matrix(rows, column="flow"):
    return rows.pivot_table(column, "origin", "destination", "sum", 0).loc[ZONES, ZONES].to_numpy(float)


@pytest.mark.parametrize("interval", [1, 4])
def test_a_rate_of_moves_gives_one_minus_its_exponential(tables, result_of, interval):
    tables["flows"] = by_age(lambda rows: (rows.origin == "01") * (rows.destination == "C") * 200 * interval)
    adults = result_of(tables, interval=interval).population[1, :, 1:-1] / (1000 * np.exp(-0.05))
    assert_allclose(adults.sel(zone="01"), np.exp(-0.5))
    assert_allclose(adults.sel(zone="C"), 2 - np.exp(-0.5))


def test_each_age_and_sex_keeps_its_own_destinations(tables, result_of):
    def flow(rows):
        favourite = np.where((rows.age >= 60) & (rows.sex == "M"), "D", "C")
        return (rows.origin == "01") * (rows.destination == favourite) * 50

    gained = result_of(tables | {"flows": by_age(flow, sex=["F", "M"])}).population[1].sel(zone="D") > 1000
    assert gained.sel(age=slice(5, 80)).values.tolist() == [[False] * 16, [False] * 11 + [True] * 5]


def test_flows_without_ages_peak_in_the_twenties(tables, result_of):
    tables["flows"]["flow"] = (tables["flows"].origin == "01") * 10
    result = result_of(tables)
    assert result.population[1, 0, 1:, 0].idxmin() == 25
    assert result.internal_out.sum() == pytest.approx(150, rel=0.1)
    assert "keep their people: Ynys Môn (NA), Cc (C), D" in result.assumptions


def test_transitions_come_back_exactly_from_their_own_starting_population(tables, result_of, rng):
    tables["flows"] = by_age(lambda rows: rng.integers(0, 90, len(rows)), AGES[1:], sex=["F", "M"]).assign(year=2025)
    tables["international"] = pd.DataFrame({"zone": ZONES, "year": 2020, "immigrants": 0, "emigrants": 500})
    tables["births"]["births"] = 0
    result = result_of(tables, kind="transitions", interval=5)
    assert_allclose(result.internal_out.sum("sex")[0], matrix(tables["flows"]).sum(axis=1))
    assert_allclose(result.internal_in.sum("sex")[0], matrix(tables["flows"]).sum(axis=0))


@pytest.mark.parametrize("interval", [1, 2, 10])
def test_transitions_over_another_interval_compound(tables, result_of, interval):
    tables["deaths"]["deaths"] = 0
    tables["flows"] = by_age(lambda rows: (rows.origin == "01") * (rows.destination == "C") * 200, AGES[2:])
    stayed = result_of(tables, kind="transitions", interval=interval).population[1, :, 3:-3, 0]
    assert_allclose(stayed, 1000 * 0.9 ** (5 / interval))


@pytest.mark.parametrize("mobility", [None, 0.15])
@pytest.mark.parametrize("interval", [1, 3, 5, 10])
@pytest.mark.parametrize("form", ["4-D", "factored"])
@pytest.mark.usefixtures("level_schedule")
def test_transitions_are_converted_as_a_whole_matrix(tables, result_of, interval, mobility, form):
    tables["deaths"]["deaths"], pairs = 0, tables["flows"].set_index(["origin", "destination"]).flow / 3
    observed = matrix(tables["flows"]) / 6000
    # One group of all ages, so that every cohort has the same chances.
    tables["flows"] = (pairs * 18).reset_index().assign(year=2020, **({"age": 0} if form == "4-D" else {}))
    step = intervals.convert(observed + np.diag(1 - observed.sum(axis=1)), interval, 5, mobility=mobility).matrix
    result = result_of(tables, kind="transitions", interval=interval, mobility=mobility, shares="observed")
    assert_allclose(result.population[1, 0, 1:-1], [1000 * step.sum(axis=0)] * 16, rtol=1e-7)


@pytest.mark.parametrize("form", ["4-D", "factored"])
@pytest.mark.usefixtures("level_schedule")
def test_five_year_transitions_serve_single_years_of_age(tables, result_of, form):
    tables["population"] = long("population", lambda rows: 100.0, zone=ZONES, year=[2020], age=range(60))
    tables["deaths"]["deaths"] = 0
    rows = by_age(lambda rows: 600.0 * (rows.origin + rows.destination).isin(["01NA", "NAC"]), [0])
    rows = rows if form == "4-D" else rows.drop(columns="age")
    result = result_of(tables | {"flows": rows}, years=1, kind="transitions", interval=5, shares="observed")
    assert result.population[1, 0, 30, 0] == pytest.approx(100 * 0.9**0.2, rel=5e-4)
    assert "have no exact root" in result.assumptions
    assert "understates migration" in result.assumptions


def test_mobility_is_for_transitions(tables, result_of):
    with pytest.raises(InputError, match="these flows are moves"):
        result_of(tables, mobility=0.2)
    with pytest.raises(InputError, match="mobility is 20"):
        result_of(tables, kind="transitions", mobility=20)


def test_flows_that_look_like_transitions_must_be_declared(tables, result_of):
    stayers = pd.concat([tables["flows"], tables["flows"][:1].assign(destination="01")])
    expected = result_of(tables).population
    assert_allclose(result_of(tables | {"flows": stayers}, kind="moves").population, expected)
    with pytest.raises(InputError, match=r"stayers on the diagonal.*kind="):
        result_of(tables | {"flows": stayers})
    tables["flows"] = by_age(lambda rows: (rows.age >= 5) * 1)
    with pytest.raises(InputError, match=r"nobody under five.*kind="):
        result_of(tables)
    with pytest.raises(InputError, match="with interval"):
        result_of(tables, kind="transitions")


def test_more_people_cannot_leave_than_there_were(tables, result_of):
    tables["flows"].loc[0, "flow"] = 50_000
    with pytest.raises(InputError, match=r"50,230 people leave 01, which had 35,6\d\d"):
        result_of(tables, kind="transitions")
    assert "moves out outnumber the people in [b]Aa (01)" in result_of(tables).assumptions


def test_equilibrium_balances_the_all_age_rates(tables, result_of):
    rates = matrix(tables["flows"]) / 36_000
    assert_allclose(result_of(tables).equilibrium, naive.stationary(rates + np.diag(1 - rates.sum(axis=1))))


def test_an_isolated_zone_keeps_its_share(tables, result_of):
    result = result_of(tables | {"flows": tables["flows"].query("origin != 'D' and destination != 'D'")})
    assert result.equilibrium.sel(zone="D") == pytest.approx(0.25)
    assert "equilibrium is that of the base population" in result.assumptions


def test_costs_come_before_latitudes_and_those_before_x_and_y(tables, result_of, rng):
    flows, zones = matrix(tables["flows"]), tables["zones"]
    planar = np.hypot(*(zones[column].to_numpy()[:, None] - zones[column].to_numpy() for column in "xy"))
    assert result_of(tables).beta == pytest.approx(calibrate(flows, planar).beta)
    zones["lat"], zones["lon"] = 0.0, [179, -179, 170, -100]
    degrees = np.abs(np.subtract.outer([179, 181, 170, 260], [179, 181, 170, 260]))
    assert result_of(tables).beta == pytest.approx(calibrate(flows, degrees).beta)
    one_way = tables["flows"].query("origin < destination")[["origin", "destination"]].assign(cost=rng.uniform(1, 9, 6))
    costs = (
        one_way.pivot(index="origin", columns="destination", values="cost")
        .reindex(index=ZONES, columns=ZONES)
        .fillna(0)
    )
    result = result_of(tables | {"costs": one_way})
    assert result.beta == pytest.approx(calibrate(flows, (costs + costs.T).to_numpy()).beta)
    assert_allclose(result.fitted_flows.sum("origin"), result.flows.sum("origin"))


def test_a_run_goes_on_where_beta_cannot_be_found(tables, result_of):
    tables["zones"].loc[2, "x"] = np.nan
    assert "no coordinates for C" in result_of(tables).assumptions
    tables["costs"] = tables["flows"][["origin", "destination"]].assign(cost=1)
    result = result_of(tables)
    assert "β cannot be estimated" in result.assumptions
    assert "beta" not in result.attrs


def test_england_and_wales_give_back_what_went_in(result_of):
    result = result_of(sources.dataset("england-wales-districts"), years=2)
    assert result.population.shape == (3, 2, 91, 335)
    assert result.beta == pytest.approx(1.6162887, abs=5e-8)
    first = result.isel(step=0).sum("sex")
    for name, stem, column, key, year, expected, tolerance in [
        ("births", "births", "births", "zone", 2018, 1, 0.01),
        ("deaths", "deaths", "deaths", "zone", 2014, 1, 0.015),
        ("immigrants", "international", "immigrants", "zone", 2014, 1, 1e-9),
        ("emigrants", "international", "emigrants", "zone", 2014, 1, 0.015),
        ("internal_out", "flows", "flow", "origin", 2018, 0.95, 0.005),
        ("internal_in", "flows", "flow", "destination", 2018, 0.95, 0.005),
    ]:
        rows = sources.table("england-wales-districts", stem)
        counted = rows[rows.year == year].groupby(key)[column].sum()[result.zone.values]
        assert first[name].sum() / counted.sum() == pytest.approx(expected, abs=tolerance), name
        assert np.corrcoef(first[name], counted)[0, 1] > 0.995, name


def test_blended_shares_change_the_pattern_and_keep_the_totals(tables, result_of):
    tables["flows"] = tables["flows"].query("origin != '01' or destination != 'C'")
    blended, observed = result_of(tables), result_of(tables, shares="observed")
    assert "by a blend" in blended.attrs["assumptions"]
    assert "by a blend" not in observed.attrs["assumptions"]
    assert_allclose(blended.internal_out, observed.internal_out, rtol=1e-3)
    assert_allclose(blended.internal_in, observed.internal_in, rtol=0.02)
    assert not (blended.internal_in == observed.internal_in).any()
