"""Iterative proportional fitting of an N-dimensional table, by one factor for each cell of each margin.

The table is the seed times the factors. They minimise the convex dual ``sum(table) - sum(target * log factor)``.
A target that is NaN keeps a factor of 1.
"""

import math
from typing import NamedTuple

import numpy as np

from migcore.kernels.anderson import History, accelerate
from migcore.kernels.furness import CONVERGED, DIVERGED, ERROR, RUNNING, SWEEPS
from migcore.kernels.options import Floats, Integers, kernel

# Rows of Fitting.by_cell
TARGET, BEST, SUMS, FACTOR, LOG, STEP, WEIGHT = range(7)


class Fitting(NamedTuple):
    """A seed, flattened to (run, last axis), and its margins laid end to end in `by_cell`.

    Margin m occupies ``ends[m]`` to ``ends[m + 1]``, and a step along axis k moves ``strides[m, k]`` in it.
    """

    seed: Floats
    shape: Integers
    strides: Integers
    ends: Integers
    by_cell: Floats
    progress: Floats


@kernel
def sum_margins(fitting: Fitting, factors: Floats, first: int, last: int, table: Floats) -> None:
    """Fill SUMS for margins `first` to `last`. `table` gets the whole table, or is one run of scratch space."""
    seed, shape, strides, ends, by_cell, _ = fitting
    sums = by_cell[SUMS]
    for cell in range(ends[first], ends[last]):
        sums[cell] = 0.0
    index = np.zeros(shape.size, np.int64)
    at = ends[:-1].copy()
    for run in range(seed.shape[0]):
        row = table[min(run, table.shape[0] - 1)]
        for j in range(row.size):
            row[j] = seed[run, j]
        for m in range(at.size):
            _multiply(row, factors[at[m] :], strides[m, -1] > 0)
        for m in range(first, last):
            _add(row, sums[at[m] :], strides[m, -1] > 0)
        for axis in range(shape.size - 2, -1, -1):
            index[axis] += 1
            moved = 1 if index[axis] < shape[axis] else 1 - shape[axis]
            for m in range(at.size):
                at[m] += moved * strides[m, axis]
            if moved == 1:
                break
            index[axis] = 0


@kernel
def _multiply(row: Floats, factors: Floats, along: bool) -> None:
    if along:
        for j in range(row.size):
            row[j] *= factors[j]
    else:
        factor = factors[0]
        for j in range(row.size):
            row[j] *= factor


@kernel
def _add(row: Floats, sums: Floats, along: bool) -> None:
    if along:
        for j in range(row.size):
            sums[j] += row[j]
    else:
        total = 0.0
        for j in range(row.size):
            total += row[j]
        sums[0] += total


@kernel
def cycle(fitting: Fitting, history: History, tol: float, scratch: Floats) -> int:
    """Measure the error in every margin, and unless it is within `tol`, meet each in turn. Return a status."""
    ends, cells, progress = fitting.ends, fitting.by_cell, fitting.progress
    margins = ends.size - 1
    progress[SWEEPS] += 1
    sum_margins(fitting, cells[FACTOR], 0, margins, scratch)
    total = objective = error = 0.0
    for cell in range(ends[1]):
        objective += cells[SUMS, cell]
    for cell in range(ends[-1]):
        if cells[TARGET, cell] > 0:
            total += cells[TARGET, cell] / margins
            error = max(error, abs(cells[SUMS, cell] / cells[TARGET, cell] - 1))
            objective -= cells[TARGET, cell] * cells[LOG, cell]
    if math.isfinite(objective) and (error < progress[ERROR] or error <= tol):
        progress[ERROR] = error
        for cell in range(ends[-1]):
            cells[BEST, cell] = cells[FACTOR, cell]
        if error <= tol:
            return CONVERGED

    if not _meet_in_turn(fitting, scratch):
        objective = math.nan
    if not accelerate(history, cells[LOG], cells[STEP], cells[WEIGHT], objective / total):
        return DIVERGED
    for cell in range(ends[-1]):
        if cells[TARGET, cell] > 0:
            cells[FACTOR, cell] = math.exp(min(cells[LOG, cell], 709.0))
    return RUNNING


@kernel
def _meet_in_turn(fitting: Fitting, scratch: Floats) -> bool:
    """Scale to each margin, the first of which has its SUMS already. Return False if a sum has left float64."""
    ends, cells = fitting.ends, fitting.by_cell
    for m in range(ends.size - 1):
        if m:
            sum_margins(fitting, cells[FACTOR], m, m + 1, scratch)
        for cell in range(ends[m], ends[m + 1]):
            if cells[TARGET, cell] > 0:
                if not 0 < cells[SUMS, cell] < math.inf:
                    return False
                cells[STEP, cell] = math.log(cells[TARGET, cell]) - math.log(cells[SUMS, cell])
                cells[FACTOR, cell] *= cells[TARGET, cell] / cells[SUMS, cell]
    return True
