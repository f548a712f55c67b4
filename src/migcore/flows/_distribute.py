"""Forecasting a flow matrix from an earlier one."""

from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from migcore._arrays.axes import ONE_SET_OF_ZONES, PAIR, Axes
from migcore._arrays.batches import member
from migcore._arrays.checks import AMOUNT, COST, check_choice, first_true, number
from migcore._arrays.keywords import checked
from migcore._arrays.pairs import read_pairs
from migcore._arrays.types import Array, MatrixLike
from migcore.errors import InputError
from migcore.flows._balance import Rescale, meet_totals
from migcore.flows._blend import blend
from migcore.flows._calibrate import calibrate
from migcore.kernels.options import Floats

Method = Literal["growth_factor", "gravity", "blend", "transition", "admission"]
RateMethod = Literal["transition", "admission", "pseudo_admission"]


@checked
def distribute(
    base: MatrixLike,
    row_totals: ArrayLike,
    col_totals: ArrayLike,
    *,
    method: Method,
    cost: ArrayLike | None = None,
    rescale: Rescale = None,
    **options: Any,
) -> Array:
    """Share out next period's totals between pairs of zones, given the `base` period's flows.

    Parameters
    ----------
    base : (..., origin, destination) array_like
        The base period's flows.
    row_totals, col_totals : (..., zone) array_like
        The forecast flows out and in.
    method : {"growth_factor", "gravity", "blend", "transition", "admission"}
        "growth_factor" scales `base` to both totals (Stillwell 1980, section 3.2). "transition" scales it to the row
        totals alone, and "admission" to the column totals. These three keep its zeros and its diagonal. "gravity"
        calibrates on it and predicts. "blend" shrinks each count toward a gravity fit by as much as its size warrants,
        and then balances; it needs counts, not rates or thousands. These two leave the diagonal empty, and take NaN for
        an unobserved flow.
    cost : (..., origin, destination) array_like, optional
        For "gravity" and "blend".
    rescale : {"rows", "cols", "mean"}, optional
        Which totals to scale if their sums differ, as in `balance`.
    **options
        For "gravity", any keyword of `calibrate`.

    Returns
    -------
    (..., origin, destination) ndarray
        The forecast flows.

    Raises
    ------
    InputError
        If the method needs `cost` and has none, or is given options that it does not take. If a flow or a total is
        negative, or the totals' sums differ and there is no `rescale`.
    InfeasibleError
        If the base period's zeros make the totals impossible.

    Examples
    --------
    >>> from migcore.flows import distribute
    >>> flows = [[0, 90, 30, 8], [80, 0, 60, 15], [25, 70, 0, 40], [5, 20, 45, 0]]
    >>> distribute(flows, [140, 160, 140, 70], [110, 190, 140, 70], method="growth_factor").round()
    array([[ 0., 98., 32.,  9.],
           [81.,  0., 63., 17.],
           [25., 72.,  0., 44.],
           [ 5., 20., 45.,  0.]])
    """
    check_choice("method", method, get_args(Method))
    if options and method != "gravity":
        raise InputError(f"{next(iter(options))} is not an option of method={method!r}.", "Only 'gravity' has any.")
    if cost is None and method in ("gravity", "blend"):
        raise InputError(f"method={method!r} needs cost.", "With no distances, use 'growth_factor'.")
    if method == "gravity":
        constraint = options.get("constraint", "doubly")
        rows = row_totals if constraint in ("doubly", "origin") else None
        columns = col_totals if constraint in ("doubly", "destination") else None
        return calibrate(base, cost, **options).predict(rows, columns, rescale=rescale)

    axes = Axes(ONE_SET_OF_ZONES if method == "blend" else None)
    if method == "blend":
        seed = blended(axes, base, cost)
    elif method == "growth_factor":
        seed = axes.match("base", base, PAIR, batch=True)
    else:
        seed = axes.read("base", base, PAIR, AMOUNT, batch=True)
    leavers = arrivals = None
    if method != "admission":
        leavers = axes.read("row_totals", row_totals, ["origin"], AMOUNT, batch=True)
    if method != "transition":
        arrivals = axes.read("col_totals", col_totals, ["destination"], AMOUNT, batch=True)
    return meet_totals(axes, seed, leavers, arrivals, rescale)


