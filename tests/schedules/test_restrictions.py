"""Schedules with fixed or tied parameters."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

from migcore import InputError
from migcore.schedules import FUNDAMENTAL, evaluate, fit

AGES = np.arange(90) + 0.5
TRUE = {**FUNDAMENTAL, "alpha1": 0.07, "alpha2": 0.13}
LARGEST = TRUE | {"a3": 0.004, "mu3": 66.0, "alpha3": 0.4, "lambda3": 0.25, "a4": 2e-6, "lambda4": 0.09}


@pytest.fixture
def noisy(rng):
    return evaluate(AGES, TRUE) * rng.lognormal(0, 0.05, 90)


@pytest.mark.parametrize("name", LARGEST)
def test_a_parameter_held_at_its_true_value_gives_back_the_rest(name):
    found = fit(AGES, evaluate(AGES, LARGEST), parameters=13, fixed={name: LARGEST[name]})
    assert found.parameters[name] == LARGEST[name]
    assert found.parameters == pytest.approx(LARGEST, rel=1e-3)


@pytest.mark.parametrize(
    ("fixed", "tied"),
    [
        ({}, [("alpha1", "alpha2")]),
        ({"mu2": 23}, []),
        ({"a2": 0.04, "c": 0}, [("alpha1", "alpha2")]),
        ({}, [("a1", "a2")]),
        ({"lambda2": 0.3}, [("c", "a1")]),
    ],
    ids=str,
)
def test_it_finds_the_minimum_that_scipy_does(noisy, fixed, tied):
    free = [name for name in TRUE if name not in {*fixed, *(follower for _, follower in tied)}]

    def complete(values):
        parameters = dict(zip(free, values, strict=True)) | fixed
        return parameters | {follower: parameters[leader] for leader, follower in tied}

    def residuals(values):
        return evaluate(AGES, complete(values)) - noisy

    peer = least_squares(
        residuals, [TRUE[name] for name in free], bounds=(0, np.inf), x_scale="jac", ftol=1e-14, gtol=1e-14
    )
    found = fit(AGES, noisy, fixed=fixed, tied=tied)
    assert found.loss == pytest.approx(2 * peer.cost, rel=1e-6)
    assert found.parameters == pytest.approx(complete(peer.x), rel=1e-3, abs=1e-7)
    assert all(found.parameters[one] == found.parameters[other] for one, other in tied)


def test_the_score_tells_whether_the_simplified_schedule_will_do(rng):
    people = np.full(90, 50_000)
    rates = rng.poisson(people * np.array([evaluate(AGES, FUNDAMENTAL), evaluate(AGES, TRUE)])) / people
    free, simple = (fit(AGES, rates, exposure=people, tied=tied) for tied in (None, ("alpha1", "alpha2")))
    assert (simple.score < free.score).tolist() == [True, False]
    assert_allclose(simple.score - simple.loss, 6 * np.log(90))
    assert simple.form.tolist() == [7, 7]


def test_each_schedule_can_have_its_own_value_and_a_tie_passes_it_on(noisy):
    found = fit(
        AGES,
        [noisy, 9 * noisy],
        fixed={"c": [0.002, 0.018], "alpha2": 0.1},
        tied={"alpha1": "alpha2"},
        parameters="auto",
    )
    assert_allclose(found.fitted[1], 9 * found.fitted[0], rtol=1e-5)
    assert found.parameters["alpha1"].tolist() == [0.1, 0.1]


def test_few_ages_will_do_for_few_free_parameters():
    ages, shape = [0, 15, 25, 45], {name: value for name, value in TRUE.items() if name not in ("a1", "a2", "c")}
    found = fit(ages, evaluate(ages, TRUE, widths=[15, 10, 20, 30]), widths=[15, 10, 20, 30], fixed=shape)
    assert found.parameters == pytest.approx(TRUE, rel=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": {"mu3": 65}}, "fixed has 'mu3'"),
        ({"fixed": {"alpha1": 0}}, "above 0"),
        ({"tied": [("a1", "alpha1")]}, "different kinds"),
        ({"tied": "alpha1"}, "tied is"),
        ({"tied": [("a1", "a1")]}, "pairs of names"),
        ({"tied": [("a1", "a2")], "fixed": {"a1": 1, "a2": 2}}, "Fix only one"),
    ],
)
def test_refusals(noisy, options, message):
    with pytest.raises(InputError, match=message):
        fit(AGES, noisy, **options)
