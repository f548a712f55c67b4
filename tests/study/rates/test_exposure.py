"""Every count is divided by the people who were at risk of it, and the newest figures set the totals."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from migcore import InputError
from migcore.study import check, run
from tests.studies import AGES, ZONES, long, write


@pytest.fixture
def alone(tables):
    del tables["flows"]
    return tables


def with_earlier(tables, **columns):
    return pd.concat([tables["population"], tables["population"].assign(**columns)])


def test_the_population_is_interpolated_to_a_tables_year(alone, result_of):
    alone["population"] = with_earlier(alone, year=2010, population=500)
    alone["deaths"]["year"] = 2012
    result = result_of(alone)
    assert_allclose(result.population[1, :, 5], 1000 * np.exp(-5 * 10 / 600))
    assert "over the population of 2012, interpolated between 2010 and 2020" in result.assumptions


def test_a_large_cohort_is_interpolated_at_the_age_that_it_had(result_of):
    """Its deaths are then those of the same rate as the others'."""

    def people(rows):
        return np.where(rows.year - rows.age == 1980, 1500.0, 1000.0)

    cells = {"zone": ["A"], "age": range(80)}
    tables = {
        "population": long("population", people, year=[2016, 2020], **cells),
        "deaths": long("deaths", lambda rows: 0.01 * people(rows), year=[2018], **cells),
        "births": long("births", lambda rows: 0, zone=["A"], year=[2020], age=[15]),
    }
    result = result_of(tables, years=1).population[:, 0, :, 0].values
    rates = -np.log(result[1, 31:50] / result[0, 30:49])
    assert_allclose(rates, 0.01, rtol=0.05)  # By age alone, they are out by up to a quarter.


def test_a_year_with_other_age_groups_is_still_used(alone, result_of):
    earlier = long("population", lambda rows: 4500, zone=ZONES, year=[2010], sex=["F", "M"], age=[0, 45])
    alone["population"] = pd.concat([alone["population"], earlier])
    alone["deaths"]["year"] = 2010
    assert_allclose(result_of(alone).population[1, :, 5], 1000 * np.exp(-5 * 10 / 500))


def test_a_year_that_cannot_be_used_is_named(alone, result_of):
    earlier = alone["population"].assign(year=2010)
    alone["population"] = pd.concat([alone["population"], earlier[1:], earlier.query("zone != 'C'").assign(year=2000)])
    assumptions = result_of(alone).assumptions
    assert "The population of 2010 is not used. " in assumptions
    assert "The population of 2000 is not used. It is on other zones" in assumptions


@pytest.mark.parametrize(("stayers", "share"), [(720, 0.1), (40, 0.08)], ids=["stayers", "movers within the zone"])
def test_a_census_that_missed_a_fifth_gives_its_own_denominator(tables, result_of, stayers, share):
    tables["deaths"]["deaths"] = 0
    cells = {"year": [2020], "sex": ["F", "M"], "age": AGES[1:]}
    leavers = long("flow", lambda rows: 80, origin=["01"], destination=["C"], **cells)
    diagonal = long("flow", lambda rows: stayers, origin=ZONES, **cells).assign(destination=lambda rows: rows.origin)
    result = result_of(tables | {"flows": pd.concat([leavers, diagonal])}, kind="transitions", interval=5)
    assert_allclose(result.population[1, :, 1:-1, 0], 1000 * (1 - share))


def test_transitions_cannot_be_by_age_at_the_event(tables, result_of):
    with pytest.raises(InputError, match="transitions are by age at their end"):
        result_of(tables, kind="transitions", scenario={"tables": {"flows": {"age_at": "event"}}})


@pytest.mark.parametrize("name", ["deaths", "flows"])
def test_years_with_different_age_groups_are_pooled(tables, result_of, name):
    column = "flow" if name == "flows" else name
    keys = {"origin": ZONES[:2], "destination": ZONES[2:]} if name == "flows" else {"zone": ZONES}
    fine = long(column, lambda rows: 5 + rows.age * (rows[next(iter(keys))] == "01"), year=[2020], age=AGES, **keys)
    fine[column] *= 10
    expected = result_of(tables | {name: fine}, shrink=False).population
    wide = fine.assign(year=2019, age=fine.age // 30 * 30).groupby(["year", "age", *keys]).sum().reset_index()
    result = result_of(tables | {name: pd.concat([wide, fine])}, average_years=2, shrink=False)
    assert_allclose(result.population, expected, rtol=0.003)
    assert "wider age groups in 2019" in result.assumptions


@pytest.fixture
def margins():
    rows = long("internal_out", lambda rows: rows.zone.map(ZONES.index) * 20 + 20, zone=ZONES, age=AGES)
    return rows.assign(internal_in=50)


@pytest.mark.parametrize("flows", ["older", "older, by age", "none"])
def test_newer_margins_set_the_totals(tables, margins, tmp_path, flows):
    old = tables.pop("flows").assign(year=2011)
    if flows != "none":
        tables["flows"] = old.assign(age=0) if "age" in flows else old
    found = check(write(tmp_path, tables | {"migrants_by_age": margins.assign(year=2020)})).self_check
    assert (found.query("table == 'migrants_by_age'").zone_gap < 7).tolist() == [True, True]
    assert (found.query("table == 'flows'").zone_gap > 100).all()


def test_margins_of_the_same_year_are_scaled_to_the_flows(tables, margins, tmp_path):
    found = check(write(tmp_path, tables | {"migrants_by_age": margins.assign(year=2020)})).self_check
    assert (found.query("table == 'flows'").zone_gap < 3).tolist() == [True, True]


def test_newer_margins_open_the_pairs_that_they_need(tables, margins, result_of):
    tables["flows"] = tables["flows"].query("origin != 'D'").assign(year=2011)
    result = result_of(tables | {"migrants_by_age": margins.assign(year=2020)}, shares="observed")
    assert result.internal_out.sel(zone="D").sum() > 5000


@pytest.mark.filterwarnings("ignore:Life expectancy")
def test_a_study_with_no_flows_runs_and_names_what_it_does_not_use(alone, tmp_path):
    folder = write(
        tmp_path,
        alone | {"flow": alone["births"], "costs": pd.DataFrame({"origin": ["C"], "destination": "D", "cost": 1})},
    )
    (folder / "README.md").write_text("Notes")
    run(folder, years=5, out=folder / "first.h5")
    outcome = run(folder, years=5, out=folder / "second.h5")
    assert not outcome.totals.internal_in.any()
    assert "These files in the folder are not used: flow.csv." in outcome.assumptions
    assert "costs.csv is not used: the study has no flows." in outcome.assumptions
