"""Calibrating distance decay, and forecasting with it."""

import warnings
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from migcore._axes import PAIR, Axes
from migcore._batches import for_each, member, stack
from migcore._checks import Index, check_choice, first_true, is_sparse, positive_number, whole_number
from migcore.errors import ConvergenceError, InputError, MigcoreWarning
from migcore.flows._balance import Rescale, balance_on
from migcore.flows._gravity import Fit, expected_flows, fit_gravity
from migcore.flows._observed import Costs, Observed, find_diagonal, read_costs, read_flows
from migcore.kernels.options import Floats


@dataclass(frozen=True, repr=False, eq=False)
class Calibrated:
    """The result of `calibrate`. For a batch, the arrays lead with the batch axes.

    Attributes:
        beta: The decay parameter. A positive one deters.
        std_error: Its Poisson standard error, with the balancing factors profiled out.
        flows: The fitted flows: 0 in cells that are left out, and predicted where unobserved.
        iterations: Sweeps over the matrix.
        decay, criterion: As they were given.
    """

    beta: Any
    std_error: Any
    flows: Any
    iterations: Any
    decay: str
    criterion: str
    _axes: Axes = field(kw_only=True)
    _left_out: tuple[Any, Any] = field(kw_only=True)
    _members: dict[Index, tuple[Costs, Any, Floats]] = field(kw_only=True)

    def predict(self, row_totals: Any, col_totals: Any, cost: Any = None, *, rescale: Rescale = None) -> Any:
        """The flows that this decay gives for new totals, and for new costs between the same zones if given."""
        axes = self._axes.copy()
        batch = axes.batch_shape
        if cost is not None:
            cost = _dense(axes.match("cost", cost, PAIR, batch=True))
            if axes.batch_shape != batch:
                raise InputError(f"cost has shape {cost.shape}, with more matrices than were calibrated.")
        seeds = np.empty((*batch, axes["origin"].size, axes["destination"].size))
        for item, (costs, model, _) in self._members.items():
            if cost is not None:
                costs = read_costs(member(cost, item, 2), (self.decay,), self._left_out, axes, item)
            # The fitted column factors are only a good start here, and a zone that had no arrivals needs one too.
            fitted = np.isfinite(model.col_logs)
            col_logs = np.where(fitted, model.col_logs, model.col_logs[fitted].mean())
            decay = model._replace(terms=costs.terms[:1], cells=costs.cells, col_logs=col_logs)
            seeds[item] = expected_flows(decay, np.full(len(costs.cells), np.inf))
        return balance_on(axes, seeds, row_totals, col_totals, tol=1e-10, max_iter=10_000, rescale=rescale).flows

    def summary(self) -> str:
        """A few lines on the model and its estimate."""
        curve = "c^-β" if self.decay == "power" else "exp(-β c)"
        method = "Poisson likelihood" if self.criterion == "likelihood" else "mean cost"
        sizes = self._axes["origin"].size, self._axes["destination"].size
        lines = [f"Doubly constrained, {self.decay} decay {curve}, by {method}: {sizes[0]:,} x {sizes[1]:,} zones"]
        for item in list(self._members)[:12]:
            beta, std_error = np.asarray(self.beta)[item], np.asarray(self.std_error)[item]
            lines.append(f"β = {beta:.7g}, standard error {std_error:.5g}{self._axes.within(item)}")
        if len(self._members) > 12:
            lines.append(f"and {len(self._members) - 12:,} more")
        return "\n".join(lines)

    def __repr__(self) -> str:
        return self.summary()


