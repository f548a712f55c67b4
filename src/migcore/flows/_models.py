"""Flows from a model whose parameters are given, or which has none."""

import numpy as np
from numpy.typing import ArrayLike

from migcore._arrays.axes import ONE_SET_OF_ZONES, PAIR, Axes
from migcore._arrays.batches import member
from migcore._arrays.checks import AMOUNT, COST, FINITE, Index, check_range, first_true, floats, number
from migcore._arrays.keywords import checked
from migcore._arrays.pairs import NO_CELLS, find_diagonal, match_cost
from migcore._arrays.types import Array
from migcore._system.threads import parallel_map, row_blocks
from migcore.errors import InfeasibleError, InputError
from migcore.flows._balance import Rescale, meet_totals
from migcore.flows._gravity.choices import Decay
from migcore.flows._gravity.fit import Curve
from migcore.flows._gravity.form import Form
from migcore.flows._gravity.inputs import read_costs
from migcore.kernels.flows import radiation as kernels
from migcore.kernels.options import Floats

_ROWS_AT_ONCE = 16


@checked
def gravity(
    row_totals: ArrayLike,
    col_totals: ArrayLike,
    cost: ArrayLike,
    *,
    beta: ArrayLike,
    decay: Decay = "power",
    diagonal: bool = False,
    rescale: Rescale = None,
) -> Array:
    """The flows of the doubly constrained gravity model, ``a[i] * b[j] * f(cost[i, j])``, for a given β.

    Parameters
    ----------
    row_totals, col_totals : array_like (..., zone)
        The people who leave each origin, and who reach each destination.
    cost : array_like (..., origin, destination)
        Infinity is a pair that cannot be travelled.
    beta : float or array_like
        A positive one deters. Tanner's decay takes two: of the power, and of the exponential.
    decay, diagonal : optional
        As in `calibrate`.
    rescale : {"rows", "cols", "mean"}, optional
        Which totals to scale if their sums differ.

    Returns
    -------
    array (..., origin, destination)
        The flows, labelled as the inputs are.

    Raises
    ------
    InputError
        If a total or a cost is negative, a cost is 0 under power decay, or the totals' sums differ and there is no
        `rescale`.
    InfeasibleError
        If the pairs that can be travelled cannot carry the totals.

    Examples
    --------
    >>> gravity([10, 10], [10, 10], [[1, 2], [2, 1]], beta=2, diagonal=True).round(3)
    array([[8., 2.],
           [2., 8.]])
    """
    form = Form(decay, "doubly", "global", "likelihood")
    axes = Axes()
    cost = match_cost(axes, cost)
    rows = axes.read("row_totals", row_totals, ["origin"], AMOUNT, batch=True)
    columns = axes.read("col_totals", col_totals, ["destination"], AMOUNT, batch=True)
    roles = ["term"] if form.betas == 2 else []
    if roles:
        axes.define("term", form.terms)
    betas = axes.read("beta", beta, roles, FINITE, batch=True)
    left_out = NO_CELLS if diagonal else find_diagonal(axes)

    origins, destinations = cost.shape[-2:]
    seeds = np.empty((*axes.batch_shape, origins, destinations))
    for item in np.ndindex(axes.batch_shape):
        costs = read_costs(member(cost, item, 2), form, left_out, axes, item)
        costs.warn_of_sentinel()
        by_row = np.tile(member(betas, item, len(roles)), (origins, 1))
        centres = np.zeros(by_row.shape)
        curve = Curve(form, by_row, centres, col_logs=np.zeros(destinations), exponents=np.zeros(2), intercept=0.0)
        seeds[item] = curve.seed(costs, (None, None))
    return meet_totals(axes, seeds, rows, columns, rescale)


@checked
def radiation(row_totals: ArrayLike, population: ArrayLike, cost: ArrayLike) -> Array:
    """The flows of the radiation model (Simini, González, Maritan and Barabási 2012), which has no parameter.

    A flow is in proportion to ``m n / ((m + s) (m + n + s))``. Here m and n are the people of the origin and of the
    destination, and s those of the other zones that are strictly nearer to the origin than the destination is.

    Parameters
    ----------
    row_totals : array_like (..., zone)
        The people who leave each zone. Its row is scaled to that.
    population : array_like (..., zone)
        The people, or other opportunities, in each zone.
    cost : array_like (..., origin, destination)
        Only the order within a row matters. Infinity is a pair that cannot be travelled.

    Returns
    -------
    array (..., origin, destination)
        The flows, with 0 on the diagonal, labelled as the inputs are.

    Raises
    ------
    InputError
        If a total, a population or a cost is negative or NaN, or the arguments' zones do not match.
    InfeasibleError
        If a zone has leavers but no people, or can reach nobody.

    Examples
    --------
    >>> radiation([90, 0, 0], [100, 100, 100], [[0, 1, 2], [1, 0, 1], [2, 1, 0]])[0].round(3)
    array([ 0. , 67.5, 22.5])
    """
    axes = Axes(ONE_SET_OF_ZONES)
    cost = floats(match_cost(axes, cost))
    totals = axes.read("row_totals", row_totals, ["origin"], AMOUNT, batch=True)
    people = axes.read("population", population, ["origin"], AMOUNT, batch=True)
    if people.max() > 1e100:
        raise InputError(f"population reaches {number(people.max())}, which is too large.", "Use larger units.")

    flows = np.empty((*axes.batch_shape, *cost.shape[-2:]))
    for item in np.ndindex(axes.batch_shape):
        leavers, costs = member(totals, item, 1), member(cost, item, 2)
        if not _radiate(leavers, member(people, item, 1), costs, flows[item]):
            _refuse(axes, item, leavers, costs, flows[item])
    return axes.wrap(flows, *PAIR)


def _refuse(axes: Axes, item: Index, leavers: Floats, cost: Floats, flows: Floats) -> None:
    """Name the bad cost, or else the zone whose leavers have nowhere to go."""
    apart = np.array(cost)
    np.fill_diagonal(apart, 0.0)
    check_range("cost", floats(apart), COST, lambda pair: axes.place(PAIR, item + pair))
    zone = first_true((leavers > 0) & ~flows.any(axis=1)) or ()
    raise InfeasibleError(
        f"row_totals is {number(leavers[zone])} at {axes.place(['origin'], item + zone)}, which has no "
        "population, or can reach no zone that has any."
    )


def _radiate(totals: Floats, people: Floats, cost: Floats, flows: Floats) -> bool:
    """Fill `flows`, and say whether every row was sound. NumPy sorts whole numbers far faster than it ranks."""

    def fill(block: tuple[int, int]) -> bool:
        is_sound = True
        scratch = np.empty((_ROWS_AT_ONCE, len(cost)), np.int64)
        for first in range(*block, _ROWS_AT_ONCE):
            keys = scratch[: block[1] - first]
            kernels.fill_keys(cost.view(np.int64), first, keys)
            keys.sort(axis=1)
            is_sound &= kernels.fill_flows(cost, first, keys, people, totals, flows)
        return is_sound

    return all(parallel_map(fill, row_blocks(len(cost), cost.size)))
