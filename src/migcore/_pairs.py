"""Reading matrices of origins by destinations, whose diagonal is usually not meant."""

from typing import Any

import numpy as np

from migcore._axes import PAIR, Axes
from migcore._checks import COST, Range, check_range, floats, is_sparse
from migcore.errors import InputError
from migcore.kernels.options import Floats

Cells = tuple[Any, Any]
NO_CELLS: Cells = np.arange(0), np.arange(0)


def find_diagonal(axes: Axes) -> Cells:
    """The rows and columns of the cells whose origin is their destination."""
    origins, destinations = axes["origin"], axes["destination"]
    square = origins.size == destinations.size
    if origins.labels is None or destinations.labels is None:
        return (np.arange(origins.size if square else 0),) * 2
    # Compared as text, because pandas reads numeric codes as numbers down the side but as text along the top.
    column_of = {str(label): j for j, label in enumerate(destinations.labels)}
    pairs = [(i, column_of[str(label)]) for i, label in enumerate(origins.labels) if str(label) in column_of]
    if square and not pairs:
        raise InputError(
            f"No origin ({axes.label('origin', 0)}, ...) has the label of a destination "
            f"({axes.label('destination', 0)}, ...), so the diagonal cannot be found. Label both alike, "
            "or pass diagonal=True if they really are different zones."
        )
    rows, columns = np.array(pairs, np.int64).reshape(-1, 2).T
    return rows, columns


def match_cost(axes: Axes, cost: Any) -> Any:
    if is_sparse(cost):
        raise InputError("cost is sparse, which would make each missing pair free. Pass a dense array.")
    return axes.match("cost", cost, PAIR, batch=True)


def read_pairs(axes: Axes, argument: str, value: Any, allowed: Range, diagonal: bool, unknown: bool = False) -> Floats:
    """A checked copy of (..., origin, destination), with 0 on the diagonal unless it is wanted.

    NaN is let through if values may be `unknown`.
    """
    matched = match_cost(axes, value) if allowed is COST else axes.match(argument, value, PAIR, batch=True)
    values = np.array(floats(matched))
    values[(..., *(NO_CELLS if diagonal else find_diagonal(axes)))] = 0.0
    known = np.where(np.isnan(values), 0.0, values) if unknown else values
    check_range(argument, floats(known), allowed, lambda index: axes.place(PAIR, index, values.shape))
    return values
