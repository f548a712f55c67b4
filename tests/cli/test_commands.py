import hashlib
import json
import re
import shutil

import h5py
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from migcore.study import demo_folder
from tests.countries import history, population_table
from tests.studies import ZONES, small_study, write


def test_run_prints_and_stores_its_assumptions(command, tmp_path):
    study = write(tmp_path / "study", small_study())
    status, printed, errors = command("run study --years 10 --out out.h5")
    assert (status, errors) == (0, "")
    assert "4 zones: 144,000 people in 2020" in printed
    assert "[b]Aa" in printed
    with h5py.File("out.h5") as file:
        assert file["zone"].asstr()[...].tolist() == ZONES
        assert file["zone_name"].asstr()[...].tolist() == ["[b]Aa", "Ynys Môn", "Cc", "D"]
        assert f"β = {file.attrs['beta']:.4f}" in printed
        assert "no international migration" in file.attrs["assumptions"]
        lines = file.attrs["assumptions"].splitlines()
        assert [line for line in lines if line in printed] == lines[: file.attrs["main_assumptions"]]
        in_full = command("run study --years 10 --out again.h5 --all-assumptions")[1]
        assert all(line in in_full for line in lines)
        digest = hashlib.sha256((study / "flows.csv").read_bytes()).hexdigest()
        assert json.loads(file.attrs["digests"])["flows.csv"] == f"sha256:{digest}"


def test_check_shows_how_a_step_gives_back_the_tables(command, tmp_path):
    write(tmp_path / "study", small_study())
    status, printed, _ = command("check study")
    assert status == 0
    assert re.search(r"Deaths \(deaths, 2020\) +1,440 ", printed)
    assert re.search(r"- Deaths \(deaths\): in .*; at 85\+", printed)


def test_shows_progress_on_a_terminal(command, tmp_path, monkeypatch):
    write(tmp_path / "study", small_study())
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    assert "Projecting" in command("run study --years 10 --out out.h5")[2]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run nowhere --years 5 --out out.h5", "nowhere is not a folder"),
        ("run study --years 3 --out out.h5", "a step is 5 years"),
        ("run study --years 5 --out no/out.h5", "Cannot write no/out.h5"),
        ("run study --years 5 --out study/flows.csv", "could replace a table"),
        ("demo --out study/flows.csv", "Cannot make the folder"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(command, tmp_path, line, message):
    write(tmp_path / "study", small_study())
    status, printed, errors = command(line)
    assert (status, printed, errors.count("\n")) == (2, "", 1)
    assert message in errors
    assert [path.name for path in tmp_path.iterdir()] == ["study"]


def test_demo_is_near_rees_table_36_and_is_an_ordinary_study(command, tmp_path):
    status, printed, _ = command("demo --out results")
    assert status == 0
    assert "68,814" in printed
    shutil.copytree(demo_folder(), tmp_path / "mine")
    assert command("run mine --years 50 --out mine.h5")[0] == 0
    with h5py.File("results/great-britain-1970.h5") as file, h5py.File("mine.h5") as copy:
        assert_array_equal(file["population"], copy["population"])
        ours = pd.DataFrame(file["population"][...].sum(axis=(1, 2)), file["year"][...], file["zone"].asstr()[...])
    rees = (
        pd.read_csv(demo_folder() / "rees1979_table36.csv").pivot(index="year", columns="zone", values="thousands")
        * 1000
    )
    assert_allclose(ours.loc[rees.index].sum(axis=1), rees.pop("GB"), rtol=0.0002)
    assert_allclose(ours.loc[rees.index, rees.columns], rees, rtol=0.011)


def test_forecast_prints_what_it_chose_and_backtest_takes_windows(command, tmp_path):
    write(
        tmp_path / "study", {"population": population_table(history(0, range(2000, 2025, 5), zones=12), by_sex=False)}
    )
    status, printed, _ = command("forecast study --years 10 --draws 20 --out out.h5")
    assert status == 0
    assert re.search(r"Settings: turnover [\d.]+, damping [\d.]+", printed)
    assert re.search(r"Cohort change ratios +[-+]\d", printed)
    status, printed, _ = command("backtest study --windows 2005-2015,2010-2020")
    assert status == 0
    assert all(text in printed for text in ("the mean of 2 window", "Constant shares", "Forecast, Zones", "2010-2020"))
    assert "or else --windows" in command("backtest study --base-year 2005")[2]
