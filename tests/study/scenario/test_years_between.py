"""The years within a step, and bands that cut age groups, beside what really was."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from migcore import InputError, io
from migcore.cohorts._single_years import AgeBands
from migcore.study import forecast, write_synthetic
from migcore.study._scenario._interpolation import straight_line, with_cohort_waves
from tests import sources
from tests.studies import write


def real_population(name):
    people = io.read_population(sources.dataset(name) / "population.csv.gz")
    return people.transpose("year", "sex", "age", "zone")


@pytest.mark.parametrize(
    ("name", "year", "most"),
    [("florida-counties", 2014, 1.75), ("bavaria-districts", 2012, 2.1), ("japan-west", 2007, 2.4)],
)
def test_real_years_from_the_two_ends_of_their_step(name, year, most):
    people = real_population(name).sel(year=slice(year, year + 5)).values
    line = straight_line(people[0], people[-1], 5)
    ours, straight = (
        100 * np.abs(each[1:3] - people[2:4]).sum() / people[2:4].sum()
        for each in (with_cohort_waves(line, people[0], people[-1]), line)
    )
    assert ours < min(most, straight)


@pytest.mark.filterwarnings("ignore:.* young adults in 12045")  # It really did lose its young men.
def test_a_run_that_is_given_florida_in_2019_has_its_years_before(tmp_path, project_to):
    true = real_population("florida-counties")
    rows = true.to_dataframe("population").reset_index()
    ages = np.arange(0, 90, 5)
    tables = {
        "population": rows.query("year == 2014"),
        "end": rows.query("year == 2019"),
        "life": pd.DataFrame({"age": ages, "rate": 5e-4 + 3e-5 * np.exp(0.1 * ages)}),
        "asfr": pd.DataFrame({"age": ages[3:10], "rate": 0.05}),
    }
    scenario = {"controls": [{"file": "end.csv"}], "fertility": {"file": "asfr.csv"}, "mortality": {"file": "life.csv"}}
    ours = project_to(write(tmp_path / "study", tables), 2019, scenario, annual=True).population
    gaps = abs(ours - true).sel(year=[2016, 2017])
    assert gaps.sum() / true.sel(year=[2016, 2017]).sum() < 0.0175


@pytest.mark.filterwarnings("ignore:Life expectancy")
def test_a_college_county_keeps_its_students_between_steps(project_to):
    result = project_to(sources.dataset("florida-counties"), 2029, command=forecast, annual=True)
    students = result.population.sel(zone="12001", age=20).sum("sex").values
    assert students.min() > 0.97 * students[::5].min()


def test_the_range_is_about_the_principal_in_every_year(project_to):
    result = project_to(sources.dataset("bavaria-districts"), 2034, command=forecast, annual=True, draws=400)
    oldest = result.population.sel(age=slice(80, None)).sum(["sex", "age", "zone"])
    low, middle, high = result.band_quantiles.sel(band=80, quantile=[0.25, 0.5, 0.75])[:, 1:]
    assert ((low < oldest) & (oldest < high)).all()
    assert_allclose(middle, oldest[1:], rtol=0.005)


def test_a_years_components_have_the_ages_that_single_years_give(tmp_path, project_to):
    """The same country is projected by single years of age, and in five-year groups."""
    single = write_synthetic(tmp_path / "single", zones=3)
    tables = {path.stem: pd.read_csv(path) for path in single.glob("*.csv")}
    for name in ("population", "births", "deaths"):
        rows = tables[name].assign(age=tables[name].age // 5 * 5)
        tables[name] = rows.groupby([key for key in rows if key != name], as_index=False)[name].sum()
    true = project_to(single, 2025, detail=True)
    grouped = write(tmp_path / "grouped", tables)
    ours = project_to(grouped, 2025, detail=True, annual=True)
    by_cohort = project_to(grouped, 2025, detail=True)

    def error(result, name):
        wanted = np.add.reduceat(true[name].sum(["step", "sex", "zone"]).values, range(0, 91, 5))
        found = result[name].sum(["step", "sex", "zone"]).values
        return np.abs(found / found.sum() - wanted / wanted.sum()).sum()

    for name in ("deaths_by_age", "immigrants_by_age"):
        assert error(ours, name) < 0.6 * error(by_cohort, name)
    assert error(ours, "deaths_by_age") < 0.05
    assert not ours.births_by_age[:, :, 1:].any()


@given(st.integers(0, 10**6), st.sampled_from([1, 2, 5, 10]), st.sets(st.integers(1, 120), max_size=6))
def test_cut_bands_keep_each_groups_count(seed, width, cuts):
    rng = np.random.default_rng(seed)
    ages = np.arange(rng.integers(2, 10)) * width
    people = rng.lognormal(5, 2, (2, len(ages), 3)) * (rng.random((2, len(ages), 3)) < 0.8)
    starts = sorted({*ages.tolist(), *cuts})
    bands = AgeBands.of(starts, ages)
    for sums in (bands.sums(people), bands.of_events(people, people, are_deaths=True)):
        assert sums.min() >= 0
        assert_allclose(np.add.reduceat(sums, np.searchsorted(starts, ages), axis=1), people, atol=1e-6)


def test_cut_bands_beside_real_single_years():
    people = real_population("england-wales-districts").sel(year=2014).values
    ages = np.arange(0, 90, 5)
    starts = [0, 5, 18, 25, 67, 85, 90]
    ours = AgeBands.of(starts, ages).of_both_sexes(np.add.reduceat(people, ages, axis=1))
    true = np.add.reduceat(people, starts, axis=1).sum(axis=0)
    errors = np.abs(ours - true).sum(axis=1) / true.sum(axis=1)
    assert (errors < [1e-9, 0.012, 0.02, 0.002, 0.005, 0.04, 0.06]).all()


def test_export_cuts_groups_and_says_so(made_up, project_to, exported, tmp_path):
    result = project_to(made_up, 2030, detail=True, draws=200, bands=[0, 1, 18, 25])
    assert "cut the age groups at 1, 18" in result.assumptions
    table = exported(bands=[0, 1, 18, 25], years=[2030]).groupby("age", sort=False).population.sum()
    assert_allclose(result.band_quantiles.sel(year=2030, quantile=0.5), table, rtol=0.02)

    components = exported("components", bands=[0, 1, 18, 25]).groupby("age").sum(numeric_only=True)
    assert_allclose(components.internal_in, components.internal_out)
    assert_allclose(components.deaths.sum(), result.deaths.sum())
    assert_allclose(components.births[["0", "1 to 17"]], result.births.sum().item() * np.array([0.2, 0.8]))

    (note,) = io.export(tmp_path / "out.h5", tmp_path / "out.xlsx", bands=[0, 18])
    assert "cut the age groups at 18" in note
    assert note in [row[0].value for row in openpyxl.load_workbook(tmp_path / "out.xlsx")["Notes"]]
    assert io.export(tmp_path / "out.h5", tmp_path / "out.csv", bands=[0, 15]) == []
    with pytest.raises(InputError, match="120 at most"):
        exported(bands=[0, 500])
