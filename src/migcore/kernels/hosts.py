"""The kernels that a host may call from its own compiled code. Unlike the rest, they check all that they are given."""

import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numba import typeof, types
from numba.extending import overload

from migcore.kernels.arithmetic.anderson import new_history
from migcore.kernels.arithmetic.scans import all_within
from migcore.kernels.cohorts.advance import advance, plan_one_step
from migcore.kernels.cohorts.steps import Block, Multipliers, Portion, Rates, new_workspace
from migcore.kernels.flows import furness
from migcore.kernels.flows.float32 import no_copy
from migcore.kernels.flows.sweeps import Seed
from migcore.kernels.options import OK, ROW_TOLERANCE, Floats, allocating_kernel, kernel

DONE, BAD_SHAPE, BAD_VALUE, NOT_CONVERGED = range(4)
_LARGEST = sys.float_info.max


class _Array(NamedTuple):
    """What a kernel needs of an argument, beyond its being an array of floating-point numbers."""

    axes: int
    is_filled: bool = False
    may_have_gaps: bool = False


def _only_for(*wanted: _Array | None) -> Callable[[Callable[..., int]], Callable[..., int]]:
    """Make a kernel return a status for arrays of any other kind. Numba would truncate integers, or fail to compile.

    None stands for an argument that is a number. The choice is made as the caller compiles, so it takes no time.
    """

    def status_of(given: Sequence[Any]) -> int:
        for kind, array in zip(given, wanted, strict=True):
            if array is None:
                continue
            if not (isinstance(kind, types.Array) and isinstance(kind.dtype, types.Float)):
                return BAD_VALUE
            if kind.ndim != array.axes or not (kind.layout == "C" or array.may_have_gaps):
                return BAD_SHAPE
            if array.is_filled and not kind.mutable:
                return BAD_VALUE
        return DONE

    def guard(kernel: Callable[..., int]) -> Callable[..., int]:
        def with_the_jit_off(*arguments: Any) -> int:
            return status_of([typeof(each) for each in arguments]) or kernel(*arguments)

        def compiled(*arguments: Any) -> Callable[..., int]:
            status = status_of(arguments)
            return (lambda *arguments: status) if status else (lambda *arguments: kernel(*arguments))

        overload(with_the_jit_off, strict=False)(compiled)  # Strictly, a lambda would need the same annotations.
        return with_the_jit_off

    return guard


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
        DONE. BAD_SHAPE if the arrays do not agree, or one is empty or not in C's order. BAD_VALUE if one holds
        integers, a value is negative or not finite, the two sets of totals differ in sum by more than `tol`, or `tol`
        or `max_iter` is negative. NOT_CONVERGED if the sweeps run out, as when the seed's zeros make the totals
        impossible: the factors are then the best that were found.
    """
    return _balance_factors(seed, row_totals, col_totals, row_factors, col_factors, tol, max_iter)


@_only_for(_Array(2), _Array(1), _Array(1), _Array(1, is_filled=True), _Array(1, is_filled=True), None, None)
@allocating_kernel
def _balance_factors(
    seed: Floats,
    row_totals: Floats,
    col_totals: Floats,
    row_factors: Floats,
    col_factors: Floats,
    tol: float,
    max_iter: int,
) -> int:
    if not (seed.shape == (row_totals.size, col_totals.size) == (row_factors.size, col_factors.size) and seed.size):
        return BAD_SHAPE
    iteration = furness.new_iteration(seed.shape[0], seed.shape[1])
    rows, columns, _ = iteration
    _copy(row_totals, rows[furness.TOTAL])
    _copy(col_totals, columns[furness.TOTAL])
    _copy(col_factors, columns[furness.TRIAL])
    if not (
        0 <= tol <= _LARGEST and max_iter >= 0 and furness.begin(iteration, tol, False) and all_within(seed, _LARGEST)
    ):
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
        DONE. BAD_SHAPE if the arrays do not agree, or an input is not in C's order. BAD_VALUE if one holds integers, a
        value is negative or not finite, a row sums to more than 1, or the result overflows. `out` is then as it was.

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
    return _step_chain(population, matrix, out)


@_only_for(_Array(1), _Array(2), _Array(1, is_filled=True, may_have_gaps=True))
@allocating_kernel
def _step_chain(population: Floats, matrix: Floats, out: Floats) -> int:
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
    if not all_within(arrived, _LARGEST):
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
        DONE. BAD_SHAPE if the arrays do not agree, or one is not in C's order. BAD_VALUE if one holds integers, a value
        is out of range, a row of `migration` does not sum to 1, or the result overflows. `out` is then as it was.
    """
    return _step_cohorts(population, survival, fertility, migration, age_width, sex_ratio, out)


@_only_for(_Array(3), _Array(3), _Array(2), _Array(4), None, None, _Array(3, is_filled=True))
@allocating_kernel
def _step_cohorts(
    population: Floats,
    survival: Floats,
    fertility: Floats,
    migration: Floats,
    age_width: float,
    sex_ratio: float,
    out: Floats,
) -> int:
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
    block = Block(people[:1], people[1:], np.zeros((1, 1, 1, 0, 0)), nothing, nothing, nothing[0])
    nobody = np.zeros((1, 1, 1, 1, zones))
    ones = np.ones((1, 1, 1, 1, 1))
    vital = dying, nobody[0], False, True, True, by_mother, (1, ages), child_classes
    rates = Rates(*vital, nobody, False, ones[0], ones[0], ones[:0])
    multipliers = Multipliers(ones[0], ones[0], ones, ones, nothing, nothing[0, 0], nothing)
    generations = plan_one_step(ages)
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
