"""Mending flows whose ends are in doubt (the appendix of Stillwell 1980). Every total is kept."""

import numpy as np
from numpy.typing import ArrayLike

from migcore._arrays.axes import ONE_SET_OF_ZONES, PAIR, Axes
from migcore._arrays.checks import AMOUNT, COST, finite_number, first_true, number, some
from migcore._arrays.keywords import checked
from migcore._arrays.types import Array
from migcore.errors import InputError
from migcore.kernels.options import Floats


def reallocate(flows: ArrayLike, pattern: ArrayLike, zones: ArrayLike | None = None) -> Array:
    """Share out afresh all the flows within and between `zones`, in proportion to `pattern`.

    Parameters
    ----------
    flows : (..., origin, destination) array_like
        With the moves within each zone on the diagonal.
    pattern : (..., origin, destination) array_like
        The flows of an earlier period, before a boundary changed, or a `gravity_pattern`.
    zones : array_like, optional
        The labels of the zones concerned, or their positions if there are no labels. By default, all.

    Returns
    -------
    (..., origin, destination) ndarray
        The flows, with the same total.

    Raises
    ------
    InputError
        If `zones` names one that `flows` lacks, or `pattern` is 0 within and between zones that have flows.

    Examples
    --------
    >>> from migcore.zones import reallocate
    >>> reallocate([[60, 0], [0, 40]], pattern=[[4, 1], [1, 4]])
    array([[40., 10.],
           [10., 40.]])
    """
    axes = Axes(ONE_SET_OF_ZONES)
    values = axes.read("flows", flows, PAIR, AMOUNT, batch=True)
    weights = axes.read("pattern", pattern, PAIR, AMOUNT, batch=True)
    known = list(range(axes["zone"].size) if axes["zone"].labels is None else axes["zone"].labels)
    chosen = known if zones is None else np.atleast_1d(zones).tolist()
    if unknown := [zone for zone in chosen if zone not in known]:
        raise InputError(f"zones has {some(map(repr, unknown))}, which flows lacks.")
    inside = np.array([zone in set(chosen) for zone in known])
    block = np.outer(inside, inside)
    total = (values * block).sum(axis=(-2, -1), keepdims=True)
    weight = (weights * block).sum(axis=(-2, -1), keepdims=True)
    if ((weight == 0) & (total > 0)).any():
        raise InputError("pattern is 0 within and between those zones, so it gives no way to share out their flows.")
    return axes.wrap(np.where(block, weights * total / np.where(weight > 0, weight, 1), values), *PAIR)


@checked
def gravity_pattern(
    population: ArrayLike, cost: ArrayLike, beta: float, *, end_population: ArrayLike | None = None
) -> Array:
    """Share out all moves as ``population[i] * end_population[j] * cost[i, j] ** -beta`` (Stillwell 1980, eq. A.13).

    The diagonal takes part, so it needs costs within zones, such as `distances` estimates.

    Parameters
    ----------
    population : (..., zone) array_like
        The people in each zone.
    cost : (..., origin, destination) array_like
        Distance, or any other cost of moving.
    beta : float
        The distance decay.
    end_population : (..., zone) array_like, optional
        The people at the end of the period. By default they are those at its start.

    Returns
    -------
    (..., origin, destination) ndarray
        Shares that sum to 1.

    Raises
    ------
    InputError
        If a cost is not above 0, within zones too, or the arguments' zones do not match.

    Examples
    --------
    >>> from migcore.zones import gravity_pattern
    >>> gravity_pattern([100, 100], [[1, 4], [4, 1]], beta=1)
    array([[0.4, 0.1],
           [0.1, 0.4]])
    """
    axes = Axes(ONE_SET_OF_ZONES)
    start = axes.read("population", population, ["zone"], AMOUNT)
    end = start if end_population is None else axes.read("end_population", end_population, ["zone"], AMOUNT)
    costs = axes.read("cost", cost, PAIR, COST)
    power = finite_number("beta", beta)
    if pair := first_true(costs == 0):
        raise InputError(
            f"cost is 0 at {axes.place(PAIR, pair)}.", "Every pair needs a positive one, within zones too."
        )
    weights = np.outer(start, end) * np.where(costs < np.inf, (costs / costs.min()) ** -power, 0)
    return axes.quotient("The pattern", weights, weights.sum(), *PAIR)


def share_unstated(flows: ArrayLike, unstated: ArrayLike) -> Array:
    """Add each destination's arrivals of `unstated` origin (..., destination) to `flows`, in proportion to the rest.

    Whatever is on the diagonal takes its share too. A destination with no stated arrivals draws on the other
    zones in proportion to all that they sent.

    Parameters
    ----------
    flows : (..., origin, destination) array_like
        Migrants between zones.
    unstated : (..., destination) array_like
        Arrivals whose origin is not known.

    Returns
    -------
    (..., origin, destination) ndarray
        The flows, with those arrivals among them.

    Raises
    ------
    InputError
        If a count is negative or not finite, or no stated flow shows where some arrivals came from.

    Examples
    --------
    >>> from migcore.zones import share_unstated
    >>> share_unstated([[0, 0, 30], [0, 0, 10], [5, 5, 0]], unstated=[0, 0, 8])
    array([[ 0.,  0., 36.],
           [ 0.,  0., 12.],
           [ 5.,  5.,  0.]])
    """
    axes = Axes(ONE_SET_OF_ZONES)
    values = axes.read("flows", flows, PAIR, AMOUNT, batch=True)
    extra = axes.read("unstated", unstated, ["destination"], AMOUNT, batch=True)
    between = 1 - np.eye(values.shape[-1])
    by_all_sent = (values * between).sum(axis=-1, keepdims=True) * between
    weights = np.where(values.any(axis=-2, keepdims=True), values, by_all_sent)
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
