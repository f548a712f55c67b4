"""Wide bands, infants, the oldest old and special populations."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from migcore.study import check
from migcore.study._config import Scenario, report_nothing
from migcore.study._stages import prepare
from migcore.study._tables._study import open_study
from tests.studies import ZONES, long, write
from tests.worlds import SINGLE_AGES, WIDE_BANDS, grouped, world

YEARS = np.arange(101)


@pytest.fixture
def rates_of(tmp_path):
    def call(tables):
        scenario = Scenario(write(tmp_path, tables))
        return prepare(open_study(tmp_path, None, scenario), scenario, 1, 10**8, report_nothing).plan.rates

    return call


def one_zone(people, deaths, death_ages, births=None, birth_ages=(15,)):
    """From counts by single years of age."""

    def rows(name, counts, ages):
        return pd.DataFrame({"zone": "A", "year": 2020, "age": ages, name: np.add.reduceat(counts, ages)})

    return {
        "population": rows("population", people, list(range(len(people)))),
        "deaths": rows("deaths", deaths, list(death_ages)),
        "births": rows("births", 0 * people if births is None else births, list(birth_ages)),
    }


def test_bands_of_births_and_deaths_are_split_smoothly_and_keep_their_counts(rates_of):
    people = 1e5 * np.exp(-((YEARS / 85) ** 6))
    mortality = 2e-4 + 1e-5 * np.exp(0.105 * YEARS)
    fertility = np.exp(-0.5 * ((YEARS - 27) / 5.5) ** 2) / 8 * (YEARS >= 15) * (YEARS < 50)
    tens, fives = range(0, 101, 10), range(15, 50, 5)
    rates = rates_of(one_zone(people, people * mortality, tens, people * fertility, fives))
    assert_allclose(rates.mortality.by_age[0, :100, 0], mortality[:100], rtol=0.04)
    level = np.repeat(fertility[15:50].reshape(7, 5).mean(axis=1), 5)
    assert np.abs(rates.fertility.rates[:, 0] - fertility).sum() < np.abs(level - fertility[15:50]).sum() / 5
    assert_allclose(
        np.add.reduceat(rates.fertility.rates[:, 0] * people, fives), np.add.reduceat(fertility * people, fives)
    )


@pytest.mark.parametrize("law", ["Gompertz", "Kannisto"])
def test_the_open_group_of_deaths_is_extended_by_the_law_that_fits(rates_of, law):
    odds = 1e-5 * np.exp(0.11 * np.arange(0.5, 130))
    mortality = odds if law == "Gompertz" else odds / (1 + odds)
    people = 1e6 * np.exp(-mortality.cumsum() + mortality / 2)
    deaths, people = (np.add.reduceat(each, YEARS) for each in (people * mortality, people))
    rates = rates_of(one_zone(people, deaths, range(0, 85, 5)))
    assert_allclose(rates.mortality.by_age[0, 80:, 0], (deaths / people)[80:], rtol=0.05)
    assert rates.mortality.by_age[0, 80:, 0] @ people[80:] == pytest.approx(deaths[80:].sum())
    assert any(f"from age 80 by a {law} curve" in str(line) for line in rates.assumptions)


def test_deaths_of_all_ages_together_rise_with_age(rates_of):
    people = np.full(91, 1000.0)
    by_age = rates_of(one_zone(people, people / 100, [0])).mortality.by_age[0, :, 0]
    assert by_age @ people == pytest.approx(910)
    assert by_age[80] / by_age[50] > 10


@pytest.mark.parametrize("width", [1, 5])
@pytest.mark.parametrize("death_ages", [[0, 1, 5, 10], [0, 5, 10]], ids=["age 0 apart", "0-4"])
def test_infants_die_early(result_of, width, death_ages):
    """One in ten dies in the first weeks, and nobody later. So about nine in ten of a step's newborn see its end."""
    people, deaths, births = np.full(60, 900.0), np.zeros(60), np.zeros(60)
    people[0], deaths[0], births[30] = 910, 100, 1000
    tables = one_zone(people, deaths, death_ages, births, [15, 30, 35])
    tables["population"] = tables["population"].assign(age=lambda rows: rows.age // width * width)
    tables["population"] = tables["population"].groupby(["zone", "year", "age"]).sum().reset_index()
    result = result_of(tables, years=width)
    assert (result.population[1, 0, 0] / result.births[0, 0]).item() == pytest.approx(0.9 + 0.01 / width, abs=0.002)


def test_the_kinks_keep_each_bands_migrants(rates_of):
    country = world(0)
    rates = rates_of(country.tables(SINGLE_AGES, flow_ages=WIDE_BANDS, earlier=True))
    people = np.repeat(rates.at_risk / 2, 2, axis=1)
    counted = grouped(country.people[..., None] * country.moves, WIDE_BANDS)
    edges = 2 * np.array(WIDE_BANDS)
    assert_allclose(np.add.reduceat(rates.internal.moves.leaving * people, edges, axis=1), counted.sum(axis=3))
    assert_allclose(
        np.add.reduceat(rates.internal.moves.arrivals(people), edges, axis=1), counted.sum(axis=2), rtol=0.01
    )


def test_chance_is_not_taken_for_kinks(rng, rates_of):
    cells = {"zone": [f"Z{k}" for k in range(20)], "year": [2020]}
    tables = {
        "population": long("population", lambda rows: rng.poisson(50, len(rows)), age=range(91), **cells),
        "deaths": long("deaths", lambda rows: 1, age=[0], **cells),
        "births": long("births", lambda rows: 50, age=[15], **cells),
        "international": long("immigrants", lambda rows: 200, **cells).assign(emigrants=200),
    }
    immigrants = rates_of(tables).international.immigrants[0]
    assert np.abs(immigrants - immigrants.mean(axis=1, keepdims=True)).sum() < 0.03 * immigrants.sum()


@pytest.mark.parametrize(
    ("ages", "shared"),
    [(["18-21", "40"], [*range(18, 22), 40]), ([20, 25], range(20, 30)), ([19, 20], [19, 20]), ([19, 80], [19, 80])],
)
def test_a_special_population_is_shared_over_its_bands(result_of, ages, shared):
    """Without anybody else, the ages at which it lives are those that still have people after a step."""
    people = np.isin(YEARS, shared) * 100.0
    tables = one_zone(people, 0 * people, [0])
    counts = [400, 100] if ages[0] == "18-21" else people.sum() / 2
    tables["students"] = pd.DataFrame({"zone": "A", "age": ages, "population": counts})
    result = result_of(tables, years=3, scenario={"special": {"file": "students.csv"}})
    assert_allclose(result.population[-1, 0, :, 0], people, atol=1e-6)


def test_a_special_population_of_a_later_year_is_not_there_at_the_start(tables, result_of):
    plain = result_of(tables, years=10).population
    tables["prison"] = pd.DataFrame({"zone": ["C"], "year": 2030, "sex": "M", "age": 30, "population": 5000})
    result = result_of(tables, years=10, scenario={"special": {"file": "prison.csv"}})
    assert_allclose((result.population - plain).sum(["sex", "age", "zone"]), [0, 2500, 5000], atol=1e-6)


def test_the_self_check_names_where_a_step_departs_from_a_table(tables, tmp_path):
    """Zone C's 60-64s are three times as many as those before them, so it will soon have more deaths at 65-69."""
    for name in ("population", "deaths"):
        tables[name].loc[(tables[name].zone == ZONES[2]) & (tables[name].age == 60), name] *= 3
    tables["deaths"].loc[tables["deaths"].age == 65, "deaths"] *= 5
    found = check(write(tmp_path, tables), shrink=False).self_check.set_index("events")
    assert found.index.tolist() == ["births", "deaths", "moves out", "moves in"]
    assert found.counted["deaths"] == tables["deaths"].deaths.sum()
    assert found.furthest_zones["deaths"].startswith("Cc (+")
    assert "65-69 (+" in found.furthest_ages["deaths"]


def test_the_self_check_of_a_sound_study_is_close(tmp_path):
    found = check(write(tmp_path, world(0).tables(SINGLE_AGES, flow_ages=WIDE_BANDS, margins=True)), shrink=False)
    assert len(found.self_check) == 8
    assert found.self_check[["gap", "zone_gap", "age_gap"]].abs().max().max() < 2
