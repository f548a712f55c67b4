"""The checked rates of one projection, applied a block of steps at a time."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from migcore._axes import Axes
from migcore._checks import (
    AMOUNT,
    FINITE,
    PROBABILITY,
    Range,
    check_choice,
    check_range,
    first_true,
    floats,
    number,
    positive_number,
)
from migcore.cohorts._inputs import COHORT, Digest, Series
from migcore.cohorts._migration import Migration, read_migration
from migcore.cohorts._projection import Store
from migcore.cohorts._shared import UNSTEERED
from migcore.errors import InputError
from migcore.kernels.cohorts import Block, fill_births
from migcore.kernels.options import OK, Floats
from migcore.kernels.scans import first_outside

_LONGEST_BLOCK = 32
_ARRIVALS = Range(0.0, AMOUNT.highest, f"{AMOUNT.rule} Give a net loss in net_migration, or a rate in emigration.")
_FACTOR = Range(0.0, 1e6, "It is a factor, from 0 to a million, and 1 changes nothing.")
_STEERING = "intensity", "attractiveness"


class Model:
    """`inputs` has each argument by name, as a `Series` of arrays."""

    def __init__(
        self,
        axes: Axes,
        steps: int,
        width: float,
        sex_ratio: float,
        open_age: str,
        rates: Mapping[str, Any],
        memory: int,
    ) -> None:
        self.axes, self.steps, self.width = axes, steps, positive_number("age_width", width)
        sex_ratio = positive_number("sex_ratio", sex_ratio)
        check_choice("open_age", open_age, ("pooled", "replaced"))
        _check_population_axes(axes, self.width)
        self.pooled, self.mothers = open_age == "pooled", _female_index(axes)
        self.sex_shares = np.ones(1)
        if axes["sex"].size == 2:
            self.sex_shares = np.roll([1.0, sex_ratio], self.mothers) / (1 + sex_ratio)
        self.inputs: dict[str, Series[Any]] = {}
        self.add("survival", rates["survival"], self.reader(COHORT, PROBABILITY) if self.pooled else self._read_ratios)
        self.add("emigration", rates["emigration"], self.reader(COHORT, PROBABILITY))
        self.add("immigration", rates["immigration"], self.reader(COHORT, _ARRIVALS))
        self.add("fertility", rates["fertility"], self._read_fertility)
        for name in _STEERING:
            if rates[name] is not None:
                self.add(name, rates[name], self._read_factors)
        self.migration: Series[Migration] = Series(
            "migration", rates["migration"], steps, partial(read_migration, axes=axes, memory=memory)
        )

    def add(self, name: str, given: Any, read: Callable[[str, Any], Any], spare: int = 0) -> None:
        self.inputs[name] = Series(name, given, self.steps + spare, read)

    def reader(self, roles: tuple[str, ...], allowed: Range) -> Callable[[str, Any], Floats]:
        return partial(self._read, roles, allowed)

    def _read(self, roles: tuple[str, ...], allowed: Range, argument: str, given: Any) -> Floats:
        values = self.axes.read(argument, given, roles, allowed, shared=roles)
        # A copy, because a function of the step may hand back the same array with new values.
        return np.broadcast_to(values, (*values.shape[:-1], self.axes["zone"].size)).copy()

    def _read_ratios(self, argument: str, given: Any) -> Floats:
        values = self._read(COHORT, AMOUNT, argument, given)
        closed = floats(values[:, :-1] if values.shape[1] > 1 else values)
        check_range(argument, closed, PROBABILITY, lambda index: self.axes.place(COHORT, index, values.shape))
        return values

    def _read_factors(self, argument: str, given: Any) -> Floats:
        return self._read(("zone",), _FACTOR, argument, self.axes.fill_in(argument, given, "zone", 1.0))

    def _read_fertility(self, argument: str, given: Any) -> Floats:
        values = self._read(COHORT[1:], AMOUNT, argument, given)
        if zone := first_true(values[0] > 0):
            raise InputError(
                f"{argument} is {number(values[0][zone])} in the first age group at {self.axes.place(['zone'], zone)}, "
                "and must be 0 there. Give a rate for every age group, with zeros outside the fertile ones."
            )
        return values[None]

    def start_digests(self, start: Floats) -> dict[str, Digest]:
        digests = {name: Digest() for name in ("population", *self.inputs, "migration")}
        digests["population"].add(start)
        for name, series in self.inputs.items():
            series.watch = digests[name].add
        self.migration.watch = lambda migration: migration.add_to(digests["migration"])
        return digests

    def steering(self, step: int, always: bool = False) -> Floats:
        """As the kernels take it."""
        if not (always or self.inputs.keys() & _STEERING):
            return UNSTEERED
        steering = np.ones((3, self.axes["zone"].size))
        for row, name in enumerate(_STEERING):
            if name in self.inputs:
                steering[row] = self.inputs[name].at(step)
        return steering

    def advance(self, store: Store, first: int) -> int:
        """Take as many steps from `first` as no child born in them can give birth in. Return the next step."""
        varies = self.migration.varies or any(self.inputs[name].varies for name in self.inputs.keys() & _STEERING)
        longest = 1 if varies else min(_LONGEST_BLOCK, self.axes["age"].size - 1, self.steps - first)
        fertility: list[Floats] = []
        while len(fertility) < longest:
            rate = self.inputs["fertility"].at(first + len(fertility))
            if rate[0, : len(fertility) + 1].any():
                break
            fertility.append(rate)
        last = first + len(fertility)

        def over_block(name: str) -> Floats:
            series = self.inputs[name]
            values = fertility if name == "fertility" else [series.at(step) for step in range(first, last)]
            return np.stack(np.broadcast_arrays(*values)) if series.varies and len(values) > 1 else values[0][None]

        survival, emigration, immigration = map(over_block, ("survival", "emigration", "immigration"))
        block = Block(*store.room(first, last), survival, emigration, immigration, self.pooled)
        self.carry(block, first, over_block("fertility"), self.steering(first))
        store.keep(first, last, block.population)
        return last

    def carry(
        self,
        block: Block,
        step: int,
        fertility: Floats,
        steering: Floats,
        before_births: Callable[[], None] | None = None,
    ) -> None:
        """Fill in a block that starts at `step`."""
        migration = self.migration.at(step)
        migration.steer(steering)
        migration.carry(block, newborn=False)
        if before_births:
            before_births()
        fill_births(block, fertility, self.mothers, self.width, self.sex_shares)
        migration.carry(block, newborn=True)
        if not (_is_finite(block.population[-1]) and _is_finite(block.components)):
            last = step + len(block.components)
            raise InputError(f"The population has overflowed by step {last}. fertility must be births per woman.")


def _is_finite(values: Floats) -> bool:
    return first_outside(floats(values).reshape(-1), FINITE.lowest, FINITE.highest) == OK


def _check_population_axes(axes: Axes, width: float) -> None:
    shape = tuple(axes[role].size for role in COHORT)
    if shape[0] > 2 or shape[1] < 2:
        raise InputError(
            f"population has shape {shape}, but needs the axes (sex, age, zone), with one or two sexes and at "
            "least two age groups."
        )
    check_ages("population", axes, width)


def check_ages(argument: str, axes: Axes, width: float) -> None:
    if axes["age"].size < 2:
        raise InputError(f"{argument} has one age group, and needs at least two.")
    ages = axes["age"].labels
    if ages is not None and ages.dtype.kind in "iuf":
        gaps = np.diff(floats(ages))
        if not (np.allclose(gaps, width) or (gaps == 1).all()):
            raise InputError(
                f"The ages of {argument} are {ages[:4].tolist()} and so on, but age_width is {width:g}. "
                "They must be in order, and age_width apart."
            )


def _female_index(axes: Axes) -> int:
    """Sex 0 is female, unless its label plainly says that it is not."""
    labels = axes["sex"].labels
    return int(labels is not None and len(labels) == 2 and str(labels[0]).lower() in {"m", "male", "males", "men"})
