"""What stays the same throughout a projection: its axes, and what its rates may be."""

from collections.abc import Mapping

import numpy as np

from migcore._arrays.axes import Axes, Axis
from migcore._arrays.checks import (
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
from migcore._arrays.labels import are_surely_ages, female_position, look_like_age_groups
from migcore.cohorts._cohort_component.inputs import Control
from migcore.cohorts._engine.controls import Partition
from migcore.cohorts._engine.rates import Migration, StepRates, children_by_sex
from migcore.cohorts._engine.sinks import COHORT
from migcore.errors import InputError, warn
from migcore.kernels.options import Floats

_OLDEST = 150
RATES = "survival", "emigration", "immigration", "fertility"
FACTORS = "intensity", "attractiveness"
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
    "headship": (COHORT, PROBABILITY),
}
"""The axes and the range of each argument that is a plain array."""


class Rules:
    def __init__(self, axes: Axes, width: float, sex_ratio: float, open_age: str) -> None:
        self.axes = axes
        self.width = positive_number("age_width", width)
        self.sex_ratio = positive_number("sex_ratio", sex_ratio)
        check_choice("open_age", open_age, ("pooled", "replaced"))
        _check_population_axes(axes, self.width)
        self.pooled = open_age == "pooled"
        women = female_position("population", axes["sex"].labels)
        self.child_classes = children_by_sex(axes["sex"].size, self.sex_ratio, women)

    @property
    def plain_width(self) -> float:
        """An int if it is whole, so that years and ages are too."""
        return int(self.width) if self.width.is_integer() else self.width

    def read(self, name: str, argument: str, given: object) -> Floats:
        """One of `ARRAYS`, with every zone. It is a copy: a function of the step may reuse its array."""
        roles = ARRAYS[name][0]
        given = self.axes.fill_in(argument, given, "zone", 1.0) if name in FACTORS else given
        unlisted = np.nan if name == "survival" else 0.0
        values = floats(self.axes.match(argument, given, roles, shared=roles, unlisted=unlisted))
        self.check(name, argument, values)
        copy = np.empty((*values.shape[:-1], self.axes["zone"].size))
        copy[...] = values
        return copy

    def read_targets(self, argument: str, given: object) -> Floats | None:
        """(zone), with NaN for a free zone."""
        if given is None:
            return None
        by_zone = self.axes.fill_in(argument, given, "zone", np.nan)
        totals = np.array(floats(self.axes.match(argument, by_zone, ["zone"])))
        known = floats(np.where(np.isnan(totals), 0.0, totals))
        check_range(argument, known, AMOUNT, lambda index: self.axes.place(["zone"], index))
        return totals

    def partition_of(self, name: str, control: object) -> Partition:
        if not isinstance(control, Control):
            raise InputError(f"{name} is a {type(control).__name__}.", "Wrap its totals in migcore.Control.")
        return Partition(name, self.axes, self.width, control.bands, control.groups)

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

    def step_rates(self, arrays: Mapping[str, Floats], dying: Floats, migration: Migration) -> StepRates:
        """From `arrays` that have been read, and 1 less their survival. Each may have an axis of steps in front."""
        return StepRates(
            dying=dying,
            emigrating=arrays["emigration"],
            fertility=arrays["fertility"][..., None, :, :],
            child_classes=self.child_classes,
            step_years=self.width,
            immigrants=arrays["immigration"],
            migration=migration,
            pools_open_group=self.pooled,
        )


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
