"""The fit of one class of one matrix, as origins and destinations: estimates, flows, and a way to forecast."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from migcore._system.threads import parallel_map, row_blocks
from migcore.flows._gravity.form import Form, Masses
from migcore.flows._gravity.inputs import Costs, Observed
from migcore.flows._gravity.search import GravityProblem, Search
from migcore.flows._gravity.solve import GravitySolution, solve
from migcore.kernels.flows import gravity
from migcore.kernels.flows.moments import misfit
from migcore.kernels.options import Flags, Floats, Integers


class Misfit(NamedTuple):
    deviance: float = 0.0
    chi_squared: float = 0.0  # Pearson's.
    degrees_of_freedom: float = 0.0


_NO_MISFIT = Misfit()


@dataclass(frozen=True)
class Curve:
    """The parameters that carry over to another period, by rows and columns."""

    form: Form
    betas: Floats
    centres: Floats
    col_logs: Floats
    exponents: Floats
    intercept: float
    coefficients: tuple[float, ...] = ()

    def seed(self, costs: Costs, masses: Masses) -> Floats:
        """The model's flows, except that each constrained row sums to 1."""
        form = self.form
        row_masses, col_masses = form.order(masses)
        row_logs = np.full(len(self.betas), np.inf)
        if row_masses is not None:
            row_logs = self.intercept + _log_power(row_masses, self.exponents[0]) - (self.betas * self.centres).sum(1)
        if col_masses is not None:
            col_logs = _log_power(col_masses, self.exponents[1])
        else:  # The fitted factors are only a good start here, and a zone that had no arrivals needs one too.
            fitted = np.isfinite(self.col_logs)
            col_logs = np.where(fitted, self.col_logs, self.col_logs[fitted].mean())
        terms = form.turn(costs.terms[: form.betas])
        cells = form.turn(costs.cells)
        covariates = costs.turned_covariates(form)
        model = gravity.Model(terms, cells, self.centres, self.betas, col_logs, covariates, np.array(self.coefficients))
        return np.asarray(form.turn(_expected_flows(model, row_logs)))


@dataclass(frozen=True)
class Limit:
    """Where a fit is not its curve but the limit of one, as some parameters go to infinity. By rows and columns.

    The `rows` with no β have their observed `flows`, and the `emptied` cells have none.
    """

    form: Form
    rows: Integers
    flows: Floats
    emptied: tuple[Integers, ...]

    def apply(self, seed: Floats, costs: Costs) -> Floats:
        turned = self.form.turn(seed)
        turned[self.emptied] = 0.0
        has_totals = self.form.order(self.form.constrained)[0]
        fixed = self.flows.any(axis=1) | (not has_totals)  # An empty row may yet be given a total.
        turned[self.rows[fixed]] = self.flows[fixed] * self.form.turn(costs.cells)[self.rows[fixed]]
        return np.asarray(self.form.turn(turned))


@dataclass(frozen=True)
class Fit:
    """`beta` and `std_error` are (group, term). Where there is no estimate, `curve` is the observed flows instead."""

    curve: Curve | Floats
    beta: Floats
    std_error: Floats
    exponents: tuple[float, float] = (math.nan, math.nan)
    exponent_errors: tuple[float, float] = (math.nan, math.nan)
    misfit: Misfit = _NO_MISFIT
    sweeps: int = 0
    error: float = 0.0
    failure: Exception | None = None
    limit: Limit | None = None
    coefficients: Floats | tuple[()] = ()
    coefficient_errors: Floats | tuple[()] = ()
    _poisson_error: Floats | None = None

    @property
    def poisson_error(self) -> Floats:
        """That of β, whichever errors were asked for."""
        return self.std_error if self._poisson_error is None else self._poisson_error

    def seed(self, costs: Costs, masses: Masses, at_limit: bool) -> Floats:
        if not isinstance(self.curve, Curve):
            return self.curve * costs.cells
        seed = self.curve.seed(costs, masses)
        return self.limit.apply(seed, costs) if self.limit and at_limit else seed


def fit_gravity(
    form: Form, observed: Observed, costs: Costs, masses: Masses, tol: float, max_iter: int, within: str
) -> tuple[Fit, Floats]:
    """The fit, and its flows. `within` names the class and the member of a batch, for messages."""
    problem = GravityProblem(
        form,
        flows=form.turn(observed.flows),
        cells=form.turn(observed.cells),
        terms=form.turn(costs.terms),
        masses=form.order(masses),
        centres=observed.centres,
        covariates=costs.turned_covariates(form),
        names=costs.names,
    )
    solution = solve(problem, tol, max_iter, within)
    search = solution.search
    variances = solution.variances
    if form.errors != "poisson" and solution.information:
        variances = solution.information.sandwich(problem.flows)
    solution.flows[solution.loose] = problem.flows[solution.loose]
    lack_of_fit = _misfit(solution, problem)
    if not observed.complete:
        _predict_unobserved(solution, problem, form.turn(costs.cells) & ~problem.cells)

    model = search.model
    curve = Curve(
        form,
        betas=model.betas[:, : form.betas].copy(),
        centres=model.centres[:, : form.betas].copy(),
        col_logs=model.col_logs,
        exponents=search.exponents.copy(),
        intercept=search.intercept(),
        coefficients=tuple(model.coefficients),
    )
    unknown = solution.loose[: search.groups, None]
    fit = Fit(
        curve,
        beta=np.where(unknown, np.nan, curve.betas[: search.groups]),
        std_error=np.where(unknown, np.nan, np.sqrt(variances.betas)),
        exponents=form.order(tuple(search.exponents)),
        exponent_errors=form.order(tuple(np.sqrt(variances.exponents))),
        misfit=lack_of_fit,
        sweeps=search.sweeps,
        error=search.error,
        limit=_limit(solution, problem),
        coefficients=model.coefficients.copy(),
        coefficient_errors=np.sqrt(variances.coefficients),
        _poisson_error=np.where(unknown, np.nan, np.sqrt(solution.variances.betas)),
    )
    return fit, form.turn(solution.flows)


