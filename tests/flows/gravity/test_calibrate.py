import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from migcore import ConvergenceError, InfeasibleError, InputError, MigcoreWarning, calibrate
from tests import naive, sources
from tests.systems import generators, gravity_flows

APART = [[0, 10], [10, 0]]


@pytest.fixture
def system(rng):
    return gravity_flows(rng, 8)


@pytest.mark.parametrize(
    ("name", "decay", "beta", "digits"),
    [
        ("austria-nuts2", "exponential", 0.00791533, 5e-9),
        ("australia-gccsa-2011", "power", 1.589102, 5e-7),
        ("australia-gccsa-2011", "exponential", 0.001392048, 5e-10),
    ],
)
def test_reproduces_published_poisson_fits(name, decay, beta, digits):
    rows = sources.table(name, "flows")
    fit = calibrate(sources.square(rows, "flow"), sources.square(rows, "distance_km"), decay=decay)
    assert fit.beta == pytest.approx(beta, abs=digits)


def test_england_and_wales_agree_with_spint():
    fit = calibrate(*sources.flows_and_km("england-wales-districts", 2018))
    assert fit.beta == pytest.approx(1.6162887, abs=5e-8)
    assert fit.std_error == pytest.approx(0.00061629, abs=5e-9)


def test_us_counties_calibrate_with_their_empty_rows_and_columns():
    flows, km = sources.flows_and_km("us-counties", 2011)
    assert (flows.sum(axis=1) == 0).sum() > 100
    fit = calibrate(flows, km)
    for axis in 0, 1:
        assert_allclose(fit.flows.sum(axis=axis), flows.sum(axis=axis), rtol=1e-8)
    log_km = np.log(km + np.eye(len(km)))
    assert (fit.flows * log_km).sum() == pytest.approx((flows * log_km).sum(), rel=1e-9)


@pytest.mark.twin
@given(generators, st.integers(5, 9), st.floats(-1, 2), st.sampled_from(["power", "exponential"]), st.booleans())
def test_agrees_with_a_full_poisson_regression(rng, zones, beta, decay, diagonal):
    flows, cost = gravity_flows(rng, zones, beta)
    flows += np.diag(rng.poisson(500, zones))
    cells = np.ones(flows.shape, bool) if diagonal else ~np.eye(zones, dtype=bool)
    expected = naive.gravity(flows, np.log(cost) if decay == "power" else cost, cells)
    fit = calibrate(flows, cost, decay=decay, diagonal=diagonal)
    assert fit.beta == pytest.approx(expected[0], abs=1e-5 * expected[1])
    assert fit.std_error == pytest.approx(expected[1], rel=1e-6)
    assert_allclose(fit.flows, expected[2] * cells, rtol=1e-6)


@pytest.mark.twin
@given(generators, st.integers(5, 9))
def test_mean_cost_criterion_agrees_with_bisection(rng, zones):
    flows, cost = gravity_flows(rng, zones)
    fit = calibrate(flows, cost, criterion="mean_cost")
    assert fit.beta == pytest.approx(naive.beta_for_mean_cost(flows, cost, ~np.eye(zones, dtype=bool)), abs=1e-6)


@pytest.mark.parametrize(("stay", "move"), [(80, 20), (20, 80), (1e6, 1)])
def test_two_zones_have_a_closed_form(stay, move):
    fit = calibrate([[stay, move], [move, stay]], APART, decay="exponential", diagonal=True)
    assert fit.beta == pytest.approx(np.log(stay / move) / 10, rel=1e-6)
    assert fit.std_error == pytest.approx(np.sqrt(2 / stay + 2 / move) / 20, rel=1e-6)


@pytest.mark.parametrize(("decay", "ratio"), [("power", 1), ("exponential", 1000)])
def test_units_of_cost_do_not_matter(system, decay, ratio):
    flows, km = system
    one, other = calibrate(flows, km, decay=decay), calibrate(flows, km * 1000, decay=decay)
    assert_allclose(one.flows, other.flows, rtol=1e-7)
    assert one.beta == pytest.approx(other.beta * ratio)
    assert abs(one.iterations - other.iterations) <= 1


def test_a_very_remote_zone_does_not_underflow(system):
    flows, cost = system
    remote = cost + 1e5 * (np.arange(8) == 3)[:, None] + 1e5 * (np.arange(8) == 3)
    near, far = (calibrate(flows, costs, decay="exponential") for costs in (cost, remote))
    assert far.beta == pytest.approx(near.beta, rel=1e-6)
    assert far.std_error == pytest.approx(near.std_error, rel=1e-5)


def test_goes_on_without_an_origin_that_nobody_left_and_can_predict_for_it(system):
    flows, cost = system
    flows[2] = flows[:, 5] = 0
    fit = calibrate(flows, cost)
    cells = ~np.eye(8, dtype=bool)
    cells[2] = cells[:, 5] = False
    assert fit.beta == pytest.approx(naive.gravity(flows, np.log(cost), cells)[0])
    assert not fit.flows[~cells].any()
    expected = naive.balance(cost**-fit.beta * (1 - np.eye(8)), np.ones(8), np.ones(8))
    assert_allclose(fit.predict(np.ones(8), np.ones(8)), expected, rtol=1e-7)


