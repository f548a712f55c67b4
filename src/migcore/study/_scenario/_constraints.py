"""A scenario's sections on particular zones and people, for each year, and the adjustments that meet them in a step.

An array by year starts with the year after the base, and runs to the end of the last step.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial

import numpy as np

from migcore._arrays.checks import safe_divide, some
from migcore.cohorts._engine.adjustments import NetMigrants, NetMigrantsOfAllSubgroups, SpecialPopulation
from migcore.cohorts._engine.controls import Controls, Partition, meet_controls
from migcore.cohorts._engine.engine import Adjustment, Step, TakeStep
from migcore.cohorts._engine.targets import HousingPlan, Targets
from migcore.cohorts._engine.whole_people import in_whole_people
from migcore.errors import InputError
from migcore.kernels.options import Flags, Floats, Integers
from migcore.study._assumptions import Assumptions
from migcore.study._config import NetMigration, Scenario
from migcore.study._rates._exposure import interpolate
from migcore.study._rates._given import GivenRates
from migcore.study._rates._international import net_migrants
from migcore.study._rates._rates import Rates
from migcore.study._scenario._housing import Housing
from migcore.study._scenario._interpolation import carried_forward, straight_line, with_cohort_waves
from migcore.study._scenario._net_migration import MeetNetMigration, StatedNetMigration
from migcore.study._scenario._paths import MOST_ZONES_IN_WORDS, position_of
from migcore.study._tables._population import Base
from migcore.study._tables._scenario_tables import ControlTotals, ScenarioTables

_BASE_YEAR_GAP = 0.005  # Beyond this, a control is on another basis than the study, and not merely rounded.


@dataclass(frozen=True, repr=False, eq=False)
class Constraints:
    """What a scenario adds to the rates of a `base`.

    `controls` are each (year, sex, band, group) and `targets` (year, row, zone), with NaN where they are free. The rows
    are everybody and then each subgroup. A zone with `housing` has targets for its households. `special` people and
    `net_migrants` are for the calendar years that list them. The net migrants are a whole step's at that year's level,
    by cohort, and so are each step's `further_migrants`, which are a forecast's damping or a host's own. Both may be by
    sex alone, for all subgroups together. They are added to each zone's own, but for any that the scenario's `stated`
    net migration replaces. If there are to be `whole_people`, the special population is rounded. A forecast's
    `composition` divides each cell among its subgroups.
    """

    base: Base
    controls: Mapping[Partition, Floats] = field(default_factory=dict)
    targets: Floats | None = None
    housing: Housing | None = None
    special: Mapping[int, Floats] | None = None
    net_migrants: Mapping[int, Floats] | None = None
    further_migrants: Sequence[Floats] | None = None
    stated: StatedNetMigration | None = None
    whole_people: bool = False
    composition: Adjustment | None = None

    @property
    def fixes_totals(self) -> bool:
        return bool(self.controls) or self.targets is not None

    def years_of(self, step: int) -> range:
        """The calendar years that end in a step."""
        start = self.base.year + step * self.base.age_width
        return range(start + 1, start + self.base.age_width + 1)

    def special_in(self, year: int) -> Floats:
        people = interpolate(self.special, year) if self.special else np.zeros((1, 1, 1))
        return in_whole_people(people) if self.whole_people else people

    def controls_in(self, year: int) -> list[tuple[Partition, Floats]]:
        every = [(partition, totals[year - self.base.year - 1]) for partition, totals in self.controls.items()]
        return [(partition, totals) for partition, totals in every if not np.isnan(totals).all()]

    def targets_in(self, year: int) -> Floats:
        if self.targets is None:
            return np.asarray(no_targets(self.base, 1)[0])
        return np.asarray(self.targets[year - self.base.year - 1])

    def net_migrants_in(self, step: int) -> Floats:
        """(year, sex, cohort, zone): those of the scenario's file, in each year of a step."""
        assert self.net_migrants
        return np.array([interpolate(self.net_migrants, year) for year in self.years_of(step)]) / self.base.age_width

    def free_zones(self, step: int) -> Flags:
        """Those with no target in a step."""
        return np.asarray(np.isnan(self.targets_in(self.years_of(step)[0])).all(axis=0))

    def adjustments(self, steps: int) -> list[Adjustment]:
        """For one projection, outermost first. Controls are inside targets, so that a step ends by meeting both."""
        base = self.base
        width = base.age_width
        adjustments: list[Adjustment] = []
        if self.net_migrants or self.further_migrants:
            adjustments.append(NetMigrants(base.class_axes, partial(self._added, like=base.by_class), steps))
        if self.stated:
            adjustments.append(
                MeetNetMigration(self.stated, self.years_of, self._of_file, self.free_zones, self._special_at_end)
            )
        if self.special:
            adjustments.append(
                SpecialPopulation(base.class_axes, lambda step: self.special_in(base.year + step * width))
            )
        if self.targets is not None:
            adjustments.append(self._targets(self.targets))
        if self.controls:
            at_ends = {each: totals[width - 1 :: width].__getitem__ for each, totals in self.controls.items()}
            adjustments += [Controls(at_ends, self._when), ControlsWithinSteps(self)]
        if self.composition:
            adjustments.append(self.composition)
        kinds = [*(self.net_migrants or {}).values(), *(self.further_migrants or ())]
        if any(len(each) < len(base.by_class) for each in kinds):
            adjustments.append(NetMigrantsOfAllSubgroups(partial(self._added, like=base.population)))
        return adjustments

    def _when(self, step: int) -> str:
        return f"in {self.years_of(step)[-1]}"

    def _of_file(self, step: int) -> Floats:
        return np.asarray(self.net_migrants_in(step).sum(axis=0)) if self.net_migrants else np.zeros((1, 1, 1))

    def _special_at_end(self, step: int) -> Floats:
        return self.special_in(self.years_of(step)[-1])

    def _added(self, step: int, like: Floats) -> Floats:
        """Those of a step's net migrants that are by class, or those that are by sex alone, as `like` is."""
        kinds = [self._of_file(step) * (~self.stated.is_replaced if self.stated else 1)]
        kinds += [self.further_migrants[step]] if self.further_migrants else []
        return np.asarray(sum((each for each in kinds if len(each) == len(like)), np.zeros_like(like)))

    def _targets(self, targets: Floats) -> Targets:
        """A step aims at a zone's last target in it. A zone's targets have no gaps: once it is free it stays so."""
        width = self.base.age_width
        by_step = targets.reshape(-1, width, *targets.shape[1:])
        years_fixed = (~np.isnan(by_step)).sum(axis=1)
        last = np.take_along_axis(by_step, np.maximum(years_fixed - 1, 0)[:, None], axis=1)[:, 0]
        arguments = self.base.class_axes, last.__getitem__, (1 - years_fixed / width) * (years_fixed > 0), self._when
        if self.housing is None:
            return Targets(*arguments)
        housing = self.housing
        weights_after = lru_cache(2)(lambda steps_taken: housing.weights(self.base.year + steps_taken * width))
        return HousingPlan(*arguments, weights_after, housing.newcomers)


