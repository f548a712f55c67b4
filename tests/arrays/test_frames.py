"""Data in the forms in which people hold it."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import migcore
from migcore import InputError, MigcoreWarning, accounts, balance, calibrate, flows, markov, zones
from migcore.cohorts import measures
from tests.cases import KM, T

ZONES = list("abcde")
PEOPLE = pd.Series([9000.0, 8000, 7000, 6000, 5000], ZONES)
SPARSE = np.where(T > 5, T, 0)


def square(values):
    return pd.DataFrame(values, ZONES, ZONES)


def long(values, name="flow", keys=("origin", "destination")):
    rows = square(values).rename_axis(index=keys[0], columns=keys[1]).stack().rename(name).reset_index()
    return rows[rows[name] != 0].sample(frac=1, random_state=0)


def polars(frame):
    return pl.DataFrame({name: column.tolist() for name, column in frame.items()})


FORMS = {
    "long": long,
    "other names": lambda values: long(values, "n", ("from", "to")).iloc[:, ::-1],
    "unknown names": lambda values: long(values).set_index(["origin", "destination"]).flow.rename_axis([None, None]),
    "with names and a year": lambda values: long(values).assign(year=2020, origin_name=lambda rows: rows.origin * 2),
    "series": lambda values: long(values).groupby(["destination", "origin"]).flow.sum(),
    "one column": lambda values: long(values).groupby(["origin", "destination"]).sum(),
    "labels in a column": lambda values: square(values).reset_index(),
    "long polars": lambda values: polars(long(values)),
    "lazy polars": lambda values: polars(long(values)).lazy(),
    "square polars": lambda values: polars(square(values).iloc[::-1, ::-1]),
}
CALLS = {
    "balance": lambda matrix: balance(matrix, PEOPLE, PEOPLE).flows,
    "calibrate": lambda matrix: calibrate(matrix, square(KM)).flows,
    "transition_matrix": lambda matrix: markov.transition_matrix(matrix, PEOPLE),
    "describe": lambda matrix: flows.describe(matrix).net,
    "blend": lambda matrix: flows.distribute(matrix, PEOPLE, PEOPLE, method="blend", cost=square(KM)),
    "goodness_of_fit": lambda matrix: pd.Series(flows.goodness_of_fit(matrix, square(T)).srmse),
    "kinematic": lambda matrix: markov.kinematic(PEOPLE, matrix, 2),
    "accounts": lambda matrix: accounts.build(PEOPLE, matrix, PEOPLE / 50, PEOPLE / 60).end_population,
    "aggregate_flows": lambda matrix: zones.aggregate_flows(matrix, dict(zip(ZONES, "xxyyy", strict=True))),
}


@pytest.mark.parametrize(
    ("call", "form"), [(call, form) for call in CALLS for form in FORMS if (call, form) != ("balance", "square polars")]
)
def test_every_form_is_the_same_matrix(call, form):
    """A seed's rows need not be its columns, so a square with no row labels is no labelled seed."""
    expected = CALLS[call](square(SPARSE))
    assert_allclose(CALLS[call](FORMS[form](SPARSE)).reindex_like(expected), expected, rtol=1e-6)


def test_groupby_sums_are_totals_though_nobody_left_one_zone():
    rows = long(T * [[1], [1], [0], [1], [1]])
    totals = [rows.groupby(side).flow.sum() for side in ("origin", "destination")]
    assert_allclose(balance(rows, *totals).flows, T * [[1], [1], [0], [1], [1]])
    fitted = calibrate(rows, square(KM))
    assert_allclose(fitted.predict(*totals), fitted.flows)
    assert calibrate(rows, square(KM).drop("c")).beta == pytest.approx(fitted.beta)


def test_one_table_has_both_flows_and_costs():
    rows = long(T).merge(long(KM, "distance"))
    assert calibrate(rows, rows).beta == pytest.approx(1.959455, abs=1e-6)


def test_years_in_a_long_table_are_a_batch():
    rows = pd.concat([long(T).assign(year=2020), long(SPARSE).assign(year=2021)])
    assert_allclose(flows.describe(rows).outflow.loc[[2020, 2021]], [T.sum(axis=1), SPARSE.sum(axis=1)])


