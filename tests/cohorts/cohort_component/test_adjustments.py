"""Steering, net migration, special populations, controls and targets."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.sparse import csr_array

from migcore import ByStep, Control, Factored, InfeasibleError, InputError, MigcoreWarning, project
from migcore.kernels.cohorts.steps import SIGNS
from tests.systems import chain, cohort_rates, generators

SHAPE = 2, 6, 4


@pytest.fixture
def start(rng):
    return rng.uniform(500, 1000, SHAPE)


@pytest.fixture
def rates(rng):
    return cohort_rates(rng, *SHAPE)


def assert_closes(result):
    change = sum(sign * getattr(result, name) for name, sign in SIGNS.items())
    assert_allclose(np.diff(np.sum(result.population, axis=2), axis=0), change, atol=1e-8)
    assert_allclose(np.sum(result.internal_in, axis=2), np.sum(result.internal_out, axis=2))


def forms(rng):
    """One migration as a 4-D array, a dense and a sparse matrix, and factors."""
    matrix = chain(rng, 4)
    between = matrix * (1 - np.eye(4))
    return np.tile(matrix, (2, 6, 1, 1)), matrix, csr_array(matrix), Factored(between.sum(axis=1)[None, None], between)


@pytest.mark.twin
@given(generators, st.integers(0, 3))
def test_intensity_scales_hazards_and_attractiveness_redirects(rng, form):
    start, rates, migrations = rng.uniform(500, 1000, SHAPE), cohort_rates(rng, *SHAPE), forms(rng)
    intensity, draw = rng.uniform(0, 3, (2, 3, 4))
    stay, drawn = np.diag(migrations[1]) ** intensity, migrations[1] * (1 - np.eye(4)) * draw[:, None]
    matrices = drawn * ((1 - stay) / drawn.sum(axis=2))[..., None] + stay[..., None] * np.eye(4)
    steered = {"migration": migrations[form], "intensity": ByStep(intensity), "attractiveness": ByStep(draw)}
    result = project(start, steps=3, **rates | steered)
    assert_allclose(result.population, project(start, steps=3, **rates | {"migration": ByStep(matrices)}).population)
    assert_closes(result)


@pytest.mark.twin
@pytest.mark.parametrize("form", range(4))
def test_those_whom_no_zone_draws_stay(rng, start, rates, form):
    result = project(start, steps=2, **rates | {"migration": forms(rng)[form]}, attractiveness=[1, 0, 0, 0])
    assert not result.internal_out[..., 0].any()
    assert_closes(result)


def test_a_net_gain_is_immigration_by_another_name(start, rates):
    gross = project(start, steps=4, **rates)
    net = project(start, steps=4, **rates | {"immigration": 0}, net_migration=rates["immigration"])
    assert_allclose(net.population, gross.population)
    assert_allclose(net.net_migrants, gross.immigrants)


def test_a_net_loss_beyond_its_cohort_is_capped_and_reported():
    net = np.array([0, -5, -500]).reshape(1, 3, 1)
    with pytest.warns(MigcoreWarning, match="first in step 0 at sex 0, age 2, zone 0.*so 300 fewer leave"):
        result = project(np.full((1, 3, 1), 100), survival=1, fertility=0, net_migration=net, steps=1)
    assert result.population[1].ravel().tolist() == [0, 95, 0]
    assert_closes(result)


def test_a_special_population_stands_aside_from_the_projection(rng, start, rates):
    special = rng.uniform(0, 400, (4, *SHAPE))
    result = project(start, steps=3, special=ByStep(special), **rates)
    assert_allclose(result.population, project(start - special[0], steps=3, **rates).population + special)
    assert_closes(result)


def test_a_replaced_open_group_still_closes(start, rates):
    rates["survival"][:, -1] = 1.2
    assert_closes(project(start, steps=4, open_age="replaced", **rates))
    with pytest.raises(InputError, match=r"survival is 1\.2"):
        project(start, steps=4, **rates)


@given(generators, st.sampled_from(["end", "split"]))
def test_controls_and_targets_are_met_together_and_the_components_close(rng, timing):
    start, rates = rng.uniform(500, 1000, SHAPE), cohort_rates(rng, *SHAPE)
    rates |= {"special": rng.uniform(0, 50, SHAPE), "net_migration": rng.normal(0, 3, SHAPE), "migrant_timing": timing}
    wanted = project(start, steps=3, **rates).population[1:] * rng.uniform(0.95, 1.05, (3, *SHAPE))
    national, bands = (
        wanted.sum(axis=3, keepdims=True),
        np.add.reduceat(wanted, [0, 2], axis=2).sum(axis=1, keepdims=True),
    )
    regional = np.add.reduceat(bands, [0, 3], axis=3)
    controls = Control(ByStep(national)), Control(ByStep(regional), bands=[0, 2], groups=list("aaab"))
    totals = wanted.sum(axis=(1, 2))
    result = project(start, steps=3, controls=controls, targets=ByStep(totals * [1, 1, np.nan, np.nan]), **rates)
    ours = result.population[1:]
    assert_allclose(ours.sum(axis=3, keepdims=True), national, rtol=1e-8)
    assert_allclose(ours[:, :, :2, 3].sum(axis=(1, 2)), regional[:, 0, 0, 1], rtol=1e-8)
    assert_allclose(ours.sum(axis=(1, 2)), totals, rtol=1e-8)
    assert_closes(result)


@pytest.mark.parametrize("form", range(4))
def test_a_target_is_met_by_migration_from_the_other_zones(rng, start, rates, form):
    rates |= {"migration": forms(rng)[form]}
    free = project(start, steps=1, **rates)
    target = free.population[1, ..., 2].sum() * 1.25
    result = project(start, steps=1, targets={2: target}, **rates)
    assert result.population[1, ..., 2].sum() == pytest.approx(target, rel=1e-9)
    assert (result.internal_in > free.internal_in)[..., 2].all()
    assert (result.internal_out < free.internal_out)[..., 2].all()
    assert not result.adjustment.any()
    assert_closes(result)


def test_free_steps_and_totals_are_left_alone_and_labels_are_matched(start, rates):
    start = xr.DataArray(start, {"sex": ["F", "M"], "age": range(6), "zone": list("wxyz")})
    totals = xr.DataArray([np.nan, 9000], {"group": ["south", "north"]})
    control = Control(ByStep([None, totals]), groups={"z": "north", "w": "south", "x": "south", "y": "south"})
    result, free = project(start, steps=2, controls=control, **rates), project(start, steps=2, **rates)
    assert_allclose(result.population[..., :3], free.population[..., :3])
    assert result.population[2].sel(zone="z").sum() == pytest.approx(9000)
    assert result.adjustment.sum() == pytest.approx(9000 - free.population[2, ..., 3].sum())


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        (
            {"controls": [Control(100), Control([[[30]], [[30]]])]},
            InfeasibleError,
            "disagree in step 0. controls.0. is 100",
        ),
        (
            {"controls": Control(np.ones((1, 6, 1))), "fertility": 0, "immigration": 0},
            InfeasibleError,
            "age 0 in step 0, where there is nobody",
        ),
        ({"controls": Control(10), "special": 1}, InfeasibleError, "special population there is 48"),
        ({"controls": Control(-1)}, InputError, r"controls\[0\] is -1"),
        ({"controls": Control(1, bands=[0, 2.5])}, InputError, "bands is 0, 2.5"),
        ({"controls": Control(np.ones((2, 6, 4)))}, InputError, "group axis has length 4"),
        ({"controls": [5]}, InputError, "Wrap its totals"),
        ({"targets": {1: 1e6}}, InfeasibleError, "at zone 1, and migration can bring it only to"),
        ({"targets": {1: 9999}, "migration": None}, InfeasibleError, "needs flows"),
        ({"targets": [9999] * 4}, InfeasibleError, "every zone"),
        ({"targets": {7: 1}}, InputError, "no such zone"),
        ({"special": 2000}, InputError, "special is 2,000 at sex 0, age 0, zone 0"),
        ({"special": ByStep([1])}, InputError, "1 steps, and 2 are needed"),
        ({"intensity": -1}, InputError, "intensity is -1"),
    ],
)
def test_refusals(start, rates, options, error, message):
    with pytest.raises(error, match=message):
        project(start, steps=1, **rates | options)
