"""What a planner takes away: detail, indicators, households, housing plans, rates, and every year."""

import shutil

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from migcore import InfeasibleError, InputError, io
from migcore.kernels.cohorts.steps import COMPONENTS, SIGNS
from migcore.study import forecast, run, write_rates, write_synthetic
from tests import sources

HEADSHIP = "age,rate\n15,0.05\n25,0.45\n45,0.55\n65,0.65\n"


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = write_synthetic(tmp_path_factory.mktemp("study"), zones=6, age_width=5, history=6)
    (folder / "headship.csv").write_text(HEADSHIP)
    return folder


@pytest.fixture
def study(original, tmp_path):
    return shutil.copytree(original, tmp_path / "study")


@pytest.fixture
def result(tmp_path):
    def call(study, command=run, years=10, **options):
        return io.open_result(command(study, years=years, out=tmp_path / "out.h5", **options).path)

    return call


@pytest.fixture
def table(tmp_path):
    def call(what, **options):
        io.export(tmp_path / "out.h5", tmp_path / "out.csv", what=what, **options)
        return pd.read_csv(tmp_path / "out.csv")

    return call


def assert_closes(data):
    change = sum(sign * data[name] for name, sign in SIGNS.items())
    assert_allclose(data.population.sum("age").diff("year"), change, atol=1e-6)


@pytest.mark.parametrize(("zones", "command"), [(6, run), (40, run), (6, forecast)])
def test_the_detail_adds_up_and_closes_along_each_cohort(tmp_path, result, zones, command):
    study = write_synthetic(tmp_path / "own", zones=zones, age_width=5, history=6)
    first = pd.read_csv(study / "population.csv").query("year == 2020").groupby("zone").population.sum()
    (study / "national.csv").write_text(f"year,population\n2030,{first.sum()}\n")
    scenario = {"targets": {first.index[0]: {2030: 1.1 * first.iloc[0]}}, "controls": [{"file": "national.csv"}]}
    plain, data = (result(study, command, scenario=scenario, detail=detail) for detail in (False, True))
    assert_allclose(data.population, plain.population, rtol=1e-9)
    assert not [name for name in plain if "_by_" in name or "_rates" in name]
    for name in COMPONENTS:
        assert_allclose(data[f"{name}_by_age"].sum("age"), plain[name], atol=1e-6)
    people = data.population.values
    aged = np.concatenate([0 * people[:-1, :, :1], people[:-1, :, :-2], people[:-1, :, -2:].sum(2, keepdims=True)], 2)
    assert_allclose(people[1:] - aged, sum(sign * data[f"{name}_by_age"] for name, sign in SIGNS.items()), atol=1e-5)
    assert_allclose(data.flows_by_step.sum("destination"), data.internal_out.sum("sex"), rtol=1e-6)
    assert_allclose(data.flows_by_step.sum("origin"), data.internal_in.sum("sex"), rtol=1e-3)


@pytest.mark.parametrize(("what", "options"), [("flows", {}), ("indicators", {}), ("components", {"bands": [0, 65]})])
def test_a_table_that_was_not_kept_names_the_option(study, result, table, what, options):
    result(study)
    with pytest.raises(InputError, match="Run the study with detail=True"):
        table(what, **options)


def test_a_groups_figures_are_from_its_sums(study, result, table):
    scenario = {"fertility": {"total": 2.5}, "mortality": {"life_expectancy": {"F": 88, "M": 80}}}
    data = result(study, scenario=scenario, detail=True)
    groups = dict.fromkeys(data.zone.values, "all")
    nation = table("indicators", groups=groups).iloc[0]
    assert_allclose(
        nation[["total_fertility", "life_expectancy_f", "life_expectancy_m"]].astype(float), [2.5, 88, 80], rtol=3e-3
    )
    people = data.population[1].sum(["sex", "zone"]).values
    assert nation.old_age_dependency == pytest.approx(people[13:].sum() / people[3:13].sum())
    assert np.interp(nation.median_age, np.arange(5, 96, 5), people.cumsum()) == pytest.approx(people.sum() / 2)
    bands = table("components", bands=[0, 65], groups=groups, years=[2030], by_sex=False).set_index("age")
    assert bands.deaths["65+"] == pytest.approx(data.deaths_by_age[1, :, 13:].sum())
    assert table("flows", groups=groups).flow.sum() == pytest.approx(data.internal_out.sum())


def test_england_and_wales(result, table):
    study = sources.dataset("england-wales-districts")
    data = result(study, years=1, detail=True)
    median = table("indicators").median(numeric_only=True)
    assert 1.6 <= median.total_fertility <= 1.95
    assert 82 <= median.life_expectancy_f <= 85
    assert 78.5 <= median.life_expectancy_m <= 81.5
    flows = table("flows", groups=study / "zones.csv", group_by="region")
    assert flows.query("destination == 'London' and origin != 'London'").flow.sum() == pytest.approx(228_548, rel=0.2)
    rest = sources.table("england-wales-districts", "flows_rest_of_uk")
    assert data.outside_out.sum() == pytest.approx(rest.flow[rest.origin.isin(data.zone.values)].sum(), rel=0.06)
    assert_closes(data)


def test_households_leave_out_a_special_population(study, result, table):
    (study / "barracks.csv").write_text("zone,age,population\nS1,25-29,100\n")
    data = result(study, scenario={"special": {"file": "barracks.csv"}})
    rates = np.repeat([0, 0.05, 0.45, 0.55, 0.65], [3, 2, 4, 4, 6])
    expected = (data.population.sum("sex") * rates[:, None]).sum("age") - [45, 0, 0, 0, 0, 0]
    assert_allclose(table("households").households, expected.values.ravel())