def test_a_plain_array_beside_a_long_table_whose_order_is_in_doubt():
    with pytest.warns(MigcoreWarning, match="cost has no labels.*sorted order"):
        calibrate(long(T), KM)
    assert calibrate(long(T).sort_index(), KM).beta == pytest.approx(1.959455, abs=1e-6)


@pytest.mark.parametrize(
    ("matrix", "cost", "message"),
    [
        (pd.concat([long(T), long(T)[:1]]), square(KM), "more than once"),
        (square(T), long(KM)[1:].rename(columns={"flow": "km"}), "cost is NaN at origin"),
        (long(T).rename(columns={"flow": "men"}).assign(women=1), square(KM), "several columns of numbers: men, women"),
        (long(T).replace({"origin": {"a": None}}), square(KM), "no origin|more than once"),
    ],
)
def test_refusals(matrix, cost, message):
    with pytest.raises(InputError, match=message):
        calibrate(matrix, cost)


def test_a_population_and_its_rates_as_long_tables(rng):
    labels = {"sex": ["F", "M"], "age": ["0-29", "30-59", "60+"], "zone": ZONES}
    people, survival = (xr.DataArray(rng.uniform(0.5, 1, (2, 3, 5)), labels) for _ in range(2))
    chain = markov.transition_matrix(square(SPARSE), PEOPLE)
    rates = {"fertility": [[0], [0.05], [0]], "steps": 2, "age_width": 30}
    expected = migcore.project(people, survival=survival, migration=chain, **rates).population
    rows = people.to_dataframe("population").reset_index().sample(frac=1, random_state=0)
    for table in rows, polars(rows), people.to_series().unstack("zone"), people.to_series().unstack("age"):
        result = migcore.project(table, survival=survival.T.to_series(), migration=long(chain.values), **rates)
        assert_allclose(result.population, expected)
    with pytest.raises(InputError, match="survival is NaN at sex 'F', age '0-29', zone 'a'"):
        migcore.project(rows, survival=survival.to_series()[1:], **rates)
    by_zone = measures.life_table(survival[0].to_series() / 50, age_width=30).expectancy
    assert_allclose(by_zone, measures.life_table(survival[0].values / 50, age_width=30).expectancy)


def test_ipf_of_a_long_table_by_the_names_of_its_columns():
    rows = pd.concat([long(T).assign(sex="F"), long(SPARSE).assign(sex="M")])
    margins = {keys: rows.groupby(list(keys)).flow.sum() for keys in (("origin", "destination"), ("sex", "origin"))}
    table = migcore.ipf(rows.assign(flow=1), margins).table
    assert_allclose(table.sum("sex").transpose("origin", "destination"), T + SPARSE)


def test_each_member_of_a_list_is_read_as_it_would_be_alone():
    shuffled = square(SPARSE).iloc[[2, 0, 4, 1, 3], ::-1]
    expected = [calibrate(each, KM).beta for each in (T, SPARSE)]
    for members in [square(T), shuffled], [long(T), long(SPARSE)], (square(T), polars(long(SPARSE))):
        assert_allclose(calibrate(members, square(KM)).beta, expected)
    masked = [np.ma.masked_less(each, 6) for each in (T, T.T)]
    assert_allclose(calibrate(masked, KM).beta, [calibrate(each, KM).beta for each in masked])
    assert_allclose(flows.describe([row for _, row in shuffled.iterrows()]).net, flows.describe(shuffled).net)
    forecast = flows.forecast([square(T), shuffled], PEOPLE, PEOPLE)
    assert_allclose(forecast, flows.forecast([T, SPARSE], PEOPLE, PEOPLE))


def test_keys_that_name_a_zone_between_them_stay_one_axis():
    counties = PEOPLE.set_axis(pd.MultiIndex.from_arrays([list("xxyyy"), ZONES], names=["state", "county"]))
    assert flows.totals.scale_to(counties, 2 * counties).index.equals(counties.index)
