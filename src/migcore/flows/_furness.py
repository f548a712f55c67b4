"""Driving the Furness kernels on one matrix, and finding out what is wrong when they stall."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from migcore._arrays.checks import AMOUNT, all_allowed, floats
from migcore._arrays.types import Numbers
from migcore.flows._matrix import NO_COPY, SeedMatrix
from migcore.kernels.arithmetic.anderson import new_history
from migcore.kernels.flows import furness
from migcore.kernels.flows.float32 import Copy
from migcore.kernels.flows.furness import (
    BEST,
    CHANGE,
    CONVERGED,
    DIVERGED,
    ERROR,
    IN_FLOAT32,
    KNOWN_SUMS,
    RUNNING,
    SUMS,
    SWEEPS,
    TOTAL,
    TRIAL,
)
from migcore.kernels.options import Floats, Integers

if TYPE_CHECKING:
    from migcore.flows._feasibility import Bottleneck

_PATIENCE = 200  # Sweeps before a diagnosis. Real matrices take under 100.
_CELLS_PER_CALL = 200_000_000  # A kernel returns after this much work, so that Ctrl-C is heard.
_SMALL_CELLS = 1000  # Up to here, plain sweeps are tried first.
_PLAIN_SWEEPS = 100
_NO_CELLS = np.zeros((0, 2), np.int64)


@dataclass(frozen=True)
class Solution:
    """Balancing factors for `matrix`, which is the seed less the cells in `emptied`."""

    matrix: SeedMatrix | None
    row_factors: Floats
    col_factors: Floats
    sweeps: int
    error: float
    status: int
    emptied: Integers
    bottleneck: "Bottleneck | None"

    def flows(self, out: Floats | None = None) -> Numbers:
        assert self.matrix is not None
        return self.matrix.scaled(self.row_factors, self.col_factors, out)

    def shortfall(self, tol: float, within: str) -> str:
        """Why this is no answer."""
        cause = (
            "The factors left the range of float64: the seed spans too many orders of magnitude."
            if self.status == DIVERGED
            else "Raise max_iter or tol."
        )
        return (
            f"After {self.sweeps:,} sweeps a total is still off by {self.error:.3g} of itself{within}, "
            f"and tol is {tol:g}. {cause}"
        )

    def without_matrix(self) -> "Solution":
        """Let go of the seed, so that a batch read from disk is never all in memory."""
        return replace(self, matrix=None)


class _Attempt:
    """Accelerated sweeps, which can stop for a diagnosis and go on."""

    def __init__(self, matrix: SeedMatrix, row_totals: Floats, col_totals: Floats, tol: float) -> None:
        self.matrix = matrix
        self.tol = tol
        self.emptied = _NO_CELLS
        self.state = furness.new_iteration(len(row_totals), len(col_totals))
        self.state.by_row[TOTAL] = row_totals
        self.state.by_column[TOTAL] = col_totals

    def begin(self, start: Floats | None = None, copy: Copy = NO_COPY) -> bool:
        """Return whether the totals are sound. With a float32 `copy`, most sweeps will be over that."""
        columns = self.state.by_column
        columns[TRIAL] = 1.0 if start is None else start
        self.copy = copy
        self.history = new_history(columns.shape[1])
        self.status = RUNNING
        return furness.begin(self.state, self.tol, copy is not NO_COPY)

    @property
    def sweeps(self) -> int:
        return int(self.state.progress[SWEEPS])

    def run_until(self, sweeps: int) -> None:
        matrix, state = self.matrix, self.state
        rows, columns, progress = state
        while self.status == RUNNING and self.sweeps < sweeps:
            if len(matrix.blocks) == 1:
                count = min(sweeps - self.sweeps, _CELLS_PER_CALL // (matrix.cells + 1000))
                self.status = furness.iterate(matrix.seed, self.copy, state, self.history, self.tol, count)
            else:
                if progress[IN_FLOAT32]:
                    matrix.sweep_change(self.copy, columns[CHANGE], rows[TOTAL], rows[KNOWN_SUMS], rows[SUMS])
                else:
                    matrix.sweep(columns[TRIAL], rows[TOTAL], True, rows[SUMS], columns[SUMS])
                self.status = furness.advance(state, self.history, self.copy, self.tol)
            if self.status == DIVERGED and self.copy is not NO_COPY:
                self.begin()

    def solution(self, bottleneck: "Bottleneck | None" = None) -> Solution:
        rows, columns, progress = self.state
        return Solution(
            self.matrix,
            rows[BEST],
            columns[BEST],
            self.sweeps,
            float(progress[ERROR]),
            self.status,
            self.emptied,
            bottleneck,
        )


def solve_at_once(
    seed: Floats, rows: Floats, columns: Floats, tol: float, max_iter: int, out: Floats | None
) -> Solution | None:
    """A dense problem that has not been checked, with its flows in any `out`. None leaves it all to `solve`."""
    if seed.size <= _SMALL_CELLS and (found := _solve_plainly(seed, rows, columns, tol, max_iter, out)):
        return found
    matrix = SeedMatrix(seed)
    copy = matrix.in_float32(out) if max_iter > _PATIENCE else NO_COPY  # Making it checks the seed.
    if copy is NO_COPY and not all_allowed(matrix.seed.values, AMOUNT):
        return None
    attempt = _Attempt(matrix, rows, columns, tol)
    if not attempt.begin(copy=copy):
        return None
    attempt.run_until(min(max_iter, _PATIENCE))
    if attempt.status != CONVERGED:
        return None
    found = attempt.solution()
    if out is not None:
        found.flows(out)
    return found


def _solve_plainly(
    seed: Floats, rows: Floats, columns: Floats, tol: float, max_iter: int, out: Floats | None
) -> Solution | None:
    row_factors, col_factors = np.empty(len(rows)), np.empty(len(columns))
    flows = np.empty(seed.shape) if out is None else out
    most = min(max_iter, _PLAIN_SWEEPS)
    sweeps, error = furness.balance_plainly(
        floats(seed), floats(rows), floats(columns), tol, most, row_factors, col_factors, flows
    )
    if not error <= tol:
        return None
    return Solution(None, row_factors, col_factors, sweeps, error, CONVERGED, _NO_CELLS, bottleneck=None)


def solve(
    matrix: SeedMatrix,
    row_totals: Floats,
    col_totals: Floats,
    *,
    tol: float,
    max_iter: int,
    start: Floats | None = None,
    explain: bool = True,
    spare: Floats | None = None,
) -> Solution:
    """Balance `matrix`. Without `explain`, merely running out of a few sweeps starts no maximum flow.

    `spare` is a contiguous array of the matrix's size, which may be overwritten.
    """
    is_small = matrix.cells <= _SMALL_CELLS and len(matrix.blocks) == 1 and not matrix.sparse
    if is_small and start is None:
        found_plainly = _solve_plainly(matrix.values, row_totals, col_totals, tol, max_iter, None)
        if found_plainly:
            return replace(found_plainly, matrix=matrix)

    attempt = _Attempt(matrix, row_totals, col_totals, tol)
    if start is None and max_iter > _PATIENCE:
        attempt.begin(copy=matrix.in_float32(spare))
    else:
        attempt.begin(start)
    attempt.run_until(min(max_iter, _PATIENCE))
    if attempt.status == CONVERGED:
        return attempt.solution()

    from migcore.flows import _feasibility as feasibility  # SciPy's graphs are slow to import.

    if found := feasibility.lone_bottleneck(matrix.values, row_totals, col_totals, tol):
        return attempt.solution(found)
    if attempt.status == RUNNING and attempt.sweeps < _PATIENCE and not explain:
        return attempt.solution()
    cells = feasibility.open_cells(matrix.values, row_totals, col_totals)
    flow = feasibility.maximum_flow(cells, row_totals, col_totals)
    if found := feasibility.bottleneck(cells, flow, row_totals, col_totals, tol):
        return attempt.solution(found)

    if attempt.sweeps < max_iter:
        # Where the answer lies on the boundary the factors grow for ever, so take those cells out.
        attempt.emptied = feasibility.forced_zeros(cells, flow, row_totals, col_totals)
        if attempt.emptied.size:
            attempt.matrix = matrix.without(*attempt.emptied.T)
        if attempt.emptied.size or (attempt.status == DIVERGED and start is not None):
            attempt.begin()
        attempt.run_until(max_iter)
    return attempt.solution()
