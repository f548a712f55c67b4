"""Taking a search to its end, and dealing with a β that has no finite estimate."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from migcore.errors import InfeasibleError, option
from migcore.flows._gravity.identification import require_coefficients
from migcore.flows._gravity.information import (
    UNBOUNDED,
    Information,
    Variances,
    by_conjugate_gradients,
    has_two_sets_of_factors_alone,
)
from migcore.flows._gravity.search import GravityProblem, Search
from migcore.flows._gravity.separation import separated_cells
from migcore.kernels.flows.existence import find_exchange, hold_rows
from migcore.kernels.options import OK, Flags, Floats

_PATIENCE = 100
_ROUNDING = 1e-12
_START_TOLERANCE = 1e-5
_DOUBTFUL = UNBOUNDED / 10


@dataclass(frozen=True)
class GravitySolution:
    """A finished search, with its flows and variances. The `loose` rows took no part, and have the pooled β."""

    search: Search
    flows: Floats
    variances: Variances
    information: Information | None
    loose: Flags


def solve(problem: GravityProblem, tol: float, max_iter: int, within: str) -> GravitySolution:
    if not problem.flows.any():
        raise InfeasibleError(f"No flow is positive{within}, outside the cells that are left out.")
    by_row = problem.form.beta != "global" and len(problem.flows) > 1
    search = Search(problem)
    units = search.unknowns.units
    magnitudes = np.abs(search.model.centres[:, : len(units)]).max(axis=0)
    if not (units > _ROUNDING**0.5 * magnitudes).all():  # The costs do not vary.
        raise _unidentified(within)
    aim = max(tol, _START_TOLERANCE) if by_row else tol
    if not search.run_until(min(max_iter, _PATIENCE), aim):
        _require_finite_beta(search, within)
        if search.sweeps < max_iter:
            search = _without_forced_zeros(search, None)
            if search.covariates and not search.run_until(min(max_iter, search.sweeps + _PATIENCE), aim):
                # One that has no estimate would use up every sweep.
                _require_estimates(search, within)
            search.run_until(max_iter, aim)
    if by_row:
        _require_estimates(search, within)
        return _solve_by_row(search, tol, max_iter, within)

    solution = _conclude(search, np.zeros(len(problem.flows), np.bool_))
    _require_estimates(search, within, solution.information)
    inflation = _inflation(solution).max()
    if not inflation < _DOUBTFUL:
        _require_finite_beta(search, within)
    proven = problem.form.constraint == "doubly" and len(units) == 1 and not search.covariates
    if not proven and not max(inflation, solution.variances.exponents.max() * search.total) < UNBOUNDED:
        raise InfeasibleError(
            f"No finite β exists{within}, or no single one: the flows are as short or as long as the model allows, or "
            "it cannot tell its terms apart.",
            "Pool more years or zones, or fit fewer parameters.",
        )
    return solution


def _require_estimates(search: Search, within: str, information: Information | None = None) -> None:
    """Refuse any covariate that has no estimate."""
    if search.covariates:
        require_coefficients(information or Information(search, search.take_flows()), within)


def _solve_by_row(pooled: Search, tol: float, max_iter: int, within: str) -> GravitySolution:
    """As a row's β grows without end its fit becomes exact and it stops bearing on the others, so it is set aside."""
    problem = pooled.problem
    sweeps = pooled.sweeps
    pooled.anchor = None
    with _set_aside(problem.flows) as remove:
        loose = _loose_rows(problem)
        while not loose.all():
            remove(loose)
            search = Search(replace(problem, cells=problem.cells & ~loose[:, None]), pooled)
            search.sweeps += sweeps
            if not search.run_until(min(max_iter, sweeps + 2 * _PATIENCE), tol) and search.sweeps < max_iter:
                search = _without_separated(_without_forced_zeros(search, pooled), pooled)
            for limit in min(max_iter, search.sweeps + 2 * _PATIENCE), max_iter:
                converged = search.run_until(limit, tol)
                solution = _conclude(search, loose)
                unbounded = ~loose & ~(_inflation(solution) < UNBOUNDED)
                if converged or unbounded.any():
                    break
            if not unbounded.any() or search.sweeps >= max_iter or problem.centres is not None:
                search.model.betas[loose] = pooled.model.betas[loose]
                _require_estimates(search, within, solution.information)
                return solution
            loose = loose | unbounded | ~search.rows.live
            sweeps = search.sweeps
            del solution
    raise InfeasibleError(
        f"No {problem.form.beta} has a finite β of its own{within}: there is no finite optimum for any of the "
        f"{len(loose):,}, as the flows are too few for so many parameters.",
        f"Use {option('beta', 'global')}.",
    )


