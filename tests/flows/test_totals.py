import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from migcore import InputError
from migcore.flows import totals


def test_historical_rates_conditional_on_survival():
    assert_allclose(totals.historical([9, 40], [100, 200], [200, 100]), [18, 20])
    assert_allclose(totals.historical([9, 40], [100, 200], [200, 100], base_survival=[0.9, 0.8], survival=1), [20, 25])


def test_residual_net_migration():
    assert_allclose(totals.residual_net_rates([100, 200], [110, 190], [8, 4], [3, 6]), [0.05, -0.04])


def test_employment_shares_are_of_the_zones_own_sums():
    assert_allclose(totals.employment_shift([10, 10], [50, 50], [120, 80], growth=1.1), [13.2, 8.8])


def test_regression_with_lags_and_logs_agrees_with_the_normal_equations(rng):
    rate, jobs, coast = rng.uniform(1, 9, (6, 7)), rng.uniform(1, 9, (7, 7)), rng.random(7)
    indicators = {"jobs": jobs[:6], "rate": rate, "coast": coast}
    fit = totals.regress(rate, indicators, lags={"jobs": [0, 1], "rate": 2}, logs=["jobs"], log_target=True)

    def design(t):
        return np.column_stack([np.ones(7), np.log(jobs[t]), np.log(jobs[t - 1]), rate[t - 2], coast])

    x, y = np.vstack([design(t) for t in range(2, 6)]), np.log(rate[2:]).ravel()
    coefficients, (squares,), *_ = np.linalg.lstsq(x, y)
    assert list(fit.coefficients) == ["intercept", "log jobs", "log jobs (lag 1)", "rate (lag 2)", "coast"]
    assert_allclose(list(fit.coefficients.values()), coefficients)
    assert_allclose(list(fit.std_errors.values()), np.sqrt(np.diag(np.linalg.inv(x.T @ x)) * squares / 23))
    assert fit.r_squared == pytest.approx(1 - squares / y.var() / 28)
    future = indicators | {"jobs": jobs, "rate": np.vstack([rate, np.full(7, np.nan)])}
    assert_allclose(fit.predict(future), np.exp(design(6) @ coefficients))


def test_regression_goes_by_label_and_has_a_floor():
    table = pd.DataFrame({"jobs": [1.0, 2, 3, 4]}, list("abcd"))
    fit = totals.regress((2 * table.jobs - 1)[::-1], table)
    assert fit.predict(table - 2).to_dict() == pytest.approx({"a": 0, "b": 0, "c": 1, "d": 3})
    assert fit.predict(xr.Dataset(table - 2), floor=None).min() == pytest.approx(-3)
    assert "jobs: 2 ±" in repr(fit)


def test_trend_goes_by_the_years_and_agrees_with_polyfit(rng):
    series = pd.DataFrame(rng.normal(size=(4, 3)), [1961, 1962, 1964, 1966], list("abc"))
    expected = np.polyval(np.polyfit(series.index, series, 1), 1968)
    assert totals.trend(series, 2).to_dict() == pytest.approx(dict(zip("abc", expected, strict=True)))
    assert_allclose(totals.trend(series.to_numpy(), 2, times=series.index.to_numpy(), floor=0), np.maximum(expected, 0))


def test_an_indicators_departure_from_trend_carries_over(rng):
    years = np.arange(8.0)[:, None]
    jobs = 100 + years * [1, 2, 3] + rng.normal(size=(8, 3))
    rates = pd.DataFrame(20 - years * [0.1, 0.3, 0] + 0.4 * jobs, range(1960, 1968))
    forecast = totals.trend_with_indicator(rates[:6], pd.DataFrame(jobs, rates.index))
    assert_allclose(forecast, rates[6:])
    assert forecast.index.tolist() == [1966, 1967]


def test_one_regression_of_residuals_serves_all_zones(rng):
    rates, jobs = rng.uniform(5, 6, (5, 4)), rng.normal(size=(6, 4))
    lines = [np.polyval(np.polyfit(range(5), x[:5], 1), np.arange(6)[:, None]) for x in (rates, jobs)]
    link = np.polyfit((jobs - lines[1])[:5].ravel(), (rates - lines[0][:5]).ravel(), 1)
    assert_allclose(totals.trend_with_indicator(rates, jobs)[0], lines[0][5] + np.polyval(link, (jobs - lines[1])[5]))


Y = np.array([1.0, 4, 2, 8])
WAVY = np.outer([1, 3, 2, 5], Y)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: totals.regress(Y, {"jobs": [0.1] * 4}), "jobs is constant, at 0.1"),
        (lambda: totals.Line.fit(Y, np.zeros(4)), "x is constant"),
        (lambda: totals.regress(Y, {"a": Y, "b": 3 - Y}), "a, b follow from one another"),
        (lambda: totals.regress(Y[:2], {"a": Y[:2]}), "2 observations for 2 coefficients"),
        (lambda: totals.regress(Y, {"a": Y - 1}, logs="a"), "a is 0 at zone 0"),
        (lambda: totals.regress(Y, {"a": Y}, lags={"a": 1}), "too few for a lag of 1"),
        (lambda: totals.regress(Y, {"a": Y}, logs=["b"]), "name 'b', but the indicators are 'a'"),
        (lambda: totals.regress(Y, {"a": WAVY}), "a has periods and target has none"),
        (lambda: totals.regress(WAVY, {"a": WAVY[:3]}), "period axis has length 3"),
        (lambda: totals.regress(Y, Y), "indicators must map"),
        (lambda: totals.regress(Y, {"a": Y**2}).predict({"b": Y}), "lacks 'a'"),
        (
            lambda: totals.regress(pd.Series(Y, list("abcd")), {"x": pd.Series(Y, list("abce"))}),
            "lacks 'd' and adds 'e'",
        ),
        (lambda: totals.trend(WAVY[:2]), "too few periods for a trend: 2"),
        (lambda: totals.trend(pd.DataFrame(WAVY, [3, 2, 1, 0])), "must be in order"),
        (lambda: totals.trend_with_indicator(WAVY[:3], np.ones((4, 4))), "indicator is constant"),
        (lambda: totals.trend_with_indicator(WAVY, WAVY), "each one to be forecast"),
        (lambda: totals.historical(Y, Y - 1, Y), "base_population is 0 at zone 0"),
        (lambda: totals.historical(Y, Y, Y, survival=0.9), "both base_survival and survival"),
        (lambda: totals.scale_to(0 * Y, Y), "all 0"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        call()
