"""Constraints, masses, Tanner decay and a β for each zone."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from migcore import InfeasibleError, InputError, MigcoreWarning, calibrate
from tests import naive, sources
from tests.systems import generators, gravity_flows

CONSTRAINTS = ["doubly", "origin", "destination", "none"]
GROUPINGS = ["global", "origin", "destination"]


@pytest.fixture
def system(rng):
    flows, cost = gravity_flows(rng, 9)
    return {"flows": flows, "cost": cost, "origin_mass": flows.sum(axis=1) + 50, "destination_mass": cost[0]}


@pytest.mark.parametrize(
    ("constraint", "beta", "exponents"),
    [
        ("doubly", 0.00791533, (None, None)),
        ("origin", 0.00727113, (None, 0.89278717)),
        ("destination", 0.00693755, (0.89235874, None)),
        ("none", 0.00620544765, (0.863867812, 0.880474585)),
    ],
)
def test_reproduces_the_four_austrian_fits(constraint, beta, exponents):
    rows = sources.table("austria-nuts2", "flows")
    masses = {f"{side}_mass": rows.groupby(side)[f"{side}_mass"].first() for side in ("origin", "destination")}
    flows, km = sources.square(rows, "flow"), sources.square(rows, "distance_km")
    fit = calibrate(flows, km, decay="exponential", constraint=constraint, **masses)
    assert (fit.beta, fit.origin_exponent, fit.destination_exponent) == pytest.approx((beta, *exponents), abs=5e-9)
    if constraint == "none":
        assert fit.deviance == pytest.approx(19806.4087, abs=5e-5)


@pytest.mark.parametrize(("decay", "deviance"), [("power", 335759), ("exponential", 521907)])
def test_reproduces_the_australian_deviances(decay, deviance):
    rows = sources.table("australia-gccsa-2011", "flows")
    fit = calibrate(sources.square(rows, "flow"), sources.square(rows, "distance_km"), decay=decay)
    assert fit.deviance == pytest.approx(deviance, abs=0.5)
    assert f"Deviance {fit.deviance:,.1f} on 180 degrees of freedom, dispersion {fit.dispersion:,.2f}" in fit.summary()


@pytest.mark.twin
@given(
    generators,
    st.sampled_from(["power", "exponential", "tanner"]),
    st.sampled_from(CONSTRAINTS),
    st.sampled_from(GROUPINGS),
    st.tuples(*[st.sampled_from([None, 0.8])] * 2),
)
def test_every_form_agrees_with_a_full_poisson_regression(rng, decay, constraint, beta, exponents):
    flows, cost = (matrix[:, :9] for matrix in gravity_flows(rng, 10))
    flows[:9] += np.diag(rng.poisson(500, 9))
    masses = [flows.sum(axis=axis) * rng.lognormal(0, 0.2, flows.shape[1 - axis]) for axis in (1, 0)]
    flows[1, 2] = np.nan
    cells = ~np.isnan(flows)
    terms = {"power": [np.log(cost)], "exponential": [cost], "tanner": [np.log(cost), cost]}[decay]
    expected = naive.any_gravity(flows, terms, cells, constraint, beta, masses, exponents)
    options = dict(
        zip(
            ["origin_mass", "destination_mass", "origin_exponent", "destination_exponent"],
            [*masses, *exponents],
            strict=True,
        )
    )
    fit = calibrate(flows, cost, decay=decay, constraint=constraint, beta=beta, **options)

    estimates = {
        "beta": fit.std_error,
        "origin_exponent": fit.origin_exponent_error,
        "destination_exponent": fit.destination_exponent_error,
    }
    for name in estimates.keys() & expected.keys():
        values, errors = expected[name]
        assert_allclose((np.ravel(getattr(fit, name)) - values) / errors, 0, atol=1e-4)
        assert_allclose(np.ravel(estimates[name]), errors, rtol=1e-5)
    assert_allclose(fit.flows[cells], expected["fitted"], rtol=1e-6)
    assert_allclose((fit.deviance, fit.degrees_of_freedom, fit.dispersion), expected["misfit"], rtol=1e-6)
    assert_allclose(fit.scaled_std_error, fit.std_error * np.sqrt(expected["misfit"][2]), rtol=1e-6)

    # The forecast for the fitted totals is the fit, with the prediction for the unobserved pair.
    sides = [
        fit.flows.sum(axis=axis) if constraint in ("doubly", side) else None
        for axis, side in ((1, "origin"), (0, "destination"))
    ]
    assert_allclose(fit.predict(*sides), fit.flows, rtol=1e-7)


@pytest.mark.parametrize(
    ("constraint", "beta", "axis"),
    [("doubly", "origin", 1), ("destination", "destination", 0), ("none", "global", None)],
)
def test_mean_cost_criterion_matches_the_means(system, constraint, beta, axis):
    fit = calibrate(**system, constraint=constraint, beta=beta, criterion="mean_cost")
    assert_allclose(*((flows * system["cost"]).sum(axis=axis) for flows in (fit.flows, system["flows"])), rtol=1e-8)


def test_a_singly_constrained_forecast_follows_new_masses(system, rng):
    fit = calibrate(**system, constraint="origin", destination_exponent=1)
    mass, totals = rng.uniform(1, 9, (2, 9))
    mass[4] = 0
    weights = mass * system["cost"] ** -fit.beta * (1 - np.eye(9))
    assert_allclose(fit.predict(totals, None, destination_mass=mass), weights * (totals / weights.sum(axis=1))[:, None])
    assert_allclose(fit.predict(totals, totals[::-1]).sum(axis=0), totals[::-1])
    assert "Exponent of destination mass 1, fixed" in fit.summary()
    with pytest.raises(InputError, match="row_totals is None"):
        fit.predict(None, totals)
    with pytest.raises(InfeasibleError, match="origin 0, which can have no flow"):
        fit.predict(totals, destination_mass=np.eye(9)[0])


def test_an_unconstrained_forecast_scales_with_the_masses(system):
    fit = calibrate(**system, constraint="none")
    assert_allclose(fit.predict(origin_mass=2 * system["origin_mass"]), fit.flows * 2**fit.origin_exponent)


@pytest.mark.parametrize("constraint", ["doubly", "origin"])
@pytest.mark.parametrize("case", ["nobody left", "nearest only", "farthest only"])
def test_a_zone_with_no_finite_beta_is_named_and_the_rest_are_fitted(system, constraint, case):
    flows, cost, cells = system["flows"], system["cost"], ~np.eye(9, dtype=bool)
    flows[3] = 0
    flows[3, np.argsort(cost[3])[1 if case == "nearest only" else -1]] = 0 if case == "nobody left" else 12
    system["flows"] = pd.DataFrame(flows, *[list("ABCDEFGHI")] * 2)
    with pytest.warns(MigcoreWarning, match="NaN, at origin 'D'"):
        fit = calibrate(**system, constraint=constraint, beta="origin")
    cells[3] = False
    expected = naive.any_gravity(flows, [np.log(cost)], cells, constraint, "origin", [None, cost[0]])["beta"]
    assert_allclose([fit.beta, fit.std_error], np.where(np.arange(9) == 3, np.nan, expected), rtol=1e-6)
    assert_array_equal(fit.flows.loc["D"], flows[3])
    assert "No finite β at origin 'D'" in fit.summary()

    pooled = calibrate(**system, constraint=constraint).beta
    if constraint == "origin":
        weights = np.delete(cost[0] ** fit.destination_exponent * cost[3] ** -pooled, 3)
        weights = np.delete(flows[3], 3) if flows[3].any() else weights
        with pytest.warns(MigcoreWarning, match="There is no β for origin 'D'"):
            assert_allclose(fit.predict(np.ones(9)).loc["D"].drop("D"), weights / weights.sum(), rtol=1e-3)


def test_a_beta_can_be_infinite_by_way_of_a_destination_that_nobody_else_chose(system):
    flows, (_, nearest, second, *_) = system["flows"], np.argsort(system["cost"][3])
    flows[3] = flows[:, nearest] = 0
    flows[3, [nearest, second]] = 5
    with pytest.warns(MigcoreWarning, match=r"at origin 3\."):
        assert calibrate(**system, beta="origin").iterations < 60


def test_a_beta_for_each_us_county():
    flows, km = sources.flows_and_km("us-counties", 2011)
    with pytest.warns(MigcoreWarning, match="no finite estimate"):
        fit = calibrate(flows, km, beta="origin")
    assert np.isfinite(fit.std_error).sum() == np.isfinite(fit.beta).sum() > 2700
    log_km = np.log(km + np.eye(len(km)))
    assert_allclose((fit.flows * log_km).sum(axis=1), (flows * log_km).sum(axis=1), rtol=1e-8)
    assert_allclose(fit.flows.sum(axis=0), flows.sum(axis=0), rtol=1e-8)


def test_an_empty_member_of_a_batch_does_not_sink_it(system):
    flows, cost = system["flows"], system["cost"]
    with pytest.warns(MigcoreWarning, match=r"1 of 2 fits. No flow is positive \(batch item 1\)"):
        fit = calibrate([flows, 0 * flows], cost, decay="tanner")
    assert_array_equal(fit.beta, [calibrate(flows, cost, decay="tanner").beta, [np.nan, np.nan]])
    assert not fit.flows[1].any()


def test_two_islands_each_have_a_spare_factor(system):
    flows, cost = system["flows"], system["cost"]
    apart = (np.arange(9) < 4) != (np.arange(9) < 4)[:, None]
    expected = naive.any_gravity(flows, [np.log(cost)], ~apart & ~np.eye(9, dtype=bool), "doubly", "global", None)
    fit = calibrate(flows * ~apart, np.where(apart, np.inf, cost))
    assert fit.degrees_of_freedom == expected["misfit"][1]


@pytest.mark.parametrize("constraint", CONSTRAINTS[:2])
@pytest.mark.parametrize("decay", ["power", "tanner"])
def test_no_finite_beta_in_any_form_when_everybody_moves_next_door(constraint, decay):
    line = np.abs(np.arange(12)[:, None] - np.arange(12))
    with pytest.raises(InfeasibleError, match="No finite β"):
        calibrate(10 * (line == 1), line, decay=decay, constraint=constraint, destination_mass=np.arange(12) + 5)


def test_threads_change_no_beta_of_an_origin(rng, on_one_thread_and_two):
    system = gravity_flows(rng, 1001)
    one, two = on_one_thread_and_two(lambda: calibrate(*system, beta="origin"))
    assert_array_equal([one.beta, one.std_error], [two.beta, two.std_error])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"destination_mass": None}, "takes destination_mass"),
        ({"origin_mass": np.full(9, 7)}, "origin_mass is the same in every zone"),
        ({"origin_mass": np.arange(9)}, "origin_mass is 0 at origin 0, whose flows"),
        ({"origin_mass": np.ones(8)}, "origin axis has length 8"),
        ({"origin_exponent": np.nan}, "origin_exponent is nan"),
        ({"beta": "zone"}, "beta is 'zone'"),
    ],
)
def test_refusals(system, change, message):
    with pytest.raises(InputError, match=message):
        calibrate(**system | change, constraint="none")
