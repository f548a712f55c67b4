"""What a scenario asks for that its result will not show: a year that it lacks, or a setting with nothing to act on."""

from collections.abc import Iterable, Iterator, Mapping

from migcore._arrays.checks import some
from migcore.errors import option
from migcore.study._assumptions import Assumption, Assumptions
from migcore.study._config import RateSettings, Scenario
from migcore.study._config_values import Trajectory
from migcore.study._rates._given import GivenRates
from migcore.study._scenario._plan import Plan
from migcore.study._tables._scenario_tables import RateFiles, ScenarioTables
from migcore.study._tables._study import Study

_FOR_FLOWS = "kind", "interval", "mobility", "shares"


def unheeded(plan: Plan, scenario: Scenario, tables: ScenarioTables, study: Study) -> Assumptions:
    assumptions = Assumptions()
    shown = set(plan.years.tolist())
    last = int(plan.years[-1])
    width = plan.base.age_width
    annual = option("annual", True)

    def absent(years: Iterable[int]) -> list[int]:
        return sorted(year for year in set(years) - shown if plan.base.year < year < last)

    for what, years in _dated_totals(scenario, tables).items():
        # Where the step's own end is listed too, as in a table of every year, little is hidden.
        if hidden := [year for year in absent(years) if year + (last - year) % width not in years]:
            assumptions.add("total_between_steps", what=what, years=some(hidden, 6), option=annual)
        elif absent(years):
            assumptions.add("between_steps", what=what, years=some(absent(years), 6), option=annual)
        if later := sorted(year for year in years if year > last):
            assumptions.add("after_the_end", what=what, years=some(later, 4), last=last)
    if hidden := absent(_dated_rates(scenario, tables)):
        assumptions.add("between_steps", what="the scenario's rates", years=some(hidden, 6), option=annual)

    for what, reason in _idle_sections(plan, scenario):
        assumptions.add("no_effect", what=what, reason=reason)
    for name, part in zip(plan.base.subgroups, plan.parts, strict=True):
        for what, reason in _idle_sections(part, scenario.subgroups.get(name, Scenario(scenario.folder))):
            assumptions.append(Assumption("no_effect", {"what": what, "reason": reason}).about(name))
    if study.flows is None and (idle := _changed(scenario.rates, _FOR_FLOWS)):
        assumptions.add("setting_unused", settings=some(idle), reason="no flows are used")
    if isinstance(plan.rates, GivenRates) and (idle := _changed(scenario.rates, ("method", "open_age"))):
        assumptions.add("setting_unused", settings=some(idle), reason="a forecast has a method of its own")
    if scenario.forecast.given and not isinstance(plan.rates, GivenRates):
        assumptions.add("no_effect", what="The scenario's section on forecast", reason="a run keeps today's rates")
    return assumptions


def _dated_totals(scenario: Scenario, tables: ScenarioTables) -> dict[str, set[int]]:
    dated: dict[str, set[int]] = {}
    for control in tables.controls:
        dated.setdefault(f"the totals in {control.path.name}", set()).update(control.by_year)
    dated["the targets"] = {
        year for each in (scenario, *scenario.subgroups.values()) for year in _years_of(each.targets)
    }
    if tables.dwellings:
        dated[f"the dwellings in {tables.dwellings.path.name}"] = set(tables.dwellings.years.tolist())
    return dated


def _dated_rates(scenario: Scenario, tables: ScenarioTables) -> Iterator[int]:
    for own in (scenario, *scenario.subgroups.values()):
        for change in (own.fertility, own.mortality, own.migration, own.immigration, own.emigration):
            yield from _years_of(change.total or change.factor)
        yield from _years_of(own.life_expectancy)
    for files in (RateFiles(tables.rates, tables.zone_paths), *tables.of_subgroups.values()):
        for years in (
            *(each.years for each in files.rates.values()),
            *(each.years for each in files.zone_paths.values()),
        ):
            yield from years.tolist()
    yield from tables.net_migrants
    yield from tables.costs.years.tolist() if tables.costs else ()
    yield from _years_of(scenario.net_migration.total)


def _years_of(given: Trajectory | Mapping[str, Trajectory] | None) -> list[int]:
    paths = [given] if isinstance(given, Trajectory) else (given or {}).values()
    return [year for path in paths for year in path.points if year is not None]


def _idle_sections(plan: Plan, scenario: Scenario) -> Iterator[tuple[str, str]]:
    """Each with the reason why it changes nothing."""
    rates = plan.rates
    people_move = len(plan.base.zones) > 1 and (isinstance(rates, GivenRates) or rates.internal is not None)
    if not people_move:
        for name in sorted(plan.stated & {"migration", "attractiveness"}):
            yield f"The scenario's section on {name}", "nobody moves between zones"
    for name, people in (("immigration", rates.yearly_immigrants), ("emigration", rates.yearly_emigrants)):
        factor = getattr(scenario, name).factor
        if factor and any(factor.points.values()) and not people:
            yield f"The factor on {name}", "the study has none to scale"


def _changed(settings: RateSettings, names: Iterable[str]) -> list[str]:
    return [name for name in names if getattr(settings, name) != getattr(RateSettings(), name)]
