import numpy as np
import pytest
from numpy.testing import assert_allclose

from migcore import ConvergenceError, InfeasibleError, InputError, balance, calibrate
from migcore.flows import calibrate_from_totals
from tests import stillwell
from tests.systems import gravity_flows

MILES, TABLE_2 = stillwell.matrix("distances"), stillwell.by_region("table2_decay")
OUT, IN = (part.sum() for part in stillwell.totals("1961-66"))


@pytest.mark.parametrize(("decay", "beta", "digits"), [("power", 0.774, 5e-4), ("exponential", 0.0052, 5e-6)])
def test_stillwells_mean_distance_gives_his_table_2(decay, beta, digits):
    fit = calibrate_from_totals(OUT, IN, MILES, 145.9, decay=decay, rescale="rows")
    assert fit.beta == pytest.approx(beta, abs=digits)
    assert fit.deviance is fit.dispersion is None


@pytest.mark.parametrize(("side", "axis"), [("origin", 1), ("destination", 0)])
def test_stillwells_zone_parameters_and_mean_distances_give_each_other(side, axis):
    betas, miles = np.expand_dims(TABLE_2[f"{side}_power"], axis), MILES.to_numpy()
    flows = balance(
        (miles + np.eye(10)) ** -betas * (1 - np.eye(10)), OUT.to_numpy(), IN.to_numpy(), rescale="rows"
    ).flows
    means = (flows * miles).sum(axis=axis) / flows.sum(axis=axis)
    assert_allclose(means, TABLE_2[f"{side}_mean_miles"], atol=0.5)
    fit = calibrate_from_totals(OUT, IN, MILES, means, beta=side, rescale="rows")
    assert_allclose(fit.beta, TABLE_2[f"{side}_power"], atol=1e-5)


@pytest.mark.parametrize("decay", ["power", "exponential"])
def test_totals_and_the_mean_are_all_that_the_flows_tell(rng, decay):
    flows, costs = np.swapaxes([gravity_flows(rng, 7) for _ in range(2)], 0, 1)
    flows[:, 2] = 0
    means = (flows * costs).sum(axis=(1, 2)) / flows.sum(axis=(1, 2))
    fit = calibrate_from_totals(flows.sum(axis=2), flows.sum(axis=1), costs, means, decay=decay)
    whole = calibrate(flows, costs, decay=decay, criterion="mean_cost")
    for name in "beta", "std_error", "flows":
        assert_allclose(getattr(fit, name), getattr(whole, name), rtol=1e-6)


@pytest.mark.parametrize(
    ("mean", "rescale", "error", "message"),
    [
        (145_900, "rows", InfeasibleError, "mean_cost is 145,900, but .* nothing outside"),
        (70, "rows", ConvergenceError, "no finite β gives this mean"),
        (145.9, None, InputError, "rescale"),
        (-1, "rows", InputError, "mean_cost is -1"),
    ],
)
def test_refusals(mean, rescale, error, message):
    with pytest.raises(error, match=message):
        calibrate_from_totals(OUT, IN, MILES, mean, rescale=rescale)