@dataclass(frozen=True, repr=False, eq=False)
class ControlsWithinSteps:
    """An adjustment that carries a control for a year within a step on to the step's end.

    The people of that year are scaled to it, and the same cohorts keep that scale until the step ends. To solve for the
    end at which the year would meet the control by interpolation would be unstable: a control one year into a step of
    five would move the end five times as far, and the next control would have to undo that.
    """

    constraints: Constraints

    def apply(self, step: Step, take: TakeStep) -> None:
        take(step)
        years = self.constraints.years_of(step.index)
        due = self._last_controls(years)
        if not any(due):
            return
        line = straight_line(step.start, step.end, len(years))
        factors = np.ones_like(step.end)
        between = with_cohort_waves(line, step.start, step.end, self.constraints.base.subgroup_count)
        for year, controls, free in zip(years, due, between, strict=False):
            if controls:
                people = free * factors
                meet_controls(people, self.constraints.special_in(year), controls, f"in {year}")
                factors = safe_divide(people, free, factors)
            factors = carried_forward(factors, 1 / len(years))
        step.record("adjustment", step.end * (factors - 1))
        step.end[...] *= factors

    def _last_controls(self, years: range) -> list[list[tuple[Partition, Floats]]]:
        """For each year but the last: those of its totals that no later year of the step has too."""
        due: list[list[tuple[Partition, Floats]]] = [[] for _ in years[:-1]]
        first = years[0] - self.constraints.base.year - 1
        for partition, by_year in self.constraints.controls.items():
            totals = by_year[first : first + len(years)]
            for k, controls in enumerate(due):
                last = np.where(np.isnan(totals[k + 1 :]).all(axis=0), totals[k], np.nan)
                if not np.isnan(last).all():
                    controls.append((partition, last))
        return due


def scenario_constraints(
    rates: Rates | GivenRates, scenario: Scenario, tables: ScenarioTables, years: Integers, assumptions: Assumptions
) -> Constraints:
    base = rates.base
    controls = {}
    for totals in tables.controls:
        partition = Partition(
            totals.path.name, base.class_axes, base.age_width, totals.ages, totals.groups, totals.by_subgroup
        )
        controls[partition] = totals.in_years(years)
        _describe_control(totals, partition, base, years, assumptions)
    targets = _targets(base, scenario, years, assumptions)
    net_migration = None
    if tables.net_migrants:
        file = next(iter(tables.net_migrants.values())).path.name
        if scenario.net_migration.replace:
            assumptions.add("net_migration_replaced", file=file, zones=base.listing(tables.lists_net_migrants))
        elif isinstance(rates, GivenRates):
            assumptions.add("net_migration_twice", file=file)
        else:
            assumptions.add("net_migration", file=file)
        net_migration = {year: net_migrants(counts, base, assumptions) for year, counts in tables.net_migrants.items()}
    special = tables.special.by_class if tables.special else None
    stated = _stated_net_migration(rates, scenario.net_migration, tables, years, assumptions)
    return Constraints(base, controls, targets, special=special, net_migrants=net_migration, stated=stated)


