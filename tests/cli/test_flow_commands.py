import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from migcore import calibrate, zones
from tests import sources
from tests.studies import flow_study, write


@pytest.fixture
def tables(rng, tmp_path):
    tables = flow_study(rng)
    write(tmp_path / "study", tables)
    return tables


def expected(tables, year, **options):
    flows = sources.square(tables["flows"].query(f"year == {year}"), "flow").to_numpy()
    return calibrate(flows, zones.distances(x=tables["zones"].x.values, y=tables["zones"].y.values), **options)


def test_calibrates_the_last_year_with_the_coordinates_beside_the_table(command, tables):
    status, printed, errors = command("calibrate study/flows.csv")
    assert (status, errors) == (0, "")
    assert expected(tables, 2005).summary() in printed


def test_writes_a_series_of_betas_by_zone(command, tables):
    assert command("calibrate study --by year --beta destination --out betas.csv")[0] == 0
    betas = pd.read_csv("betas.csv", dtype={"destination": str}).set_index(["year", "destination"])
    assert_allclose(betas.beta[2001], expected(tables, 2001, beta="destination").beta, rtol=1e-7)
    assert betas.index[0] == (2000, "00")


def test_a_free_side_takes_the_population(command, tables):
    printed = command("calibrate study --constraint origin --year 2000")[1]
    masses = tables["population"].query("year == 2000").population.values
    assert expected(tables, 2000, constraint="origin", destination_mass=masses).summary() in printed


def test_takes_costs_and_classes_from_a_table_and_a_blank_as_unobserved(command, tables):
    rows = tables["flows"].query("year == 2005").drop(columns="year").astype({"flow": float})
    gap = abs(rows.origin.astype(int) - rows.destination.astype(int))
    rows.iloc[0, 2] = np.nan
    rows.to_csv("moves.csv", index=False)
    costs = rows.assign(cost=gap, **{"class": gap % 2})
    costs[rows.origin < rows.destination].to_csv("miles.csv", index=False)
    assert command("calibrate moves.csv --costs miles.csv --classes --out betas.csv")[0] == 0
    flows, cost = rows.pivot(index="origin", columns="destination", values="flow"), sources.square(costs, "cost")
    assert_allclose(pd.read_csv("betas.csv").beta, calibrate(flows, cost, classes=cost % 2).beta)


def test_finds_distances_and_masses_in_the_austrian_table(command):
    printed = command(f"calibrate {sources.dataset('austria-nuts2')} --constraint none --decay exponential")[1]
    assert "β = 0.006205448" in printed
    assert "origin mass 0.8638678" in printed


def test_backtest_prints_both_leagues(command, tables):
    status, printed, errors = command("backtest study --base-year 2002 --target-year 2005 --exclude 01,02")
    assert (status, errors) == (0, "")
    assert all(text in printed for text in ("6 zones: forecasts of 2005 from 2002", "Trend in rates", "Blend"))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("calibrate nothing.csv", "does not exist"),
        ("calibrate study --year 1990", "has no year 1990"),
        ("calibrate study --by age", "no column age"),
        ("calibrate study --by zone", "--by is 'zone'"),
        ("calibrate study --classes", "needs a column class"),
        ("calibrate study --zones study/population.csv", "no costs or coordinates"),
        ("calibrate study --out study/population.csv", "one of the study's tables"),
        ("backtest study --base-year 2005 --target-year 2002", "must be after"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(command, tables, line, message):
    status, printed, errors = command(line)
    assert (status, printed, errors.count("\n")) == (2, "", 1)
    assert message in errors
