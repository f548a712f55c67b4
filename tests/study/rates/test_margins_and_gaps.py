"""Margins by age, averages, shrinkage, and the gaps in agencies' tables."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from migcore import InputError
from migcore.study import backtest
from tests import sources
from tests.studies import ZONES, long, write


@pytest.mark.parametrize(
    "options", [{}, {"kind": "transitions", "interval": 5}, {"kind": "transitions", "interval": 1}]
)
def test_margins_by_age_recover_the_flows_behind_them(tables, result_of, rng, options):
    pairs, push, pull = rng.uniform(20, 60, (4, 4)), *rng.uniform(0.3, 1, (2, 3, 4))
    rows = long(
        "flow",
        lambda rows: (pairs * push[..., None] * pull[:, None]).ravel(),
        age=[0, 20, 60],
        origin=ZONES,
        destination=ZONES,
        year=[2020],
    )
    rows = rows[rows.origin != rows.destination]
    expected = result_of(tables | {"flows": rows}, **options).population[1]
    out, into = (
        rows.groupby([side, "year", "age"]).flow.sum().rename_axis(["zone", "year", "age"])
        for side in ("origin", "destination")
    )
    tables["flows"] = rows.groupby(["origin", "destination", "year"]).flow.sum().reset_index()
    without = result_of(tables, shares="observed", **options).population[1]
    tables["migrants_by_age"] = pd.DataFrame({"internal_out": out * 1.25, "internal_in": into * 1.25}).reset_index()
    result = result_of(tables, shares="observed", **options)
    assert abs(result.population[1] - expected).sum() < abs(without - expected).sum() / 20
    assert "by 0.80 to 0.80" in result.assumptions


def test_a_zone_missing_from_the_margins_is_named(tables, result_of):
    margins = pd.DataFrame({"zone": ZONES[:3], "year": 2020, "age": 0, "internal_out": 5, "internal_in": 5})
    with pytest.raises(InputError, match="no internal_out for D"):
        result_of(tables | {"migrants_by_age": margins})


def test_averaging_pools_counts_and_people_over_the_last_years(tables, result_of):
    expected = result_of(tables, shares="observed").population
    earlier = {name: tables[name].assign(year=2019) for name in ("population", "births", "deaths", "flows")}
    for name, column in (("births", "births"), ("deaths", "deaths"), ("flows", "flow")):
        noise, old = tables[name][column] * 0.5, tables[name].assign(year=2018, **{column: 999})
        tables[name] = pd.concat(
            [old, earlier[name].assign(**{column: noise * 5}), tables[name].assign(**{column: noise})]
        )
    tables["population"] = pd.concat([tables["population"], earlier["population"].assign(population=2000)])
    result = result_of(tables, average_years=2, shares="observed")
    assert_allclose(result.population, expected)
    assert "counts for 2019-2020 over the population of 2019, 2020" in result.assumptions


def test_noise_is_shrunk_unless_that_is_turned_off(tables, result_of, rng):
    tables["deaths"]["deaths"] = rng.poisson(10, len(tables["deaths"]))
    tables["flows"]["flow"] = 0
    shrunk, raw = (result_of(tables, shrink=shrink).population[1, :, 1:-1] for shrink in (None, False))
    assert shrunk.std("zone").mean() < 0.75 * raw.std("zone").mean()  # Four zones say little about their spread.
    assert shrunk.sum() == pytest.approx(raw.sum().item(), rel=1e-4)


def test_an_open_group_with_no_deaths_takes_the_national_rate(tables, result_of):
    tables["deaths"].loc[(tables["deaths"].age == 85) & (tables["deaths"].zone == "C"), "deaths"] = 0
    assert "whole area's rate where it has no deaths: C" in result_of(tables, shrink=False).assumptions
    tables["deaths"].loc[tables["deaths"].age == 85, "deaths"] = 0
    assert "Nobody dies in the last age group" in result_of(tables).assumptions
    with pytest.raises(InputError, match="no deaths in the last age group"):
        result_of(tables, scenario={"rates": {"method": "life-table"}})


def test_suppressed_cells_and_unknown_origins_are_filled_in(tables, result_of):
    rows = pd.DataFrame(
        [("01", "01", 900, 0), ("C", "01", 100, 0), ("unknown", "01", 50, 0), ("D", "C", 8, 0), ("NA", "C", None, 1)],
        columns=["origin", "destination", "flow", "suppressed"],
    )
    flows = result_of(tables | {"flows": rows.assign(year=2020)}, kind="transitions").flows.to_series()
    assert flows[flows > 0].to_dict() == pytest.approx({("C", "01"): 105, ("D", "C"): 8, ("NA", "C"): 4})


def test_migrants_with_no_address_are_shared_among_the_other_zones(tables, result_of):
    tables["international"] = pd.DataFrame(
        {"zone": ZONES, "year": 2020, "immigrants": [1, 3, 0, 4e4], "emigrants": [1, 1, 1, 4e4]}
    )
    result = result_of(tables)
    assert_allclose(result.immigrants.sum("sex")[0] / 5, [10_001, 30_003, 0, 0])
    assert "outnumber the people of D" in result.assumptions


@pytest.mark.parametrize("name", ["australia-states", "new-zealand-regions"])
def test_census_studies_give_back_about_their_migrants(result_of, name):
    result = result_of(sources.dataset(name), years=25, kind="transitions", interval=5)
    assert result.population.min() >= 0
    # The run has more people than the last census found, and adds those born or come from abroad during the step.
    assert 1 < result.internal_out[0].sum() / result.flows.sum() < 1.4


def history(tables, result_of):
    """The study, with an earlier year and with a later one that is just as projected."""
    later = result_of(tables).population.sel(year=[2025]).to_dataframe().reset_index()
    tables["population"] = pd.concat(
        [tables["population"].assign(year=2015, population=900), tables["population"], later]
    )
    return tables


def test_a_population_back_test_knows_nothing_later_than_its_base(tables, result_of, tmp_path):
    tables = history(tables, result_of)
    tables["international"] = pd.DataFrame({"zone": ZONES, "year": 2024, "immigrants": 999, "emigrants": 0})
    folder = write(tmp_path / "past", tables)
    (folder / "scenario.toml").write_text("[fertility]\nfactor = 2")
    result = backtest(folder, base_year=2020, target_year=2025)
    scores, actual = result.population, tables["population"].query("year == 2025").population
    assert scores.index[0] == "Multiregional"
    assert_allclose(scores.iloc[0], 0, atol=1e-9)
    assert scores.share_error["No internal migration"] > 0.1
    assert scores.cell_error["Linear trend"] == pytest.approx(100 * (1100 - actual).abs().sum() / actual.sum())
    assert "flows lacks" in result.failures["Flows"]


def test_a_back_test_says_why_nothing_can_be_tested(tables, result_of, tmp_path):
    folder = write(tmp_path / "past", history(tables, result_of))
    with pytest.raises(InputError, match=r"Nothing can be tested.*has nothing that was known in 2015"):
        backtest(folder, base_year=2015, target_year=2020)


@pytest.mark.parametrize("name", ["australia-states", "new-zealand-regions"])
def test_the_projection_beats_its_rivals_on_cells_in_real_back_tests(name):
    result = backtest(sources.dataset(name), base_year=2006, target_year=2016, kind="transitions", interval=5)
    assert result.population.drop("Forecast").index[0] == "Multiregional"
