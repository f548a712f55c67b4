"""Driving the gravity kernels to the parameters of one matrix. Rows and columns are as `Form` orders them."""

import math
from dataclasses import dataclass

import numpy as np

from migcore._system.threads import THREADED_CELLS, parallel_map, row_blocks
from migcore.flows._gravity.coefficients import CovariateStep
from migcore.flows._gravity.form import Form, Masses
from migcore.kernels.arithmetic.anderson import accelerate, new_history
from migcore.kernels.flows import calibration, gravity
from migcore.kernels.flows.moments import fill_margins
from migcore.kernels.options import Flags, Floats, Integers

_NEAR_ENOUGH = 0.01
_FAR = 0.3  # Beyond this error, the covariates' covariances are measured in every sweep,
_REMEASURED = 20  # and otherwise once in this many.
TWO_THREADS_FROM = 50_000  # Cells. With covariates, a pass over so many is worth sharing.
_FEW_CELLS = 0.02  # With a smaller part of the cells open, as in a class of neighbours, a pass visits only those.
_SWEEPS_PER_CALL = 300  # So that Ctrl-C is heard.


@dataclass(frozen=True)
class GravityProblem:
    """`flows` are 0 outside `cells`. If `centres` (row, term) are given, they replace the flows' own means."""

    form: Form
    flows: Floats
    cells: Flags
    terms: Floats
    masses: Masses
    centres: Floats | None
    covariates: Floats
    names: tuple[str, ...]