def test_unobserved_flows_are_predicted_and_barred_pairs_stay_empty(system):
    flows, cost = system
    cells = ~np.eye(8, dtype=bool)
    cells[0, 1] = cells[4, 2] = False
    beta, error, expected = naive.gravity(flows, np.log(cost), cells)
    flows[0, 1], flows[4, 2], cost[4, 2] = np.nan, 0, np.inf
    np.fill_diagonal(cost, np.nan)
    fit = calibrate(flows, cost)
    assert_allclose([fit.beta, fit.std_error, fit.flows[0, 1]], [beta, error, expected[0, 1]], rtol=1e-6)
    assert fit.flows[4, 2] == fit.predict(np.ones(8), np.ones(8))[4, 2] == 0


def test_a_wholly_unobserved_origin_is_nan_with_a_warning(system):
    flows, cost = system
    flows[3] = np.nan
    with pytest.warns(MigcoreWarning, match="origin 3, destination 0"):
        fit = calibrate(flows, cost)
    assert np.isnan(fit.flows).sum() == np.isnan(fit.flows[3]).sum() == 7


def test_a_rectangular_matrix_has_no_diagonal(system):
    flows, cost = system[0][:3, 3:], system[1][:3, 3:]
    assert calibrate(flows, cost).beta == pytest.approx(naive.gravity(flows, np.log(cost), flows >= 0)[0])


def test_predicts_for_new_totals_and_costs_after_its_inputs_have_changed(system, rng):
    flows, cost = system
    fit, old, new = calibrate(flows, cost), cost.copy(), cost * rng.uniform(1, 2, cost.shape)
    totals = flows.sum(axis=0), flows.sum(axis=1)
    cost[:] = flows[:] = 0
    fit = pickle.loads(pickle.dumps(fit))
    for costs, forecast in (old, fit.predict(*totals)), (new, fit.predict(*totals, cost=new)):
        assert_allclose(forecast, naive.balance(costs**-fit.beta * (1 - np.eye(8)), *totals), rtol=1e-7)


def test_a_batch_gives_a_series_of_betas(rng):
    flows, costs = np.swapaxes([gravity_flows(rng, 6, beta) for beta in (0.5, 1, 2)], 0, 1)
    fit = calibrate(flows, costs)
    assert_array_equal(fit.beta, [calibrate(*pair).beta for pair in zip(flows, costs, strict=True)])
    assert_allclose(fit.predict(flows.sum(axis=2), flows.sum(axis=1)), fit.flows, rtol=1e-7)
    assert f"β = {fit.beta[2]:.7g}" in fit.summary()


@pytest.mark.parametrize(("zones", "batch"), [(1001, 1), (110, 3)])
def test_threads_change_nothing(rng, on_one_thread_and_two, zones, batch):
    flows, cost = gravity_flows(rng, zones)
    one, two = on_one_thread_and_two(lambda: calibrate([flows] * batch, cost))
    for name in "beta", "std_error", "flows":
        assert_array_equal(getattr(one, name), getattr(two, name))
    assert_allclose(two.beta, 1.2, atol=0.05)


def test_takes_sparse_flows(system):
    assert calibrate(sparse.csr_array(system[0]), system[1]).beta == calibrate(*system).beta


@pytest.mark.parametrize(("flows", "word"), [([[10, 0], [0, 10]], "shortest"), ([[0, 10], [7, 3]], "longest")])
def test_says_when_no_finite_beta_exists(flows, word):
    with pytest.raises(InfeasibleError, match=f"No finite β exists.*{word}"):
        calibrate(flows, APART, decay="exponential", diagonal=True)


def test_no_finite_beta_when_everybody_moves_next_door():
    line = np.abs(np.arange(30)[:, None] - np.arange(30))
    with pytest.raises(InfeasibleError, match="No finite β"):
        calibrate(10 * (line == 1), line)


@pytest.mark.parametrize("case", ["equal costs", "three zones", "two zones", "additive costs"])
def test_says_when_every_beta_fits_alike(system, case):
    flows, cost = system
    size = {"three zones": 3, "two zones": 2}.get(case, 8)
    cost = {"equal costs": np.full((8, 8), 7.3), "additive costs": np.outer(cost[0], cost[1])}.get(case, cost)
    with pytest.raises(InfeasibleError, match="cannot be estimated"):
        calibrate(flows[:size, :size], cost[:size, :size])


def test_unconverged_fit_is_raised(system):
    with pytest.raises(ConvergenceError, match="After 3 sweeps") as caught:
        calibrate(*system, max_iter=3)
    assert 0 < caught.value.result.beta < 3


@pytest.mark.parametrize(
    ("argument", "value", "message"),
    [
        ("cost", 0, "cost is 0 at origin 1, destination 4, where power decay"),
        ("cost", -2, "cost is -2 at origin 1, destination 4"),
        ("cost", np.nan, "cost is NaN at origin 1, destination 4"),
        ("cost", np.inf, "origin 1, destination 4, whose cost is infinite"),
        ("flows", -2, "flows is -2 at origin 1, destination 4"),
        ("flows", np.inf, "flows is inf at origin 1, destination 4"),
    ],
)
def test_names_a_bad_pair(system, argument, value, message):
    arguments = dict(zip(["flows", "cost"], system, strict=True))
    arguments[argument][1, 4] = value
    with pytest.raises(InputError, match=message):
        calibrate(**arguments)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"flows": np.eye(8)}, "No flow is positive"),
        ({"cost": np.ones((8, 7))}, "destination axis has length 7"),
        ({"cost": sparse.eye_array(8)}, "cost is sparse"),
        ({"decay": "linear"}, "decay is 'linear'"),
        ({"criterion": "mean"}, "criterion is 'mean'"),
    ],
)
def test_refusals(system, change, message):
    with pytest.raises(InputError, match=message):
        calibrate(**{"flows": system[0], "cost": system[1]} | change)
