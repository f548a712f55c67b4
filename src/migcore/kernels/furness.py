"""Furness balancing: find a and b such that ``a[i] * S[i, j] * b[j]`` has row sums O and column sums D.

Rows are met exactly by ``a = O / (S b)``. What is left is to minimise, over ``x = log b``, the convex dual
``sum(O * log(S b)) - sum(D * x)``, for which the plain step is ``log(D / column sums)``.
"""

import math
import sys
from typing import NamedTuple

import numpy as np

from migcore.kernels.anderson import History, accelerate, allow, forget, new_history
from migcore.kernels.elementary import exponentiate, fill_logs
from migcore.kernels.options import Floats, kernel
from migcore.kernels.rough import are_moderate, rough_sweep, to_singles
from migcore.kernels.scans import add_up, all_within
from migcore.kernels.sweeps import Seed, fill_scaled, sweep

RUNNING, CONVERGED, DIVERGED, REFUSED = range(4)
_LARGEST, _LARGEST_SUM = sys.float_info.max, 1e300
SWEEPS, ERROR = range(2)
_ROUGH_CELLS, _ROUGH_SWEEPS, _ROUGH_ERROR, _ROUGH_NOISE = 10_000, 50, 1e-4, 1e-6

# Rows of Iteration.by_row and Iteration.by_column
TOTAL, BEST, SUMS, TRIAL, LOG, STEP, WEIGHT = range(7)


class Iteration(NamedTuple):
    """A balancing problem and how far it has got, so that work can stop and go on.

    TOTAL holds the targets; BEST the factors with the least error so far; SUMS the last sweep's output;
    TRIAL and LOG the column factors to try next, and a row's LOG that of its sum. `progress` holds SWEEPS and the ERROR
    of BEST.
    """

    by_row: Floats
    by_column: Floats
    progress: Floats


@kernel
def start(row_totals: Floats, col_totals: Floats) -> Iteration:
    rows, columns = np.zeros((LOG + 1, row_totals.size)), np.zeros((7, col_totals.size))
    for i in range(row_totals.size):
        rows[TOTAL, i] = row_totals[i]
    for j in range(col_totals.size):
        columns[TOTAL, j] = col_totals[j]
    return Iteration(rows, columns, np.zeros(2))


@kernel
def begin(iteration: Iteration, start: Floats) -> None:
    """Set the first trial from the column factors `start`, taking 1 in place of any that is not positive."""
    columns = iteration.by_column
    grand_total = add_up(columns[TOTAL])
    for j in range(start.size):
        wanted = columns[TOTAL, j] > 0
        factor = start[j] if 0 < start[j] < math.inf else 1.0
        columns[TRIAL, j] = factor if wanted else 0.0
        columns[LOG, j] = math.log(factor)
        columns[WEIGHT, j] = math.sqrt(columns[TOTAL, j] / grand_total) if wanted else 0.0
    iteration.progress[ERROR] = math.inf


@kernel
def advance(iteration: Iteration, history: History, tol: float) -> int:
    """Judge the sweep that has just filled SUMS, and choose the next trial. Return a status."""
    rows, columns, progress = iteration
    progress[SWEEPS] += 1
    row_total, column_total = add_up(rows[TOTAL]), add_up(columns[TOTAL])
    objective = error = 0.0
    fill_logs(rows[SUMS], rows[LOG])
    for i in range(rows.shape[1]):
        objective += rows[TOTAL, i] * (rows[LOG, i] if rows[TOTAL, i] > 0 else 0.0)

    # The grand totals may differ by up to tol. Aiming at the rows' keeps a fixed point in existence.
    aim = row_total / column_total if column_total > 0 else 1.0
    for j in range(columns.shape[1]):
        wanted = columns[TOTAL, j] > 0
        ratio = columns[TRIAL, j] * columns[SUMS, j] / (columns[TOTAL, j] if wanted else 1.0)
        error = max(error, abs(ratio - 1) if wanted else 0.0)
        columns[SUMS, j] = ratio / aim if wanted else 1.0
    fill_logs(columns[SUMS], columns[STEP])
    for j in range(columns.shape[1]):
        columns[STEP, j] = -columns[STEP, j]
        objective += 0.0 * columns[STEP, j] - aim * columns[TOTAL, j] * columns[LOG, j]  # 0 * NaN is NaN

    if math.isfinite(objective) and error < progress[ERROR]:
        progress[ERROR] = error
        for i in range(rows.shape[1]):
            rows[BEST, i] = rows[TOTAL, i] / rows[SUMS, i] if rows[TOTAL, i] > 0 else 0.0
        for j in range(columns.shape[1]):
            columns[BEST, j] = columns[TRIAL, j]
        if error <= tol:
            return CONVERGED

    if not accelerate(history, columns[LOG], columns[STEP], columns[WEIGHT], objective / row_total):
        return DIVERGED
    for j in range(columns.shape[1]):
        columns[TRIAL, j] = columns[LOG, j] if columns[TOTAL, j] > 0 else -math.inf
    exponentiate(columns[TRIAL])
    return RUNNING


