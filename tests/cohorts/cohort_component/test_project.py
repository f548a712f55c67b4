import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from migcore import ByStep, Factored, InputError, project
from migcore.cohorts._engine import by_age as _by_age
from migcore.cohorts._engine import engine as _engine
from tests import naive
from tests.systems import chain, cohort_rates, generators

SHAPE = 2, 6, 3
SHARE = 1 - np.eye(3)
shapes = st.tuples(st.integers(1, 2), st.integers(2, 9), st.integers(2, 5))


def assert_same(result, expected):
    for name, values in expected.items():
        assert_allclose(getattr(result, name), values, rtol=1e-10, err_msg=name)


def migration_in(form, rng, shape):
    """The argument, and the 4-D array that it stands for."""
    sexes, ages, zones = shape
    if form.startswith("factored"):
        leave, pull = rng.uniform(0, 1, shape), rng.uniform(0.1, 2, shape)
        share = rng.uniform(1, 9, (zones, zones)) * (1 - np.eye(zones))
        if form == "factored sparse":
            return Factored(leave, sparse.csc_array(share)), naive.expand_factored(leave, share, np.ones(shape))
        return Factored(leave, share, pull), naive.expand_factored(leave, share, pull)
    if form == "none":
        return None, np.eye(zones)
    leading = {"4-D": (sexes, ages), "by age": (1, ages), "by sex": (sexes, 1), "shared": (1, 1)}.get(form, ())
    matrix = chain(rng, *leading, zones)
    return sparse.coo_matrix(matrix) if form == "sparse" else matrix, matrix


def test_one_step_by_hand():
    result = project(
        [[[100], [200], [300]]],
        survival=[[[0.9], [0.8], [0.5]]],
        fertility=[[0], [0.1], [0]],
        immigration=[[[0], [20], [0]]],
        steps=1,
        age_width=5,
    )
    births = 5 * 0.1 * (200 + (100 * 0.8 + 20)) / 2
    assert_allclose(result.population[1, 0, :, 0], [births * 0.9, 100, 250])
    assert result.deaths.item() == pytest.approx(births * 0.1 + 20 + 250)
    assert repr(result) == "Projection(1 steps of 1 x 3 x 1 (sex, age, zone): 600 people to 418)"


@pytest.mark.twin
@pytest.mark.parametrize(
    "form", ["4-D", "by age", "by sex", "shared", "2-D", "sparse", "factored", "factored sparse", "none"]
)
@given(generators, shapes, st.integers(1, 9), st.integers(1, 12))
def test_every_form_agrees_with_a_step_by_step_twin(form, rng, shape, first_fertile, steps):
    population, rates = rng.uniform(0, 1000, shape), cohort_rates(rng, *shape, first_fertile)
    argument, full = migration_in(form, rng, shape)
    result = project(population, **rates | {"migration": argument}, steps=steps, age_width=2, sex_ratio=1.2)
    assert_same(result, naive.project(population, lambda _: rates | {"migration": full}, steps, 2, 1.2))


@pytest.mark.twin
@given(
    generators,
    shapes,
    st.sets(st.sampled_from(["survival", "fertility", "migration", "emigration", "immigration"])),
    st.booleans(),
)
def test_any_rates_may_vary_by_step(rng, shape, varying, as_function):
    population = rng.uniform(0, 1000, shape)
    steps = [cohort_rates(rng, *shape, rng.integers(1, 9)) for _ in range(10)]
    steps = [steps[0] | {name: rates[name] for name in varying} for rates in steps]
    series = {name: np.array([rates[name] for rates in steps]) for name in varying}
    wrapped = {name: ByStep(values.__getitem__ if as_function else values) for name, values in series.items()}
    assert_same(project(population, **steps[0] | wrapped, steps=10), naive.project(population, steps.__getitem__, 10))


def test_a_function_is_called_once_a_step_and_may_reuse_its_array(rng):
    population, rates = np.ones(SHAPE), cohort_rates(rng, *SHAPE, first_fertile=3)
    calls, scratch = [], np.empty(SHAPE[1:])

    def fertility(step):
        calls.append(step)
        return np.multiply(rates["fertility"], step + 1, out=scratch)

    result = project(population, **rates | {"fertility": ByStep(fertility)}, steps=8)
    assert calls == list(range(8))
    assert_same(result, naive.project(population, lambda t: rates | {"fertility": rates["fertility"] * (t + 1)}, 8))


def test_part_of_a_factored_form_may_vary_by_step(rng):
    common = {"population": rng.random(SHAPE), "survival": 1, "fertility": 0, "steps": 2}
    inside = project(**common, migration=Factored(ByStep([0.1, 0.4]), SHARE))
    outside = project(**common, migration=ByStep([Factored(0.1, SHARE), Factored(0.4, SHARE)]))
    assert_array_equal(inside.population, outside.population)
    assert_allclose(inside.internal_out.sum(axis=(1, 2)) / common["population"].sum(), [0.1, 0.4])


@pytest.mark.parametrize("leading", [(), (2, 6)])
@pytest.mark.parametrize("leave", [0.2, 1])
def test_rounded_rows_create_nobody_and_components_close(rng, leading, leave):
    migration = np.broadcast_to(SHARE * leave / 2 + np.eye(3) * (1 - leave), (*leading, 3, 3)) * (1 + 9e-6)
    result = project(rng.random(SHAPE), **cohort_rates(rng, *SHAPE) | {"migration": migration}, steps=20)
    natural, external = result.births - result.deaths, result.immigrants - result.emigrants
    change = np.diff(result.population.sum(axis=2), axis=0)
    assert_allclose(change, natural + external + result.internal_in - result.internal_out, atol=1e-10)
    assert_allclose(result.internal_in.sum(axis=2), result.internal_out.sum(axis=2), rtol=1e-13)
    assert result.population.min() >= 0


