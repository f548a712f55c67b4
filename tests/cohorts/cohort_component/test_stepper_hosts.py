"""What a host can ask of a step, what it can read after one, and steps in whole people."""

import copy
import pickle

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from migcore import ByStep, Control, Factored, InfeasibleError, InputError, MigcoreWarning, Stepper, project
from migcore.kernels.cohorts.steps import SIGNS
from tests.systems import chain, cohort_rates

SHAPE = 2, 7, 4
ZONES = ["north", "east", "south", "west"]
HEADSHIP = np.linspace(0, 0.6, 7)[None, :, None]


@pytest.fixture
def rates(rng):
    return cohort_rates(rng, *SHAPE) | {"age_width": 10}


@pytest.fixture
def people(rng):
    labels = {"sex": ["F", "M"], "age": np.arange(7) * 10, "zone": ZONES}
    return xr.DataArray(rng.integers(500, 1000, SHAPE).astype(float), labels)


def totals(stepper):
    return stepper.population.sum(axis=(0, 1))


def check_accounts(stepper, before):
    change = sum(SIGNS[name] * values for name, values in stepper.components.items())
    assert_allclose(stepper.population.sum(axis=1) - before.sum(axis=1), change, atol=1e-8)
    assert_allclose(stepper.flows.sum(axis=1), stepper.components["internal_out"].sum(axis=0))
    assert_allclose(stepper.flows.sum(axis=0), stepper.components["internal_in"].sum(axis=0))
    assert not stepper.flows.diagonal().any()


def test_a_step_does_what_project_does_with_the_same_arguments(rng, people, rates):
    stepper = Stepper(people, **rates)
    free = project(people, **rates, steps=1).population[1].values
    asked = {
        "targets": {"south": free[..., 2].sum() * 1.05},
        "controls": Control(free.sum() * 1.01),
        "net_migration": rng.uniform(-5, 20, SHAPE),
    }
    stepper.step(**asked)
    expected = project(people, **rates, **asked, steps=1)
    assert_allclose(stepper.population, expected.population[1], rtol=1e-12)
    assert_allclose(totals(stepper)[2], asked["targets"]["south"], rtol=1e-9)
    for name, values in stepper.components.items():
        assert_allclose(values, getattr(expected, name)[0], atol=1e-9)
    check_accounts(stepper, people.values)
    assert stepper.zones.tolist() == ZONES
    assert stepper.ages.tolist() == list(range(0, 70, 10))


def test_a_target_moves_people_and_invents_none(people, rates):
    free, led = (Stepper(people, **rates | {"fertility": 0}) for _ in range(2))
    free.step()
    led.step(targets={"east": totals(free)[1] * 1.05})
    assert_allclose(led.population.sum(axis=2), free.population.sum(axis=2), rtol=1e-13)


@pytest.mark.parametrize("given", [{"east": 90, "west": -40}, [0, 90, 0, -40]])
def test_net_migrants_by_zone_are_mostly_young(people, rates, given):
    free, led = (Stepper(people, **rates | {"fertility": 0}) for _ in range(2))
    free.step()
    led.step(net_migration=given)
    assert_allclose(totals(led) - totals(free), [0, 90, 0, -40], atol=1e-9)
    assert (led.population - free.population)[:, :, 1].sum(axis=0).argmax() in (2, 3)
    with pytest.warns(MigcoreWarning, match="more people than there are"):
        led.step(net_migration={"north": -1e9})


@pytest.mark.parametrize("migration", [{}, {"migration": None}])
def test_dwellings_are_filled(people, rates, migration):
    stepper = Stepper(people, **rates | migration, headship=HEADSHIP)
    assert_allclose(stepper.households, (people.values * HEADSHIP).sum(axis=(0, 1)))
    stepper.step(dwellings={"north": 4000, "west": 3500}, households_per_dwelling={"west": 0.95})
    assert_allclose(stepper.households[[0, 3]], [4000, 3325], rtol=1e-9)
    check_accounts(stepper, people.values)


@pytest.mark.parametrize(
    ("asked", "error", "message"),
    [
        ({"targets": {"nowhere": 1}}, InputError, "no such zone"),
        ({"targets": {"east": 1e9}}, InfeasibleError, "in 2030 at zone 'east'"),
        ({"targets": ByStep([1])}, InputError, "one value at a time"),
        ({"targets": {"east": 1}, "dwellings": {"east": 1}}, InputError, "both a target and dwellings"),
        ({"net_migration": 1000}, InputError, "does not say where"),
        ({"controls": 5}, InputError, "migcore.Control"),
        ({"households_per_dwelling": 1}, InputError, "no dwellings"),
    ],
)
def test_a_step_that_is_refused_changes_nothing(people, rates, asked, error, message):
    stepper, twin = (Stepper(people, **rates, base_year=2010, headship=HEADSHIP) for _ in range(2))
    stepper.step()
    twin.step()
    for _ in range(2):
        with pytest.raises(error, match=message):
            stepper.step(**asked)
    assert stepper.year == 2020
    assert_array_equal(stepper.population, twin.population)
    assert_array_equal(stepper.flows, twin.flows)