def _stated_net_migration(
    rates: Rates | GivenRates, given: NetMigration, tables: ScenarioTables, years: Integers, assumptions: Assumptions
) -> StatedNetMigration | None:
    if not (given.replace or given.total):
        return None
    base = rates.base
    step = rates.step
    came = step.immigrants.arrived / base.age_width
    left = (step.remaining * np.expm1(step.emigration_hazard) + step.immigrants.emigrated) / base.age_width
    totals = None
    if given.total:
        own = float(came.sum() - left.sum())
        totals = given.total.at(years, base.year, own)
        assumptions.add("net_migration_total", own=own, first=totals[0], last=totals[-1])
    counts = next(iter(tables.net_migrants.values()), None)
    has_axis = (False, False) if counts is None else (len(counts.values) == 2, counts.ages is not None)
    pooled = tuple(axis for axis, has in enumerate(has_axis) if not has)
    is_by_subgroup = counts is not None and counts.by_subgroup is not None
    return StatedNetMigration(
        base, totals, tables.lists_net_migrants & given.replace, pooled, came + left, is_by_subgroup
    )


def refuse_conflicts(constraints: Constraints, step: int = 0) -> None:
    if constraints.stated and (both := constraints.stated.is_replaced & ~constraints.free_zones(step)).any():
        zone = constraints.base.zones[both][0]
        raise InputError(
            f"Zone {zone} has both a target or a housing plan and net migrants that replace its own.", "Keep one."
        )


def led_by_housing(constraints: Constraints, housing: Housing) -> Constraints:
    """With targets for the planned households, beside any for people."""
    base = constraints.base
    targets = no_targets(base, len(housing.totals)) if constraints.targets is None else constraints.targets.copy()
    if (both := housing.is_planned & ~np.isnan(targets[0, 0])).any():
        raise InputError(f"Zone {base.zones[both][0]} has both a target and dwellings in {base.year + 1}.", "Keep one.")
    targets[:, 0] = np.where(housing.is_planned, housing.totals, targets[:, 0])
    return replace(constraints, targets=targets, housing=housing)


def no_targets(base: Base, years: int) -> Floats:
    return np.full((years, 1 + len(base.subgroups), len(base.zones)), np.nan)


def _targets(base: Base, scenario: Scenario, years: Integers, assumptions: Assumptions) -> Floats | None:
    rows = [
        ("", base, scenario),
        *((name, part, scenario.subgroups.get(name)) for name, part in base.subgroups.items()),
    ]
    totals = no_targets(base, len(years))
    has_targets = False
    for row, (name, part, own) in enumerate(rows):
        if not (own and own.targets):
            continue
        has_targets = True
        own_assumptions = Assumptions()
        for count, (zone, path) in enumerate(own.targets.items()):
            position = position_of(zone, path, base)
            last_year = max(year or np.inf for year in path.points)
            start = part.population[..., position].sum()
            line = path.at(years, base.year, start)
            if count < MOST_ZONES_IN_WORDS:
                own_assumptions.add("target", zone=zone, course=path.in_words(base.year, start))
            totals[:, row, position] = np.where(years <= last_year, line, np.nan)
            if last_year == base.year:
                own_assumptions.add("no_effect", what=f"The target for {zone}", reason="it is for the base year alone")
        if others := list(own.targets)[MOST_ZONES_IN_WORDS:]:
            own_assumptions.add("more_targets", zones=some(others, 5))
        assumptions += [note.about(name) for note in own_assumptions]
    return totals if has_targets else None


def _describe_control(
    totals: ControlTotals, partition: Partition, base: Base, years: Integers, assumptions: Assumptions
) -> None:
    file = totals.path.name
    listed = [year for year in totals.by_year if year > base.year]
    used = [year for year in listed if year <= years[-1]]
    if not (listed if totals.is_smooth else used):
        raise InputError(
            f"{totals.path} has none of the years that are projected, {years[0]} to {years[-1]}.",
            f"It has {some(totals.by_year, 6)}.",
        )
    if totals.is_smooth:
        assumptions.add("smooth_control", file=file, years=some(listed, 6))
    elif used == list(range(base.year + 1, used[-1] + 1)):
        assumptions.add("control", file=file, years=some(used, 6))
    else:
        assumptions.add("control_with_gaps", file=file, years=some(used, 6))
    if past := [year for year in totals.by_year if year <= base.year]:
        assumptions.add("control_too_early", file=file, years=some(past, 4))
    if base.year in past:
        stated = totals.by_year[base.year]
        gap = safe_divide(np.nansum(stated), partition.sums(base.by_class, stated)[~np.isnan(stated)].sum()) - 1
        if abs(gap) > _BASE_YEAR_GAP and not np.isnan(stated).all():
            assumptions.add("control_off_base", file=file, year=base.year, gap=gap)
