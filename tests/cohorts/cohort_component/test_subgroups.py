"""`project` and `Stepper` with an axis of subgroups."""

import copy
import pickle

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.sparse import csr_array

from migcore import ByStep, Control, Factored, InputError, Stepper, io, project
from tests import sources

GROUPS, SEXES, AGES, ZONES = SHAPE = 3, 2, 6, 4


def shares(rng, *shape):
    weights = rng.uniform(0, 1, shape) + 3 * np.eye(shape[-1])
    return weights / weights.sum(axis=-1, keepdims=True)


@pytest.fixture
def people(rng):
    return rng.uniform(50, 500, SHAPE)


@pytest.fixture
def rates(rng):
    fertility = rng.uniform(0, 0.1, (GROUPS, AGES, ZONES)) * (np.arange(AGES) > 1)[:, None]
    return {
        "survival": rng.uniform(0.7, 1, SHAPE),
        "fertility": fertility,
        "emigration": rng.uniform(0, 0.1, SHAPE),
        "immigration": rng.uniform(0, 20, SHAPE),
        "migration": shares(rng, *SHAPE, ZONES),
        "transitions": shares(rng, SEXES, AGES, GROUPS, GROUPS),
        "child_subgroup": shares(rng, GROUPS, GROUPS),
        "age_width": 10,
    }


def naive_step(start, survival, fertility, emigration, immigration, migration, transitions, child_subgroup, age_width):
    def carried(cohort, age):
        remaining = cohort * survival[:, :, age] * (1 - emigration[:, :, age])
        moved = np.einsum("gso,gsod->gsd", remaining, migration[:, :, age])
        return np.einsum("gsz,sgh->hsz", moved, transitions[:, age]) + immigration[:, :, age]

    end = np.zeros_like(start)
    for age in range(1, AGES):
        end[:, :, age] = carried(start[:, :, age - 1] + (age == AGES - 1) * start[:, :, age], age)
    births = child_subgroup.T @ (age_width * fertility * (start[:, 0] + end[:, 0]) / 2).sum(axis=1)
    end[:, :, 0] = carried(births[:, None] * np.array([[1], [1.05]]) / 2.05, 0)
    return end


def forms_of_migration(rng, stored):
    """Each as it is given, and as matrices for every subgroup, sex and age."""
    whole = shares(rng, *SHAPE, ZONES)
    each = whole[:, 0, 0]
    leave = rng.uniform(0, 0.3, SHAPE)
    pattern = each * (1 - np.eye(ZONES))
    factored = leave[..., None] * (pattern / pattern.sum(axis=-1, keepdims=True))[:, None, None]
    return {
        "by age": (whole, whole),
        "on disk": (stored(whole), whole),
        "shared by age": (whole[0], whole[0]),
        "one matrix": (each[0], each[0]),
        "a matrix each": (each, each[:, None, None]),
        "sparse": ([csr_array(own) for own in each], each[:, None, None]),
        "factored": (Factored(leave, pattern), factored + (1 - leave[..., None]) * np.eye(ZONES)),
        "none": (None, np.eye(ZONES)),
    }


@pytest.mark.twin
@pytest.mark.parametrize(
    "form", ["by age", "on disk", "shared by age", "one matrix", "a matrix each", "sparse", "factored", "none"]
)
def test_every_form_agrees_with_a_twin_and_closes(people, rates, rng, stored, form):
    given, matrices = forms_of_migration(rng, stored)[form]
    result = project(people, **rates | {"migration": given}, steps=4)
    stepper = Stepper(people, **rates | {"migration": given})
    for step in range(4):
        people = naive_step(people, **rates | {"migration": np.broadcast_to(matrices, (*SHAPE, ZONES))})
        stepper.step()
        assert_allclose(result.population_by_subgroup[step + 1], people, rtol=1e-12)
        assert_allclose(stepper.population, people, rtol=1e-12)
    assert_allclose(result.population, result.population_by_subgroup.sum(axis=1))
    gains, losses = (
        sum(getattr(result, f"{name}_by_subgroup") for name in names)
        for names in (
            ("births", "internal_in", "immigrants", "transitions_in"),
            ("deaths", "internal_out", "emigrants", "transitions_out"),
        )
    )
    assert_allclose(np.diff(result.population_by_subgroup.sum(axis=3), axis=0), gains - losses)


def test_equal_rates_give_the_result_without_subgroups_whatever_the_transitions(people, rates, rng):
    shared = {name: rates[name][0] for name in ("survival", "fertility", "emigration", "migration")}
    shared |= {"steps": 5, "age_width": 10, "targets": {1: 9000}, "controls": Control(36_000), "intensity": {2: 1.5}}
    links = {
        "transitions": ByStep(shares(rng, 5, GROUPS, GROUPS)),
        "child_subgroup": ByStep(lambda step: shares(rng, GROUPS, GROUPS)),
    }
    result = project(people, immigration=rates["immigration"], **shared, **links)
    plain = project(people.sum(axis=0), immigration=rates["immigration"].sum(axis=0), **shared)
    for name in ("population", "births", "deaths", "internal_in", "emigrants"):
        assert_allclose(getattr(result, name), getattr(plain, name), rtol=1e-9)


