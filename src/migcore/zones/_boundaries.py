"""Moving stocks and flows to other zones (Rees 1979, section 1.2). Every total is kept."""

import importlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from migcore._arrays.axes import ONE_SET_OF_ZONES, PAIR, Axes
from migcore._arrays.checks import AMOUNT, FINITE, first_true, is_a, is_labelled, number
from migcore._arrays.frames import as_pandas
from migcore._arrays.types import Array
from migcore.errors import InputError
from migcore.kernels.options import Floats, Integers

_ROUNDING = 1e-3  # Published weights have three or four places.


def convert_stocks(stocks: ArrayLike, weights: ArrayLike) -> Array:
    """Move a figure by zone on to new boundaries.

    Parameters
    ----------
    stocks : (..., zone) array_like
        People, or anything else that adds up.
    weights : (zone, new zone) array_like
        Each old zone's shares in the new ones, which sum to 1.

    Returns
    -------
    (..., new zone) ndarray
        The same total, on the new zones.

    Raises
    ------
    InputError
        If a row of `weights` does not sum to 1 within 0.001, or its old zones are not those of `stocks`.

    Examples
    --------
    >>> from migcore.zones import convert_stocks
    >>> convert_stocks([1000, 500], weights=[[1, 0], [0.1, 0.9]])
    array([1050.,  450.])
    """
    axes = Axes()
    values = axes.read("stocks", stocks, ["zone"], FINITE, batch=True)
    return axes.wrap(values @ _read_weights(axes, weights), "zone")


def convert_flows(flows: ArrayLike, weights: ArrayLike) -> Array:
    """Flows (..., origin, destination) on new boundaries, as if each end of a move were spread like the stocks.

    Moves that come to lie within a zone go to the diagonal. Those within an old zone that is split are spread
    over its parts without regard to distance, which overstates the flows between them; `reallocate` mends that.
    Stayers must not be on the diagonal, because they would be spread too.

    Parameters
    ----------
    flows : (..., origin, destination) array_like
        Migrants between zones.
    weights : (zone, new zone) array_like
        Each old zone's shares in the new ones, which sum to 1.

    Returns
    -------
    (..., origin, destination) ndarray
        The flows between the new zones.

    Raises
    ------
    InputError
        If a row of `weights` does not sum to 1 within 0.001, its old zones are not those of `flows`, or a flow is
        negative.

    Examples
    --------
    >>> from migcore.zones import convert_flows
    >>> convert_flows([[0, 10], [20, 0]], weights=[[1, 0], [0.1, 0.9]])
    array([[ 3.,  9.],
           [18.,  0.]])
    """
    axes = Axes(ONE_SET_OF_ZONES)
    values = axes.read("flows", flows, PAIR, AMOUNT, batch=True)
    shares = _read_weights(axes, weights)
    return axes.wrap(shares.T @ values @ shares, *PAIR)


def aggregate_stocks(stocks: ArrayLike, groups: ArrayLike) -> Array:
    """Sum a figure by zone into groups of zones.

    Parameters
    ----------
    stocks : (..., zone) array_like
        People, or anything else that adds up.
    groups : (zone) array_like
        The name of each zone's group.

    Returns
    -------
    (..., group) ndarray
        The sums, with the groups in sorted order.

    Raises
    ------
    InputError
        If a zone has no group, or a value is not finite.

    Examples
    --------
    >>> from migcore.zones import aggregate_stocks
    >>> aggregate_stocks([10, 20, 40], ["N", "N", "S"])
    array([30., 40.])
    """
    axes = Axes()
    values = axes.read("stocks", stocks, ["zone"], FINITE, batch=True)
    return axes.wrap(values @ _members(axes, groups), "zone")


def aggregate_flows(flows: ArrayLike, groups: ArrayLike) -> Array:
    """Sum flows into groups of zones. Those between the zones of a group go to its diagonal.

    Parameters
    ----------
    flows : (..., origin, destination) array_like
        Migrants between zones.
    groups : (zone) array_like
        The name of each zone's group.

    Returns
    -------
    (..., origin, destination) ndarray
        The flows between the groups, in sorted order.

    Raises
    ------
    InputError
        If a zone has no group, or a flow is negative or not finite.

    Examples
    --------
    >>> from migcore.zones import aggregate_flows
    >>> aggregate_flows([[0, 1, 2], [3, 0, 4], [5, 6, 0]], ["N", "N", "S"])
    array([[ 4.,  6.],
           [11.,  0.]])
    """
    axes = Axes(ONE_SET_OF_ZONES)
    values = axes.read("flows", flows, PAIR, AMOUNT, batch=True)
    members = _members(axes, groups)
    return axes.wrap(members.T @ values @ members, *PAIR)


def _read_weights(axes: Axes, weights: ArrayLike) -> Floats:
    shares = axes.read("weights", weights, ["zone", "new zone"], AMOUNT)
    sums = shares.sum(axis=1)
    if zone := first_true(np.abs(sums - 1) > _ROUNDING):
        advice = "Give the share that goes to each new zone."
        if np.abs(shares.sum(axis=0) - 1).max() <= _ROUNDING:
            advice = "Its columns do: old zones must be rows."
        place = axes.place(["zone"], zone)
        raise InputError(f"weights sum to {number(sums[zone])} at {place}, but each row must sum to 1.", advice)
    axes.exchange("zone", "new zone")
    return np.asarray(shares / sums[:, None])


def _members(axes: Axes, groups: ArrayLike) -> Floats:
    """(zone, group): 1 where a zone is a member. The groups then take the zones' place in `axes`."""
    codes, labels = read_groups(axes, groups)
    axes.define("zone", labels)
    return np.asarray(np.eye(len(labels))[codes])


def read_groups(axes: Axes, groups: Any) -> tuple[Integers, list[Any]]:
    """Each zone's place among the sorted names of the groups, and those names."""
    if isinstance(groups, Mapping):
        if axes["zone"].labels is None:
            axes["zone"].labels = importlib.import_module("pandas").RangeIndex(axes["zone"].size)
        groups = importlib.import_module("pandas").Series(groups)
    groups = as_pandas(groups)
    if is_a(groups, "pandas", "DataFrame") and groups.shape[1] <= 2:
        if groups.shape[1] == 2:  # The zones, and then their groups.
            groups = groups.set_index(groups.columns[0])
        groups = groups.iloc[:, 0]
    groups = groups.to_series() if is_a(groups, "xarray", "DataArray") else groups
    names = np.asarray(groups, dtype=object)
    try:
        if any(name is None or name != name for name in names.ravel()):  # Only NaN differs from itself.
            raise TypeError
        labels, codes = np.unique(names, return_inverse=True)
    except TypeError:
        raise InputError("groups must name a group for every zone, all as text or all as numbers.") from None
    codes = axes.match("groups", type(groups)(codes, groups.index) if is_labelled(groups) else codes, ["zone"])
    return codes, labels.tolist()
