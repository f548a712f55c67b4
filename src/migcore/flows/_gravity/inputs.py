"""Checking the arguments of a calibration, and settling which cells take part in it."""

import math
import re
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from migcore._arrays.axes import PAIR, Axes
from migcore._arrays.batches import member
from migcore._arrays.checks import (
    AMOUNT,
    COST,
    POSITIVE,
    Index,
    Range,
    all_allowed,
    check_range,
    first_true,
    floats,
    number,
)
from migcore._arrays.pairs import Cells
from migcore._arrays.types import Numbers
from migcore._system.streams import Panels
from migcore.errors import InputError, warn
from migcore.flows._gravity.covariates import NONE, Covariates
from migcore.flows._gravity.form import Classes, Form, GivenMasses, Masses
from migcore.kernels.arithmetic.elementary import take_logs
from migcore.kernels.options import Flags, Floats

_CLASS = Range(0.0, 999.0, "A class is a whole number from 0 to 999.")
_LEAST_SENTINEL = 999
_GAP = 1000  # How many times any other cost a sentinel must be,
_STOCK_GAP = 20  # or one such as 9999.


@dataclass(frozen=True)
class Costs:
    """The cells that can be travelled, and the terms (term, origin, destination), finite in every cell.

    `sentinel` is a cost that seems to stand for "no route". Its cells are closed if it is `barred`. Any
    `covariates` are (covariate, origin, destination), and have `names`.
    """

    cells: Flags
    terms: Floats
    sentinel: float | None = None
    barred: bool = False
    covariates: Floats | None = None
    names: tuple[str, ...] = ()

    def warn_of_sentinel(self) -> None:
        if self.sentinel:
            warn(f"The cost {self.sentinel:.15g} looks like a mark for no route, so it is taken as infinite.")

    def beside(self, covariates: Covariates, item: Index) -> "Costs":
        if covariates.values is None:
            return self
        return replace(self, covariates=member(covariates.values, item, 3), names=covariates.names)

    def turned_covariates(self, form: Form) -> Floats:
        return NONE if self.covariates is None else np.asarray(form.turn(self.covariates))

    def within(self, classes: Classes, k: int) -> "Costs":
        return self if classes is None else replace(self, cells=self.cells & (classes == k))


@dataclass(frozen=True)
class Observed:
    """The cells whose flow is known and modelled, and the flows, which are 0 in all others.

    Where only mean costs were observed, they are the `centres` (row, term), and the flows stand in for the totals.
    """

    cells: Flags
    flows: Floats
    complete: bool
    centres: Floats | None = None

    def unobserved(self, costs: Costs) -> int:
        """How many pairs could be travelled, and have no known flow."""
        return 0 if self.complete else int(np.count_nonzero(costs.cells) - np.count_nonzero(self.cells))

    def within(self, classes: Classes, k: int) -> "Observed":
        if classes is None:
            return self
        return replace(self, cells=self.cells & (classes == k), flows=self.flows * (classes == k))


def _copy(source: Numbers | Panels, target: Floats) -> None:
    if isinstance(source, Panels):
        for first, rows in source:
            target[first : first + len(rows)] = rows
    else:
        target[...] = floats(source)


class BarredFlowError(InputError):
    """Somebody moved between a pair that cannot be travelled."""


def read_costs(
    cost: Numbers | Panels, form: Form, left_out: Cells, axes: Axes, item: Index, bar_sentinel: bool = True
) -> Costs:
    """Check one cost matrix, and make the form's terms of it. With `bar_sentinel`, a sentinel is infinite."""
    terms = form.empty(len(form.terms), *cost.shape)
    checked = terms[-1]
    _copy(cost, checked)
    checked[left_out] = 1.0
    cells = form.empty(*cost.shape, dtype=np.bool_)
    cells[...] = True
    cells[left_out] = False
    if not all_allowed(checked, POSITIVE):
        check_range("cost", floats(checked), COST, lambda index: axes.place(PAIR, item + index))
        if "power" in form.terms and (pair := first_true(checked == 0)):
            raise InputError(
                f"cost is 0 at {axes.place(PAIR, item + pair)}, where power decay is undefined.",
                "Give the pair a positive cost, or use decay='exponential'.",
            )
        cells &= checked < math.inf
        checked[~cells] = 1.0
    sentinel = _sentinel(checked, cells)
    if sentinel and bar_sentinel:
        cells &= checked != sentinel
        checked[~cells] = 1.0
    if "power" in form.terms:
        if len(terms) > 1:
            terms[0] = checked
        take_logs(terms[0].ravel("K"))
    return Costs(cells, terms, sentinel, bar_sentinel)


