"""Taking a study through its stages, in order: tables, rates and scenario."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from migcore.study._assumptions import Assumption
from migcore.study._config import Report, Scenario
from migcore.study._rates._rates import Rates, make_rates
from migcore.study._scenario._plan import Plan, make_plan
from migcore.study._tables._folder import digest
from migcore.study._tables._scenario_tables import ScenarioTables, read_scenario_tables
from migcore.study._tables._study import OpenStudy, Study, count_tables, unread_files


@dataclass(frozen=True, repr=False, eq=False)
class Prepared:
    """A scenario with the counts and the plan that it led to, all that was assumed, and each table's digest."""

    scenario: Scenario
    study: Study
    plan: Plan
    assumptions: tuple[Assumption, ...]
    digests: Mapping[str, str]

    @property
    def rates(self) -> Rates:
        """Those of a projection, as its tables gave them. A forecast has no annual rates."""
        assert isinstance(self.plan.counted, Rates)
        return self.plan.counted


def prepare(
    opened: OpenStudy, scenario: Scenario, steps: int, memory: int, report: Report, earlier: Sequence[Prepared] = ()
) -> Prepared:
    """The rates of an `earlier` scenario on the same study are used again, if it has the same settings."""
    tables = read_scenario_tables(opened, scenario)
    alike = [other for other in earlier if same_rates(other.scenario, scenario)]
    if alike:
        study, rates = alike[0].study, alike[0].rates
    else:
        study = count_tables(opened, scenario)
        rates = make_rates(study, tables.special, scenario.rates, memory, report)
    plan = make_plan(rates, scenario, tables, steps)
    stages = [stage.assumptions for stage in (tables, study, rates, plan)]
    return assembled(opened, scenario, study, plan, tables, stages, is_principal=not earlier)


def assembled(
    opened: OpenStudy,
    scenario: Scenario,
    study: Study,
    plan: Plan,
    tables: ScenarioTables,
    stages: Sequence[Sequence[Assumption]],
    is_principal: bool,
) -> Prepared:
    """`stages` has what each assumed, after the study was opened."""
    assumptions = [note for stage in (opened.assumptions, *stages) for note in stage]
    if is_principal:
        assumptions += unread_files(opened, scenario)
    paths = [table.path for table in opened.folder.tables.values()] + list(tables.paths)
    digests = {path.name: digest(path) for path in paths}
    return Prepared(scenario, study, plan, tuple(assumptions), digests)


def same_rates(one: Scenario, other: Scenario) -> bool:
    same_tables = one.special == other.special and bool(one.net_migration) == bool(other.net_migration)
    return same_tables and one.rates == other.rates


def prepare_with_variants(
    opened: OpenStudy, scenario: Scenario, steps: int, memory: int, report: Report
) -> list[Prepared]:
    """The principal scenario, and then each of its variants."""
    prepared: list[Prepared] = []
    for each in (scenario, *scenario.variants.values()):
        prepared.append(prepare(opened, each, steps, memory, report, prepared))
    return prepared
