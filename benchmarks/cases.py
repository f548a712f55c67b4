"""The work that is timed: each case's inputs, how migcore does it, and the least time that this machine would allow."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np

import migcore
from benchmarks import limits
from benchmarks.matrices import flows_and_km, people
from benchmarks.processes import start_python
from migcore import markov, schedules
from tests import sources
from tests.systems import chain, schedule_parameters

TOLERANCE, BETA = 1e-8, 1.6
CASES = {}


@dataclass
class Case:
    """`ours()` returns the answer, and `check(ours, theirs)` fails unless a peer's agrees. `limit()` is in seconds."""

    title: str
    inputs: SimpleNamespace
    ours: Callable
    check: Callable
    limit: Callable | None = None


def case(*names):
    """Register a function of a name that makes a `Case`."""

    def register(make):
        CASES.update({name: cache(partial(make, name)) for name in names})
        return make

    return register


def close(**tolerances):
    return partial(np.testing.assert_allclose, **tolerances)


def with_threads(count, work):
    def run():
        with patch.dict(os.environ, MIGCORE_NUM_THREADS=str(count)):
            return work()

    return run


def balancing_problem(flows, km):
    """Zones with no flows in, or none out, are left out, because some peers divide by the totals."""
    rows, columns = flows.sum(axis=1), flows.sum(axis=0)
    seed = ((km + np.diag(np.full(len(km), np.inf))) ** -BETA)[np.ix_(rows > 0, columns > 0)]
    return SimpleNamespace(seed=np.ascontiguousarray(seed), rows=rows[rows > 0], columns=columns[columns > 0])


@case("balance districts", "balance counties")
def balance(name):
    flows, km, zones = flows_and_km(name.split()[1])
    given = balancing_problem(flows, km)
    work = partial(migcore.balance, given.seed, given.rows, given.columns, tol=TOLERANCE)
    limit = partial(limits.passes, given.seed, work().iterations)
    return Case(f"Balance {zones}", given, lambda: work().flows, close(rtol=1e-6), limit)


@case("ipf")
def ipf(_):
    if sources.has_dataset("denmark-municipalities"):
        moves, name = sources.danish_moves(), "Denmark's moves"
    else:
        rng, name = np.random.default_rng(0), "synthetic moves"
        moves = rng.poisson(0.03 * rng.lognormal(0, 1.5, (99, 99)) * rng.lognormal(0, 1, (2, 100, 1, 1))) * 1.0
    margins = {(2, 3): moves.sum(axis=(0, 1)), (0, 1, 2): moves.sum(axis=3), (0, 1, 3): moves.sum(axis=2)}
    given = SimpleNamespace(seed=np.ones(moves.shape), margins=margins)
    title = f"`ipf` of {name}, 2 x 100 x 99 x 99, to three margins"
    return Case(title, given, lambda: migcore.ipf(given.seed, margins, tol=TOLERANCE).table, close(rtol=1e-5))


@case("covariates")
def covariates(_):
    flows, km = sources.flows_and_km("england-wales-districts", 2018)
    given = SimpleNamespace(flows=flows, km=km, covariates=sources.district_covariates(km))

    def ours():
        fit = migcore.calibrate(flows, km, covariates=given.covariates, errors="robust")
        return [fit.std_error, *fit.coefficient_errors.values()]

    return Case("Four covariates with robust errors, 335 districts", given, ours, close(rtol=0.01))


@case("calibrate")
def calibrate(_):
    flows, km, zones = flows_and_km("districts")

    def ours():
        fit = migcore.calibrate(flows, km)
        return fit.beta, fit.std_error

    def check(ours, theirs):
        np.testing.assert_allclose(ours[0], theirs[0], rtol=1e-7)
        np.testing.assert_allclose(ours[1], theirs[1], rtol=1e-4)

    return Case(f"Calibrate β with its error, {zones}", SimpleNamespace(flows=flows, km=km), ours, check)


def yearly_chain(system):
    flows, _, zones = flows_and_km(system)
    return markov.transition_matrix(flows, people(system)), zones


@case("power districts", "power counties")
def power(name):
    matrix, zones = yearly_chain(name.split()[1])
    limit = partial(limits.products, 7 * 2 * len(matrix) ** 3)
    given = SimpleNamespace(matrix=matrix, k=50)
    return Case(f"50th power, {zones}", given, partial(markov.power, matrix, 50), close(rtol=1e-11), limit)


@case("equilibrium")
def equilibrium(_):
    matrix, zones = yearly_chain("districts")
    ours = partial(markov.equilibrium, matrix)
    return Case(f"Equilibrium, {zones}", SimpleNamespace(matrix=matrix), ours, close(rtol=1e-9))


@case("root districts", "root counties")
def root(name):
    (flows, _, zones), population = flows_and_km(name.split()[1]), people(name.split()[1])
    largest = np.argsort(-population)[:1000]
    matrix = markov.power(markov.transition_matrix(flows[np.ix_(largest, largest)], population[largest]), 5)
    title = f"Fifth root, {'the largest 1,000 of ' * (len(flows) > 1000)}{zones}"
    return Case(title, SimpleNamespace(matrix=matrix), lambda: markov.root(matrix, 5).matrix, close(atol=1e-12))


def projection_problem(zones):
    rng, shape = np.random.default_rng(0), (2, 91, zones)
    fertility = np.zeros(shape[1:])
    fertility[15:50] = rng.uniform(0.03, 0.08, (35, zones))
    rates = {"survival": rng.uniform(0.97, 1, shape), "migration": chain(rng, *shape, leave=0.1)}
    return SimpleNamespace(population=rng.uniform(100, 2000, shape), fertility=fertility, steps=50, **rates)


@case("project")
def project(_):
    given = projection_problem(335)
    limit = partial(limits.products, 2 * given.migration.size * given.steps)
    title = "Project 2 x 91 x 335, 50 years, synthetic 4-D rates"
    return Case(title, given, lambda: migcore.project(**vars(given)).population, close(rtol=1e-11), limit)


@case("schedules")
def fit_schedules(_):
    rng, ages = np.random.default_rng(0), np.arange(91) + 0.5
    rates = rng.poisson(schedules.evaluate(ages, schedule_parameters(rng, 670)) * 2000) / 2000

    def no_worse(ours, theirs):
        np.testing.assert_array_less(ours, theirs * (1 + 1e-8))

    given = SimpleNamespace(ages=ages, rates=rates)
    return Case("Fit 670 noisy age schedules", given, lambda: schedules.fit(ages, rates).loss, no_worse)


@case("start")
def start(_):
    code = "import migcore, numpy as np; migcore.balance(np.array([[1, 2], [3, 4]]), np.ones(2), np.ones(2))"
    ours = partial(start_python, code)
    return Case("`import migcore` and a first `balance`", SimpleNamespace(), ours, np.testing.assert_equal)