def test_flows_are_those_of_the_step_whatever_has_changed_since(people, rates):
    stepper = Stepper(people, **rates | {"fertility": 0})
    with pytest.raises(InputError, match="no flows until"):
        _ = stepper.flows
    with pytest.raises(InputError, match="need headship"):
        stepper.step(dwellings={"east": 1})
    stepper.step()
    stepper.population[:] = stepper.survival[:] = stepper.intensity[:] = 0
    cohorts = np.concatenate([0 * people.values[:, :1], people.values[:, :-1]], axis=1)
    cohorts[:, -1] += people.values[:, -1]
    expected = np.einsum("sao,saod->od", cohorts * rates["survival"] * (1 - rates["emigration"]), rates["migration"])
    assert_allclose(stepper.flows, expected * (1 - np.eye(4)))


def test_a_subclass_keeps_attributes_that_a_stepper_has_gained(people, rates):
    class Town(Stepper):
        pass

    town = Town(people, **rates)
    town.zones = town.ages = town.flows = town.households = "its own"
    town.step()
    assert copy.copy(town).households == town.zones == "its own"


# Whole people


def migration_in(form, rng):
    share = rng.random((4, 4)) * (1 - np.eye(4))
    share[0, 1] = share[2, 3] = 0
    leave, pull = rng.uniform(0.1, 0.5, SHAPE), rng.random(SHAPE)
    shares = {"dense": share, "sparse": sparse.csr_array(share), "pool": None}
    return chain(rng, *SHAPE) if form == "by age" else Factored(leave, shares[form], pull)


@pytest.mark.parametrize("form", ["by age", "dense", "sparse", "pool"])
@pytest.mark.parametrize("size", [6, 6000])
def test_whole_people_have_the_ordinary_step_as_their_mean(rng, rates, form, size):
    """With few people each draws a destination, and with many a multinomial is drawn."""
    people = rng.integers(0, size, SHAPE).astype(float)
    rates |= {"migration": migration_in(form, rng), "attractiveness": {1: 2}, "immigration": 0.4}
    ordinary = Stepper(people, **rates)
    free = copy.copy(ordinary)
    free.step()
    asked = {"targets": {0: totals(free)[0] * 1.03}, "controls": Control(totals(free).sum() * 0.95)}
    asked["net_migration"] = {1: size / 2, 2: -size / 2}
    if size == 6:
        asked = {} if form == "dense" else asked
    ordinary.step(**asked)

    def figures(stepper):
        return np.concatenate([stepper.population, *stepper.components.values(), stepper.flows], axis=None)

    draws = []
    for seed in range(120):
        stepper = Stepper(people, **rates, seed=seed)
        stepper.step(**asked)
        draws.append(figures(stepper))
        check_accounts(stepper, people)
    assert_array_equal(draws, np.round(draws))
    assert stepper.population.min() >= 0
    errors = (np.mean(draws, axis=0) - figures(ordinary)) / np.sqrt((np.var(draws, axis=0) + 0.02) / len(draws))
    assert np.abs(errors).max() < 4.5
    assert np.mean(errors**2) < 1.4


def test_deaths_vary_as_a_binomial_and_immigrants_as_a_poisson():
    stepper = Stepper(np.full((1, 2, 5000), 20), survival=0.7, fertility=0, immigration=1.5, seed=1)
    stepper.step()
    assert_allclose(stepper.components["deaths"].var(), 40 * 0.3 * 0.7, rtol=0.08)
    assert_allclose(stepper.components["immigrants"].var(), 3, rtol=0.08)


def test_nobody_is_born_where_there_is_no_woman():
    people = np.zeros((2, 3, 400))
    people[0, 0] = 1
    stepper = Stepper(people, survival=0.5, fertility=[[0], [9], [0]], seed=1)
    stepper.step()
    has_died = stepper.population[0, 1] == 0
    assert not stepper.components["births"][:, has_died].any()
    assert_allclose(stepper.components["births"][:, ~has_died].sum(axis=0).mean(), 4.5, rtol=0.15)


def test_a_seed_gives_one_future_whoever_takes_it(people, rates):
    stepper = Stepper(people, **rates, seed=7, headship=HEADSHIP)
    stepper.step(net_migration={"east": 25})
    assert stepper.components["net_migrants"].sum() == 25
    twins = [copy.copy(stepper), pickle.loads(pickle.dumps(stepper))]
    for each in (stepper, *twins):
        each.step()
    for twin in twins:
        assert_array_equal(twin.population, stepper.population)
        assert_array_equal(twin.households, stepper.households)


def test_whole_people_must_be_whole(people, rates):
    with pytest.raises(InputError, match="keeps whole people"):
        Stepper(people + 0.5, **rates, seed=1)
    with pytest.raises(InputError, match="replaced"):
        Stepper(people, **rates, seed=1, open_age="replaced")