class Search:
    """One β for all rows from 0, or one for each from `start`, which is a search that has found the former."""

    def __init__(self, problem: GravityProblem, start: "Search | None" = None) -> None:
        self.problem = problem
        form = problem.form
        terms = problem.terms
        rows, columns = problem.flows.shape
        count = len(terms)
        by_row = np.empty((count, 3, rows))
        by_column = np.empty((2, columns))
        for k in range(count):
            fill_margins(problem.flows, terms[k], np.zeros(rows), by_row[k], by_column)
        self.total = by_column[0].sum()
        self.rows = self._side(0, by_row[0, 0])
        self.columns = self._side(1, by_column[0])

        # Centring each row on its observed mean makes the model's mean the gap to be closed.
        sending = by_row[0, 0] > 0
        centres = (by_row[:, 1] / np.where(sending, by_row[0, 0], 1)).T if problem.centres is None else problem.centres
        overall = self.rows.observed @ centres
        centres = np.ascontiguousarray(np.where(sending[:, None], centres, overall))
        self.level = np.zeros(count) if start else overall
        betas = np.zeros((rows, count))
        coefficients = np.zeros(len(problem.covariates))
        self.model = gravity.Model(
            terms, problem.cells, centres, betas, np.empty(columns), problem.covariates, coefficients
        )
        self.covariates = CovariateStep(self.model, problem.flows) if coefficients.size else None
        self.moments = gravity.Moments(np.zeros(rows), np.zeros((rows, count)), np.zeros((rows, count, count)))
        self.reach = np.maximum(terms[0].max() - centres[:, 0], centres[:, 0] - terms[0].min())
        self.anchor: gravity.Anchor | None = None
        self.blocks = row_blocks(rows, problem.flows.size, TWO_THREADS_FROM if self.covariates else THREADED_CELLS)
        self.parts = np.empty((len(self.blocks), columns))
        self.workspace = np.empty((len(self.blocks), columns))
        self.few_cells: tuple[Integers, Integers] | None = None
        if (
            len(self.blocks) > 1
            and not self.covariates
            and np.count_nonzero(problem.cells) < _FEW_CELLS * rows * columns
        ):
            open_rows, open_columns = np.divmod(np.flatnonzero(problem.cells), columns)
            self.few_cells = np.searchsorted(open_rows, np.arange(rows + 1)), open_columns
        self.sweeps = 0
        self.error = math.inf
        self.log_scale = 0.0

        self.groups = rows if start else 1
        own = columns + 2 + self.groups * form.betas  # The coefficients come after these.
        self.point, self.step, self.weights = np.zeros((3, own + coefficients.size))
        self.unknowns = calibration.Unknowns(
            point=self.point[:own],
            step=self.step[:own],
            weights=self.weights[:own],
            units=np.ones(form.betas),
            levels=centres - self.level,
            matching=np.zeros(1),
            gaps=np.zeros((self.groups, count)),
            slopes=np.zeros((self.groups, count, count)),
        )
        self.exponents = self.point[columns : columns + 2]
        self.history = new_history(len(self.point))
        self._begin(start)

    def _side(self, index: int, totals: Floats) -> calibration.Side:
        form = self.problem.form
        cells = self.problem.cells
        masses = self.problem.masses[index]
        shares = totals / self.total
        if masses is None:
            no_masses = np.zeros(len(shares))
            return calibration.Side(shares, shares.copy(), shares > 0, no_masses, constrained=True, estimated=False)
        live = masses > 0
        if index == 0:
            others = self.problem.masses[1]
            live_columns = self.problem.flows.any(axis=0) if others is None else others > 0
            live &= (cells & live_columns).any(axis=1)
        estimated = form.order(form.exponents)[index] is None
        log_masses = np.log(np.where(live, masses, 1))
        return calibration.Side(shares, shares.copy(), live, log_masses, constrained=False, estimated=estimated)

    def _begin(self, start: "Search | None") -> None:
        """The standard deviation of each term at β = 0 is its unit, so the costs' own units do not matter."""
        unknowns = self.unknowns
        point = unknowns.point
        form = self.problem.form
        columns = self.columns
        size = len(columns.live)
        if start:
            unknowns.units[:] = start.unknowns.units
            point[: size + 2] = start.unknowns.point[: size + 2]
            point[size + 2 :] = np.tile(start.unknowns.point[size + 2 :], self.groups)
            self.point[len(point) :] = start.point[len(start.unknowns.point) :]
            if self.covariates and start.covariates:
                self.covariates.units = start.covariates.units
        else:
            point[:size] = np.log(np.where(columns.live & columns.constrained, columns.observed, 1))
            self.exponents[:] = [1.0 if fixed is None else fixed for fixed in form.order(form.exponents)]
        self.measure()
        if not start:
            calibration.pool(self.rows, unknowns.levels, self.moments, unknowns.gaps, unknowns.slopes)
            unknowns.units[:] = np.sqrt(np.maximum(np.diagonal(unknowns.slopes[0])[: form.betas], 0))
            if self.covariates:
                self.covariates.set_units(self.rows.modelled)
        self.weights[len(point) :] = 1.0
        shares = np.repeat(self.rows.observed if start else 1.0, form.betas)
        unknowns.weights[:] = np.sqrt(np.concatenate([columns.observed, [1.0, 1.0], shares]))

    def measure(self) -> None:
        model, rows = self.model, self.rows
        if self.anchor is None:  # With every parameter at 0, each weight is 1.
            weights = self.problem.form.allocate(model.cells.shape)
            logs, factors = np.zeros((2, len(model.col_logs)))
            weights[...] = model.cells
            shifts = np.zeros(len(weights))
            betas = np.zeros(model.betas.shape)
            self.anchor = gravity.Anchor(weights, shifts, betas, logs, factors, self.reach)
        calibration.place(self.unknowns, self.columns, model)
        gravity.follow(model, self.anchor)
        if self.covariates:
            model.coefficients[:] = -self.point[len(self.unknowns.point) :] / self.covariates.units
            self.anchor.betas[:, 0] = math.nan  # So every row is weighed afresh.
        if not rows.constrained:  # The rows' shares depend on all their sums, so those take a pass of their own.
            self._pass(rows.live.astype(np.float64))
            pull = self.exponents[0] * rows.log_masses - (model.betas * self.unknowns.levels).sum(axis=1)
            logs = np.where(rows.live, pull + self.moments.log_sums, -np.inf)
            self.log_scale = np.logaddexp.reduce(logs)
            rows.modelled[:] = np.exp(logs - self.log_scale)
        if self.covariates:
            self._pass_with_covariates(self.covariates)
        else:
            self._pass(rows.modelled)
        self.parts.sum(axis=0, out=self.columns.modelled)
        self.sweeps += 1

    def _pass(self, totals: Floats) -> None:
        if self.few_cells is None:
            self._pass_over_all(totals)
        else:
            self.parts[1:] = 0.0
            gravity.measure_few(self.model, *self.few_cells, totals, self.moments, self.parts[0], self.workspace[0])

    def _pass_over_all(self, totals: Floats) -> None:
        assert self.anchor is not None
        model = self.model
        anchor = self.anchor
        moments = self.moments
        parts = self.parts
        parallel_map(
            lambda k: gravity.measure(model, anchor, *self.blocks[k], totals, moments, parts[k], self.workspace[k]),
            range(len(parts)),
        )

    def _pass_with_covariates(self, covariates: CovariateStep) -> None:
        """Near the optimum, the covariances that were last measured will serve."""
        anchor = self.anchor
        assert anchor is not None
        is_far = self.error > _FAR or self.sweeps % _REMEASURED == 0 or covariates.curvature is None
        if is_far:
            covariates.curvature = None

        def measure_block(k: int) -> None:
            workspace = np.empty((2 + covariates.moments.means.shape[1], len(anchor.factors)))
            first, last = self.blocks[k]
            totals = self.rows.modelled
            sums = self.parts[k]
            gravity.measure_with_covariates(
                self.model, anchor, first, last, totals, self.moments, sums, covariates.moments, is_far, workspace
            )

        parallel_map(measure_block, range(len(self.blocks)))

    def run_until(self, sweeps: int, tol: float) -> bool:
        """Say whether it has converged. A mean cost is sought from near the likelihood's peak, which is safer."""
        form, matching = self.problem.form, self.unknowns.matching
        if len(form.terms) > form.betas and not matching[0]:
            if self.problem.centres is None and not self._iterate(sweeps, _NEAR_ENOUGH):
                return False
            matching[0] = math.inf
            self.history = new_history(len(self.unknowns.point))
            self.history.accepted[:] = self.unknowns.point
        return self._iterate(sweeps, tol)

    def _iterate(self, sweeps: int, tol: float) -> bool:
        """Sweep until there have been `sweeps` in all. Say whether it has converged."""
        if self.anchor is None:
            self.measure()
        if self.rows.constrained and len(self.blocks) == 1 and not self.covariates:
            self._iterate_in_kernel(min(max(sweeps - self.sweeps, 0), _SWEEPS_PER_CALL), tol)
        has_given_up = False
        with np.errstate(all="ignore"):  # A trial that overshoots gives NaN, and the accelerator retreats.
            while True:
                self.error, objective = self._propose()
                is_out_of_sweeps = self.sweeps >= sweeps
                if self.error <= tol or has_given_up or (is_out_of_sweeps and self.error < math.inf):
                    return self.error <= tol
                if is_out_of_sweeps or not accelerate(self.history, self.point, self.step, self.weights, objective):
                    has_given_up = True
                    if self.sweeps > 1:
                        self.point[:] = self.history.accepted
                self.measure()

    def _iterate_in_kernel(self, sweeps: int, tol: float) -> None:
        """The loop above, without Python between the sweeps."""
        assert self.anchor is not None
        self.sweeps += calibration.iterate(
            self.unknowns,
            self.rows,
            self.columns,
            self.model,
            self.anchor,
            self.moments,
            self.history,
            tol,
            sweeps,
            self.workspace[0],
        )

    def _propose(self) -> tuple[float, float]:
        """Fill in the plain step. Return the error and the objective."""
        error, objective = calibration.propose(self.unknowns, self.rows, self.columns, self.model, self.moments)
        if not self.covariates or error == math.inf:
            return error, objective
        step = self.step[len(self.unknowns.step) :]
        error = max(error, self.covariates.propose(self.unknowns, self.rows, self.groups, step))
        objective -= self.model.coefficients @ self.covariates.levels
        return error, objective if error < math.inf else math.nan

    def take_flows(self) -> Floats:
        """The fitted flows. They take over the weights' memory, so a further sweep starts afresh."""
        if self.anchor is None:
            self.measure()
        assert self.anchor is not None
        if self.few_cells is not None:  # Its passes have left the anchor's weights behind.
            self._pass_over_all(self.rows.modelled)
        anchor = self.anchor
        self.anchor = None
        totals = self.rows.modelled * self.total
        parallel_map(
            lambda rows: gravity.finish(self.model, anchor, *rows, totals, np.empty(self.workspace.shape[1])),
            self.blocks,
        )
        return anchor.weights

    def row_logs(self) -> Floats:
        """With these, `gravity.fill_flows` gives the fitted flows."""
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(self.rows.modelled * self.total) - self.moments.log_sums)

    def intercept(self) -> float:
        """The logarithm of the constant in a model whose rows are not constrained."""
        return float(np.log(self.total) - self.log_scale + self.model.betas[0] @ self.level)