def calibrate(
    flows: Any,
    cost: Any,
    *,
    decay: Literal["power", "exponential"] = "power",
    constraint: Literal["doubly"] = "doubly",
    beta: Literal["global"] = "global",
    criterion: Literal["likelihood", "mean_cost"] = "likelihood",
    diagonal: bool = False,
    tol: float = 1e-9,
    max_iter: int = 2_000,
) -> Calibrated:
    """Find the β with which ``T[i, j] = A[i] * O[i] * B[j] * D[j] * f(cost[i, j])`` best fits `flows`.

    This is the doubly constrained model of Stillwell (1980, section 3.3).

    Args:
        flows: (..., origin, destination). NaN is an unobserved flow, which is left out and predicted.
        cost: (..., origin, destination). Infinity is a pair that cannot be travelled.
        decay: "power" for ``f(c) = c**-β``, or "exponential" for ``exp(-β c)``.
        constraint: "doubly": the fitted flows have the observed row and column totals.
        beta: "global": one β for all pairs.
        criterion: "likelihood" is Poisson maximum likelihood, which matches the mean of log c for power
            decay. "mean_cost" matches the mean of c itself. For exponential decay they are the same.
        diagonal: Whether flows within a zone are modelled too.
        tol: The largest relative gap to leave in a total, and the largest step in β times the costs' spread.
        max_iter: The most sweeps to take.

    Raises:
        InfeasibleError: No finite β exists, or the data cannot tell one β from another.
    """
    check_choice("decay", decay, ("power", "exponential"))
    check_choice("constraint", constraint, ("doubly",))
    check_choice("beta", beta, ("global",))
    check_choice("criterion", criterion, ("likelihood", "mean_cost"))
    tol, max_iter = positive_number("tol", tol), whole_number("max_iter", max_iter, least=1)
    axes = Axes()
    flows = _dense(axes.match("flows", flows, PAIR, batch=True))
    if is_sparse(cost):
        raise InputError("cost is sparse, which would make each missing pair free. Pass a dense array.")
    cost = axes.match("cost", cost, PAIR, batch=True)
    left_out = (np.arange(0),) * 2 if diagonal else find_diagonal(axes)
    forms = ("power", "exponential") if (decay, criterion) == ("power", "mean_cost") else (decay,)
    common = read_costs(cost, forms, left_out, axes, ()) if cost.ndim == 2 else None

    def fit_one(item: Index) -> tuple[Costs, Fit, Floats]:
        costs = common or read_costs(member(cost, item, 2), forms, left_out, axes, item)
        observed = read_flows(member(flows, item, 2), costs, left_out, axes, item)
        fit = fit_gravity(observed, costs, tol=tol, max_iter=max_iter, within=axes.within(item))
        return costs, fit, fit.flows if observed.complete else _with_unobserved(fit, observed, costs)

    batch, (rows, columns) = axes.batch_shape, flows.shape[-2:]
    members = dict(zip(np.ndindex(batch), for_each(fit_one, batch, rows, rows * columns), strict=True))
    fits = [fit for _, fit, _ in members.values()]
    fitted = stack([matrix for _, _, matrix in members.values()], batch) if batch else members[()][2]
    result = Calibrated(
        beta=axes.wrap(stack([fit.beta for fit in fits], batch)),
        std_error=axes.wrap(stack([fit.std_error for fit in fits], batch)),
        flows=axes.wrap(fitted, *PAIR),
        iterations=axes.wrap(stack([fit.sweeps for fit in fits], batch)),
        decay=decay,
        criterion=criterion,
        _axes=axes,
        _left_out=left_out,
        _members={item: (costs, fit.model, fit.row_logs) for item, (costs, fit, _) in members.items()},
    )
    for item, fit in zip(members, fits, strict=True):
        if not fit.error <= tol:
            hint = " Power decay may have no finite β with this mean cost." if len(forms) > 1 else ""
            raise ConvergenceError(
                f"After {fit.sweeps:,} sweeps β is {fit.beta:.6g}{axes.within(item)} and the fit is still off by "
                f"{fit.error:.3g}, where tol is {tol:g}. Raise max_iter or tol.{hint}",
                result,
            )
    if any(matrix is not fit.flows for _, fit, matrix in members.values()) and (cell := first_true(np.isnan(fitted))):
        warnings.warn(
            f"The fitted flow is NaN at {axes.place(PAIR, cell)}, and in {np.isnan(fitted).sum() - 1:,} other "
            "cells: no chain of observed pairs links the two zones, so nothing gives its scale.",
            MigcoreWarning,
            stacklevel=2,
        )
    return result


def _dense(values: Any) -> Any:
    return values.toarray() if is_sparse(values) else values


def _with_unobserved(fit: Fit, observed: Observed, costs: Costs) -> Floats:
    """The fitted flows, with a prediction in each unobserved cell, or NaN where the data give none."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    unobserved = costs.cells & ~observed.cells
    flows = fit.flows + expected_flows(fit.model._replace(cells=unobserved), fit.row_logs)
    links = sparse.coo_array(fit.flows > 0)
    _, group = connected_components(sparse.block_array([[None, links], [links.T, None]]), directed=False)
    linked = group[: len(flows), None] == group[len(flows) :]

    # A zone that was seen to exchange nobody with an active zone has a factor of 0, which is a prediction too.
    sends, receives = fit.flows.any(axis=1, keepdims=True), fit.flows.any(axis=0, keepdims=True)
    silent_origins = ~sends & (observed.cells & receives).any(axis=1, keepdims=True)
    silent_destinations = ~receives & (observed.cells & sends).any(axis=0, keepdims=True)
    flows[unobserved & ~(linked | silent_origins | silent_destinations)] = np.nan
    return flows
