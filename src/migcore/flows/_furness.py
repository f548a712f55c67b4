"""Driving the Furness kernels on one matrix, and finding out what is wrong when they stall."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from migcore._checks import floats
from migcore.flows._matrix import SeedMatrix
from migcore.kernels import furness
from migcore.kernels.anderson import new_history
from migcore.kernels.furness import BEST, CONVERGED, DIVERGED, ERROR, RUNNING, SUMS, SWEEPS, TOTAL, TRIAL
from migcore.kernels.options import Floats, Integers

if TYPE_CHECKING:
    from migcore.flows._feasibility import Bottleneck

_PATIENCE = 200  # Sweeps before a diagnosis. Real matrices take under 100.
_CELLS_PER_CALL = 200_000_000  # A kernel returns after this much work, so that Ctrl-C is heard.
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

    def flows(self, out: Floats | None = None) -> Any:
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
    def __init__(self, matrix: SeedMatrix, row_totals: Floats, col_totals: Floats, tol: float) -> None:
        self.matrix, self.tol, self.emptied = matrix, tol, _NO_CELLS
        self.state = furness.start(floats(row_totals), floats(col_totals))

    def begin(self, start: Floats | None) -> None:
        size = self.state.by_column.shape[1]
        self.history, self.status = new_history(size), RUNNING
        furness.begin(self.state, np.ones(size) if start is None else np.array(start))

    def begin_near(self, spare: Floats | None) -> None:
        """Begin from the answer for a float32 copy, if one is worth making. Only the true matrix judges the result."""
        start = None
        if rounded := self.matrix.rounded(spare):
            rough = _Attempt(rounded, self.state.by_row[TOTAL], self.state.by_column[TOTAL], max(self.tol, 1e-9))
            rough.begin(None)
            rough.run_until(_PATIENCE // 2)
            if rough.state.progress[ERROR] < 1e-3:
                start, self.state.progress[SWEEPS] = rough.state.by_column[BEST], rough.sweeps
        self.begin(start)
        if len(self.matrix.blocks) == 1 and not self.matrix.sparse:
            furness.approach(self.matrix.seed.values, self.state, self.history)

    @property
    def sweeps(self) -> int:
        return int(self.state.progress[SWEEPS])

    def run_until(self, sweeps: int) -> None:
        matrix, (rows, columns, _) = self.matrix, self.state
        while self.status == RUNNING and self.sweeps < sweeps:
            if len(matrix.blocks) == 1:
                count = min(sweeps - self.sweeps, _CELLS_PER_CALL // (matrix.cells + 1000))
                self.status = furness.iterate(matrix.seed, self.state, self.history, self.tol, count)
            else:
                matrix.sweep(columns[TRIAL], rows[TOTAL], True, rows[SUMS], columns[SUMS])
                self.status = furness.advance(self.state, self.history, self.tol)

    def solution(self, bottleneck: "Bottleneck | None" = None) -> Solution:
        rows, columns, progress = self.state
        return Solution(
            self.matrix, rows[BEST], columns[BEST], self.sweeps, progress[ERROR], self.status, self.emptied, bottleneck
        )


def solve_at_once(seed: Any, rows: Floats, columns: Floats, tol: float, max_iter: int, out: Any) -> Solution | None:
    """A small, dense problem in one call of a kernel, which fills any `out`. None leaves it all to `solve`."""
    a, b, out = np.empty(len(rows)), np.ones(len(columns)), np.empty((0, 0)) if out is None else out
    problem = floats(seed), floats(rows), floats(columns), tol, min(max_iter, _PATIENCE), max_iter > _PATIENCE
    status, sweeps, error = furness.balance_whole(*problem, a, b, out)
    return Solution(None, a, b, sweeps, error, status, _NO_CELLS, None) if status == CONVERGED else None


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
    attempt = _Attempt(matrix, row_totals, col_totals, tol)
    if start is None and max_iter > _PATIENCE:
        attempt.begin_near(spare)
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
            attempt.begin(None)
        attempt.run_until(max_iter)
    return attempt.solution()
