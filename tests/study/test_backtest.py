import numpy as np
import pandas as pd
import pytest

from migcore import InputError
from migcore.study import backtest
from tests import naive, sources
from tests.studies import flow_study, write


@pytest.fixture
def tables(rng):
    return flow_study(rng)


@pytest.fixture
def league(tmp_path, tables):
    return lambda **options: backtest(
        write(tmp_path / "study", tables), **{"base_year": 2002, "target_year": 2005} | options
    )


def matrix(tables, year):
    return sources.square(tables["flows"].query(f"year == {year}"), "flow").to_numpy()


def test_the_blend_beats_growth_factors_on_the_dutch_municipalities():
    merged = ["GM0080", "GM0299", "GM0385", "GM1900"]
    result = backtest(sources.dataset("netherlands-municipalities"), base_year=2015, target_year=2018, exclude=merged)
    scores = result.distribution.dissimilarity
    assert len(result.zones) == 369
    assert scores[["Growth factor", "Gravity, power"]].tolist() == pytest.approx([16.72, 27.86], abs=0.005)
    assert scores["Blend"] <= 0.97 * scores["Growth factor"]
    assert not result.failures


def test_scores_are_those_of_the_methods_worked_by_hand(league, tables):
    result, base, target = league(), matrix(tables, 2002), matrix(tables, 2005)
    balanced = naive.balance(base, target.sum(axis=1), target.sum(axis=0))
    assert result.distribution.absolute_deviations["Growth factor"] == pytest.approx(abs(balanced - target).sum())
    assert result.distribution.absolute_deviations["Transition rates"] == pytest.approx(
        abs(base * 1.01**3 - target).sum()
    )
    assert result.totals.error_in["Historical rates"] == pytest.approx(
        100 * abs((base * 1.01**3 - target).sum(axis=0)).sum() / target.sum()
    )
    rates = [matrix(tables, 2000 + k).sum(axis=1) / 1.01**k for k in range(3)]
    trend = np.polyval(np.polyfit(range(3), rates, 1), 5) * 1.01**5
    assert result.totals.error_out["Trend in rates"] == pytest.approx(
        100 * abs(trend - target.sum(axis=1)).sum() / target.sum()
    )
    assert result.totals.error.is_monotonic_increasing
    assert result.distribution.dissimilarity.is_monotonic_increasing


def test_ones_own_methods_are_ranked_and_see_only_the_past(league, tables):
    target, seen = matrix(tables, 2005), []

    def oracle(base, rows, columns, cost):
        base[:] = 0
        return base.copy(data=target)[::-1]

    def totals(known):
        seen.extend(known.outflow.index)
        return target.sum(axis=1), pd.Series(target.sum(axis=0), known.inflow.columns)[::-1]

    result = league(base_year=2001, distribution_methods={"Oracle": oracle}, totals_methods={"Seer": totals})
    assert result.distribution.dissimilarity["Oracle"] == result.totals.error["Seer"] == 0
    assert repr(result).endswith("best are Seer and Oracle)")
    assert seen == [2000, 2001]


def test_a_method_that_cannot_forecast_is_named_and_the_rest_go_on(league, tables):
    tables["flows"] = tables["flows"].query("origin != '03' or year != 2002")
    result = league()
    assert "origin '03' must send" in result.failures["Growth factor"]
    assert "Blend" in result.distribution.index


def test_flows_alone_will_do_on_the_zones_common_to_both_years(league, tables):
    tables["flows"] = tables["flows"].query("year != 2005 or (origin != '07' and destination != '07')")
    del tables["zones"], tables["population"]
    result = league(exclude="00")
    assert result.zones == ("01", "02", "03", "04", "05", "06")
    assert set(result.distribution.index) == {"Growth factor", "Origin shares", "Destination shares", "Pooled years"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target_year": 2002}, "must be after base_year"),
        ({"target_year": 2004}, "has no year 2004. It has 2000, 2001, 2002, 2005"),
        ({"exclude": ["7"]}, "no zone 7 to exclude"),
        ({"totals_methods": {"Mine": lambda known: known.outflow}}, "'Mine' failed: It must return two"),
        ({"distribution_methods": {"Mine": lambda base, *_: base[1:]}}, "'Mine' failed.*lacks '00'"),
        ({"distribution_methods": {"Blend": max}}, "no built-in method has"),
    ],
)
def test_refusals(league, options, message):
    with pytest.raises(InputError, match=message):
        league(**options)


def test_years_with_different_codes_are_refused(league, tables):
    del tables["zones"]
    tables["flows"].loc[tables["flows"].year == 2005, ["origin", "destination"]] += "x"
    with pytest.raises(InputError, match=r"0 zone\(s\) common to 2002, 2005"):
        league()
