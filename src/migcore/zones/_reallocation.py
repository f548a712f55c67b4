"""Mending flows whose ends are in doubt (the appendix of Stillwell 1980). Every total is kept."""

from typing import Any

import numpy as np

from migcore._arrays.axes import ONE_SET_OF_ZONES, PAIR, Axes
from migcore._arrays.checks import AMOUNT, COST, finite_number, first_true, number, some
from migcore._arrays.keywords import checked
from migcore.errors import InputError
from migcore.kernels.options import Floats


def reallocate(flows: Any, pattern: Any, zones: Any = None) -> Any:
    """Share out afresh all the flows within and between `zones`, in proportion to `pattern`.

    Args:
        flows: (..., origin, destination), with the moves within each zone on the diagonal.
        pattern: The same for an earlier period, before a boundary changed, or a `gravity_pattern`.
        zones: The labels of the zones concerned, or their positions if there are no labels. By default, all.
    """
    axes = Axes(ONE_SET_OF_ZONES)
    values, weights = (
        axes.read(name, x, PAIR, AMOUNT, batch=True) for name, x in (("flows", flows), ("pattern", pattern))
    )
    known = list(range(axes["zone"].size) if axes["zone"].labels is None else axes["zone"].labels)
    chosen = known if zones is None else np.atleast_1d(zones).tolist()
    if unknown := [zone for zone in chosen if zone not in known]:
        raise InputError(f"zones has {some(map(repr, unknown))}, which flows lacks.")
    inside = np.array([zone in set(chosen) for zone in known])
    block = np.outer(inside, inside)
    total, weight = ((matrix * block).sum(axis=(-2, -1), keepdims=True) for matrix in (values, weights))
    if ((weight == 0) & (total > 0)).any():
        raise InputError("pattern is 0 within and between those zones, so it gives no way to share out their flows.")
    return axes.wrap(np.where(block, weights * total / np.where(weight > 0, weight, 1), values), *PAIR)


@checked
def gravity_pattern(population: Any, cost: Any, beta: float, *, end_population: Any = None) -> Any:
    """Shares of all moves in proportion to ``population[i] * end_population[j] * cost[i, j] ** -beta`` (eq. A.13).

    The diagonal takes part, so it needs costs within zones, such as `distances` estimates.
    """
    axes = Axes(ONE_SET_OF_ZONES)
    start = axes.read("population", population, ["zone"], AMOUNT)
    end = start if end_population is None else axes.read("end_population", end_population, ["zone"], AMOUNT)
    costs, power = axes.read("cost", cost, PAIR, COST), finite_number("beta", beta)
    if pair := first_true(costs == 0):
        raise InputError(
            f"cost is 0 at {axes.place(PAIR, pair)}.", "Every pair needs a positive one, within zones too."
        )
    weights = np.outer(start, end) * np.where(costs < np.inf, (costs / costs.min()) ** -power, 0)
    return axes.quotient("The pattern", weights, weights.sum(), *PAIR)


def share_unstated(flows: Any, unstated: Any) -> Any:
    """Add each destination's arrivals of `unstated` origin (..., destination) to `flows`, in proportion to the rest.

    Whatever is on the diagonal takes its share too. A destination with no stated arrivals draws on the other
    zones in proportion to all that they sent.
    """
    axes = Axes(ONE_SET_OF_ZONES)
    values = axes.read("flows", flows, PAIR, AMOUNT, batch=True)
    extra = axes.read("unstated", unstated, ["destination"], AMOUNT, batch=True)
    between = 1 - np.eye(values.shape[-1])
    weights = np.where(values.any(axis=-2, keepdims=True), values, (values * between).sum(-1, keepdims=True) * between)
    extra, sums = np.broadcast_arrays(extra, weights.sum(axis=-2))
    if zone := first_true((extra > 0) & (sums == 0)):
        raise InputError(
            f"unstated is {number(extra[zone])} at {axes.place(['destination'], zone)}, but no stated flow shows "
            "where they came from."
        )
    return axes.wrap(values + weights * unstated_per_stated(extra, sums)[..., None, :], *PAIR)


def unstated_per_stated(unstated: Floats, stated: Floats) -> Floats:
    """How many arrivals of unstated origin go with each one whose origin is known. It is 0 where there is none."""
    return unstated / np.where(stated > 0, stated, np.inf)
