"""The engine itself, with what `project` cannot ask of it: classes beyond sexes, streams, and immigrants' fates."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.sparse import csr_array

from migcore._arrays.axes import ONE_SET_OF_ZONES, Axes
from migcore._arrays.products import OtherZones
from migcore.cohorts._engine import engine
from migcore.cohorts._engine.by_age import MatrixByAge
from migcore.cohorts._engine.engine import Engine, Ledger
from migcore.cohorts._engine.rates import Immigrants, Inputs, Multipliers, StepRates
from migcore.cohorts._engine.shared import SharedMatrix
from migcore.cohorts._engine.sinks import InFile, InMemory
from tests import naive
from tests.systems import generators

FORMS = "dense", "sparse", "pool", "by age"
STEPS = 4


def made_up(rng, shape, form):
    """Rates as the twin takes them, and as the engine does."""
    classes, ages, zones = shape
    share = (1 if form == "pool" else rng.uniform(1, 9, (zones, zones))) * (1 - np.eye(zones))
    leave, pull = rng.uniform(0.01, 0.5, shape), rng.uniform(0.5, 2, shape)
    matrices = naive.expand_factored(leave, share, pull)
    onward = rng.uniform(0.5, 1, (*shape, zones)) * (1 - np.eye(zones))
    plain = {name: rng.uniform(0, 0.4, shape) for name in ("dying", "emigrating")}
    plain |= {name: rng.uniform(1, 9, shape) for name in ("stayed", "died", "gone")}
    plain |= {
        name: rng.dirichlet([1, 1], shape).transpose(3, 0, 1, 2) for name in ("arrival_shares", "departure_shares")
    }
    plain |= {
        "moved_out": onward.sum(axis=3),
        "moved_in": onward.sum(axis=2),
        "moves": matrices * (1 - np.eye(zones)) * (-np.log1p(-leave) / leave)[..., None],
        "fertility": rng.uniform(0, 0.5, shape) * (np.arange(ages) >= 2)[:, None],
        "child_classes": rng.dirichlet(np.ones(classes), classes),
    }
    if form == "by age":
        axes = Axes(ONE_SET_OF_ZONES)
        axes.match("population", pull, ("sex", "age", "zone"))
        migration = MatrixByAge("migration", matrices, (), axes, 10**9)
    else:
        migration = SharedMatrix({"dense": share, "sparse": csr_array(share), "pool": OtherZones()}[form], leave, pull)
    same = "dying", "emigrating", "fertility", "child_classes", "arrival_shares", "departure_shares"
    rates = StepRates(
        **{name: plain[name] for name in same},
        immigrants=Immigrants(*(plain[name] for name in ("stayed", "died", "gone", "moved_out", "moved_in"))).by_fate(),
        migration=migration,
        step_years=1,
        are_hazards=True,
        immigrants_follow_emigration=True,
    )
    return plain, rates


def random_multipliers(rng, shape, migration_varies):
    by_zone = STEPS if migration_varies else 1, 1, 1, shape[2]
    shapes = dict.fromkeys(("intensity", "attractiveness", "inflow"), by_zone)
    shapes |= {"fertility": (STEPS, 1, shape[1], 1), "mortality": (STEPS, *shape)}
    shapes |= {"immigration": (2, STEPS, 1, 1, shape[2]), "emigration": (2, STEPS, shape[0], 1, 1)}
    return Multipliers(**{name: rng.uniform(0.3, 2, each) for name, each in shapes.items()})


def run(people, rates, multipliers, sink):
    Engine(people.shape, rates.dtype).run(
        people, range(STEPS), lambda steps: Inputs(steps, rates, multipliers.over(steps)), sink
    )
    return sink


@pytest.mark.twin
@pytest.mark.parametrize("form", FORMS)
@given(generators, st.tuples(st.integers(1, 4), st.integers(3, 5), st.integers(2, 4)), st.booleans())
def test_the_whole_ledger_agrees_with_a_twin(form, rng, shape, migration_varies):
    people = rng.uniform(0, 100, shape)
    plain, rates = made_up(rng, shape, form)
    multipliers = random_multipliers(rng, shape, migration_varies)
    sizes = {"year": STEPS + 1, "step": STEPS, "sex": shape[0], "age": shape[1], "zone": shape[2]}
    in_blocks = run(people, rates, multipliers, InMemory(np.empty((STEPS + 1, *shape))))
    with h5py.File("unnamed", "w", driver="core", backing_store=False) as file:
        scales = {name: np.arange(size) for name, size in sizes.items()}
        run(people, rates, multipliers, InFile(file, scales, people, detail=True, streams=["outside"]))
        for step in range(STEPS):
            own = multipliers.over(range(step, step + 1)).given
            factors = {name: each[..., 0, :, :, :] for name, each in own.items()}
            factors |= {name: own[name].ravel() for name in ("intensity", "attractiveness", "inflow")}
            expected = naive.full_step(people, plain, factors)
            people = expected.pop("population")
            assert_allclose([file["population"][step + 1], in_blocks.population[step + 1]], [people] * 2, rtol=1e-10)
            for name, values in expected.items():
                assert_allclose(file[f"{name}_by_age"][step], values, atol=1e-9, err_msg=name)
                assert_allclose(file[name][step], values.sum(axis=1), atol=1e-9, err_msg=name)
            assert_allclose(in_blocks.component("deaths")[step], expected["deaths"].sum(axis=1))
            assert_allclose(
                file["flows_by_step"][step].sum(axis=0), expected["internal_in"].sum(axis=(0, 1)), rtol=1e-6
            )


@pytest.mark.parametrize("zones", [30, 75])
def test_blas_gives_what_the_twin_does(rng, zones):
    """From 24 zones a dense matrix goes to BLAS, and at 75 each class has a thread."""
    shape = 2, 50, zones
    people = rng.uniform(0, 100, shape)
    plain, rates = made_up(rng, shape, "dense")
    factors = {name: rng.uniform(0.5, 2, zones) for name in ("intensity", "attractiveness", "inflow")}
    multipliers = Multipliers(**{name: each.reshape(1, 1, 1, -1) for name, each in factors.items()})
    found = run(people, rates, multipliers, InMemory(np.empty((STEPS + 1, *shape)), Ledger.NONE))
    factors |= dict.fromkeys(("fertility", "mortality", "immigration", "emigration"), 1.0)
    for _ in range(STEPS):
        people = naive.full_step(people, plain, factors)["population"]
    assert_allclose(found.population[-1], people, rtol=1e-10)


@pytest.mark.twin
@pytest.mark.parametrize("zones", [3, 16, 19])
def test_float32_gives_what_float64_does(rng, zones):
    shape = 2, 6, zones
    people = rng.uniform(1, 100, shape)
    _, rates = made_up(rng, shape, "dense")
    multipliers = random_multipliers(rng, shape, migration_varies=True)
    single = replace(rates, migration=replace(rates.migration, dtype=np.float32), dtype=np.float32)
    found, expected = (
        run(people, each, multipliers, InMemory(np.empty((STEPS + 1, *shape), each.dtype), Ledger.NONE)).population
        for each in (single, rates)
    )
    assert found.dtype == np.float32
    assert_allclose(found, expected, rtol=1e-5)


def test_with_reaches_by_band_nobody_is_made_or_lost(rng, monkeypatch):
    """Pulls that differ at random from one age to the next are the worst case for the bands."""
    shape = 2, 40, 90
    people = rng.uniform(50, 100, shape)
    _, rates = made_up(rng, shape, "dense")
    nobody = np.zeros(shape)
    exact = replace(rates, dying=nobody, emigrating=nobody, fertility=nobody, immigrants=nobody)
    quick = replace(exact, migration=exact.migration.approximated(people), dtype=np.float32)
    multipliers = Multipliers(attractiveness=rng.lognormal(0, 0.3, (STEPS, 1, 1, 90)))
    expected = run(people, exact, multipliers, InMemory(np.empty((STEPS + 1, *shape)))).population

    calls, advance = [], engine.advance
    monkeypatch.setattr(engine, "advance", lambda *arguments: calls.append(None) or advance(*arguments))
    sink = InMemory(np.empty((STEPS + 1, *shape), np.float32), Ledger.NONE)
    Engine(shape, np.float32, threaded=False).run(
        people, range(STEPS), lambda own: Inputs(own, quick, multipliers), sink
    )
    assert len(calls) == 1  # So the GIL is released for the whole of a draw.
    assert_allclose(sink.population.sum(axis=(1, 2, 3), dtype=float), people.sum(), rtol=1e-6)
    assert_allclose(sink.population.sum(axis=(1, 2)), expected.sum(axis=(1, 2)), rtol=2e-3)


def test_float32_is_declined_where_an_origin_has_next_to_no_reach(rng):
    share, pull = np.ones((90, 90)) - np.eye(90), np.ones((1, 1, 90))
    share[0, 2:], pull[..., 1] = 0, 1e-25
    assert SharedMatrix(share, pull * 0 + 0.1, pull).approximated(np.ones((2, 40, 90))) is None