def _misfit(solution: GravitySolution, problem: GravityProblem) -> Misfit:
    def add_up(rows: tuple[int, int]) -> tuple[float, float]:
        return misfit(problem.flows, solution.flows, *rows, np.empty(problem.flows.shape[1]))

    by_block = parallel_map(add_up, solution.search.blocks)
    deviance, chi_squared = np.maximum(np.sum(by_block, axis=0), 0)
    return Misfit(deviance, chi_squared, _degrees_of_freedom(solution.search))


def _limit(solution: GravitySolution, problem: GravityProblem) -> Limit | None:
    search, loose = solution.search, solution.loose
    if search.groups == 1:
        return None
    flows = np.nan_to_num(solution.flows[loose])
    reached = search.columns.live | flows.any(axis=0)
    emptied = (solution.flows == 0) & problem.cells & search.rows.live[:, None] & reached
    return Limit(problem.form, np.flatnonzero(loose), flows, np.nonzero(emptied))


def no_fit(form: Form, observed: Observed, costs: Costs, failure: Exception) -> tuple[Fit, Floats]:
    """The stand-in for a part of a larger calibration that has no β. The observed flows are the limit of its fit."""
    groups = 1 if form.beta == "global" else form.order(observed.flows.shape)[0]
    unknown = np.full((groups, form.betas), np.nan)
    flows = np.where(costs.cells & ~observed.cells, np.nan, observed.flows)
    blanks = np.full(len(costs.names), np.nan)
    fit = Fit(observed.flows, unknown, unknown, failure=failure, coefficients=blanks, coefficient_errors=blanks)
    return fit, flows


def _log_power(masses: Floats, exponent: float) -> Floats:
    return np.where(masses > 0, exponent * np.log(np.where(masses > 0, masses, 1)), -np.inf)


def _expected_flows(model: gravity.Model, row_logs: Floats) -> Floats:
    flows = np.empty(model.cells.shape)
    parallel_map(lambda rows: gravity.fill_flows(model, *rows, row_logs, flows), row_blocks(len(flows), flows.size))
    return flows


def _linked_groups(cells: Flags) -> Integers:
    """A number for each row and then each column, the same for those that a chain of cells joins."""
    rows, columns = cells.shape
    groups = np.arange(rows + columns)
    waiting = np.asarray(cells.any(axis=1))
    while waiting.any():
        first = waiting.argmax()
        members = np.arange(rows) == first
        reached = np.zeros(columns, np.bool_)
        while members.any():
            groups[:rows][members] = first
            waiting[members] = False
            fresh = cells[members].any(axis=0) & ~reached
            reached |= fresh
            members = waiting & (cells & fresh).any(axis=1)
        groups[rows:][reached] = first
    return groups


def _degrees_of_freedom(search: Search) -> int:
    rows, columns = search.rows, search.columns
    everywhere = rows.live.all() and columns.live.all()
    cells = search.model.cells if everywhere else search.model.cells[rows.live] & columns.live
    observations = int(np.count_nonzero(cells))
    live_rows = int(np.count_nonzero(rows.live))
    live_columns = int(np.count_nonzero(columns.live))

    parameters = len(search.unknowns.units) * (live_rows if search.groups > 1 else 1)
    parameters += len(search.model.coefficients)
    parameters += live_rows if rows.constrained else int(rows.estimated)
    parameters += live_columns if columns.constrained else int(columns.estimated)
    if rows.constrained and columns.constrained:  # Each linked group has one factor to spare.
        is_surely_one_group = live_rows * live_columns - observations < live_rows + live_columns - 2
        parameters -= 1 if is_surely_one_group else len(np.unique(_linked_groups(cells)[: len(cells)]))
    elif not (rows.constrained or columns.constrained):
        parameters += 1  # The constant.
    return observations - parameters


def _predict_unobserved(solution: GravitySolution, problem: GravityProblem, unobserved: Flags) -> None:
    """Put a prediction in each unobserved cell of the solution's flows, or NaN where the data give none."""
    search, flows = solution.search, solution.flows
    rows = search.rows
    columns = search.columns
    row_logs = search.row_logs()
    if problem.masses[0] is not None:
        pull = _log_power(problem.masses[0], search.exponents[0])
        row_logs = search.intercept() + pull - (search.model.betas * search.model.centres).sum(axis=1)

    # A zone that was seen to exchange nobody with an active zone has a factor of 0, which is a prediction too.
    seen_rows = (problem.cells & columns.live).any(axis=1, keepdims=True)
    seen_columns = (problem.cells & rows.live[:, None]).any(axis=0)
    known = np.asarray((seen_rows | (not rows.constrained)) & (seen_columns | (not columns.constrained)))
    if rows.constrained and columns.constrained:
        groups = _linked_groups((flows > 0) & ~solution.loose[:, None])
        known = groups[: len(flows), None] == groups[len(flows) :]
        known |= (seen_rows & ~rows.live[:, None]) | (seen_columns & ~columns.live)
    known[solution.loose & problem.flows.any(axis=1)] = False
    flows += _expected_flows(search.model._replace(cells=unobserved), row_logs)
    flows[unobserved & ~known] = np.nan