def _sentinel(costs: Floats, cells: Flags) -> float | None:
    """The highest cost, if it is far beyond all others: less far will do for a figure such as 9999 or a million."""
    highest = float(costs.max())
    if not highest.is_integer() or highest < _LEAST_SENTINEL:
        return None
    others = np.max(costs, where=cells & (costs < highest), initial=0.0)
    is_stock_figure = bool(re.fullmatch(r"9+0*|10+", f"{highest:.0f}"))
    return highest if others and highest >= others * (_STOCK_GAP if is_stock_figure else _GAP) else None


def read_flows(flows: Numbers | Panels, form: Form, costs: Costs, left_out: Cells, axes: Axes, item: Index) -> Observed:
    """Check one flow matrix, and copy it."""
    counts = form.empty(*flows.shape)
    _copy(flows, counts)
    counts[left_out] = 0.0
    cells = costs.cells
    complete = all_allowed(counts, AMOUNT)
    if not complete:
        unobserved = np.isnan(counts)
        counts[unobserved] = 0.0
        check_range("flows", floats(counts), AMOUNT, lambda index: axes.place(PAIR, item + index))
        cells = np.logical_and(cells, ~unobserved, out=form.empty(*flows.shape, dtype=np.bool_))
    barred = costs.cells.size - np.count_nonzero(costs.cells) > len(left_out[0])
    if barred and (pair := first_true((counts > 0) & ~costs.cells)):
        raise BarredFlowError(
            f"flows is {number(counts[pair])} at {axes.place(PAIR, item + pair)}, whose cost is infinite.",
            "Give the pair a finite cost, or make its flow NaN to leave it out.",
        )
    return Observed(cells, counts, complete)


def read_classes(classes: ArrayLike | None, left_out: Cells, axes: Axes) -> Classes:
    """Each pair's class, or None. Cells that are left out may hold anything."""
    if classes is None:
        return None
    values = np.array(floats(axes.match("classes", classes, PAIR)))
    values[left_out] = 0.0
    check_range("classes", floats(values), _CLASS, lambda index: axes.place(PAIR, index))
    if pair := first_true(values % 1 > 0):
        raise InputError(f"classes is {number(values[pair])} at {axes.place(PAIR, pair)}.", _CLASS.rule)
    return values.astype(np.int16)


def read_masses(form: Form, masses: GivenMasses, axes: Axes, earlier: Masses = (None, None)) -> Masses:
    """Private copies of the origins' and the destinations' masses, with None for a side that is constrained."""
    checked = []
    for side, given, default, constrained in zip(PAIR, masses, earlier, form.constrained, strict=True):
        mass = default if given is None else axes.read(f"{side}_mass", given, [side], AMOUNT, batch=True).copy()
        if mass is None and not constrained:
            raise InputError(
                f"With constraint={form.constraint!r} the {side}s' totals are modelled, which takes {side}_mass: "
                "their populations, for example."
            )
        checked.append(None if constrained else mass)
    return checked[0], checked[1]


def member_masses(masses: Masses, item: Index) -> Masses:
    origins, destinations = (None if mass is None else member(mass, item, 1) for mass in masses)
    return origins, destinations


def check_masses(form: Form, masses: Masses, flows: Floats, axes: Axes, item: Index) -> None:
    """Check one member's masses against its flows."""
    for axis, (side, mass, exponent) in enumerate(zip(PAIR, masses, form.exponents, strict=True)):
        if mass is None:
            continue
        totals = flows.sum(axis=1 - axis)
        if zone := first_true((mass == 0) & (totals > 0)):
            raise InputError(
                f"{side}_mass is 0 at {axes.place([side], item + zone)}, whose flows sum to {number(totals[zone])}.",
                "Give it a positive mass, or make its flows NaN to leave them out.",
            )
        if exponent is None and mass.any() and np.ptp(np.log(mass[mass > 0])) < 1e-9:
            raise InputError(
                f"{side}_mass is the same in every zone{axes.within(item)}, so its exponent cannot be estimated.",
                f"Fix it, as with {side}_exponent=1.",
            )
