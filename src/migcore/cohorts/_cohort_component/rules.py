"""What stays the same throughout a projection: its axes, what its rates may be, and the order of events."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from migcore._arrays.axes import Axes, Axis
from migcore._arrays.checks import (
    AMOUNT,
    FINITE,
    PROBABILITY,
    Range,
    all_allowed,
    check_choice,
    check_range,
    first_true,
    floats,
    number,
    positive_number,
)
from migcore._arrays.labels import are_surely_ages, female_position, look_like_age_groups
from migcore.cohorts._cohort_component.inputs import COHORT
from migcore.cohorts._cohort_component.migration import Migration
from migcore.errors import InputError, warn
from migcore.kernels.cohorts.steps import Block, fill_births
from migcore.kernels.options import Floats

_OLDEST = 150
STEERING = "intensity", "attractiveness"
_ARRIVALS = Range(0.0, AMOUNT.highest, f"{AMOUNT.rule} Give a net loss in net_migration, or a rate in emigration.")
_FACTOR = Range(0.0, 1e6, "It is a factor, from 0 to a million, and 1 changes nothing.")

ARRAYS = {
    "population": (COHORT, AMOUNT),
    "survival": (COHORT, PROBABILITY),
    "emigration": (COHORT, PROBABILITY),
    "immigration": (COHORT, _ARRIVALS),
    "fertility": (COHORT[1:], AMOUNT),
    "intensity": (COHORT[2:], _FACTOR),
    "attractiveness": (COHORT[2:], _FACTOR),
    "net_migration": (COHORT, FINITE),
    "special": (COHORT, AMOUNT),
}
"""The axes and the range of each argument that is a plain array."""


class Rules:
    def __init__(self, axes: Axes, width: float, sex_ratio: float, open_age: str) -> None:
        self.axes = axes
        self.width = positive_number("age_width", width)
        sex_ratio = positive_number("sex_ratio", sex_ratio)
        check_choice("open_age", open_age, ("pooled", "replaced"))
        _check_population_axes(axes, self.width)
        self.pooled = open_age == "pooled"
        self.mothers = female_position("population", axes["sex"].labels)
        self.sex_shares = np.ones(1)
        if axes["sex"].size == 2:
            self.sex_shares = np.roll([1.0, sex_ratio], self.mothers) / (1 + sex_ratio)

    @property
    def plain_width(self) -> float:
        """An int if it is whole, so that years and ages are too."""
        return int(self.width) if self.width.is_integer() else self.width

    def read(self, name: str, argument: str, given: object) -> Floats:
        """One of `ARRAYS`, with every zone. It is a copy: a function of the step may reuse its array."""
        roles = ARRAYS[name][0]
        given = self.axes.fill_in(argument, given, "zone", 1.0) if name in STEERING else given
        unlisted = np.nan if name == "survival" else 0.0
        values = floats(self.axes.match(argument, given, roles, shared=roles, unlisted=unlisted))
        self.check(name, argument, values)
        copy = np.empty((*values.shape[:-1], self.axes["zone"].size))
        copy[...] = values
        return copy

    def check(self, name: str, argument: str, values: Floats) -> None:
        roles, allowed = ARRAYS[name]

        def check_part(part: Floats, allowed: Range, *first: int) -> None:
            check_range(
                argument, floats(part), allowed, lambda cell: self.axes.place(roles, first + cell, values.shape)
            )

        if name == "survival" and not self.pooled and values.shape[1] > 1:
            # What replaces the open group is a ratio to the group below, which may be above 1.
            check_part(values, AMOUNT)
            for sex, by_age in enumerate(values):
                check_part(by_age[:-1], allowed, sex)
        else:
            check_part(values, allowed)
        if name == "fertility" and (zone := first_true(values[0] > 0)):
            raise InputError(
                f"{argument} is {number(values[0][zone])} in the first age group at "
                f"{self.axes.place(['zone'], zone)}, and must be 0 there.",
                "Give a rate for every age group, with zeros outside the fertile ones.",
            )

    def carry(
        self,
        block: Block,
        step: int,
        fertility: Floats,
        migration: Migration,
        steering: Floats,
        before_births: Callable[[], None] | None = None,
        generations: Sequence[int] = (0,),
    ) -> None:
        """Fill in a block that starts at `step`. `fertility` is (step, age, zone), and `generations` their starts."""
        migration.steer(steering)
        migration.carry(block, (-block.population.shape[2], 0))
        if before_births:
            before_births()
        for born in pairwise([*generations, len(block.components)]):
            fill_births(block, born, fertility[:, None], self.mothers, self.width, self.sex_shares)
            migration.carry(block, born)
        if not (all_allowed(block.population[-1], FINITE) and all_allowed(block.components, FINITE)):
            last = step + len(block.components)
            raise InputError(f"The population has overflowed by step {last}.", "fertility must be births per woman.")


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
    check_widths(argument, axes["age"], width)
    ages = axes["age"].ages
    if ages is not None and ages[0] > 1 and are_surely_ages(axes["age"].labels):
        warn(f"The ages of {argument} start at {number(ages[0])}, and that group is taken to be the newborn's.")


def check_widths(argument: str, axis: Axis, width: float) -> None:
    """Ages of 0, 1, 2 and so on may be the groups' positions, unless they are text or nobody lives so long."""
    ages = axis.ages
    if ages is None or np.allclose(np.diff(ages), width):
        return
    cause = f"The ages of {argument} are {axis.labels[:4].tolist()} and so on, but age_width is {width:g}."
    if not (np.diff(ages) == 1).all() or look_like_age_groups(axis.labels):
        raise InputError(cause, "They must be in order, and age_width apart.")
    if ages[-1] * width > _OLDEST:
        warn(f"{cause} They are taken as the positions of groups that are so wide.")