def blended(axes: Axes, base: MatrixLike, cost: ArrayLike | None) -> Floats:
    flows = read_pairs(axes, "base", base, AMOUNT, diagonal=False, unknown=True)
    costs = read_pairs(axes, "cost", cost, COST, diagonal=False)
    seeds = np.empty(axes.batch_shape + flows.shape[-2:])
    for item in np.ndindex(axes.batch_shape):
        own_flows = member(flows, item, 2)
        own_costs = member(costs, item, 2)
        try:
            fit = calibrate(axes.wrap(own_flows, *PAIR), own_costs)
            seeds[item] = blend(own_flows, own_costs, fit)
        except InputError as fault:
            if not item:
                raise
            raise fault._within(f"In {axes.place((), item)}") from None
    return seeds


@checked
def pair_rates(flows: ArrayLike, population: ArrayLike, *, method: RateMethod = "transition") -> Array:
    """Divide each flow between two zones by a population (Stillwell 1980, section 3.1).

    Parameters
    ----------
    flows : (..., origin, destination) array_like
        Migrants between zones.
    population : (..., zone) array_like
        The people in each zone.
    method : {"transition", "admission", "pseudo_admission"}, default "transition"
        Whose population it is. For "transition" rates it is the origin's at the start of the period, for "admission"
        rates the destination's at the end, and for "pseudo_admission" rates the destination's at the start.

    Returns
    -------
    (..., origin, destination) ndarray
        The rates, with 0 on the diagonal.

    Raises
    ------
    InputError
        If a zone has flows and no people, a value is negative or not finite, or the arguments' zones do not match.

    Examples
    --------
    >>> from migcore.flows import pair_rates
    >>> pair_rates([[0, 30], [10, 0]], [1000, 500])
    array([[0.  , 0.03],
           [0.02, 0.  ]])
    """
    axes = Axes(ONE_SET_OF_ZONES)
    return axes.wrap(_rates(axes, ("flows", "population"), flows, population, method), *PAIR)


@checked
def forecast_by_rates(
    base: ArrayLike, base_population: ArrayLike, population: ArrayLike, *, method: RateMethod = "transition"
) -> Array:
    """Forecast flows from the `pair_rates` of the base period. No totals are needed.

    Parameters
    ----------
    base : (..., origin, destination) array_like
        The base period's flows.
    base_population, population : (..., zone) array_like
        The people at the start of the base period and of the next; or for "admission" rates, at the end of each.
    method : {"transition", "admission", "pseudo_admission"}, default "transition"
        The kind of rate that stays the same, as in `pair_rates`.

    Returns
    -------
    (..., origin, destination) ndarray
        The next period's flows.

    Raises
    ------
    InputError
        If a zone has flows and no base population, a value is negative or not finite, or the arguments' zones do not
        match.

    Examples
    --------
    >>> from migcore.flows import forecast_by_rates
    >>> forecast_by_rates([[0, 30], [10, 0]], base_population=[1000, 500], population=[1100, 400])
    array([[ 0., 33.],
           [ 8.,  0.]])
    """
    axes = Axes(ONE_SET_OF_ZONES)
    rates = _rates(axes, ("base", "base_population"), base, base_population, method)
    people = axes.read("population", population, ["zone"], AMOUNT, batch=True)
    return axes.wrap(rates * np.expand_dims(people, -1 if method == "transition" else -2), *PAIR)


def _rates(axes: Axes, names: tuple[str, str], flows: ArrayLike, population: ArrayLike, method: str) -> Floats:
    check_choice("method", method, get_args(RateMethod))
    counts = read_pairs(axes, names[0], flows, AMOUNT, diagonal=False)
    people = axes.read(names[1], population, ["zone"], AMOUNT, batch=True)
    axis = -1 if method == "transition" else -2
    totals, people = np.broadcast_arrays(counts.sum(axis=axis), people)
    if zone := first_true((totals > 0) & (people == 0)):
        raise InputError(
            f"{names[1]} is 0 at {axes.place(['zone'], zone, people.shape)}, whose flows sum to "
            f"{number(totals[zone])}.",
            "A rate needs people.",
        )
    return np.asarray(counts / np.expand_dims(np.where(people > 0, people, 1), axis))
