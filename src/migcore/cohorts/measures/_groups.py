"""Counts from one set of age groups to another. Every total is kept."""

import numpy as np
from numpy.typing import ArrayLike

from migcore._arrays.checks import AMOUNT, first_true, floats, number, positive_number, real_array, some
from migcore._arrays.keywords import checked
from migcore._arrays.types import Array
from migcore.cohorts.measures._by_age import ByAge
from migcore.errors import InputError


def split_ages(counts: ArrayLike, ages: ArrayLike, to_ages: ArrayLike, *, like: ArrayLike | None = None) -> Array:
    """Split the groups that start at `ages` into those that start at `to_ages`, which include them.

    By default the split is smooth: a monotone cubic runs through the cumulative counts, so that none comes out
    negative. The open group then cannot be split. With `like`, (age) or (..., age, zone) on the new groups, each group
    is shared out in proportion to that, such as the deaths to be expected at national rates (Rees 1979, eq. 2).

    Parameters
    ----------
    counts : (..., age, zone) array_like
        Events or people.
    ages, to_ages : array_like
        The first age of each group, as it is and as it is to be.
    like : array_like, optional
        A pattern on the new groups.

    Returns
    -------
    (..., age, zone) ndarray
        Counts on the new groups, with the same sum in each old one.

    Raises
    ------
    InputError
        If `to_ages` does not rise from the same age and include all of `ages`. If the open group is to be split with no
        `like`, or `like` is 0 throughout a group that has counts.

    Examples
    --------
    >>> from migcore.cohorts.measures import split_ages
    >>> split_ages([[100], [80], [10]], ages=[0, 10, 20], to_ages=[0, 5, 10, 15, 20]).round(1).ravel()
    array([52.6, 47.4, 42.4, 37.6, 10. ])
    """
    from scipy.interpolate import PchipInterpolator

    table = ByAge("counts", counts)
    old = table.axes.read("ages", ages, ["age"], AMOUNT)
    new = floats(real_array("to_ages", to_ages)).ravel()
    if not ((np.diff(old) > 0).all() and (np.diff(new) > 0).all() and np.isin(old, new).all() and new[0] == old[0]):
        raise InputError(
            f"ages is {some(map(number, old))} and to_ages {some(map(number, new))}.",
            "Both must rise from the same age, and to_ages must include all of ages.",
        )
    table.axes.define("age", np.asarray(to_ages).ravel())
    group = np.searchsorted(old, new, "right") - 1
    if like is not None:
        pattern = table.read("like", like)
        sums = np.add.reduceat(pattern, np.searchsorted(new, old), axis=-2)
        if cell := first_true((sums == 0) & (table.first > 0)):
            raise InputError(
                f"like is 0 throughout the group that starts at {number(old[cell[-2]])}, which has counts."
            )
        return table.by_age(pattern * (table.first / np.where(sums > 0, sums, 1))[..., group, :])
    if new[-1] > old[-1]:
        raise InputError(
            f"The open group, from {number(old[-1])}, has no end to split it by.", "Give a pattern in like."
        )
    if len(old) == 1:
        return table.by_age(table.first.copy())
    below = np.concatenate([0 * table.first[..., :1, :], table.first[..., :-1, :].cumsum(axis=-2)], axis=-2)
    closed = np.maximum(np.diff(PchipInterpolator(old, below, axis=-2)(new), axis=-2), 0)
    return table.by_age(np.concatenate([closed, table.first[..., -1:, :]], axis=-2))


@checked
def to_period_ages(counts: ArrayLike, *, age_width: float, interval: float = 1, infants: float = 0.0) -> Array:
    """From events by age at the end of `interval` years, as a census has them, to age at the time (eq. 14-20).

    ``interval / (2 * age_width)`` of each group's happened in the group below. `infants` adds that part of the first
    group for those born in the interval, whom a census misses; Rees has 0.125.

    Parameters
    ----------
    counts : (..., age, zone) array_like
        Events or people.
    age_width : float
        The years in every age group, or in each.
    interval : float, default 1
        The years that the counts span.
    infants : float, default 0.0
        The part of the first group to add for those born in the interval.

    Returns
    -------
    (..., age, zone) ndarray
        The events, by age at the time.

    Raises
    ------
    InputError
        If `interval` is above `age_width`, a count is negative, or the ages' labels are not `age_width` apart.

    Examples
    --------
    >>> from migcore.cohorts.measures import to_period_ages
    >>> to_period_ages([[90], [55], [25]], age_width=5).ravel()
    array([95.5, 52. , 22.5])
    """
    table = ByAge("counts", counts)
    earlier = table.first[..., 1:, :] * _crossing(age_width, interval)
    table.groups(age_width)
    regrouped = table.first.copy()
    if infants:
        regrouped[..., 0, :] *= 1 + positive_number("infants", infants)
    regrouped[..., 1:, :] -= earlier
    regrouped[..., :-1, :] += earlier
    return table.by_age(regrouped)


@checked
def to_cohorts(counts: ArrayLike, *, age_width: float, interval: float = 1) -> Array:
    """From events by age at the time to age at the end of `interval` years, which is how `project` counts cohorts.

    Parameters
    ----------
    counts : (..., age, zone) array_like
        Events or people.
    age_width : float
        The years in every age group, or in each.
    interval : float, default 1
        The years that the counts span.

    Returns
    -------
    (..., age, zone) ndarray
        The same events, by age at the end.

    Raises
    ------
    InputError
        If `interval` is above `age_width`, a count is negative, or the ages' labels are not `age_width` apart.

    Examples
    --------
    >>> from migcore.cohorts.measures import to_cohorts
    >>> to_cohorts([[100], [50], [20]], age_width=5).ravel()
    array([90., 55., 25.])
    """
    table = ByAge("counts", counts)
    later = table.first[..., :-1, :] * _crossing(age_width, interval)
    table.groups(age_width)
    regrouped = table.first.copy()
    regrouped[..., :-1, :] -= later
    regrouped[..., 1:, :] += later
    return table.by_age(regrouped)


def _crossing(age_width: float, interval: float) -> float:
    """The part of a group's events that lie across a birthday from the end of the interval."""
    if positive_number("interval", interval) > positive_number("age_width", age_width):
        raise InputError(
            f"interval is {interval!r}, and cannot be above age_width, {age_width!r}.", "Merge the groups."
        )
    return interval / (2 * age_width)
