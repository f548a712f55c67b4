"""Fitting the doubly constrained gravity model to one matrix.

Each sweep meets the row totals exactly, then takes a Furness step on the column factors and a Newton step on
β, and the two are accelerated together. The objective is the Poisson likelihood with the rows profiled out.
"""

import math
from dataclasses import dataclass

import numpy as np

from migcore._threads import row_blocks, spread
from migcore.errors import InfeasibleError
from migcore.flows._information import information
from migcore.flows._observed import Costs, Observed
from migcore.kernels import gravity
from migcore.kernels.anderson import accelerate, new_history
from migcore.kernels.options import OK, Flags, Floats

_PATIENCE = 100
_ROUNDING = 1e-12
_FLAT = 1e-6  # Information this far below the spread of costs calls for proof that β is finite.


@dataclass(frozen=True)
class Fit:
    """Parameters for `gravity.fill_flows`, and the flows that they give in the observed cells."""

    model: gravity.Model
    row_logs: Floats
    flows: Floats
    beta: float
    std_error: float
    sweeps: int
    error: float


def expected_flows(model: gravity.Model, row_logs: Floats) -> Floats:
    flows = np.empty(model.cells.shape)
    spread(lambda rows: gravity.fill_flows(model, *rows, row_logs, flows), row_blocks(len(flows), flows.size))
    return flows


class _Search:
    """β multiplies the first term, and is chosen so that the model has the observed mean of the last."""

    def __init__(self, observed: Observed, costs: Costs, within: str) -> None:
        flows, terms = observed.flows, costs.terms
        (rows, columns), count = flows.shape, len(terms)
        by_row, by_column = np.empty((count, 3, rows)), np.empty((2, columns))
        for k in range(count):
            gravity.fill_margins(flows, terms[k], np.zeros(rows), by_row[k], by_column)
        self.total = by_column[0].sum()
        if not self.total:
            raise InfeasibleError(f"No flow is positive{within}, outside the cells that are left out.")
        self.observed, self.within = observed, within
        self.row_shares = by_row[0, 0] / self.total
        self.live = np.flatnonzero(by_column[0])
        self.col_shares = by_column[0, self.live] / self.total

        # Centring each row on its observed mean makes the model's mean the gap to be closed.
        centres = np.ascontiguousarray((by_row[:, 1] / np.where(by_row[0, 0] > 0, by_row[0, 0], 1)).T)
        self.model = gravity.Model(terms, observed.cells, centres, np.zeros((rows, count)), np.full(columns, -np.inf))
        self.moments = gravity.Moments(np.zeros(rows), np.zeros((rows, count)), np.zeros((rows, count, count)))
        self.blocks = row_blocks(rows, flows.size)
        self.col_sums = np.empty((len(self.blocks), columns))
        self.sweeps, self.error = 0, math.inf
        self.begin(observed.cells)

    def begin(self, cells: Flags) -> None:
        """Start from β = 0. The spread of each term there is its unit, so the costs' own units do not matter."""
        self.model = self.model._replace(cells=cells)
        self.point = np.append(np.log(self.col_shares), 0.0)
        self.weights = np.append(np.sqrt(self.col_shares), 1.0)
        self.history = new_history(len(self.point))
        self.units = np.ones(len(self.model.terms))
        self.measure()
        self.units = np.sqrt(np.maximum(np.diagonal(self.covariance), 0))
        if not (self.units > _ROUNDING**0.5 * np.abs(self.model.centres).max(axis=0)).all():
            raise self.unidentified()

    def measure(self) -> None:
        model, shares = self.model, self.row_shares
        model.col_logs[self.live] = self.point[:-1]
        model.betas[:, 0] = self.point[-1] / self.units[0]
        spread(
            lambda k: gravity.measure(model, *self.blocks[k], shares, self.moments, self.col_sums[k]),
            range(len(self.blocks)),
        )
        self.sweeps += 1
        self.gap = np.einsum("i,i", shares, self.moments.means[:, -1])
        self.covariance = np.einsum("i,ikn", shares, self.moments.covariances)

    def run_until(self, sweeps: int, tol: float) -> None:
        step = np.empty(len(self.point))
        with np.errstate(all="ignore"):  # A trial that overshoots gives NaN, and the accelerator retreats.
            while True:
                step[:-1] = np.log(self.col_shares / self.col_sums.sum(axis=0)[self.live])
                step[-1] = self.gap / self.covariance[-1, 0] * self.units[0]
                self.error = np.abs(step).max()
                if self.error <= tol or self.sweeps >= sweeps:
                    return
                reach = self.units[0] / self.covariance[0, 0] ** 0.5  # Newton is trusted for one spread of the costs.
                step[-1] = min(max(step[-1], -reach), reach)
                objective = 0.0 * step.sum()
                if len(self.units) == 1:  # Matching another term's mean maximises nothing.
                    objective += (self.row_shares * self.moments.log_sums).sum()
                    objective -= (self.col_shares * self.point[:-1]).sum()
                going = accelerate(self.history, self.point, step, self.weights, objective)
                if not going:
                    self.point[:] = self.history.accepted
                    sweeps = 0
                self.measure()

    def require_finite_beta(self) -> None:
        flows, cells, term = self.observed.flows, self.observed.cells, self.model.terms[-1]
        slack = _ROUNDING * max(term.max(), -term.min())
        shortest, longest = (gravity.find_exchange(flows, cells, term, sign, slack) == OK for sign in (1.0, -1.0))
        if shortest and longest:
            raise self.unidentified()
        if shortest or longest:
            raise InfeasibleError(
                f"No finite β exists{self.within}: the flows are already the {'shortest' if shortest else 'longest'} "
                f"that their totals allow, so the fit improves without end as β {'rises' if shortest else 'falls'}. "
                "Pool more years or zones."
            )

    def leave_out_forced_zeros(self) -> None:
        """A cell that the totals force to zero sends the factors to infinity, and says nothing about β."""
        from migcore.flows import _feasibility as feasibility

        flows, cells = self.observed.flows, self.observed.cells.copy()
        totals = flows.sum(axis=1), flows.sum(axis=0)
        forced = feasibility.forced_zeros(feasibility.open_cells(cells, *totals), flows, *totals)
        if forced.size:
            cells[tuple(forced.T)] = False
            self.begin(cells)

    def unidentified(self) -> InfeasibleError:
        return InfeasibleError(
            f"β cannot be estimated{self.within}: every matrix with these totals has the same mean cost, so any β "
            "fits as well as any other. It takes costs that differ between pairs, and usually four zones or more."
        )


def fit_gravity(observed: Observed, costs: Costs, *, tol: float, max_iter: int, within: str) -> Fit:
    search = _Search(observed, costs, within)
    search.run_until(min(max_iter, _PATIENCE), tol)
    if not search.error <= tol:
        search.require_finite_beta()
        if search.sweeps < max_iter:
            search.leave_out_forced_zeros()
            search.run_until(max_iter, tol)

    model = search.model
    with np.errstate(divide="ignore"):
        row_logs = np.log(search.row_shares * search.total) - search.moments.log_sums
    flows = expected_flows(model, row_logs)
    curvature = information(flows, model.terms[0], np.ascontiguousarray(model.centres[:, 0]))
    if not curvature > _FLAT * search.total * search.units[0] ** 2:
        search.require_finite_beta()
    std_error = curvature**-0.5 if curvature > 0 else math.inf
    return Fit(model, row_logs, flows, model.betas[0, 0], std_error, search.sweeps, search.error)