@kernel
def iterate(seed: Seed, iteration: Iteration, history: History, tol: float, sweeps: int) -> int:
    """Take up to `sweeps` sweeps. Return a status."""
    rows, columns, _ = iteration
    for _sweep in range(sweeps):
        sweep(seed, 0, rows.shape[1], columns[TRIAL], rows[TOTAL], True, rows[SUMS], columns[SUMS])
        status = advance(iteration, history, tol)
        if status != RUNNING:
            return status
    return RUNNING


@kernel
def approach(values: Floats, iteration: Iteration, history: History) -> bool:
    """Get near the answer in float32, if that is safe and worth a copy. Only later sweeps judge the result.

    Return whether every value was seen to be in range.
    """
    rows, columns, progress = iteration
    if values.size < _ROUGH_CELLS or not (are_moderate(rows[TOTAL]) and are_moderate(columns[TOTAL])):
        return False
    singles, moderate = to_singles(values)
    status = RUNNING
    while moderate and status == RUNNING and progress[ERROR] > _ROUGH_ERROR and progress[SWEEPS] < _ROUGH_SWEEPS:
        rough_sweep(singles, columns[TRIAL], rows[TOTAL], rows[SUMS], columns[SUMS])
        status = advance(iteration, history, _ROUGH_NOISE)
        allow(history, _ROUGH_NOISE)
    if status == DIVERGED:
        begin(iteration, np.ones(columns.shape[1]))
        forget(history)
    allow(history, math.inf)
    progress[ERROR] = math.inf
    return moderate


@kernel
def balance_whole(
    values: Floats,
    row_totals: Floats,
    col_totals: Floats,
    tol: float,
    sweeps: int,
    rough: bool,
    a: Floats,
    b: Floats,
    out: Floats,
) -> tuple[int, int, float]:
    """Check a dense problem and solve it from the factors `b`. Return a status, the sweeps taken and the error.

    `out` gets the flows if it converges, unless it is empty. If `rough`, the first sweeps may be in float32.
    """
    if not (all_within(row_totals, _LARGEST) and all_within(col_totals, _LARGEST)):
        return REFUSED, 0, 0.0
    by_row, by_column = add_up(row_totals), add_up(col_totals)
    if not (abs(by_row - by_column) <= tol * by_column and by_column <= _LARGEST_SUM):
        return REFUSED, 0, 0.0
    state, history, dense = start(row_totals, col_totals), new_history(b.size), np.zeros(0, np.int64)
    begin(state, b)
    if not ((rough and approach(values, state, history)) or all_within(values, _LARGEST)):
        return REFUSED, 0, 0.0
    seed = Seed(values, dense, dense)
    status = iterate(seed, state, history, tol, sweeps - int(state.progress[SWEEPS]))
    for i in range(a.size):
        a[i] = state.by_row[BEST, i]
    for j in range(b.size):
        b[j] = state.by_column[BEST, j]
    if status == CONVERGED and out.size:
        fill_scaled(seed, 0, a.size, a, b, out)
    return status, int(state.progress[SWEEPS]), state.progress[ERROR]
