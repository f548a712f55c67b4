"""Furness balancing: find a and b such that ``a[i] * S[i, j] * b[j]`` has row sums O and column sums D.

Rows are met exactly by ``a = O / (S b)``. What is left is to minimise, over ``x = log b``, the convex dual
``sum(O * log(S b)) - sum(D * x)``, for which the plain step is ``log(D / column sums)``.
"""

import math
import sys
from typing import NamedTuple

import numpy as np

from migcore.kernels.arithmetic.anderson import OBJECTIVE, SEEN, AndersonHistory, accelerate
from migcore.kernels.arithmetic.elementary import exponentiate, fill_logs
from migcore.kernels.flows.float32 import Copy, sweep_change
from migcore.kernels.flows.sweeps import Seed, sweep
from migcore.kernels.options import Floats, allocator, kernel, ordered_kernel

RUNNING, CONVERGED, DIVERGED = range(3)

# Rows of Iteration.by_row and Iteration.by_column
TOTAL, BEST, SUMS, KNOWN_SUMS, LOG, TRIAL, KNOWN_TRIAL, CHANGE, STEP, WEIGHT = range(10)

# Places in Iteration.progress
SWEEPS, ERROR, IN_FLOAT32, _FLOAT32_UNTIL, _GOAL, _LAST_ERROR = range(6)

FLOAT32_SWEEPS = 50
_FLOAT32_GAIN = 1e-4  # Sweeps in float32 are trusted to cut the error by this, before an exact one checks them.
_FLOAT32_NOISE = 0.01  # In the objective, as a share of the error that they aim for.
_LEAST_FOR_FLOAT32, _MOST_FOR_FLOAT32 = 1e-9, 1e15  # Of the grand total.
_LARGEST = sys.float_info.max
_LARGEST_SUM = 1e300


class Iteration(NamedTuple):
    """A balancing problem and how far it has got, so that work can stop and go on.

    TOTAL holds the targets; BEST the factors with the least error so far; SUMS the last sweep's output;
    TRIAL and LOG the column factors to try next, and a row's LOG that of its sum. KNOWN_TRIAL and KNOWN_SUMS are of
    the last exact sweep. `progress` holds SWEEPS, the ERROR of BEST, and whether the next sweep is IN_FLOAT32.
    """

    by_row: Floats
    by_column: Floats
    progress: Floats


@allocator
def new_iteration(rows: int, columns: int) -> Iteration:
    return Iteration(np.zeros((LOG + 1, rows)), np.zeros((WEIGHT + 1, columns)), np.zeros(_LAST_ERROR + 1))


@kernel
def begin(iteration: Iteration, tol: float, with_float32: bool) -> bool:
    """Start from the columns' TRIAL, taking 1 for any that is not positive. Return whether the totals are sound."""
    rows, columns, progress = iteration
    row_total, column_total = _add_up(rows[TOTAL]), _add_up(columns[TOTAL])
    for j in range(columns.shape[1]):
        wanted = columns[TOTAL, j] > 0
        factor = columns[TRIAL, j] if 0 < columns[TRIAL, j] < math.inf else 1.0
        columns[TRIAL, j] = columns[CHANGE, j] = factor if wanted else 0.0
        columns[LOG, j] = math.log(factor)
        columns[WEIGHT, j] = math.sqrt(abs(columns[TOTAL, j] / column_total)) if wanted else 0.0
    progress[ERROR] = math.inf
    with_float32 = with_float32 and _LEAST_FOR_FLOAT32 < row_total < _MOST_FOR_FLOAT32
    progress[IN_FLOAT32] = with_float32
    progress[_FLOAT32_UNTIL] = FLOAT32_SWEEPS if with_float32 else 0
    progress[_GOAL] = max(tol, _FLOAT32_GAIN)
    return bool(abs(row_total - column_total) <= tol * column_total and column_total <= _LARGEST_SUM)


@kernel
def _add_up(totals: Floats) -> float:
    """NaN if any is negative."""
    whole = 0.0
    for k in range(totals.size):
        whole += totals[k] if totals[k] >= 0 else math.nan
    return whole


@kernel
def advance(iteration: Iteration, history: AndersonHistory, copy: Copy, tol: float) -> int:
    """Judge the sweep that has just been taken, and choose the next trial. Return a status."""
    rows, columns, progress = iteration
    progress[SWEEPS] += 1
    is_exact = not progress[IN_FLOAT32]
    if is_exact:
        _remember(rows, columns)
    else:
        _add_changes(copy, columns)

    row_total, column_total = _add_up(rows[TOTAL]), _add_up(columns[TOTAL])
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

    if is_exact and math.isfinite(objective) and error < progress[ERROR]:
        progress[ERROR] = error
        for i in range(rows.shape[1]):
            rows[BEST, i] = rows[TOTAL, i] / rows[SUMS, i] if rows[TOTAL, i] > 0 else 0.0
        for j in range(columns.shape[1]):
            columns[BEST, j] = columns[TRIAL, j]
        if error <= tol:
            return CONVERGED

    if not is_exact and progress[SWEEPS] == 1 and error < _FLOAT32_NOISE * _FLOAT32_GAIN:
        # A step would only add noise to a seed that is balanced.
        progress[IN_FLOAT32] = False
        progress[_FLOAT32_UNTIL] = 0
        return RUNNING
    noise = _choose_precision(progress, history.state, error, tol)
    if not accelerate(history, columns[LOG], columns[STEP], columns[WEIGHT], objective / row_total):
        return DIVERGED
    history.state[OBJECTIVE] += noise
    for j in range(columns.shape[1]):
        columns[TRIAL, j] = columns[LOG, j] if columns[TOTAL, j] > 0 else -math.inf
    exponentiate(columns[TRIAL])
    for j in range(columns.shape[1]):
        columns[CHANGE, j] = columns[TRIAL, j] - columns[KNOWN_TRIAL, j]
    return RUNNING


