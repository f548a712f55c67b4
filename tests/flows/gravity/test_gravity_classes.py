import numpy as np
import pytest
from numpy.testing import assert_allclose

from migcore import InputError, MigcoreWarning, calibrate
from tests import naive, stillwell
from tests.systems import gravity_flows

MILES, CONTIGUOUS = stillwell.matrix("distances"), stillwell.matrix("contiguity")
FORECAST = stillwell.matrix("table19_flows_1971_76", "b_contiguity_split")


@pytest.fixture
def system(rng):
    flows, cost = gravity_flows(rng, 14)
    return flows, cost, (cost < np.median(cost)).astype(int)


def test_recovers_the_exponents_of_stillwells_table_19b():
    fit = calibrate(FORECAST, MILES, classes=CONTIGUOUS, criterion="mean_cost")
    assert_allclose(-fit.beta, [-0.6631, 0.2252], atol=5e-5)
    assert "β = -0.225" in fit.summary().splitlines()[2]


def test_forecasts_stillwells_table_19b_from_tables_17_and_20():
    printed = calibrate((MILES + np.eye(10)) ** np.where(CONTIGUOUS, 0.2254, -0.663), MILES, classes=CONTIGUOUS)
    forecast, (out, into) = (
        stillwell.by_region("table17"),
        ((part / part.sum()).round(3) for part in stillwell.totals("1966-71")),
    )
    into["W"] = out["W"]  # As he did.
    flows = printed.predict(out * forecast.out_flow_adjusted, into * forecast.in_flow, by_class=True, rescale="rows")
    assert_allclose(flows, FORECAST, atol=200)


def test_each_class_is_a_regression_of_its_own(system):
    flows, cost, classes = system
    fit = calibrate(flows, cost, classes=classes)
    deviance = 0
    for k in 0, 1:
        cells = (classes == k) & ~np.eye(14, dtype=bool)
        expected = naive.any_gravity(flows, [np.log(cost)], cells, "doubly", "global", None)
        assert_allclose([fit.beta[k], fit.std_error[k]], np.ravel(expected["beta"]), rtol=1e-6)
        assert_allclose(fit.flows[cells], expected["fitted"], rtol=1e-6)
        deviance += expected["misfit"][0]
    assert fit.deviance == pytest.approx(deviance)


def test_future_totals_are_met_and_split_nearly_as_before(system, rng):
    flows, cost, classes = system
    fit = calibrate(flows, cost, classes=classes)
    assert_allclose(fit.predict(2 * flows.sum(axis=1), 2 * flows.sum(axis=0)), 2 * fit.flows, rtol=1e-7)
    future = flows * rng.uniform(0.9, 1.1, (2, 14, 1))
    forecast = fit.predict(future.sum(axis=-1), future.sum(axis=-2))
    for axis in -1, -2:
        assert_allclose(forecast.sum(axis=axis), future.sum(axis=axis), rtol=1e-9)
        before, after = ((matrix * classes).sum(axis=axis) / matrix.sum(axis=axis) for matrix in (flows, forecast))
        assert_allclose(after, [before] * 2, atol=0.005)


def test_one_sides_totals_are_split_exactly_as_before(system):
    flows, cost, classes = system
    fit = calibrate(flows, cost, classes=classes, constraint="origin", destination_mass=flows.sum(axis=0))
    assert_allclose((fit.predict(np.ones(14)) * classes).sum(axis=1), (flows * classes).sum(axis=1) / flows.sum(axis=1))


def test_totals_are_met_where_a_class_cannot_carry_the_old_split(system, rng):
    flows, cost, classes = system
    classes[:2] = classes[:, :2] = 0
    classes[0, 1] = classes[1, 0] = 1
    fit, future = calibrate(flows, cost, classes=classes), flows * rng.uniform(0.5, 2, (14, 1))
    totals = future.sum(axis=1), future.sum(axis=0)
    assert_allclose(fit.predict(*totals), naive.balance(fit.flows, *totals), rtol=1e-6)


def test_a_class_with_no_beta_keeps_its_flows(system):
    flows, cost, _ = system
    flows += 100 * np.eye(14)
    with pytest.warns(MigcoreWarning, match=r"cannot be estimated \(class 1\)"):
        fit = calibrate(flows, cost, classes=np.eye(14), diagonal=True)
    assert_allclose(fit.beta, [calibrate(flows, cost).beta, np.nan])
    assert_allclose(np.diag(fit.predict(2 * flows.sum(axis=1), 2 * flows.sum(axis=0))), 200)


@pytest.mark.parametrize("value", [-1, 0.5, np.nan])
def test_names_a_bad_class(system, value):
    flows, cost, classes = system
    with pytest.raises(InputError, match=r"at origin 0, destination 1\. A class is a whole number"):
        calibrate(flows, cost, classes=np.where(np.eye(14, k=1), value, classes))
