"""A scenario's sections on particular zones and people."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from migcore._arrays.checks import first_true, per, some
from migcore.cohorts._engine.adjustments import NetMigrants, SpecialPopulation
from migcore.cohorts._engine.controls import Controls, Partition
from migcore.cohorts._engine.engine import Adjustment
from migcore.cohorts._engine.targets import HousingPlan, Targets
from migcore.errors import InputError
from migcore.kernels.options import Floats, Integers
from migcore.study._assumptions import Assumptions
from migcore.study._config import Scenario
from migcore.study._config_values import Trajectory
from migcore.study._rates._ages import migration_schedule
from migcore.study._rates._exposure import interpolate
from migcore.study._rates._given import GivenRates
from migcore.study._rates._international import net_migrants
from migcore.study._rates._rates import Rates
from migcore.study._scenario._housing import Households
from migcore.study._scenario._paths import position_of
from migcore.study._tables._population import Base
from migcore.study._tables._scenario_tables import ControlTotals, ScenarioTables


@dataclass(frozen=True, repr=False, eq=False)
class Constraints:
    """What a scenario adds to its rates, step by step.

    `controls` are each (step, sex, band, group) and `targets` (step, zone), with NaN where they are free. `special` and
    `net_migrants` are functions of the step. If some targets are of households, `housing` makes their adjustment.
    """

    controls: Mapping[Partition, Floats] = field(default_factory=dict)
    targets: Floats | None = None
    special: Callable[[int], Floats] | None = None
    net_migrants: Callable[[int], Floats] | None = None
    housing: Callable[[], HousingPlan] | None = None

    def adjustments(self, base: Base, steps: int) -> list[Adjustment]:
        """For one projection, outermost first. Controls are inside targets, so that a step ends by meeting both."""
        adjustments: list[Adjustment] = []
        if self.net_migrants:
            adjustments.append(NetMigrants(base.axes, self.net_migrants, steps))
        if self.special:
            adjustments.append(SpecialPopulation(base.axes, self.special))
        if self.targets is not None:
            adjustments.append(self.housing() if self.housing else Targets(base.axes, self.targets.__getitem__))
        if self.controls:
            adjustments.append(Controls({partition: path.__getitem__ for partition, path in self.controls.items()}))
        return adjustments


def scenario_constraints(
    base: Base, scenario: Scenario, tables: ScenarioTables, steps: int, assumptions: Assumptions
) -> Constraints:
    dates = base.year + np.arange(steps + 1) * base.age_width
    middles = np.asarray(dates[1:] - base.age_width / 2, np.float64)
    controls = {}
    for k, totals in enumerate(tables.controls):
        partition = Partition(f"controls[{k}]", base.axes, base.age_width, totals.ages, totals.groups)
        controls[partition] = _control(totals, dates[1:], assumptions)
    targets = special = net_migration = None
    if scenario.targets:
        assumptions.add("targets", zones=some(scenario.targets, 5))
        targets = _targets(base, scenario.targets, dates)
    if tables.special:
        special = partial(_on_date, tables.special.by_year, dates)
    if tables.net_migrants:
        file = next(iter(tables.net_migrants.values())).path.name
        assumptions.add("net_migration", file=file)
        by_year = {year: net_migrants(counts, base, assumptions) for year, counts in tables.net_migrants.items()}
        net_migration = partial(_on_date, by_year, middles)
    return Constraints(controls, targets, special, net_migration)


def led_by_housing(
    constraints: Constraints, planned: Floats, households: Households, rates: Rates | GivenRates, ends: Integers
) -> Constraints:
    """With targets for the `planned` households (step, zone), beside any for people."""
    base = rates.base
    of_people = np.full_like(planned, np.nan) if constraints.targets is None else constraints.targets
    is_planned = ~np.isnan(planned)
    if both := first_true(is_planned & ~np.isnan(of_people)):
        raise InputError(f"Zone {base.zones[both[1]]} has both a target and dwellings in {ends[both[0]]}.", "Keep one.")
    special = np.array([households.of_special(year) * np.ones(len(base.zones)) for year in ends])
    totals = np.where(is_planned, planned + special, of_people)
    weights = [np.where(own, households.rates(year), 1.0) for own, year in zip(is_planned, ends, strict=True)]
    schedule = migration_schedule(base.ages.astype(np.float64))[:, None] * base.population.sum(axis=2, keepdims=True)
    newcomers = rates.step.arrivals + rates.step.immigrants.at_end + 1e-12 * schedule
    newcomers = per(newcomers, newcomers.sum(axis=(0, 1)))
    housing = partial(HousingPlan, base.axes, totals, weights, newcomers, ends)
    return replace(constraints, targets=totals, housing=housing)


def _targets(base: Base, paths: Mapping[str, Trajectory], dates: Integers) -> Floats:
    totals = np.full((len(dates) - 1, len(base.zones)), np.nan)
    for zone, path in paths.items():
        position = position_of(zone, path, base)
        last_year = max(year or np.inf for year in path.points)
        line = path.at(dates[1:].astype(float), base.year, base.population[..., position].sum())
        totals[:, position] = np.where(dates[:-1] < last_year, line, np.nan)
    return totals


def _on_date(by_year: Mapping[int, Floats], dates: Floats | Integers, step: int) -> Floats:
    return interpolate(by_year, float(dates[step]))


def _control(totals: ControlTotals, ends: Integers, assumptions: Assumptions) -> Floats:
    """`ends` are the years in which the steps end."""
    used = [year for year in ends.tolist() if year in totals.by_year]
    if not used:
        raise InputError(f"{totals.path} has none of the years in which a step ends: {some(ends, 4)}.")
    assumptions.add("control", file=totals.path.name, years=some(used, 4))
    free = np.full_like(totals.by_year[used[0]], np.nan)
    return np.array([totals.by_year.get(year, free) for year in ends.tolist()])
