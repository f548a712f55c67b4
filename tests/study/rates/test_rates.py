"""Births, deaths and international migration, from counts to cohorts."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from migcore import project
from migcore.schedules import FUNDAMENTAL, evaluate
from migcore.study._rates._ages import cohort_sums
from migcore.study._rates._mortality import Mortality
from tests.studies import AGES, ZONES, long


@pytest.fixture
def still(tables):
    """The small study with nobody moving."""
    return tables | {"flows": tables["flows"].assign(flow=0)}


def test_constant_mortality_gives_exponential_survival(still, result_of):
    result = result_of(still)
    assert_allclose(result.population[1, :, 1:-1], 1000 * np.exp(-0.05))
    assert_allclose(result.population[1, :, -1], 2000 * np.exp(-0.05))
    assert_allclose(result.births.sum("sex"), 5 * 0.06 * 7 * (1000 + 1000 * np.exp(-0.05)) / 2)
    assert_allclose(result.births.sel(sex="M") / result.births.sel(sex="F"), 1.05)


def test_deaths_by_age_at_death_are_not_deaths_by_cohort():
    """A stationary population stays so with the conversion. Without it, far too many die."""
    rates = 5e-5 * np.exp(0.09 * (np.arange(0, 90, 5) + 2.5))
    survivors = 1000 * np.exp(-5 * np.cumsum([0, *rates[:-1]]))
    deaths = survivors - [*survivors[1:], 0]
    stationary, rates = (deaths / rates)[None, :, None], rates[None, :, None]

    def one_step(survival):
        return project(stationary, survival=survival, fertility=0, steps=1, age_width=5).population[1]

    hazards = Mortality(np.repeat(rates, 2, axis=1), np.zeros((1, 1))).hazards(5)
    assert_allclose(one_step(np.exp(-cohort_sums(hazards)))[:, 1:-1], stationary[:, 1:-1])
    assert one_step(np.exp(-5 * rates))[0, -2, 0] < 0.95 * stationary[0, -2, 0]


def test_the_study_gives_each_cohort_half_of_a_groups_mortality(still, result_of):
    still["deaths"]["deaths"] = np.where(still["deaths"].age == 40, 1.0, 0.0)
    lost = 1000 - result_of(still).population[1, 0, :, 0]
    assert_allclose(lost.sel(age=[35, 40, 45, 50]), [0, 2.5, 2.5, 0], atol=0.01)


@pytest.mark.parametrize(
    "groups", [[0, 1, *range(5, 100, 5)], [0, 20, 65], [0, 18, 26, 87]], ids=["finer", "wider", "cutting"]
)
def test_any_age_groups_of_deaths_give_the_same_rates(still, result_of, groups):
    expected = result_of(still).population
    # The open group of population counts as ten years, or runs ten years past the last of deaths.
    top = max(groups[-1], 85) + 10
    people_below = np.interp([*groups, top], [0, 85, top], [0, 17_000, 18_000])
    counts = dict(zip(groups, 0.02 * np.diff(people_below), strict=True))
    still["deaths"] = long("deaths", lambda rows: rows.age.map(counts), zone=ZONES, year=[2020], age=groups)
    assert_allclose(result_of(still).population, expected)


@pytest.mark.parametrize("groups", [[15], [15, 30], [0, 20, 40]])
def test_mothers_in_open_groups_are_15_to_49(still, result_of, groups):
    """Only those who are 15 to 49 at either end of a step can have a child in it."""
    counts = dict(zip(groups, 12 * np.diff([15, *groups[1:], 50]), strict=True))
    still["births"] = long("births", lambda rows: rows.age.map(counts), zone=ZONES, year=[2020], age=groups)
    still["deaths"]["deaths"] = 0
    still["population"].loc[~still["population"].age.between(10, 45), "population"] = 5000
    assert_allclose(result_of(still).births.sum("sex"), 5 * 420)


def test_the_childs_sex_gives_the_sex_ratio(tables, result_of):
    tables["births"] = pd.concat(
        [tables["births"].assign(sex="F", births=25), tables["births"].assign(sex="M", births=35)]
    )
    births = result_of(tables).births
    assert_allclose(births.sel(sex="M") / births.sel(sex="F"), 1.4)


def test_a_study_may_leave_out_sex(still, result_of):
    expected = result_of(still).population.sum("sex")
    still["population"] = (
        still["population"].groupby(["zone", "year", "age"], sort=False).population.sum().reset_index()
    )
    assert_allclose(result_of(still).population.sel(sex="all"), expected)


def test_infants_listed_apart_are_merged_into_their_group(tables, result_of):
    expected, rows = result_of(tables).population, tables["population"]
    young = rows[rows.age == 0]
    tables["population"] = pd.concat(
        [young.assign(population=150), young.assign(age=1, population=850), rows[rows.age > 0]]
    )
    assert_allclose(result_of(tables).population, expected)


@pytest.mark.parametrize(("years", "chosen"), [([2010, 2015, 2025], 2015), ([2022, 2030], 2022), ([2020, 2021], 2020)])
def test_rates_come_from_the_latest_year_up_to_the_base_else_the_next(still, result_of, years, chosen):
    still["deaths"] = pd.concat(still["deaths"].assign(year=year, deaths=year - 2000) for year in years)
    earlier = still["population"].assign(year=2015, population=500)
    still["population"] = pd.concat([earlier, still["population"].assign(year=2040), still["population"]])
    result = result_of(still, base_year=2020)
    people = 500 if chosen == 2015 else 1000
    assert_allclose(result.population[1, :, 5], 1000 * np.exp(-5 * (chosen - 2000) / people))
    assert f"deaths are its counts for {chosen} over the population of {chosen}" in result.assumptions


def test_international_migrants_without_ages_follow_the_schedule(still, result_of):
    still["deaths"]["deaths"] = 0
    still["international"] = pd.DataFrame(
        {"zone": ["01", "C"], "year": 2020, "immigrants": [100, 0], "emigrants": [0, 36]}
    )
    result = result_of(still)
    assert_allclose(result.immigrants.sum("sex")[0], [500, 0, 0, 0])
    assert_allclose(result.emigrants.sum("sex")[0], [0, 0, 180, 0], rtol=0.05)
    schedule = evaluate(np.arange(0.25, 95, 0.5), FUNDAMENTAL).reshape(19, 10).mean(axis=1)
    schedule = np.append(schedule[:17], schedule[17:].mean())  # The open group counts as ten years.
    gained = result.population[1, 0, 1:-1, 0] - 1000
    assert_allclose(gained, 250 * (schedule[:-2] + schedule[1:-1]) / 2 / schedule.sum())


def test_more_emigrants_than_people_are_capped_and_reported(tables, result_of):
    rows = long("emigrants", lambda rows: (rows.zone == "C") * 1e5, zone=ZONES, year=[2020], age=AGES)
    result = result_of(tables | {"international": rows.assign(immigrants=0)}, years=20)
    assert result.population.min() >= 0
    assert "emigrants outnumber the people in C" in result.assumptions


def test_an_empty_zone_takes_national_rates_and_can_fill_up(still, result_of):
    tables = still
    tables["population"].loc[tables["population"].zone == "D", "population"] = 0
    tables["births"]["births"] = 0
    tables["international"] = pd.DataFrame({"zone": ["D"], "year": 2020, "immigrants": [100], "emigrants": [0]})
    result = result_of(tables, years=10).sel(zone="D")
    assert result.immigrants.sum() == pytest.approx(1000)
    assert result.population[2].sum() == pytest.approx(100 * (1 - np.exp(-0.1)) / 0.01, rel=1e-4)
    assert "whole area's rate of deaths, in place of their own 360: in D" in result.assumptions
