"""The fit of one class of one matrix, as origins and destinations: estimates, flows, and a way to forecast."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from migcore._system.threads import parallel_map, row_blocks
from migcore.flows._gravity.form import Form
from migcore.flows._gravity.inputs import Costs, Observed
from migcore.flows._gravity.search import Problem, Search
from migcore.flows._gravity.solve import Solution, solve
from migcore.kernels.flows import gravity
from migcore.kernels.flows.moments import misfit
from migcore.kernels.options import Flags, Floats, Integers

Masses = tuple[Floats | None, Floats | None]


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
        form, count = self.form, self.form.betas
        row_masses, col_masses = form.order(masses)
        row_logs = np.full(len(self.betas), np.inf)
        if row_masses is not None:
            row_logs = self.intercept + _log_power(row_masses, self.exponents[0]) - (self.betas * self.centres).sum(1)
        if col_masses is not None:
            col_logs = _log_power(col_masses, self.exponents[1])
        else:  # The fitted factors are only a good start here, and a zone that had no arrivals needs one too.
            fitted = np.isfinite(self.col_logs)
            col_logs = np.where(fitted, self.col_logs, self.col_logs[fitted].mean())
        terms = form.turn(costs.terms[:count])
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
    exponents: Any = (math.nan, math.nan)
    exponent_errors: Any = (math.nan, math.nan)
    misfit: Any = (0.0, 0.0, 0.0)  # Deviance, Pearson's chi-squared and degrees of freedom.
    sweeps: int = 0
    error: float = 0.0
    failure: Exception | None = None
    limit: Limit | None = None
    coefficients: Any = ()
    coefficient_errors: Any = ()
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
    form: Form,
    observed: Observed,
    costs: Costs,
    masses: Masses,
    centres: Floats | None,
    limits: tuple[float, int],
    within: str,
) -> tuple[Fit, Floats]:
    """The fit, and its flows. `limits` are the tolerance and the most sweeps."""
    counts, cells, terms = map(form.turn, (observed.flows, observed.cells, costs.terms))
    problem = Problem(
        form, counts, cells, terms, form.order(masses), centres, costs.turned_covariates(form), costs.names
    )
    solution = solve(problem, *limits, within)
    search = solution.search
    flows = solution.flows
    loose = solution.loose
    count = form.betas
    variances = solution.variances
    if form.errors != "poisson" and solution.information:
        variances = solution.information.sandwich(counts)
    flows[loose] = counts[loose]
    sums = parallel_map(lambda rows: misfit(counts, flows, *rows, np.empty(flows.shape[1])), search.blocks)
    if not observed.complete:
        _predict_unobserved(solution, problem, form.turn(costs.cells) & ~problem.cells)

    model = search.model
    betas, centres = model.betas[:, :count].copy(), model.centres[:, :count].copy()
    unknown = loose[: search.groups, None]
    fit = Fit(
        Curve(
            form, betas, centres, model.col_logs, search.exponents.copy(), search.intercept(), tuple(model.coefficients)
        ),
        beta=np.where(unknown, np.nan, betas[: search.groups]),
        std_error=np.where(unknown, np.nan, np.sqrt(variances.betas)),
        exponents=form.order(tuple(search.exponents)),
        exponent_errors=form.order(tuple(np.sqrt(variances.exponents))),
        misfit=(*np.maximum(np.sum(sums, axis=0), 0), _degrees_of_freedom(search)),
        sweeps=search.sweeps,
        error=search.error,
        limit=_limit(solution, problem),
        coefficients=model.coefficients.copy(),
        coefficient_errors=np.sqrt(variances.coefficients),
        _poisson_error=np.where(unknown, np.nan, np.sqrt(solution.variances.betas)),
    )
    return fit, form.turn(flows)


def _limit(solution: Solution, problem: Problem) -> Limit | None:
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


def _linked_groups(cells: Flags) -> Any:
    """A number for each row and then each column, the same for those that a chain of cells joins."""
    rows, columns = cells.shape
    groups = np.arange(rows + columns)
    waiting = np.asarray(cells.any(axis=1))
    while waiting.any():
        first = waiting.argmax()
        members = np.arange(rows) == first
        reached = np.zeros(columns, np.bool_)
        while members.any():
            groups[:rows][members], waiting[members] = first, False
            fresh = cells[members].any(axis=0) & ~reached
            reached |= fresh
            members = waiting & (cells & fresh).any(axis=1)
        groups[rows:][reached] = first
    return groups


def _degrees_of_freedom(search: Search) -> int:
    rows, columns = search.rows, search.columns
    everywhere = rows.live.all() and columns.live.all()
    cells = search.model.cells if everywhere else search.model.cells[rows.live] & columns.live
    sizes = [int(np.count_nonzero(side.live)) for side in (rows, columns)]
    parameters = len(search.unknowns.units) * (sizes[0] if search.groups > 1 else 1) + len(search.model.coefficients)
    parameters += sum(
        size if side.constrained else side.estimated for side, size in zip((rows, columns), sizes, strict=True)
    )
    count = int(np.count_nonzero(cells))
    if rows.constrained and columns.constrained:  # Each linked group has one factor to spare.
        linked = sizes[0] * sizes[1] - count < sum(sizes) - 2
        parameters -= 1 if linked else len(np.unique(_linked_groups(cells)[: len(cells)]))
    return count - parameters - (not (rows.constrained or columns.constrained))


def _predict_unobserved(solution: Solution, problem: Problem, unobserved: Flags) -> None:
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
    known: Any = (seen_rows | (not rows.constrained)) & (seen_columns | (not columns.constrained))
    if rows.constrained and columns.constrained:
        groups = _linked_groups((flows > 0) & ~solution.loose[:, None])
        known = groups[: len(flows), None] == groups[len(flows) :]
        known |= (seen_rows & ~rows.live[:, None]) | (seen_columns & ~columns.live)
    known[solution.loose & problem.flows.any(axis=1)] = False
    flows += _expected_flows(search.model._replace(cells=unobserved), row_logs)
    flows[unobserved & ~known] = np.nan
