"""Forecasting a flow matrix from an earlier one."""

from typing import Any, Literal, get_args

import numpy as np

from migcore._arrays.axes import ONE_SET_OF_ZONES, PAIR, Axes
from migcore._arrays.batches import member
from migcore._arrays.checks import AMOUNT, COST, check_choice, first_true, number
from migcore._arrays.keywords import checked
from migcore._arrays.pairs import read_pairs
from migcore.errors import InputError
from migcore.flows._balance import Rescale, meet_totals
from migcore.flows._blend import blend
from migcore.flows._calibrate import calibrate
from migcore.kernels.options import Floats

Method = Literal["growth_factor", "gravity", "blend", "transition", "admission"]
RateMethod = Literal["transition", "admission", "pseudo_admission"]


@checked
def distribute(
    base: Any,
    row_totals: Any,
    col_totals: Any,
    *,
    method: Method,
    cost: Any = None,
    rescale: Rescale = None,
    **options: Any,
) -> Any:
    """Share out next period's totals between pairs of zones, given the `base` period's flows.

    Args:
        base: (..., origin, destination).
        row_totals, col_totals: (..., zone): the forecast flows out and in.
        method: "growth_factor" scales `base` to both totals (Stillwell 1980, section 3.2). "transition" scales
            it to the row totals alone, and "admission" to the column totals. These three keep its zeros and its
            diagonal. "gravity" calibrates on it and predicts. "blend" shrinks each count toward a gravity fit by
            as much as its size warrants, and then balances; it needs counts, not rates or thousands. These two
            leave the diagonal empty, and take NaN for an unobserved flow.
        cost: (..., origin, destination), for "gravity" and "blend".
        rescale: Which totals to scale if their sums differ, as in `balance`.
        options: For "gravity", any keyword of `calibrate`.
    """
    check_choice("method", method, get_args(Method))
    if options and method != "gravity":
        raise InputError(f"{next(iter(options))} is not an option of method={method!r}.", "Only 'gravity' has any.")
    if cost is None and method in ("gravity", "blend"):
        raise InputError(f"method={method!r} needs cost.", "With no distances, use 'growth_factor'.")
    if method == "gravity":
        constraint = options.get("constraint", "doubly")
        rows, columns = (
            t if constraint in ("doubly", side) else None
            for t, side in zip((row_totals, col_totals), PAIR, strict=True)
        )
        return calibrate(base, cost, **options).predict(rows, columns, rescale=rescale)

    axes = Axes(ONE_SET_OF_ZONES if method == "blend" else None)
    if method == "blend":
        seed = _blended(axes, base, cost)
    elif method == "growth_factor":
        seed = axes.match("base", base, PAIR, batch=True)
    else:
        seed = axes.read("base", base, PAIR, AMOUNT, batch=True)
    rows = None if method == "admission" else axes.read("row_totals", row_totals, ["origin"], AMOUNT, batch=True)
    columns = (
        None if method == "transition" else axes.read("col_totals", col_totals, ["destination"], AMOUNT, batch=True)
    )
    return meet_totals(axes, seed, rows, columns, rescale)


def _blended(axes: Axes, base: Any, cost: Any) -> Floats:
    flows = read_pairs(axes, "base", base, AMOUNT, diagonal=False, unknown=True)
    cost = read_pairs(axes, "cost", cost, COST, diagonal=False)
    seeds = np.empty(axes.batch_shape + flows.shape[-2:])
    for item in np.ndindex(axes.batch_shape):
        pair = member(flows, item, 2), member(cost, item, 2)
        try:
            seeds[item] = blend(*pair, calibrate(axes.wrap(pair[0], *PAIR), pair[1]))
        except InputError as fault:
            raise (fault._within(f"In {axes.place((), item)}") if item else fault) from None
    return seeds


@checked
def pair_rates(flows: Any, population: Any, *, method: RateMethod = "transition") -> Any:
    """Each flow between two zones over a population (Stillwell 1980, section 3.1). The diagonal is 0.

    For "transition" rates that is the origin's at the start of the period. For "admission" rates it is the
    destination's at the end, and for "pseudo_admission" rates the destination's at the start.
    """
    axes = Axes(ONE_SET_OF_ZONES)
    return axes.wrap(_rates(axes, ("flows", "population"), flows, population, method), *PAIR)


@checked
def forecast_by_rates(base: Any, base_population: Any, population: Any, *, method: RateMethod = "transition") -> Any:
    """The flows if the `pair_rates` of the base period hold. No totals are needed.

    The populations are those at the start of each period, or for "admission" rates at the end of each.
    """
    axes = Axes(ONE_SET_OF_ZONES)
    rates = _rates(axes, ("base", "base_population"), base, base_population, method)
    people = axes.read("population", population, ["zone"], AMOUNT, batch=True)
    return axes.wrap(rates * np.expand_dims(people, -1 if method == "transition" else -2), *PAIR)


def _rates(axes: Axes, names: tuple[str, str], flows: Any, population: Any, method: str) -> Floats:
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
