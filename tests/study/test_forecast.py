"""Forecasts from a study's own history."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from migcore import InputError, io, report
from migcore.kernels.cohorts.steps import COMPONENTS, SIGNS
from migcore.study import backtest, forecast, write_synthetic
from migcore.study._config import Scenario, report_nothing
from migcore.study._forecast._damping import LongTrend
from migcore.study._forecast._plan import prepare_forecasts
from migcore.study._forecast._simulation import simulate
from migcore.study._tables._study import open_study
from tests import sources
from tests.countries import history, population_table
from tests.studies import write
from tests.study.test_odd_studies import odd_study
from tests.worlds import FIVE_YEAR_AGES, world

CENSUSES = tuple(range(1990, 2025, 5))
BAVARIAN_WINDOWS = [(2005, 2010), (2005, 2020), (2010, 2020), (2009, 2024), (2016, 2021), (2014, 2024)]


@cache
def country(years=CENSUSES, **options):
    return history(0, years, **options)


@pytest.fixture
def people():
    """Thirty towns, every five years."""
    return population_table(country(zones=30, size=50_000))


@pytest.fixture
def result_of(tmp_path):
    def call(study, years=10, **options):
        if isinstance(study, pd.DataFrame):
            study = {"population": study}
        folder = write(tmp_path / "study", study) if isinstance(study, dict) else study
        return io.open_result(forecast(folder, years=years, out=tmp_path / "out.h5", **options).path)

    return call


@pytest.fixture(scope="module")
def with_tables(tmp_path_factory):
    return write_synthetic(tmp_path_factory.mktemp("tables"), zones=8, history=10)


def assert_closes(result):
    change = sum(sign * result[name] for name, sign in SIGNS.items())
    assert_allclose(result.population.sum("age").diff("year"), change, atol=1e-9 * result.population.max().item())
    assert min(result[name].min() for name in ("population", *COMPONENTS[:6])) >= -1e-9


def test_england_and_wales_has_not_got_worse():
    """This and the next are guards against regression: the forecast was tuned on both."""
    result = backtest(sources.dataset("england-wales-history"), windows=[(2014, 2019), (2014, 2022)])
    for window, (zones, cells) in zip(result.windows, [(1.3, 3.5), (2.95, 6.75)], strict=True):
        assert window.population.zone_error["Forecast"] <= zones
        assert window.population.cell_error["Forecast"] <= cells
    assert 70 <= result.intervals.loc[("Forecast", "Zones"), 80] <= 90


def test_bavaria_has_not_got_worse():
    result = backtest(sources.dataset("bavaria-districts"), windows=BAVARIAN_WINDOWS)
    assert result.population.share_error["Forecast"] <= 1.05
    assert result.population.cell_error["Forecast"] <= 5.4
    assert 70 <= result.intervals.loc[("Forecast", "Zones"), 80] <= 90
    assert any("2016-2021: Forecast: The series breaks between 2010 and 2011" in line for line in result.assumptions)


@pytest.mark.parametrize(
    "options",
    [{"size": 300}, {"size": 1500, "lasting": 0.5, "passing": 0.03}, {"size": 20_000, "lasting": 0.1, "passing": 0.1}],
    ids=["tiny zones", "an emptying countryside", "passing booms"],
)
def test_it_beats_its_rivals_in_made_up_countries(tmp_path, options):
    folder = write(tmp_path, {"population": population_table(country(**options))})
    result = backtest(folder, windows=[(2005, 2015), (2010, 2020)])
    scores = result.population
    assert scores.index[0] == "Forecast"
    assert scores.zone_error["Forecast"] < 1.05 * scores.zone_error[["Cohort change ratios", "Constant shares"]].min()
    assert 65 <= result.intervals.loc[("Forecast", "Zones"), 80] <= 92
    assert result.intervals.loc["Forecast", "Zones"].is_monotonic_increasing
    assert result.by_size.index.equals(scores.index)


def test_two_dates_give_back_a_known_future(result_of):
    """Its mortality does not fall, and nothing in it passes, so the usual settings can only come near."""
    tables = world(0).tables(FIVE_YEAR_AGES, earlier=True)
    result = result_of(tables["population"])
    assert_allclose(
        result.population[-1].sum(["sex", "age"]), world(0).future(10, FIVE_YEAR_AGES).sum(axis=(0, 1)), rtol=0.04
    )
    assert "too short to test" in result.assumptions


def test_the_settings_follow_the_studys_past(tmp_path):
    def chosen(**options):
        folder = write(tmp_path, {"population": population_table(country(size=20_000, **options))})
        return forecast(folder, years=5, out=tmp_path / "out.h5").chosen

    lasting, passing = chosen(lasting=0.5, passing=0.005), chosen(lasting=0, passing=0.15)
    assert lasting["turnover"] < 1 < passing["turnover"]


def test_no_figure_after_the_base_year_changes_a_forecast(with_tables, result_of, rng):
    expected = result_of(with_tables, base_year=2016, draws=5)
    tables = {path.stem: pd.read_csv(path) for path in with_tables.glob("*.csv")}
    for rows in (rows for rows in tables.values() if "year" in rows):
        later, counts = rows.year > 2016, rows.columns[-2 if "emigrants" in rows else -1 :]
        rows.loc[later, counts] = rng.integers(0, 9999, (later.sum(), len(counts)))
    xr.testing.assert_equal(result_of(tables, base_year=2016, draws=5), expected)
    cut_off = {name: rows[rows.year <= 2016] if "year" in rows else rows for name, rows in tables.items()}
    xr.testing.assert_equal(result_of(cut_off, draws=5), expected)


def test_the_engine_takes_the_steps_that_were_tuned(with_tables):
    scenario = Scenario(with_tables)
    (made,) = prepare_forecasts(open_study(with_tables, None, scenario), scenario, 12, report_nothing)
    fit, settings, start = made.central.fit, made.central.tuned.settings, made.prepared.plan.base.population
    *_, free = simulate(fit, settings.turnover_of(fit, made.central.history.structure), start, 2020, 12)
    projected = made.prepared.plan.in_memory().population[-1]
    damped = LongTrend.of(made.central.history.populations, 2020).damped_totals(free, 12, settings.damping)
    assert_allclose(projected.sum(axis=(0, 1)), damped, rtol=1e-9)


def test_populations_alone_give_only_net_migration(people, result_of):
    result = result_of(people)
    assert_closes(result)
    assert not any(result[name].any() for name in ("internal_in", "internal_out", "immigrants", "emigrants"))
    assert abs(result.net_migrants).sum() > 0.1 * result.deaths.sum()
    assert "Populations show only net migration" in result.assumptions
    assert "the deaths are assumed" in result.assumptions


def test_tables_give_the_gross_components(result_of):
    tables = world(0).tables(FIVE_YEAR_AGES, earlier=True)
    first = result_of(tables).isel(step=0).sum()
    abroad = tables["international"]
    counted = tables["births"].births, tables["deaths"].deaths, abroad.immigrants, abroad.emigrants
    ours = first.births, first.deaths, first.immigrants, first.emigrants
    assert_allclose(ours, [5 * each.sum() for each in counted], rtol=0.1)
    assert 0.5 < first.internal_out / (5 * tables["flows"].flow.sum()) < 1  # People, and not moves.


@pytest.mark.parametrize("left_out", ["births", "deaths", "flows", "international", "ages"])
def test_any_table_may_be_missing(with_tables, result_of, left_out):
    expected = result_of(with_tables).population[-1].sum(["sex", "age"])
    tables = {path.stem: pd.read_csv(path) for path in with_tables.glob("*.csv") if path.stem != left_out}
    for name in ("births", "deaths") if left_out == "ages" else ():
        tables[name] = tables[name].groupby(["zone", "year"])[name].sum().reset_index()
    result = result_of(tables)
    assert_closes(result)
    assert_allclose(result.population[-1].sum(["sex", "age"]), expected, rtol=0.03)


def test_missing_years_are_filled_and_keep_a_towns_students(result_of):
    country = world(0)
    result = result_of(country.tables(list(range(91)), earlier=True)["population"])
    campus = result.population.sel(zone="Campus").sum("sex")
    truth = country.future(10, list(range(91)))[..., 1].sum(axis=0)
    assert "5 are filled in between dates" in result.assumptions
    assert_allclose(campus[-1, 17:25], truth[17:25], rtol=0.12)


@pytest.mark.parametrize(
    ("years", "message"),
    [
        ([2020], r"has only 2020 .*needs the population at two dates. Add it for 2015"),
        ([2017, 2020], "no two are a whole"),
    ],
)
def test_too_little_history_says_what_is_missing(result_of, years, message):
    with pytest.raises(InputError, match=message):
        result_of(population_table(country(tuple(years), zones=3)))


@pytest.mark.parametrize("width", [1, 5])
@pytest.mark.parametrize("year", [2015, 2020])
@pytest.mark.parametrize("kind", ["every zone", "the nation", "one zone"])
def test_a_break_is_not_taken_for_migration(result_of, rng, width, year, kind):
    sound = country(tuple(range(2008, 2021)), zones=20, size=100_000, passing=0.02)
    factors = {
        "every zone": rng.uniform(0.94, 1.06, 20),
        "the nation": 0.97,
        "one zone": np.where(np.arange(20) == 3, 0.7, 1),
    }
    broken = {each: people * (factors[kind] if each < year else 1) for each, people in sound.items()}
    expected = result_of(population_table(sound, width))
    result = result_of(population_table(broken, width))
    assert_allclose(result.population[-1].sum(["sex", "age"]), expected.population[-1].sum(["sex", "age"]), rtol=0.012)
    assert f"between {year - 1} and {year}" in result.assumptions
    assert "not taken for migration" not in expected.assumptions


@pytest.mark.parametrize("improvement", [0, 0.018, 0.025])
def test_mortality_goes_on_falling_as_it_has(tmp_path, improvement):
    """Twenty years leave a fifth of the weight on the usual 1% a year. With no trend, the last would be 2% short.

    Its life expectancy gains three years a decade, which is more than the forecast will carry on.
    """
    people = population_table(country(zones=3, size=3e6, improvement=improvement))
    result = backtest(write(tmp_path, {"population": people}), base_year=2010, target_year=2020)
    assert abs(result.population.total_error["Forecast"]) < 0.5
    said = next(line for line in result.assumptions if "Death rates fall by" in line)
    assert float(said.split("by ")[1].split("%")[0]) == pytest.approx(min(100 * improvement, 1.8), abs=0.5)


def test_fertility_and_migration_return_from_an_odd_year(with_tables, result_of):
    tables = {path.stem: pd.read_csv(path) for path in with_tables.glob("*.csv")}
    usual = result_of(tables, years=25).sum(["sex", "zone"])
    for name, column in (("births", "births"), ("international", "immigrants")):
        tables[name][column] = tables[name][column] * np.where(tables[name].year == 2020, 1.3, 1)
    odd = result_of(tables, years=25).sum(["sex", "zone"])
    for each in (usual, odd):
        each["net"] = each.immigrants - each.emigrants
    for name in ("births", "net"):
        excess = (odd[name] / usual[name] - 1).values
        assert excess[0] > 0.05
        assert excess[12] < excess[0] / 2


def test_a_scenario_overrides_the_trends(people, with_tables, result_of):
    plain = result_of(people).sum(["sex", "zone"])
    scenario = {"fertility": {"total": 2.8}, "mortality": {"factor": 1}, "attractiveness": {"Z003": 1.5}}
    steered = result_of(people, scenario=scenario)
    assert steered.births[0].sum() / plain.births[0] == pytest.approx(2, rel=0.1)
    assert steered.deaths[1].sum() > 1.02 * plain.deaths[1]
    assert steered.net_migrants.sel(zone="Z003").sum() > result_of(people).net_migrants.sel(zone="Z003").sum()
    assert "Death rates fall" not in steered.assumptions
    assert_allclose(
        result_of(with_tables, scenario={"immigration": {"total": 500}}).immigrants.sum(["sex", "zone"]), 500
    )


def test_a_path_of_life_expectancy_sets_the_deaths(people, result_of):
    def deaths(years):
        return result_of(people, scenario={"mortality": {"life_expectancy": years}}).deaths[0].sum()

    assert deaths(70) > 1.5 * deaths(85)


def test_a_special_population_stays_at_its_age(people, result_of):
    soldiers = (people.zone == "Z001") & (people.age == 20) & (people.sex == "M")
    barracks = pd.DataFrame({"zone": ["Z001"], "sex": "M", "age": 20, "population": 5000})
    tables = {"population": people.assign(population=people.population + 5000 * soldiers), "barracks": barracks}
    gap = result_of(tables, scenario={"special": {"file": "barracks.csv"}}).population - result_of(people).population
    assert_allclose(gap.sel(zone="Z001", sex="M", age=20), 5000)
    assert_allclose(abs(gap).sum(["sex", "age", "zone"]), 5000)


def test_draws_keep_to_controls_and_targets(people, result_of):
    start = people.query("year == 2020").groupby("zone").population.sum()
    tables = {"population": people, "national": pd.DataFrame({"year": [2025], "population": [start.sum()]})}
    scenario = {"controls": [{"file": "national.csv"}], "targets": {"Z001": {2030: 1.05 * start["Z001"]}}}
    result = result_of(tables, scenario=scenario, draws=20)
    assert_closes(result)
    assert_allclose(result.total_quantiles.sel(year=2025), start.sum())
    assert_allclose(result.zone_quantiles.sel(year=2030, zone="Z001"), 1.05 * start["Z001"])
    assert np.ptp(result.total_quantiles.sel(year=2030).values) > 0.01 * start.sum()


def test_intervals_widen_with_time_and_smallness_and_share_a_national_part(result_of):
    result = result_of(population_table(country(size=1000)), years=15, draws=400)
    low, median, high = result.zone_quantiles.sel(quantile=[0.1, 0.5, 0.9])
    widths, sizes = ((high - low) / median).values, median[0].values
    assert (np.diff(widths, axis=0) > 0).all()
    assert widths[1, sizes < 500].mean() > 1.5 * widths[1, sizes > 3000].mean()
    assert_allclose(median[1], result.population[1].sum(["sex", "age"]), rtol=0.03)
    nation = result.total_quantiles.sel(quantile=[0.1, 0.9])[:, 1]
    assert 0.01 < nation[1] / nation[0] - 1 < widths[1].min()


def test_other_processes_give_the_same_quantiles_and_variants_can_be_the_members(people, result_of):
    expected = result_of(people, draws=30, seed=3).zone_band_quantiles
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as processes:
        xr.testing.assert_allclose(
            result_of(people, draws=30, seed=3, executor=processes).zone_band_quantiles, expected
        )
    variants = {name: {"fertility": {"factor": factor}} for name, factor in (("low", 0.5), ("high", 2))}
    result = result_of(people, draws="variants", scenario={"variants": variants})
    assert_allclose(result.total_quantiles.sel(quantile=0.5), result.population.sum(["sex", "age", "zone"]))


def test_the_result_can_be_reported_and_exported(people, result_of, tmp_path):
    result = result_of(people, draws=10)
    assert set(result.settings["forecast"]) == {"turnover", "damping", "memory", "by_flows"}
    report.write_report(tmp_path / "out.h5", tmp_path / "out.html")
    page = (tmp_path / "out.html").read_text("utf-8")
    assert "Population forecast of 30 zones" in page
    assert "<td>Cohort change ratios</td>" in page
    io.export(tmp_path / "out.h5", tmp_path / "out.csv", what="components")
    assert len(pd.read_csv(tmp_path / "out.csv")) == 2 * 2 * 30


@pytest.mark.parametrize("seed", range(30))
@pytest.mark.filterwarnings("ignore::migcore.MigcoreWarning")  # They are not meant to be plausible.
def test_small_sparse_and_odd_studies(result_of, seed):
    rng = np.random.default_rng(seed)
    tables, options = odd_study(rng)
    tables = {name: rows for name, rows in tables.items() if name == "population" or rng.random() < 0.6}
    latest = tables["population"].query("year == 2020")
    years = 2020 - options["years"] // 3 * np.sort(rng.choice(range(1, 7), rng.integers(1, 6), replace=False))
    earlier = [latest.assign(year=year, population=rng.poisson(latest.population * 0.95 + 0.1)) for year in years]
    tables["population"] = pd.concat([latest.assign(population=latest.population + (latest.age == 0)), *earlier])
    options["scenario"]["tables"] = {
        name: each for name, each in options["scenario"]["tables"].items() if name in tables
    }
    result = result_of(tables, years=options["years"], scenario=options["scenario"], draws=3)
    assert_closes(result)
    assert np.isfinite(result.zone_band_quantiles).all()
