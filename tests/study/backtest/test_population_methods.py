"""Methods of forecasting a population: what they are given, what they may return, and how they are scored."""

import gc
import os
from dataclasses import replace
from types import FunctionType, ModuleType

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

from migcore import InputError
from migcore.study import backtest, builtin_methods, forecast, run, write_synthetic
from migcore.study._backtest._population_backtest import crps
from tests import sources
from tests.studies import write

WINDOW = {"base_year": 2015, "target_year": 2020}


@pytest.fixture
def tables(made_up):
    return {path.stem: pd.read_csv(path) for path in made_up.glob("*.csv")}


@pytest.fixture
def truth(tables):
    return tables["population"].query("year == 2020").set_index(["sex", "age", "zone"]).population.to_xarray() * 1.0


@pytest.fixture
def entered(made_up):
    return lambda method, **options: backtest(
        made_up, **WINDOW, methods=["Linear trend"], population_methods={"Mine": method}, **options
    )


def totals_study(folder, **by_zone):
    """Each zone's people in 2000, 2010 and 2020."""
    rows = pd.DataFrame(by_zone, pd.Index([2000, 2010, 2020], name="year")).rename_axis(columns="zone")
    return write(folder, {"population": rows.stack().rename("population").reset_index()})


def test_each_of_our_methods_scores_the_same_as_a_plug_in(made_up):
    own = {f"My {name}": lambda past, f=f: f(replace(past)) for name, f in builtin_methods().items()}
    inside = backtest(made_up, **WINDOW, draws=20, seed=2)
    outside = backtest(made_up, **WINDOW, draws=20, seed=2, methods=[], population_methods=own)
    assert len(inside.population) == len(own)
    for name in ("population", "by_size", "intervals"):
        renamed = getattr(outside, name).rename(lambda label: label.removeprefix("My "))
        pd.testing.assert_frame_equal(renamed, getattr(inside, name), check_exact=True)


@pytest.mark.parametrize(("name", "command"), [("Forecast", forecast), ("Multiregional", run)])
def test_ours_give_what_the_commands_give(made_up, tmp_path, name, command):
    outcome = command(made_up, base_year=2015, years=5, out=tmp_path / "out.h5")
    predicted = backtest(made_up, **WINDOW, methods=[name]).predictions.predicted
    assert_allclose(predicted, outcome.totals.population[-1], rtol=1e-12)


def reachable(start):
    """Every object that references lead to, with the whole of any array that one is a view of. Code is left out."""
    seen, waiting = {}, [start]
    while waiting:
        thing = waiting.pop()
        if id(thing) in seen or isinstance(thing, type | ModuleType | FunctionType):
            continue
        seen[id(thing)] = thing
        waiting += gc.get_referents(thing)
        if isinstance(thing, np.ndarray):
            waiting += [thing.base, *(thing.ravel() if thing.dtype == object else ())]
    return list(seen.values())


def test_a_plug_in_can_reach_no_figure_after_the_base_year(tables, tmp_path):
    mark = 7_654_321
    tables["zones"]["population"] = mark  # With no date, it could be from any year.
    tables["headship"] = pd.DataFrame({"year": [2015, 2020], "age": 0, "rate": [0.4, 1 / mark]})
    for name, rows in tables.items():
        if "year" in rows and name != "headship":
            rows.loc[rows.year > 2015, rows.columns[-2 if "emigrants" in rows else -1 :]] = mark
    given = []
    backtest(write(tmp_path / "secret", tables), **WINDOW, methods=[], population_methods={"Spy": given.append})
    (past,) = given
    assert {"births", "deaths", "flows", "international", "zones", "headship"} == past.tables.keys()
    assert past.population.dims == ("year", "sex", "age", "zone")

    things = reachable(past)
    figures = np.concatenate(
        [each.ravel() for each in things if isinstance(each, np.ndarray) and each.dtype.kind in "if"]
    )
    assert tables["births"].query("year == 2015").births.max() in figures
    assert not np.isin([mark, 1 / mark, 2016], figures).any()
    assert not any(isinstance(each, os.PathLike) or (isinstance(each, str) and "secret" in each) for each in things)


def test_a_method_cannot_change_what_the_next_is_given(made_up):
    def vandal(past):
        past.population[:] = 0
        past.tables["births"]["births"] = 0
        return past.population[-1]

    own = {"Vandal": vandal, "Mine": builtin_methods()["Multiregional"]}
    scores = backtest(made_up, **WINDOW, methods=["Multiregional"], population_methods=own).population
    assert scores.cell_error["Mine"] == scores.cell_error["Multiregional"]


