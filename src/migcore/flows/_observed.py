"""Checking the flows and costs of a calibration, and settling which cells take part in it."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from migcore._axes import PAIR, Axes
from migcore._checks import AMOUNT, Index, Range, check_range, first_true, floats, number
from migcore.errors import InputError
from migcore.kernels.options import OK, Flags, Floats
from migcore.kernels.scans import first_outside

_COST = Range(0.0, math.inf, "A cost cannot be negative or NaN. Use inf for a pair that cannot be travelled.")


@dataclass(frozen=True)
class Costs:
    """The cells that can be travelled, and the terms (term, origin, destination), finite in every cell."""

    cells: Flags
    terms: Floats


@dataclass(frozen=True)
class Observed:
    """The cells whose flow is known and modelled, and the flows, which are 0 in all others."""

    cells: Flags
    flows: Floats
    complete: bool


def find_diagonal(axes: Axes) -> tuple[Any, Any]:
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


def read_costs(cost: Any, forms: tuple[str, ...], left_out: tuple[Any, Any], axes: Axes, item: Index) -> Costs:
    """Check one cost matrix, and make a term of it for each of `forms`: log c for "power", else c."""
    terms = np.empty((len(forms), *cost.shape))
    checked = terms[-1]
    checked[...] = floats(cost)
    checked[left_out] = 1.0
    cells = np.ones(cost.shape, np.bool_)
    cells[left_out] = False
    if first_outside(floats(checked).reshape(-1), math.ulp(0.0), AMOUNT.highest) != OK:
        check_range("cost", floats(checked), _COST, lambda index: axes.place(PAIR, item + index))
        if "power" in forms and (pair := first_true(checked == 0)):
            raise InputError(
                f"cost is 0 at {axes.place(PAIR, item + pair)}, where power decay is undefined. "
                "Give the pair a positive cost, or use decay='exponential'."
            )
        cells &= checked < math.inf
        checked[~cells] = 1.0
    for term, form in zip(terms, forms, strict=True):
        if form == "power":
            np.log(checked, out=term)
        elif term is not checked:
            term[...] = checked
    return Costs(cells, terms)


def read_flows(flows: Any, costs: Costs, left_out: tuple[Any, Any], axes: Axes, item: Index) -> Observed:
    """Check one flow matrix, and copy it."""
    counts = np.array(floats(flows))
    counts[left_out] = 0.0
    cells = costs.cells
    complete = first_outside(floats(counts).reshape(-1), AMOUNT.lowest, AMOUNT.highest) == OK
    if not complete:
        unobserved = np.isnan(counts)
        counts[unobserved] = 0.0
        check_range("flows", floats(counts), AMOUNT, lambda index: axes.place(PAIR, item + index))
        cells = cells & ~unobserved
    barred = costs.cells.size - np.count_nonzero(costs.cells) > len(left_out[0])
    if barred and (pair := first_true((counts > 0) & ~costs.cells)):
        raise InputError(
            f"flows is {number(counts[pair])} at {axes.place(PAIR, item + pair)}, whose cost is infinite. "
            "Give the pair a finite cost, or make its flow NaN to leave it out."
        )
    return Observed(cells, counts, complete)
