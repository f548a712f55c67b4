"""Life tables and projections that others have published."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import migcore
from migcore.cohorts import measures
from tests import rees, sources
from tests.rees import REGIONS
from tests.sources import assert_printed


def printed(name):
    return sources.published(f"rees1979_{name}", sure=True)


@pytest.fixture(scope="module")
def britain():
    return dict(zip(("people", "deaths", "births", "moves"), rees.by_age(), strict=True))


@pytest.fixture(scope="module")
def table(britain):
    return migcore.life_table(britain["deaths"], britain["moves"], age_width=5)


@pytest.fixture(scope="module")
def path(britain, table):
    start, rates = britain["people"].expand_dims(sex=["all"]), table.projection_rates("replaced")
    return migcore.project(start, fertility=britain["births"], steps=10, base_year=1970, **rates).population.sum("sex")


def test_tables_22_25_and_26_deaths_and_survivors(table):
    born_in_yh = (table.survivors.sel(birthplace="YH") * 10_000).round().T.to_series()
    assert_printed(born_in_yh, printed("table25_survivors_born_YH").loc[REGIONS], 29)
    assert_printed((table.survivors.sum("residence") * 10_000).round().T.to_series(), printed("table26_survivors"), 14)
    assert round(table.deaths.sel(age=0, birthplace="YH", residence="YH").item() * 100_000) == 2332


def test_table_27_expectancy_by_age(table):
    ours = table.expectancy_by_birthplace.sel(birthplace="YH").to_series()
    assert_printed(ours, printed("table27_expectancy_born_YH").drop("total", level=1), 0.1)


def test_tables_28_30_and_33_years_births_and_moves(britain, table):
    for name, ours, cells, totals in [
        ("table28_life_expectancy", table.life_expectancy, 0.33, 0.07),
        ("table30_net_reproduction", table.net_reproduction(britain["births"]), 0.017, 0.002),
        ("table33_net_migraproduction", table.net_migraproduction, 0.005, 0.009),
    ]:
        assert_printed(ours.matrix.to_series(), printed(name).drop("total", level=1), cells)
        assert_printed(ours.totals.to_series(), printed(name).xs("total", level=1), totals)


def test_allocations_are_as_section_3_5_describes_them(britain, table):
    children = table.net_reproduction(britain["births"])
    assert children.allocations.loc["EA", "EA"] == pytest.approx(0.41, abs=0.005)
    assert {zone for zone in REGIONS if children.allocations.loc[zone, zone] > 0.6} == {"SE", "S", "NW"}
    assert_allclose(children.by_origin((britain["births"] * britain["people"]).sum("age")).sum("birthplace"), 1)


def test_table_36_the_projection(path):
    theirs, totals = printed("table36_projection").unstack("region"), path.sum("age").to_pandas() / 1000
    gaps = (100 * (totals / theirs.loc["population_thousands"] - 1)).abs().max(axis=1)
    assert (gaps[[1975, 2000, 2020]].round(2) <= [0.05, 0.6, 1.0]).all()
    assert_printed(
        totals.sum(axis=1) / theirs.loc["population_thousands"].GB, theirs.loc["population_thousands"].GB ** 0, 2e-4
    )
    assert_printed(
        (100 * totals.div(totals.sum(axis=1), axis=0)).stack(), theirs.loc["share_percent"][REGIONS].stack(), 0.1
    )
    working = measures.age_shares(path, age_width=5).sel(age=15).to_series() * 100
    assert_printed(working, theirs.loc["percent_aged_15_64"][REGIONS].stack(), 0.5)


def test_table_37_the_components_of_growth(britain, path):
    natural = measures.crude_rate(britain["births"], path) - measures.crude_rate(britain["deaths"], path)
    flows = (britain["moves"] * path.rename(zone="origin")).sum("age")
    net = migcore.flows.describe(flows, path.sum("age")).net_rate
    theirs = printed("table37_growth_rates").unstack("region")[REGIONS]
    for name, ours, later in (
        ("natural_increase", natural, 0.62),
        ("net_migration", net, 0.33),
        ("growth", natural + net, 0.33),
    ):
        assert_printed(1000 * ours.to_series(), theirs.loc[name].stack(), later)
        assert_printed(1000 * ours.to_series(), theirs.loc[name].stack().loc[[1970]], 0.08)


def test_single_region_measures_match_rees(britain):
    """The inputs are partly estimated, and were fitted to some of these, so they check formulas and not data."""
    out, deaths = britain["moves"].sum("destination").rename(origin="zone"), britain["deaths"]
    life, mobility, totals = (
        printed(name).unstack().loc[REGIONS]
        for name in ("table17_life_expectancy", "table35_migraproduction", "age_1970_totals")
    )
    single = measures.life_table(deaths, age_width=5)
    for ours, theirs, tolerance in [
        (single.expectancy[0], life.mean_persons_five_year_groups, 0.015),
        (single.median_age, life.median_persons, 0.2),
        (measures.net_rate(out, deaths, age_width=5), mobility.single_region_NMR, 0.011),
        (measures.gross_rate(deaths, age_width=5), totals.gross_death_rate, 0.002),
        (measures.mean_age(deaths, age_width=5), totals.mean_age_death_schedule, 0.003),
        (measures.mean_age(britain["births"], age_width=5), totals.mean_age_fertility_schedule, 0.003),
    ]:
        assert_printed(ours.to_series(), theirs, tolerance)
    fertility = printed("table13_fertility_1970").unstack()
    by_age = fertility[[str(age) for age in range(15, 50, 5)]].T
    assert_printed(measures.total_fertility(by_age, age_width=5), fertility.TPFR, 0.5 + 1e-9)


@pytest.fixture
def yugoslavia():
    counts = sources.table("slovenia-yugoslavia-1961", "inputs").set_index(["age", "zone"]).to_xarray()
    out = (counts.out_migrants / counts.population).rename(zone="origin")
    moves = out.expand_dims(destination=counts.zone.values)
    return counts, migcore.life_table(counts.deaths / counts.population, moves, age_width=5)


def test_the_life_table_of_slovenia_and_the_rest_of_yugoslavia(yugoslavia):
    counts, table = yugoslavia
    expected = sources.table("slovenia-yugoslavia-1961", "expected_life_table")
    expected = expected.set_index(["quantity", "age", "origin", "destination"]).value.sort_index()
    chances = expected["transition_probability"]
    assert_printed(table.death_probabilities.to_series(), chances.xs("dead", level=2), 5e-7)
    assert_printed(table.probabilities.to_series(), chances.drop("dead", level=2), 5e-5)
    assert_printed(table.survivors.to_series() * 100_000, expected["survivors"], 0.5)
    assert_printed(table.person_years.to_series(), expected["person_years"], 5e-4)
    assert_printed(table.survivorship.to_series(), expected["survivorship"], 5e-5)
    assert_printed(
        table.birth_proportions(counts.births / counts.population).to_series(), expected["birth_proportion"], 5e-7
    )
    assert_allclose(table.expectancy_by_birthplace[0], [[65.43, 0.81], [7.58, 64.90]], atol=0.005)


def test_the_projection_of_slovenia_and_the_rest_of_yugoslavia(yugoslavia):
    counts, table = yugoslavia
    start, fertility = counts.population.expand_dims(sex=["F"]), counts.births / counts.population
    result = migcore.project(start, fertility=fertility, steps=8, base_year=1961, **table.projection_rates("replaced"))
    expected = sources.table("slovenia-yugoslavia-1961", "expected_projection").set_index(["year", "age", "zone"])
    assert_printed(result.population.sum("sex").to_series(), expected.population, 0.5)


def test_swedish_women_from_1993_to_1998():
    given = sources.table("sweden-females-1993", "inputs_and_expected")
    lived = given.person_years.to_numpy()
    survival = lived / [500_000, *lived[:-2], lived[-2] + lived[-1]]
    start, survival, fertility, net = (
        np.reshape(values, (1, -1, 1))
        for values in (given.population_1993.values, survival, given.fertility_rate.values, given.net_migrants.values)
    )
    result = migcore.project(
        start * [[[1]], [[0]]],
        survival=survival,
        fertility=fertility[0],
        net_migration=net,
        migrant_timing="split",
        steps=1,
        age_width=5,
    )
    assert result.births.sum() == pytest.approx(615_989, abs=1)  # Theirs is a sum of rounded figures.
    assert_allclose(result.population[1, 0, :, 0], given.expected_population_1998, atol=0.5, rtol=0)
