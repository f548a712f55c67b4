"""Files of rates are read as their makers meant."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from migcore import InputError, MigcoreWarning
from migcore.study import check, forecast, run, write_rates, write_synthetic
from tests.studies import long

MOTHERS = np.arange(15, 50, 5)
FERTILITY = np.array([0.01, 0.05, 0.1, 0.11, 0.06, 0.018, 0.002])  # A total of 1.75.


def force(ages):
    return 3e-4 + 1.5e-5 * np.exp(0.1 * np.minimum(ages, 105))


def life_expectancy_at(age):
    ages = np.arange(age + 0.005, 140, 0.01)
    return np.exp(-0.01 * force(ages).cumsum()).sum() * 0.01


def with_file(study, section, rows):
    pd.DataFrame(rows).to_csv(study / f"own_{section}.csv", index=False)
    return {section: {"file": f"own_{section}.csv"}}


@pytest.mark.parametrize("age_width", [1, 5])
@pytest.mark.parametrize("command", [run, forecast])
def test_a_life_table_past_the_open_age_is_closed_there(tmp_path, project_to, exported, age_width, command):
    study = write_synthetic(tmp_path / "study", zones=3, age_width=age_width, history=6)
    ages = np.arange(111)
    result = project_to(
        study, 2025, with_file(study, "mortality", {"age": ages, "rate": force(ages + 0.5)}), command, detail=True
    )
    assert_allclose(result.death_rates.sel(age=90), 1 / life_expectancy_at(90), rtol=2e-3)
    assert_allclose(exported("indicators").life_expectancy_f, life_expectancy_at(0), atol=0.15)


@pytest.mark.parametrize("last", ["85", "85+"])
def test_the_last_group_of_mortality_is_open(made_up, project_to, last):
    own = project_to(made_up, 2025, detail=True)
    rows = {"age": [*range(0, 85, 5), last], "rate": [*force(np.arange(2.5, 85, 5)), 0.3]}
    result = project_to(made_up, 2025, with_file(made_up, "mortality", rows), detail=True)
    rates, people = (each[0].sel(age=[85, 90]) for each in (result.death_rates, result.population))
    assert_allclose((rates * people).sum("age") / people.sum("age"), 0.3)
    assert (rates.sel(age=90) > 1.2 * own.death_rates[0].sel(age=90)).all()
    assert "taken as 85 and over" in result.assumptions


def test_a_file_of_some_ages_leaves_the_rest_and_says_so(made_up, project_to):
    own = project_to(made_up, 2025, detail=True).death_rates
    result = project_to(made_up, 2025, with_file(made_up, "mortality", {"age": [20, 25], "rate": 0.002}), detail=True)
    assert_allclose(result.death_rates.sel(age=[20, 25]), 0.002)
    assert_allclose(result.death_rates.drop_sel(age=[20, 25]), own.drop_sel(age=[20, 25]))
    assert "leaves out some or all of the ages 0, 5, 10, 15, 30" in result.assumptions


@pytest.mark.parametrize("has_table", [True, False])
@pytest.mark.parametrize("keys", ["", "age", "age sex", "age zone", "age sex zone", "age year", "old_age"])
def test_immigrants_are_shared_out_and_not_repeated(made_up, project_to, keys, has_table):
    if not has_table:
        (made_up / "international.csv").unlink()
    labels = {"age": [0, 18, 30, 65], "sex": ["F", "M"], "zone": [f"S{k}" for k in range(1, 6)], "year": [2021, 2030]}
    chosen = {"age": range(111)} if keys == "old_age" else {key: labels[key] for key in keys.split()}
    rows = long("rate", lambda rows: 6499 / len(rows) * len(chosen.get("year", [0])), **(chosen or {"year": [2021]}))
    result = project_to(made_up, 2030, with_file(made_up, "immigration", rows))
    assert_allclose(result.immigrants.sum(["sex", "zone"]) / 5, 6499)


def test_fertility_by_the_sex_of_the_child_is_added(made_up, project_to):
    whole = project_to(made_up, 2025, with_file(made_up, "fertility", {"age": MOTHERS, "rate": FERTILITY})).births
    rows = {
        "sex": np.repeat(["F", "M"], 7),
        "age": np.tile(MOTHERS, 2),
        "rate": np.outer([0.48, 0.52], FERTILITY).ravel(),
    }
    births = project_to(made_up, 2025, with_file(made_up, "fertility", rows)).births
    assert_allclose(births.sum("sex"), whole.sum("sex"))
    assert_allclose(births.sel(sex="F") / births.sum("sex"), 0.48)

    of_women = project_to(
        made_up, 2025, with_file(made_up, "fertility", {"sex": "F", "age": MOTHERS, "rate": FERTILITY})
    )
    assert_allclose(of_women.births, whole)
    rows["rate"] = np.outer([1, 0.6], FERTILITY).ravel()
    with pytest.raises(InputError, match="keep women's alone"):
        project_to(made_up, 2025, with_file(made_up, "fertility", rows))


@pytest.mark.parametrize("age_width", [1, 5])
def test_open_groups_of_mothers_keep_the_makers_total(tmp_path, project_to, exported, age_width):
    study = write_synthetic(tmp_path / "study", zones=3, age_width=age_width)
    rows = {"age": ["under 20", "20-24", "25-29", "30-34", "35-39", "40 and over"], "rate": FERTILITY[:-1]}
    project_to(study, 2025, with_file(study, "fertility", rows), detail=True)
    assert_allclose(exported("indicators").total_fertility, 1.74, rtol=0.02 if age_width == 1 else 1e-9)


@pytest.mark.parametrize("command", [run, forecast])
@pytest.mark.parametrize(("section", "rates"), [("fertility", FERTILITY), ("mortality", force(MOTHERS + 30))])
def test_rates_per_thousand_are_refused_and_the_advice_works(made_up, project_to, command, section, rates):
    ages = MOTHERS if section == "fertility" else np.arange(0, 95, 5)
    rates = rates if section == "fertility" else force(ages + 2.5)
    right = project_to(made_up, 2025, with_file(made_up, section, {"age": ages, "rate": rates}), command)
    scenario = with_file(made_up, section, {"age": ages, "rate": 1000 * rates})
    with pytest.raises(InputError, match=rf"own_{section}.csv would make .* impossible.* per 1,000.* scale = 0.001"):
        project_to(made_up, 2025, scenario, command)
    scaled = project_to(made_up, 2025, scenario | {"tables": {section: {"scale": 0.001}}}, command)
    assert_allclose(scaled.population, right.population)


def test_rates_per_thousand_for_one_zone_are_refused(made_up, project_to):
    with pytest.raises(InputError, match=r"1,750\.00 in 2021 in zone S4"):
        project_to(
            made_up, 2025, with_file(made_up, "fertility", {"zone": "S4", "age": MOTHERS, "rate": 1000 * FERTILITY})
        )


def test_a_file_that_is_far_from_the_studys_own_level_is_doubted(made_up, project_to):
    with pytest.warns(MigcoreWarning, match="takes the yearly rate of immigration from the study's own"):
        project_to(made_up, 2025, with_file(made_up, "immigration", {"age": [0, 30], "rate": [0.004, 0.002]}))


@pytest.mark.parametrize("age_width", [1, 5])
def test_files_of_rates_can_stand_for_births_and_deaths(tmp_path, project_to, age_width):
    study = write_synthetic(tmp_path / "study", zones=6, age_width=age_width)
    expected = project_to(study, 2040)
    write_rates(study, out=tmp_path / "rates")
    for name in ("births", "deaths"):
        (study / f"{name}.csv").unlink()
    scenario = {name: {"file": tmp_path / "rates" / f"{name}.csv"} for name in ("fertility", "mortality")}
    scenario["variants"] = {"high": {"fertility": {"factor": 1.1}}}
    outcome = run(study, to=2040, out=tmp_path / "out.h5", scenario=scenario, draws=4)
    assert_allclose(outcome.totals.population, expected.population.sum(["sex", "age"]), rtol=1e-3)
    assert_allclose(outcome.variants["high"].totals.births[0], 1.1 * outcome.totals.births[0], rtol=1e-9)
    assert check(study, scenario=scenario).uses == ("run",)

    scenario |= with_file(study, "mortality", {"age": ["0-4", "5-9"], "rate": 0.001})
    with pytest.raises(InputError, match="With no table of deaths, it must cover everybody"):
        project_to(study, 2040, scenario)
    with pytest.raises(InputError, match=r"no births.csv.* a file of fertility"):
        project_to(study, 2040, {"mortality": scenario["mortality"]})


@pytest.mark.parametrize("command", [run, forecast])
def test_paths_for_each_zone(made_up, project_to, exported, command):
    project_to(made_up, 2032, command=command, detail=True)
    free = exported("indicators").set_index(["zone", "year"])
    (made_up / "tfr.csv").write_text("zone,year,TFR\nS1,2023,1.4\nS1,2031,2.2\nS3,2030,1.9\n")
    (made_up / "e0.csv").write_text("zone,year,sex,life_expectancy\nS1,2027,F,88\nS1,2027,M,84\nS2,2032,M,75\n")
    scenario = {"fertility": {"total": "tfr.csv"}, "mortality": {"life_expectancy": "e0.csv"}}
    result = project_to(made_up, 2032, scenario, command, detail=True)
    found = exported("indicators").set_index(["zone", "year"])
    assert_allclose(found.total_fertility.S1[[2023, 2027, 2031, 2032]], [1.4, 1.8, 2.2, 2.2])
    assert_allclose(found.total_fertility.S3[2030], 1.9)
    assert_allclose(found.loc[("S1", 2027), ["life_expectancy_f", "life_expectancy_m"]].astype(float), [88, 84])
    assert_allclose(found.life_expectancy_m.S2[2032], 75)
    for name in ("total_fertility", "life_expectancy_f"):  # In a forecast, these keep their trends.
        assert_allclose(found[name].S2, free[name].S2)
    assert "not used" not in result.assumptions


def test_a_total_is_met_whatever_the_trend_of_a_file(made_up, project_to):
    rows = {"year": [2021, 2030], "rate": [5000, 9000]}
    scenario = with_file(made_up, "immigration", rows)
    scenario["immigration"]["total"] = 6000
    assert_allclose(project_to(made_up, 2030, scenario, annual=True).immigrants.sum(["sex", "zone"]), 6000)
