"""The commands do what they are told, and say what they doubt."""

import shutil

import pandas as pd
import pytest

from migcore.study import write_synthetic


@pytest.fixture
def study(command, tmp_path):
    return write_synthetic(tmp_path / "study", zones=5, age_width=5, history=11, seed=3)


@pytest.mark.parametrize("verb", ["run", "forecast"])
def test_warnings_are_printed_once_above_the_assumptions(command, study, verb):
    (study / "state.csv").write_text("year,population\n2027,600000\n")
    (study / "scenario.toml").write_text('[[controls]]\nfile = "state.csv"\n')
    status, printed, errors = command(f"{verb} study --to 2030 --out r.h5")
    assert (status, "Warning" in errors, printed.count("no year 2027")) == (0, False, 1)
    assert printed.index("Warnings") < printed.index("--annual gives every year") < printed.index("Assumptions")


def test_check_says_what_populations_alone_are_for(command, study):
    assert "used for migcore run and migcore forecast" in command("check study")[1]
    for name in ("births", "deaths", "flows", "international"):
        (study / f"{name}.csv").unlink()
    status, printed, _ = command("check study --to 2032")
    assert status == 0
    assert "can be used for migcore forecast. A run needs births and deaths" in printed

    pd.read_csv(study / "population.csv").query("year == 2020").to_csv(study / "population.csv", index=False)
    status, printed, _ = command("check study")
    assert status == 2
    assert "has no births.csv" in printed


def test_export_does_not_replace_a_table_of_the_study(command, study, tmp_path):
    command("run study --to 2025 --out r.h5")
    before = (study / "population.csv").read_bytes()
    shutil.copytree(study, tmp_path / "renamed")
    for out in ("study/population.csv", "study/../study/flows.parquet", "renamed/population.csv"):
        status, _, errors = command(f"export r.h5 --out {out}")
        assert (status, "one of the study's own tables" in errors) == (2, True)
    assert (study / "population.csv").read_bytes() == (tmp_path / "renamed/population.csv").read_bytes() == before
    assert [command(f"export r.h5 --out {out}")[0] for out in ("population.csv", "population.csv", "study/x.csv")] == [
        0
    ] * 3


@pytest.mark.parametrize("what", ["population", "components", "indicators", "flows", "quantiles"])
def test_a_year_that_is_given_twice_is_written_once(command, study, tmp_path, what):
    command("run study --to 2030 --detail --draws 4 --out r.h5")
    for years, out in (("2025,2025", "twice.csv"), ("2025", "once.csv"), ("2025,2030,2025", "twice.xlsx")):
        assert command(f"export r.h5 --what {what} --years {years} --out {out}")[0] == 0
    assert (tmp_path / "twice.csv").read_text() == (tmp_path / "once.csv").read_text()


def test_export_says_when_it_cuts_a_group(command, study):
    command("run study --to 2025 --out r.h5")
    assert "cut the age groups at 18" in command("export r.h5 --bands 0,5,18,25 --out t.csv")[1]
