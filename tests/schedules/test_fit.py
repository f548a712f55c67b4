import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import least_squares

from migcore import InputError, MigcoreWarning, schedules
from migcore.schedules import FUNDAMENTAL, _search
from tests import naive, sources
from tests.systems import generators, schedule_parameters

AGES = np.arange(91) + 0.5


def recovered(result, parameters):
    return np.all([np.abs(result.parameters[name] / value - 1) < 1e-4 for name, value in parameters.items()], axis=0)


@pytest.mark.parametrize(
    ("components", "options"),
    [
        ((), {}),
        ((), {"exposure": np.linspace(9000, 500, 91)}),
        (("old age",), {"parameters": 9}),
        (("retirement",), {"parameters": 11}),
        (("retirement", "old age"), {"parameters": 13}),
        (("student",), {"student": True}),
    ],
)
def test_noise_free_schedules_give_back_their_parameters(rng, components, options):
    parameters = schedule_parameters(rng, 300 if components else 2000, *components)
    result = schedules.fit(AGES, schedules.evaluate(AGES, parameters), **options)
    assert recovered(result, parameters).mean() >= 0.99
    assert result.converged.all()


def test_grouped_ages_are_fitted_by_their_means(rng):
    parameters, starts = schedule_parameters(rng, 200), np.array([0, 1, *range(5, 90, 5)])
    widths = np.diff([*starts, 91])
    rates = np.add.reduceat(schedules.evaluate(AGES, parameters), starts, axis=1) / widths
    result = schedules.fit(starts, rates, widths=widths)
    assert recovered(result, parameters).mean() >= 0.99
    assert_allclose(result.gross_rate, schedules.evaluate(AGES, parameters).sum(axis=1))


@pytest.mark.twin
@pytest.mark.parametrize("poisson", [False, True])
@given(generators)
def test_no_general_optimiser_improves_on_a_noisy_fit(poisson, rng):
    truth, ages = {name: value[0] for name, value in schedule_parameters(rng, 1).items()}, AGES[:80:2]
    rates = rng.poisson(naive.rogers_castro(ages, **truth) * 2e4) / 2e4

    def residuals(values):
        model = naive.rogers_castro(ages, **dict(zip(truth, values, strict=True)))
        if not poisson:
            return rates - model
        return np.sign(rates - model) * np.sqrt(4e4 * np.abs(rates * np.log(rates / model) - rates + model))

    ours = schedules.fit(ages, rates, exposure=np.full(40, 2e4) if poisson else None)
    assert ours.loss == pytest.approx((residuals([ours.parameters[name] for name in truth]) ** 2).sum())
    assert ours.loss <= 2 * least_squares(residuals, list(truth.values()), bounds=(0, np.inf)).cost * (1 + 1e-8)


def test_the_criterion_finds_the_components_that_are_there(rng):
    exposure = np.full(91, 1e5)
    truths = [schedule_parameters(rng, 1, *more) for more in ((), ("retirement",), ("old age", "student"))]
    rates = rng.poisson([schedules.evaluate(AGES, truth)[0] * exposure for truth in truths]) / exposure
    result = schedules.fit(AGES, rates, exposure=exposure, parameters="auto", student="auto")
    assert (result.form.tolist(), result.student.tolist()) == ([7, 11, 9], [False, False, True])
    assert (result.parameters["a3"] > 0).tolist() == [False, True, False]
    assert_allclose(result.score, result.loss + np.array([7, 11, 13]) * np.log(91))
    assert_allclose(schedules.evaluate(AGES, result.parameters), result.fitted)


def test_a_larger_form_never_fits_worse(rng):
    rates = rng.poisson(schedules.evaluate(AGES, schedule_parameters(rng, 20)) * 3000) / 3000
    seven, nine, eleven = (schedules.fit(AGES, rates, parameters=count).loss for count in (7, 9, 11))
    assert (np.maximum(nine, eleven) <= seven * (1 + 1e-7)).all()


def test_units_and_threads_change_nothing(rng, on_one_thread_and_two):
    rates = schedules.evaluate(AGES, schedule_parameters(rng, 70)) * rng.lognormal(0, 0.1, (70, 91))
    one, two = on_one_thread_and_two(lambda: schedules.fit(AGES, rates).fitted)
    assert_array_equal(one, two)
    assert_allclose(schedules.fit(AGES, rates * 1000).fitted, one * 1000, rtol=1e-5)


def test_the_summaries_follow_their_definitions(rng):
    rates = pd.Series(schedules.evaluate(AGES, FUNDAMENTAL) * rng.lognormal(0, 0.1, 91), AGES)
    result = schedules.fit(rates.index, rates)
    assert result.e_statistic == pytest.approx(100 * (result.fitted - rates).abs().mean() / rates.mean())
    assert result.mean_age == pytest.approx(np.average(AGES, weights=result.fitted))
    assert result.ratios == schedules.ratios(result.parameters)
    assert repr(result).startswith("Schedule(a1 0.0")


def test_an_age_with_no_exposure_is_ignored():
    rates, exposure = schedules.evaluate(AGES, FUNDAMENTAL), np.full(91, 100.0)
    rates[[20, 90]], exposure[[20, 90]] = [np.nan, 7], 0
    result = schedules.fit(AGES, rates, exposure=exposure)
    assert result.parameters == pytest.approx(dict(FUNDAMENTAL), rel=1e-5)
    assert result.e_statistic < 1e-4


def test_empty_and_unconverged_schedules_are_named(monkeypatch):
    rates = np.outer([1, 0], schedules.evaluate(AGES, FUNDAMENTAL))
    with pytest.warns(MigcoreWarning, match=r"batch item 1\) is 0 throughout"):
        assert_array_equal(schedules.fit(AGES, rates).fitted[1], 0)
    monkeypatch.setattr(_search, "_MOST_STEPS", 2)
    with pytest.warns(MigcoreWarning, match="did not converge"):
        assert not schedules.fit(AGES, rates[0]).converged


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"parameters": 8}, "parameters is 8"),
        ({"student": "yes"}, "student is 'yes'"),
        ({"ages": AGES[::-1]}, "must rise"),
        ({"ages": AGES[:90]}, "length 90"),
        ({"rates": np.where(AGES == 3.5, np.nan, 1)}, "rates is NaN at age 3"),
        ({"exposure": AGES < 5}, "5 observed ages, for 7"),
        ({"widths": 0}, "widths is 0"),
    ],
)
def test_refusals(changed, message):
    with pytest.raises(InputError, match=message):
        schedules.fit(**{"ages": AGES, "rates": np.ones(91)} | changed)


def test_icelands_regions_are_fitted_about_as_closely_as_their_counts_allow():
    flows, people = (sources.table("iceland-regions", name) for name in ("flows", "population"))
    exposure = people[people.year < 2018].groupby(["zone", "sex", "age"]).population.sum().to_xarray()
    moves = flows.groupby(["origin", "sex", "age"]).flow.sum().to_xarray().fillna(0).rename(origin="zone")
    result = schedules.fit(exposure.age + 0.5, moves / exposure, exposure=exposure, parameters="auto")
    assert result.converged.all()
    assert result.loss.median() < 1.5 * 81
    assert abs(result.parameters["mu2"] - 21).max() < 2
    assert_allclose((result.fitted * exposure).sum("age"), moves.sum("age"), rtol=1e-5)
