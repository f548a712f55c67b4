"""Whatever form a made-up country's tables take, a run gives back what then happens to it."""

import numpy as np
import pytest

from migcore.study import backtest
from tests import sources
from tests.worlds import FIVE_YEAR_AGES, SINGLE_AGES, WIDE_BANDS, grouped, table, world

seeds = pytest.mark.parametrize("seed", [0, 1, 9])  # Of the first 120, 9 is the hardest on five-year groups.
AT_END = {"tables": {name: {"age_at": "end"} for name in ("flows", "international")}}


@pytest.fixture
def projected(result_of):
    return lambda tables, **options: result_of(tables, years=25, shrink=False, **options).population.values[-1]


def worst_total(ours, truth):
    return 100 * np.abs(ours.sum(axis=(0, 1)) / truth.sum(axis=(0, 1)) - 1).max()


def worst_cells(ours, truth):
    return 100 * (np.abs(ours - truth).sum(axis=(0, 1)) / truth.sum(axis=(0, 1))).max()


@seeds
@pytest.mark.parametrize(
    ("ages", "margins", "most"), [(SINGLE_AGES, False, 0.5), (FIVE_YEAR_AGES, False, 1.5), (FIVE_YEAR_AGES, True, 2)]
)
def test_each_zones_total(projected, seed, ages, margins, most):
    country = world(seed)
    assert worst_total(projected(country.tables(ages, margins=margins)), country.future(25, ages)) < most


@seeds
@pytest.mark.parametrize("margins", [False, True])
@pytest.mark.parametrize("earlier", [False, True])
def test_students_in_wide_bands_do_not_age_in_place(projected, seed, margins, earlier):
    country = world(seed)
    tables = country.tables(SINGLE_AGES, flow_ages=WIDE_BANDS, margins=margins, earlier=earlier)
    assert worst_cells(projected(tables), country.future(25, SINGLE_AGES)) < 5


@seeds
def test_centenarians_from_deaths_that_are_open_at_85(projected, seed):
    country, ages = world(seed), list(range(101))
    ours = projected(country.tables(ages, death_ages=[0, 1, *range(5, 90, 5)]))
    assert np.abs(ours[:, -1] / country.future(25, ages)[:, -1] - 1).max() < 0.05


def test_soldiers_are_found_though_the_migrants_have_no_sexes(projected):
    country = world(0, soldiers=0.3)
    tables = country.tables(SINGLE_AGES, flow_ages=WIDE_BANDS, margins=True, earlier=True)
    tables["migrants_by_age"] = tables["migrants_by_age"].groupby(["zone", "year", "age"]).sum(True).reset_index()
    women, men = projected(tables)[:, 24:42, -1]
    true_women, true_men = country.future(25, SINGLE_AGES)[:, 24:42, -1]
    assert np.ptp(true_men / true_women) > 0.8
    assert np.abs(men / women - true_men / true_women).max() < 0.1


def test_ages_at_the_end_of_the_year(projected):
    country = world(0)
    tables, truth = country.tables(SINGLE_AGES, age_at="end"), country.future(25, SINGLE_AGES)
    assert worst_cells(projected(tables, scenario=AT_END), truth) < 0.5
    assert worst_cells(projected(tables), truth) > 2


def test_the_ons_file_needs_no_option(projected):
    tables = world(0).tables(SINGLE_AGES, age_at="end")
    expected = projected(tables, scenario={"tables": {"flows": {"age_at": "end"}}})
    headings = {"origin": "OutLA", "destination": "InLA", "age": "Age", "sex": "Sex", "flow": "Moves"}
    tables["flows"] = tables["flows"].drop(columns="year").rename(columns=headings)
    assert worst_cells(projected(tables), expected) < 1e-9


@pytest.mark.parametrize("stayers", [False, True])
@pytest.mark.parametrize(
    ("ages", "bands", "most"),
    [(FIVE_YEAR_AGES, FIVE_YEAR_AGES, 0.5), (SINGLE_AGES, FIVE_YEAR_AGES, 1), (SINGLE_AGES, WIDE_BANDS, 1.5)],
)
def test_a_five_year_census(projected, ages, bands, most, stayers):
    """With its stayers listed, it may miss a fifth of the people."""
    country = world(0)
    census = table(bands, flow=country.census()).query("flow > 0")
    flows = census.assign(flow=0.8 * census.flow) if stayers else census.query("origin != destination")
    ours = projected(country.tables(ages, earlier=True) | {"flows": flows}, kind="transitions", interval=5)
    assert worst_total(ours, country.future(25, ages)) < most


def test_a_census_with_no_ages(projected):
    country = world(0)
    flows = table([0], flow=country.census()).groupby(["origin", "destination", "year"]).flow.sum().reset_index()
    tables = country.tables(SINGLE_AGES, earlier=True) | {"flows": flows.query("origin != destination")}
    assert worst_total(projected(tables, kind="transitions", interval=5), country.future(25, SINGLE_AGES)) < 1.5


def test_a_scenarios_factors(projected):
    country = world(0)
    truth = grouped(country.after(25, country.people, country.half_step_under(1.5, 2)), FIVE_YEAR_AGES)
    scenario = {"migration": {"intensity": 1.5}, "emigration": {"factor": 2}}
    assert worst_total(projected(country.tables(FIVE_YEAR_AGES), scenario=scenario), truth) < 1.5


def test_englands_university_towns_keep_their_peak(result_of):
    result = result_of(sources.dataset("england-wales-districts"), years=10)
    people = result.population.sum("sex").assign_coords(zone=result.zone_name.values)
    for town in ("Oxford", "Cambridge", "Nottingham"):
        assert 19 <= people.sel(zone=town)[-1].idxmax() <= 21
        students = people.sel(zone=town, age=[19, 20, 21]).sum("age") / people.sel(age=[19, 20, 21]).sum(
            ["age", "zone"]
        )
        assert students[-1] / students[0] == pytest.approx(1, abs=0.1)


def test_what_happened_in_england_and_wales():
    scores = backtest(sources.dataset("england-wales-history"), base_year=2014, target_year=2022).population
    assert scores.zone_error["Multiregional"] <= 3.5


def test_what_happened_in_bavaria_which_has_no_flows():
    result = backtest(sources.dataset("bavaria-districts"), base_year=2005, target_year=2010, average_years=5)
    assert abs(result.population.total_error["Multiregional"]) <= 2
    assert result.failures == {"Flows": "The study has no flows."}
