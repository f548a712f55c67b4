"""A study and a scenario, made ready to project."""

from dataclasses import dataclass

from migcore.errors import InputError
from migcore.study._config import Scenario
from migcore.study._rates._given import GivenRates
from migcore.study._rates._rates import Rates
from migcore.study._scenario._constraints import Constraints, scenario_constraints
from migcore.study._scenario._paths import Factors, scenario_factors
from migcore.study._tables._population import Base
from migcore.study._tables._scenario_tables import ScenarioTables


def count_steps(base: Base, years: int) -> int:
    steps, spare = divmod(years, base.age_width)
    if spare:
        raise InputError(
            f"years is {years}, but a step is {base.age_width} years, the width of the age groups.",
            f"Use a multiple of it, such as {(steps + 1) * base.age_width}.",
        )
    return steps


@dataclass(frozen=True, repr=False, eq=False)
class Plan:
    """A study's rates, the scenario's factors on them, and its constraints, for so many steps."""

    rates: Rates | GivenRates
    factors: Factors
    constraints: Constraints
    steps: int
    assumptions: tuple[str, ...]

    @property
    def base(self) -> Base:
        return self.rates.base


def make_plan(rates: Rates | GivenRates, scenario: Scenario, tables: ScenarioTables, steps: int) -> Plan:
    assumptions: list[str] = []
    factors = scenario_factors(rates, scenario, steps, assumptions)
    constraints = scenario_constraints(rates.base, scenario, tables, steps, assumptions)
    return Plan(rates, factors, constraints, steps, tuple(assumptions))
