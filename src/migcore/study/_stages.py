"""Taking a study through its stages, in order: tables, rates and scenario."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from migcore._system.files import file_digest
from migcore.study._assumptions import Assumption, Assumptions
from migcore.study._config import Report, Scenario
from migcore.study._plausibility import question_base, question_rates
from migcore.study._plausibility._places import FEWEST_PEOPLE
from migcore.study._rates._given import GivenRates
from migcore.study._rates._rates import Rates, make_rates
from migcore.study._rates._subgroups import rates_by_subgroup
from migcore.study._scenario._given_rates import annual_rates
from migcore.study._scenario._horizon import Horizon
from migcore.study._scenario._plan import Plan
from migcore.study._scenario._planning import make_plan
from migcore.study._scenario._unheeded import unheeded
from migcore.study._tables._scenario_tables import ScenarioTables, read_scenario_tables
from migcore.study._tables._study import VITAL_TABLES, OpenStudy, Study, count_tables, unread_files


@dataclass(frozen=True, repr=False, eq=False)
class Prepared:
    """A scenario with the counts and the plan that it led to, all that was assumed, and each table's digest."""

    scenario: Scenario
    study: Study
    plan: Plan
    assumptions: tuple[Assumption, ...]
    digests: Mapping[str, str]
    tables: ScenarioTables

    @property
    def rates(self) -> Rates:
        """Those of a projection, as its tables gave them. A forecast has no annual rates."""
        assert isinstance(self.plan.counted, Rates)
        return self.plan.counted


def prepare(
    opened: OpenStudy,
    scenario: Scenario,
    steps: int,
    memory: int,
    report: Report,
    earlier: Sequence[Prepared] = (),
    every_year: int | None = None,
) -> Prepared:
    """The rates of an `earlier` scenario on the same study are used again, if it has the same settings.

    The first of those is the principal. If its file of rates stands in for a table, every variant starts from it too.
    """
    stand_ins = [rate for rate, name in VITAL_TABLES.items() if "age" not in opened.folder.tables.get(name, ())]
    if earlier:
        inherited = {rate: file for rate, file in earlier[0].scenario.rate_files.items() if rate in stand_ins}
        scenario = replace(scenario, rate_files=inherited | dict(scenario.rate_files))
    tables = read_scenario_tables(opened, scenario)
    alike = [other for other in earlier if same_rates(other.scenario, scenario, stand_ins)]
    if alike:
        study, rates, subgroups = alike[0].study, alike[0].rates, alike[0].plan.subgroups
    else:
        study = count_tables(opened, scenario)
        rates = make_rates(study, tables.special, scenario.rates, memory, report, tables.stand_ins(stand_ins))
        subgroups = rates_by_subgroup(study, rates, tables.special) if study.base.subgroups else None
    plan = make_plan(rates, scenario, tables, steps, every_year, subgroups=subgroups)
    stages = [stage.assumptions for stage in (tables, study, rates, subgroups, plan) if stage]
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
    assumptions += unheeded(plan, scenario, tables, study) + _doubts(plan, scenario, study)
    folder = opened.folder
    if is_principal and folder.is_on_disk:
        assumptions += unread_files(folder, scenario)
    paths = [table.path for table in folder.tables.values() if folder.is_on_disk] + list(tables.paths)
    digests = {path.name: file_digest(path) for path in paths}
    return Prepared(scenario, study, plan, tuple(assumptions), digests, tables)


def _doubts(plan: Plan, scenario: Scenario, study: Study) -> Assumptions:
    """About the base population, and about the rates of each year."""
    base = plan.base
    names = study.details["name"].to_numpy()
    years = plan.yearly().years
    assert plan.counted
    counted = annual_rates(plan.counted)
    doubts = question_base(base, plan.rates.fertility.sex_ratio, names)
    of_subgroups = Assumptions()
    for name in annual_rates(plan.rates):
        # With no sexes, a path of total fertility is easily given per woman by mistake.
        is_per_person = name == "fertility" and len(base.sexes) == 1 and scenario.fertility.total
        is_estimated = isinstance(plan.rates, GivenRates) and name not in plan.stated
        own = counted.get(name) if name in scenario.rate_files or is_per_person else None
        doubts += question_rates(name, plan.rates_by_period(name, years), base, names, own, is_estimated)
        for subgroup, part in zip(base.subgroups, plan.parts, strict=True):
            # A subgroup can well migrate as no whole population does, as foreign students do.
            if name in VITAL_TABLES and part.base.population.sum() >= FEWEST_PEOPLE:
                is_own_estimated = is_estimated and name not in part.stated
                own_doubts = question_rates(
                    name, part.rates_by_period(name, years), part.base, names, None, is_own_estimated
                )
                of_subgroups += [doubt.about(subgroup) for doubt in own_doubts]
    return Assumptions(doubts + of_subgroups)


def same_rates(one: Scenario, other: Scenario, stand_ins: Sequence[str] = ()) -> bool:
    """Whether the study's own rates are the same under both. The files of the rates `stand_ins` are part of those."""
    same_tables = one.special == other.special and bool(one.net_migration.file) == bool(other.net_migration.file)
    same_files = all(one.rate_files.get(rate) == other.rate_files.get(rate) for rate in stand_ins)
    return same_tables and same_files and one.rates == other.rates


def prepare_with_variants(
    opened: OpenStudy, scenario: Scenario, horizon: Horizon, memory: int, report: Report
) -> list[Prepared]:
    """The principal scenario, and then each of its variants."""
    steps = horizon.steps(opened.base)
    prepared: list[Prepared] = []
    for each in (scenario, *scenario.variants.values()):
        prepared.append(prepare(opened, each, steps, memory, report, prepared, horizon.every_year(opened.base)))
    return prepared
