"""Iterative proportional fitting of an N-dimensional table, by one factor for each cell of each margin.

The table is the seed times the factors. They minimise the convex dual ``sum(table) - sum(target * log factor)``.
A target that is NaN keeps a factor of 1.
"""

import math
from typing import NamedTuple

from migcore.kernels.arithmetic.anderson import AndersonHistory, accelerate
from migcore.kernels.arithmetic.elementary import exponentiate, take_logs
from migcore.kernels.flows.furness import CONVERGED, DIVERGED, ERROR, RUNNING, SWEEPS
from migcore.kernels.options import Floats, Integers, inline_kernel, kernel

# Rows of Fitting.by_cell, and of Fitting.by_unknown
BEST, SUMS, FACTOR, WANTED = range(4)
TARGET, LOG, STEP, WEIGHT, _TRIAL = range(5)


class Fitting(NamedTuple):
    """A seed, flattened to (run, last axis), and its margins laid end to end in `by_cell`.

    Margin m occupies ``ends[m]`` to ``ends[m + 1]``, and a step along axis k moves ``strides[m, k]`` in it.
    The `unknowns` are the cells with a positive target, and margin m has those from ``unknown_ends[m]``.
    `counters` is workspace for an index into the seed, and then one into each margin. `runs` is two runs of ones.
    If the last margin but one has a cell for each run, it `shares_a_pass` with the last.
    """

    seed: Floats
    shape: Integers
    strides: Integers
    ends: Integers
    by_cell: Floats
    unknowns: Integers
    unknown_ends: Integers
    by_unknown: Floats
    counters: Integers
    runs: Floats
    progress: Floats
    shares_a_pass: bool


@kernel
def sum_margins(fitting: Fitting, factors: Floats, met: int, first: int, last: int, table: Floats) -> None:
    """Fill SUMS for margins `first` to `last`. Add the whole table to `table`, unless that is empty.

    Margin `met`, if it is before `first`, has a cell for each run. It is measured and met on the way.
    """
    seed = fitting.seed
    shape = fitting.shape
    strides = fitting.strides
    ends = fitting.ends
    sums = fitting.by_cell[SUMS]
    ones = fitting.runs[0]
    product = fitting.runs[1]
    for cell in range(ends[met], ends[last]):
        sums[cell] = 0.0
    index = fitting.counters[: shape.size]
    at = fitting.counters[shape.size :]
    for axis in range(shape.size):
        index[axis] = 0
    for m in range(at.size):
        at[m] = ends[m]

    for run in range(seed.shape[0]):
        scale = 1.0
        for m in range(at.size):
            scale *= 1.0 if strides[m, -1] else factors[at[m]]
        if scale != 0:  # Else a zero in a margin has emptied the run.
            # The factors that vary along the run are kept as two vectors: the latest, and the product of the rest.
            one, other = ones, ones
            along = 0
            for m in range(at.size):
                if strides[m, -1]:
                    if along > 1:
                        _multiply(one, other, product)
                    other = product if along > 1 else one
                    one = factors[at[m] :]
                    along += 1
            if met < first:
                _add(seed[run], one, other, scale, sums[at[met] :], strides[met, -1] > 0)
                if fitting.by_cell[WANTED, at[met]] > 0:
                    scale *= fitting.by_cell[WANTED, at[met]] / sums[at[met]]
            for m in range(first, last):
                _add(seed[run], one, other, scale, sums[at[m] :], strides[m, -1] > 0)
            if table.size:
                _add(seed[run], one, other, scale, table[run], table.size > 0)
        _next_run(shape, strides, index, at)


@inline_kernel
def _next_run(shape: Integers, strides: Integers, index: Integers, at: Integers) -> None:
    """Count `index` on by one, as an odometer does, and move the place `at` in each margin with it."""
    for axis in range(shape.size - 2, -1, -1):
        index[axis] += 1
        moved = 1 if index[axis] < shape[axis] else 1 - shape[axis]
        for m in range(at.size):
            at[m] += moved * strides[m, axis]
        if moved == 1:
            break
        index[axis] = 0