@kernel
def _remember(rows: Floats, columns: Floats) -> None:
    """Keep an exact sweep, for those in float32 to start from."""
    for i in range(rows.shape[1]):
        rows[KNOWN_SUMS, i] = rows[SUMS, i]
    for j in range(columns.shape[1]):
        columns[KNOWN_SUMS, j] = columns[SUMS, j]
        columns[KNOWN_TRIAL, j] = columns[TRIAL, j]


@kernel
def _add_changes(copy: Copy, columns: Floats) -> None:
    """The columns' sums are those of the last exact sweep, plus each block's change since."""
    for block in range(copy.workspace.shape[0]):
        before = columns[SUMS if block else KNOWN_SUMS]
        for j in range(columns.shape[1]):
            columns[SUMS, j] = before[j] + copy.workspace[block, 1, j]


@kernel
def _choose_precision(progress: Floats, history_state: Floats, error: float, tol: float) -> float:
    """The next sweep is exact if it should reach the goal. Return how much float32 may seem to raise the objective."""
    if not progress[_FLOAT32_UNTIL]:
        return 0.0
    if not progress[IN_FLOAT32]:
        copy_misled = not error * _FLOAT32_GAIN < progress[_GOAL] / 10
        if copy_misled or progress[SWEEPS] >= progress[_FLOAT32_UNTIL]:
            progress[_FLOAT32_UNTIL] = 0
            history_state[SEEN] = 0
            return 0.0
        progress[_GOAL] = max(tol, error * _FLOAT32_GAIN)
    expected = error * error / progress[_LAST_ERROR] if error < progress[_LAST_ERROR] else error
    progress[_LAST_ERROR] = error
    progress[IN_FLOAT32] = expected > progress[_GOAL] and progress[SWEEPS] < progress[_FLOAT32_UNTIL]
    return float(_FLOAT32_NOISE * progress[_GOAL])


@kernel
def iterate(seed: Seed, copy: Copy, iteration: Iteration, history: AndersonHistory, tol: float, sweeps: int) -> int:
    """Take up to `sweeps` sweeps. Return a status."""
    rows, columns, progress = iteration
    last = rows.shape[1]
    # As literals, 0 and True would compile the sweeps a second time.
    first = int(np.int64(0))
    divide = last > 0
    for _ in range(sweeps):
        if progress[IN_FLOAT32]:
            sweep_change(copy, first, first, last, columns[CHANGE], rows[TOTAL], rows[KNOWN_SUMS], rows[SUMS])
        else:
            sweep(seed, first, last, columns[TRIAL], rows[TOTAL], divide, rows[SUMS], columns[SUMS])
        status = advance(iteration, history, copy, tol)
        if status != RUNNING:
            return status
    return RUNNING


@ordered_kernel
def balance_plainly(
    seed: Floats, row_totals: Floats, col_totals: Floats, tol: float, sweeps: int, a: Floats, b: Floats, out: Floats
) -> tuple[int, float]:
    """The textbook method, which compiles in a moment and is as quick as any on a small matrix.

    Return the sweeps and the error, which is NaN unless the problem is sound, and solved in `a`, `b` and `out`.
    """
    rows, columns = seed.shape
    for j in range(columns):
        b[j] = 1.0 if col_totals[j] > 0 else 0.0
    for taken in range(1, sweeps + 1):
        sums = out[0]
        for j in range(columns):
            sums[j] = 0.0
        for i in range(rows):
            dot = 0.0
            for j in range(columns):
                dot += seed[i, j] * b[j]
            can_be_met = row_totals[i] == 0 or (dot > 0 and 0 < row_totals[i] < _LARGEST_SUM)
            if not (dot <= _LARGEST and can_be_met):
                return taken, math.nan
            a[i] = row_totals[i] / dot if row_totals[i] > 0 else 0.0
            for j in range(columns):
                sums[j] += a[i] * seed[i, j] if seed[i, j] >= 0 else math.nan

        error = 0.0
        for j in range(columns):
            can_be_met = col_totals[j] == 0 or (sums[j] > 0 and 0 < col_totals[j] < _LARGEST_SUM)
            if not (sums[j] <= _LARGEST and can_be_met):
                return taken, math.nan
            gap = abs(b[j] * sums[j] / col_totals[j] - 1) if col_totals[j] > 0 else 0.0
            error = gap if gap > error else error
        if error <= tol:
            for i in range(rows):
                for j in range(columns):
                    out[i, j] = seed[i, j] * b[j] * a[i]
            return taken, error
        for j in range(columns):
            b[j] = col_totals[j] / sums[j] if col_totals[j] > 0 else 0.0
    return sweeps, math.nan
