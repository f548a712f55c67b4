"""The impossible is refused, the doubtful is a warning, and the rest is left alone."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from migcore import InputError, MigcoreWarning, io
from migcore.report import write_report
from migcore.study import check, demo_folder, forecast, run
from tests import sources


def change(study, name, column, factor, where="zone == zone"):
    rows = pd.read_csv(study / f"{name}.csv")
    rows[column] = rows[column].where(~rows.eval(where), rows[column] * factor)
    rows.to_csv(study / f"{name}.csv", index=False)


@pytest.mark.parametrize(
    ("command", "name", "options"),
    [
        (run, None, {}),
        (run, "australia-states", {"kind": "transitions", "interval": 5}),
        (run, "new-zealand-regions", {"kind": "transitions", "interval": 5}),
        (run, "bavaria-districts", {}),
        (forecast, "bavaria-districts", {}),
        (forecast, "france-departements", {}),
        (forecast, "new-zealand-regions", {}),
        (forecast, "iceland-regions", {}),
    ],
)
def test_it_is_quiet_where_nothing_is_wrong(tmp_path, command, name, options):
    study = sources.dataset(name) if name else demo_folder()
    assert command(study, years=30, out=tmp_path / "out.h5", **options).warnings == ()


@pytest.mark.parametrize(
    ("table", "column", "factor", "where", "message"),
    [
        (
            "births",
            "births",
            0.1,
            "zone == zone",
            r"Total fertility is beyond belief from 2021 to 2030: 0.1\d in the whole",
        ),
        ("births", "births", 8, "zone == 'S2'", r"Total fertility .* in Synthetic 2\."),
        ("births", "births", 1.5, "sex == 'M'", r"1\.\d+ boys are born for each girl"),
        ("deaths", "deaths", 0.05, "zone == zone", "Life expectancy is beyond belief"),
        ("flows", "flow", 12, "origin == origin", "rate of moving to another zone is beyond belief"),
        ("international", "immigrants", 100, "zone == 'S3'", r"Synthetic 3 from [\d,]+ in 2020 to [\d,]+ in 20"),
        ("international", "emigrants", 100, "zone == 'S3'", "changes beyond belief: Synthetic 3 from"),
        (
            "population",
            "population",
            0.1,
            "age == 0 and year == 2020",
            r"In 2020, the people of age 0-4 .* 1\d% of them",
        ),
        ("population", "population", 0.1, "age == 40 and zone == 'S1'", "age 40-44 .* in Synthetic 1"),
        (
            "population",
            "population",
            0.3,
            "sex == 'M' and zone == 'S1'",
            r"men for each woman .*: 0.\d+ in Synthetic 1",
        ),
    ],
)
def test_what_is_doubtful_is_a_warning(made_up, tmp_path, table, column, factor, where, message):
    if where == "sex == 'M'":
        births = pd.read_csv(made_up / "births.csv").eval("births = births / 2")
        pd.concat([births.assign(sex="F"), births.assign(sex="M")]).to_csv(made_up / "births.csv", index=False)
    change(made_up, table, column, factor, where)
    with pytest.warns(MigcoreWarning) as caught:
        outcome = run(made_up, to=2030, out=tmp_path / "out.h5")
    assert pd.Series(outcome.warnings).str.contains(message).any(), outcome.warnings
    assert [str(each.message) for each in caught] == list(outcome.warnings)
    assert io.open_result(outcome.path).warnings.splitlines() == list(outcome.warnings)
    assert not set(outcome.warnings) & set(outcome.assumptions)


def test_a_forecast_and_a_check_name_the_missing_infants_too(made_up, tmp_path):
    change(made_up, "population", "population", 0.1, "age == 0 and year == 2020")
    assert "age 0-4" in check(made_up).warnings[0]
    with pytest.warns(MigcoreWarning) as caught:
        forecast(made_up, to=2030, out=tmp_path / "out.h5")
    assert "age 0-4" in str(caught[0].message)


def test_a_population_in_thousands_is_refused(made_up, tmp_path):
    change(made_up, "population", "population", 0.001)
    with pytest.raises(InputError, match=r"impossible\. Is the population in thousands"):
        run(made_up, to=2030, out=tmp_path / "out.h5")


def test_a_variants_warning_names_it_and_its_years_and_heads_the_report(made_up, tmp_path):
    scenario = {"variants": {"typo": {"fertility": {"total": {2026: 1.8, 2027: 18, 2028: 1.8}}}}}
    with pytest.warns(MigcoreWarning, match="typo: Total fertility is beyond belief in 2027: 18.00"):
        outcome = run(made_up, to=2030, out=tmp_path / "out.h5", scenario=scenario, annual=True)
    assert outcome.warnings == ()
    write_report(outcome.path, tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text("utf-8")
    assert page.index("typo: Total fertility") < page.index("People in 2020")


def test_the_file_is_kept_when_warnings_are_errors(made_up, tmp_path):
    with pytest.raises(MigcoreWarning):
        run(made_up, to=2030, out=tmp_path / "out.h5", scenario={"fertility": {"factor": 0}})
    assert io.open_result(tmp_path / "out.h5").births.sum() == 0


def test_richmondshire_loses_its_soldiers_until_they_are_special(tmp_path):
    study = sources.dataset("england-wales-districts")
    message = r"in Richmondshire \(from 2.3 men a woman at 20-29 to 1.1\).* special population"
    with pytest.warns(MigcoreWarning, match=message):
        assert len(run(study, years=10, out=tmp_path / "out.h5").warnings) == 1
    (tmp_path / "army.csv").write_text("zone,sex,age,population\nE07000166,M,20-24,1700\nE07000166,M,25-29,1200\n")
    assert not run(
        study, years=10, out=tmp_path / "out.h5", scenario={"special": {"file": tmp_path / "army.csv"}}
    ).warnings


@pytest.mark.parametrize(
    ("where", "figure"), [("age == 20", "people aged 25-34"), ("20 <= age < 30 and sex == 'M'", "men a woman")]
)
def test_students_and_soldiers_who_never_leave(made_up, tmp_path, where, figure):
    (made_up / "flows.csv").unlink()
    change(made_up, "population", "population", 2.5, f"{where} and zone == 'S4'")
    with pytest.warns(MigcoreWarning, match=rf"grows old in place in Synthetic 4 \(from [\d,.]+ {figure}"):
        run(made_up, to=2040, out=tmp_path / "out.h5")


def without_sexes(study):
    for name in ("population", "deaths"):
        rows = pd.read_csv(study / f"{name}.csv")
        rows.groupby(["zone", "year", "age"])[name].sum().reset_index().to_csv(study / f"{name}.csv", index=False)


def test_total_fertility_is_for_each_woman_in_a_study_with_no_sexes(made_up, project_to, exported):
    project_to(made_up, 2025, detail=True)
    by_sex = exported("indicators").total_fertility
    without_sexes(made_up)
    project_to(made_up, 2025, detail=True)
    assert_allclose(exported("indicators").total_fertility, by_sex, rtol=0.03)
    with pytest.warns(MigcoreWarning, match="to 3.20 in 2030. The study has no sexes"):
        project_to(made_up, 2040, {"fertility": {"total": {2030: 1.6}}})


def test_an_empty_zone_has_no_indicators(made_up, project_to, exported):
    for name in ("flows", "international"):
        (made_up / f"{name}.csv").unlink()
    for name in ("population", "births", "deaths"):
        change(made_up, name, name, 0, "zone == 'S5'")
    project_to(made_up, 2030, detail=True)
    table = exported("indicators").set_index("zone").drop(columns=["name", "year"])
    assert table.loc["S5"].isna().all(axis=None)
    assert table.drop("S5").notna().all(axis=None)


def test_a_zone_with_no_rows_in_deaths_has_none(made_up, project_to):
    deaths = pd.read_csv(made_up / "deaths.csv")
    change(made_up, "deaths", "deaths", 0, "zone == 'S5'")
    with pytest.warns(MigcoreWarning, match="Life expectancy .* in Synthetic 5"):
        expected = project_to(made_up, 2025)
    deaths.query("zone != 'S5'").to_csv(made_up / "deaths.csv", index=False)
    with pytest.warns(MigcoreWarning, match="Life expectancy .* in Synthetic 5"):
        result = project_to(made_up, 2025)
    assert_allclose(result.population, expected.population)
    assert "no row in deaths for 2020 have none: Synthetic 5 (S5)" in result.assumptions
