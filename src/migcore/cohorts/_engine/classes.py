"""The engine's first axis is the *class*: a sex, or a sex within a subgroup. Class ``g * sexes + s`` is sex s of g.

A projection has subgroups if its axes have the role "subgroup".
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from migcore._arrays.axes import Axes
from migcore._arrays.checks import Index, safe_divide
from migcore.kernels.options import Floats

COHORT = ("sex", "age", "zone")


def count_subgroups(axes: Axes) -> int:
    return axes["subgroup"].size if "subgroup" in axes else 1


def count_classes(axes: Axes) -> int:
    return count_subgroups(axes) * axes["sex"].size


def place_of(axes: Axes, cell: Index) -> str:
    """Where a cell of (class, age, zone) is, for a message."""
    if "subgroup" not in axes:
        return axes.place(COHORT, cell)
    return axes.place(("subgroup", *COHORT), (*divmod(cell[0], axes["sex"].size), *cell[1:]))


def as_classes(values: NDArray[Any], axes: Axes) -> NDArray[Any]:
    """(class, ...) from (subgroup, sex, ...), of which either may be shared."""
    return np.broadcast_to(values, (count_subgroups(axes), axes["sex"].size, *values.shape[2:])).reshape(
        -1, *values.shape[2:]
    )


def for_each_class(values: Floats, classes: int) -> Floats:
    """(class or 1, ...) from an array that may be by sex alone."""
    if len(values) in (1, classes):
        return values
    return np.tile(values, (classes // len(values), *[1] * (values.ndim - 1)))


def by_subgroup(values: Floats, subgroups: int, axis: int = 0) -> Floats:
    """With the `axis` of classes taken apart into subgroup and sex."""
    return values.reshape(*values.shape[:axis], subgroups, values.shape[axis] // subgroups, *values.shape[axis + 1 :])


def in_classes(arrays: Sequence[Floats], sexes: int) -> Floats:
    """(..., class, age, zone) from each subgroup's (..., sex, age, zone), in which any axis may be shared."""
    shape = np.broadcast_shapes((sexes, 1, 1), *(each.shape for each in arrays))
    return np.concatenate([np.broadcast_to(each, shape) for each in arrays], axis=-3)


def of_everybody(values: Floats, subgroups: int, axis: int = 0) -> Floats:
    """With the `axis` of classes summed over the subgroups, so that it is by sex."""
    return np.asarray(by_subgroup(values, subgroups, axis).sum(axis=axis))


def subgroup_shares(people: Floats, subgroups: int) -> Floats:
    """(class, age, zone): each subgroup's share of the people of a sex, age and zone.

    Where there is nobody it is the subgroup's share of the zone, and in an empty zone that of the whole area.
    """
    cells = by_subgroup(people, subgroups)
    shares = np.full(cells.shape, 1 / subgroups)
    for axes in ((1, 2, 3), (1, 2), ()):
        own = cells.sum(axis=axes, keepdims=True)
        everybody = own.sum(axis=0)
        shares = np.where(everybody > 0, safe_divide(own, everybody), shares)
    return shares.reshape(people.shape)


def shared_out(everybody: Floats, weights: Floats) -> Floats:
    """(class, age, zone): `everybody` (sex, age, zone), divided among the subgroups as the `weights` are."""
    subgroups = len(weights) // len(everybody)
    return np.asarray(np.tile(everybody, (subgroups, 1, 1)) * subgroup_shares(weights, subgroups))


def target_rows(axes: Axes) -> Floats:
    """(row, class): who counts toward each row of a step's targets. It is everybody, and then any subgroup alone."""
    everybody = np.ones((1, count_classes(axes)))
    if "subgroup" not in axes:
        return everybody
    return np.vstack([everybody, np.repeat(np.eye(count_subgroups(axes)), axes["sex"].size, axis=1)])