def test_labels_are_matched_and_kept_in_a_file(people, rates, tmp_path):
    names = ["c", "a", "b"]
    labelled = xr.DataArray(people, {"subgroup": names}, ["subgroup", "sex", "age", "zone"])
    changes = xr.DataArray(rates["transitions"][0, 0], {"from": names, "to": names})
    shuffled = changes.sortby(["from", "to"]).T
    result = project(labelled, **rates | {"transitions": shuffled}, steps=2, out=tmp_path / "r.h5", detail=True)
    plain = project(people, **rates | {"transitions": changes.values}, steps=2)
    stored = io.open_result(tmp_path / "r.h5")
    assert stored.subgroup.values.tolist() == result.population_by_subgroup.subgroup.values.tolist() == names
    assert_allclose(stored.population_by_subgroup, plain.population_by_subgroup)
    assert_allclose(stored.deaths_by_subgroup_by_age.sum("age"), plain.deaths_by_subgroup)
    assert_allclose(stored.flows_by_step.sum("destination"), plain.internal_out.sum(axis=1))


def test_a_control_and_a_target_can_be_for_one_subgroup(people, rates):
    asked = {"controls": Control(15_000, subgroup=2), "targets": {(0, 1): 4000, 3: 11_000}}
    stepper = Stepper(people, **rates)
    stepper.step(**asked)
    for end in (project(people, **rates, steps=1, **asked).population_by_subgroup[1], stepper.population):
        assert_allclose([end[2].sum(), end[0, ..., 1].sum(), end[..., 3].sum()], [15_000, 4000, 11_000], rtol=1e-9)


def test_a_copy_and_a_pickle_go_on_alike(people, rates):
    stepper = Stepper(people, **rates)
    stepper.step()
    twins = copy.copy(stepper), pickle.loads(pickle.dumps(stepper))
    for each in (stepper, *twins):
        each.step()
    for twin in twins:
        assert_allclose(twin.population, stepper.population, rtol=1e-14)


def test_whole_people_have_the_ordinary_step_as_their_mean(people, rates):
    people = (people * 100).round()
    ordinary, whole = Stepper(people, **rates), Stepper(people, **rates, seed=1)
    for each in (ordinary, whole):
        each.step()
    assert (whole.population == whole.population.round()).all()
    deviations = (whole.population - ordinary.population) / np.sqrt(ordinary.population)
    assert 0.3 < deviations.std() < 1.1
    assert np.abs(deviations).max() < 4.5


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"transitions": [[0.9, 0.2, 0], [0.1, 0.8, 0.5], [0, 0, 0.5]]}, "transpose it"),
        ({"transitions": np.full((3, 3), 0.01)}, "on the diagonal"),
        ({"child_subgroup": np.eye(2)}, "child_subgroup"),
        ({"net_migration": np.ones(SHAPE[1:])}, "does not say in which subgroup"),
    ],
)
def test_refusals(people, rates, change, message):
    with pytest.raises(InputError, match=message):
        project(people, **rates | change, steps=1)


def test_transitions_need_subgroups(people):
    with pytest.raises(InputError, match="is for subgroups"):
        project(people[0], survival=1, fertility=0, steps=1, transitions=np.eye(2))


def test_the_swiss_federal_projection_of_aargau():
    def array(name, column, *axes):
        rows = sources.table("aargau-nationality", name).set_index([*axes, "subgroup", "sex", "age"])
        return rows[column].to_xarray().values[..., None]

    def official(column):
        return array("official_projection", column, "year")

    naturalised = official("naturalisation")[:, 0, ..., 0]  # The subgroups are foreign and then Swiss.
    transitions = np.zeros((*naturalised.shape, 2, 2))
    transitions[..., 0, 0], transitions[..., 0, 1], transitions[..., 1, 1] = 1 - naturalised, naturalised, 1
    swiss = official("child_is_swiss")[:, 0, 0, 30, 0]
    result = project(
        array("population", "population"),
        survival=ByStep(1 - official("death")),
        fertility=ByStep(official("fertility")[:, :, 0]),
        emigration=ByStep(official("emigration") + official("to_other_cantons")),
        immigration=ByStep(official("immigrants") + official("from_other_cantons")),
        transitions=ByStep(transitions),
        child_subgroup=ByStep([[[1 - each, each], [0, 1]] for each in swiss]),
        steps=31,
    )
    assert_allclose(result.population_by_subgroup[-1].sum(axis=(1, 2, 3)), [310_995, 582_814], rtol=0.015)
