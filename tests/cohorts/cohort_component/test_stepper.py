import copy
import json
import pickle
import pickletools
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from migcore import ByStep, Factored, InputError, Stepper, project
from migcore.kernels.cohorts.steps import SIGNS
from tests import naive
from tests.systems import chain, cohort_rates

SHAPE = 2, 7, 5
FORMS = ["4-D", "matrix", "sparse", "factored", "factored sparse", "none"]
STORED = Path(__file__).parents[2] / "stored/steppers"


def migration_in(form, rng, shape):
    share = rng.random((shape[2], shape[2])) * (1 - np.eye(shape[2]))
    if form.startswith("factored"):
        return Factored(rng.random(shape), sparse.csr_array(share) if "sparse" in form else share, rng.random(shape))
    matrix = chain(rng, *(shape if form == "4-D" else shape[2:]))
    return {"sparse": lambda: sparse.csr_array(matrix), "none": lambda: None}.get(form, lambda: matrix)()


@pytest.fixture
def stepper(rng):
    return Stepper(rng.uniform(0, 100, SHAPE), **cohort_rates(rng, *SHAPE), base_year=2020, age_width=5)


@pytest.mark.twin
def test_rates_that_are_changed_between_steps_give_the_naive_projection(rng):
    people, rates = rng.uniform(0, 100, SHAPE), [cohort_rates(rng, *SHAPE) for _ in range(4)]
    expected, stepper = naive.project(people, rates.__getitem__, 4), Stepper(people, **rates[0])
    held = stepper.population
    for step, now in enumerate(rates):
        stepper.survival[...] = now["survival"]
        for name in now.keys() - {"survival"}:
            setattr(stepper, name, now[name])
        stepper.step()
        assert_allclose(held, expected["population"][step + 1], rtol=1e-12)
        for name, values in stepper.components.items():
            assert_allclose(values, expected[name][step], rtol=1e-12)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_steers_reads_back_and_pickles(rng, form):
    people, rates = rng.random(SHAPE), cohort_rates(rng, *SHAPE) | {"migration": migration_in(form, rng, SHAPE)}
    draws = rng.uniform(0.5, 2, (4, 5))
    draws[2] = 1
    stepper = Stepper(people, **rates)
    for step, draw in enumerate(draws):
        stepper.attractiveness[:], stepper.intensity = draw, draw[::-1]
        stepper.step()
        stepper = pickle.loads(pickle.dumps(stepper))
        if step == 1:
            stepper.migration = stepper.migration
    expected = project(people, **rates, steps=4, attractiveness=ByStep(draws), intensity=ByStep(draws[:, ::-1]))
    assert_allclose(stepper.population, expected.population[-1], rtol=1e-12)


@pytest.mark.parametrize("form", FORMS)
def test_a_step_allocates_nothing_as_large_as_the_population(rng, form):
    shape = 2, 91, 120
    stepper = Stepper(rng.random(shape), survival=0.9, fertility=0, migration=migration_in(form, rng, shape))
    stepper.attractiveness[3] = 2
    stepper.step()
    stepper.attractiveness[4] = 2
    tracemalloc.start()
    stepper.step()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < stepper.population.nbytes / 2


def test_a_dataset_is_pickled_as_its_place(rng, tmp_path):
    people, rates = rng.random(SHAPE), cohort_rates(rng, *SHAPE)
    with h5py.File(tmp_path / "rates.h5", "w") as file:
        saved = pickle.dumps(
            Stepper(people, **rates | {"migration": file.create_dataset("m", data=rates["migration"])})
        )
    restored = pickle.loads(saved)
    restored.step()
    assert_array_equal(restored.population, project(people, **rates, steps=1).population[1])
    (tmp_path / "rates.h5").rename(tmp_path / "moved.h5")
    with pytest.raises(InputError, match="cannot be read"):
        pickle.loads(saved)


@pytest.mark.parametrize(
    ("name", "cell", "value", "message"),
    [
        ("population", (1, 2, 3), -1, "population is -1 at sex 1, age 2, zone 3"),
        ("survival", (0, 0, 4), 1.5, "survival is 1.5"),
        ("fertility", (0, 1), 0.1, "first age group"),
        ("attractiveness", 2, np.nan, "attractiveness is NaN at zone 2"),
        ("migration", (1, 0, 2, 2), 0, "sums to"),
    ],
)
def test_a_step_that_fails_changes_nothing(stepper, name, cell, value, message):
    stepper.step()
    getattr(stepper, name)[cell] = value
    people, births = stepper.population.copy(), stepper.components["births"]
    with pytest.raises(InputError, match=message):
        stepper.step()
    assert_array_equal(stepper.population, people)
    assert_array_equal(stepper.components["births"], births)
    assert (stepper.steps, stepper.year) == (1, 2025)


