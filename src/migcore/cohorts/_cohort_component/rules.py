"""What stays the same throughout a projection: its axes, and what its rates may be."""

from collections.abc import Callable, Hashable, Mapping
from functools import partial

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
from migcore._arrays.frames import keyed
from migcore._arrays.labels import are_surely_ages, female_position, look_like_age_groups
from migcore.cohorts._cohort_component.inputs import Control
from migcore.cohorts._cohort_component.subgroups import has_subgroup_axis
from migcore.cohorts._engine.classes import COHORT, as_classes, count_subgroups
from migcore.cohorts._engine.controls import Partition
from migcore.cohorts._engine.rates import Migration, StepRates, children_by_sex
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
"""The axes and the range of each argument that is a plain array. With subgroups, any may have that axis in front."""


class Rules:
    def __init__(self, axes: Axes, width: float, sex_ratio: float, open_age: str) -> None:
        self.axes = axes
        self.width = positive_number("age_width", width)
        self.sex_ratio = positive_number("sex_ratio", sex_ratio)
        check_choice("open_age", open_age, ("pooled", "replaced"))
        _check_population_axes(axes, self.width)
        self.pooled = open_age == "pooled"
        women = female_position("population", axes["sex"].labels)
        self._children_by_sex = children_by_sex(axes["sex"].size, self.sex_ratio, women)

    @property
    def plain_width(self) -> float:
        """An int if it is whole, so that years and ages are too."""
        return int(self.width) if self.width.is_integer() else self.width

    def roles_of(self, name: str) -> tuple[str, ...]:
        return ("subgroup",) * ("subgroup" in self.axes) + ARRAYS[name][0]

    def read(self, name: str, argument: str, given: object) -> Floats:
        """One of `ARRAYS`, with all its roles and every zone.

        It is a copy: a function of the step may reuse its own.
        """
        roles = ARRAYS[name][0]
        given = self.by_place(argument, given, 1.0) if name in FACTORS else given
        if has_subgroup_axis(self.axes, argument, given, len(roles)):
            roles = self.roles_of(name)
        unlisted = np.nan if name == "survival" else 0.0
        values = floats(self.axes.match(argument, given, roles, shared=roles, unlisted=unlisted))
        values = values[(None,) * (len(self.roles_of(name)) - len(roles))]
        self.check(name, argument, values)
        copy = np.empty((*values.shape[:-1], self.axes["zone"].size))
        copy[...] = values
        return copy

    def by_class(self, name: str, values: Floats) -> Floats:
        """One of `ARRAYS` that has been read, as (class, age, zone). The first two may be shared."""
        if "subgroup" not in self.axes:
            return values[(None,) * (3 - values.ndim)]
        return as_classes(values[(slice(None), *(None,) * (4 - values.ndim))], self.axes)

    def read_by_class(self, name: str, argument: str, given: object) -> Floats:
        """Counts of people with no axis of subgroups would stand in every one, so they are refused."""
        values = self.read(name, argument, given)
        if name in ("net_migration", "special") and values.any() and len(values) < count_subgroups(self.axes):
            raise InputError(f"{argument} counts people, and does not say in which subgroup.", "Give it that axis.")
        return self.by_class(name, values)

    def by_place(self, argument: str, given: object, default: float) -> object:
        """An array for a mapping of some zones, or of some pairs (subgroup, zone). Anything else stays as it is."""
        for_all, for_one = self._split(given)
        if not for_one:
            return self.axes.fill_in(argument, given, "zone", default)
        values = np.array([self.axes.fill_in(argument, for_all, "zone", default)] * count_subgroups(self.axes), float)
        for (subgroup, zone), value in for_one.items():
            values[self.position("subgroup", argument, subgroup), self.position("zone", argument, zone)] = value
        return values

    def _split(self, given: object) -> tuple[dict[Hashable, float], dict[tuple[Hashable, Hashable], float]]:
        if not (isinstance(given, Mapping) and "subgroup" in self.axes):
            return {}, {}
        pairs = {key: value for key, value in given.items() if isinstance(key, tuple) and len(key) == 2}
        return {key: value for key, value in given.items() if key not in pairs}, pairs

    def position(self, role: str, argument: str, label: Hashable) -> int:
        return int(np.argmax(self.axes.fill_in(argument, {label: 1.0}, role, 0.0)))

    def read_by_zone(self, argument: str, given: object, roles: tuple[str, ...] = ("zone",)) -> Floats:
        """With NaN for a zone that is left out."""
        by_zone = self.by_place(argument, {} if given is None else given, np.nan)
        totals = np.array(floats(self.axes.match(argument, by_zone, roles)))
        known = floats(np.where(np.isnan(totals), 0.0, totals))
        check_range(argument, known, AMOUNT, lambda index: self.axes.place(roles, index))
        return totals

    def read_targets(self, argument: str, given: object) -> Floats:
        """(row, zone), as `Targets` takes them."""
        for_all, for_one = self._split(given)
        if for_one or (not isinstance(given, Mapping | None) and has_subgroup_axis(self.axes, argument, given, 1)):
            of_each = self.read_by_zone(argument, for_one or keyed(argument, given), ("subgroup", "zone"))
            return np.vstack([self.read_by_zone(argument, for_all), of_each])
        of_all = self.read_by_zone(argument, given)
        return np.vstack(
            [of_all, np.full((count_subgroups(self.axes) * ("subgroup" in self.axes), len(of_all)), np.nan)]
        )

    def read_control(self, name: str, control: object) -> tuple[Partition, Callable[[str, object], Floats | None]]:
        """Its partition, and the function that reads its totals."""
        if not isinstance(control, Control):
            raise InputError(f"{name} is a {type(control).__name__}.", "Wrap its totals in migcore.Control.")
        subgroup = None
        if control.subgroup is not None:
            if "subgroup" not in self.axes:
                raise InputError(f"{name} is for the subgroup {control.subgroup!r}, and population has no subgroups.")
            subgroup = self.position("subgroup", name, control.subgroup)
        partition = Partition(name, self.axes, self.width, control.bands, control.groups, subgroup is not None)
        return partition, partial(partition.read, subgroup=subgroup)

    def check(self, name: str, argument: str, values: Floats) -> None:
        roles, allowed = self.roles_of(name), ARRAYS[name][1]

        def check_part(part: Floats, allowed: Range, *first: int) -> None:
            check_range(
                argument, floats(part), allowed, lambda cell: self.axes.place(roles, first + cell, values.shape)
            )

        if name == "survival" and not self.pooled and values.shape[-2] > 1:
            # What replaces the open group is a ratio to the group below, which may be above 1.
            check_part(values, AMOUNT)
            for first in np.ndindex(values.shape[:-2]):
                check_part(values[first][:-1], allowed, *first)
        else:
            check_part(values, allowed)
        if name == "fertility" and (zone := first_true(values[..., 0, :] > 0)):
            raise InputError(
                f"{argument} is {number(values[..., 0, :][zone])} in the first age group at "
                f"{self.axes.place([role for role in roles if role != 'age'], zone)}, and must be 0 there.",
                "Give a rate for every age group, with zeros outside the fertile ones.",
            )

    def child_classes(self, child_subgroup: Floats | None) -> Floats:
        """By default a child is in its mother's subgroup."""
        if "subgroup" not in self.axes:
            return self._children_by_sex
        same = np.eye(count_subgroups(self.axes))
        return np.asarray(np.kron(same if child_subgroup is None else child_subgroup, self._children_by_sex))

    def step_rates(
        self,
        arrays: Mapping[str, Floats],
        dying: Floats,
        migration: Migration,
        transitions: Floats | None = None,
        child_subgroup: Floats | None = None,
    ) -> StepRates:
        """From `arrays` by class, and 1 less their survival. Each may have an axis of steps in front."""
        return StepRates(
            dying=dying,
            emigrating=arrays["emigration"],
            fertility=arrays["fertility"],
            child_classes=self.child_classes(child_subgroup),
            step_years=self.width,
            immigrants=arrays["immigration"],
            migration=migration,
            pools_open_group=self.pooled,
            transitions=transitions,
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