FORMS = {
    "cells": (lambda t: t, True),
    "plain cells": (lambda t: t.values, True),
    "shuffled": (lambda t: t.transpose("zone", "age", "sex")[::-1, ::-1, ::-1], True),
    "with a year": (lambda t: t.expand_dims(year=[2020]), True),
    "long": (lambda t: t.to_series(), True),
    "draws": (lambda t: np.array([0.9 * t, t, 1.5 * t]), True),
    "draws last": (lambda t: t * xr.DataArray([0.9, 1, 1.1], dims="draw"), True),
    "totals": (lambda t: t.sum(["sex", "age"]), False),
    "a list": (lambda t: t.sum(["sex", "age"]).values.tolist(), False),
    "a Series": (lambda t: t.sum(["sex", "age"]).to_series()[::-1], False),
    "a dict": (lambda t: t.sum(["sex", "age"]).to_series().to_dict(), False),
    "no sexes": (lambda t: t.sum("sex"), False),
    "two draws of totals": (lambda t: np.outer([0.9, 1.1], t.sum(["sex", "age"])), False),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_truth_scores_nothing_in_any_form(entered, truth, form):
    convert, has_cells = FORMS[form]
    result = entered(lambda past: convert(truth))
    scores = result.population.loc["Mine"]
    assert scores.zone_error == pytest.approx(0, abs=1e-9)
    assert scores.cell_error == pytest.approx(0 if has_cells else np.nan, abs=1e-9, nan_ok=True)
    assert (result.intervals is not None) == ("draws" in form)


@pytest.mark.parametrize(
    ("convert", "message"),
    [
        (lambda t: t.where(t.zone != "S2"), "It returned NaN for zone S2"),
        (lambda t: t * np.inf, "infinity"),
        (lambda t: t[..., 1:], "nothing for the zone 'S1'"),
        (lambda t: t.values.T, "sex has length 5"),
        (lambda t: t.sum("sex").values, "too small to be draws"),
        (lambda t: t.rename(zone="county"), "the axes sex, age, county"),
        (lambda t: None, "is None"),
        (lambda t: "many", "numbers"),
        (lambda t: t.sel(zone="nowhere"), "It raised KeyError in test_population_methods.py"),
    ],
)
def test_a_method_that_fails_is_listed_and_the_rest_go_on(entered, truth, convert, message):
    result = entered(lambda past: convert(truth))
    assert message in result.failures["Mine"]
    assert list(result.population.index) == ["Linear trend"]


def test_a_method_that_is_nan_in_some_windows_is_not_ranked_on_the_rest(made_up):
    def patchy(past):
        return past.population[-1] * (1 if past.base_year == 2015 else np.nan)

    result = backtest(
        made_up, windows=[(2013, 2018), (2014, 2019), (2015, 2020)], population_methods={"Patchy": patchy}
    )
    assert "Patchy" not in result.population.index
    assert {"Patchy, 2013-2018", "Patchy, 2014-2019"} <= result.failures.keys()
    assert "Patchy" in result.windows[2].population.index


def test_scores_by_hand(tmp_path):
    draws = np.array([[k, 2 * k] for k in range(100, 201, 10)])
    folder = totals_study(tmp_path, A=[100, 100, 200], B=[500, 500, 250])
    result = backtest(folder, base_year=2010, target_year=2020, population_methods={"Mine": lambda past: draws})
    rows = result.predictions.query("method == 'Mine'")
    assert rows[["base", "predicted", "observed", "low", "high"]].to_numpy().tolist() == [
        [100, 150, 200, 110, 190],
        [500, 300, 250, 220, 380],
    ]
    scores = result.population.loc["Mine"]
    assert scores.interval_score == pytest.approx(100 * (80 + 10 * 10 + 160) / 450)
    pairwise = np.abs(draws - [200, 250]).mean(axis=0) - np.abs(draws[:, None] - draws).mean(axis=(0, 1)) / 2
    assert scores.crps == pytest.approx(100 * pairwise.sum() / 450)
    assert result.signed_by_size.loc["Mine"].to_dict() == pytest.approx({"<300": -25, "300-1k": 20})
    assert result.intervals.loc["Mine", "Zones"].tolist() == [50, 50, 50, 50]

    certain = result.population.loc["No change"]  # Scaled to 450, it has 75 and 375.
    assert certain.crps == certain.zone_error == pytest.approx(100 * 350 / 450)
    assert certain.scaled_zone_error == pytest.approx(100 * 250 / 450)
    assert result.scaled_by_size.loc["No change"].tolist() == pytest.approx([-62.5, 50])


def test_the_crps_of_normal_draws_is_the_closed_form():
    draws = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)[:, None]
    z = np.array([0.0, 0.7, -2.5])
    exact = z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - 1 / np.sqrt(np.pi)
    assert_allclose(crps(draws * np.ones(3), z), exact, atol=1e-4)