def test_a_change_that_would_be_lost_is_refused(stepper, rng):
    stepper.migration = chain(rng, 5)
    with pytest.raises(ValueError, match="read-only"):
        stepper.migration[0, 1] = 0
    with pytest.raises(AttributeError):
        stepper.survivial = 1
    with pytest.raises(InputError, match="keep the shape"):
        stepper.population = 1
    with pytest.raises(InputError, match="one value at a time"):
        stepper.survival = ByStep([1, 1])


def test_what_is_assigned_is_matched_by_label():
    people = xr.DataArray(np.ones((1, 2, 3)), {"sex": ["F"], "age": [0, 1], "zone": ["a", "b", "c"]})
    stepper = Stepper(people, survival=1, fertility=0)
    stepper.survival, stepper.attractiveness = xr.DataArray([0.1, 0.2, 0.3], {"zone": ["c", "b", "a"]}), {"b": 2}
    assert stepper.survival[0, 1].tolist() == [0.3, 0.2, 0.1]
    assert stepper.attractiveness.tolist() == [1, 2, 1]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
def test_a_copy_goes_its_own_way(rng, form, duplicate):
    rates = cohort_rates(rng, *SHAPE) | {"migration": migration_in(form, rng, SHAPE), "attractiveness": {1: 2}}
    first = Stepper(rng.random(SHAPE), **rates)
    first.step()
    people, births = first.population.copy(), first.components["births"]
    second = duplicate(first)
    second.step()
    expected = second.population.copy()
    second.survival[:], second.intensity[:] = 0, 3
    assert_array_equal(first.population, people)
    assert_array_equal(first.components["births"], births)
    first.step()
    assert_allclose(first.population, expected, rtol=1e-13)


@pytest.mark.parametrize("leading", [(1, 1), (2, 1), (1, 7), (2, 7)])
def test_a_4d_array_that_is_changed_in_place_is_obeyed(rng, leading):
    moves = chain(rng, *leading, 5)
    stepper = Stepper(np.ones(SHAPE), survival=1, fertility=0, migration=moves)
    stepper.step()
    assert stepper.components["internal_out"].all()
    moves[...] = np.eye(5)
    stepper.step()
    assert stepper.migration is moves
    assert not stepper.components["internal_out"].any()


@pytest.mark.parametrize(("name", "expected"), json.loads((STORED / "expected.json").read_text()).items())
def test_a_stepper_that_a_release_pickled_goes_on_as_it_would_have(name, expected):
    """Each file's name starts with the commit that wrote it, which also gave the figures for one more step."""
    stepper = pickle.loads((STORED / name).read_bytes())
    again = pickle.loads(pickle.dumps(stepper))
    for each in (stepper, again):
        before, steps = each.population.sum(axis=1), each.steps
        assert each.components["deaths"].any() == (steps > 0)
        each.step()
        assert_allclose(each.population.sum(axis=(0, 1)), expected, rtol=1e-12)
        change = sum(SIGNS[component] * values for component, values in each.components.items())
        assert_allclose(each.population.sum(axis=1) - before, change, atol=1e-9)
        assert each.steps == steps + 1


def test_a_released_pickle_keeps_its_labels_and_its_year():
    stepper = pickle.loads((STORED / "e6b332b-pool.pickle").read_bytes())
    stepper.intensity = {"b": 3}
    assert (stepper.year, stepper.intensity.tolist(), stepper.attractiveness.tolist()) == (2020, [1, 1, 3], [1, 2, 1])


@pytest.mark.parametrize("form", FORMS)
def test_a_pickle_names_no_class_of_ours_but_the_stepper(rng, form):
    stepper = Stepper(np.ones(SHAPE), survival=1, fertility=0, migration=migration_in(form, rng, SHAPE))
    words = [word for _, word, _ in pickletools.genops(pickle.dumps(stepper)) if isinstance(word, str)]
    assert [word for word in words if "migcore" in word] == [Stepper.__module__]


def test_a_pickle_from_a_later_release_is_refused(stepper):
    with pytest.raises(InputError, match="later release"):
        stepper.__setstate__(stepper.__getstate__() | {"version": 99})


class Named(Stepper):
    pass


def test_a_subclass_keeps_its_own_attributes():
    stepper = Named(np.ones(SHAPE), survival=1, fertility=0)
    stepper.name = "north"
    assert [each.name for each in (copy.copy(stepper), pickle.loads(pickle.dumps(stepper)))] == ["north"] * 2
