"""Calibrating distance decay, on flows or on totals and a mean cost."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from migcore._arrays.axes import PAIR, Axes
from migcore._arrays.batches import member, stack
from migcore._arrays.checks import (
    AMOUNT,
    Index,
    at,
    check_choice,
    first_true,
    floats,
    is_sparse,
    number,
)
from migcore._arrays.keywords import checked
from migcore._arrays.types import MatrixLike, Target
from migcore._system.streams import MEMORY, budget, check_out, is_over
from migcore._system.threads import thread_count
from migcore.errors import InfeasibleError
from migcore.flows._balance import Rescale, balance_on
from migcore.flows._gravity import inputs
from migcore.flows._gravity.batch import Calibration
from migcore.flows._gravity.choices import Constraint, Criterion, Decay, Errors, Grouping
from migcore.flows._gravity.covariates import name_covariates
from migcore.flows._gravity.form import Form
from migcore.flows._gravity.inputs import Costs, Observed
from migcore.flows._gravity.result import Calibrated
from migcore.kernels.options import Floats


@checked
def calibrate(
    flows: MatrixLike,
    cost: MatrixLike,
    *,
    decay: Decay = "power",
    constraint: Constraint = "doubly",
    beta: Grouping = "global",
    covariates: Mapping[str, ArrayLike] | None = None,
    errors: Errors = "poisson",
    classes: ArrayLike | None = None,
    criterion: Criterion = "likelihood",
    origin_mass: ArrayLike | Mapping[str, ArrayLike] | None = None,
    destination_mass: ArrayLike | Mapping[str, ArrayLike] | None = None,
    origin_exponent: float | None = None,
    destination_exponent: float | None = None,
    diagonal: bool = False,
    tol: float = 1e-9,
    max_iter: int = 2_000,
    out: Target | None = None,
    memory: int = MEMORY,
) -> Calibrated:
    """Find the β with which ``T[i, j] = a[i] * b[j] * f(cost[i, j])`` best fits `flows`.

    On a constrained side, a or b makes the fitted flows meet the observed totals. On a free side it is the
    zone's mass raised to a power. These are the models of Stillwell (1980, sections 3.3 and 3.4).

    A zone, a class or a member of a batch whose β has no finite estimate gets NaN and is named in a warning.
    The rest are fitted without it, and its fitted flows are its observed ones.

    A gravity model of this kind is also called a spatial interaction model, and its fit Poisson pseudo-maximum
    likelihood (PPML).

    Parameters
    ----------
    flows : (..., origin, destination) array_like, sparse matrix or h5py.Dataset
        NaN is an unobserved flow, which is left out and predicted.
    cost : (..., origin, destination) array_like or h5py.Dataset
        Infinity is a pair that cannot be travelled, and so, with a warning, is a mark such as 999999 where nobody
        moved.
    decay : {"power", "exponential", "tanner"}, default "power"
        "power" for ``f(c) = c**-β``, "exponential" for ``exp(-β c)``, or "tanner" for their product.
    constraint : {"doubly", "origin", "destination", "none"}, default "doubly"
        The totals to meet: "doubly", "origin", "destination" or "none".
    beta : {"global", "origin", "destination"}, default "global"
        "global" for one β, or "origin" or "destination" for one for each zone.
    covariates : dict, optional
        Matrices (..., origin, destination) by name. Each multiplies the flows by ``exp(coefficient * value)``, so a
        positive coefficient attracts.
    errors : {"poisson", "robust", "origin", "destination", "both"}, default "poisson"
        "poisson"; "robust" for the sandwich estimate; or clustered by "origin", "destination" or "both".
    classes : (origin, destination) array_like, optional
        Whole numbers from 0. Each class of pairs has its own totals and β.
    criterion : {"likelihood", "mean_cost"}, default "likelihood"
        "likelihood" is Poisson maximum likelihood, which matches the mean of log c for power decay. "mean_cost" matches
        the mean of c itself. For the other decays they are the same.
    origin_mass, destination_mass : (..., zone) array_like or dict, optional
        Needed on a free side. On a constrained one they cancel. A dict of several by name gives each its own exponent.
    origin_exponent, destination_exponent : float, optional
        The power of a mass, which is estimated unless it is given.
    diagonal : bool, default False
        Whether flows within a zone are modelled too.
    tol : float, default 1e-9
        The largest relative gap to leave in a total, and the largest step in β times the costs' spread.
    max_iter : int, default 2000
        The most sweeps to take.
    out : ndarray or h5py.Dataset, optional
        A float64 array or floating-point `h5py.Dataset` to write the fitted flows into.
    memory : int, optional
        The bytes of buffers for datasets. A stack is read a matrix at a time. If one is too large to fit, the working
        copies go to a temporary file, which the system pages in and out.

    Returns
    -------
    Calibrated
        β and any other estimates, their errors, the fitted flows, and a way to predict.

    Raises
    ------
    InputError
        If a flow or a cost is negative, a cost is 0 under power decay, or somebody moved at an infinite cost. If a side
        that is not constrained has no mass, or a zone with flows has a mass of 0. If the arguments' zones do not match.
    InfeasibleError
        If no finite β exists at all, or the data cannot tell one β from another. If a covariate is absorbed by the
        balancing factors, repeats others or separates the zeros.
    ConvergenceError
        If `max_iter` sweeps are not enough.

    Examples
    --------
    >>> from migcore.flows import calibrate
    >>> flows = [[0, 90, 30, 8], [80, 0, 60, 15], [25, 70, 0, 40], [5, 20, 45, 0]]
    >>> km = [[0, 50, 90, 170], [50, 0, 55, 120], [90, 55, 0, 80], [170, 120, 80, 0]]
    >>> fit = calibrate(flows, km)
    >>> round(fit.beta, 3), round(fit.std_error, 3)
    (2.178, 0.231)
    """
    form = Form(decay, constraint, beta, criterion, (origin_exponent, destination_exponent), errors=errors)
    axes = Axes()
    flows = axes.match("flows", flows, PAIR, batch=True)
    flows = floats(flows) if is_sparse(flows) else flows
    memory = budget(memory)
    form = replace(form, spill=any(is_over(each, memory // 2) for each in (flows, cost)))
    job = Calibration(form, axes, cost, diagonal, tol, max_iter, memory)
    job.has_room = not is_over(flows, memory // (2 * thread_count()))
    job.classes = inputs.read_classes(classes, job.left_out, axes)
    masses = (origin_mass, destination_mass)
    covariates = {} if covariates is None else covariates
    named = name_covariates(covariates, masses, form)
    job.masses = inputs.read_masses(form, named.first_masses(masses), axes)
    job.covariates = named.with_values(covariates, masses, form, job.left_out, axes)
    if out is not None:
        check_out(out, (*axes.batch_shape, *flows.shape[-2:]), {"flows": flows, "cost": job.cost})

    def observe(item: Index, costs: Costs) -> Observed:
        return inputs.read_flows(job.matrix("flows", flows, item), form, costs, job.left_out, axes, item)

    return job.run(observe, out=out)


@checked
def calibrate_from_totals(
    row_totals: ArrayLike,
    col_totals: ArrayLike,
    cost: ArrayLike,
    mean_cost: ArrayLike,
    *,
    decay: Literal["power", "exponential"] = "power",
    beta: Grouping = "global",
    rescale: Rescale = None,
    diagonal: bool = False,
    tol: float = 1e-9,
    max_iter: int = 2_000,
) -> Calibrated:
    """Find the β with which the doubly constrained model has a known mean cost, where no flows were observed.

    Parameters
    ----------
    row_totals : (..., origin) array_like
        The flows out of each zone.
    col_totals : (..., destination) array_like
        The flows into each zone.
    cost : (..., origin, destination) array_like
        Distance, or any other cost of moving.
    mean_cost : array_like
        One number, or one for each zone if `beta` is "origin" or "destination", after any batch axes.
    decay : {"power", "exponential"}, default "power"
        "power" for ``c**-β``, or "exponential" for ``exp(-β c)``.
    beta : {"global", "origin", "destination"}, default "global"
        "global" for one β, or "origin" or "destination" for one for each zone.
    rescale : {"rows", "cols", "mean"}, optional
        Which totals to scale if their sums differ, as in `balance`.
    diagonal : bool, default False
        Whether flows within a zone take part.
    tol : float, default 1e-9
        The largest relative gap to leave in any total.
    max_iter : int, default 2000
        The most sweeps to take.

    Returns
    -------
    Calibrated
        As from `calibrate`, with no measures of fit.

    Raises
    ------
    InputError
        If a total or a cost is negative, a cost is 0 under power decay, or the totals' sums differ and there is no
        `rescale`.
    InfeasibleError
        If the costs and totals allow no such mean.
    ConvergenceError
        If `max_iter` sweeps are not enough.

    Examples
    --------
    >>> from migcore.flows import calibrate_from_totals
    >>> km = [[0, 50, 90, 170], [50, 0, 55, 120], [90, 55, 0, 80], [170, 120, 80, 0]]
    >>> totals = [130, 160, 140, 70]
    >>> round(calibrate_from_totals(totals, totals, km, mean_cost=72).beta, 2)
    1.88
    """
    check_choice("decay", decay, ("power", "exponential"))
    form = Form(decay, "doubly", beta, "mean_cost")
    axes = Axes()
    job = Calibration(form, axes, cost, diagonal, tol, max_iter)
    rows = axes.read("row_totals", row_totals, ["origin"], AMOUNT, batch=True)
    columns = axes.read("col_totals", col_totals, ["destination"], AMOUNT, batch=True)
    roles = [] if beta == "global" else [beta]
    means = axes.read("mean_cost", mean_cost, roles, AMOUNT, batch=True)
    cells = stack([job.costs(item).cells for item in np.ndindex(axes.batch_shape)], axes.batch_shape)
    # Any matrix with these totals stands in for the flows, and finding one shows whether there is any.
    rescale = rescale or _if_close(rows, columns)
    stand_in = np.asarray(balance_on(axes, cells, rows, columns, tol=1e-12, max_iter=10_000, rescale=rescale).flows)

    def observe(item: Index, costs: Costs) -> Observed:
        flows = np.array(stand_in[item])
        mean = member(means, item, len(roles))
        _check_attainable(form, flows, costs, mean, lambda zone: axes.place(roles, item + zone))
        mean = np.broadcast_to(mean, form.order(flows.shape)[0])
        log_mean = np.log(np.where(mean > 0, mean, 1))
        centres = [log_mean if term == "power" else mean for term in form.terms]
        return Observed(flows > 0, flows, complete=True, centres=np.column_stack(centres))

    return job.run(observe, compared=False)


def _if_close(rows: Floats, columns: Floats) -> Rescale:
    """Sums that `balance` would let pass are made equal, because the stand-in needs a tighter tolerance."""
    return "mean" if np.allclose(rows.sum(axis=-1), columns.sum(axis=-1), rtol=1e-8, atol=0) else None


def _check_attainable(form: Form, flows: Floats, costs: Costs, mean: Floats, place: Callable[[Index], str]) -> None:
    """Refuse a mean that is beyond reach even if every zone could use only its nearest, or its farthest, partner."""
    turned = form.turn(flows)
    cost = form.turn(costs.terms[-1])
    totals = turned.sum(axis=1)
    has_flow = totals > 0
    low = np.where(has_flow, np.min(cost, axis=1, where=turned > 0, initial=np.inf), 0)
    high = np.where(has_flow, np.max(cost, axis=1, where=turned > 0, initial=0), 0)
    if form.beta == "global":
        low = np.asarray((low * totals).sum() / (totals.sum() or 1))
        high = np.asarray((high * totals).sum() / (totals.sum() or 1))
        has_flow = has_flow.any()
    outside = has_flow & ((mean <= low) | (mean >= high))
    if (zone := first_true(np.asarray(outside))) is not None:
        where = place(zone)
        raise InfeasibleError(
            f"mean_cost is {number(mean[zone])}{at(where)}, but these costs and totals allow nothing "
            f"outside {low[zone]:.6g} to {high[zone]:.6g}.",
            "Check its units.",
        )