@pytest.mark.parametrize("command", [run, forecast])
@pytest.mark.parametrize("planned", [["S2"], ["S1", "S2", "S3", "S4", "S5", "S6"]], ids=["one zone", "all"])
def test_more_dwellings_give_as_many_more_households(study, result, command, planned):
    rows = "".join(f"{zone},2020,20000\n{zone},2030,23000\n" for zone in planned)
    (study / "plan.csv").write_text(f"zone,year,dwellings\n{rows}")
    free, led = (result(study, command, scenario=each) for each in ({}, {"dwellings": {"file": "plan.csv"}}))
    assert_allclose((led.households / led.households[0]).sel(zone=planned).T, [[1, 1.075, 1.15]] * len(planned))
    newcomers = (led.population - free.population)[1].sel(zone="S2").sum("sex")
    assert 20 <= newcomers.idxmax() <= 35
    assert_closes(led)


def test_a_path_of_occupancy_and_plans_that_cannot_be_met(study, result):
    def led(rows, **more):
        (study / "plan.csv").write_text(f"zone,year,dwellings\n{rows}")
        return result(study, scenario={"dwellings": {"file": "plan.csv", **more}}).households.sel(zone="S2")

    households = led("S2,2020,100\nS2,2030,100\n", factor={2030: 0.9})
    assert households[-1] / households[0] == pytest.approx(0.9)
    with pytest.raises(InfeasibleError, match="in 2025 at zone 'S2'"):
        led("S2,2020,100\nS2,2025,100000\n")
    with pytest.raises(InputError, match="no dwellings for zone S2 in the base year"):
        led("S2,2025,100\n")


def test_rates_that_are_read_back_give_the_same_result(study, result, tmp_path):
    files = {path.stem: {"file": path} for path in write_rates(study, out=tmp_path / "rates")}
    assert len(files) == 5
    assert_allclose(result(study, scenario=files).population, result(study).population, rtol=1e-9)


def test_one_zones_rates_change_that_zone_alone(study, result, tmp_path):
    write_rates(study, out=tmp_path / "rates")
    plain = result(study)
    fertility, mortality = (
        pd.read_csv(tmp_path / f"rates/{name}.csv").query("zone == 'S3'") for name in ("fertility", "mortality")
    )
    fertility.assign(rate=2 * fertility.rate).to_csv(study / "own.csv", index=False)
    births = result(study, scenario={"fertility": {"file": "own.csv"}}).births[0]
    assert_allclose(births / plain.births[0], [[1, 1, 2, 1, 1, 1]] * 2)

    by_year = [mortality.assign(year=year, rate=factor * mortality.rate) for year, factor in ((2025, 1), (2026, 2))]
    pd.concat(by_year).to_csv(study / "own.csv", index=False)
    data = result(study, scenario={"mortality": {"file": "own.csv"}}, detail=True)
    assert_allclose(data.deaths[0], plain.deaths[0])
    assert_allclose(data.death_rates[1] / data.death_rates[0], np.ones((2, 19, 1)) * [1, 1, 2, 1, 1, 1])
    assert (data.deaths / plain.deaths)[1].sel(zone="S3").min() > 1.5


def test_the_rest_of_the_country_is_a_stream_of_its_own(study, result, table):
    plain = result(study)
    (study / "flows_outside.csv").write_text(
        "origin,destination,year,flow\nS1,Elsewhere,2020,100\nElsewhere,S2,2020,300\n"
    )
    data = result(study, scenario={"immigration": {"factor": 0.5}}, detail=True)
    assert_allclose(data.outside_in.sum("sex"), [[0, 1500, 0, 0, 0, 0]] * 2)
    assert data.outside_out[0].sum() == pytest.approx(500, rel=0.1)
    assert_allclose(data.immigrants, plain.immigrants / 2)
    assert_closes(data)
    assert table("components", bands=[0, 65]).outside_in.sum() == pytest.approx(3000)


@pytest.mark.parametrize("command", [run, forecast])
def test_every_year_for_any_horizon(study, result, table, command):
    steps = result(study, command)
    data = result(study, command, years=7, annual=True, draws=4, detail=True)
    assert list(data.year) == list(range(2020, 2028))
    assert_allclose(data.population.sel(year=2025), steps.population.sel(year=2025))
    assert_closes(data)
    assert data.zone_quantiles.notnull().all()
    assert table("indicators").total_fertility.between(1, 3).all()


def test_a_bulge_ages_through_the_years_between(study, result):
    people = pd.read_csv(study / "population.csv")
    people.assign(population=people.population * np.where(people.age == 50, 3, 1)).to_csv(
        study / "population.csv", index=False
    )
    by_age = result(study, years=5, annual=True).population.sum(["sex", "zone"])
    assert (by_age.sel(age=50).diff("year") < 0).all()
    assert (by_age.sel(age=55).diff("year") > 0).all()


def test_the_workbook(study, result, tmp_path):
    zones = pd.read_csv(study / "zones.csv")
    zones.assign(name=["=1+1", "007", *zones.name[2:]]).to_csv(study / "zones.csv", index=False)
    data = result(study)
    io.export(tmp_path / "out.h5", tmp_path / "out.xlsx", bands=[0, 65], by_sex=False)
    book = openpyxl.load_workbook(tmp_path / "out.xlsx")
    sheet = book["Population"]
    assert [cell.value for cell in sheet[1]] == ["Zone", "Name", "Age", 2020, 2025, 2030]
    assert (sheet["B2"].value, sheet["B2"].data_type, sheet["B4"].value) == ("=1+1", "s", "007")
    assert (sheet.freeze_panes, sheet["F3"].number_format) == ("D2", "#,##0")
    assert sheet["F3"].value == pytest.approx(data.population[-1, :, 13:, 0].sum())
    assert data.assumptions.splitlines()[0] in [row[0].value for row in book["Notes"]]
