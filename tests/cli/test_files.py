"""Studies in other formats, and the commands check, convert and export."""

import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from migcore import io
from tests.studies import ZONES, small_study, write


@pytest.fixture
def tables():
    return small_study()


def test_a_study_of_untidy_files_gives_the_same_projection(command, tables, tmp_path):
    write(tmp_path / "tidy", tables)
    folder = write(tmp_path / "untidy", {"zones": tables["zones"]})
    wide = tables["population"].pivot(index=["zone", "year", "sex"], columns="age", values="population").loc[ZONES]
    wide.rename(columns=lambda age: f"{age}\u2013{age + 4}").reset_index().to_excel(
        folder / "Population.XLSX", index=False
    )
    tables["births"].drop(columns="year").to_csv(
        folder / "births.tsv", sep="\t", decimal=",", index=False, encoding="utf-16"
    )
    tables["flows"].pivot(index="destination", columns="origin", values="flow").rename_axis(None).to_csv(
        folder / "flows.csv"
    )
    (folder / "scenario.toml").write_text('[tables.flows]\norigins = "columns"')
    assert command("convert tidy/deaths.csv untidy/deaths.h5")[0] == 0
    assert [command(f"run {name} --years 10 --out {name}.h5")[0] for name in ("tidy", "untidy")] == [0, 0]
    xr.testing.assert_allclose(*(io.open_result(f"{name}.h5").population for name in ("tidy", "untidy")))


def test_check_passes_a_sound_study_and_lists_its_assumptions(command, tables, tmp_path):
    write(tmp_path / "study", tables | {"deaths": tables["deaths"].query("zone != 'C' or age != 40")})
    status, printed, _ = command("check study")
    assert (status, printed[:12]) == (0, "No problems.")
    assert "no row in deaths, and are 0: at age 40, in C" in printed
    assert "Leavers go by a blend" in printed
    assert [path.name for path in tmp_path.iterdir()] == ["study"]


def test_check_reports_faults_in_every_file_at_once(command, tables, tmp_path):
    tables["deaths"].loc[3, "deaths"], tables["deaths"].loc[5, "sex"] = -1, "?"
    tables["births"].loc[0, "zone"] = "Z"
    tables["flows"] = pd.concat([tables["flows"], tables["flows"][:1]])
    (write(tmp_path / "study", tables) / "scenario.toml").write_text("[fertilty]")
    status, printed, errors = command("check study")
    for fault in (
        "line 5: deaths is -1",
        "line 7: sex is '?'",
        "population lacks: Z",
        "both are for origin 01",
        "'fertility'?",
    ):
        assert fault in printed
    assert (status, errors) == (2, "migcore: study has 5 problems.\n")


def test_check_reports_faults_between_tables_at_once(command, tables, tmp_path):
    tables["flows"].loc[0, "destination"] = "abroad"
    write(tmp_path / "study", tables | {"deaths": tables["deaths"].query("zone != 'NA'"), "zones": tables["zones"][1:]})
    printed = command("check study --years 7")[1]
    for fault in (
        "lacks: abroad",
        "no row in deaths for 2020 have none: NA",
        "zones.csv has no row for 01",
        "years is 7",
    ):
        assert fault in printed


def test_convert_takes_options_and_says_what_it_assumed(command, tmp_path):
    (tmp_path / "m.csv").write_text(",a,b\na,0,x\nb,3,0")
    status, printed, _ = command("convert m.csv out.csv --marks x=2 --rename a=A --year 2020")
    assert status == 0
    assert "origins are taken as rows" in printed
    assert (tmp_path / "out.csv").read_text() == "origin,destination,year,flow\nA,b,2020,2\nb,A,2020,3\n"


@pytest.fixture
def result(command, tables, tmp_path):
    tables["zones"] = tables["zones"].assign(name=["=1+1", "@a", "-b", "d"], region=["n", "n", "+s", "+s"])
    (write(tmp_path / "study", tables) / "scenario.toml").write_text("[variants.low.fertility]\nfactor = 0.5")
    command("run study --years 10 --out r.h5")
    return io.open_result("r.h5")


def test_export_sums_age_bands_and_groups_for_each_variant(command, result):
    assert (
        command("export r.h5 --out t.csv --bands 0,15,65 --groups study/zones.csv --group-by region --no-by-sex")[0]
        == 0
    )
    rows = pd.read_csv("t.csv").set_index(["variant", "region", "year", "age"]).population
    expected = result.population.sel(year=2030, zone=["C", "D"], age=slice(15, 60)).sum()
    assert rows["principal", "'+s", 2030, "15 to 64"] == pytest.approx(expected.item())
    assert rows["low", "n", 2025, "0 to 14"] < rows["principal", "n", 2025, "0 to 14"]


def test_exported_names_stay_text_and_components_are_dated_by_their_end(command, result):
    assert command("export r.h5 --out t.csv --what components --years 2025")[0] == 0
    rows = pd.read_csv("t.csv", dtype={"zone": str}, keep_default_na=False).query(
        "variant == 'principal' and sex == 'F'"
    )
    assert (rows.zone.tolist(), rows.name.tolist()) == (ZONES, ["'=1+1", "'@a", "'-b", "d"])
    assert_allclose(rows.births, result.births[0, 0])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("export r.h5 --out t.csv --bands 0,18,15", "must rise from 0"),
        ("export r.h5 --out t.csv --years 2021", "no year 2021"),
        ("export r.h5 --out r.h5", "End its name in .csv"),
        ("export r.h5 --out t.csv --groups study/zones.csv", "lacks the column group"),
        ("export study/flows.csv --out t.csv", "not HDF5"),
        ("convert study/flows.csv t.csv --marks x=y", "needs a number"),
        ("run study --years 5 --out study/flows.h5", "one of the study's tables"),
    ],
)
def test_refusals(command, result, tmp_path, line, message):
    status, _, errors = command(line)
    assert status == 2
    assert message in errors
    assert not (tmp_path / "t.csv").exists()
