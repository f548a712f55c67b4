"""Compiling every kernel ahead of time, by making a small call of each kind."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from migcore import kernels, markov, schedules
from migcore._arrays.keywords import checked
from migcore.cohorts import Factored, Stepper, fit_age_margins, life_table, project
from migcore.cohorts._engine.engine import Engine
from migcore.cohorts._engine.rates import Inputs, Multipliers, StepRates
from migcore.cohorts._engine.shared import SharedMatrix
from migcore.cohorts._engine.sinks import InMemory
from migcore.errors import collect_warnings
from migcore.flows import balance, calibrate, goodness_of_fit, ipf, radiation, round_table
from migcore.flows._blend import maximise_likelihood
from migcore.io._formats._plain import parse_plain
from migcore.study._config import Report

_PLACES = np.array([0, 40 + 30j, 90 + 10j, 160 + 50j, 70 + 80j])
_KM = np.abs(_PLACES[:, None] - _PLACES)
_FLOWS = np.array(
    [[0, 90, 30, 8, 9], [80, 0, 60, 15, 31], [25, 70, 0, 40, 22], [5, 20, 45, 0, 19], [7, 41, 30, 12, 0.0]]
)
_PEOPLE = np.full(5, 1000.0)
_CHAIN = _FLOWS / 1000 + np.diag(1 - _FLOWS.sum(axis=1) / 1000)
_TOTALS = _FLOWS.sum(axis=1), _FLOWS.sum(axis=0)


@checked
def warmup(*, progress: Report | None = None) -> Path | None:
    """Compile every kernel, or load it if it is cached.

    Parameters
    ----------
    progress : callable, optional
        Called with what is being done, and with how many parts of it are done out of how many.

    Returns
    -------
    Path or None
        The cache's folder, or None if none can be written.
    """
    stages: dict[str, Callable[[], object]] = {
        "calibration": _calibration,
        "schedules": _schedules,
        "balancing": _balancing,
        "chains": _chains,
        "reading": lambda: parse_plain("a,1\n", ",", 2, {0}, has_points=True),
        "projection": _projection,
        "the kernels for hosts": _hosts,
    }
    with collect_warnings():
        for done, (name, stage) in enumerate(stages.items()):
            if progress:
                progress(f"Compiling {name}", done, len(stages))
            stage()
    folder = getattr(getattr(kernels.step_chain, "stats", None), "cache_path", None)
    return Path(folder) if folder else None


def compile_after_calibration() -> None:
    """What a run needs once it has calibrated β. A second process can do this in the meantime.

    Balancing shares kernels with calibration, so it comes late enough to find them in the cache.
    """
    people = np.ones((2, 3, 5))
    project(people, survival=0.9, fertility=0, migration=_CHAIN, steps=2)
    markov.equilibrium(_CHAIN)
    maximise_likelihood(np.ones((7, 5)))
    balance(np.ones((101, 101)), np.ones(101), np.ones(101))
    project(people, survival=0.9, fertility=0, migration=np.tile(_CHAIN, (2, 3, 1, 1)), steps=2)


def _balancing() -> None:
    from scipy.sparse import csr_array

    compile_after_calibration()
    large = np.ones((1000, 1000))  # At this size threads share the rows.
    for seed, totals in ((_FLOWS, _TOTALS), (csr_array(_FLOWS), _TOTALS), (large, (large[0], large[0]))):
        balance(seed, *totals)
    balance(_FLOWS, *_TOTALS, rescale="rows")
    ipf(_FLOWS, {(0,): _TOTALS[0], (1,): _TOTALS[1]})
    ipf(np.ones((2, 2, 2)), {(0,): [4, 4]})
    fit_age_margins(_FLOWS, [_TOTALS[0] / 2] * 2, [_TOTALS[1] / 2] * 2)


def _calibration() -> None:
    fit = calibrate(_FLOWS, _KM)
    goodness_of_fit(_FLOWS, fit.predict(*_TOTALS), _KM)
    calibrate(_FLOWS, _KM, beta="origin")
    calibrate(_FLOWS, _KM, decay="tanner", constraint="origin", destination_mass=_TOTALS[1])
    calibrate(_FLOWS, _KM, covariates={"near": _KM < 60})
    places = np.arange(1000.0)
    apart = np.abs(places[:, None] - places)  # So many zones, with so few pairs open, have a pass of their own.
    calibrate((apart < 4) / (1 + apart), np.where(apart < 4, apart, np.inf), tol=1e-3)
    radiation(_TOTALS[0], _PEOPLE, _KM)
    round_table(fit.flows)


def _chains() -> None:
    chain = markov.transition_matrix(_FLOWS, _PEOPLE)
    markov.project(_PEOPLE, markov.power(chain, 5), 2)
    markov.equilibrium(chain)
    markov.root([[0.9, 0.1, 0], [0, 0.9, 0.1], [0.1, 0, 0.9]], 5)
    markov.feedback(_PEOPLE, _FLOWS, 2)
    markov.inertia(_PEOPLE, _FLOWS, 2, cost=_KM)


def _projection() -> None:
    from scipy.sparse import csr_array

    people = np.ones((2, 3, 5))
    by_age = np.tile(_CHAIN, (2, 3, 1, 1))
    for migration in (by_age, by_age.astype(np.float32), _CHAIN, Factored(0.1, csr_array(_FLOWS))):
        project(people, survival=0.9, fertility=0, migration=migration, steps=2, intensity=1.1)
        Stepper(people, survival=0.9, fertility=0, migration=migration).step()
    Stepper(20 * people, survival=0.9, fertility=0, migration=_CHAIN, seed=0).step()
    _draw_in_float32()
    life_table(np.full((3, 5), 0.05), np.tile(_FLOWS / 1e4, (3, 1, 1)), age_width=5)


def _draw_in_float32() -> None:
    ones = np.ones((1, 3, 5))
    migration = SharedMatrix(_FLOWS, ones / 10, ones, np.float32)
    rates = StepRates(ones, ones, 0 * ones, np.ones((1, 1)), 1, ones, migration, dtype=np.float32)
    sink = InMemory(np.empty((2, *ones.shape), np.float32))
    Engine(ones.shape, np.float32).run(ones, range(1), lambda steps: Inputs(steps, rates, Multipliers()), sink)


def _schedules() -> None:
    ages = np.arange(0.5, 90)
    schedules.fit(ages, schedules.evaluate(ages, schedules.FUNDAMENTAL))


def _hosts() -> None:
    people = np.ones((2, 3, 5))
    kernels.balance_factors(_FLOWS, *_TOTALS, np.ones(5), np.ones(5), 1e-8, 100)
    kernels.step_chain(_PEOPLE, _CHAIN, np.empty(5))
    kernels.step_cohorts(people, people / 2, np.zeros((3, 5)), _CHAIN.reshape(1, 1, 5, 5), 1.0, 1.05, people)
