import numpy as np
import pandas as pd
import pytest

from migcore import InputError, balance, flows
from migcore.study import backtest, builtin_methods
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
        ({"methods": ["Blends"]}, "Did you mean 'Blend'"),
        ({"methods": []}, "no method of your own"),
        ({"horizons": 3}, "or else windows or horizons"),
        ({"spacing": 3}, "is for rolling origins"),
        ({"target_year": None, "horizons": [3, 40]}, "horizon of 40 years"),
        ({"distribution_methods": {"Blend": max}}, "no built-in method has"),
    ],
)
def test_refusals(league, options, message):
    with pytest.raises(InputError, match=message):
        league(**options)


def test_each_of_our_methods_scores_the_same_as_a_plug_in(league):
    def wrapped(method):
        if method.__code__.co_argcount == 4:
            return lambda base, out, into, cost: method(base, out, into, cost)
        return lambda base, out, into, cost, known: method(base, out, into, cost, known)

    inside = league()
    outside = league(
        methods=[],
        totals_methods={f"My {name}": lambda known, f=f: f(known) for name, f in builtin_methods("totals").items()},
        distribution_methods={f"My {name}": wrapped(f) for name, f in builtin_methods("distribution").items()},
    )
    for kind in ("totals", "distribution"):
        ours, theirs = (getattr(each, kind).drop(columns="seconds") for each in (inside, outside))
        assert len(ours) == len(builtin_methods(kind))
        pd.testing.assert_frame_equal(theirs.rename(lambda name: name.removeprefix("My ")), ours, check_exact=True)


def test_a_plug_in_can_pool_the_years_but_sees_no_later_flow(league, tables):
    seen = []

    def pooled(base, out, into, cost, *, known):
        seen.append(known)
        return flows.forecast(known.flows, out, into, cost=cost)

    def as_released(base, out, into, cost, power=0.9):
        return balance(base**power, out, into).flows

    def vandal(known):
        known.flows[:] = 0

    own = {"Mine": pooled, "Old": as_released}
    result = league(base_year=2001, distribution_methods=own, totals_methods={"Vandal": vandal})
    assert result.distribution.dissimilarity["Mine"] == result.distribution.dissimilarity["Pooled years"]
    assert "Old" in result.distribution.index
    assert "ValueError" in result.failures["Vandal"]
    np.testing.assert_array_equal(seen[0].flows, [matrix(tables, 2000), matrix(tables, 2001)])


@pytest.mark.parametrize(
    ("kind", "method", "message"),
    [
        ("totals", lambda known: known.outflow, "It must return two"),
        ("totals", lambda known: 1 / 0, "It raised ZeroDivisionError in test_backtest.py"),
        ("totals", lambda known: (known.outflow.iloc[-1] * np.nan,) * 2, "NaN"),
        ("distribution", lambda base, *_: base[1:], "lacks '00'"),
        ("distribution", lambda base, *_: base * np.nan, "NaN"),
        ("distribution", lambda base, *_: base * 0, "no flow"),
    ],
)
def test_a_plug_in_that_fails_is_listed(league, kind, method, message):
    result = league(methods=["growth factor"], **{f"{kind}_methods": {"Mine": method}})
    assert message.lower() in result.failures["Mine"].lower()
    assert list(result.distribution.index) == ["Growth factor"]


def test_flows_that_are_a_thousand_times_too_many_come_last(league):
    def inflated(base, out, into, cost):
        return 1000 * balance(base, out, into).flows

    result = league(distribution_methods={"Inflated": inflated})
    assert result.distribution.index[-1] == "Inflated"
    assert result.distribution.total_error["Inflated"] == pytest.approx(99_900)
    assert result.assumptions[0] == "Inflated forecasts 1,000 times as many moves as there were."
    assert result.distribution.flow_error["Blend"] == pytest.approx(2 * result.distribution.dissimilarity["Blend"])


def test_a_method_that_one_window_cannot_run_is_named(tmp_path, tables):
    result = backtest(write(tmp_path, tables), windows=[(2000, 2002), (2002, 2005)])
    assert "Pooled years" not in result.distribution.index
    assert result.failures["Pooled years, 2000-2002"] == "It needs two years of flows."
    assert result.failures["Trend in rates, 2000-2002"] == "It needs three years of flows."


def test_a_method_that_the_study_does_not_suit_is_noted_unless_it_was_asked_for(league, tables):
    del tables["zones"]
    result = league()
    assert "Blend" not in result.failures
    assert any("Blend" in line and "needs costs" in line for line in result.assumptions)
    assert league(methods=["Blend", "Growth factor"]).failures == {"Blend": "It needs costs or coordinates."}


def test_years_with_different_codes_are_refused(league, tables):
    del tables["zones"]
    tables["flows"].loc[tables["flows"].year == 2005, ["origin", "destination"]] += "x"
    with pytest.raises(InputError, match=r"0 zone\(s\) common to 2002, 2005"):
        league()
