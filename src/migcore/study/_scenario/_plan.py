"""A study and a scenario, made ready to project."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr

from migcore.cohorts import ByStep, Projection, project
from migcore.errors import InputError
from migcore.kernels.options import Floats
from migcore.study._config import Scenario
from migcore.study._rates._ages import hazard_to_probability
from migcore.study._rates._rates import Rates
from migcore.study._scenario._constraints import Constraints, scenario_constraints
from migcore.study._scenario._paths import Factors, scenario_factors
from migcore.study._tables._population import Base
from migcore.study._tables._scenario_tables import ScenarioTables


def count_steps(base: Base, years: int) -> int:
    steps, spare = divmod(years, base.age_width)
    if spare:
        raise InputError(
            f"years is {years}, but a step is {base.age_width} years, the width of the age groups. "
            f"Use a multiple of it, such as {(steps + 1) * base.age_width}."
        )
    return steps


@dataclass(frozen=True, repr=False, eq=False)
class Plan:
    """All that `project` needs. `memory` is its budget."""

    rates: Rates
    factors: Factors
    constraints: Constraints
    steps: int
    memory: int
    assumptions: tuple[str, ...]

    @property
    def base(self) -> Base:
        return self.rates.base

    def project(self, labelled: bool = True, **changes: Any) -> Projection:
        """`changes` are further arguments of `project`, or replace the plan's."""
        base, constraints = self.base, self.constraints
        start: Floats | xr.DataArray = base.population
        if labelled:
            start = xr.DataArray(start, {"sex": list(base.sexes), "age": base.ages, "zone": base.zones.to_numpy()})
        arguments = _rate_arguments(self.rates, self.factors) | vars(constraints)
        if constraints.attractiveness is not None:
            arguments["attractiveness"] = ByStep(constraints.attractiveness)
        return project(start, steps=self.steps, base_year=base.year, memory=self.memory, **arguments | changes)


def make_plan(rates: Rates, scenario: Scenario, tables: ScenarioTables, steps: int, memory: int) -> Plan:
    assumptions: list[str] = []
    factors = scenario_factors(rates, scenario, steps, assumptions)
    constraints = scenario_constraints(rates.base, scenario, tables, steps, assumptions)
    return Plan(rates, factors, constraints, steps, memory, tuple(assumptions))


def _rate_arguments(rates: Rates, factors: Factors) -> dict[str, Any]:
    def varying(factor: Floats | None, rate: Callable[[Floats], Floats]) -> Floats | ByStep:
        return rate(np.ones((1, 1, 1))) if factor is None else ByStep(lambda step: rate(factor[step]))

    survival, migration = rates.survival_and_migration()
    if (mortality := factors.mortality) is not None:
        both = lru_cache(1)(lambda step: rates.survival_and_migration(mortality[step]))
        survival = ByStep(lambda step: both(step)[0])
        migration = ByStep(lambda step: both(step)[1]) if rates.settings.method == "life-table" else migration
    zones = np.ones(len(rates.base.zones))
    abroad = rates.international
    return {
        "survival": survival,
        "migration": migration,
        "fertility": varying(factors.fertility, lambda factor: rates.fertility * factor[0]),
        "immigration": varying(factors.immigration, lambda factor: abroad.immigrants * factor),
        "emigration": varying(
            factors.emigration, lambda factor: hazard_to_probability(abroad.emigration_hazard * factor)
        ),
        "intensity": None if factors.intensity is None else ByStep(factors.intensity[:, 0, 0] * zones),
        "sex_ratio": rates.sex_ratio,
        "age_width": rates.base.age_width,
        "open_age": rates.settings.open_age,
    }
