"""A control, a target, a plan or a rate for any year is met in that year, and nothing is passed over in silence."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from migcore import InputError, MigcoreWarning
from migcore.kernels.cohorts.steps import COMPONENTS
from migcore.study import check, forecast, run, write_synthetic
from tests import sources
from tests.study.scenario.test_scenario import assert_closes

COMMANDS = pytest.mark.parametrize("command", [run, forecast])


def totals(result):
    return result.population.sum(["sex", "age"])


def people_in_2020(study):
    return pd.read_csv(study / "population.csv").query("year == 2020").groupby("zone").population.sum()


def control(study, by_year, **options):
    pd.DataFrame({"year": list(by_year), "population": list(by_year.values())}).to_csv(study / "state.csv", index=False)
    return {"controls": [{"file": "state.csv", **options}]}


@COMMANDS
def test_a_target_between_steps_is_met_and_the_zone_is_then_free(made_up, project_to, command):
    free = totals(project_to(made_up, 2030, command=command, annual=True))
    base = free.sel(year=2020, zone="S2").item()
    result = project_to(made_up, 2030, {"targets": {"S2": {2022: 1.1 * base}}}, command, annual=True)
    own = totals(result).sel(zone="S2")
    assert_allclose(own[:3] / base, [1, 1.05, 1.1], rtol=1e-9)
    assert_allclose(own[5] / own[2], free.sel(zone="S2")[5] / free.sel(zone="S2")[2], rtol=1e-3)
    assert_allclose(totals(result).sum("zone"), free.sum("zone"), rtol=1e-3)  # The newcomers are from other zones.
    assert_closes(result)


def test_the_moves_that_meet_a_target_are_in_the_years_before_it(made_up, project_to):
    free = project_to(made_up, 2025, annual=True)
    result = project_to(made_up, 2025, {"targets": {"S2": {2022: 1.1 * people_in_2020(made_up).S2}}}, annual=True)
    arrivals = (result.internal_in.sum("sex") / free.internal_in.sum("sex")).sel(zone="S2").values
    assert arrivals[:2].min() > 1.3
    assert_allclose(arrivals[2:], 1, atol=0.1)


@COMMANDS
def test_a_housing_plan_is_met_in_its_own_years(made_up, project_to, command):
    (made_up / "headship.csv").write_text("age,rate\n15,0.05\n25,0.45\n45,0.55\n65,0.65\n")
    (made_up / "plan.csv").write_text("zone,year,dwellings\nS2,2020,1000\nS2,2022,1000\nS2,2027,1200\n")
    result = project_to(made_up, 2030, {"dwellings": {"file": "plan.csv"}}, command, annual=True)
    households = result.households.sel(zone="S2").values
    assert_allclose(households[:8] / households[0], [1, 1, 1, 1.04, 1.08, 1.12, 1.16, 1.2], rtol=1e-9)
    assert abs(households[-1] / households[7] - 1) < 0.03


@COMMANDS
@pytest.mark.parametrize("year", [2021, 2026, 2029])
def test_a_control_between_steps_is_met_and_carried_on(made_up, project_to, command, year):
    free = totals(project_to(made_up, 2040, command=command, annual=True)).sum("zone")
    scenario = control(made_up, {year: 1.03 * free.sel(year=year).item()})
    result = project_to(made_up, 2040, scenario, command, annual=True)
    ratios = totals(result).sum("zone") / free
    assert_allclose(ratios.sel(year=year), 1.03, rtol=1e-10)
    # Immigrants, who are not scaled, then dilute it.
    dilution = 0.03 * (result.immigrants.sum(["sex", "zone"]).max() * 5 / free.min()).item()
    later = ratios.sel(year=slice(year, year + 5))
    assert 1.03 - dilution < later.min() <= later.max() < 1.031
    assert_closes(result)

    with pytest.warns(MigcoreWarning, match=f"no year {year}.* state.csv.*annual=True"):
        by_step = project_to(made_up, 2040, scenario, command)
    assert_allclose(by_step.population, result.population.sel(year=by_step.year), rtol=1e-10)
    for name in COMPONENTS:
        assert_allclose(by_step[name], result[name].coarsen(step=5).sum(), atol=1e-6)


@COMMANDS
@pytest.mark.parametrize("age_width", [1, 5])
def test_smooth_controls_leave_no_jump_in_growth(tmp_path, project_to, command, age_width):
    study = write_synthetic(tmp_path / "study", zones=5, age_width=age_width, history=6, seed=3)
    wanted = {
        year: people_in_2020(study).sum() * factor for year, factor in {2031: 1.08, 2041: 1.15, 2051: 1.2}.items()
    }
    jumps = {}
    for smooth in (False, True):
        people = totals(project_to(study, 2051, control(study, wanted, smooth=smooth), command, annual=True)).sum(
            "zone"
        )
        assert_allclose(people.sel(year=list(wanted)), list(wanted.values()), rtol=1e-10)
        jumps[smooth] = np.abs(np.diff(np.log(people), 2)).max()
    assert jumps[True] < 0.002
    assert jumps[False] > 10 * jumps[True]

    shorter = project_to(study, 2036, control(study, wanted, smooth=True), command, annual=True)
    assert_allclose(totals(shorter).sum("zone"), people[:17], rtol=1e-9)


def test_smooth_controls_by_age_and_by_zone_agree_in_the_years_between(made_up, project_to):
    free = project_to(made_up, 2040, annual=True).population
    by_zone = (free.sel(year=[2027, 2037]).sum(["sex", "age"]) * [1.1, 1, 1, 1.05, 0.95]).to_dataframe().reset_index()
    by_age = free.sel(year=[2037]).sum(["sex", "zone"]) * np.linspace(0.97, 1.05, 19)
    by_age = (by_age * by_zone.query("year == 2037").population.sum() / by_age.sum()).to_dataframe().reset_index()
    by_zone.to_csv(made_up / "zonal.csv", index=False)
    by_age.to_csv(made_up / "ages.csv", index=False)
    scenario = {"controls": [{"file": file, "smooth": True} for file in ("zonal.csv", "ages.csv")]}
    result = project_to(made_up, 2040, scenario, annual=True)
    assert_allclose(totals(result).sel(year=[2027, 2037]).values.ravel(), by_zone.population, rtol=1e-9)
    assert_allclose(result.population.sel(year=2037).sum(["sex", "zone"]), by_age.population, rtol=1e-9)
    # S1 gains its tenth over seven years, and slows down to the growth that it would have had.
    extra_growth = np.diff(np.log(totals(result) / free.sum(["sex", "age"])).sel(zone="S1"))
    assert (np.diff(extra_growth[:8]) < 0).all()
    assert extra_growth.max() < 0.025


@pytest.mark.parametrize("age_width", [1, 5])
def test_a_rate_is_met_in_its_year(tmp_path, project_to, exported, age_width):
    study = write_synthetic(tmp_path / "study", zones=6, age_width=age_width)
    (study / "net.csv").write_text("zone,year,net_migrants\nS1,2021,0\nS1,2022,900\nS1,2023,-100\nS1,2024,0\n")
    scenario = {
        "fertility": {"total": {2022: 1.2, 2027: 2.0}},
        "mortality": {"life_expectancy": {"F": {2023: 86}}},
        "immigration": {"total": {2022: 9000, 2023: 1000}},
        "net_migration": {"file": "net.csv"},
    }
    result = project_to(study, 2028, scenario, detail=True)
    assert_allclose(result.immigrants.sum(["sex", "zone"])[1:], [9000, *[1000] * 6], rtol=1e-9)
    assert_allclose(result.net_migrants.sum(["sex", "zone"]), [0, 900, -100, 0, 0, 0, 0, 0], atol=1e-6)
    assert_closes(result)

    area = exported("indicators", groups=dict.fromkeys(result.zone.values, "area")).set_index("year")
    assert_allclose(area.total_fertility[[2022, 2027]], [1.2, 2.0], atol=0.01)  # The zones' weights drift.
    assert area.life_expectancy_f[2023] == pytest.approx(86, abs=0.02)
    births = result.births.sum(["sex", "zone"]).values
    assert births[1] / births[3] == pytest.approx(1.2 / 1.52, rel=0.03)


def test_a_rate_for_a_year_that_the_result_lacks_names_annual(made_up, project_to):
    result = project_to(made_up, 2030, {"fertility": {"total": {2022: 1.5}}})
    assert "no year 2022, so it does not show the scenario's rates there. annual=True" in result.assumptions


def test_years_outside_the_result_are_named(made_up, project_to):
    people = people_in_2020(made_up).sum()
    result = project_to(made_up, 2030, control(made_up, {2015: 1, 2020: people, 2030: people, 2040: people}))
    assert "state.csv for 2015, 2020 are not used" in result.assumptions
    assert "ends in 2030, so it does not show the totals in state.csv for 2040" in result.assumptions
    with pytest.warns(MigcoreWarning, match=r"For 2020, the totals in state.csv are \+2.0%"):
        project_to(made_up, 2030, control(made_up, {2020: 1.02 * people, 2030: people}))


@pytest.mark.parametrize(
    ("scenario", "without", "message"),
    [
        ({"targets": {"S1": {2020: 5}}}, None, "target for S1 has no effect"),
        ({"migration": {"intensity": 2}}, "flows", "section on migration has no effect"),
        ({"attractiveness": {"S1": 2}}, "flows", "section on attractiveness has no effect"),
        ({"immigration": {"factor": 2}}, "international", "factor on immigration has no effect"),
    ],
)
def test_what_can_have_no_effect_is_a_warning(made_up, project_to, scenario, without, message):
    if without:
        (made_up / f"{without}.csv").unlink()
    with pytest.warns(MigcoreWarning, match=message):
        project_to(made_up, 2025, scenario)


def test_settings_that_nothing_uses_are_named(made_up, project_to):
    (made_up / "flows.csv").unlink()
    scenario = {"rates": {"interval": 5}, "tables": {"costs": {"sheet": 2}}, "uncertainty": {"fertility": {"zonal": 0}}}
    said = project_to(made_up, 2025, scenario).assumptions
    for part in ("interval is not used", "reading costs are not used", "uncertainty is not used: it needs draws"):
        assert part in said


@COMMANDS
def test_to_gives_every_year_only_when_it_needs_to(made_up, project_to, command):
    assert project_to(made_up, 2030, command=command).year.values.tolist() == [2020, 2025, 2030]
    assert project_to(made_up, 2027, command=command).year.values.tolist() == list(range(2020, 2028))


@pytest.mark.parametrize(
    ("horizon", "message"),
    [({}, "Give to or years"), ({"to": 2030, "years": 10}, "Keep one"), ({"to": 25}, "later year, such as 2045")],
)
def test_a_horizon_that_makes_no_sense(made_up, tmp_path, horizon, message):
    with pytest.raises(InputError, match=message):
        run(made_up, out=tmp_path / "out.h5", **horizon)
    assert not horizon or message in check(made_up, **horizon).problems[0]


@pytest.mark.parametrize("smooth", [False, True])
def test_florida_to_2050_under_a_state_control(tmp_path, project_to, exported, smooth):
    wanted = dict(zip(range(2025, 2051, 5), [23.2e6, 24.6e6, 25.7e6, 26.6e6, 27.3e6, 27.9e6], strict=True))
    scenario = control(tmp_path, wanted, smooth=smooth) | {"mortality": {"life_expectancy": {2050: 88}}}
    scenario["controls"][0]["file"] = tmp_path / "state.csv"
    result = project_to(sources.dataset("florida-counties"), 2050, scenario, forecast, draws=40)
    assert_allclose(result.total_quantiles.sel(year=list(wanted)), [list(wanted.values())] * 9, rtol=1e-9)
    table = exported(bands=[0, 5, 18, 25], years=list(wanted))
    assert_allclose(table.groupby("year").population.sum(), list(wanted.values()), rtol=1e-9)
    assert table.age.unique().tolist() == ["0 to 4", "5 to 17", "18 to 24", "25+"]