@kernel
def _multiply(one: Floats, other: Floats, out: Floats) -> None:
    for j in range(out.size):
        out[j] = one[j] * other[j]


@inline_kernel
def _add(seed: Floats, one: Floats, other: Floats, scale: float, sums: Floats, along: bool) -> None:
    """Add in a run of the table, which is the product of the first four."""
    if along:
        for j in range(seed.size):
            sums[j] += seed[j] * one[j] * other[j] * scale
    else:
        total = 0.0
        for j in range(seed.size):
            total += seed[j] * one[j] * other[j]
        sums[0] += total * scale


@kernel
def cycle(fitting: Fitting, history: AndersonHistory, tol: float, judge: bool) -> int:
    """Meet each margin in turn. Return a status.

    If asked to `judge`, or if the first margin is met already, first measure all, and stop if they are within `tol`.
    """
    cells = fitting.by_cell
    unknowns = fitting.by_unknown
    progress = fitting.progress
    margins = fitting.ends.size - 1
    first = fitting.ends[0]
    no_table = fitting.runs[:0]
    progress[SWEEPS] += 1
    sum_margins(fitting, cells[FACTOR], first, first, first + 1, no_table)
    total = objective = 0.0
    for cell in range(fitting.ends[1]):
        objective += cells[SUMS, cell]
    for k in range(unknowns.shape[1]):
        total += unknowns[TARGET, k] / margins
        objective -= unknowns[TARGET, k] * unknowns[LOG, k]

    if math.isfinite(objective) and (judge or _error(fitting, fitting.unknown_ends[1]) <= tol):
        sum_margins(fitting, cells[FACTOR], first + 1, first + 1, margins, no_table)
        error = _error(fitting, fitting.unknown_ends[-1])
        if error < progress[ERROR] or error <= tol:
            progress[ERROR] = error
            for cell in range(cells.shape[1]):
                cells[BEST, cell] = cells[FACTOR, cell]
        if error <= tol:
            return CONVERGED

    if not _meet_in_turn(fitting, no_table):
        objective = math.nan
    if not accelerate(history, unknowns[LOG], unknowns[STEP], unknowns[WEIGHT], objective / total):
        return DIVERGED
    for k in range(unknowns.shape[1]):
        unknowns[_TRIAL, k] = unknowns[LOG, k]
    exponentiate(unknowns[_TRIAL])
    for k in range(unknowns.shape[1]):
        cells[FACTOR, fitting.unknowns[k]] = unknowns[_TRIAL, k]
    return RUNNING


@kernel
def _error(fitting: Fitting, count: int) -> float:
    """The largest relative gap in the first `count` unknowns."""
    error = 0.0
    for k in range(count):
        error = max(error, abs(fitting.by_cell[SUMS, fitting.unknowns[k]] / fitting.by_unknown[TARGET, k] - 1))
    return error


@kernel
def _meet_in_turn(fitting: Fitting, no_table: Floats) -> bool:
    """Scale to each margin, the first of which has its SUMS already. Return False if a sum has left float64."""
    cells = fitting.by_cell
    unknowns = fitting.by_unknown
    ends = fitting.unknown_ends
    last = ends.size - 2
    for m in range(last + 1):
        if m == last - 1 and fitting.shares_a_pass:
            sum_margins(fitting, cells[FACTOR], m, last, last + 1, no_table)
        elif m and not (m == last and fitting.shares_a_pass):
            sum_margins(fitting, cells[FACTOR], m, m, m + 1, no_table)
        for k in range(ends[m], ends[m + 1]):
            cell = fitting.unknowns[k]
            ratio = unknowns[TARGET, k] / cells[SUMS, cell]
            if not 0 < ratio < math.inf:
                return False
            unknowns[STEP, k] = ratio
            cells[FACTOR, cell] *= ratio
    take_logs(unknowns[STEP])
    return True
