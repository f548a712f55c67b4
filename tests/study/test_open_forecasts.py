"""Forecasts of open regions and of places that are emptying, and a demographer's own assumptions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from migcore import InfeasibleError, InputError, MigcoreWarning, io
from migcore.cohorts import measures
from migcore.study import backtest, check, forecast, run, write_rates
from tests import sources
from tests.combinations import net_migration
from tests.countries import history, population_table
from tests.panels import PANELS, against_released, populations_alone
from tests.studies import write

COMMANDS = pytest.mark.parametrize("command", [run, forecast])


def life_expectancy(result):
    """(step, sex), of the whole area."""
    people = result.population[:-1].values
    rates = (result.death_rates.values * people).sum(axis=3, keepdims=True) / people.sum(axis=3, keepdims=True)
    return measures.life_table(rates, age_width=int(result.age[1]), method="exponential").expectancy[:, :, 0, 0]


@pytest.fixture(scope="module")
def panels(tmp_path_factory):
    """The forecast was tuned on these. Tests of their scores guard against regression, and are no evidence of skill."""
    folder = tmp_path_factory.mktemp("panels")
    return {
        name: backtest(populations_alone(name, folder), windows=panel.windows, methods=["Forecast"])
        for name, panel in PANELS.items()
    }


def test_it_is_nearer_than_the_last_release_in_five_countries(panels):
    logs = [np.log(against_released(name, result)) for name, result in panels.items()]
    assert (np.exp(np.mean(logs, axis=0)) <= [0.96, 0.96, 0.90]).all()


def test_japans_small_places_are_not_propped_up(panels):
    rows = panels["japan-west"].predictions
    medians = [
        (own.scaled / own.observed - 1)[own.base <= own.base.quantile(1 / 3)].median()
        for _, own in rows.groupby(["base_year", "target_year"])
    ]
    assert np.mean(medians) <= 0.065


def test_intervals_hold_over_all_windows(panels):
    by_panel = [
        [each.intervals.loc[("Forecast", "Zones"), 80] for each in result.windows] for result in panels.values()
    ]
    assert 72 <= np.mean(np.concatenate(by_panel)) <= 88
    assert 72 <= np.mean([np.mean(each) for each in by_panel]) <= 88


def test_people_who_retire_to_florida_are_not_survivors(project_to, exported):
    folder = sources.dataset("florida-counties")
    result = project_to(folder, 2049, command=forecast, detail=True)
    expectancy = life_expectancy(result)
    assert (expectancy[0] <= [88, 83]).all()
    assert (expectancy[2:] - expectancy[:-2] <= 2.5).all()
    assert "the deaths are assumed" in result.assumptions

    assert exported("indicators").life_expectancy_f.isna().all()
    of_state = exported("indicators", groups=folder / "zones.csv", group_by="state")
    assert_allclose(of_state.life_expectancy_f, expectancy[:, 0])


@pytest.mark.parametrize("keys", [["zone", "sex", "age"], ["zone"]])
def test_a_table_of_deaths_sets_their_level(tmp_path, keys):
    people = sources.table("florida-counties", "population")
    rows = people.query("year == 2019").eval("deaths = population * exp(0.088 * (age + 3 * (age == 85)))")
    rows["deaths"] *= 231_000 / rows.deaths.sum()
    deaths = rows.groupby(["year", *keys], as_index=False).deaths.sum()
    outcome = forecast(write(tmp_path / "s", {"population": people, "deaths": deaths}), years=5, out=tmp_path / "o.h5")
    times = outcome.totals.deaths.sum().item() / 5 / 231_000
    assert 0.95 <= times <= 1.2
    assert outcome.self_check.set_index("events").gap["deaths"] == pytest.approx(100 * (times - 1))
    pd.testing.assert_frame_equal(check(tmp_path / "s").self_check, outcome.self_check)


@pytest.fixture
def towns(tmp_path):
    people = population_table(history(0, range(2000, 2025, 5), zones=12, size=50_000))
    return write(tmp_path / "towns", {"population": people})


@pytest.mark.parametrize("retirees", [0.1, 0, -0.05])
def test_a_known_life_table_is_found_whoever_retires_there(tmp_path, project_to, retirees):
    ages = np.arange(0, 95, 5)
    dying = 5 * (2e-4 + 2e-5 * np.exp(0.1 * ages))
    gaining = retirees * np.exp(-0.5 * ((ages - 62) / 14) ** 2)
    people = 1e5 * np.cumprod(np.exp(gaining - dying))
    people[-1] /= 1 - np.exp(-2 * dying[-1])
    rows = pd.concat(
        pd.DataFrame({"zone": "A", "year": year, "age": ages, "population": people}) for year in (2015, 2020)
    )
    result = project_to(write(tmp_path / "s", {"population": rows}), 2025, command=forecast, detail=True)
    true = measures.life_table((2e-4 + 2e-5 * np.exp(0.1 * (ages + 2.5)))[:, None], age_width=5, method="exponential")
    assert life_expectancy(result).item() == pytest.approx(true.expectancy[0, 0], abs=2)


def test_a_life_expectancy_from_the_start_leaves_the_rest_to_migration(towns, project_to):
    free = project_to(towns, 2025, command=forecast)
    scenario = {"mortality": {"life_expectancy": 74}, "variants": {"long": {"mortality": {"life_expectancy": 80}}}}
    result = project_to(towns, 2025, scenario, forecast, detail=True)
    assert_allclose(life_expectancy(result).mean(), 74, atol=0.3)
    assert result.deaths.sum() > 1.5 * free.deaths.sum()
    assert abs((result.population[-1] - free.population[-1]).sum()) < (result.deaths - free.deaths).sum() / 4
    long = io.open_result(towns.parent / "out.h5", "long")
    assert long.population[-1].sum() > 1.02 * result.population[-1].sum()


def test_only_a_zone_with_its_own_path_has_a_life_expectancy(towns, project_to, exported, tmp_path):
    (towns / "e0.csv").write_text("zone,year,life_expectancy\nZ003,2025,80\n")
    project_to(towns, 2025, {"mortality": {"life_expectancy": "e0.csv"}}, forecast, detail=True)
    assert exported("indicators").dropna(subset="life_expectancy_f").zone.tolist() == ["Z003"]
    assert "assumed" in io.export(tmp_path / "out.h5", tmp_path / "out.csv", what="indicators")[0]


def test_mortality_falls_more_slowly_among_the_oldest(tmp_path, project_to):
    people = population_table(history(0, range(2000, 2025, 5), zones=3, size=1e6, improvement=0.02), open_age=100)
    rates = project_to(write(tmp_path / "s", {"population": people}), 2040, command=forecast, detail=True).death_rates
    fall = -np.log(rates[-1] / rates[0]).isel(sex=0, zone=0) / 15
    assert 0.015 < fall.sel(age=70) < 0.02  # Twenty years leave some weight on the usual 1%.
    assert_allclose(fall.sel(age=[85, 95]) / fall.sel(age=70), [1, 0.5])


def test_a_zone_that_was_empty_is_no_boom_town(tmp_path, project_to):
    people = sources.table("bavaria-districts", "population")
    emptied = people.assign(population=people.population.where((people.zone != "09161") | (people.year >= 2018), 0))
    ends = [
        project_to(write(tmp_path / "s", {"population": rows}), 2034, command=forecast)
        .population[-1]
        .sum(["sex", "age"])
        for rows in (people, emptied)
    ]
    assert_allclose(ends[1], ends[0], rtol=0.02)
    assert ends[1].sel(zone="09161") == pytest.approx(147_300, rel=0.03)


@pytest.mark.parametrize("has_tables", [False, True])
def test_with_no_migration_nobody_moves(towns, made_up, project_to, has_tables):
    scenario = {"migration": {"intensity": 0}, "immigration": {"factor": 0}, "emigration": {"factor": 0}}
    result = project_to(made_up if has_tables else towns, 2030, scenario, forecast)
    for name in ("internal_in", "internal_out", "immigrants", "emigrants", "net_migrants"):
        assert_allclose(result[name], 0, atol=1e-9)


@COMMANDS
@pytest.mark.parametrize("annual", [False, True])
def test_a_path_of_all_net_migration(made_up, project_to, command, annual):
    scenario = {"net_migration": {"total": {2020: 1000, 2030: -2000}}}
    result = project_to(made_up, 2035, scenario, command, annual=annual, draws=4)
    wanted = np.interp(range(2021, 2036), [2020, 2030], [1000, -2000])
    assert_allclose(net_migration(result).sum("zone"), wanted.reshape(result.sizes["step"], -1).sum(axis=1), atol=1e-4)


def test_a_total_of_nothing_stops_floridas_retirees_too(project_to):
    result = project_to(
        sources.dataset("florida-counties"), 2024, {"net_migration": {"total": 0}}, forecast, detail=True
    )
    free = project_to(sources.dataset("florida-counties"), 2024, command=forecast, detail=True)
    by_age, of_free = (each.net_migrants_by_age.sum(["step", "sex", "zone"]) for each in (result, free))
    assert abs(by_age).sum() < 0.2 * abs(of_free).sum()


@COMMANDS
@pytest.mark.parametrize("annual", [False, True])
def test_a_file_replaces_a_zones_own_net_migration(made_up, project_to, command, annual):
    free = net_migration(project_to(made_up, 2030, command=command, annual=annual))
    (made_up / "net.csv").write_text("zone,year,net_migrants\nS2,2020,0\nS2,2030,100\nS4,2020,0\nS4,2030,0\n")
    scenario = {"net_migration": {"file": "net.csv", "replace": True}}
    net = net_migration(project_to(made_up, 2030, scenario, command, annual=annual))
    assert_allclose(net.sel(zone="S2"), np.arange(10, 101, 10).reshape(len(net), -1).sum(axis=1), atol=1e-5)
    assert_allclose(net.sel(zone="S4"), 0, atol=1e-5)
    assert_allclose(net.sel(zone="S1")[0], free.sel(zone="S1")[0], rtol=2e-3)  # Only newborn movers differ.


def test_a_file_by_age_replaces_each_cohorts(towns, project_to):
    (towns / "net.csv").write_text(
        "zone,year,age,net_migrants\n" + "".join(f"Z002,2020,{age},{40 * (age == 30)}\n" for age in range(0, 90, 5))
    )
    result = project_to(towns, 2025, {"net_migration": {"file": "net.csv", "replace": True}}, forecast, detail=True)
    by_age = result.net_migrants_by_age.sel(zone="Z002").sum(["step", "sex"])
    assert_allclose([by_age.sel(age=[30, 35]).sum(), abs(by_age).sum()], 200, atol=1e-4)


def test_a_file_that_is_added_to_a_forecast_is_a_warning(towns, project_to):
    free = project_to(towns, 2025, command=forecast)
    (towns / "net.csv").write_text("zone,year,net_migrants\nZ002,2020,100\n")
    with pytest.warns(MigcoreWarning, match="counted twice. With replace = true"):
        result = project_to(towns, 2025, {"net_migration": {"file": "net.csv"}}, forecast)
    assert_allclose((result.net_migrants - free.net_migrants).sum(), 500, atol=0.1)


@pytest.mark.parametrize(
    ("scenario", "error", "message"),
    [
        ({"net_migration": {"replace": True, "total": 5}}, InputError, "lacks the key file"),
        ({"net_migration": {}}, InputError, "file or total"),
        ({"net_migration": {"total": -1e6}}, InfeasibleError, "more people than there are"),
        ({"net_migration": {"file": "net.csv", "replace": True, "total": 0}}, InfeasibleError, "settled already"),
        (
            {"net_migration": {"file": "net.csv", "replace": True}, "targets": {"S1": 9e4}},
            InputError,
            "Zone S1 has both",
        ),
        ({"forecast": {"damping": 1.5}}, InputError, "from 0 to 1"),
    ],
)
def test_refusals(made_up, project_to, scenario, error, message):
    (made_up / "net.csv").write_text("zone,year,net_migrants\n" + "".join(f"S{k},2020,10\n" for k in range(1, 6)))
    with pytest.raises(error, match=message):
        project_to(made_up, 2030, scenario, forecast)


def test_a_scenario_sets_the_forecasts_settings(towns, tmp_path):
    given = {"damping": 0.0, "turnover": 0.0, "memory": 0.333}
    scenario = {"forecast": given, "variants": {"damped": {"forecast": {"damping": 1}}}}
    outcome = forecast(towns, years=10, out=tmp_path / "out.h5", scenario=scenario)
    assert outcome.chosen == given | {"by_flows": False}
    assert outcome.variants["damped"].chosen == outcome.chosen | {"damping": 1}
    assert abs(outcome.variants["damped"].totals.population / outcome.totals.population - 1).max() > 0.01
    assert not any("chose" in line for line in outcome.assumptions)

    (towns / "scenario.toml").write_text("[forecast]\ndamping = 0.9")
    assert any(
        "sets a damping of 0.9" in line for line in backtest(towns, base_year=2015, target_year=2020).assumptions
    )


def test_the_studys_own_files_of_rates_are_obeyed(made_up, project_to, tmp_path):
    write_rates(made_up, out=tmp_path / "rates")
    names = "fertility", "mortality", "migration", "immigration", "emigration"
    scenario = {name: {"file": tmp_path / "rates" / f"{name}.csv"} for name in names}
    ours = project_to(made_up, 2025, scenario, forecast).sum(["step", "sex"])
    of_run = project_to(made_up, 2025).sum(["step", "sex"])
    assert_allclose(ours.immigrants, of_run.immigrants, rtol=1e-9)
    for name in ("births", "deaths", "emigrants", "internal_out"):
        assert_allclose(ours[name].sum(), of_run[name].sum(), rtol=0.06)

    rows = pd.read_csv(tmp_path / "rates/migration.csv")
    rows.assign(rate=rows.rate * np.where(rows.zone == "S2", 1.3, 1)).to_csv(
        tmp_path / "rates/migration.csv", index=False
    )
    restless = project_to(made_up, 2025, scenario, forecast).sum(["step", "sex"])
    assert (restless.population / ours.population).sel(zone="S2", year=2025).mean() < 0.99


def test_files_of_migration_in_a_study_of_populations_alone(towns, project_to):
    free = project_to(towns, 2025, command=forecast)
    pd.DataFrame({"age": range(0, 90, 5), "rate": 0.04}).to_csv(towns / "moves.csv", index=False)
    (towns / "in.csv").write_text("year,rate\n2020,700\n")
    result = project_to(towns, 2025, {"migration": {"file": "moves.csv"}}, forecast)
    assert_allclose(result.internal_out.sum() / result.population.sum() * 2, -np.expm1(-0.2), rtol=0.06)
    assert_allclose(result.population[-1].sum(["sex", "age"]), free.population[-1].sum(["sex", "age"]), rtol=0.02)
    assert_allclose(project_to(towns, 2025, {"immigration": {"file": "in.csv"}}, forecast).immigrants.sum(), 3500)


def test_an_outside_stream_is_part_of_the_net_and_no_path_changes_it(made_up, project_to):
    free = project_to(made_up, 2025, command=forecast)
    (made_up / "flows_outside.csv").write_text("origin,destination,year,flow\nS1,Away,2020,100\nAway,S2,2020,300\n")
    result = project_to(made_up, 2025, command=forecast)
    assert_allclose([result.outside_in.sum(), result.outside_out.sum()], [1500, 500], rtol=0.15)
    assert_allclose(result.population[-1].sum(), free.population[-1].sum(), rtol=1e-3)
    closed = project_to(made_up, 2025, {"immigration": {"factor": 0}}, forecast)
    assert_allclose(closed.immigrants, 0)
    assert_allclose(closed.outside_in, result.outside_in)


def test_a_zone_with_a_housing_plan_has_a_range(made_up, project_to):
    (made_up / "headship.csv").write_text("age,rate\n0,0\n20,0.5\n")
    (made_up / "plan.csv").write_text("zone,year,dwellings\nS2,2020,1000\nS2,2030,1100\n")
    result = project_to(made_up, 2030, {"dwellings": {"file": "plan.csv"}}, forecast, draws=400)
    low, middle, high = result.zone_quantiles.sel(year=2030, quantile=[0.1, 0.5, 0.9])
    widths = ((high - low) / middle).to_series()
    assert widths["S2"] == pytest.approx(0.05, abs=0.01)
    assert_allclose(middle.sel(zone="S2"), result.population.sel(year=2030, zone="S2").sum(), rtol=0.005)
