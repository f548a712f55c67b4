"""What a host asks of one step of a `Stepper`: targets, controls, net migrants and dwellings."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from migcore._arrays.checks import AMOUNT, FINITE, first_true, floats, safe_divide
from migcore._arrays.frames import count_axes
from migcore.cohorts._cohort_component.inputs import ByStep, Control
from migcore.cohorts._cohort_component.rules import Rules
from migcore.cohorts._engine.adjustments import NetMigrants
from migcore.cohorts._engine.classes import by_subgroup
from migcore.cohorts._engine.controls import Controls, Partition
from migcore.cohorts._engine.engine import Adjustment
from migcore.cohorts._engine.targets import HousingPlan, Targets
from migcore.errors import InputError
from migcore.kernels.options import Floats
from migcore.schedules._curve import FUNDAMENTAL, curve


@dataclass(frozen=True, repr=False, eq=False)
class Requests:
    """`targets` are (row, zone) as for `Targets`, and `households` by zone. Each has NaN where it is free.

    `net_migrants` are (class, cohort, zone), or None.
    """

    targets: Floats
    households: Floats
    controls: Mapping[Partition, Floats]
    net_migrants: Floats | None

    def adjustments(self, rules: Rules, step: int, year: float, people: Floats, headship: Floats) -> list[Adjustment]:
        """For the `step` that starts from these `people` and ends in a `year`. They are in the order of `project`'s."""

        def when(_: int) -> str:
            return f"in {year:g}"

        axes = rules.axes
        net_migrants = self.net_migrants
        has_plan = ~np.isnan(self.households)
        adjustments: list[Adjustment] = []
        if net_migrants is not None:
            adjustments.append(NetMigrants(axes, lambda _: net_migrants, step + 1))
        if has_plan.any():
            totals = np.vstack([np.where(has_plan, self.households, self.targets[0]), self.targets[1:]])
            weights = np.where(has_plan, headship, 1.0)
            newcomers = usual_migrants(people.sum(axis=2, keepdims=True), rules.width)
            adjustments.append(HousingPlan(axes, lambda _: totals, None, when, lambda _: weights, newcomers))
        elif not np.isnan(self.targets).all():
            adjustments.append(Targets(axes, lambda _: self.targets, None, when))
        if self.controls:
            adjustments.append(Controls({each: _always(totals) for each, totals in self.controls.items()}, when))
        return adjustments


def _always(totals: Floats) -> Callable[[int], Floats]:
    return lambda _: totals


def read_requests(
    rules: Rules,
    people: Floats,
    targets: object,
    controls: Control | Sequence[Control] | None,
    net_migration: object,
    dwellings: object,
    households_per_dwelling: object,
    usual_occupancy: Floats,
) -> Requests:
    """The arguments of `Stepper.step`. The `usual_occupancy` is for zones that have no households per dwelling."""
    axes = rules.axes
    listed = [] if controls is None else controls if isinstance(controls, Sequence) else [controls]
    for given in (targets, net_migration, dwellings, *(getattr(each, "totals", None) for each in listed)):
        if isinstance(given, ByStep):
            raise InputError("A step was given a ByStep, but takes one value at a time.", "Give this step's.")

    by_zone = rules.read_by_zone
    if households_per_dwelling is not None and dwellings is None:
        raise InputError("households_per_dwelling is given, but no dwellings are.")
    if households_per_dwelling is not None and _is_one_number("households_per_dwelling", households_per_dwelling):
        occupancy = axes.read("households_per_dwelling", households_per_dwelling, ["zone"], AMOUNT, shared=["zone"])
    else:
        occupancy = by_zone("households_per_dwelling", households_per_dwelling)
    households = by_zone("dwellings", dwellings) * np.where(np.isnan(occupancy), usual_occupancy, occupancy)
    of_people = rules.read_targets("targets", targets)
    if zone := first_true(~np.isnan(households + of_people[0])):
        raise InputError(f"There is both a target and dwellings at {axes.place(['zone'], zone)}.", "Keep one.")

    totals = {}
    for k, control in enumerate(listed):
        partition, read = rules.read_control(f"controls[{k}]", control)
        if (values := read(partition.name, control.totals)) is not None:
            totals[partition] = values
    return Requests(of_people, households, totals, _read_net_migrants(rules, net_migration, people))


def _is_one_number(argument: str, given: object) -> bool:
    return not isinstance(given, Mapping) and count_axes(argument, given) == 0


def _read_net_migrants(rules: Rules, given: object, people: Floats) -> Floats | None:
    if given is None:
        return None
    if _is_one_number("net_migration", given):
        raise InputError(
            "net_migration is one number, which does not say where they are.",
            "Give a mapping of some zones, a number for each zone, or an array of (sex, age, zone).",
        )
    axes = rules.axes
    given = rules.by_place("net_migration", _pairs_or_zones(given), 0.0)
    is_by_subgroup = "subgroup" in axes and count_axes("net_migration", given) == 2
    if is_by_subgroup:
        totals = axes.read("net_migration", given, ["subgroup", "zone"], FINITE)
        parts = zip(totals, by_subgroup(people, len(totals)), strict=True)
        return np.concatenate([own * usual_migrants(members, rules.width) for own, members in parts])
    if count_axes("net_migration", given) > 1:
        return rules.read_by_class("net_migration", "net_migration", given)
    return floats(axes.read("net_migration", given, ["zone"], FINITE) * usual_migrants(people, rules.width))


def _pairs_or_zones(given: object) -> object:
    if isinstance(given, Mapping) and len({isinstance(key, tuple) for key in given}) > 1:
        raise InputError("net_migration has both zones and pairs (subgroup, zone) as its keys.", "Use one kind.")
    return given


def usual_migrants(people: Floats, age_width: float) -> Floats:
    """(class, cohort, zone): each cohort's share of a zone's migrants, if its `people` move by the model schedule.

    That is the fundamental schedule of Rogers and Castro (1981). An empty zone takes the shares of all zones together.
    """
    cohorts = np.concatenate([people[:, :1], people[:, :-1]], axis=1)  # The newborn are as many as the youngest now.
    cohorts[:, -1] += people[:, -1]
    schedule = curve(floats(np.arange(people.shape[1]) * age_width), FUNDAMENTAL)[:, None]
    migrants = schedule * np.where(cohorts.any(axis=(0, 1)), cohorts, cohorts.sum(axis=2, keepdims=True) + 1e-9)
    return safe_divide(migrants, migrants.sum(axis=(0, 1)))