def test_the_extrapolations_of_a_population_with_no_ages(tmp_path):
    folder = totals_study(tmp_path, A=[100, 150, 1], B=[200, 100, 1], C=[0, 20, 1], D=[100, 210, 1])
    result = backtest(folder, base_year=2010, target_year=2020)
    predicted = result.predictions.pivot(index="method", columns="zone", values="predicted")
    expected = {
        "No change": [150, 100, 20, 210],
        "Linear trend": [200, 0, 40, 320],
        "Exponential trend": [225, 50, 40, 441],
        "Linear-exponential trend": [200, 50, 40, 320],
        "Share of growth": [210, 0, 44, 342],  # The area grew by 80, and would grow by 96.
        "Constant shares": [180, 120, 24, 252],
    }
    assert set(result.population.index) == expected.keys()
    assert_allclose(predicted.loc[list(expected)], list(expected.values()))
    assert result.population.zone_error.is_monotonic_increasing
    assert result.failures == {"Flows": "The study has no flows."}


def test_hauers_method_adds_where_a_zone_grows_and_multiplies_where_it_shrinks(tmp_path):
    by_year = {2000: [100, 100, 100], 2025: [120, 120, 220], 2075: [1, 1, 1]}
    rows = [
        {"zone": zone, "year": year, "age": 25 * k, "population": count if zone == "Up" or year == 2000 else count / 2}
        for zone in ("Up", "Down")
        for year, counts in by_year.items()
        for k, count in enumerate(counts)
    ]
    result = backtest(write(tmp_path, {"population": pd.DataFrame(rows)}), base_year=2025, target_year=2075)
    predicted = result.predictions.set_index(["method", "zone"]).predicted
    # Each older cohort gains 20 a step, and there is a child for each parent: 140, 140, 360, and then 160, 160, 520.
    assert predicted["Hauer's method", "Up"] == pytest.approx(840)
    assert predicted["Hauer's method", "Down"] == predicted["Cohort change ratios", "Down"]
    totals = ["Linear trend", "Exponential trend", "Linear-exponential trend", "Share of growth"]
    assert predicted["Controlled change ratios", "Up"] == pytest.approx(predicted[:, "Up"][totals].mean())


def test_ages_of_uneven_widths_are_added_up(tables, tmp_path):
    rows = tables["population"].assign(age=lambda rows: np.select([rows.age < 15, rows.age < 65], [0, 15], 65))
    rows = rows.groupby(["zone", "year", "sex", "age"], as_index=False).population.sum()
    result = backtest(write(tmp_path / "bands", {"population": rows}), **WINDOW)
    assert "Exponential trend" in result.population.index
    assert any("added up" in line for line in result.assumptions)


@pytest.mark.parametrize(
    ("options", "windows"),
    [
        ({"horizons": 5}, [(2015, 2020)]),
        ({"horizons": [2, 4], "spacing": 2}, [(2016, 2018), (2016, 2020), (2018, 2020)]),
        ({"horizons": [1, 5], "base_year": 2012}, [(2012, 2013), (2012, 2017)]),
        ({"horizons": [1, 5], "target_year": 2020}, [(2015, 2020), (2019, 2020)]),
    ],
)
def test_rolling_origins(made_up, options, windows):
    result = backtest(made_up, methods=["Linear trend"], **options)
    assert [(each.base_year, each.target_year) for each in result.windows] == windows
    assert len(result.predictions) == 5 * len(windows)


def test_a_horizon_between_steps_stops_only_the_methods_by_cohort(made_up):
    result = backtest(made_up, base_year=2017, target_year=2020)
    assert "not a whole number of steps" in result.failures["Forecast"]
    assert "Share of growth" in result.population.index


def test_an_excluded_zone_is_as_if_it_were_in_no_table(made_up, tables, tmp_path):
    without = {name: rows[~rows.isin(["S2"]).any(axis=1)] for name, rows in tables.items()}
    expected = backtest(write(tmp_path / "without", without), **WINDOW)
    result = backtest(made_up, **WINDOW, exclude=["S2"])
    pd.testing.assert_frame_equal(result.population, expected.population)
    assert "S2" not in result.zones


def test_munich_is_left_out_and_nowhere_is_refused():
    options = {"base_year": 2010, "target_year": 2020, "methods": ["No change"]}
    folder = sources.dataset("bavaria-districts")
    assert len(backtest(folder, exclude=["09162"], **options).zones) == 95
    with pytest.raises(InputError, match="no zone nowhere to exclude"):
        backtest(folder, exclude=["09162", "nowhere"], **options)


def test_a_method_for_a_table_that_the_study_lacks_is_refused(tmp_path):
    folder = write_synthetic(tmp_path / "study", zones=4, history=3)
    moved = (folder / "flows.csv").rename(tmp_path / "flows.csv")
    for options in ({"totals_methods": {"Mine": max}}, {"distribution_methods": {"Mine": max}}, {"methods": ["Blend"]}):
        with pytest.raises(InputError, match=r"would forecast flows, and .* has none"):
            backtest(folder, base_year=2019, target_year=2020, **options)
    with pytest.raises(InputError, match="would forecast the population"):
        backtest(moved.parent, base_year=2019, target_year=2020, population_methods={"Mine": max})
