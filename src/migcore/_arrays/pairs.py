"""Reading matrices of origins by destinations, whose diagonal is usually not meant."""

from collections.abc import Hashable

import numpy as np

from migcore._arrays.axes import PAIR, Axes
from migcore._arrays.checks import COST, Range, check_range, floats, is_sparse
from migcore._arrays.labels import code, nearly
from migcore._arrays.types import Numbers
from migcore.errors import InputError, warn
from migcore.kernels.options import Floats, Integers

Cells = tuple[Integers, Integers]
NO_CELLS: Cells = np.arange(0), np.arange(0)


def find_diagonal(axes: Axes) -> Cells:
    """The rows and columns of the cells whose origin is their destination."""
    origins, destinations = axes["origin"], axes["destination"]
    square = origins.size == destinations.size
    if any(axis.labels is None or axis.provisional for axis in (origins, destinations)):
        return (np.arange(origins.size), np.arange(origins.size)) if square else NO_CELLS
    if origins.labels.equals(destinations.labels):
        return np.arange(origins.size), np.arange(origins.size)
    pairs = _same_zones(origins.labels.tolist(), destinations.labels.tolist())
    if square and not pairs:
        raise InputError(
            f"No origin ({axes.label('origin', 0)}, ...) has the label of a destination "
            f"({axes.label('destination', 0)}, ...), so the diagonal cannot be found.",
            "Label both alike, or pass diagonal=True if they really are different zones.",
        )
    return np.array(list(pairs), np.int64), np.array(list(pairs.values()), np.int64)


def _same_zones(origins: list[Hashable], destinations: list[Hashable]) -> dict[int, int]:
    """The column of each row's own zone. Labels that are nearly the same are taken to be the same, with a warning."""
    pairs: dict[int, int] = {}
    for likeness in (str, code, nearly):
        taken = set(pairs.values())
        column_of = {likeness(label): j for j, label in enumerate(destinations) if j not in taken}
        found = {
            i: column_of.pop(likeness(label))
            for i, label in enumerate(origins)
            if i not in pairs and likeness(label) in column_of
        }
        if found and likeness is nearly:
            i, j = next(iter(found.items()))
            warn(
                f"The origin {origins[i]!r} and the destination {destinations[j]!r} are taken to be one zone, as are "
                f"{len(found) - 1:,} more such pairs. Write them alike, or more differently."
            )
        pairs |= found
    return dict(sorted(pairs.items()))


def match_cost(axes: Axes, cost: object) -> Numbers:
    if is_sparse(cost):
        raise InputError("cost is sparse, which would make each missing pair free.", "Pass a dense array.")
    return axes.match("cost", cost, PAIR, batch=True, unlisted=COST.unlisted)


def read_pairs(
    axes: Axes, argument: str, value: object, allowed: Range, diagonal: bool, unknown: bool = False
) -> Floats:
    """A checked copy of (..., origin, destination), with 0 on the diagonal unless it is wanted.

    NaN is let through if values may be `unknown`.
    """
    matched = match_cost(axes, value) if allowed is COST else axes.match(argument, value, PAIR, batch=True)
    values = np.array(floats(matched))
    if not diagonal:
        rows, columns = find_diagonal(axes)
        values[..., rows, columns] = 0.0
    known = np.where(np.isnan(values), 0.0, values) if unknown and np.isnan(values.min()) else values
    check_range(argument, floats(known), allowed, lambda index: axes.place(PAIR, index, values.shape))
    return values
