"""Particular places where two features of a study meet. `test_combinations.py` tries the rest at random."""

import shutil

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from migcore import io
from migcore.study import forecast, run, write_synthetic
from tests.study.test_combinations import check_cohorts_close, check_detail, check_moves, check_zones_close

OUTSIDE = "origin,destination,year,flow\nS1,Elsewhere,2020,100\nElsewhere,S2,2020,300\n"


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return write_synthetic(tmp_path_factory.mktemp("made-up"), zones=5, age_width=5, history=11, seed=3)


@pytest.fixture
def study(original, tmp_path):
    return shutil.copytree(original, tmp_path / "study")


@pytest.fixture
def result(tmp_path):
    def call(study, command=run, years=10, **options):
        return io.open_result(command(study, years=years, out=tmp_path / "out.h5", **options).path)

    return call


def test_a_scenario_that_stops_immigration_leaves_the_outside_stream(study, result):
    """The study whose table has no immigrants is the right answer, reached by another route."""
    (study / "flows_outside.csv").write_text(OUTSIDE)
    stopped = result(study, scenario={"immigration": {"factor": 0}}, detail=True)
    check_moves(stopped)
    assert not stopped.immigrants.any()
    pd.read_csv(study / "international.csv").assign(immigrants=0).to_csv(study / "international.csv", index=False)
    expected = result(study, detail=True)
    assert_allclose(stopped.outside_in_by_age, expected.outside_in_by_age, atol=1e-9)
    assert_allclose(stopped.population.sum(["sex", "age"]), expected.population.sum(["sex", "age"]), rtol=2e-3)


def test_with_an_outside_stream_alone_nobody_emigrates(study, result):
    (study / "flows_outside.csv").write_text(OUTSIDE)
    (study / "international.csv").unlink()
    data = result(study)
    assert not data.emigrants.any()
    assert data.outside_out[0].sum() == pytest.approx(500, rel=0.1)


def test_a_file_of_one_zones_immigrants_is_obeyed_and_moves_still_balance(study, result):
    rows = [f"S2,{year},{age},{count}" for year, count in ((2025, 10), (2026, 40)) for age in range(0, 95, 5)]
    (study / "own.csv").write_text("\n".join(["zone,year,age,rate", *rows]))
    plain, data = result(study), result(study, scenario={"immigration": {"file": "own.csv"}}, detail=True)
    check_moves(data)
    assert_allclose(data.immigrants.drop_sel(zone="S2"), plain.immigrants.drop_sel(zone="S2"))
    first, second = data.immigrants.sel(zone="S2").sum("sex")
    assert second / first == pytest.approx(4)


def test_cohorts_close_beside_a_special_population(study, result):
    (study / "barracks.csv").write_text("zone,age,population\nS1,20-24,200\n")
    data = result(study, scenario={"special": {"file": "barracks.csv"}}, detail=True)
    check_cohorts_close(data)
    assert_allclose(data.special_change_by_age.sum(["sex", "zone"]).sel(age=[20, 25]), [[200, -200]] * 2)


@pytest.mark.parametrize("command", [run, forecast])
def test_of_two_zones_each_ones_moves_in_are_the_others_moves_out(tmp_path, result, command):
    data = result(write_synthetic(tmp_path / "two", zones=2, age_width=5, history=11, seed=3), command, detail=True)
    assert data.internal_in.all()
    assert_allclose(data.internal_in_by_age, data.internal_out_by_age[..., ::-1], atol=1e-9)
    check_detail(data)


@pytest.mark.parametrize("annual", [False, True])
def test_detail_with_no_flows_grows_in_proportion_to_the_zones(tmp_path, result, annual):
    sizes = []
    for zones in (100, 400):
        study = write_synthetic(tmp_path / str(zones), zones=zones, age_width=10)
        (study / "flows.csv").unlink()
        assert not result(study, detail=True, annual=annual).flows_by_step.any()
        sizes.append((tmp_path / "out.h5").stat().st_size)
    assert sizes[1] < 4 * sizes[0]


def test_a_housing_plan_for_most_of_the_people_is_met_beside_a_control(study, result):
    """With no flows, each newcomer is scaled away again by the control, but for the free zone's small part."""
    (study / "flows.csv").unlink()
    people = pd.read_csv(study / "population.csv").query("year == 2020").groupby("zone").population.sum()
    planned = people.index.drop(people.idxmin())
    (study / "headship.csv").write_text("age,rate\n0,0.4\n")
    (study / "plan.csv").write_text("zone,year,dwellings\n" + "".join(f"{z},2020,900\n{z},2030,909\n" for z in planned))
    (study / "nation.csv").write_text(f"year,population\n2030,{1.01 * people.sum()}\n")
    data = result(study, scenario={"dwellings": {"file": "plan.csv"}, "controls": [{"file": "nation.csv"}]})
    assert_allclose(data.population[-1].sum(["sex", "age"]), 1.01 * people, rtol=1e-7)
    check_zones_close(data)
    assert np.abs(data.net_migrants).sum() > 0
