"""Gleave printed no inputs, so his models are tested on their definitions, limits and invariants."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from migcore import InfeasibleError, InputError, calibrate, markov
from tests import naive
from tests.systems import generators, gravity_flows, people_and_flows

MODELS = [markov.kinematic, markov.feedback, markov.inertia]


@given(generators, st.integers(2, 8))
def test_kinematic_is_equations_1_to_7(rng, zones):
    people, flows = people_and_flows(rng, zones)
    escape, capture = flows.sum(axis=1) / people, flows.sum(axis=0) / flows.sum()
    limit = people.sum() * (capture / escape) / (capture / escape).sum()
    expected = np.array([limit + (people - limit) * np.exp(-escape * t) for t in range(13)])
    assert_allclose(markov.kinematic(people, flows, 12), expected)
    assert_allclose(
        markov.kinematic(people, flows, 12, rescale=True), expected * people.sum() / expected.sum(1)[:, None]
    )


def test_kinematic_loses_the_total_on_the_way_and_ends_with_it():
    totals = markov.kinematic([1000, 1000], [[0, 200], [20, 0]], 2000).sum(axis=1)
    assert totals[10] < 1500
    assert totals[-1] == pytest.approx(2000)


@pytest.mark.twin
@given(generators, st.integers(1, 7))
def test_feedback_is_equations_13_to_16(rng, zones):
    people, flows = people_and_flows(rng, zones)
    field = (flows + np.diag(people - flows.sum(axis=1))) / np.outer(people, people)
    expected = [people]
    for _ in range(9):
        pull = field * expected[-1]
        expected.append(expected[-1] @ (pull / pull.sum(axis=1, keepdims=True)))
    path = markov.feedback(people, flows, 9)
    assert_allclose(path, expected)
    assert_allclose(path[1], people @ markov.transition_matrix(flows, people))


@pytest.mark.twin
@given(generators, st.integers(2, 6), st.integers(1, 5))
def test_inertia_is_equation_17(rng, zones, durations):
    people, flows = people_and_flows(rng, zones)
    cost, residence = rng.uniform(1, 9, (zones, zones)), rng.random((zones, durations))
    draw, factors = rng.uniform(0.2, 3, (2, zones))
    given = {"alpha": 0.4, "cost": cost, "beta": 1.5, "attractiveness": draw, "leave": np.exp(-0.4)}
    path = markov.inertia(people, flows, 7, residence=residence, policy={3: factors}, **given)
    residents = people[:, None] * residence / residence.sum(axis=1, keepdims=True)
    chances = np.exp(-0.4 * np.arange(1, durations + 1))
    assert_allclose(path, naive.inertia(residents, chances, cost**-1.5, [draw] * 3 + [draw * factors] * 4))


@pytest.mark.parametrize("alpha", [0, 0.1, 3])
@pytest.mark.parametrize("given", [(), ("cost",), ("cost", "residence")])
def test_fitted_inertia_begins_with_the_observed_departures_and_arrivals(rng, alpha, given):
    (flows, cost), people = gravity_flows(rng, 9), rng.uniform(2e4, 9e4, 9)
    options = {name: {"cost": cost, "residence": np.ones((1, 3))}[name] for name in given}
    path = markov.inertia(people, flows, 1, alpha=alpha, **options)
    assert_allclose(path[1] - people, flows.sum(axis=0) - flows.sum(axis=1), rtol=1e-6)


@pytest.mark.parametrize("decay", ["power", "exponential"])
def test_attractiveness_is_what_draws_the_gravity_models_flows(rng, decay):
    (flows, cost), people = gravity_flows(rng, 9), rng.uniform(2e4, 9e4, 9)
    model, draw = calibrate(flows, cost, decay=decay), markov.fit_attractiveness(people, flows, cost, decay=decay)
    pull = draw * people * (cost**-model.beta if decay == "power" else np.exp(-model.beta * cost)) * (1 - np.eye(9))
    assert_allclose(pull * (flows.sum(axis=1) / pull.sum(axis=1))[:, None], model.flows, rtol=1e-6)
    assert np.average(draw, weights=people) == pytest.approx(1)


def test_inertia_makes_newcomers_leave_again(rng):
    people, flows = people_and_flows(rng, 5)
    policy = {0: {2: 3.0}}
    gains = [
        markov.inertia(people, flows, 10, alpha=alpha, policy=policy)[-1, 2]
        - markov.inertia(people, flows, 10, alpha=alpha)[-1, 2]
        for alpha in (0, 0.3)
    ]
    assert gains[0] > gains[1] > 0


def test_a_policy_acts_from_its_step_on_the_zone_that_it_names(rng):
    people, flows = people_and_flows(rng, 3)
    people = pd.Series(people, ["N", "SW", "SE"])
    gain = markov.inertia(people, flows, 6, policy={4: {"SW": 0.67}}) - markov.inertia(people, flows, 6)
    assert_array_equal(gain.loc[:4], 0)
    assert np.sign(gain.loc[5]).to_dict() == {"N": 1, "SW": -1, "SE": 1}
    with pytest.raises(InputError, match=r"policy\[4\] names 'W', but population has no such zone"):
        markov.inertia(people, flows, 6, policy={4: {"W": 2}})


@pytest.mark.twin
def test_those_whom_no_zone_draws_stay():
    assert_allclose(markov.inertia([100, 100], [[0, 10], [10, 0]], 1, attractiveness=[1, 0])[1], [110, 90])


@pytest.mark.parametrize("model", MODELS)
def test_balanced_flows_change_nothing(rng, model):
    people, flows = people_and_flows(rng, 6)
    assert_allclose(model(people, np.minimum(flows, flows.T), 60), [people] * 61, rtol=1e-9)


@pytest.mark.parametrize("model", MODELS[1:])
def test_the_total_is_kept_however_long_the_run(rng, model):
    people, flows = people_and_flows(rng, 4)
    path = model(people, flows * [1, 1, 1, 0], 20_000)
    assert_allclose(path.sum(axis=1), people.sum(), rtol=1e-10)
    assert path[-1, 3] == 0


@pytest.mark.parametrize("model", MODELS)
def test_isolated_and_empty_zones_stay_as_they_are(rng, model):
    people, flows = people_and_flows(rng, 3)
    path = model([*people, 50, 0], np.pad(flows, (0, 2)), 5)
    assert_allclose(path, np.column_stack([model(people, flows, 5), [50] * 6, [0] * 6]))


@pytest.mark.parametrize("model", MODELS)
def test_batches_labels_and_another_start(rng, model):
    (people, flows), (other, more) = people_and_flows(rng, 3), people_and_flows(rng, 3)
    assert_allclose(model([people, other], [flows, more], 4), [model(people, flows, 4), model(other, more, 4)])
    assert_allclose(
        model(people, flows, 4, start=[people, 2 * people]), np.outer([1, 2], model(people, flows, 4)).reshape(2, 5, 3)
    )
    names = list("abc")
    labelled = model(pd.Series(people, names), pd.DataFrame(flows, names, names).iloc[::-1], 4)
    assert_allclose(labelled[names], model(people, flows, 4))


@pytest.mark.parametrize(
    ("model", "people", "options", "message"),
    [
        *((model, [0, 100], {}, "population is 0 at zone 0, which has 60 migrants") for model in MODELS),
        *((model, [30, 100], {}, "50 people leave zone 0, which has 30") for model in MODELS[1:]),
        (markov.inertia, [100, 100], {"alpha": -1}, "alpha is -1"),
        (markov.inertia, [100, 100], {"beta": 2}, "without cost"),
        (markov.inertia, [100, 100], {"cost": [[0, 0], [1, 0]], "beta": 2}, "cost is 0 at origin 0, destination 1"),
        (markov.inertia, [100, 100], {"residence": [[0, 1]], "alpha": 1}, "zone 0.*would be 1.36"),
        (markov.inertia, [100, 100], {"residence": [[1, 1], [0, 0]]}, "0 throughout at zone 1"),
        (markov.inertia, [100, 100], {"policy": {-1: [1, 1]}}, "step in policy is -1"),
        (markov.inertia, [100, 100], {"policy": {1: {0: -2}}}, r"policy\[1\] is -2 at zone 0"),
    ],
)
def test_refusals(model, people, options, message):
    with pytest.raises(InputError, match=message):
        model(people, [[0, 50], [10, 0]], 3, **options)


def test_kinematic_names_the_zones_that_nobody_leaves():
    with pytest.raises(InfeasibleError, match="enter zones 1, 2 and nobody leaves"):
        markov.kinematic([10, 10, 10], [[0, 1, 1], [0, 0, 0], [0, 0, 0]], 3)
