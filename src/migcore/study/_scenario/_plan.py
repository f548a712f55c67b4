"""A study and a scenario, made ready for the engine."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from migcore.cohorts._engine.engine import Adjustment, Engine, Sink
from migcore.cohorts._engine.rates import Multipliers
from migcore.cohorts._engine.sinks import InMemory
from migcore.errors import InputError, option
from migcore.study._assumptions import Assumption, Assumptions
from migcore.study._config import Scenario
from migcore.study._rates._given import GivenRates
from migcore.study._rates._rates import Rates
from migcore.study._scenario._anchors import Anchors, find_anchors
from migcore.study._scenario._constraints import Constraints, led_by_housing, scenario_constraints
from migcore.study._scenario._given_rates import with_files
from migcore.study._scenario._housing import Households, planned_households
from migcore.study._scenario._paths import scenario_factors
from migcore.study._tables._population import Base
from migcore.study._tables._scenario_tables import ScenarioTables, SpecialPopulation


def count_steps(base: Base, years: int, annual: bool = False) -> int:
    steps, spare = divmod(years, base.age_width)
    if spare and not annual:
        raise InputError(
            f"years is {years}, but a step is {base.age_width} years, the width of the age groups.",
            f"Use a multiple of it, such as {(steps + 1) * base.age_width}, or {option('annual', True)}.",
        )
    return steps + bool(spare)


@dataclass(frozen=True, repr=False, eq=False)
class Plan:
    """A study's rates, the scenario's factors on them, and its constraints, for so many steps.

    `counted` are the rates as the study's tables gave them, before any of the scenario's files took their place.
    """

    rates: Rates | GivenRates
    factors: Multipliers
    constraints: Constraints
    steps: int
    assumptions: tuple[Assumption, ...]
    counted: Rates | GivenRates | None = None
    households: Households | None = None
    special: SpecialPopulation | None = None

    @property
    def base(self) -> Base:
        return self.rates.base

    def anchors(self) -> Anchors:
        """They take time to work out, and may be large, so they are kept only for as long as the caller needs them."""
        return find_anchors(self.rates, self.factors, self.steps)

    def adjustments(self) -> list[Adjustment]:
        reported: list[Adjustment] = [self.rates.reported] if isinstance(self.rates, GivenRates) else []
        return reported + self.constraints.adjustments(self.base, self.steps)

    def project(self, sink: Sink, progress: Callable[[int, int], object] | None = None) -> None:
        start = self.base.population
        Engine(start.shape).run(start, range(self.steps), self.anchors().inputs_for, sink, self.adjustments(), progress)

    def in_memory(self) -> InMemory:
        """The whole projection."""
        sink = InMemory(np.empty((self.steps + 1, *self.base.population.shape)))
        self.project(sink)
        return sink


def make_plan(rates: Rates | GivenRates, scenario: Scenario, tables: ScenarioTables, steps: int) -> Plan:
    assumptions = Assumptions()
    given, by_file = with_files(rates, tables.rates, steps, assumptions)
    factors = scenario_factors(given, scenario, steps, assumptions).times(by_file)
    constraints = scenario_constraints(rates.base, scenario, tables, steps, assumptions)
    households = Households(tables.headship, tables.special) if tables.headship else None
    if tables.dwellings and households:
        base = rates.base
        ends = base.year + np.arange(1, steps + 1) * base.age_width
        planned = planned_households(
            tables.dwellings, scenario.households_per_dwelling, households, base, ends, assumptions
        )
        constraints = led_by_housing(constraints, planned, households, given, ends)
    return Plan(given, factors, constraints, steps, tuple(assumptions), rates, households, tables.special)