def test_everybody_may_emigrate_and_nobody_is_negative(rng):
    result = project(rng.random(SHAPE), **cohort_rates(rng, *SHAPE) | {"emigration": 1, "immigration": 0}, steps=1)
    assert_array_equal(result.population[1], 0)


def test_threads_and_slabs_change_nothing(rng, on_one_thread_and_two, monkeypatch):
    population, rates = rng.random((2, 20, 110)), cohort_rates(rng, 2, 20, 110, first_fertile=6)
    one, two = on_one_thread_and_two(lambda: project(population, **rates, steps=14))
    monkeypatch.setattr(_by_age, "_SLAB_BYTES", 1)
    for other in two, project(population, **rates, steps=14):
        assert_array_equal(one.population, other.population)
        assert_array_equal(one.internal_in, other.internal_in)
    assert_same(one, naive.project(population, lambda _: rates, 14))


@pytest.mark.parametrize(("block_bytes", "ends"), [(0, [15, 30, 40]), (10**6, [40])])
def test_a_block_holds_as_many_generations_as_fit(rng, monkeypatch, block_bytes, ends):
    monkeypatch.setattr(_engine, "_BLOCK_BYTES", block_bytes)
    seen, rates = [], cohort_rates(rng, *SHAPE, first_fertile=2)
    result = project(np.ones(SHAPE), **rates, steps=40, progress=lambda *counts: seen.append(counts))
    assert seen == [(end, 40) for end in ends]
    assert_same(result, naive.project(np.ones(SHAPE), lambda _: rates, 40))


@pytest.mark.parametrize("age", [0, 3, 5])
@pytest.mark.parametrize(
    ("value", "message"),
    [(np.nan, "is NaN at {}, destination 1"), (-0.01, "is -0.01 at {}, destination 1"), (0.9, r"sums to 1\.\d+ at {}")],
)
def test_names_a_bad_row_of_a_4d_array(rng, age, value, message):
    rates = cohort_rates(rng, *SHAPE)
    rates["migration"][1, age, 2, 1] = value
    with pytest.raises(InputError, match="migration " + message.format(f"sex 1, age {age}, origin 2")):
        project(np.ones(SHAPE), **rates, steps=1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"population": np.ones((3, 6, 3))}, "one or two sexes"),
        ({"population": np.ones((2, 1, 3))}, "two age groups"),
        ({"population": -np.ones(SHAPE)}, "population is -1 at sex 0, age 0, zone 0"),
        ({"survival": np.ones(3)}, r"needs the axes \(sex, age, zone\). Give a shared axis length 1"),
        ({"survival": np.ones((2, 3, 6))}, "age axis has length 3"),
        ({"survival": 1.01}, "survival is 1.01. It must be a probability"),
        ({"emigration": np.reshape([0, 0, 2], (1, 1, 3))}, "emigration is 2 at zone 2"),
        ({"immigration": -5}, "immigration is -5.*in emigration"),
        ({"fertility": 0.1}, "must be 0 there"),
        ({"fertility": np.arange(6)[:, None] * 1e200}, "overflowed"),
        ({"migration": np.eye(3) * 0.9}, "sums to 0.9 at origin 0"),
        ({"migration": sparse.eye_array(3) * 0.9}, "sums to 0.9 at origin 0"),
        ({"migration": [[1, 0.5, 0], [0, 0.5, 0], [0, 0, 1]]}, "transpose"),
        ({"migration": np.ones((6, 3, 3)) / 3}, r"needs the axes \(sex, age, origin, destination\)"),
        ({"migration": np.eye(4)}, "origin axis has length 4"),
        ({"migration": Factored(0.1, np.ones((3, 3)))}, "diagonal at zone 0"),
        ({"migration": Factored(0.1, np.triu(SHARE))}, "positive at origin 2, but share gives"),
        ({"migration": Factored(0.1, SHARE, [[[1, 0, 0]]])}, "origin 0, but share times pull"),
        ({"migration": Factored(1.5, SHARE)}, "migration.leave is 1.5"),
        ({"survival": ByStep([1, 1])}, "values for 2 steps, and 3 are needed"),
        ({"survival": ByStep(0.9)}, "values for no steps"),
        ({"survival": ByStep([1, 1, 7])}, "survival in step 2 is 7"),
        ({"steps": 2.5}, "steps is 2.5"),
        ({"age_width": 0}, "age_width is 0"),
        ({"out": 3}, "must be a path"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(InputError, match=message):
        project(**{"population": np.ones(SHAPE), "survival": 1, "fertility": 0, "steps": 3} | change)


@pytest.mark.parametrize("steering", [{}, {"intensity": [1, 2, 0.5, 1], "attractiveness": [3, 1, 1, 0]}])
def test_a_national_pool_is_a_share_of_ones(rng, steering):
    people, leave, pull = rng.uniform(0, 1, (3, 2, 5, 4))
    pull[0, 2, 1:] *= 1e-30
    rates = {"survival": 0.9, "fertility": 0, "steps": 3, **steering}
    pooled = project(people, migration=Factored(leave, None, pull), **rates)
    assert_allclose(
        pooled.population, project(people, migration=Factored(leave, 1 - np.eye(4), pull), **rates).population
    )
