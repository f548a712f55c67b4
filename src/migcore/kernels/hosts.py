"""The kernels that a host may call from its own compiled code. Unlike the rest, they check shapes as well as values."""

import sys

import numpy as np

from migcore.kernels.arithmetic.anderson import new_history
from migcore.kernels.arithmetic.scans import all_within
from migcore.kernels.cohorts.advance import advance, plan_generations
from migcore.kernels.cohorts.steps import Block, Multipliers, Portion, Rates, new_workspace
from migcore.kernels.flows import furness
from migcore.kernels.flows.float32 import no_copy
from migcore.kernels.flows.sweeps import Seed
from migcore.kernels.options import OK, ROW_TOLERANCE, Floats, allocating_kernel, kernel

DONE, BAD_SHAPE, BAD_VALUE, NOT_CONVERGED = range(4)
_LARGEST = sys.float_info.max


@allocating_kernel
def balance_factors(
    seed: Floats,
    row_totals: Floats,
    col_totals: Floats,
    row_factors: Floats,
    col_factors: Floats,
    tol: float,
    max_iter: int,
) -> int:
    """Fill the factors that scale `seed` to its totals, as `migcore.balance` does.

    Parameters
    ----------
    seed : (origin, destination) ndarray
        The pattern to scale.
    row_totals, col_totals : (zone) ndarray
        The totals to meet.
    row_factors, col_factors : (zone) ndarray
        They are filled. `col_factors` comes in as a first guess, where it is positive.
    tol : float
        The largest relative gap to leave in any total.
    max_iter : int
        The most sweeps to take.

    Returns
    -------
    int
        DONE, BAD_SHAPE, BAD_VALUE or NOT_CONVERGED. Impossible totals give the last.
    """
    if not (seed.shape == (row_totals.size, col_totals.size) == (row_factors.size, col_factors.size) and seed.size):
        return BAD_SHAPE
    iteration = furness.new_iteration(seed.shape[0], seed.shape[1])
    rows, columns, _ = iteration
    _copy(row_totals, rows[furness.TOTAL])
    _copy(col_totals, columns[furness.TOTAL])
    _copy(col_factors, columns[furness.TRIAL])
    if not (furness.begin(iteration, tol, False) and all_within(seed, _LARGEST)):
        return BAD_VALUE
    dense = np.zeros(0, np.int64)
    history = new_history(col_totals.size)
    status = furness.iterate(Seed(seed, dense, dense), no_copy(), iteration, history, tol, max_iter)
    _copy(rows[furness.BEST], row_factors)
    _copy(columns[furness.BEST], col_factors)
    return DONE if status == furness.CONVERGED else NOT_CONVERGED


@allocating_kernel
def step_chain(population: Floats, matrix: Floats, out: Floats) -> int:
    """Take one step of a Markov chain.

    Parameters
    ----------
    population : (zone) ndarray
        The people now.
    matrix : (origin, destination) ndarray
        Transition probabilities.
    out : (zone) ndarray
        It gets ``population @ matrix``, and may be `population`.

    Returns
    -------
    int
        DONE, BAD_SHAPE or BAD_VALUE.

    Examples
    --------
    >>> import numpy as np
    >>> from migcore.kernels import DONE, step_chain
    >>> people = np.array([1500.0, 0.0])
    >>> step_chain(people, np.array([[0.9, 0.1], [0.2, 0.8]]), people) == DONE
    True
    >>> people
    array([1350.,  150.])
    """
    if not matrix.shape == (population.size, population.size) == (out.size, out.size):
        return BAD_SHAPE
    if not (all_within(population, _LARGEST) and all_within(matrix, 1.0)):
        return BAD_VALUE
    arrived = np.zeros(out.size)
    for o in range(out.size):
        total = 0.0
        for d in range(out.size):
            arrived[d] += population[o] * matrix[o, d]
            total += matrix[o, d]
        if total > 1 + ROW_TOLERANCE:
            return BAD_VALUE
    for d in range(out.size):
        out[d] = arrived[d]
    return DONE


@allocating_kernel
def step_cohorts(
    population: Floats,
    survival: Floats,
    fertility: Floats,
    migration: Floats,
    age_width: float,
    sex_ratio: float,
    out: Floats,
) -> int:
    """Take one step of `migcore.project`.

    Parameters
    ----------
    population, survival : (sex, age, zone) ndarray
        As for `migcore.project`, with all their axes.
    fertility : (age, zone) ndarray
        Annual births per woman.
    migration : (sex, age, origin, destination) ndarray
        Probabilities. The first two axes may have length 1.
    age_width : float
        The years in an age group, and so in a step.
    sex_ratio : float
        Boys born per girl.
    out : (sex, age, zone) ndarray
        It gets the population at the end, and may be `population`.

    Returns
    -------
    int
        DONE, BAD_SHAPE or BAD_VALUE.
    """
    sexes, ages, zones = population.shape
    by_sex, by_age = migration.shape[:2]
    if not (survival.shape == population.shape == out.shape and fertility.shape == (ages, zones)):
        return BAD_SHAPE
    if not (1 <= sexes <= 2 and ages >= 2 and zones > 0 and migration.shape[2:] == (zones, zones)):
        return BAD_SHAPE
    if by_sex not in (1, sexes) or by_age not in (1, ages):
        return BAD_SHAPE
    if not (all_within(population, _LARGEST) and all_within(survival, 1.0) and all_within(fertility, _LARGEST)):
        return BAD_VALUE
    if not (all_within(fertility[0], 0.0) and 0 < age_width <= _LARGEST and 0 < sex_ratio <= _LARGEST):
        return BAD_VALUE

    people = np.empty((2, sexes, ages, zones))
    _copy(population, people[0])
    dying = np.empty((1, sexes, ages, zones))
    _copy(survival, dying)
    flat = dying.reshape(-1)
    for k in range(flat.size):
        flat[k] = 1 - flat[k]
    by_mother = np.empty((1, 1, ages, zones))
    _copy(fertility, by_mother)
    child_classes = np.zeros((sexes, sexes))
    child_classes[0, 0] = age_width
    if sexes == 2:
        child_classes[0, 0] = age_width / (1 + sex_ratio)
        child_classes[0, 1] = age_width * sex_ratio / (1 + sex_ratio)

    # There is no ledger, and no migration but that between zones.
    nothing = np.zeros((1, 1, 1, 0))
    block = Block(people[:1], people[1:], np.zeros((1, 1, 1, 0, 0)), nothing, nothing)
    nobody = np.zeros((1, 1, 1, 1, zones))
    ones = np.ones((1, 1, 1, 1, 1))
    rates = Rates(
        dying, nobody[0], False, True, True, by_mother, (1, ages), child_classes, nobody, False, ones[0], ones[0]
    )
    multipliers = Multipliers(ones[0], ones[0], ones, ones, nothing, nothing[0, 0], nothing[0])
    generations = plan_generations(1, ages, 1, True)
    everything = Portion(0, sexes, 0, ages, 0)
    workspace = new_workspace(sexes, ages, zones, np.float64)
    status = advance(block, rates, multipliers, None, migration, generations, everything, workspace)
    if status != OK or not all_within(people[1], _LARGEST):
        return BAD_VALUE
    _copy(people[1], out)
    return DONE


@kernel
def _copy(source: Floats, target: Floats) -> None:
    """Slice assignment would do, and takes seconds to compile."""
    flat, out = source.reshape(-1), target.reshape(-1)
    for k in range(flat.size):
        out[k] = flat[k]