@contextmanager
def _set_aside(flows: Floats) -> Iterator[Callable[[Flags], None]]:
    """Gives a function that zeroes some rows until the block ends. A copy of a county matrix is 80 MB."""
    saved: dict[int, Floats] = {}

    def remove(rows: Flags) -> None:
        saved.update({row: flows[row].copy() for row in np.flatnonzero(rows).tolist() if row not in saved})
        flows[rows] = 0.0

    try:
        yield remove
    finally:
        for row, values in saved.items():
            flows[row] = values


def _conclude(search: Search, loose: Flags) -> GravitySolution:
    flows = search.take_flows()
    if has_two_sets_of_factors_alone(search):
        return GravitySolution(search, flows, by_conjugate_gradients(search, flows), None, loose)
    information = Information(search, flows)
    return GravitySolution(search, flows, information.poisson, information, loose)


def _inflation(solution: GravitySolution) -> Floats:
    """By group: the variance of β, over what it would be if nothing else were fitted."""
    search = solution.search
    totals = search.total * (search.rows.observed if search.groups > 1 else 1.0)
    with np.errstate(invalid="ignore"):
        return np.asarray((solution.variances.betas * search.unknowns.units**2).max(axis=1) * totals)


def _loose_rows(problem: GravityProblem) -> Flags:
    """The rows whose flows all go nearer, or all farther, than any column that the other rows pin down."""
    flows = problem.flows
    row_masses, col_masses = problem.masses
    if row_masses is not None or problem.centres is not None:
        return np.asarray(~flows.any(axis=1))
    if col_masses is None:
        counts = np.count_nonzero(flows, axis=1)
        columns = (counts >= min(problem.form.betas + 2, counts.max())) @ flows > 0
    else:
        columns = col_masses > 0
    held = np.zeros(len(flows), np.bool_)
    hold_rows(flows, problem.cells, problem.terms[-1], problem.form.betas == 2, held, columns)
    return ~held


def _require_finite_beta(search: Search, within: str) -> None:
    """For the doubly constrained model with one β, this settles the question."""
    problem = search.problem
    if problem.form.constraint != "doubly" or problem.centres is not None:
        return
    term = problem.terms[-1]
    slack = _ROUNDING * max(term.max(), -term.min())
    shortest = find_exchange(problem.flows, problem.cells, term, 1.0, slack) == OK
    longest = find_exchange(problem.flows, problem.cells, term, -1.0, slack) == OK
    if shortest and longest:
        raise _unidentified(within)
    if shortest or longest:
        raise InfeasibleError(
            f"No finite β exists{within}: the flows are already the {'shortest' if shortest else 'longest'} that "
            f"their totals allow, so the fit improves without end as β {'rises' if shortest else 'falls'}.",
            "Pool more years or zones.",
        )


def _without_forced_zeros(search: Search, start: Search | None) -> Search:
    """A cell that the totals force to zero sends the factors to infinity, and says nothing about β."""
    from migcore.flows import _feasibility as feasibility

    problem = search.problem
    if problem.form.constraint != "doubly":
        return search
    totals = problem.flows.sum(axis=1), problem.flows.sum(axis=0)
    forced = feasibility.forced_zeros(feasibility.open_cells(problem.cells, *totals), problem.flows, *totals)
    if not forced.size:
        return search
    cells = problem.cells.copy()
    cells[tuple(forced.T)] = False
    return _restarted(search, cells, start)


def _without_separated(search: Search, pooled: Search) -> Search:
    """Then a β that could only grow without end is left undetermined, which its variance shows."""
    problem = search.problem
    separated = None if problem.centres is not None else separated_cells(search)
    if separated is None or not separated.any():
        return search
    return _restarted(search, problem.cells & ~separated, pooled)


def _restarted(search: Search, cells: Flags, start: Search | None) -> Search:
    """The same problem on fewer `cells`. The sweeps so far still count."""
    fresh = Search(replace(search.problem, cells=cells), start)
    fresh.sweeps += search.sweeps
    return fresh


def _unidentified(within: str) -> InfeasibleError:
    return InfeasibleError(
        f"β cannot be estimated{within}: every matrix with these totals has the same mean cost, so any β fits as well "
        "as any other.",
        "It takes costs that differ between pairs, and usually four zones or more.",
    )
